"""The page of a run whose tasks were copied, for their trials or their weights."""

import csv

import numpy as np
import pytest

from tests.support.reports import esel_json, finish, shared, text_of

TASKS = 120


@pytest.mark.parametrize("column", ["weight", "trial"])
def test_the_page_measures_every_copy_and_counts_each_task_once(tmp_path, column):
    random = np.random.default_rng(0)
    extras = [[weight] if column == "weight" else [1, 2, 3] for weight in random.choice([1, 2, 5], TASKS)]
    rows = [
        (name, f"t{task}", int(random.random() < 0.6), extra)
        for name in "abcd"
        for task in range(TASKS)
        for extra in extras[task]
    ]
    with (tmp_path / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("candidate", "task", "score", column), *rows])
    esel_json("select", tmp_path / "t.csv", "-k", 2, "--out", tmp_path / "run")
    run = shared(tmp_path / "run")
    details, holdout = run.details, run.result.holdout
    assert details.serving.coverage.low == pytest.approx(holdout.value)
    assert details.seats[0].alone.low == pytest.approx(run.result.members[0].holdout_adds)
    assert (details.basis.tasks, details.basis.out_of) == (holdout.tasks, holdout.tasks)
    assert details.samples
    assert {sample.task for sample in details.samples} <= {f"t{task}" for task in range(TASKS)}
    counts = f"{TASKS - holdout.tasks} tasks to select on and {holdout.tasks} held out"
    assert counts in text_of(tmp_path / "run" / "report.html")


def test_so_does_the_page_of_a_live_run(project):
    for number, task in enumerate(project.tasks):
        task["weight"] = 5 if number % 3 == 2 else 1
    project.config |= {"k": 2, "prompts": {"bare": "{{ question }}"}, "method": "erm"}
    run = finish(project)
    details, holdout = run.details, run.result.holdout
    assert details.serving.coverage.low == pytest.approx(holdout.value)
    assert (details.basis.tasks, details.basis.out_of) == (holdout.tasks, holdout.tasks)
    assert (details.selection_tasks, details.held_out_tasks) == (90 - holdout.tasks, holdout.tasks)
    assert len({sample.task for sample in details.samples}) == len(details.samples)
