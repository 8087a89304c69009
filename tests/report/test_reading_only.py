"""Looking at a run changes nothing, even from a machine that cannot see its locks."""

import json
import os
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

import esel
from esel.store import ledger_reading
from esel.store.ledger import Ledger
from tests.support.reports import esel_json, finish

FILL = "INSERT INTO grades SELECT 'filler' || id, hex(zeroblob(4000)) FROM answers"


def half_written(folder):
    """A writer whose locks nobody sees, with a part of its transaction already in the file."""
    writer = sqlite3.connect(f"file:{folder}/ledger.sqlite?nolock=1", uri=True, isolation_level=None)
    writer.executescript(
        f"PRAGMA journal_mode = PERSIST; PRAGMA cache_size = 1; BEGIN; UPDATE selections SET spent = 0; {FILL}"
    )
    return writer


def test_no_reader_rolls_back_a_write_that_is_under_way(project, monkeypatch):
    monkeypatch.setattr(ledger_reading, "QUIET_SECONDS", 0.01)
    spent = finish(project).result.calls.spent
    (project.out / "result.json").unlink()  # so that the report too is read from the ledger
    with closing(half_written(project.out)) as writer:
        files = {file: file.read_bytes() for file in project.out.glob("ledger.*")}
        assert esel_json("status", project.out)["calls"]["spent"] == spent
        assert esel_json("answers", project.out)["rows"] == spent
        assert esel_json("report", project.out)["committee"]
        assert esel.dry_run(project.write(), out=project.out).finished
        assert {file: file.read_bytes() for file in files} == files
        writer.execute("COMMIT")
    with closing(Ledger.reader(project.out / "ledger.sqlite")) as ledger:
        assert ledger.ask("SELECT count(*) FROM grades") == [(spent,)]
        assert ledger.ask("PRAGMA integrity_check") == [("ok",)]


def test_a_reader_tries_again_until_the_write_is_done(project, monkeypatch):
    spent = finish(project).result.calls.spent
    with closing(half_written(project.out)) as writer:
        monkeypatch.setattr(ledger_reading.time, "sleep", lambda seconds: writer.execute("COMMIT"))
        with closing(Ledger.reader(project.out / "ledger.sqlite")) as ledger:
            assert ledger.ask("SELECT count(*) FROM grades") == [(spent,)]


@pytest.mark.parametrize(
    ("news", "state"),
    [
        ({"host": "elsewhere", "pid": "dead"}, "running"),
        ({}, "running"),  # from a release that named no host
        ({"host": "here", "pid": "alive"}, "running"),
        ({"host": "here", "pid": "dead"}, "stopped"),
        ({"host": "elsewhere", "age": 600}, "stopped"),
        ({"stopped_by": "Interrupted."}, "stopped"),
    ],
)
def test_fresh_news_is_believed_where_no_lock_shows(tmp_path, news, state):
    Ledger(tmp_path / "ledger.sqlite").close()
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        meanings = {"here": socket.gethostname(), "alive": os.getpid(), "dead": ended.pid}
    told = {"format_version": 1, "written_at": time.time() - news.get("age", 0), "stopped_by": None, "stage": "round 2"}
    (tmp_path / "status.json").write_text(json.dumps(told | {key: meanings.get(x, x) for key, x in news.items()}))
    status = esel_json("status", tmp_path)
    assert (status["state"], status["stage"]) == (state, "round 2")
    assert ("still running" in esel_json("report", tmp_path, code=2)["error"]) == (state == "running")
