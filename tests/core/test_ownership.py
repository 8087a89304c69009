"""No command writes over a file of the user's, and a run folder is closed to other users."""

import os
import shutil
import stat

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import esel
from esel.core.files import RUN_FILES, replace_text
from tests.support.releases import RELEASES, project_for
from tests.support.reports import esel_json

MINE = {
    ".json": '{"committee": ["Ann", "Bo"], "value": 3}',
    ".jsonl": '{"candidate": "a", "task": "t", "score": 1}\n',
    ".csv": "candidate,task,score\r\na,t,1\r\n",
    ".html": "<!doctype html><title>Notes on esel</title>",
}


def mine(path):
    """A user's file that is rather like esel's."""
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".parquet":
        pq.write_table(pa.table({"candidate": ["a"], "task": ["t"], "score": [1.0]}), path)
    elif path.suffix == ".xlsx":
        openpyxl.Workbook().save(path)
    else:
        path.write_text(MINE.get(path.suffix, "my own"))
    return path.read_bytes()


def refused(path, *command):
    before = mine(path)
    listed = sorted(path.parent.iterdir())
    assert f"{path}: this file exists" in esel_json(*command, code=2)["error"]
    assert (path.read_bytes(), sorted(path.parent.iterdir())) == (before, listed)
    path.unlink()


def run(folder):
    return esel.select([2, 3, 5], range(30), 2, solves=lambda n, d: n % d == 0, out=folder)


def open_to_others(folder):
    return [path.name for path in [folder, *folder.rglob("*")] if path.stat().st_mode & 0o077]


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def table(tmp_path):
    np.save(tmp_path / "table.npy", np.arange(240).reshape(4, 60) % 7 < 3)
    return tmp_path / "table.npy"


@pytest.mark.parametrize("name", ["answers a.csv", "answers a.jsonl", "answers a.parquet", "report a.html"])
def test_a_named_file_is_replaced_only_if_esel_wrote_it(tmp_path, name):
    run(tmp_path / "run")
    command, file = name.split()
    arguments = (command, tmp_path / "run", "--out", tmp_path / file)
    refused(tmp_path / file, *arguments)
    assert esel_json(*arguments) == esel_json(*arguments)


def test_convert_leaves_a_users_table(tmp_path, table):
    arguments = ("convert", table, "--out", tmp_path / "a.parquet")
    refused(tmp_path / "a.parquet", *arguments)
    assert esel_json(*arguments) == esel_json(*arguments)


@pytest.mark.parametrize("name", ["committee.json", "litellm.yaml", "tables.xlsx"])
def test_an_export_is_written_whole_or_not_at_all(tmp_path, endpoint, name):
    shutil.unpack_archive(RELEASES / "a7f003d" / "binary-count.tar.xz", tmp_path)
    arguments = ("export", tmp_path / "finished", "--out", tmp_path / "shared")
    refused(tmp_path / "shared" / name, *arguments)
    assert esel_json(*arguments) == esel_json(*arguments)
    assert len(open_to_others(tmp_path / "shared")) == 4
    config = tmp_path / "shared" / "litellm.yaml"
    config.write_text(edited := config.read_text().replace("api_key: none", "api_key: os.environ/MINE"))
    assert "litellm.yaml: this file exists" in esel_json(*arguments, code=2)["error"]
    assert config.read_text() == edited


@pytest.mark.parametrize("name", [*RUN_FILES, "lock"])
def test_a_run_is_refused_before_any_call_in_a_folder_where_it_would_overwrite(project, endpoint, table, name):
    refused(project.out / name, "run", project.write(), "--out", project.out)
    refused(project.out / name, "select", table, "-k", 2, "--out", project.out)
    assert not endpoint.calls
    assert stat.S_IMODE(project.out.stat().st_mode) == 0o755


def test_a_checkpoint_leaves_a_users_file(tmp_path, table):
    refused(tmp_path / "saved" / "checkpoint.json", "opt", table, "-k", 2, "--checkpoint", tmp_path / "saved")


@pytest.mark.parametrize("name", ["journal.jsonl", "tables.md", "figure.png", "runs.parquet"])
def test_a_sweep_leaves_a_users_file(tmp_path, table, name):
    (tmp_path / "spec.yaml").write_text("tables: {t: {data: table.npy}}\nk: [1]\nmask: 0\nfrontier_k: 1\n")
    refused(tmp_path / "out" / name, "sweep", tmp_path / "spec.yaml", "--out", tmp_path / "out")


def test_a_new_run_folder_is_private(tmp_path):
    run(tmp_path / "run")
    esel_json("export", tmp_path / "run")
    assert len(list((tmp_path / "run").rglob("*"))) > 10
    assert open_to_others(tmp_path / "run") == []


@pytest.mark.parametrize("release", ["acc818e", "a7f003d"])
def test_a_released_folder_is_closed_when_it_is_run_again(tmp_path, endpoint, release):
    project = project_for("binary-count", tmp_path, endpoint)
    shutil.unpack_archive(RELEASES / release / "binary-count.tar.xz", tmp_path)
    assert "ledger.sqlite" in open_to_others(tmp_path / "finished")
    esel.run(project.write(), out=tmp_path / "finished")
    assert open_to_others(tmp_path / "finished") == []


def test_in_a_users_own_folder_only_esels_files_are_closed(tmp_path):
    mine(tmp_path / "work" / "notes.txt")
    mine(tmp_path / "work" / "results" / "mine.csv")
    assert run(tmp_path / "work") == run(tmp_path / "work")
    assert sorted(open_to_others(tmp_path / "work")) == ["mine.csv", "notes.txt", "results", "work"]


def test_a_file_that_cannot_be_made_is_named_with_the_cause(tmp_path):
    with pytest.raises(esel.RunStopped, match=r"cannot write this file \(File name too long\)"):
        replace_text(tmp_path / f"{'x' * 250}.json", "{}")
