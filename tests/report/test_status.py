"""`esel status`, beside a run and after it."""

import asyncio
import json
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import esel
from esel.core.files import claim
from esel.live import status_file
from tests.support.commands import answer, invoke
from tests.support.endpoint import refusal, specialist
from tests.support.projects import wait_until
from tests.support.releases import RELEASES, stop_after
from tests.support.reports import esel_json, finish, record, table_of
from tests.support.tables import random_scores


@pytest.fixture(autouse=True)
def prompt_updates(monkeypatch):
    monkeypatch.setattr(status_file, "WRITE_SECONDS", 0.02)


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def test_a_run_is_watched_from_start_to_finish_and_is_not_disturbed(project, endpoint, tmp_path):
    project.config["budget"] = 300
    for model in project.config["models"].values():
        model["price"] = {"call": 0.01}
    undisturbed, release, failed = project.run(tmp_path / "other"), threading.Event(), []
    endpoint.reset()

    async def script(call):
        if endpoint.paid > 20 and not failed:
            failed.append(call)
            return refusal(500, "A \x1b[31mhiccup")
        while endpoint.paid > 120 and not release.is_set():
            await asyncio.sleep(0.01)
        return specialist(call)

    def run():
        with claim(project.out):
            return project.run()

    endpoint.script = script
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run)
        try:
            wait_until(lambda: endpoint.paid > 120 and endpoint.busy and esel_json("status", project.out)["errors"])
            status = esel_json("status", project.out)
            assert (status["state"], status["stage"], status["calls"]["cap"]) == ("running", "choosing", 300)
            assert 120 < status["calls"]["spent"] < 300
            assert status["dollars"]["spent"] == pytest.approx(status["calls"]["spent"] / 100)
            assert status["seconds_left"] > 0
            assert len({leader["name"] for leader in status["leaders"] if leader["answered"]}) == 3
            (error,) = status["errors"]
            assert (error["candidate"][:2], error["task"]) == (failed[0].model, f"t{failed[0].task}")
            shown = invoke("status", project.out).stdout
            assert ("Leaders so far" in shown, "hiccup" in shown, "\x1b" in shown) == (True, True, False)
            assert "still running" in invoke("report", project.out, code=2).stderr
            assert esel_json("answers", project.out)["outcomes"]["right"] > 20
        finally:
            release.set()
        while not running.done():
            esel_json("status", project.out)
    assert running.result() == undisturbed
    before, status = contents(project.out), answer("status", project.out)
    assert (status["state"], status["holdout"]["value"]) == ("finished", undisturbed.holdout.value)
    assert [leader["name"] for leader in status["leaders"]] == undisturbed.committee
    assert contents(project.out) == before


@pytest.mark.parametrize("objective", ["coverage", "cost"])
def test_the_leaders_are_those_that_the_method_favours_and_not_the_best_alone(tmp_path, objective):
    skills = {"a": range(60), "twin": range(59), "other": range(60, 90), "poor": range(5), "poorer": range(2)}
    seen = []

    def solves(task, name):
        if (tmp_path / "status.json").exists():
            seen.append(json.loads((tmp_path / "status.json").read_text()))
        return esel.Outcome(task % 100 in skills[name], cost=0.1 if name == "twin" else 1, answer=name)

    settings = {"k": 2} if objective == "coverage" else {"k": 1, "tolerance": 0.2}
    esel.select(skills, range(400), solves=solves, objective=objective, budget=400, holdout=0, out=tmp_path, **settings)
    assert ("other" if objective == "coverage" else "twin") in [leader["name"] for leader in seen[-1]["leaders"]]


def test_a_stopped_run_gives_its_cause_until_it_is_resumed(project, endpoint):
    stop_after(endpoint, 30)
    with pytest.raises(esel.RunStopped):
        project.run()
    status = answer("status", project.out)
    assert (status["state"], "No credit" in status["stopped_by"], status["seconds_left"]) == ("stopped", True, None)
    time.sleep(0.02)  # a file's time is coarser than the clock
    with claim(project.out):
        status = answer("status", project.out)
        assert (status["state"], status["stage"], status["errors"]) == ("running", "starting", [])
    endpoint.script = specialist
    finish(project)
    assert answer("status", project.out)["stopped_by"] is None
    with claim(project.out):
        assert "still running" in answer("report", project.out)["notes"][0]


def test_a_plain_function_is_watched_from_another_process_until_it_is_killed(tmp_path):
    program = f"""
import esel, time
def solves(number, divisor):
    time.sleep(0.01)
    return number % divisor == 0
esel.select([2, 3, 50], range(10_000), 2, solves=solves, out={str(tmp_path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        try:
            wait_until(lambda: (tmp_path / "status.json").exists() and esel_json("status", tmp_path)["leaders"])
            assert esel_json("status", tmp_path)["state"] == "running"
        finally:
            process.kill()
    status = answer("status", tmp_path)
    assert (status["state"], status["stopped_by"]) == ("stopped", None)
    assert 0 <= status["calls"]["spent"] - status["answers"] <= 1 < status["answers"]


def test_a_released_folder_a_tables_and_none(tmp_path):
    shutil.unpack_archive(RELEASES / "acc818e" / "judged-dollars.tar.xz", tmp_path)
    before, stored = contents(tmp_path), json.loads((tmp_path / "finished" / "result.json").read_text())
    status = answer("status", tmp_path / "finished")
    assert (status["state"], status["dollars"]) == ("finished", {"spent": stored["dollars"]["spent"], "cap": 0.12})
    assert answer("status", tmp_path / "unfinished")["state"] == "stopped"
    assert contents(tmp_path) == before
    record(tmp_path / "table", table_of(random_scores(0, 3, 40) > 500), k=2)
    assert answer("status", tmp_path / "table")["state"] == "finished"
    assert "not a run folder" in invoke("status", tmp_path, code=2).stderr
    assert "no such run folder" in invoke("status", tmp_path / "absent", code=2).stderr
    (tmp_path / "unfinished" / "ledger.sqlite").write_text("Not a database, but long enough to be read as one." * 9)
    assert "cannot use this ledger" in invoke("status", tmp_path / "unfinished", code=2).stderr


def test_a_status_file_of_the_first_format_is_read(tmp_path):
    (tmp_path / "lock").touch()
    (tmp_path / "status.json").write_text(
        '{"format_version": 1, "written_at": 1.0, "stopped_by": "Interrupted.", "stage": "choosing", "contenders": 4, '
        '"cap": 9, "dollars": null, "seconds_left": 2.0, "leaders": [{"name": "a/b", "answered": 2, "solved": 1}], '
        '"errors": [{"at": 1.0, "candidate": "a/b", "task": "t", "message": "m"}], "unknown": 0, "activity": [], '
        '"warnings": []}'
    )
    status = answer("status", tmp_path)
    assert (status["stopped_by"], status["calls"]["cap"], status["leaders"][0]["solved"]) == ("Interrupted.", 9, 1)
