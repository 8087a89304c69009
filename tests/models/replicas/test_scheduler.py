"""Placement and faults, on a simulated cluster. `tests/actors/test_gpus.py` repeats the main ones on real Ray."""

import asyncio
import time
from contextlib import closing

import pytest

from esel import InputError, RunStopped
from esel.core.calls import Answer, Failure, Fault
from esel.core.hashing import uniform
from esel.live import collector
from esel.live.dry_run import forecast
from esel.models.replicas.placement import Node, check_fit
from esel.models.workers import ReplicaDied
from esel.store.ledger import Ledger
from tests.support.projects import Project
from tests.support.simulation import Simulation


def reply(model, request):
    text = request.messages[-1]["content"]
    if model == "the judge":
        return Answer("YES" if "It is" in text else "NO")
    task = int(text.partition("#")[2])
    solved = uniform(0, model, str(request.messages)) < (0.85 if task % 3 == int(model[1:]) % 3 else 0.1)
    return Answer(f"It is {task}." if solved else "No idea.", input_tokens=10, output_tokens=3)


def make(folder, gpus, tasks=120, each=None, **settings):
    project = Project(folder, "", tasks=tasks)
    models = {f"m{n}": {"backend": "vllm", "model": f"m{n}", "gpus": count} for n, count in enumerate(gpus)}
    project.config |= {"models": {name: model | (each or {}) for name, model in models.items()}}
    project.config |= {"budget": "50%", "max_rounds": 6, **settings}
    return project


def simulated(project, *sizes, load=30, rate=5):
    nodes = [size if isinstance(size, Node) else Node(f"n{n}", size, size) for n, size in enumerate(sizes)]
    return Simulation(project.workload(), nodes, reply, load, rate)


def outcome(result):
    return result.committee, result.queries, result.holdout


def restarts(result):
    return sum(model.restarts for model in result.models)


async def until(condition):
    while not (found := condition()):
        await asyncio.sleep(0.5)
    return found


async def at_work(cluster, model="m0"):
    """A process of this model, once it has calls in hand after the warm-up."""
    replica_set = cluster.supervisor.scheduler.replica_sets[model]
    replicas = await until(lambda: cluster.round() and [each for each in replica_set.replicas if each.call_ids])
    return replicas[0].engine


@pytest.mark.parametrize(
    ("gpus", "sizes"),
    [([1] * 12, [3]), ([0.25, 0.5, 0.5, 0.6, 0.6, 0.3, 1, 2], [2]), ([4, 2, 2, 1, 1, 0.5, 3], [4, 2])],
    ids=["whole", "fractions", "tensor-parallel"],
)
def test_models_take_turns_load_once_a_round_and_choose_as_with_room_for_all(tmp_path, gpus, sizes):
    project = make(tmp_path, gpus)
    tight, roomy = simulated(project, *sizes), simulated(project, 16)
    result = tight.run()
    assert outcome(result) == outcome(roomy.run())
    assert max(tight.turns.values()) == 1
    assert sum(sizes) - 1 < tight.peak <= sum(sizes)
    assert tight.turns.total() == sum(model.loads + model.switches for model in result.models) > len(gpus)
    assert (result.calls.lost, tight.running, tight.reserved) == (0, [], [])


def test_a_round_starts_with_the_models_that_are_loaded(tmp_path):
    cluster = simulated(make(tmp_path, [1] * 6, budget=None, holdout=0, max_rounds=None, each={"replicas": 1}), 2)
    cluster.run()
    assert [sum(count for (number, _), count in cluster.turns.items() if number == n) for n in (0, 1)] == [6, 4]


def test_a_round_too_large_for_memory_still_loads_each_model_once(tmp_path, monkeypatch):
    project = make(tmp_path, [1] * 4, budget=None, each={"replicas": 1})
    expected = simulated(project, 2).run()
    monkeypatch.setattr(collector, "MAX_IN_PROGRESS", 50)
    cluster = simulated(project, 2)
    assert cluster.run() == expected
    assert max(cluster.turns.values()) == 1


