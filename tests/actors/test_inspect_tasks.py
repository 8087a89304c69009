"""An Inspect task on real Ray: with engines that take turns, and with a sandbox under strace."""

import json
import os
import re
import shutil
import subprocess
from contextlib import closing

import pytest

from tests.support.engines import engine_events, on_gpus
from tests.support.hosts import ROOT, STAND_IN
from tests.support.inspect_tasks import InspectProject, agent, solves
from tests.support.nodes import Nodes

pytestmark = pytest.mark.slow


def test_its_calls_reach_vllm_actors_that_take_turns_on_one_gpu(tmp_path):
    project = InspectProject(tmp_path, "", samples=12)
    project.source = project.source.replace("[use_tools(open_locker()), generate()]", "[generate(), generate()]")
    project.config |= {"models": on_gpus(2, tmp_path), "holdout": 0}
    with closing(Nodes(PYTHONPATH=os.pathsep.join(map(str, [STAND_IN, ROOT, ROOT / "actors"])))) as nodes:
        nodes.tell(f"add {json.dumps({'num_gpus': 1})}")
        ran = project.cli("--address", nodes.address, "--json")
    assert ran.returncode == 0, ran.stderr
    result = json.loads(ran.stdout)
    assert [each["answered"] for each in result["candidates"]] == [12, 12]
    assert result["calls"]["spent"] == sum(event["event"] == "answer" for event in engine_events(tmp_path)) == 48
    assert sum(model["loads"] + model["switches"] for model in result["models"]) <= 8


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_sandbox_works_and_nothing_is_contacted_but_the_endpoint(tmp_path, serve):
    project, trace = InspectProject(tmp_path, serve(agent).url, samples=6), tmp_path / "trace"
    tool = """await get_model().count_tokens("Inspect would download a vocabulary for this.")
        return f"code {(await sandbox().exec(['expr', str(number), '*', '7'])).stdout.strip()}." """
    source = project.source.replace('return f"code {number * 7}."', tool).replace(
        "includes())", 'includes(), sandbox="local")'
    )
    project.source = f"from inspect_ai.model import get_model\nfrom inspect_ai.util import sandbox\n{source}"
    project.config["holdout"] = 0
    watch = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect,sendto,sendmmsg", "-o", str(trace)]
    ran = subprocess.run([*watch, *project.command("--json")], check=True, capture_output=True, timeout=300)
    solved = [each["solved"] for each in json.loads(ran.stdout)["candidates"]]
    assert solved == [sum(solves(model, number) for number in range(6)) for model in ("m0", "m1")]
    contacts = set(re.findall(r'port=htons\((\d+)\).*?(?:inet_addr\(|AF_INET6, )"([^"]+)"', trace.read_text()))
    assert contacts
    assert all(port != "53" and re.fullmatch(r"(::ffff:)?127\..*|::1", host) for port, host in contacts), contacts
