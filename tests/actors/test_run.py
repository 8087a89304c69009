"""`esel.run` on the shared cluster."""

import json

import pytest
import ray

import esel


def test_ray_changes_nothing_and_a_grader_may_use_signals(project, cluster, tmp_path):
    (project.folder / "own.py").write_text(
        "import signal\n"
        "def check(answer, task):\n"
        "    signal.signal(signal.SIGALRM, signal.SIG_IGN)\n"
        "    return task['gold'] in answer\n"
    )
    project.config |= {"method": "adaptive-greedy", "epsilon": 0.9, "grader": "own:check"}
    result = esel.run(project.write())
    assert result == project.run()
    assert result.guarantee.holds
    assert {name[:2] for name in result.committee} == {"m0", "m1", "m2"}
    assert json.loads((tmp_path / "runs" / "config" / "result.json").read_text()) == result.to_dict()


def test_it_joins_a_cluster_by_address_and_leaves_it_running(project, cluster):
    joined = project.cli("--address", ray.get_runtime_context().gcs_address, "--budget", "100", "--json")
    assert json.loads(joined.stdout)["calls"]["cap"] == 100
    assert ray.get(ray.remote(lambda: "alive").remote()) == "alive"


@pytest.mark.parametrize(
    ("gpus", "message"), [([16], "needs 16 GPUs on one node, and the most available is 2"), ([2, 1], "need 3 GPUs")]
)
def test_models_that_cannot_fit_fail_before_any_spend(project, endpoint, cluster, gpus, message):
    for number, count in enumerate(gpus):
        project.config["models"][f"big{number}"] = {"backend": "vllm", "model": "org/name", "gpus": count}
    with pytest.raises(esel.InputError, match=message):
        esel.run(project.write(), address="auto")
    assert not endpoint.calls


@pytest.mark.parametrize(
    ("address", "message"), [("127.0.0.1:9", "nothing answers at"), ("ray://127.0.0.1:9", "not a head's address")]
)
def test_a_wrong_address_fails_at_once(project, address, message):
    ran = project.cli("--address", address)
    assert (ran.returncode, message in ran.stderr) == (2, True)
