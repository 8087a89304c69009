"""Resuming after an upgrade or an edit."""

import sqlite3
from contextlib import closing

import pytest

import esel
from esel.live import resume
from esel.models.config.models import BaseModelConfig
from tests.support.commands import answer
from tests.support.effort import SLOW
from tests.support.releases import RUNS, STOP_AFTER, project_for, stop_after

UNDISTURBED = {}


@pytest.fixture(params=RUNS if SLOW else ["binary-count", "judged-dollars"])
def project(request, tmp_path, endpoint):
    project = project_for(request.param, tmp_path, endpoint)
    if request.param not in UNDISTURBED:
        UNDISTURBED[request.param] = project.run(tmp_path / "undisturbed")
    project.undisturbed = UNDISTURBED[request.param]
    endpoint.reset()
    return project


def interrupt(project, endpoint, answers=STOP_AFTER):
    script = endpoint.script
    stop_after(endpoint, answers)
    with pytest.raises(esel.RunStopped, match="No credit"):
        project.run()
    endpoint.script = script


def assert_check_kept(result, undisturbed, endpoint):
    assert result.holdout.tasks >= 0.85 * undisturbed.holdout.tasks
    assert result.calls.spent <= result.calls.cap if result.calls.cap else result.dollars.spent <= result.dollars.cap
    assert endpoint.paid_again == 0


def rename(project, old, new):
    project.config["models"] = {new if name == old else name: each for name, each in project.config["models"].items()}


def test_a_new_package_version_with_the_same_decisions_replays(project, endpoint, monkeypatch):
    interrupt(project, endpoint)
    monkeypatch.setattr(resume, "__version__", "9.0")
    assert project.run() == project.undisturbed


def test_a_journal_without_hashes_starts_again_says_so_and_keeps_the_checks_share(project, endpoint):
    interrupt(project, endpoint)
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE rounds SET batch = NULL")
    result = project.run()
    assert "no record of its queries" in result.warnings[0]
    assert_check_kept(result, project.undisturbed, endpoint)


def test_a_replay_that_leaves_its_journal_says_so_and_keeps_the_checks_share(project, endpoint):
    interrupt(project, endpoint)
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE rounds SET batch = 'another' WHERE number = 5")
    result = project.run()
    assert "other queries than before in round 6" in result.warnings[0]
    assert_check_kept(result, project.undisturbed, endpoint)


@pytest.mark.parametrize("finished", [False, True])
def test_a_raised_budget_keeps_the_checks_share(project, endpoint, finished):
    raised, project.config["budget"] = project.config["budget"], 1100 if project.undisturbed.calls.cap else "$0.09"
    project.run() if finished else interrupt(project, endpoint, 600)
    project.config["budget"] = raised
    assert_check_kept(project.run(), project.undisturbed, endpoint)


def test_an_edit_that_is_undone_keeps_the_checks_share(project, endpoint):
    interrupt(project, endpoint, 600)
    project.config["sampling"]["temperature"] = 1
    interrupt(project, endpoint, 750)
    project.config["sampling"]["temperature"] = 0
    result = project.run()
    assert result.holdout.tasks >= 0.85 * project.undisturbed.holdout.tasks


def test_renaming_a_model_costs_no_call_in_mid_run_or_afterwards(project, endpoint):
    def named(model):
        return [name.replace("m0/", f"{model}/") for name in project.undisturbed.committee]

    interrupt(project, endpoint)
    rename(project, "m0", "second")
    result = project.run()
    assert (result.committee, result.calls) == (named("second"), project.undisturbed.calls)
    endpoint.reset()
    rename(project, "second", "third")
    result = project.run()
    assert (result.committee, endpoint.calls) == (named("third"), [])
    assert {each.name for each in result.models} - {"the judge"} == set(project.config["models"])
    assert {each.name.partition("/")[0] for each in result.candidates} == set(project.config["models"])


def test_answers_are_listed_under_the_names_of_the_latest_run(project, endpoint):
    def listed(*flags):
        return [row["candidate"] for row in answer("answers", project.out, *flags)["answers"]]

    interrupt(project, endpoint)
    rename(project, "m0", "second")
    project.run()
    count = len(listed("--candidate", "second"))
    for old, new in [("second", "third"), ("third", "m0")]:
        rename(project, old, new)
        project.run()
        assert {name.partition("/")[0] for name in listed()} - {"the judge"} == set(project.config["models"])
        assert len(listed("--candidate", new)) == count
        assert not any(old in (row["about"] or "") for row in answer("answers", project.out)["answers"])


def test_settings_that_name_candidates_follow_swapped_models_and_a_renamed_prompt(tmp_path, endpoint):
    project = project_for("binary-count", tmp_path, endpoint)
    project.config |= {"include": ["m0/terse"], "exclude": ["m1/bare"], "costs": {"m0/terse": 2}}
    first, models = project.run(), project.config["models"]
    endpoint.reset()
    models["m0"], models["m1"] = models["m1"], models["m0"]
    project.config["prompts"]["short"] = project.config["prompts"].pop("terse")
    project.config |= {"include": ["m1/short"], "exclude": ["m0/bare"], "costs": {"m1/short": 2}}
    result = project.run()
    assert (result.committee[0], result.holdout.value, endpoint.calls) == ("m1/short", first.holdout.value, [])


@pytest.mark.parametrize(("written", "released", "is_same"), [("0123456", "42798", True), ("1.10", "1.1", False)])
def test_answers_under_a_misread_revision_are_used_unless_it_could_be_another_models(
    tmp_path, endpoint, monkeypatch, written, released, is_same
):
    project = project_for("binary-count", tmp_path, endpoint)
    project.config |= {"budget": None, "method": "erm"}
    project.tasks = project.tasks[:20]
    project.config["models"]["m0"]["revision"] = released
    project.run()
    endpoint.reset()
    path = project.write()
    path.write_text(path.read_text().replace(f"'{released}'", written))
    monkeypatch.setattr(project, "write", lambda: path)
    assert BaseModelConfig.identity(project.workload().roster.models["m0"])["revision"] == written
    result = project.run()
    assert {call.model for call in endpoint.calls} == (set() if is_same else {"m0"})
    assert is_same or "esel 0.2 read 1.10 as 1.1" in result.warnings[0]
