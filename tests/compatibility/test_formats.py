"""What was stored in a released format must keep opening. Never regenerate these samples; add new ones."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

import esel
from esel.core.result import parse_result
from esel.selection.exact.scan import Scanner
from esel.selection.selectors.transitivity import SPOT_CHECKS
from esel.store.ledger import Ledger
from tests.support.judging import fair, judged_project, replaying
from tests.support.projects import Project
from tests.support.releases import holds

SAMPLES = Path(__file__).parents[1] / "samples"
SCORES = esel.instances.cyclic(4)


def graded(folder, url):
    project = Project(folder, url, models=2, tasks=8)
    project.config |= {"k": 2, "holdout": 0}
    for model in project.config["models"].values():
        model["same_as"] = "http://sample.invalid/v1"
    return project


def judged(folder, url):
    project = judged_project(folder, url, SCORES.shape, k=2, holdout=0)
    for model in (project.config["models"]["m0"], project.config["judge"]):
        model["same_as"] = "http://sample.invalid/v1"
    return project


def divisors(k, solves, out):
    return esel.select([2, 3, 4], range(12), k, solves=solves, holdout=0, out=out)


@pytest.fixture(params=sorted(path.name for path in SAMPLES.glob("v*")))
def sample(request, tmp_path):
    return shutil.copytree(SAMPLES / request.param, tmp_path / "out")


@pytest.mark.parametrize("make", [graded, judged])
def test_a_ledger_gives_its_result_and_serves_a_new_selection(sample, tmp_path, endpoint, make):
    endpoint.script = replaying(fair(SCORES))
    project = make(tmp_path, endpoint.url)
    stored = project.run()
    assert stored == parse_result((sample / f"{make.__name__}.json").read_text())
    project.config["k"] = 1
    assert project.run().calls.reused > 0
    assert len(endpoint.calls) <= 2 * SPOT_CHECKS * (make is judged)  # in both orders
    assert {call.body["model"] for call in endpoint.calls} <= {"judge"}


def test_a_functions_outcomes_are_not_asked_for_again(sample):
    assert divisors(1, lambda task, candidate: pytest.fail("asked again"), sample).committee == [2]


def test_a_ledger_gives_each_models_calls_and_is_read_without_a_change(sample):
    path = sample / "ledger.sqlite"
    stored = path.read_bytes()
    with closing(Ledger.snapshot(path)) as ledger:
        usage, answers = ledger.usage(), ledger.answer_count()
    assert path.read_bytes() == stored
    assert usage.keys() == {"m0", "m1", "the judge", "solves"}
    assert sum(each.calls for each in usage.values()) == answers
    assert (usage["m1"].calls, usage["m1"].input_tokens, usage["m1"].money) == (16, 160, None)
    assert usage["solves"].money == (None if stored[63] == 1 else 36 * 10**7)  # that byte is the format's version


def test_a_result_keeps_every_field(sample):
    stored = json.loads((sample / "judged.json").read_text())
    assert holds(parse_result(json.dumps(stored)).to_dict(), stored)


def test_a_checkpoint_resumes(sample, monkeypatch):
    monkeypatch.setattr(Scanner, "__call__", lambda self, shard: pytest.fail("scanned again"))
    assert esel.optimum(SCORES, 2, method="exhaustive", checkpoint=sample).scan.committees == 6
