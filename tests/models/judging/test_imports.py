"""A function judge is known by the files that it imports too."""

import sys

from tests.support.judging import fair, judged_project, replaying
from tests.support.tables import random_scores

REFEREE = "from sides import SIGN\n\ndef judge(task, a, b):\n    return SIGN * (int(a[4]) - int(b[4]))\n"


def test_a_releases_verdicts_are_kept_until_an_imported_file_changes(tmp_path, endpoint, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    scores = random_scores(0, 3, 8)
    endpoint.script, project = replaying(fair(scores)), judged_project(tmp_path, endpoint.url, scores.shape, k=1)
    project.config |= {"judge": "referee:judge", "method": "erm", "holdout": 0}
    (tmp_path / "referee.py").write_text(REFEREE)
    (tmp_path / "sides.py").write_text("SIGN = 1")
    with monkeypatch.context() as released:
        released.setattr("esel.core.inputs.functions.imported_files", lambda *_: {})
        first = project.run()
    del sys.modules["sides"]
    assert (first.committee, project.run()) == (["m0/p2"], first)
    endpoint.reset()
    (tmp_path / "sides.py").write_text("SIGN = -1")
    assert (project.run().committee, endpoint.calls) == (["m0/p0"], [])
    (tmp_path / "sides.py").write_text("SIGN = 1")
    assert project.run() == first
