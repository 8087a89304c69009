import pytest

from esel import InputError
from esel.models.config.project import Setup
from esel.models.config.stored import read_stored_config

CONFIG = """
tasks: tasks.jsonl
models: {m: {backend: openai, model: m, base_url: "http://127.0.0.1:9/v1"}}
prompts: {p: "{{ question }}"}
grader: {type: "checks:passes", timeout: 7}
"""


def test_a_function_as_the_graders_type_opens_only_in_a_stored_config(tmp_path):
    (path := tmp_path / "config.yaml").write_text(f"{CONFIG}k: 1")
    with pytest.raises(InputError, match=r"choose from .*python"):
        Setup(path, {})
    path.write_text(f"{CONFIG}format_version: 1\nsource: gone.yaml")
    grader = read_stored_config(path).config.grader
    assert (grader.type, grader.function, grader.timeout) == ("python", "checks:passes", 7)
