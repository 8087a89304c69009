"""`esel answers`."""

import csv
import json
import shutil

import pyarrow.parquet as pq
import pytest

import esel
from esel.report import paid_answers as answers
from tests.support.commands import answer, invoke
from tests.support.endpoint import completion, refusal
from tests.support.judging import fair, judged_project, replaying
from tests.support.projects import Project
from tests.support.releases import RELEASES, project_for
from tests.support.reports import esel_json, finish
from tests.support.tables import random_scores

REPLIES = {1: "No idea.", 2: "So 99", 3: '=HYPERLINK("x", "3")', 4: "ก\r\n\x00 \x1b[2J 4", 7: "-7"}


@pytest.fixture
def run(project, endpoint, monkeypatch):
    def script(call):
        if call.task == 5:
            return refusal(400, "Blocked")
        return completion(REPLIES.get(call.task, f"It is {call.task}."), "length" if call.task == 6 else "stop")

    monkeypatch.setattr(answers, "PAGE", 7)
    endpoint.script, endpoint.latency = script, 0.02
    project.tasks = [task | {"group": "g"} for task in project.tasks[:12]]
    project.config |= {"k": 2, "holdout": 0, "method": "erm", "grader": {"type": "numeric", "gold": "gold"}}
    project.config["models"]["m0"]["price"] = {"input": 100, "output": 1000}
    return finish(project)


def test_each_paid_answer_has_its_prompt_grade_and_bill(run, endpoint):
    listing = answer("answers", run.folder)
    rows = {(row["candidate"], row["task"]): row for row in listing["answers"]}
    assert len(rows) == listing["rows"] == 72 == endpoint.paid + listing["outcomes"]["error"]
    assert 0.02 <= rows["m0/terse", "t2"].pop("seconds") < 60
    assert rows["m0/terse", "t2"] == {
        "candidate": "m0/terse",
        "task": "t2",
        "group": "g",
        "held_out": False,
        "outcome": "wrong",
        "score": 0,
        "answer": "99",
        "gold": "2",
        "prompt": "system: Be brief.\n\nuser: Say #2",
        "reply": "So 99",
        "reasoning": None,
        "truncated": False,
        "input_tokens": 10,
        "output_tokens": 3,
        "cost": 0.004,
        "error": None,
        "about": None,
        "baseline_reply": None,
    }
    failed = rows["m1/bare", "t5"]
    assert (failed["outcome"], failed["score"], failed["prompt"], failed["error"]) == (
        "error",
        None,
        "Say #5",
        "HTTP 400: Blocked",
    )
    assert rows["m1/bare", "t1"]["outcome"] == "unparsed"
    for record in run.result.candidates:
        assert record.solved == sum(row["score"] or 0 for row in rows.values() if row["candidate"] == record.name)


def test_filters_and_their_mistakes(run):
    def cells(*flags):
        return {(row["candidate"], row["task"]) for row in esel_json("answers", run.folder, *flags)["answers"]}

    assert cells("--candidate", "m1", "--outcome", "truncated") == {("m1/bare", "t6"), ("m1/terse", "t6")}
    assert cells("--candidate", "*0/bare", "--task", "t1", "--task", "t5") == {("m0/bare", "t1"), ("m0/bare", "t5")}
    assert len(cells("--outcome", "error", "--outcome", "unparsed", "--limit", 8)) == 8
    shown = invoke("answers", run.folder, "--task", "t4", "--full").stdout
    assert ("Gold:   4" in shown, "Found 6 answers: 6 right." in shown, "\x1b" in shown) == (True, True, False)
    assert "These are the first 20" in invoke("answers", run.folder).stdout
    for flag, value, said in [
        ("--candidate", "m1/tersee", "Did you mean 'm1/terse'"),
        ("--task", "t111", "Did you mean 't11'"),
        ("--outcome", "rihgt", "Did you mean 'right'"),
        ("--out", "a.txt", ".jsonl, .csv or .parquet"),
    ]:
        assert said in invoke("answers", run.folder, flag, value, code=2).stderr


def test_the_files_hold_the_same_rows_and_a_spreadsheet_runs_none(run, tmp_path):
    rows = esel_json("answers", run.folder)["answers"]
    for suffix in ("jsonl", "csv", "parquet"):
        assert answer("answers", run.folder, "--out", tmp_path / f"a.{suffix}")["rows"] == 72
    assert list(map(json.loads, (tmp_path / "a.jsonl").read_text().splitlines())) == rows
    assert pq.read_table(tmp_path / "a.parquet").to_pylist() == rows
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        replies = {row["task"]: row["reply"] for row in csv.DictReader(file)}
    assert [replies[task] for task in ("t3", "t4", "t7")] == [f"'{REPLIES[3]}", REPLIES[4], "-7"]


