"""The elastic pool, on real Ray."""

import json
import math
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

import esel
from esel.selection.exact import lagrangian, scan
from esel.selection.exact.instance import Question
from esel_actors import pool
from tests.support.nodes import Nodes
from tests.support.projects import family, wait_until

TABLE = (np.random.default_rng(0).random((30, 100)) < 0.15).astype(np.int8)


@pytest.mark.parametrize("method", ["exhaustive", "branch-and-bound"])
def test_the_pool_gives_the_result_of_one_process(cluster, monkeypatch, method):
    for module, name, setting in (
        (scan, "SHARD_WORDS", 2000),
        (lagrangian, "DIVE_WORK", 1),
        (lagrangian, "OPENING_DIVES", 6),
    ):
        monkeypatch.setattr(module, name, setting)
    assert esel.optimum(TABLE, 5, method=method, workers=2) == esel.optimum(TABLE, 5, method=method)


def test_a_stuck_worker_does_not_hold_up_the_end(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "SHARD_WORDS", 20_000)
    work = scan.Scan(Question(TABLE, "binary", 5, []), 1)
    solver, stuck = work.solver, tmp_path / "stuck"

    def sticks_once(shard):
        if shard[0] == 0 and not stuck.exists():
            stuck.touch()
            time.sleep(3600)
        return solver(shard)

    work.solver = sticks_once
    pool.run_on_pool(work, 2, None, lambda workers: not work.finished)
    assert (stuck.exists(), work.histogram.total()) == (True, math.comb(30, 5))


def test_with_no_worker_it_waits_visibly_asks_for_one_and_gives_up(cluster, monkeypatch):
    import ray
    from ray._private.state import actors

    monkeypatch.setattr(pool, "WAIT_SECONDS", 2)
    holder = ray.util.placement_group([{"CPU": ray.cluster_resources()["CPU"]}])
    assert holder.wait(60)
    said = []

    def tick(workers):
        said.append(
            (workers, [actor["State"] for actor in actors().values() if actor["ActorClassName"] == "PoolWorker"])
        )
        return True

    try:
        with pytest.raises(esel.RunStopped, match="No worker has been free for 2 s"):
            pool.run_on_pool(scan.Scan(Question(TABLE, "binary", 5, []), 1), 1, None, tick)
    finally:
        ray.util.remove_placement_group(holder)
    assert said[-1][0].startswith("waiting for a worker")
    assert "PENDING_CREATION" in said[-1][1]  # which is the demand that the autoscaler sees


@pytest.mark.slow
def test_a_scan_survives_a_killed_worker_a_lost_node_a_new_node_and_a_killed_driver(tmp_path):
    table = (np.random.default_rng(0).random((150, 1000)) < 0.2).astype(np.int8)
    # As many candidates as keep this CPU busy for long enough to be disturbed.
    probe = scan.Scan(Question(table[:72], "binary", 7, []), 1)
    probe.solver((0, 1))
    start = time.process_time()
    speed = sum(probe.solver(probe.shard(1)).histogram.values()) / (time.process_time() - start)
    m = next(m for m in range(30, 150) if math.comb(m, 7) > 12 * speed)
    table = table[:m]
    np.save(tmp_path / "t.npy", table)
    checkpoint = tmp_path / "saved" / "checkpoint.json"

    def done():
        searches = json.loads(checkpoint.read_text())["searches"] if checkpoint.exists() else {}
        return sum(count for each in searches.values() for _, count in each["state"]["histogram"])

    def goes_on():
        before = done()
        wait_until(lambda: done() > before)
        assert driver.poll() is None

    with closing(Nodes()) as nodes:
        nodes.tell("add")
        command = [sys.executable, "-m", "esel", "opt", str(tmp_path / "t.npy"), "-k", "7", "--method", "exhaustive"]
        command += ["--address", nodes.address, "--checkpoint", str(checkpoint.parent), "--json"]
        driver = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        goes_on()
        next(each for each in family(nodes.process) if "PoolWorker" in " ".join(each.cmdline())).kill()
        goes_on()
        nodes.tell("remove")
        nodes.tell("add")
        goes_on()
        driver.kill()
        assert "a second" in driver.communicate()[1]
        assert 0 < done() < math.comb(m, 7)
        nodes.tell("add")
        resumed = subprocess.run(command, capture_output=True, text=True, timeout=300)
    result = json.loads(resumed.stdout)
    assert "Resuming from the checkpoint" in resumed.stderr
    assert sum(result["scan"]["histogram"]) == math.comb(m, 7)
    undisturbed = esel.optimum(table, 7, method="exhaustive")
    assert (list(map(int, result["committee"])), result["scan"]["histogram"]) == (
        undisturbed.committee,
        undisturbed.scan.histogram,
    )
