"""What the schedules do with GPUs, on simulated engines that batch, and what a dry run and the progress line say."""

import asyncio

import pytest

from esel import InputError
from esel.core.calls import Failure, Fault
from esel.live.display import ProgressDisplay
from esel.live.dry_run import forecast
from esel.models.replicas.placement import Node
from esel.report.terminal.dry_run import print_forecast
from esel.store.ledger import Ledger
from tests.models.replicas.test_scheduler import make, reply, simulated, until


def batching(folder, models, gpus, tasks=400, **settings):
    usual = {"max_rounds": None, "budget": "30%", "sampling": {"max_tokens": 4096}}
    project = make(folder, [1] * models, tasks, **usual | settings)
    cluster = simulated(project, gpus, load=120)
    cluster.tokens = lambda model, request: 100 + 40 * (int(request.messages[-1]["content"].partition("#")[2]) % 10)
    return cluster


def gpu_hours(result):
    return sum(model.gpu_hours for model in result.models)


def test_models_that_take_turns_are_reloaded_less_than_in_rounds_and_still_chosen_well(tmp_path):
    waiting, flowing = batching(tmp_path, 12, 4), batching(tmp_path, 12, 4, schedule="async")
    rounds, result = waiting.run(), flowing.run()
    assert 12 <= flowing.turns.total() <= 22 < waiting.turns.total()
    assert gpu_hours(result) < gpu_hours(rounds)
    assert {int(name.partition("/")[0][1:]) % 3 for name in result.committee} == {0, 1, 2}
    assert result.holdout.tasks >= 0.85 * rounds.holdout.tasks
    assert (result.calls.lost, flowing.running) == (0, [])


def test_a_config_that_names_no_schedule_does_not_wait_for_each_round(tmp_path):
    project = make(tmp_path, [1] * 3)
    assert not project.workload().problem.is_async
    del project.config["schedule"]
    assert project.workload().problem.is_async


def test_rounds_on_gpus_are_few_unless_the_user_says_otherwise(tmp_path):
    wide, narrow = batching(tmp_path, 3, 3), batching(tmp_path, 3, 3, max_rounds=60)
    assert wide.run().queries.rounds <= 10 < 30 < narrow.run().queries.rounds
    assert wide.seconds < narrow.seconds


def test_a_candidate_that_never_answers_stops_an_async_run_early(tmp_path):
    cluster = batching(tmp_path, 3, 3, schedule="async", max_error_rate=1)
    refusal, asked = Failure(Fault.REJECTED, "no system role"), []
    cluster.reply = lambda model, request: (
        asked.append(model) or (refusal if model == "m1" and len(request.messages) > 1 else reply(model, request))
    )
    with pytest.raises(InputError, match="m1/terse failed its trial requests: no system role"):
        cluster.run()
    assert len(asked) < 0.3 * cluster.workload.problem.cap


def test_a_budget_in_time_includes_the_loading_and_the_check(tmp_path):
    cluster = batching(tmp_path, 3, 3, 6000, budget="150s", schedule="async")
    result = cluster.run()
    assert 135 < cluster.seconds <= 150
    assert result.holdout.tasks > 100
    assert result.calls.spent < result.calls.grid / 2


def test_a_budget_in_time_gives_every_model_a_turn_and_the_check_time_to_load(tmp_path):
    cluster = batching(tmp_path, 6, 2, 3000, budget="15min", schedule="async")
    result = cluster.run()
    assert cluster.seconds <= 900
    assert min(record.answered for record in result.candidates) >= 20
    assert result.holdout.tasks > 100


def test_progress_says_how_busy_each_model_is_and_how_long_is_left(tmp_path, capsys):
    cluster, foretold = batching(tmp_path, 3, 3, 4000, schedule="async"), []

    async def watch():
        await until(lambda: cluster.supervisor.progress().spent > cluster.workload.problem.cap / 2)
        progress, now = cluster.supervisor.progress(), asyncio.get_running_loop().time()
        foretold.extend([now - cluster.workload.started_at, progress.seconds_left])
        ProgressDisplay().update(progress, False)

    cluster.run(meanwhile=watch())
    line, (then, left) = " ".join(capsys.readouterr().err.split()), foretold
    assert all(words in line for words in ("busy: m", "%, m", "GPU seconds: 361 starting, ", " left | errors"))
    assert 0.25 < left / (cluster.seconds - then) < 2.5


@pytest.mark.parametrize(("tasks", "max_tokens", "worth_it"), [(20_000, 2000, True), (200, 16, False)])
def test_a_dry_run_compares_gpu_hours_with_the_grids_and_says_when_nothing_is_saved(
    tmp_path, tasks, max_tokens, worth_it
):
    settings = {"schedule": "async", "budget": "10%", "max_rounds": None, "sampling": {"max_tokens": max_tokens}}
    plan = forecast(make(tmp_path, [1, 1, 1], tasks, **settings).workload(), Ledger(None), [Node("n", 8, 8)], [])
    timing = plan.timing
    assert (timing.gpu_hours < timing.grid_gpu_hours / 3, timing.seconds < timing.grid_seconds / 3) == (worth_it,) * 2
    assert timing.gpu_hours > 3 * 40 / 3600
    assert any("The full grid would take about the same GPU hours" in note for note in plan.notes) != worth_it


def test_a_dry_run_prices_the_gpu_hours_that_it_shows(tmp_path, capsys):
    project = make(tmp_path, [1] * 3, each={"price": {"gpu_hour": 4}}, budget="30%")
    plan = forecast(project.workload(), Ledger(None), [Node("n", 3, 3)], [])
    print_forecast(plan)
    assert f"Its GPU hours would cost roughly ${4 * plan.timing.gpu_hours:.2f}." in capsys.readouterr().out
