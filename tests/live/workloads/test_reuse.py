"""Pay once: what an edit to the config or the tasks costs."""

import asyncio
import json
import random

import pytest

from tests.support.endpoint import specialist


@pytest.fixture
def paid(project, endpoint):
    """A project whose whole grid is in the ledger."""
    project.config["holdout"] = 0
    project.first = project.run()
    assert endpoint.paid == 6 * 90
    endpoint.reset()
    return project


def test_edits_that_change_no_request_cost_nothing(paid, endpoint):
    random.Random(0).shuffle(paid.tasks)
    paid.config["models"]["renamed"] = paid.config["models"].pop("m0") | {"concurrency": 2, "timeout": 9}
    paid.config["sampling"] = {"max_tokens": 16, "temperature": 0.0}
    assert paid.run().value == paid.first.value
    assert not endpoint.calls


@pytest.mark.parametrize(
    ("edit", "count", "is_changed"),
    [
        (lambda p: p.config["prompts"]["terse"].update(system="Be short."), 270, lambda call: "short" in call.text),
        (lambda p: p.config["models"]["m1"].update(sampling={"temperature": 1}), 180, lambda call: call.model == "m1"),
        (lambda p: p.config["models"]["m2"].update(revision="june"), 180, lambda call: call.model == "m2"),
        (lambda p: p.config["models"]["m2"].update(model="m5"), 180, lambda call: call.model == "m5"),
        (lambda p: p.config["models"]["m0"].update(system_prompt="merge"), 90, lambda c: len(c.body["messages"]) == 1),
        (lambda p: p.tasks[4].update(question="Now say #4"), 6, lambda call: call.task == 4),
        (lambda p: p.tasks.append({"id": "new", "question": "Say #500", "gold": "500"}), 6, lambda c: c.task == 500),
        (
            lambda p: p.config["models"].update(m7=p.config["models"]["m0"] | {"model": "m7"}),
            180,
            lambda call: call.model == "m7",
        ),
    ],
    ids=["prompt", "temperature", "revision", "model", "system-fallback", "task-text", "new-task", "new-model"],
)
def test_an_edit_misses_its_own_cells_and_no_others(paid, endpoint, edit, count, is_changed):
    edit(paid)
    result = paid.run()
    assert len(endpoint.calls) == result.queries.distinct == count
    assert all(map(is_changed, endpoint.calls))
    assert f"Reusing {result.calls.grid - count} of the ledger's 540" in paid.supervisor.progress().notes[0]


def test_two_servers_are_two_models_unless_one_is_declared_the_same(paid, endpoint, serve):
    moved = serve()
    model = paid.config["models"]["m0"]
    model.update(base_url=moved.url, same_as=endpoint.url)
    paid.run()
    assert not moved.calls
    del model["same_as"]
    paid.run()
    assert len(moved.calls) == 180


def test_identical_requests_are_paid_for_once(project, endpoint):
    project.config["prompts"]["twin"] = project.config["prompts"]["bare"]
    project.tasks.append(project.tasks[0] | {"id": "again"})
    project.config["holdout"] = 0
    assert project.run().queries.distinct == endpoint.paid == 6 * 90


@pytest.mark.parametrize("budget", [None, 300])
def test_a_fixed_grader_regrades_for_free(project, endpoint, budget):
    project.config |= {"budget": budget, "holdout": 0, "grader": {"type": "exact", "gold": "gold"}}
    assert project.run().value == 0
    endpoint.reset()
    project.config["grader"]["type"] = "contains"
    assert project.run().value > 0.6
    assert not endpoint.calls


def test_a_users_grader_is_asked_once_until_its_file_changes(project, endpoint):
    log = project.folder / "graded"
    source = f"def check(answer, task):\n    open({str(log)!r}, 'a').write('.')\n    return task['gold'] in answer\n"
    (project.folder / "own.py").write_text(source)
    project.config |= {"grader": "own:check", "holdout": 0}
    assert project.run().value > 0.8
    graded = log.read_text()
    endpoint.reset()
    project.config["k"] = 2
    project.run()
    assert log.read_text() == graded
    (project.folder / "own.py").write_text(source.replace(" in ", " == "))
    assert project.run().value == 0
    assert not endpoint.calls


def test_the_first_recorded_outcome_stands_when_the_server_changes_its_mind(paid, endpoint):
    endpoint.script = lambda call: "Something else."
    paid.config["seed"] = 1
    assert [record.solved for record in paid.run().candidates] == [record.solved for record in paid.first.candidates]


def test_known_answers_and_scores_are_free(project, endpoint):
    rows = [{"candidate": "m0/bare", "task": f"t{n}", "answer": f"{n}, surely"} for n in range(90)]
    rows += [{"candidate": "m0/terse", "task": f"t{n}", "score": 0} for n in range(90)]
    rows += [{"candidate": "retired/bare", "task": "t1", "score": 1}]
    (project.folder / "known.jsonl").write_text("\n".join(map(json.dumps, rows)))
    project.config |= {"known": "known.jsonl", "k": 1}
    result = project.run()
    assert (result.committee, result.holdout.value, result.calls.reused) == (["m0/bare"], 1, 180)
    assert all(call.model != "m0" for call in endpoint.calls)
    assert "retired/bare" in project.workload().notes[0]


def test_the_cap_covers_warm_up_and_check_and_later_selections(project, endpoint):
    project.config["budget"] = "40%"
    first = project.run()
    assert first.holdout.tasks > 0
    assert len(endpoint.calls) == first.calls.spent == first.queries.distinct <= first.calls.cap == 216
    project.config["k"] = 2
    assert project.run().calls.spent == len(endpoint.calls) <= 216
    project.config["budget"] = 400
    assert 216 < project.run().calls.spent == len(endpoint.calls) <= 400
    assert endpoint.paid_again == 0


def test_the_order_in_which_answers_arrive_decides_nothing(project, endpoint, tmp_path):
    async def jittery(call):
        await asyncio.sleep(random.random() / 200)
        return specialist(call)

    project.config["budget"] = 250
    steady = project.run()
    endpoint.script = jittery
    project.config["models"]["m1"]["concurrency"] = 1
    assert project.run(tmp_path / "other") == steady
