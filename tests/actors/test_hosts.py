"""A cluster of hosts that share no disk, started with `ray start` and a token. The tests run in order, on one."""

import json
import re
import sys
from contextlib import closing

import numpy as np
import pytest

import esel
from tests.support.engines import engine_events, on_gpus
from tests.support.hosts import ROOT, Network, finish, skip_without_namespaces
from tests.support.projects import Project, wait_until

KEY, GRADER_KEY, HF_TOKEN = "sk-very-secret-0123456789", "grader-secret-0123456789", "hf_secret0123456789abcd"
HEAD, TABLE = "10.77.0.1:6379", "(np.random.default_rng(0).random((30, 100)) < 0.15).astype(np.int8)"
GRADER = f"""
import os
from helper import contains

def check(answer, task):
    assert os.environ["GRADER_KEY"][::-1] == {GRADER_KEY[::-1]!r}
    return contains(answer, task["gold"])
"""
ENDPOINT = f"""
import time
from tests.support.endpoint import Endpoint, refusal, specialist
server = Endpoint(lambda call: specialist(call) if {KEY!r} in call.headers["Authorization"] else refusal(401, "No"))
print(server.url, flush=True)
time.sleep(3600)
"""
SCRAPE = """
import os, urllib.request as http
token = {"Authorization": "Bearer " + os.environ["RAY_AUTH_TOKEN"]}
print(http.urlopen(http.Request("http://10.77.0.1:8080", headers=token)).read().decode())
"""
# Shards crawl, and say where, until a file appears: so the faults find the scan in mid-flight on every host.
SCAN = f"""
import json, os, sys, time, numpy as np, esel
from pathlib import Path
from esel.selection.exact import scan
from esel_actors import pool
signs, run_on_pool, scan.SHARD_WORDS = Path(sys.argv[1]), pool.run_on_pool, 500

def crawling(work, *rest):
    solver = work.solver
    def crawl(shard):
        (signs / f"scanned-{{os.environ['HOST_IP']}}").touch()
        time.sleep(0 if (signs / "hurry").exists() else 2)
        return solver(shard)
    work.solver = crawl
    run_on_pool(work, *rest)

pool.run_on_pool = crawling
best = esel.optimum({TABLE}, 5, method="exhaustive", address={HEAD!r})
Path(signs, "best").write_text(json.dumps([best.committee, best.scan.histogram]))
"""


@pytest.fixture(scope="module")
def network():
    skip_without_namespaces()
    pytest.importorskip("aiohttp_cors", reason="needs esel's cluster extra")
    with closing(Network()) as network:
        workers = [network.add(), network.add(), network.add()]
        finish(network.head.start_node("--head", "--port=6379", "--num-cpus=0", "--metrics-export-port=8080"))
        for host in workers:  # one by one: on a busy machine a node gives up waiting for its own agent
            finish(host.start_node(f"--address={HEAD}", "--num-cpus=1", "--num-gpus=1"))
        yield network


