"""The launch files under cluster/, each read by the tool that it is for."""

import json
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

import esel
from esel_actors.quiet import NO_ROUTE_LOOKUP

ROOT = Path(__file__).parents[1]
CLUSTER = ROOT / "cluster"
SLURM = CLUSTER / "slurm.sbatch"


def load(name):
    return list(yaml.safe_load_all((CLUSTER / name).read_text()))


def launcher_config():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(*load("aws.yaml"))
    validate_config(config)
    return config


def kuberay_config():
    from ray.autoscaler._private.kuberay.autoscaling_config import _derive_autoscaling_config_from_ray_cr

    (job,) = load("rayjob.yaml")
    cluster = {"metadata": {"name": "esel", "namespace": "default"}, "spec": job["spec"]["rayClusterSpec"]}
    return _derive_autoscaling_config_from_ray_cr(cluster)


@pytest.mark.parametrize(
    ("read", "for_five_models", "for_a_scan"), [(launcher_config, 1, 2), (kuberay_config, 5, 8)], ids=["aws", "kuberay"]
)
def test_rays_autoscaler_starts_h200s_for_models_and_cpu_nodes_for_scans(read, for_five_models, for_a_scan):
    from ray.autoscaler._private.node_provider_availability_tracker import NodeAvailabilitySummary
    from ray.autoscaler._private.resource_demand_scheduler import _default_utilization_scorer, get_nodes_for

    config = read()
    types, head = config["available_node_types"], config["head_node_type"]
    scorer = partial(_default_utilization_scorer, node_availability_summary=NodeAvailabilitySummary({}))
    added = partial(get_nodes_for, types, {head: 1}, head, config["max_workers"], utilization_scorer=scorer)
    assert {kind["min_workers"] for kind in types.values()} == {0}
    assert types[head]["resources"]["CPU"] == 0
    assert added([{"GPU": 1, "accelerator_type:H200": 0.001}] * 5) == ({"h200": for_five_models}, [])
    assert added([{"CPU": 1}] * 128) == ({"cpu": for_a_scan}, [])


def test_the_launchers_nodes_take_a_token_and_install_nothing():
    from ray.scripts.scripts import start

    config = launcher_config()
    assert (config["auth_mode"], config["head_setup_commands"], config["worker_setup_commands"]) == ("token", [], [])
    head, worker = (
        start.make_context("start", re.findall(r"--\S+", config[f"{node}_start_ray_commands"][-1])).params  # not run
        for node in ("head", "worker")
    )
    assert head["node_ip_address"] == worker["node_ip_address"] == "$(hostname"
    assert (head["dashboard_host"], worker["address"]) == ("127.0.0.1", f"$RAY_HEAD_IP:{head['port']}")


def test_the_job_the_volume_and_the_image_agree():
    (job,), (claim, _) = load("rayjob.yaml"), load("storage.yaml")
    cluster, image = job["spec"]["rayClusterSpec"], (CLUSTER / "Dockerfile").read_text()
    locked = re.search(r"^ray(?:\[\w+\])?==(\S+)", (ROOT / "requirements.lock").read_text(), re.MULTILINE)[1]
    assert cluster["rayVersion"] == re.search(r"RAY_VERSION=(\S+)", image)[1] == locked
    assert cluster["authOptions"] == {"mode": "token"}
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        pod = group["template"]["spec"]
        assert pod["volumes"][0]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
        assert group["rayStartParams"]["node-ip-address"] == f"${pod['containers'][0]['env'][0]['name']}"
        container, hidden = pod["containers"][0], {"name": "NVIDIA_VISIBLE_DEVICES", "value": "void"}
        has_none = "nvidia.com/gpu" not in container["resources"]["limits"]
        assert (hidden in container["env"], group["rayStartParams"].get("num-gpus") == "0") == (has_none, has_none)
        mount = pod["containers"][0]["volumeMounts"][0]["mountPath"]
        assert f"--out {mount}/" in job["spec"]["entrypoint"]
        assert f"HF_HOME={mount}/" in image


