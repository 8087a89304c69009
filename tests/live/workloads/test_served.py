"""Another model behind an endpoint's name is not scored from the first one's answers."""

import asyncio
import json
from collections import Counter
from contextlib import closing

import pytest
from aiohttp import web

import esel
from esel.core.hashing import uniform
from esel.live.served import _Replies
from esel.store.ledger import Ledger
from tests.support.endpoint import completion
from tests.support.projects import Project


def from_model(name, text):
    return web.json_response(json.loads(completion(text).text) | {"model": name})


@pytest.fixture(params=["rounds", "async"])
def project(request, tmp_path, endpoint):
    """m1 is right on 60% of the tasks. m0 is right on all while `behind` says "good", and otherwise on none."""

    def script(call):
        if call.model == "m1":
            return from_model("steady", str(call.task) if call.task % 5 < 3 else "no")
        name = project.behind(call)
        return from_model(name, str(call.task) if name.startswith("good") else "no")

    project = Project(tmp_path, endpoint.url, models=2, tasks=150)
    project.config |= {"k": 1, "method": "erm", "schedule": request.param, "prompts": {"p": "{{ question }}"}}
    endpoint.script, project.behind = script, lambda call: "good"
    return project


def add_tasks(project, count):
    first = len(project.tasks)
    project.tasks += [{"id": f"t{n}", "question": f"Say #{n}", "gold": str(n)} for n in range(first, first + count)]


def test_a_model_that_was_replaced_between_two_commands_is_asked_again(project, endpoint):
    assert project.run().committee == ["m0/p"]
    before, project.behind = project.workload().fingerprint("m0/p"), lambda call: "bad"
    add_tasks(project, 6)
    endpoint.reset()
    result = project.run()
    assert {record.name: record.solved for record in result.candidates}["m0/p"] == 0
    assert result.committee == ["m1/p"]
    assert any("m0 now answers as bad" in warning for warning in result.warnings)
    assert project.supervisor._workload.fingerprint("m0/p") != before
    assert endpoint.paid_again == 0
    endpoint.reset()
    assert project.run() == result
    assert not endpoint.calls


def test_a_model_that_is_replaced_in_the_middle_of_a_run_is_asked_again(project, endpoint):
    project.behind = lambda call: "good" if sum(each.model == "m0" for each in endpoint.calls) < 70 else "bad"
    result = project.run()
    assert {record.name: record.solved for record in result.candidates}["m0/p"] == 0


@pytest.mark.parametrize("share", [0.5, 0.1, 0.02])
def test_a_routers_answers_all_stand(project, endpoint, share):
    project.behind = lambda call: "good-b" if uniform(0, "route", call.text) < share else "good-a"
    for _ in range(4):
        result = project.run()
        add_tasks(project, 15)
    assert endpoint.paid_again == 0
    assert not any("now answers" in warning for warning in result.warnings)


def test_a_model_may_be_declared_a_router(project, endpoint):
    project.config["models"]["m0"]["router"] = True
    project.run()
    project.behind = lambda call: "good-b"
    add_tasks(project, 6)
    project.run()
    assert endpoint.paid_again == 0


def test_a_run_on_ray_writes_the_new_models_result(tmp_path, endpoint, cluster):
    project = Project(tmp_path, endpoint.url, models=1, tasks=60)
    project.config |= {"k": 1, "method": "erm"}
    endpoint.script = lambda call: from_model("good", str(call.task))
    esel.run(project.write(), out=project.out)
    endpoint.script = lambda call: from_model("bad", "no")
    add_tasks(project, 4)
    result = esel.run(project.write(), out=project.out)
    assert [record.solved for record in result.candidates] == [0, 0]
    assert esel.dry_run(project.write(), out=project.out).finished


def test_a_coordinator_that_restarts_after_a_replacement_goes_on_with_the_new_model(project, endpoint):
    """It is given the workload that the command began with."""
    project.run()
    project.behind = lambda call: "bad"
    add_tasks(project, 6)
    began_with = project.workload()
    result = project.run()
    with closing(Ledger(project.out / "ledger.sqlite")) as ledger:
        with ledger.transaction():
            ledger.ask("UPDATE selections SET result = NULL WHERE id > 1")
        assert asyncio.run(project._run(began_with, ledger)).candidates == result.candidates


def test_the_chance_of_a_run_of_one_name_takes_no_longer_to_find_as_the_run_grows():
    """After one stray reply, a run has the chance 1 / (its length + 1), and each reply asks for it."""
    runs = (_Replies(Counter(stray=1), "usual", length, confirmed=True) for length in (10**8, 10**10))
    assert [run.is_too_long_for_chance() for run in runs] == [False, True]