def test_a_judge_shares_the_only_gpu_with_the_models_that_it_judges(tmp_path):
    judging = {"grader": {"type": "model", "gold": "gold"}, "judge": {"backend": "vllm", "model": "judge"}}
    project = make(tmp_path, [1] * 3, **judging)
    cluster = simulated(project, 1)
    roomy, began = simulated(project, 4), {}
    roomy.loading = lambda process: began.setdefault(process.model, time.monotonic())
    assert outcome(cluster.run()) == outcome(roomy.run())
    assert max(cluster.turns.values()) == 1
    assert began["the judge"] < began["m0"] + 1


def test_idle_gpus_go_to_the_longest_queue_when_that_repays_the_load(tmp_path):
    project = make(tmp_path, [1, 1], tasks=200, budget=None, k=1, holdout=0, each={"concurrency": 16})
    project.config["models"]["m1"]["prompts"] = {f"p{n}": f"{n} {{{{ question }}}}" for n in range(8)}
    shared = simulated(project, 5, load=10)
    result = shared.run()
    assert result.models[1].loads > 2 >= result.models[0].loads
    project.config["models"]["m1"]["replicas"] = 1
    alone = simulated(project, 5, load=10)
    assert alone.run() == result
    assert shared.seconds < alone.seconds / 3
    quick = simulated(make(tmp_path, [1, 1], budget=None), 5, load=600)
    assert [model.loads for model in quick.run().models] == [1, 1]


def test_replicas_and_accelerators_are_as_asked(tmp_path):
    project = make(tmp_path, [1, 1, 1], each={"replicas": 1})
    project.config["models"]["m2"] |= {"accelerator": "H200", "replicas": 2}
    cluster, seen = simulated(project, Node("rare", 2, 2, frozenset(["H200"])), Node("plain", 4, 4)), []
    cluster.loading = lambda process: seen.append((process.model, process.node))
    cluster.run()
    assert [node for model, node in seen if model == "m2"] == ["rare", "rare"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gpus": 16}, "models.m0: needs 16 GPUs on one node, and the most available is 8"),
        ({"gpus": 4, "accelerator": "L4"}, "needs 4 L4 GPUs on one node, and the most available is 2"),
        ({"accelerator": "H200"}, r"needs 1 H200 GPU, and no node has that accelerator \(available: L4\)"),
        ({"gpus": 3, "replicas": 3}, "needs 3 replicas of 3 GPUs, and there is room for 2"),
        ({"gpus": 0.4, "replicas": 21}, "there is room for 20"),
    ],
)
def test_what_can_never_fit_is_refused_with_needed_and_available(tmp_path, keys, message):
    workload = make(tmp_path, [1, 1], each=keys).workload()
    with pytest.raises(InputError, match=message):
        check_fit(workload.roster, [Node("a", 8, 8), Node("b", 2, 2, frozenset(["L4"]))])


def test_gpus_that_another_job_holds_are_left_alone_and_a_new_node_is_used(tmp_path):
    project = make(tmp_path, [1, 1, 2])
    cluster = simulated(project, Node("shared", 4, 1))

    async def grow():
        await until(lambda: any("m2 has waited" in text for text in cluster.supervisor.progress().activity))
        await asyncio.sleep(200)
        assert ([each.gpus for each in cluster.asked], cluster.peak) == ([2], 1)
        cluster.machines["new"] = Node("new", 2, 2)

    assert outcome(cluster.run(meanwhile=grow())) == outcome(simulated(project, 4).run())


def test_nodes_are_asked_for_until_a_model_has_its_stated_replicas(tmp_path):
    cluster = simulated(make(tmp_path, [1], 2000, each={"replicas": 3}, k=1), Node("first", 1, 1))

    async def grow():
        await until(lambda: cluster.running and len(cluster.asked) == 2)
        cluster.machines["new"] = Node("new", 2, 2)
        await until(lambda: len(cluster.running) == 3 and not cluster.asked)
        seen.append(len(cluster.running))

    seen = []
    cluster.run(meanwhile=grow())
    assert seen == [3]


def test_a_wait_for_gpus_ends(tmp_path):
    cluster = simulated(make(tmp_path, [1, 2], each={"load_timeout": 300}), Node("shared", 4, 1))
    with pytest.raises(RunStopped, match=r"m1: waited 300 s \(its load_timeout\) for 2 GPUs on one node.* leave is 1"):
        cluster.run()
    assert cluster.seconds < 310


