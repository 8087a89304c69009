"""Sleeping, swapping and sharing engines, on a simulated cluster. `tests/actors/test_switching.py` has real Ray."""

import asyncio
from collections import Counter
from contextlib import closing
from dataclasses import replace

import pytest

from esel.core.calls import Answer
from esel.models.replicas.placement import Node
from esel.models.workers import ReplicaDied
from esel.store.ledger import Ledger
from tests.models.replicas.test_scheduler import make, outcome, reply, restarts, simulated, until
from tests.support.simulation import Hardware


def cluster_of(folder, models, *gpus, hardware=None, family=False, **settings):
    cluster = simulated(make(folder, [1] * models, 60, **{"max_rounds": 4, "budget": "70%", **settings}), *gpus)
    cluster.hardware = replace(Hardware(round_trip=0), **hardware or {})
    cluster.families = dict.fromkeys(cluster.workload.roster.models, "base") if family else {}
    return cluster


def steps(cluster):
    return Counter(step for step, _ in cluster.steps)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return outcome(cluster_of(tmp_path_factory.mktemp("roomy"), 4, 4).run())


def test_each_model_starts_once_and_only_the_first_waits_for_its_imports(tmp_path, expected):
    cluster = cluster_of(tmp_path, 4, 1, sampling={"max_tokens": 16})
    result, hardware = cluster.run(), cluster.hardware
    assert (outcome(result), steps(cluster)["start"], steps(cluster)["drop"]) == (expected, 4, 0)
    assert steps(cluster)["wake"] == sum(model.switches for model in result.models) > 3
    loading = 4 * (hardware.weights + hardware.rest_of_a_start + hardware.first_sleep) + hardware.imports
    assert sum(model.starting_seconds for model in result.models) == pytest.approx(loading, rel=0.12)
    used = sum(model.starting_seconds + model.answering_seconds + model.idle_seconds for model in result.models)
    assert used == pytest.approx(cluster.seconds, abs=1)


def test_fine_tunes_wait_for_a_swap_and_leave_free_gpus_alone(tmp_path, expected):
    cluster = cluster_of(tmp_path, 4, 3, family=True)
    assert (outcome(cluster.run()), steps(cluster)["start"], cluster.peak) == (expected, 1, 1)


@pytest.mark.parametrize(("settings", "eager"), [({"max_tokens": 16}, True), ({"max_tokens": 8000}, False)])
def test_only_an_engine_with_little_work_skips_compiling(tmp_path, settings, eager):
    cluster, seen = cluster_of(tmp_path, 2, 2, sampling=settings), set()
    cluster.loading = lambda process: seen.add((process.plan.eager, process.plan.takes_turns))
    cluster.run()
    assert seen == {(eager, False)}


def test_adapters_share_one_engine_and_its_bill(tmp_path, expected):
    project = make(tmp_path, [1] * 4, 60, max_rounds=4, budget="70%", each={"price": {"gpu_hour": 4}})
    for name, model in project.config["models"].items():
        model |= {"model": "base", "lora": name}
    cluster = simulated(project, 1)
    result = cluster.run()
    assert (outcome(result), steps(cluster)) == (expected, {"start": 1})
    assert result.dollars.spent == pytest.approx(4 * cluster.seconds / 3600, rel=0.02)
    assert min(model.gpu_hours for model in result.models) > cluster.seconds / 3600 / 10
    project.config["models"]["m1"]["share_engine"] = False
    apart = simulated(project, 2)
    assert (outcome(apart.run()), steps(apart)) == (expected, {"start": 2})


@pytest.mark.parametrize(
    ("hardware", "seen", "fewest_starts"),
    [
        ({"host_bytes": 90 * 10**9}, {"sleep", "drop", "wake", "reload"}, 4),
        ({"host_bytes": 16 * 10**9}, {"drop"}, 5),
        ({"sleeper_share": 0.05}, {"sleep", "wake"}, 5),
    ],
    ids=["room for one copy", "room for few processes", "GPU"],
)
def test_memory_that_runs_short_costs_only_time(tmp_path, expected, hardware, seen, fewest_starts):
    cluster, least = cluster_of(tmp_path, 4, 1, hardware=hardware), []

    async def watch():
        while await until(lambda: cluster.reserved):
            least.append((await cluster.reserved[0].memory()).host)
            await asyncio.sleep(1)

    result = cluster.run(meanwhile=watch())
    assert (outcome(result), restarts(result), result.calls.lost) == (expected, 0, 0)
    assert steps(cluster).keys() >= seen
    assert steps(cluster)["start"] == 4 if fewest_starts == 4 else steps(cluster)["start"] >= fewest_starts
    assert min(least) > 0


@pytest.mark.parametrize("step", ["sleep", "wake", "reload"])
def test_a_switch_that_always_fails_falls_back_to_starts(tmp_path, expected, step):
    def fail(process, taken):
        if taken == step:
            raise ReplicaDied("CUDA error")

    cluster = cluster_of(tmp_path, 4, 1, family=step == "reload", each={"max_restarts": 0})
    cluster.stepping = fail
    result = cluster.run()
    assert (outcome(result), result.calls.lost, cluster.running, cluster.reserved) == (expected, 0, [], [])
    assert steps(cluster)["reload"] == (2 if step == "reload" else 0)


def test_engines_do_not_outlive_the_reservation_of_their_gpus(tmp_path):
    cluster = cluster_of(tmp_path, 4, 1)

    async def strike():
        await until(lambda: steps(cluster)["wake"])
        before = set(cluster.running)
        cluster.reserved[0].lost.set()
        await asyncio.sleep(5)
        assert before.isdisjoint(cluster.running)

    result = cluster.run(meanwhile=strike())
    assert (restarts(result), result.holdout.unknown, cluster.reserved) == (1, 0, [])


def test_gpus_that_another_job_holds_make_models_take_turns_too(tmp_path, expected):
    cluster = cluster_of(tmp_path, 4, Node("shared", 8, 2))
    assert (outcome(cluster.run()), steps(cluster)["start"]) == (expected, 4)


def test_the_seconds_of_a_resumed_run_add_to_those_before(tmp_path):
    with closing(Ledger(tmp_path / "ledger")) as ledger:
        first = cluster_of(tmp_path, 2, 1).run(ledger).models
        second = cluster_of(tmp_path, 2, 1, budget=None).run(ledger).models
    for before, after in zip(first, second, strict=True):
        assert after.starting_seconds > before.starting_seconds + 10 > 20
        assert after.idle_seconds < 5


def test_a_choice_that_is_settled_ends_early_only_where_models_take_turns(tmp_path):
    def spent(gpus):
        project = make(tmp_path, [1] * 4, 400, schedule="async", max_rounds=None, k=1, holdout=0)
        project.config["prompts"] = {"bare": "{{ question }}"}
        cluster = simulated(project, gpus, load=5, rate=100)
        cluster.reply = lambda model, request: reply(model, request) if model == "m0" else Answer("No idea.")
        result = cluster.run()
        assert result.committee == ["m0/bare"]
        return result.calls.spent / result.calls.cap

    assert spent(2) < 0.7 < 0.9 < spent(4)
