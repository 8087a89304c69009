"""Clusters that gain nodes, on real Ray. GPUs are only declared, and a stand-in takes vLLM's place."""

import json
import os
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

import esel
from tests.support import autoscaler
from tests.support.effort import SLOW
from tests.support.engines import engine_events, on_gpus
from tests.support.hosts import ROOT, STAND_IN
from tests.support.nodes import Nodes
from tests.support.projects import Project, family, survivors, wait_until

PATH = os.pathsep.join(map(str, [STAND_IN, ROOT, ROOT / "actors"]))
TABLE = (np.random.default_rng(0).random((30, 100)) < 0.15).astype(np.int8)


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with closing(Nodes(autoscaler.__file__, tmp_path_factory.mktemp("head"), PYTHONPATH=PATH)) as nodes:
        yield nodes


def wait_until_empty(nodes):
    wait_until(lambda: time.sleep(0.5) or nodes.tell("count") == "0")


def on_h200s(folder, **keys):
    project = Project(folder, "", tasks=30)
    project.config |= {"k": 2, "holdout": 0, "models": on_gpus(2, folder, **{"accelerator": "H200", **keys})}
    return project


def start_scan(folder, address):
    np.save(folder / "t.npy", TABLE)
    command = [sys.executable, "-m", "esel", "opt", folder / "t.npy", "-k", "5", "--method", "exhaustive", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*command, "--address", address], cwd=folder, **pipes)


def test_a_run_starts_with_no_worker_is_given_one_and_lets_it_go(empty, tmp_path):
    assert empty.tell("count") == "0"
    ran = on_h200s(tmp_path).cli("--address", empty.address, "--json")
    assert ran.returncode == 0, ran.stderr
    assert {record["answered"] for record in json.loads(ran.stdout)["candidates"]} == {30}
    assert all(event["gpus"] for event in engine_events(tmp_path))
    wait_until_empty(empty)


def test_a_scan_starts_with_no_worker_is_given_one_and_lets_it_go(empty, tmp_path):
    wait_until_empty(empty)
    stdout, stderr = start_scan(tmp_path, empty.address).communicate(timeout=300)
    assert json.loads(stdout).get("value") == esel.optimum(TABLE, 5).value, stderr
    assert empty.tell("count") == "1"
    wait_until_empty(empty)


def test_a_node_that_cannot_be_had_is_refused_and_a_dry_run_asks_for_none(empty, tmp_path):
    wait_until_empty(empty)
    assert on_h200s(tmp_path).cli("--address", empty.address, "--dry-run").returncode == 0
    ran = on_h200s(tmp_path, gpus=4).cli("--address", empty.address)
    assert (ran.returncode, "its autoscaler can add none" in " ".join(ran.stderr.split())) == (2, True), ran.stderr
    assert empty.tell("count") == "0"


def test_a_node_of_another_version_that_joins_later_is_given_no_work(tmp_path):
    (old := tmp_path / "old" / "esel").mkdir(parents=True)
    for each in (ROOT / "esel").iterdir():  # it would work, so only the check keeps it out
        if each.name not in ("_version.py", "__pycache__"):
            (old / each.name).symlink_to(each)
    (old / "_version.py").write_text("__version__ = '0.0.1'")
    with closing(Nodes(PYTHONPATH=PATH)) as nodes:
        nodes.tell('add {"num_gpus": 1, "resources": {"accelerator_type:H200": 1}}')
        project = on_h200s(tmp_path, calls_a_second=4)
        run = project.start("--address", nodes.address, cwd=tmp_path)  # workers would import from the driver's folder
        wait_until(lambda: engine_events(tmp_path))
        nodes.tell(
            f"add {json.dumps({'path': str(old.parent), 'num_gpus': 1, 'resources': {'accelerator_type:H200': 1}})}"
        )
        stderr = " ".join(run.communicate(timeout=300)[1].split())
        assert (run.returncode, "has esel 0.0.1, and this is esel" in stderr) == (0, True), stderr
        assert len({event["node"] for event in engine_events(tmp_path)}) == 1
        if not SLOW:  # the same for a scan takes a minute more
            return

        nodes.tell("remove")
        nodes.tell("remove")
        scan = start_scan(tmp_path, nodes.address)
        assert any("waiting for a worker" in line for line in scan.stderr)
        nodes.tell(f"add {json.dumps({'path': str(old.parent)})}")
        with pytest.raises(subprocess.TimeoutExpired):
            scan.wait(15)
        nodes.tell("add")
        assert json.loads(scan.communicate(timeout=300)[0])["value"] == esel.optimum(TABLE, 5).value


def test_a_start_of_ray_that_takes_longer_than_ray_allows_is_made_again(project, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, sys, time\nslept = {str(tmp_path / 'slept')!r}\n"
        "if any('dashboard/agent.py' in word for word in sys.orig_argv) and not os.path.exists(slept):\n"
        "    open(slept, 'w').close()\n"
        "    time.sleep(600)\n"
    )
    project.config["budget"] = 60
    run = project.start(env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), PATH])})
    wait_until((tmp_path / "slept").exists)
    first = family(run)
    stderr = run.communicate(timeout=300)[1]
    assert run.returncode == 0, stderr
    assert not survivors(first)
