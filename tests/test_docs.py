"""The manual's commands run as they are written, on small files with the names that it uses, and its links lead on."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import yaml

from esel.core.hashing import uniform
from tests.support import inspect_tasks, serving
from tests.support.commands import invoke
from tests.support.logs import inspect_log, lm_eval_run, write
from tests.support.tables import random_scores

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL, RECIPES = ROOT / "docs" / "tutorial.md", ROOT / "docs" / "recipes.md"
COMMITTEE = "\n## From a task file to a committee\n"
ELSEWHERE = ("--address", "multilingual", "esel serve")  # these need a cluster, a download or a signal to stop


def blocks(page, language):
    text = page if isinstance(page, str) else page.read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines()
    return [line for line in lines if line.startswith("esel ") and not any(word in line for word in ELSEWHERE)]


@pytest.fixture
def folder(project, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, scores = list("abcdefgh"), random_scores(0, 8, 40)
    rows = [("candidate", "task", "score"), *((names[c], f"t{t}", score) for (c, t), score in np.ndenumerate(scores))]
    (tmp_path / "results.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    shutil.copy(ROOT / "examples" / "synthetic" / "results.csv", tmp_path / "answers.csv")
    shutil.copytree(ROOT / "examples" / "synthetic", tmp_path / "examples" / "synthetic")
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("results.xlsx")
    invoke("convert", "results.csv", "--out", "results.parquet")
    battles = []
    for name, solved in zip(names, scores > 500, strict=True):
        inspect_log(tmp_path / "logs" / f"{name}.eval", name, "".join("IC"[int(each)] for each in solved))
        lm_eval_run(tmp_path / "lm-eval-out" / name, name, {"arc": {"none": [{"acc_norm": int(e)} for e in solved]}})
        battles += [
            {"question_id": task, "model_a": name, "model_b": "baseline", "winner": "model_a" if won else "model_b"}
            for task, won in enumerate(solved)
        ]
    write(tmp_path / "battles.jsonl", battles)
    write(tmp_path / "questions.jsonl", [task | {"answers": [task["gold"]]} for task in project.tasks])

    # The README's own config, with both of its models served by the test's endpoint.
    config, served = yaml.safe_load(blocks(PAGES[0], "yaml")[0]), project.config["models"].values()
    config["models"] = dict(zip(config["models"], served, strict=False))
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    return tmp_path


def test_the_tutorial_runs_from_the_log_to_a_check(tmp_path, monkeypatch, endpoint, cluster):
    """A scripted endpoint stands in for its models, which all give the logged reply."""
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "demo", tmp_path / "demo", ignore=lambda *_: ["runs"]))
    page = TUTORIAL.read_text().partition(COMMITTEE)[0]
    init, *runs, check = (shlex.split(line, comments=True)[1:] for line in commands(page))
    assert f"```\n{invoke(*init).stdout}```" in page
    edits = yaml.safe_load(blocks(page, "yaml")[0].replace("https://api.example.com/v1", endpoint.url))
    Path("cheaper.yaml").write_text(yaml.safe_dump(yaml.safe_load(Path("cheaper.yaml").read_text()) | edits))
    tasks = list(map(json.loads, Path("tasks.jsonl").read_text().splitlines()))
    answers = {task["question"]: task["answers"][0] for task in tasks}
    endpoint.script = lambda call: answers.get(call.text, "TIE")
    assert all(invoke(*line).stdout.strip() for line in runs)
    assert "esel serve runs/cheaper --log served.jsonl\n" in blocks(page, "bash")
    with serving.served(Path("runs/cheaper"), log=Path("served.jsonl")) as server:
        assert {server.chat(task["question"])["esel"]["member"] for task in tasks[:10]} == {"small/logged"}
    assert invoke(*check).stdout.strip()


def test_the_tutorial_runs_from_the_task_file_to_a_served_policy(tmp_path, monkeypatch, endpoint, cluster):
    """With the demo's own tasks and prompts. A scripted endpoint stands in for its models, each good at some groups."""
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "demo", tmp_path / "demo", ignore=lambda *_: ["runs"]))
    page = TUTORIAL.read_text().partition(COMMITTEE)[2]
    config = yaml.safe_load(blocks(page, "yaml")[0])
    tasks = list(map(json.loads, Path("tasks.jsonl").read_text().splitlines()))
    assert config == yaml.safe_load(Path("demo.yaml").read_text())
    config["models"] = {
        name: {"backend": "openai", "model": name, "base_url": endpoint.url} for name in config["models"]
    }
    Path("demo.yaml").write_text(yaml.safe_dump(config))

    def reply(call):
        task = next((task for task in tasks if task["question"] in call.text), tasks[0])
        knows = (len(task["group"]) + len(call.model)) % 3 == 0 or uniform(0, call.model, call.text) < 0.3
        return task["answers"][0] if knows else f"No idea, says {call.model}"

    endpoint.script = reply
    for line in commands(page):
        assert invoke(*shlex.split(line, comments=True)[1:]).stdout.strip(), line
    assert "esel serve runs/demo\n" in blocks(page, "bash")
    with serving.served(Path("runs/demo")) as server:
        status, answer = server.send(re.search(r"-d '(.*?)'", blocks(page, "console")[-1], re.DOTALL)[1])
    assert (status, answer["esel"]["method"]) == (200, "policy")


