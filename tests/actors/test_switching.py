"""Sleeping, waking, swapping and adapters, on real Ray with declared GPUs and a stand-in for vLLM.

The stand-in signs each reply with the weights that made it, and every stored answer is checked against its model.
"""

import json
import os
from collections import Counter
from contextlib import closing

import psutil
import pytest

from esel.store.ledger import Ledger
from tests.support.engine import write_checkpoint
from tests.support.engines import engine_events, most_awake_on_one_gpu, on_gpus
from tests.support.hosts import ROOT, STAND_IN
from tests.support.nodes import Nodes
from tests.support.projects import Project, survivors, wait_until

TOO_LARGE = 1 << 42  # bytes of weights, for any host's memory


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """One GPU."""
    path = os.pathsep.join(map(str, [STAND_IN, ROOT, ROOT / "actors"]))
    with closing(Nodes(PYTHONPATH=path, ESEL_TEST_GPU_MEMORY=str(tmp_path_factory.mktemp("memory")))) as nodes:
        nodes.tell('add {"num_gpus": 1}')
        yield nodes.address


def make(folder, count, *, rounds=3, **engine):
    project = Project(folder, "", tasks=60)
    project.config |= {"k": 1, "budget": "60%", "max_rounds": rounds, "prompts": {"bare": "{{ question }}"}}
    project.config["models"] = on_gpus(count, folder, 0)
    for model in project.config["models"].values():
        model["engine"] |= engine
    return project


def as_checkpoints(project, *, alike, size=0):
    for number, (name, model) in enumerate(project.config["models"].items()):
        own = {} if alike else {"tokenizer": {"a": number}}
        model["model"] = write_checkpoint(project.folder / name, name, size, **own)
    return project


def inject(project, **faults):
    for step, fault in faults.items():
        (project.folder / f"fault-{step}").write_text(fault)


def finished(project, run):
    """The result, the engines' events and the notes, once it is shown that every answer came from its own weights."""
    stdout, stderr = run.communicate(timeout=400)
    assert run.returncode == 0, stderr
    result, events = json.loads(stdout), engine_events(project.folder)
    with closing(Ledger.snapshot(project.out / "ledger.sqlite")) as ledger:
        answers = ledger.ask("SELECT candidate, text FROM answers")
    assert {(candidate.partition("/")[0], f"m{text.count('!')}") for candidate, text in answers} == {
        (name, name) for name in project.config["models"]
    }
    assert not list(project.folder.glob("fault-*"))
    assert "out of memory" not in steps(events)
    wait_until(lambda: not survivors([psutil.Process(e["core"]) for e in events if psutil.pid_exists(e["core"])]))
    return result, events, " ".join(stderr.split())


def run(project, address):
    return finished(project, project.start("--address", address, "--json"))


def steps(events):
    return Counter(event["event"] for event in events)


def total(result, key):
    return sum(model[key] for model in result["models"])


def test_models_start_once_with_their_imports_done_early_and_then_sleep_and_wake(address, tmp_path):
    result, events, _ = run(make(tmp_path, 2, calls_a_second=4), address)
    assert (steps(events)["load"], total(result, "loads"), result["calls"]["lost"]) == (2, 2, 0)
    assert steps(events)["wake"] == total(result, "switches") > 0
    assert {event["level"] for event in events if event["event"] == "sleep"} == {1}
    assert most_awake_on_one_gpu(events) == 1
    order = [event["event"] for event in events if event["event"] in ("import", "load", "sleep")]
    assert (sorted(order[:3]), order[3:5]) == (["import", "import", "load"], ["sleep", "load"])
    for model in result["models"]:
        parts = [model[f"{kind}_seconds"] for kind in ("starting", "answering", "idle")]
        assert min(parts[:2]) > 0
        assert sum(parts) == pytest.approx(3600 * model["gpu_hours"], abs=0.1)


def test_fine_tunes_share_one_engine_and_one_with_another_tokenizer_does_not(address, tmp_path):
    project = as_checkpoints(make(tmp_path, 4), alike=True)
    write_checkpoint(tmp_path / "m3", "m3", tokenizer={"b": 0})
    result, events, _ = run(project, address)
    taken = {event["to"] for event in events if event["event"] == "reload"}
    assert (total(result, "loads"), taken - {"m0"}, result["calls"]["lost"]) == (2, {"m1", "m2"}, 0)