@pytest.mark.parametrize("fault", ["dead", "hung", "node"])
def test_a_lost_replica_is_replaced_and_its_queries_are_sent_again(tmp_path, fault):
    project = make(tmp_path, [1, 1, 1], tasks=300, each={"concurrency": 8, "retries": 0, "timeout": 100})
    cluster = simulated(project, 2, 2)

    async def strike():
        victim = await at_work(cluster)
        if fault == "node":
            del cluster.machines[victim.node]
        for process in cluster.running:
            if process is victim or (fault == "node" and process.node == victim.node):
                setattr(process, "hung" if fault == "hung" else "dead", True)

    result = cluster.run(meanwhile=strike())
    assert outcome(result) == outcome(simulated(project, 4).run())
    assert 0 < result.calls.lost <= 8 * restarts(result)
    cause = "it gave no answer for 100 s" if fault == "hung" else "its process was killed"
    assert any(note.startswith(f"Replacing m0 (restart 1): {cause}") for note in cluster.supervisor.progress().notes)


def test_a_dead_node_that_is_still_listed_costs_one_restart(tmp_path):
    project = make(tmp_path, [1, 1], each={"concurrency": 4, "max_restarts": 1, "replicas": 1})
    cluster = simulated(project, 1, 1)

    async def strike():
        victim, listed = await at_work(cluster), list(cluster.machines.values())
        victim.dead, truth = True, cluster.nodes
        del cluster.machines[victim.node]
        cluster.nodes = lambda: [*truth(), *(node for node in listed if node.id == victim.node)]
        await asyncio.sleep(15)
        cluster.nodes = truth

    result = cluster.run(meanwhile=strike())
    assert (outcome(result), restarts(result)) == (outcome(simulated(project, 2).run()), 1)


def test_an_engine_that_keeps_dying_stops_the_run_resumably(tmp_path):
    project = make(tmp_path, [1, 1, 1], tasks=300, each={"concurrency": 4, "max_restarts": 2, "replicas": 1})
    cluster = simulated(project, 3)

    async def strike():
        while True:
            (await at_work(cluster)).dead = True
            await asyncio.sleep(2)

    with closing(Ledger(tmp_path / "ledger")) as ledger:
        with pytest.raises(RunStopped, match=r"m0: its process was killed. It has had its max_restarts \(2\)"):
            cluster.run(ledger, strike())
        assert cluster.running == []
        resumed = simulated(project, 1).run(ledger)
    assert (outcome(resumed), restarts(resumed)) == (outcome(simulated(project, 3).run()), 2)


def failing(error):
    def loading(process):
        if process.model == "m1":
            raise error

    return loading


@pytest.mark.parametrize(
    ("error", "kind", "attempts"),
    [(ReplicaDied("out of memory"), RunStopped, 4), (InputError("no such model"), InputError, 1)],
)
def test_a_model_that_never_loads_stops_the_run_or_is_dropped_visibly(tmp_path, error, kind, attempts):
    project = make(tmp_path, [1] * 4, each={"replicas": 1})
    cluster = simulated(project, 4)
    cluster.loading = failing(error)
    with pytest.raises(kind, match=f"(?s){error}.*set on_load_failure: drop"):
        cluster.run()
    assert cluster.loads[0, "m1"] == attempts

    project.config["on_load_failure"] = "drop"
    cluster = simulated(project, 4)
    cluster.loading = failing(error)
    result = cluster.run()
    assert {record.name[:2] for record in result.candidates} == {"m0", "m2", "m3"}
    assert result.warnings[0].startswith("Dropped m1, which did not load.")
    assert str(error) in result.warnings[0]
    assert [model.loads for model in result.models] == [1, 0, 1, 1]

    project.config["include"] = ["m1/bare"]
    cluster = simulated(project, 4)
    cluster.loading = failing(error)
    with pytest.raises(kind, match="cannot go on without it"):
        cluster.run()


def test_a_rate_limit_pauses_that_model_alone_and_visibly(tmp_path):
    cluster, calls, refused = simulated(make(tmp_path, [1, 1], each={"concurrency": 1}), 2), [], []

    def limited(model, request):
        calls.append((model, time.monotonic()))
        if model == "m0" and cluster.round() and not refused:
            refused.append(time.monotonic())
            return Failure(Fault.THROTTLED, "Slow down", retry_after=60)
        return reply(model, request)

    async def watch():
        await until(lambda: "m0 is rate-limited for 30 s" in cluster.supervisor.progress().activity)
        refused.append("seen")

    cluster.reply = limited
    cluster.run(meanwhile=watch())
    assert {model for model, at in calls if 0 < at - refused[0] < 60} == {"m1"}
    assert refused[1:] == ["seen"]


