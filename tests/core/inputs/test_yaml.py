"""A config's text stays text, and what esel writes as YAML reads back the same."""

import sqlite3
from contextlib import closing

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import esel
from esel.core.inputs.yaml_file import YamlFile, dump_yaml
from esel.live.workloads.from_config import ConfigWorkload
from tests.support.projects import Project

WORDS = ["yes", "No", "off", "12:30", "0123", "089", "1.10", "1e3", "0x1F", "1_000", "+7", "2027-01-02", ".5", "="]


def system_text(path):
    workload = ConfigWorkload(path, {})
    return workload.candidates[workload.problem.candidates.index("m0/terse")].request(0).messages[0]["content"]


@pytest.mark.parametrize("in_file", [False, True])
def test_vars_are_printed_as_they_were_written(project, in_file):
    project.config["prompts"]["terse"]["system"] = "{{ words | join(' ') }} {{ a }} {{ n + half if not quiet }}"
    written = f"{{words: [{', '.join(WORDS)}], a: yes, n: 2, half: 0.5, quiet: false}}"
    (project.folder / "vars.yaml").write_text(written)
    path = project.write()
    path.write_text(path.read_text() + f"vars: {'vars.yaml' if in_file else written}\n")
    assert system_text(path) == f"{' '.join(WORDS)} yes 2.5"


def test_a_switch_may_still_be_yes_or_no(project):
    project.config |= {"sampling": "SAMPLING", "negative_weights": "SWITCH"}
    project.config["prompts"]["bare"]["examples"] = [{"user": "Is it?", "assistant": "SWITCH"}]
    path, sampling = project.write(), "{chat_template_kwargs: {enable_thinking: no}, stop: [no, 08]}"
    path.write_text(path.read_text().replace("SAMPLING", sampling).replace("SWITCH", "yes"))
    config = ConfigWorkload(path, {}).config
    assert config.sampling == {"chat_template_kwargs": {"enable_thinking": False}, "stop": ["no", "08"]}
    assert (config.negative_weights, config.prompts["bare"].examples[0].assistant) == (True, "yes")


def test_a_section_may_be_merged_into_another(tmp_path):
    (path := tmp_path / "config.yaml").write_text("a: &a {x: 1, 3.10: 2}\nb: {<<: *a, x: 3, 7: 4}")
    assert YamlFile(path).data["b"] == {"x": 3, "3.10": 2, 7: 4}


TEXTS = st.sampled_from([*WORDS, "0o17", "true", "~", "<<"]) | st.text("a: #'\"\n\t\\-\x85\u2028\u00e9", max_size=8)
VALUES = st.recursive(
    TEXTS | st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=6,
)


@settings(derandomize=True, max_examples=150)
@given(VALUES)
def test_what_is_written_now_or_was_stored_by_a_release_reads_back(tmp_path_factory, value):
    path, values = tmp_path_factory.getbasetemp() / "stored.yaml", {"vars": {"a": value}, "sampling": {"a": value}}
    path.write_text(dump_yaml(values))
    assert (YamlFile(path).data, YamlFile(path).reread) == (values, {})
    if "1e3" not in str(value):  # the releases quoted it, which PyYAML alone does not
        path.write_text(yaml.safe_dump(values))
        assert YamlFile(path).data == values


def test_a_folder_that_finished_with_the_earlier_reading_stays_finished(tmp_path, endpoint):
    project = Project(tmp_path, endpoint.url, models=2, tasks=20)
    project.config["prompts"]["terse"]["system"] = "{{ a }} {{ b }} {{ c }}"
    project.config["vars"] = {"a": True, "b": 750, "c": 83}
    project.run()
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE answers SET served = NULL")
    del project.config["vars"]
    path = project.write()
    path.write_text(path.read_text() + "vars: {a: yes, b: 12:30, c: 0123}\n")
    assert esel.dry_run(path, out=project.out).finished
    plan = esel.dry_run(path, out=project.out, budget=500)
    assert any("read yes as True, 12:30 as 750" in warning for warning in plan.warnings)
