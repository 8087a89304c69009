"""A folder from esel 0.2 kept no prompts. Running it again adds them."""

import shutil

import pytest

from tests.support.releases import RELEASES, project_for
from tests.support.reports import esel_json, finish


@pytest.mark.parametrize("run", ["binary-count", "judged-dollars"])
def test_every_answer_of_a_resumed_folder_has_its_prompt(tmp_path, endpoint, run):
    project = project_for(run, tmp_path, endpoint)
    shutil.unpack_archive(RELEASES / "acc818e" / f"{run}.tar.xz", tmp_path)
    project.out = tmp_path / "unfinished"
    assert not any(row["prompt"] for row in esel_json("answers", project.out)["answers"])
    finish(project)
    rows = esel_json("answers", project.out)["answers"]
    assert len(rows) > 1000
    assert [row for row in rows if f"#{row['task'][1:]}" not in (row["prompt"] or "")] == []
