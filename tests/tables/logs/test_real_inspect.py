"""A log that Inspect itself writes, with its mock model."""

import importlib.util
import os
import subprocess
import sys

import pytest

from esel.tables.layout import Reading
from esel.tables.read import read_table

PYTHON = os.environ.get("ESEL_TEST_INSPECT") or (importlib.util.find_spec("inspect_ai") and sys.executable)
SCRIPT = """
import sys
from inspect_ai import Task, eval
from inspect_ai.dataset import Sample
from inspect_ai.model import ModelOutput, ModelUsage, get_model
from inspect_ai.scorer import includes

def reply(*arguments):
    output = ModelOutput.from_content("mockllm", "It is red.")
    output.usage = ModelUsage()  # or it would fetch a tokenizer to count with
    return output

samples = [Sample(f"Colour of {id}?", target=target, id=id) for id, target in [("blood", "red"), ("grass", "green")]]
task = Task(samples, scorer=includes(), name="colours")
eval(task, get_model("mockllm/model", custom_outputs=reply), log_dir="logs", log_format=sys.argv[1], display="none")
"""


@pytest.mark.skipif(not PYTHON, reason="install inspect-ai, or name a Python that has it in ESEL_TEST_INSPECT")
@pytest.mark.parametrize("form", ["eval", "json"])
def test_a_log_that_inspect_wrote_gives_its_grades(tmp_path, form):
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    subprocess.run([PYTHON, "-c", SCRIPT, form], cwd=tmp_path, env=environment, check=True)
    table = read_table([tmp_path / "logs"], Reading())
    assert table.candidates == ["mockllm/model"]
    assert {task.id: score for task, score in zip(table.tasks, table.scores[0], strict=True)} == {
        "colours/blood": 1,
        "colours/grass": 0,
    }
