"""A user's grader in a run: side by side, cut short, and replayed."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import esel

MEETING = """
import os, pathlib, time

def check(answer, task):
    here = pathlib.Path(__file__).parent
    if (here / "warm").exists():
        (here / f"{os.getpid()}.in").touch()
    deadline = time.monotonic() + 30
    while 0 < len(list(here.glob("*.in"))) < 3:
        assert time.monotonic() < deadline, "no other grade began"
        time.sleep(0.01)
    return task["gold"] in answer
"""
FAILING = """
import ctypes, pathlib, sys, time

def check(answer, task):
    if not (pathlib.Path(__file__).parent / "mended").exists():
        {"%s": sys.exit, "%s": lambda: ctypes.string_at(0), "%s": lambda: time.sleep(600)}.get(task["id"], int)()
    return task["gold"] in answer
"""


@pytest.mark.parametrize("known", [False, True])
def test_grades_run_side_by_side(project, known):
    (project.folder / "own.py").write_text(MEETING)
    (project.folder / "warm").touch()
    project.tasks = project.tasks[:12]
    project.config |= {
        "grader": {"type": "python", "function": "own:check", "concurrency": 3},
        "holdout": 0,
        "max_rounds": 1,
        "method": "erm",
    }
    if known:
        names = [f"m{n}/{prompt}" for n in range(3) for prompt in ("bare", "terse")]
        rows = [{"candidate": name, "task": task["id"], "answer": name} for name in names for task in project.tasks]
        (project.folder / "known.json").write_text(json.dumps(rows))
        project.config["known"] = "known.json"
    assert {(record.answered, record.unknown) for record in project.run().candidates} == {(12, 0)}


@pytest.mark.parametrize("schedule", ["rounds", "async"])
def test_an_exit_a_crash_and_a_hang_cost_their_own_cells_and_replay_alike(project, endpoint, schedule):
    project.tasks = project.tasks[:20]
    project.config |= {"holdout": 0, "method": "erm", "schedule": schedule}
    first = [task.id for task in project.workload().problem.tasks[:3]]  # the trial task is among them
    (project.folder / "own.py").write_text(FAILING % tuple(first))
    project.config["grader"] = {"type": "python", "function": "own:check", "concurrency": 2, "timeout": 1}
    result = project.run()
    assert {(record.answered, record.unknown) for record in result.candidates} == {(17, 3)}
    for fate, task in zip(
        ("raised SystemExit", "crashed (Segmentation fault)", "timed out after 1 s"), first, strict=True
    ):
        assert f"the grader own:check {fate} on task {task!r} of m" in " ".join(result.warnings)

    (project.folder / "mended").touch()
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE selections SET result = NULL")
    calls, replayed = len(endpoint.calls), project.run()
    assert (replayed.committee, replayed.candidates, len(endpoint.calls)) == (
        result.committee,
        result.candidates,
        calls,
    )


@pytest.mark.parametrize(
    ("reading", "channel", "regraded"),
    [
        ("", "", False),
        ("", "analysisHm.assistantfinal", True),
        ("/2", "analysisHm.assistantfinal", False),
        ("/2", "<mm:think>Hm.</mm:think>", True),
    ],
)
def test_an_earlier_releases_run_is_regraded_only_if_a_reply_now_reads_otherwise(project, reading, channel, regraded):
    project.tasks = project.tasks[:12]
    (project.folder / "known.json").write_text(
        json.dumps([{"candidate": "m0/bare", "task": "t1", "answer": f"{channel}1"}])
    )
    project.config["known"] = "known.json"
    project.run()
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger:
        with ledger:
            ledger.execute("UPDATE selections SET grader = ?", [project.workload().grader_identity + reading])
        project.run()
        assert ledger.execute("SELECT count(*) FROM selections").fetchone() == (1 + regraded,)


def test_a_config_may_be_a_dict(project, monkeypatch):
    monkeypatch.chdir(project.folder)
    result, config = project.run(), project.config | {"tasks": Path("tasks.jsonl")}
    assert esel.run(config, out=project.out).committee == result.committee
    with pytest.raises(esel.InputError, match=r"^config, k: "):
        esel.dry_run(config | {"k": 0})
