"""Results as other tools and people's scripts write them, and what `convert` makes of them."""

import csv
import json

import pytest

from tests.support.commands import invoke
from tests.support.logs import inspect_log, write

SOLVED = {"alpha": [True, True, False, False], "beta": [False, True, True, True]}


def converted(tmp_path, *flags):
    out = tmp_path / f"{len(list(tmp_path.iterdir()))}.jsonl"
    invoke("convert", tmp_path / "in", "--out", out, *flags)
    return [json.loads(line) for line in out.read_text().splitlines()]


def scores(rows):
    return {
        name: [bool(row["score"]) for row in rows if row["candidate"] == name]
        for name in {row["candidate"] for row in rows}
    }


def refusal(tmp_path):
    return " ".join(invoke("convert", tmp_path / "in", "--out", tmp_path / "t.csv", code=2).stderr.split())


def rows_of(make):
    return lambda solved: [make(f"t{n}", right) for n, right in enumerate(solved)]


CASES = rows_of(lambda task, right: {"name": task, "input": "Why?", "success": right, "metrics": [{"score": 0.3}]})
WORDY = dict.fromkeys("abcdefgh", "some words")


@pytest.mark.parametrize(
    "shape",
    [
        rows_of(lambda task, right: {"task_id": task, "prompt": "Write it.", "is_solved": right}),
        rows_of(lambda task, right: {"id": task, "result": "A reply.", "isCorrect": right, "tries": 2}),
        rows_of(lambda task, right: {"id": task, "passed": right, **WORDY}),
        rows_of(lambda task, right: {"uuid": task, "output": "A reply.", "metrics": {"accuracy": right, "length": 9}}),
        rows_of(lambda task, right: {"id": task, "pred": ["7"], "score": [right]}),
        lambda solved: {"run": {"file": "t.py", "tags": [{"a": 1}] * 9, "cases": CASES(solved)}},
        lambda solved: {
            "columns": ["question", "outputs", "correct"],
            "data": [[f"Q{n}", "A", s] for n, s in enumerate(solved)],
        },
        lambda solved: {f"t{n}": {"passed": right, "log": "words"} for n, right in enumerate(solved)},
    ],
)
def test_a_file_for_each_candidate_is_read_in_any_shape(tmp_path, shape):
    for name, solved in SOLVED.items():
        write(tmp_path / "in" / f"{name}.json", shape(solved))
    assert scores(converted(tmp_path)) == SOLVED


def test_one_file_may_have_a_list_for_each_candidate(tmp_path):
    listed = rows_of(lambda task, right: {"id": task, "correct": right})
    write(tmp_path / "in" / "all.json", {name: listed(solved) for name, solved in SOLVED.items()})
    assert scores(converted(tmp_path)) == SOLVED


def test_a_score_that_cannot_be_told_is_asked_for_by_its_flag(tmp_path):
    for name, solved in SOLVED.items():
        write(
            tmp_path / "in" / f"{name}.jsonl",
            rows_of(lambda task, right: {"id": task, "said": "Hm.", "mark": right, "n": 3})(solved),
        )
    assert "--score-column: mark, n." in refusal(tmp_path)
    assert scores(converted(tmp_path, "--score-column", "mark")) == SOLVED


def test_a_list_of_grades_is_a_list_of_trials(tmp_path):
    for name in SOLVED:
        write(tmp_path / "in" / f"{name}.jsonl", [{"id": "t", "pred": [name, "b"], "score": [True, False]}])
    assert [(row["trial"], row["score"], row["answer"]) for row in converted(tmp_path)[:2]] == [
        (1, 1, "alpha"),
        (2, 0, "b"),
    ]
    assert [row["score"] for row in converted(tmp_path, "--trials", "mean")] == [0.5, 0.5]


