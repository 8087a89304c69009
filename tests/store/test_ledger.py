import json
import sqlite3
import subprocess
import sys

import pytest

import esel
from esel import InputError, RunStopped
from esel.core.calls import Answer, Key
from esel.store.ledger import Ledger
from tests.support.hosts import skip_without_namespaces


def add(ledger, name, text):
    with ledger.transaction():
        ledger.add_answer(Key("source", name), ("candidate", name), Answer(text))


def test_a_replaced_writer_is_fenced_off(tmp_path):
    old = Ledger(tmp_path / "ledger")
    add(old, "a", "kept")
    new = Ledger(tmp_path / "ledger")
    with pytest.raises(RunStopped, match="taken over"):
        add(old, "b", "late")
    add(new, "c", "fine")
    assert [entry.answer.text for entry in new.entries("source", 99)] == ["kept", "fine"]


def test_the_first_answer_stands_and_any_text_is_storable():
    ledger = Ledger(None)
    add(ledger, "a", "nul \0 and half an emoji \ud83d")
    add(ledger, "a", "second thoughts")
    assert ledger.find(Key("source", "a")).answer.text == "nul \0 and half an emoji ?"


def test_a_write_torn_by_a_crash_is_rolled_back(tmp_path):
    ledger = Ledger(tmp_path / "ledger")
    add(ledger, "a", "kept")
    ledger._db.execute("PRAGMA cache_size = 1")  # so that the open transaction spills into the file
    with ledger.transaction():
        for number in range(200):
            ledger.add_answer(Key("source", str(number)), ("c", "t"), Answer("x" * 4000))
        for suffix in ("", "-journal"):
            (tmp_path / f"torn{suffix}").write_bytes((tmp_path / f"ledger{suffix}").read_bytes())
    assert (tmp_path / "torn").stat().st_size > 400_000
    assert [entry.answer.text for entry in Ledger(tmp_path / "torn").entries("source", 999)] == ["kept"]


def test_a_full_disk_stops_the_run_and_loses_nothing(tmp_path):
    ledger = Ledger(tmp_path / "ledger")
    add(ledger, "a", "kept")
    ledger._db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(RunStopped, match="disk is full"):
        add(ledger, "b", "x" * 100_000)
    assert Ledger(tmp_path / "ledger").answer_count() == 1


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("PRAGMA user_version = 99", "needs a newer esel"),
        ("PRAGMA application_id = 1", "did not write"),
        (None, "not a database"),
    ],
)
def test_a_file_that_it_cannot_read_is_left_untouched(tmp_path, damage, message):
    path = tmp_path / "ledger"
    if damage:
        Ledger(path).close()
        sqlite3.connect(path).execute(damage).connection.close()
    else:
        path.write_text("my notes " * 100)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        Ledger(path)
    assert path.read_bytes() == before


def test_a_run_on_a_disk_that_really_fills_stops_and_later_resumes(tmp_path):
    skip_without_namespaces()
    program = """
import os, sqlite3, sys, esel
out, calls = sys.argv[1], []
def solves(task, candidate):
    calls.append((task, candidate))
    return task % candidate == 0
def run():
    return esel.select([2, 3, 4], range(600), 2, solves=solves, holdout=0, out=out)
for attempt in range(2):
    try:
        run()
    except esel.RunStopped as error:
        print(error)
os.system(f"mount -o remount,size=50m {out}")
print(sqlite3.connect(out + "/ledger.sqlite").execute("PRAGMA integrity_check").fetchone()[0], 0 < len(calls) < 1800)
print(sorted(run().committee), len(calls) - len(set(calls)) <= 2)
"""
    script = 'mount -t tmpfs -o size=240k none "$1" && exec "$0" -c "$2" "$1"'
    command = ["unshare", "--mount", "sh", "-c", script, sys.executable, tmp_path, program]
    first, second, *rest = subprocess.check_output(command, text=True).splitlines()
    assert all("cannot write to the ledger (database or disk is full)" in line for line in (first, second))
    assert rest == ["ok True", "[2, 3] True"]


@pytest.mark.parametrize("mishap", ["deleted", "emptied", "older"])
def test_a_lost_ledger_does_not_start_the_cap_again(project, endpoint, mishap):
    path = project.out / "ledger.sqlite"
    project.config["budget"] = 60
    project.run()
    older = path.read_bytes()
    project.config["budget"] = 120
    result = project.run()
    (project.out / "result.json").write_text(json.dumps(result.to_dict()))
    assert project.run() == result

    path.unlink() if mishap == "deleted" else path.write_bytes(older if mishap == "older" else b"")
    endpoint.reset()
    for attempt in (esel.dry_run, esel.run, esel.run):
        with pytest.raises(InputError, match=f"says that {result.calls.spent} were paid for.*Restore the ledger"):
            attempt(project.write(), out=project.out)
    assert not endpoint.calls


@pytest.mark.parametrize("damage", ["page", "text"])
def test_damage_in_the_middle_is_the_users_to_fix_and_nothing_is_bought(project, endpoint, damage):
    path = project.out / "ledger.sqlite"
    project.run()
    raw = path.read_bytes()
    start = raw.index(b"It is ", len(raw) // 2) // 4096 * 4096
    hurt = (
        raw[:start] + b"\xff" * 4096 + raw[start + 4096 :] if damage == "page" else raw.replace(b"It is", b"\xff" * 5)
    )
    path.write_bytes(hurt)
    endpoint.reset()
    project.config["k"] = 2
    with pytest.raises(InputError, match=r"cannot use this ledger .*(damaged|malformed)"):
        project.run()
    assert not endpoint.calls


WITHOUT_LOCKS = """
import errno, fcntl, pathlib, sys, pyseccomp as seccomp
from esel.store.ledger import Ledger
rules = seccomp.SyscallFilter(seccomp.ALLOW)
rules.add_rule(seccomp.ERRNO(errno.ENOSYS), "fcntl", seccomp.Arg(1, seccomp.EQ, fcntl.F_SETLK))
rules.load()
Ledger(pathlib.Path(sys.argv[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="seccomp takes the locks away")
def test_a_file_system_without_locks_is_named_as_the_cause(tmp_path):
    ran = subprocess.run([sys.executable, "-c", WITHOUT_LOCKS, tmp_path / "ledger"], capture_output=True, text=True)
    assert "its file system has no locks" in ran.stderr.splitlines()[-1]