def test_the_job_fits_kuberays_schema():
    if not (path := os.environ.get("ESEL_TEST_KUBERAY_CRD")):
        pytest.skip("set ESEL_TEST_KUBERAY_CRD to KubeRay's ray.io_rayjobs.yaml")

    def closed(schema):
        """Kubernetes drops an unknown key, where JSON Schema would allow it."""
        if not isinstance(schema, dict):
            return schema
        shut = {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
        return {**shut, **{key: closed(value) for key, value in schema.items()}}

    versions = yaml.safe_load(Path(path).read_text())["spec"]["versions"]
    schema = closed(next(each for each in versions if each["name"] == "v1")["schema"]["openAPIV3Schema"])
    (job,) = load("rayjob.yaml")
    jsonschema.validate(job, schema)
    job["spec"]["rayClusterSpec"]["headGroupSpec"]["rayStartParam"] = {}
    with pytest.raises(jsonschema.ValidationError, match="rayStartParam"):
        jsonschema.validate(job, schema)


@pytest.mark.parametrize(("checker", "path"), [("shellcheck", SLURM), ("hadolint", CLUSTER / "Dockerfile")])
def test_a_checker_finds_nothing(checker, path):
    if not shutil.which(checker):
        pytest.skip(f"{checker} is not installed")
    checked = subprocess.run([checker, path], capture_output=True, text=True)
    assert (checked.returncode, checked.stdout) == (0, "")


def test_no_launch_file_calls_ray_start_which_looks_up_a_public_route():
    for path in (SLURM, CLUSTER / "aws.yaml"):
        code = re.sub(r"(?m)^ *#.*", "", path.read_text())
        assert "ray start" not in code
        assert code.count("esel_actors.start_node") == len(re.findall(r"start_node .*--node-ip-address=", code)) > 0


def test_kuberays_pods_give_its_flags_to_the_program_that_looks_up_no_route(tmp_path):
    (tmp_path / "python").write_text('#!/bin/bash\nprintf "%s\\n" "$@"\n')
    (tmp_path / "python").chmod(0o755)
    cluster = load("rayjob.yaml")[0]["spec"]["rayClusterSpec"]
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        flags = " ".join(f"--{key}={value}" for key, value in group["rayStartParams"].items())  # as KubeRay joins them
        environment = {"PATH": str(tmp_path), "POD_IP": "127.0.0.2", "KUBERAY_GEN_RAY_START_CMD": f"ray start {flags}"}
        command = group["template"]["spec"]["containers"][0]["command"]
        words = subprocess.check_output(command, env=environment, text=True).splitlines()
        assert words[:3] == ["-m", "esel_actors.start_node", "--node-ip-address=127.0.0.2"]
        assert ('--resources={"accelerator_type:H200": 1}' in words) == (group.get("groupName") == "h200")
    assert {each["name"]: each["value"] for each in cluster["autoscalerOptions"]["env"]} == NO_ROUTE_LOOKUP


def test_the_slurm_script_starts_nothing_outside_a_job():
    ran = subprocess.run([SLURM, "run", "c.yaml"], env={"PATH": os.defpath}, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr[:13]) == (2, "Usage: sbatch")


def test_a_slurm_job_runs_a_scan_on_its_nodes_and_passes_on_the_exit_code(tmp_path):
    if not (flags := os.environ.get("ESEL_TEST_SLURM")):
        pytest.skip("set ESEL_TEST_SLURM to flags for sbatch, and give pytest a --basetemp that the nodes share")
    table = (np.random.default_rng(0).random((30, 100)) < 0.15).astype(np.int8)
    np.save(tmp_path / "a table.npy", table)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def submit(k):
        command = ["sbatch", "--wait", "--output=out", "--error=log", *flags.split(), SLURM, "opt", "a table.npy"]
        ran = subprocess.run([*command, "-k", k, "--method", "exhaustive", "--json"], cwd=tmp_path, env=environment)
        return ran.returncode, json.loads((tmp_path / "out").read_text())

    code, result = submit("5")
    assert (code, result["value"]) == (0, esel.optimum(table, 5).value)
    code, result = submit("31")
    assert (code, "31 is more than the 30" in result["error"]) == (2, True)