def test_a_new_grader_regrades_and_an_earlier_prompt_stays(project, run):
    project.config["grader"] = {"type": "exact", "gold": "gold"}
    project.config["prompts"]["terse"] = "Again: {{ question }}"
    finish(project)
    rows = esel_json("answers", run.folder, "--task", "t0", "--candidate", "m0")["answers"]
    assert {row["prompt"]: row["outcome"] for row in rows} == {
        "Say #0": "wrong",
        "Again: Say #0": "wrong",
        "system: Be brief.\n\nuser: Say #0": "right",
    }


def test_a_judges_verdicts_say_whom_they_are_about(tmp_path, endpoint):
    scores = random_scores(0, 3, 4)
    endpoint.script = replaying(fair(scores))
    run = finish(judged_project(tmp_path, endpoint.url, scores.shape, k=1, holdout=0))
    assert answer("answers", run.folder)["outcomes"] == {"ungraded": 12, "verdict": endpoint.paid - 12}
    verdict = esel_json("answers", run.folder, "--candidate", "the judge")["answers"][0]
    assert all(f"Row {name[-1]} on task" in verdict["prompt"] for name in verdict["about"].split(" vs "))


def test_a_functions_scores_and_answers(tmp_path):
    def solves(task, candidate):
        return esel.Outcome(task / 4, cost=0.5, answer=task)

    esel.select(["a", "b"], range(5), 1, solves=solves, feedback="score", holdout=0, out=tmp_path)
    rows = sorted(answer("answers", tmp_path, "--candidate", "a")["answers"], key=lambda row: row["task"])
    assert [(row["outcome"], row["score"], row["reply"]) for row in rows[::2]] == [
        ("wrong", 0, "0"),
        ("partial", 0.5, "2"),
        ("right", 1, "4"),
    ]


def test_a_key_in_an_error_is_masked(tmp_path, monkeypatch):
    monkeypatch.setenv("MY_KEY", key := "not-for-sharing-0123")

    def solves(task, candidate):
        if task == 1:
            raise ValueError(f"Bad key {key}")
        return True

    esel.select(["a", "b"], range(5), 1, solves=solves, retries=0, holdout=0, out=tmp_path)
    assert answer("answers", tmp_path, "--outcome", "error")["answers"][0]["error"].endswith("Bad key [key]")
    status = answer("status", tmp_path)
    assert (status["errors"][0]["message"].endswith("[key]"), key in json.dumps(status)) == (True, False)


def test_a_key_in_a_reply_is_masked_in_what_the_grader_read_too(tmp_path, endpoint, monkeypatch):
    monkeypatch.setenv("MY_KEY", key := "Not-For-Sharing-0123")
    endpoint.script, project = lambda call: f"It is {key}", Project(tmp_path, endpoint.url, tasks=4)
    project.run()
    rows = answer("answers", project.out)["answers"]
    assert {row["reply"] for row in rows} == {"It is [key]"}
    assert "sharing" not in json.dumps(rows).lower()


def test_a_released_folder_gives_its_replies_and_gains_the_rest_without_a_call(tmp_path, endpoint):
    project, folder = project_for("binary-count", tmp_path, endpoint), tmp_path / "finished"
    shutil.unpack_archive(RELEASES / "acc818e" / "binary-count.tar.xz", tmp_path)
    before = esel_json("answers", folder)
    assert (list(before["outcomes"]), "Run the command" in before["notes"][0]) == (["ungraded"], True)
    result = esel.run(project.write(), out=folder)
    after = esel_json("answers", folder)
    assert (after["rows"], after["notes"], endpoint.calls) == (result.calls.spent, [], [])
    for old, new in zip(before["answers"], after["answers"], strict=True):
        assert (new["reply"], new["score"]) == (old["reply"], old["reply"] != "No idea.")
        assert new["prompt"].endswith(f"Say #{new['task'][1:]}")


def test_a_reply_that_was_run_as_code_has_no_answer_and_its_miss_has_a_reason(project, endpoint):
    endpoint.script = lambda call: "Here You Go:\n```python\ndef f():\n    return 1\n```"
    project.tasks = [task | {"test": f"assert f() == {n}"} for n, task in enumerate(project.tasks[:2])]
    project.config |= {"k": 1, "holdout": 0, "method": "erm", "grader": {"type": "code"}}
    reason = "AssertionError, in the test: assert f() == 0"
    for seed in (0, 1):  # the second selection takes its grades from the ledger
        project.config["seed"] = seed
        rows = answer("answers", folder := finish(project).folder)["answers"]
        found = {(row["outcome"], row["answer"], row["error"]) for row in rows}
        assert found == {("right", None, None), ("wrong", None, reason)}
    listing = invoke("answers", folder).stdout
    assert "Answer:" not in listing
    assert reason in listing