@pytest.mark.parametrize(
    "faults",
    [
        {"reload": "ignore", "spoil": "ignore"},
        {"reload": "die"},
        pytest.param({"reload": "ignore"}, marks=pytest.mark.slow),
        pytest.param({"reload": "raise"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_swap_that_fails_or_only_claims_to_work_gives_way_to_a_fresh_start(address, tmp_path, faults):
    inject(project := as_checkpoints(make(tmp_path, 2, rounds=2), alike=True), **faults)
    result, _, notes = run(project, address)
    assert (total(result, "loads"), total(result, "restarts"), result["calls"]["lost"]) == (2, 0, 0)
    assert "failed while reloading, so it will start afresh" in notes


@pytest.mark.parametrize("faults", [("die", "ignore"), pytest.param(("raise", "die"), marks=pytest.mark.slow)], ids=str)
def test_a_sleep_and_a_wake_that_fail_lose_nothing(address, tmp_path, faults):
    inject(project := make(tmp_path, 2, rounds=4), sleep=faults[0], wake=faults[1])
    result, _, notes = run(project, address)
    assert (total(result, "loads"), total(result, "restarts"), result["calls"]["lost"]) == (4, 0, 0)
    assert ("failed while going to sleep" in notes, "failed while waking" in notes) == (True, True)


@pytest.mark.parametrize(
    "victim", ["sleeper", *(pytest.param(each, marks=pytest.mark.slow) for each in ("prepared", "holder"))]
)
def test_a_kill_in_a_quiet_state_costs_only_a_start(address, tmp_path, victim):
    project = make(tmp_path, 2, calls_a_second=5)
    if victim == "prepared":
        project.config["max_rounds"] = 2
        project.config["models"]["m0"]["engine"]["load_seconds"] = 4
    running = project.start("--address", address, "--json")

    def found():
        events = engine_events(tmp_path)
        if victim == "prepared":
            return [event for event in events if event["event"] == "import" and event["model"] == "m1"]
        return steps(events)["loaded"] == 2 and [event for event in events if event["event"] == "sleep"]

    wait_until(found, 200)
    process = psutil.Process(found()[0]["pid"])
    if victim == "holder":
        (process,) = (each for each in process.parent().children() if "GpuHolder" in " ".join(each.cmdline()))
    process.kill()
    result, events, _ = finished(project, running)
    assert steps(events)["import"] > 2
    assert (total(result, "restarts"), result["calls"]["lost"]) == (0, 0) or victim == "holder"


def test_weights_that_the_host_cannot_hold_are_dropped_and_sleepers_that_fill_the_gpu_are_ended(address, tmp_path):
    project = as_checkpoints(make(tmp_path, 3, sleeper_share=0.05), alike=False, size=TOO_LARGE)
    result, events, _ = run(project, address)
    assert {event["level"] for event in events if event["event"] == "sleep"} == {2}
    assert all(event["model"] == "NaN" for event in events if event["event"] == "reload")
    assert (total(result, "loads") > 3, total(result, "restarts"), result["calls"]["lost"]) == (True, 0, 0)
    assert steps(events)["reload"] > 0


def test_adapters_and_their_base_answer_side_by_side_and_a_broken_one_is_dropped_alone(address, tmp_path):
    project = make(tmp_path, 4, calls_a_second=50)
    for number, (name, model) in enumerate(project.config["models"].items()):
        adapter = write_checkpoint(tmp_path / name, name, adapter_config={"r": 8 * number if number != 2 else 1024})
        model |= {"model": "m0", "lora": adapter if number else None}
    project.config["on_load_failure"] = "drop"
    running = project.start("--address", address, "--json")
    del project.config["models"]["m2"]
    result, events, _ = finished(project, running)
    assert (steps(events)["load"], steps(events)["sleep"]) == (1, 0)
    assert "Dropped m2" in result["warnings"][0]
    assert "cannot load the adapter" in result["warnings"][0]
    assert all(model["gpu_hours"] > 0 for model in result["models"] if model["calls"])
