"""A user's grader on a cluster of two nodes."""

import json
import subprocess
import sys

from tests.support.nodes import Nodes

GRADER = """
import os, pathlib, time

def check(answer, task):
    here = pathlib.Path(__file__).parent
    (here / f"on-{os.environ.get('NODE', 'head')}").touch()
    time.sleep(0.05)
    if task["gold"] == "5" and "NODE" in os.environ:
        raise FileNotFoundError("only the head has it")
    return task["gold"] in answer
"""


def test_grades_are_spread_and_a_node_that_cannot_grade_costs_no_cell(project, tmp_path):
    (project.folder / "own.py").write_text(GRADER)
    project.config |= {"grader": {"type": "python", "function": "own:check", "concurrency": 4}, "holdout": 0}
    nodes = Nodes()
    try:
        nodes.tell("add " + json.dumps({"env_vars": {"NODE": "worker"}}))
        command = [sys.executable, "-m", "esel", "run", project.write(), "--address", nodes.address, "--json"]
        result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    finally:
        nodes.close()
    assert {path.name for path in project.folder.glob("on-*")} == {"on-head", "on-worker"}
    assert sum(candidate["unknown"] for candidate in result["candidates"]) == 0
