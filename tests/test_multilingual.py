"""The paper's multilingual experiment under examples/, on small invented files in its sources' layouts."""

import json
import runpy
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jinja2
import pytest
from typer.testing import CliRunner

from esel.cli import app
from esel.live.workloads.from_config import ConfigWorkload

EXAMPLE = Path(__file__).parents[1] / "examples" / "multilingual"


def squad(ids, context, answer):
    answers = [{"text": text, "answer_start": 0} for text in (answer, answer, "-")]
    qas = [{"id": name, "question": f"{answer}? {name}", "answers": answers} for name in ids]
    return {"data": [{"title": "t", "paragraphs": [{"context": context, "qas": qas}]}]}


@pytest.fixture
def folder(tmp_path):
    shared, sources = [f"56be{n:02}" for n in range(12)], tmp_path / "downloads"
    tydi = squad([f"arabic--{n}-0" for n in range(12)], "القاهرة", "القاهرة")
    tydi["data"] += squad(["korean-7-1", "korean--8-2", "english-9-0"], "서울", "서울")["data"]
    files = {
        "valid-v1.3.json": squad([f"a1p0q{n}" for n in range(12)], "首都 [SEP] 東京 {{ x }}", "東京"),
        "tydiqa-goldp-v1.1-dev.json": tydi,
        "xquad.hi.json": squad(shared, "\ufeffदिल्ली", "दिल्ली"),
        "xquad.th.json": squad(shared[::-1], "กรุงเทพ", "กรุงเทพ"),
    }
    sources.mkdir()
    for name, content in files.items():
        (sources / name).write_text(json.dumps(content))
    return shutil.copytree(EXAMPLE, tmp_path / "example", ignore=shutil.ignore_patterns("tasks.jsonl", "runs"))


def build(folder):
    command = [sys.executable, "-S", folder / "build_tasks.py", "--per-language", "8"]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_tasks_are_a_sample_of_each_language_with_translations_paired(folder):
    assert "34 tasks (ja 8, ko 2, ar 8, hi 8, th 8)" in build(folder).stdout
    tasks = [json.loads(line) for line in (folder / "tasks.jsonl").read_text(encoding="utf-8").splitlines()]
    hindi, thai = ([task["source_id"] for task in tasks if task["lang"] == lang] for lang in ("hi", "th"))
    assert hindi == thai
    assert {(task["context"], *task["answers"]) for task in tasks if task["lang"] in ("ja", "hi")} == {
        ("首都\n東京 {{ x }}", "東京"),
        ("दिल्ली", "दिल्ली"),
    }


def test_the_config_has_the_papers_candidates_and_grader(folder):
    build(folder)
    workload = ConfigWorkload(folder / "config.yaml", {})
    framings = ("bare", "terse", "step", "verify", "quote")
    prompts = [f"{a}-{b}-{c}" for a in framings for b in ("en", "native") for c in ("formal", "casual")]
    assert Counter(name.split("/")[1] for name in workload.problem.candidates) == dict.fromkeys(prompts, 5)
    assert (workload.config.grader.type, workload.config.grader.whole_words) == ("answer-span", False)
    systems = set()
    for name, model in workload.config.models.items():
        for prompt in model.prompts.values():
            systems.add(system := jinja2.Template(prompt.system).render(workload.project.variables))
            assert "Answer:" in system
        if model.chat_template:
            messages = [{"role": "system", "content": system}, {"role": "user", "content": "the passage"}]
            text = jinja2.Template(model.chat_template).render(messages=messages, bos_token="<s>")
            assert text.index(system) < text.index("the passage"), name
    assert len(systems) == 10 * 6  # English, and each model's own language


def test_a_dry_run_places_five_h200s_and_caps_the_calls_at_a_tenth(folder, cluster):
    build(folder)
    plan = json.loads(CliRunner().invoke(app, ["run", str(folder / "config.yaml"), "--dry-run", "--json"]).stdout)
    assert [(model["gpus"], model["accelerator"]) for model in plan["placement"]] == [(1, "H200")] * 5
    assert (plan["grid"], plan["calls"]["cap"]) == (100 * 34, 340)


@pytest.mark.parametrize(
    ("content", "message"), [('{"data": [{"par', "not a whole file"), ('{"data": []}', "no questions")]
)
def test_a_damaged_source_is_named_and_nothing_is_written(folder, content, message):
    (folder.parent / "downloads" / "xquad.th.json").write_text(content)
    ran = build(folder)
    assert (ran.returncode, (folder / "tasks.jsonl").exists()) == (2, False)
    assert "xquad.th.json: " in ran.stderr
    assert message in ran.stderr


def test_a_missing_source_is_downloaded_once(tmp_path):
    script, source = runpy.run_path(str(EXAMPLE / "build_tasks.py")), tmp_path / "s.json"
    source.write_text("{}")
    script["fetched"](source.as_uri(), tmp_path / "kept")
    source.unlink()
    assert script["fetched"](source.as_uri(), tmp_path / "kept").read_text() == "{}"
    with pytest.raises(script["BadSource"], match="Save it as"):
        script["fetched"](source.as_uri(), tmp_path / "other")
