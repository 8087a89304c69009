"""The held-out tasks, sent through the server, give exactly what the result says of them."""

import pyarrow.parquet as pq
import pytest

from esel.core.hashing import uniform
from tests.support.endpoint import completion
from tests.support.projects import Project
from tests.support.reports import finish
from tests.support.serving import served, text_of


def replay(project, is_right):
    """Returns the result."""
    result = finish(project).result
    problem, tasks = project.workload().problem, {task["id"]: task for task in project.tasks}
    held_out = [tasks[label.id] for label in problem.tasks[problem.n_selection :][: result.holdout.tasks]]
    with served(project.out) as server:
        replies = [server.chat(task["question"], fields={"group": task.get("group")}) for task in held_out]
    right = sum(is_right(task, text_of(reply)) for task, reply in zip(held_out, replies, strict=True))
    assert right / len(held_out) == pytest.approx(result.holdout.value, abs=1e-11)
    assert sum(reply["esel"]["calls"] for reply in replies) == result.holdout.calls
    assert sum(reply["esel"]["cost"] for reply in replies) / len(held_out) == pytest.approx(result.holdout.cost)
    return result


@pytest.mark.parametrize(
    ("objective", "grouped"),
    [pytest.param("accuracy", False, marks=pytest.mark.slow), ("cost", False), ("accuracy", True)],
)
def test_on_synthetic_members(tmp_path, endpoint, objective, grouped):
    def script(call):
        model, luck = int(call.model[1]), uniform(0, call.model, call.text)
        rate = (
            (0.95 if call.task % 2 == model else 0.3) if grouped else 0.9 if model == 3 and objective == "cost" else 0.8
        )
        if luck > 0.97:
            return "No idea."
        return ("So {}.", "<think>1</think>{}.0")[model % 2].format(
            call.task + (luck > rate) * (1 + int(luck * 1000) % 9)
        )

    endpoint.script, project = script, Project(tmp_path, endpoint.url, models=4, tasks=240)
    project.tasks = [task | {"group": f"g{n % 2}"} if grouped else task for n, task in enumerate(project.tasks)]
    project.config |= {"objective": objective, "method": "auto", "prompts": {"p": "{{ question }}"}}
    project.config["grader"]["type"] = "numeric"
    for name, model in project.config["models"].items():
        model["price"] = {"input": 1, "output": 100 if name == "m3" else 1}
    result = replay(project, lambda task, text: text in (f"So {task['gold']}.", f"<think>1</think>{task['gold']}.0"))
    assert len(result.committee) > 1
    assert bool(result.policy.by_group) == grouped


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["accuracy", "cost"])
def test_on_recorded_answers_under_a_budget(tmp_path, endpoint, data, objective):
    cells = pq.read_table(data / "answers" / "medagents-methods.parquet").to_pylist()
    golds = {cell["task"]: cell["answer"] for cell in cells if cell["score"] and cell["answer"]}
    ids, names = sorted(golds), sorted({cell["candidate"] for cell in cells})
    recorded = {(cell["candidate"], cell["task"]): cell for cell in cells}

    def script(call):
        cell = recorded[names[int(call.model[1:])], ids[call.task]]
        return completion(cell["answer"] or "", tokens=1 + round(1e6 * (cell["cost"] or 0)))

    endpoint.script, project = script, Project(tmp_path, endpoint.url, models=len(names), tasks=0)
    project.tasks = [{"id": task, "question": f"#{n}", "gold": golds[task]} for n, task in enumerate(ids)]
    project.config |= {"objective": objective, "budget": "30%", "k": 5, "prompts": {"p": "{{ question }}"}}
    project.config["grader"]["type"] = "multiple-choice"
    for model in project.config["models"].values():
        model["price"] = {"input": 0, "output": 1}
    result = replay(project, lambda task, text: text == task["gold"])
    print(result.policy, result.holdout)
