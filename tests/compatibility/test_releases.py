"""Run folders from each release keep working. Never regenerate these samples; add new ones."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

import esel
from tests.support.commands import answer
from tests.support.releases import RELEASES, holds, project_for


@pytest.fixture(params=sorted(RELEASES.glob("*/*.tar.xz")), ids=lambda path: f"{path.parent.name}-{path.stem[:-4]}")
def project(request, tmp_path, endpoint):
    project = project_for(request.param.name.removesuffix(".tar.xz"), tmp_path, endpoint)
    shutil.unpack_archive(request.param, tmp_path)
    project.stored = json.loads((tmp_path / "finished" / "result.json").read_text())
    return project


def count_answers(folder):
    with closing(sqlite3.connect(folder / "ledger.sqlite")) as ledger:
        return ledger.execute("SELECT count(*) FROM answers").fetchone()[0]


def held_out_answers(folder, with_tasks):
    """The first ledgers do not say which tasks are held out, so another folder's does."""
    with closing(sqlite3.connect(folder / "ledger.sqlite")) as ledger:
        ledger.execute("ATTACH ? AS other", [str(with_tasks / "ledger.sqlite")])
        (count,) = ledger.execute(
            "SELECT count(*) FROM answers JOIN other.tasks USING (task) WHERE held_out"
        ).fetchone()
    assert count
    return count


def test_a_finished_run_gives_its_result_report_and_export_without_a_call(project, endpoint, tmp_path):
    folder = tmp_path / "finished"
    assert answer("report", folder)["committee"] == project.stored["committee"]
    assert answer("export", folder)["notes"] == []
    assert esel.dry_run(project.write(), out=folder).finished
    assert holds(esel.run(project.write(), out=folder).to_dict(), project.stored)
    assert not endpoint.calls


def test_an_unfinished_run_ends_within_its_cap_and_pays_for_nothing_twice(project, endpoint, tmp_path):
    folder = tmp_path / "unfinished"
    recorded = count_answers(folder)
    result = project.run(folder)
    assert recorded > 800
    assert result.calls.spent == count_answers(folder) == recorded + endpoint.paid
    assert result.calls.spent <= 1500 if result.calls.cap else result.dollars.spent <= 0.12
    if result.holdout.tasks < 0.85 * project.stored["holdout"]["tasks"]:  # other rivals may take more calls a task
        assert held_out_answers(folder, folder) >= 0.85 * held_out_answers(tmp_path / "finished", folder)
