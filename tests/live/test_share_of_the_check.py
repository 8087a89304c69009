"""The held-out check keeps its share after kills, and beside slow calls. The models and the clock are simulated."""

import asyncio
import itertools
import time
from functools import cache

import pytest

import esel
from esel.core.calls import Answer, Failure, Fault
from esel.core.hashing import uniform
from tests.support.effort import SLOW
from tests.support.projects import Project
from tests.support.simulation import Process, Simulation, on_scaled_clock

TIMEOUT = 600
RATES = [0.2, 0.25, 0.3, 0.6, 0.65, 0.7]  # so that every run checks the same three
BUDGETS = {
    "dollars": {"budget": "$5"},
    "count": {"budget": 1000},
    "share": {"budget": "15%"},
    "time": {"budget": "40s", "concurrency": 8},
}
# Each kill comes after this share of the undisturbed run's calls.
KILLS = {"early": [0.2], "late": [0.77], "in-the-check": [0.88], "many": [0.1, 0.3, 0.5, 0.7, 0.75, 0.8]}
DELAYS = {
    "stragglers": lambda task, model, now: 20 if uniform(1, str(task), str(model)) < 0.01 else 0.3,
    "hung": lambda task, model, now: 10_000 if model == 5 else 0.3,
    "hung-later": lambda task, model, now: 10_000 if model == 5 and now > 8 else 0.3,
}


def steady(task, model, now):
    return 0.3


def is_right(task, model):
    return uniform(0, str(task), str(model)) < RATES[model]


def select(kills=(), delay=steady, **options):
    """The result, and the calls that were sent."""
    calls, seconds = 0, 0.0

    async def run():
        nonlocal seconds
        running, began = asyncio.current_task(), time.monotonic()

        async def solves(task, model):
            nonlocal calls
            if (calls := calls + 1) in kills:
                running.cancel()  # as in a hard kill, the calls in flight stay charged
            await asyncio.sleep(delay(task, model, time.monotonic() - began))
            right = is_right(task, model)
            return esel.Outcome(right, cost=0.0045, answer="right" if right else model)

        try:
            settings = {"concurrency": 96, "max_call_cost": 0.06, **options}
            return await esel.aselect(range(6), range(1200), 3, solves=solves, **settings)
        except asyncio.CancelledError:
            return None
        finally:
            seconds += time.monotonic() - began

    while (result := on_scaled_clock(run(), 1000 + 2 * seconds)) is None:
        pass
    return result, calls


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return cache(lambda **options: select(out=tmp_path_factory.mktemp("undisturbed"), **options))


def kill_cases():
    for unit in BUDGETS:
        for schedule in ["async"] if unit == "time" else ["async", "rounds"]:
            for objective in ("coverage", "accuracy"):
                quick = KILLS if (unit, schedule, objective) == ("dollars", "async", "coverage") else ["many"]
                if SLOW or (unit != "share" and (objective == "coverage" or schedule == "async")):
                    yield from ((unit, schedule, objective, kills) for kills in (KILLS if SLOW else quick))


@pytest.mark.parametrize(("unit", "schedule", "objective", "kills"), list(kill_cases()))
def test_the_check_keeps_its_share_after_kills(tmp_path, undisturbed, unit, schedule, objective, kills):
    options = {"schedule": schedule, "objective": objective, **BUDGETS[unit]}
    if objective == "accuracy":
        options["include"] = (3, 4, 5)
    whole, calls = undisturbed(**options)
    result, _ = select([int(share * calls) for share in KILLS[kills]], out=tmp_path, **options)
    assert result.calls.lost > 0
    # In calls, since how many tasks those finish depends on the order of the members.
    assert result.queries.check_reads >= 0.85 * whole.queries.check_reads
    assert result.holdout.tasks > 30
    assert result.dollars.spent <= 5 if unit == "dollars" else result.calls.spent <= (result.calls.cap or 10_000)


@pytest.mark.parametrize("objective", ["coverage", "accuracy"])
@pytest.mark.parametrize("trouble", DELAYS)
def test_a_function_keeps_time_for_the_check_beside_slow_calls(undisturbed, objective, trouble):
    options = {"budget": "30s", "objective": objective, "concurrency": 16}
    result, _ = select(delay=DELAYS[trouble], **options)
    (warning,) = (each for each in result.warnings if each.startswith("When the time was up"))
    assert result.queries.check_reads >= 0.85 * undisturbed(**options)[0].queries.check_reads
    assert result.holdout.tasks > 40
    assert (5 in result.committee) == (trouble == "stragglers")
    assert " for 5" in warning or trouble == "stragglers"  # which fall on any candidate


def run_config(folder, monkeypatch, delay, **settings):
    project = Project(folder, "http://127.0.0.1:1/v1", models=6, tasks=1200)
    project.config |= {"schedule": "async", "prompts": {"p": "{{ gold }}"}, **settings}

    async def generate(process, request):
        task, model = int(request.messages[0]["content"]), int(process.model[1:])
        await asyncio.sleep(min(TIMEOUT, seconds := delay(task, model, time.monotonic() - cluster.workload.started_at)))
        if seconds > TIMEOUT:
            return Failure(Fault.TRANSIENT, "timed out", billed=True)
        return Answer(str(task) if is_right(task, model) else f"No, says {process.model}")

    monkeypatch.setattr(Process, "_generate", generate)
    cluster = Simulation(project.workload(), [], None, load_seconds=0)
    return cluster.run()


@pytest.mark.parametrize("objective", ["coverage", "accuracy"])
def test_a_config_keeps_time_for_the_check_beside_slow_calls(tmp_path, monkeypatch, objective):
    def run(delay):
        return run_config(tmp_path, monkeypatch, delay, budget="20s", objective=objective)

    whole = run(steady)
    for trouble, delay in DELAYS.items():
        result = run(delay)
        assert result.holdout.tasks >= 0.85 * whole.holdout.tasks > 100, trouble
        assert ("m5/p" in result.committee) == (trouble == "stragglers")
        assert any("had no reply" in each and " for m" in each for each in result.warnings)


@pytest.mark.parametrize("schedule", ["rounds", "async"])
@pytest.mark.parametrize("objective", ["coverage", "accuracy"])
def test_a_model_whose_calls_begin_to_time_out_takes_nothing_from_the_check(tmp_path, monkeypatch, objective, schedule):
    def run(answers):
        calls = itertools.count()

        def delay(task, model, now):
            return 10_000 if model == 5 and next(calls) >= answers else 0.3

        settings = {"budget": 600, "objective": objective, "schedule": schedule, "max_error_rate": 1}  # or it stops
        return run_config(tmp_path, monkeypatch, delay, **settings)

    whole, result = run(10_000), run(60)
    assert ("m5/p" in whole.committee, "m5/p" in result.committee) == (True, False)
    assert result.queries.check_reads >= 0.85 * whole.queries.check_reads
    assert (result.holdout.tasks > 20, result.holdout.unknown) == (True, 0)


@pytest.mark.parametrize("objective", ["coverage", "accuracy"])
def test_under_a_count_a_slow_model_gets_as_many_calls_as_when_it_is_fast(tmp_path, monkeypatch, objective):
    def calls(times):
        def delay(task, model, now):
            return (0.5 + uniform(2, str(task), str(model))) * (times if model == 5 else 1)

        settings = {"k": 1, "budget": 400, "holdout": 0, "objective": objective}
        results = [run_config(tmp_path, monkeypatch, delay, seed=seed, **settings) for seed in range(3)]
        return sum(result.candidates[5].answered for result in results)

    assert calls(20) > 0.75 * calls(1) > 200