def recipe(heading, name, url=""):
    """Save a recipe's config under its name, with its models at this address, and return its text."""
    text = RECIPES.read_text().partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    Path(name).write_text(blocks(text, "yaml")[0].replace("https://api.example.com/v1", url))
    return text


def run_commands(text):
    return [invoke(*shlex.split(line, comments=True)[1:]).stdout for line in commands(text)]


def test_the_recipe_for_code_serves_a_cascade(tmp_path, monkeypatch, endpoint, cluster):
    """The small model gets every third problem wrong."""
    monkeypatch.chdir(tmp_path)
    text = recipe("A cascade for code", "code.yaml", endpoint.url)
    task = json.loads(blocks(text, "json")[0])
    write(Path("problems.jsonl"), [task | {"id": n, "question": f"#{n} {task['question']}"} for n in range(30)])

    def reply(call):
        wrong = call.model == "small" and re.match(r"#\d*[037] |Write", call.text)
        return f"def double(n):\n    return {3 if wrong else 2} * n"

    endpoint.script = reply
    run_commands(text)
    with serving.served(Path("runs/code")) as server:
        status, answer = server.send(re.search(r"-d '(.*?)'", blocks(text, "console")[0])[1])
    assert (status, answer["esel"]["asked"]) == (200, ["small/plain", "large/plain"])


def test_the_recipe_for_inspect_has_a_cap_in_dollars(tmp_path, monkeypatch, endpoint):
    monkeypatch.chdir(tmp_path)
    text = recipe("An Inspect task under a dollar cap", "agent.yaml", endpoint.url)
    Path("task.py").write_text(inspect_tasks.TASK.replace("SAMPLES", "10").replace("lockers", "my_agent"))
    plan = json.loads(invoke(*shlex.split(commands(text)[0])[1:], "--json").stdout)
    assert (plan["candidates"], plan["dollars"]["cap"]) == (["large", "small"], 20)


def test_the_recipe_for_adapters_plans_one_turn(folder):
    text = recipe("Twelve adapters on two GPUs", "adapters.yaml")
    more = "".join(f"  a{n:02}: {{<<: *base, lora: ./adapters/{n:02}}}\n" for n in range(4, 13))
    Path("adapters.yaml").write_text(Path("adapters.yaml").read_text().replace("prompts:", f"{more}prompts:"))
    plan = json.loads(invoke(*shlex.split(commands(text)[0])[1:], "--json").stdout)
    assert (plan["gpus"], [model["turn"] for model in plan["placement"]]) == (2, [1] * 12)
    assert plan["gpu_dollars"] > 0
    assert sum("there is no adapter at" in each for each in plan["warnings"]) == 12


@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page) and page not in (TUTORIAL, RECIPES)], ids=lambda page: page.name
)
def test_the_commands_run(page, folder, request):
    for line in commands(page):
        if line.startswith("esel run") and "--dry-run" not in line:
            request.getfixturevalue("cluster")
        assert invoke(*shlex.split(line, comments=True)[1:]).stdout.strip(), line


def test_the_python_example_runs(folder, capsys):
    exec(blocks(ROOT / "docs" / "python.md", "python")[0], {})
    assert capsys.readouterr().out.startswith(("[2, 3]", "[3, 2]"))


def test_the_policy_example_runs(capsys):
    exec(blocks(ROOT / "docs" / "python.md", "python")[1], {})
    member, answer, cost = capsys.readouterr().out.split()
    assert (member, answer) == ("large", "196")
    assert float(cost) < 0.01


def test_the_sweep_spec_runs(folder):
    spec = yaml.safe_load(blocks(ROOT / "docs" / "experiments.md", "yaml")[0]) | {"seeds": 1, "k": 3}
    rows = [f"c{c},t{t},{int(score > 500)},g{t % 2}\n" for (c, t), score in np.ndenumerate(random_scores(0, 6, 40))]
    (folder / "results.csv").write_text("candidate,task,score,group\n" + "".join(rows))
    (folder / "spec.yaml").write_text(yaml.safe_dump(spec))
    assert "budgeted" in invoke("sweep", "spec.yaml").stdout


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], anchor


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_manual_is_short():
    assert len(PAGES) <= 20
    assert sum(len(page.read_text().split()) for page in PAGES) <= 35_000


def test_the_source_names_only_pages_that_exist():
    files = [file for top in ("esel", "actors", "scripts", "examples", "cluster") for file in (ROOT / top).rglob("*")]
    texts = (file.read_text() for file in files if file.suffix in (".py", ".yaml", ".sbatch"))
    named = {name for text in texts for name in re.findall(r"docs/([\w-]+\.md)", text)}
    assert named
    assert named <= {page.name for page in PAGES}