def test_a_submitted_job_and_a_scan_survive_a_killed_host_and_one_that_is_cut_off(network, tmp_path, endpoint):
    head, killed, cut_off, _ = network.hosts
    (head.disk / "project").mkdir()
    project = Project(head.disk / "project", endpoint.url, models=4, tasks=200)
    project.config |= {"budget": 800, "max_rounds": 4}
    undisturbed = project.run(tmp_path / "undisturbed")

    server = head.start(sys.executable, "-c", ENDPOINT)
    project.config["models"]["m3"] |= {"base_url": server.stdout.readline().strip(), "api_key_env": "MY_KEY"}
    project.config["models"]["m3"]["price"] = {"input": 1, "output": 2}
    project.config["models"] |= on_gpus(3, tmp_path, calls_a_second=30, concurrency=8, replicas=1)
    project.config["grader"] = "own:check"
    project.write()
    (project.folder / "own.py").write_text(GRADER)
    (project.folder / "helper.py").write_text("def contains(answer, gold):\n    return gold in answer\n")
    # As a scheduler's secrets would be: in the entrypoint's environment, and not in the job's description.
    (tmp_path / "secrets").write_text(f"export MY_KEY={KEY} GRADER_KEY={GRADER_KEY} HF_TOKEN={HF_TOKEN}\n")
    run = f". {tmp_path}/secrets; {sys.executable} -m esel run config.yaml --address auto --out {network.local}/out"
    scanning = head.start(sys.executable, "-c", SCAN, tmp_path)
    wait_until(lambda: len(list(tmp_path.glob("scanned-*"))) == 3 or scanning.poll() is not None)
    where = ["--address=http://127.0.0.1:8265", f"--working-dir={network.local}/project"]
    job = head.ray("job", "submit", *where, "--", "sh", "-c", run)

    def answers(host):
        return sum(event["event"] == "answer" and event["host"] == host.ip for event in engine_events(tmp_path))

    wait_until(lambda: min(answers(killed), answers(cut_off)) > 4 or job.poll() is not None)
    assert (job.poll(), scanning.poll()) == (None, None), job.communicate()
    network.plug(cut_off, False)
    killed.kill()
    resent = cut_off.segments_resent()
    wait_until(lambda: cut_off.segments_resent() > resent + 20)
    network.plug(cut_off, True)
    before, exported = answers(cut_off), {}

    def metrics():
        return dict(
            re.findall(r'^ray_esel_(\w+)\{.*model="m3".*\} (\S+)$', head.run(sys.executable, "-c", SCRAPE), re.M)
        )

    (tmp_path / "hurry").touch()
    wait_until(lambda: float(exported.update(metrics()) or exported.get("dollars", 0)) > 0)
    assert {"calls", "errors", "queue_depth", "dollars"} <= exported.keys()
    log = finish(job) + finish(scanning)

    result = json.loads((head.disk / "out" / "result.json").read_text())
    assert [result[key] for key in ("committee", "queries", "holdout")] == [
        undisturbed.to_dict()[key] for key in ("committee", "queries", "holdout")
    ]
    assert "Replacing m" in log
    assert sum(model["restarts"] for model in result["models"]) > 0
    assert answers(cut_off) > before
    best = esel.optimum(eval(TABLE, {"np": np}), 5, method="exhaustive")
    assert json.loads((tmp_path / "best").read_text()) == [best.committee, best.scan.histogram]

    assert {event["token"] for event in engine_events(tmp_path) if event["event"] == "load"} == {HF_TOKEN[-4:]}
    assert not (cut_off.disk / "project").exists()
    files = [path for host in network.hosts for path in host.disk.rglob("*") if path.is_file()]
    assert len(files) > 50
    for secret in (KEY, GRADER_KEY, HF_TOKEN):
        assert secret not in log
        assert not [path for path in files if secret.encode() in path.read_bytes()]


def refusal_of(host, address, config, **variables):
    run = host.start(sys.executable, "-m", "esel", "run", config, "--address", address, **variables)
    errors = run.communicate(timeout=120)[1]  # left to itself, Ray would retry for much longer
    assert (run.returncode, "Traceback" in errors) == (2, False), errors
    return errors


def test_a_cluster_that_cannot_be_joined_says_why(network, tmp_path):
    config, head = Project(tmp_path, "http://127.0.0.1:9/v1").write(), network.head
    assert "did not accept this process's token" in refusal_of(head, HEAD, config, RAY_AUTH_TOKEN="0" * 64)
    assert "did not accept this process's token" in refusal_of(
        head, HEAD, config, RAY_AUTH_TOKEN=None, RAY_AUTH_MODE=None
    )
    assert "is not a Ray head" in refusal_of(head, "127.0.0.1:8265", config)
    stranger = network.add()
    assert "not a node of the cluster" in refusal_of(stranger, HEAD, config)

    (tmp_path / "old" / "esel").mkdir(parents=True)
    (tmp_path / "old" / "esel" / "__init__.py").write_text("__version__ = '0.0.1'")
    finish(stranger.start_node(f"--address={HEAD}", "--num-cpus=1", PYTHONPATH=f"{tmp_path / 'old'}:{ROOT}"))
    assert f"The node at {stranger.ip} has esel 0.0.1, and this is esel" in refusal_of(head, HEAD, config)
