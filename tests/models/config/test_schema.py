import json

import pytest
from typer.testing import CliRunner

from esel.cli import app
from esel.live.workloads.from_config import ConfigWorkload

CONFIG = """\
tasks: tasks.jsonl
k: 2
models:
  a: {backend: openai, model: m0, base_url: "URL"}
  b:
    backend: openai
    model: m1
    base_url: URL
prompts:
  bare: {user: "{{ question }}"}
grader: {type: contains, gold: gold}
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("k: 2", "k: 2\nbugdet: 5", "config.yaml, line 3, bugdet: unknown key. Did you mean 'budget'?"),
        ("model: m1", "modle: m1", "line 7, models.b.modle: unknown key. Did you mean 'model'?"),
        ("    model: m1\n", "", "line 5, models.b.model: this key is required."),
        ("    backend: openai\n", "", "models.b.backend: this key is required."),
        ("    backend: openai", "    backend: ollama", "line 6, models.b.backend: choose from 'openai', 'vllm'"),
        ("model: m1", "model: m1\n    api_key: sk-SECRET", "Put the key in an environment variable"),
        ("model: m1", "model: m1\n    api_key_env: sk-SECRET", "and not the key"),
        ("model: m1", "model: m1\n    api_key_env: UNSET_KEY", "variable UNSET_KEY is not set"),
        ("base_url: URL", "base_url: http://me:SECRET@127.0.0.1/v1", "may hold no password"),
        ("base_url: URL", "base_url: localhost:8000", "give a full address"),
        ("model: m1", "model: m1\n    prompts: [bear]", "there is no such prompt. Did you mean 'bare'?"),
        ("k: 2", "k: 3", "line 2, k: 3 is more than the 2 candidates. Lower k"),
        ("k: 2", "k: two", "line 2, k: should be a valid integer"),
        ("k: 2", "k: 2\nk: 1", "line 3: not valid YAML: the key 'k' appears twice"),
        ("k: 2", "k: 2\nbudget:", "line 3: not valid YAML: budget has no value"),
        ("{{ question }}", "{{ QUESTION }}", "Did you mean 'question'?"),
        ("{{ question }}", "{{ question[:0] }}", "comes out empty for the task at"),
        ("k: 2", "k: 2\nbudget: lots", "line 3, budget: 'lots' is neither"),
        ("k: 2", "k: 2\ninclude: [a/bear]", "line 3, include: there is no candidate 'a/bear'. Did you mean 'a/bare'?"),
        ("k: 2", "k: 2\nsampling: {max_tokens: many}", "max_tokens must be a whole number"),
        ("k: 2", "k: 2\nsampling: {stream: true}", "esel sets 'stream' itself"),
        ("k: 2", "k: 2\nfields: {cluster: source}", "tasks.jsonl, line 1: no field 'source' (fields.cluster)"),
        ("k: 2", "k: 2\nvars: {question: x}", "'question' is both in vars and a field"),
        ("k: 2", "k: 2\nknown: tasks.jsonl", "no field 'candidate'"),
        ("tasks.jsonl", "absent.jsonl", "absent.jsonl: cannot read this file"),
        ("tasks.jsonl", "[tasks.jsonl, tasks.jsonl]", "line 1: the id 't0' is also at"),
        ("{{ question }}", "{{ qestion }}", "it has no field 'qestion'. Did you mean 'question'?"),
        ("{{ question }}", "{{ question", "line 10, prompts.bare.user: not a valid template"),
        ("{{ question }}", "{question}", "the same for every task"),
        ("{{ question }}", "{{ question.__class__ }}", "unsafe"),
        ('{user: "{{ question }}"}', "\n    user: {{ question }}", "must be in quotes"),
        ('{user: "{{ question }}"}', "\n    user: {{ question }} now", "must be in quotes"),
        ('user: "', 'system: "', "prompts.bare: give 'user'"),
        ('user: "', 'usr: "', "prompts.bare.usr: unknown key. Did you mean 'user'?"),
        (
            "gold: gold",
            "gold: golds",
            "tasks.jsonl, line 1: no field 'golds' (the grader's gold). Did you mean 'gold'?",
        ),
        (
            "gold: gold",
            "gold: gold, whole_word: no",
            "line 11, grader.whole_word: unknown key. Did you mean 'whole_words'",
        ),
        ("type: contains", "type: fuzzy", "grader.type: choose from 'exact', 'contains'"),
        ("type: contains", "type: regex, pattern: '('", "grader.pattern: not a valid regular expression"),
        ("{type: contains, gold: gold}", "nowhere:check", "cannot import nowhere"),
        ("{type: contains, gold: gold}", "json:lods", "json has no function 'lods'. Did you mean 'loads'?"),
        ("{type: contains, gold: gold}", "json:loads", "must take the arguments (answer, task)"),
        (CONFIG, 'vars: "one\u2028two\u2028three"\nk: [', "not valid YAML"),
        (CONFIG, "", "config.yaml: the file is empty."),
        (CONFIG, "- a list", "expected lines of the form"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_exits_2_with_its_place_and_fix_before_any_spend(project, endpoint, old, new, message):
    assert old in CONFIG
    path = project.write()
    path.write_text(CONFIG.replace(old, new).replace("URL", endpoint.url))
    ran = CliRunner().invoke(app, ["run", str(path), "--json"])
    assert ran.exit_code == 2
    assert message in ran.stderr
    assert message in json.loads(ran.stdout)["error"]
    assert "SECRET" not in ran.output
    assert not endpoint.calls


def test_a_missing_extra_is_named(project, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    project.config["models"]["big"] = {"backend": "vllm", "model": "org/name", "gpus": 0}  # else GPUs are missed first
    ran = CliRunner().invoke(app, ["run", str(project.write())])
    assert ran.exit_code == 2
    assert "models.big: the vllm backend needs vllm" in ran.stderr
    assert "pip install '.[vllm]'" in ran.stderr


def test_a_bad_flag_is_blamed_and_not_the_file(project):
    ran = CliRunner().invoke(app, ["run", str(project.write()), "--budget", "0.1"])
    assert (ran.exit_code, ran.stderr[:17]) == (2, "Error: --budget: ")


@pytest.mark.parametrize("text", ["1.10", "0123456", "1e3", "0x1F", "1_000", "12:30", "+7", "1234567e8"])
def test_text_that_looks_like_a_number_keeps_its_spelling(project, text):
    project.config["models"]["m0"] |= {"model": "TEXT", "revision": "TEXT", "sampling": {"top_p": "NUMBER"}}
    path = project.write()
    path.write_text(path.read_text().replace("TEXT", text).replace("NUMBER", "0.50"))
    model = ConfigWorkload(path, {}).roster.models["m0"]
    assert (model.model, model.revision, model.sampling) == (text, text, {"top_p": 0.5})
