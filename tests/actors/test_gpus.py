"""Placement on real Ray, with GPUs that are only declared and a stand-in for vLLM that takes time."""

import json
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from esel.store.ledger import Ledger
from tests.support.engines import engine_events, most_awake_on_one_gpu, on_gpus
from tests.support.hosts import ROOT, STAND_IN
from tests.support.nodes import Nodes
from tests.support.projects import Project, survivors, wait_until
from tests.support.reports import finish
from tests.support.serving import command


@pytest.fixture(scope="module")
def address():
    """One node of 3 small GPUs, and one of 12 large."""
    with closing(Nodes(PYTHONPATH=os.pathsep.join(map(str, [STAND_IN, ROOT, ROOT / "actors"])))) as nodes:
        for gpus, kind in ((3, "Small"), (12, "Large")):
            nodes.tell(f"add {json.dumps({'num_gpus': gpus, 'resources': {f'accelerator_type:{kind}': 1}})}")
        yield nodes.address


@pytest.mark.parametrize(("models", "groups"), [(4, 2), pytest.param(12, 4, marks=pytest.mark.slow)])
def test_models_take_turns_on_three_gpus_and_choose_as_on_twelve(address, tmp_path, models, groups):
    results, events = {}, {}
    for kind in ("Small", "Large"):
        (folder := tmp_path / kind).mkdir()
        project = Project(folder, "", tasks=60)
        project.config |= {"k": 2, "budget": "40%", "max_rounds": 3, "prompts": {"bare": "{{ question }}"}}
        project.config["models"] = on_gpus(models, folder, accelerator=kind)
        ran = project.cli("--address", address, "--json")
        assert (f"take {groups} turns a round" in ran.stderr) == (kind == "Small"), ran.stderr
        results[kind], events[kind] = json.loads(ran.stdout), engine_events(folder)
    for key in ("committee", "queries", "holdout"):
        assert results["Small"][key] == results["Large"][key]
    assert len({(event["node"], *event["gpus"]) for event in events["Small"]}) == 3
    assert most_awake_on_one_gpu(events["Small"]) == 1

    # The ledger's journal says how many answers had come by the end of each round.
    with closing(Ledger.snapshot(tmp_path / "Small" / "out" / "ledger.sqlite")) as ledger:
        ends = [results["Small"]["calls"]["cap"] - told.remaining for told in ledger.rounds(1)]
    turns, answers = Counter(), 0
    for event in events["Small"]:
        answers += event["event"] == "answer"
        turns[sum(answers >= end for end in ends), event["model"]] += event["event"] in ("load", "wake")
    assert len(ends) == results["Small"]["queries"]["rounds"] > 1
    assert max(turns.values()) == 1
    assert models < turns.total() == sum(model["loads"] + model["switches"] for model in results["Small"]["models"])


def test_fractions_and_a_wide_model_share_a_node_and_a_dead_engine_is_replaced(address, tmp_path):
    project = Project(tmp_path, "", tasks=60)
    project.config |= {"method": "erm", "holdout": 0, "models": on_gpus(3, tmp_path, 1, 40, accelerator="Small")}
    shares = {"m0": 2, "m1": 0.5, "m2": 0.5}
    for name, gpus in shares.items():
        project.config["models"][name] |= {"gpus": gpus, "replicas": 1}
    run = project.start("--address", address, "--json")
    wait_until(lambda: sum(event["event"] == "answer" for event in engine_events(tmp_path)) > 10)
    wait_until(lambda: sum(event["event"] == "loaded" for event in engine_events(tmp_path)) == 3)
    first = {event["model"]: event for event in engine_events(tmp_path) if event["event"] == "load"}
    assert (len(first["m0"]["gpus"]), first["m0"]["options"]["tensor_parallel_size"]) == (2, 2)
    assert first["m1"]["gpus"] == first["m2"]["gpus"]
    shared = [
        event["event"] for event in engine_events(tmp_path) if event["model"] != "m0" and "load" in event["event"]
    ]
    assert shared[:3] == ["load", "loaded", "load"]
    assert not set(first["m0"]["gpus"]) & set(first["m1"]["gpus"])

    psutil.Process(first["m1"]["core"]).kill()  # the actor outlives its engine
    orphan = psutil.Process(first["m2"]["core"])
    psutil.Process(first["m2"]["pid"]).kill()  # and an engine must not outlive its actor
    stdout, stderr = run.communicate(timeout=200)
    result = json.loads(stdout)
    assert "Replacing m1 (restart 1): the vLLM engine died" in stderr
    assert [(model["loads"], model["restarts"]) for model in result["models"]] == [(1, 0), (2, 1), (2, 1)]
    assert {record["answered"] for record in result["candidates"]} == {60}
    assert all(model["gpu_hours"] > 0 for model in result["models"])
    assert not survivors([orphan])


def test_a_load_that_cannot_succeed_is_tried_once_and_its_cause_is_quoted(address, tmp_path):
    project, cause = Project(tmp_path, ""), "torch.OutOfMemoryError: CUDA out of memory"
    project.config |= {"k": 1, "models": on_gpus(1, tmp_path)}
    project.config["models"]["m0"]["engine"]["fails_with"] = cause
    ran = project.cli("--address", address)
    assert (ran.returncode, f"cannot load m0: {cause}." in " ".join(ran.stderr.split())) == (2, True), ran.stderr
    assert [event["event"] for event in engine_events(tmp_path)] == ["load"]


def test_a_server_keeps_its_members_loaded_replaces_one_that_dies_and_leaves_none(address, project):
    project.tasks, project.config["prompts"] = project.tasks[:8], {"bare": "{{ question }}"}
    finish(project)
    project.config["models"] = on_gpus(3, project.folder, accelerator="Small", gpus=2)
    flags = ["--config", str(project.write()), "--address", address]
    refused = subprocess.run(
        [sys.executable, "-m", "esel", "serve", project.out, "--port=0", *flags], capture_output=True
    )
    assert (refused.returncode, b"do not fit together" in refused.stderr) == (2, True), refused.stderr

    project.config["models"] = on_gpus(3, project.folder, accelerator="Small")
    project.write()
    with command(project.out, *flags) as (process, server):
        loads = [event for event in engine_events(project.folder) if event["event"] == "load"]
        assert len({tuple(event["gpus"]) for event in loads}) == 3
        with ThreadPoolExecutor(8) as threads:
            replies = list(threads.map(server.chat, [f"Say #{task}" for task in range(24)]))
        answers = sum(event["event"] == "answer" for event in engine_events(project.folder))
        assert sum(reply["esel"]["calls"] for reply in replies) == answers > 48
        first = replies[0]["esel"]["asked"][0]
        psutil.Process(next(event["pid"] for event in loads if first.startswith(event["model"]))).kill()
        server.chat("Say #0")  # the others may answer without it, once it is late
        wait_until(lambda: sum(event["event"] == "loaded" for event in engine_events(project.folder)) == 4)
        wait_until(lambda: not server.chat("Say #0")["esel"]["failed"])
        assert server.chat("Say #0")["choices"] == replies[0]["choices"]
        loads = [event for event in engine_events(project.folder) if event["event"] == "load"]
        assert len(loads) == 4
        engines = [psutil.Process(event["core"]) for event in loads if not first.startswith(event["model"])]
        process.terminate()
        assert process.wait(60) == 0
    assert sum(event["event"] == "end" for event in engine_events(project.folder)) == 3
    assert not survivors(engines)