def test_a_load_that_hangs_times_out(tmp_path):
    with pytest.raises(RunStopped, match="not loaded after 100 s"):
        simulated(make(tmp_path, [1, 1], each={"load_timeout": 100}), 2, load=1e6).run()


def test_gpu_hours_count_loading_and_idle_time(tmp_path):
    cluster = simulated(make(tmp_path, [2, 0.5], each={"replicas": 1, "price": {"gpu_hour": 3}}), 3)
    result = cluster.run()
    hours = [gpus * cluster.seconds / 3600 for gpus in (2, 0.5)]
    assert [model.gpu_hours for model in result.models] == pytest.approx(hours, rel=0.02)
    assert result.dollars.spent == pytest.approx(3 * sum(hours), rel=0.02)


@pytest.mark.parametrize(("sizes", "rate"), [([4], 5), ([2], 5), ([4], 15)])
def test_a_dollar_cap_holds_for_gpu_hours_and_is_mostly_used(tmp_path, sizes, rate):
    project = make(tmp_path, [1] * 4, tasks=80 * rate, budget="$0.40", each={"price": {"gpu_hour": 4}})
    result = simulated(project, *sizes, load=4, rate=rate).run()
    assert 0.28 < result.dollars.spent <= 0.4
    assert result.holdout.tasks > 30
    assert {int(name[1]) % 3 for name in result.committee} == {0, 1, 2}


def test_a_cap_that_loading_alone_would_pass_ends_the_run(tmp_path):
    result = simulated(make(tmp_path, [1] * 4, budget="$1", each={"price": {"gpu_hour": 4}}), 4, load=3000).run()
    assert (result.stopped, result.calls.spent) == ("budget", 0)
    assert result.dollars.spent <= 1
    assert any("the committee is a guess" in warning for warning in result.warnings)
    assert "before any answer came from m0, m1, m2, m3" in result.warnings[-1]


@pytest.mark.parametrize("budget", ["$2", "$3"])
def test_the_check_gets_its_share_though_most_of_the_bill_is_for_idle_gpus(tmp_path, budget):
    project = make(tmp_path, [1] * 6, tasks=1500, budget=budget, max_rounds=None, each={"price": {"gpu_hour": 4}})
    result = simulated(project, 8, load=60).run()
    assert result.holdout.tasks > 60
    assert result.holdout.unknown == 0


@pytest.mark.parametrize("policy", ["stop", "drop"])
def test_a_model_that_crashes_in_loading_until_the_money_is_gone_is_not_seated(tmp_path, policy):
    def loading(process):
        if process.model == "m1":
            raise ReplicaDied("out of memory")

    project = make(tmp_path, [1] * 3, budget="$1.50", on_load_failure=policy, each={"price": {"gpu_hour": 4}})
    cluster = simulated(project, 8, load=120)
    cluster.loading = loading
    if policy == "stop":
        with pytest.raises(RunStopped, match=r"m1: out of memory\. The budget has no room to load it again"):
            cluster.run()
    else:
        assert not any(name.startswith("m1") for name in cluster.run().committee)


def test_a_dry_run_warns_of_a_cap_that_loading_could_use_up(tmp_path):
    workload = make(tmp_path, [1] * 5, budget="$0.50", each={"price": {"gpu_hour": 4}}).workload()
    assert "for 1.5 minutes, loading included" in forecast(workload, Ledger(None), [Node("n", 8, 8)], []).warnings[0]


@pytest.mark.parametrize(
    ("gpus", "engine", "message"),
    [
        (1, {"data_parallel_size": 4}, "use 4 GPUs"),
        (1, {"pipeline_parallel_size": 2}, "use 2 GPUs"),
        (4, {"tensor_parallel_size": 2}, "use 2 GPUs"),
        (0.5, {"gpu_memory_utilization": 0.9}, "a share of the whole GPU, of which this model has 0.5"),
    ],
)
def test_engine_options_that_do_not_fit_the_models_gpus_are_refused(tmp_path, gpus, engine, message):
    with pytest.raises(InputError, match=message):
        make(tmp_path, [gpus] * 2, each={"engine": engine}).workload()
