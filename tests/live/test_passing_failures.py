"""A failure that passes removes no candidate, and one that lasts takes little. The candidates are synthetic."""

import asyncio
import sqlite3
import time
from collections import Counter
from contextlib import closing

import pytest

import esel
from esel.core.hashing import uniform
from tests.support.endpoint import refusal
from tests.support.simulation import on_scaled_clock

RATES = {"best": 0.92, "b": 0.62, "c": 0.6, "d": 0.55, "e": 0.5, "worst": 0.3}
WAYS = {
    "budgeted": {"budget": 480},
    "dollars": {"budget": "$5", "max_call_cost": 0.02},
    "halving": {"budget": 480, "method": "adaptive-greedy"},
    "adaptive-greedy": {"method": "adaptive-greedy", "epsilon": 0.3},
    "erm": {},
    "erm-on-a-budget": {"budget": 600, "method": "erm"},
    "certificate": {"tolerance": 0.05},
    "policy": {"objective": "accuracy"},
    "policy-on-a-budget": {"objective": "accuracy", "budget": 600},
    "pairwise": {"budget": 800, "feedback": "pairwise"},
    "pairwise-erm": {"feedback": "pairwise"},
}
# From a candidate's name, its attempts so far, and everyone's.
TROUBLES = {
    "first-call": lambda name, own, total: name != "worst" and own <= 3,
    "first-calls": lambda name, own, total: name == "best" and own <= 12,
    "early-outage": lambda name, own, total: name == "best" and total <= 120,
    "outage": lambda name, own, total: name == "best" and 60 < total <= 220,
}


class Service:
    def __init__(self, fails):
        self.fails, self.attempts, self.failed, self.answered = fails, Counter(), Counter(), Counter()

    async def _attempt(self, task, *names):
        self.attempts.update(names)
        total = self.attempts.total() / len(names)
        await asyncio.sleep(0.05 + uniform(0, "seconds", f"{task} {names}") / 10)
        if any(self.fails(name, self.attempts[name], total) for name in names):
            self.failed.update(names)
            raise ConnectionError("busy")
        self.answered[task, names] += 1
        return [RATES[name] - uniform(0, name, str(task)) for name in names]

    async def solves(self, task, name):
        (margin,) = await self._attempt(task, name)
        return esel.Outcome(margin > 0, cost=0.01, answer="right" if margin > 0 else name)

    async def compare(self, task, a, b):
        first, second = await self._attempt(task, a, b)
        return first - second

    def select(self, **options):
        function = {"compare": self.compare} if options.get("feedback") == "pairwise" else {"solves": self.solves}

        async def timed():
            began = time.monotonic()
            result = await esel.aselect(RATES, range(200), 1, **{"concurrency": 8, **function, **options})
            self.seconds = time.monotonic() - began
            return result

        return on_scaled_clock(timed())


@pytest.mark.parametrize("schedule", ["rounds", "async"])
@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("way", WAYS)
def test_the_best_is_chosen_after_a_failure_that_passes(way, trouble, schedule):
    service = Service(TROUBLES[trouble])
    result = service.select(schedule=schedule, **WAYS[way])
    assert result.committee == ["best"]
    assert max(service.answered.values()) == 1
    assert result.holdout.tasks > 10
    if WAYS[way].get("budget") == 480:
        assert result.calls.spent > 400


@pytest.mark.parametrize("way", ["erm", "certificate"])
def test_an_outage_leaves_no_gap_so_the_guarantee_stands(way):
    result = Service(TROUBLES["outage"]).select(**WAYS[way])
    assert (result.guarantee.holds, result.warnings) == (True, [])
    assert not any(record.unknown for record in result.candidates)


@pytest.mark.parametrize("schedule", ["rounds", "async"])
@pytest.mark.parametrize("objective", ["coverage", "accuracy"])
def test_an_outage_in_the_check_leaves_its_figure_as_it_was(objective, schedule):
    options = {"objective": objective, "schedule": schedule}
    disturbed = Service(lambda name, own, total: name == "best" and 160 < own <= 190)
    assert disturbed.select(**options).holdout == Service(lambda *_: False).select(**options).holdout
    assert disturbed.failed["best"] >= 25


@pytest.mark.parametrize("schedule", ["rounds", "async"])
@pytest.mark.parametrize("way", ["budgeted", "dollars", "policy-on-a-budget"])
def test_a_candidate_that_always_fails_takes_little_of_the_budget_and_the_time(way, schedule):
    broken, sound = Service(lambda name, *_: name == "best"), Service(lambda *_: False)
    assert broken.select(schedule=schedule, **WAYS[way]).committee != ["best"]
    assert broken.failed["best"] < 0.12 * broken.attempts.total()
    sound.select(schedule=schedule, **WAYS[way])
    assert broken.seconds < 2 * sound.seconds + 2


@pytest.mark.parametrize("schedule", ["rounds", "async"])
@pytest.mark.parametrize("way", ["budgeted", "erm", "pairwise"])
def test_a_replay_meets_the_same_failures_and_second_chances(tmp_path, way, schedule):
    options = {"schedule": schedule, "out": tmp_path, **WAYS[way]}
    result = Service(TROUBLES["early-outage"]).select(**options)
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE selections SET result = NULL")
    again = Service(lambda *_: False)
    assert (again.select(**options), again.attempts) == (result, {})


@pytest.mark.parametrize("schedule", ["rounds", "async"])
def test_a_model_that_fails_its_trial_requests_for_a_while_is_still_chosen(project, endpoint, schedule):
    def script(call):
        if call.model == "m0" and sum(each.model == "m0" for each in endpoint.calls) <= 3:
            return refusal(503, "Starting up")
        return f"It is {call.task}." if call.model == "m0" or call.task % 2 else "No idea."

    endpoint.script = script
    project.config |= {"k": 1, "budget": 150, "schedule": schedule, "prompts": {"p": "{{ question }}"}}
    project.config["models"]["m0"]["retries"] = 0
    result = project.run()
    assert (result.committee, result.candidates[0].unknown) == (["m0/p"], 0)