def test_a_file_of_failures_is_read_with_the_file_of_every_reply(tmp_path):
    def lines(path, rows):
        write(path.with_suffix(".jsonl"), rows).rename(path)

    for name, solved in SOLVED.items():
        summary = {"accuracy": sum(solved) / 4, "correct_count": sum(solved), "total_count": 4}
        failures = [{"id": f"t{n}", "valid": False} for n, right in enumerate(solved) if not right]
        lines(tmp_path / "in/score" / name / "live/x_score.json", [summary, *failures])
        replies = [{"id": f"t{n}", "result": [], "input_token_count": [[4, 5]]} for n in range(4)]
        lines(results := tmp_path / "in/result" / name / "live/x_result.json", replies)
    assert (scores(rows := converted(tmp_path)), rows[0]["input_tokens"]) == (SOLVED, 9)
    lines(results, replies[:3])
    assert "not of one run" in refusal(tmp_path)
    results.unlink()
    assert "only the failures" in refusal(tmp_path)


def table(tmp_path, text, name="t.csv"):
    (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def test_what_a_wide_table_says_of_its_tasks_is_no_candidate(tmp_path):
    rows = "".join(f"t{n},{n},{n % 2},{a:d},{b:d}\n" for n, (a, b) in enumerate(zip(*SOLVED.values(), strict=True)))
    table(tmp_path, f"task,answer,Difficulty,alpha,beta\n{rows}")
    assert scores(converted(tmp_path)) == SOLVED


@pytest.mark.parametrize("heading", ["cost_usd", "Total cost"])
def test_costs_and_tokens_are_kept_in_every_format(tmp_path, heading):
    header = f"model,task,score,{heading},prompt_tokens,completion_tokens\n"
    table(tmp_path, f"{header}a,t,1,0.5,10,2\nb,t,0,0.25,11,\n")
    rows = converted(tmp_path)
    assert [(row["cost"], row["input_tokens"], row["output_tokens"]) for row in rows] == [
        (0.5, 10, 2),
        (0.25, 11, None),
    ]
    for suffix in (".csv", ".parquet"):
        invoke("convert", tmp_path / "in", "--out", middle := tmp_path / f"middle{suffix}")
        invoke("convert", middle, "--out", again := tmp_path / f"again{suffix}.jsonl")
        assert list(map(json.loads, again.read_text().splitlines())) == rows
    for cost, message in (("#DIV/0!", "is not a cost"), ("-1", "cannot be below 0")):
        table(tmp_path, f"{header}a,t,1,{cost},10,2\n")
        assert message in refusal(tmp_path)


def test_a_formula_is_written_as_text(tmp_path):
    table(tmp_path, "model,task,score,pred\na,t,1,=1+1\nb,t,0,-3\n")
    invoke("convert", tmp_path / "in", "--out", out := tmp_path / "out.csv")
    assert [row["answer"] for row in csv.DictReader(out.read_text().splitlines())] == ["'=1+1", "-3"]


@pytest.mark.parametrize("name", ["run{run}/{model}.csv", "{model}_seed{run}.csv", "{model}/run-{run}/results.csv"])
def test_repeated_runs_are_merged_as_trials(tmp_path, name):
    for model, run in ((model, run) for model in SOLVED for run in (1, 2)):
        table(tmp_path, f"task,score\nt,{int(model == 'alpha' or run == 1)}\nu,0\n", name.format(model=model, run=run))
    rows = converted(tmp_path, "--merge-runs", "--trials", "mean")
    assert {(row["candidate"], row["task"]): row["score"] for row in rows} == {
        ("alpha", "t"): 1, ("alpha", "u"): 0, ("beta", "t"): 0.5, ("beta", "u"): 0
    }  # fmt: skip


def test_repeated_logs_are_merged_too(tmp_path):
    for run, (model, grades) in enumerate([("a", "CI"), ("a", "CC"), ("b", "II")]):
        inspect_log(tmp_path / "in" / f"{run}.eval", model, grades)
    assert [row["score"] for row in converted(tmp_path, "--merge-runs", "--trials", "mean")] == [1, 0.5, 0, 0]
