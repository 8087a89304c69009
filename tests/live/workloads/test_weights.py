"""Task weights in a live run. The tasks are synthetic."""

from types import SimpleNamespace

import numpy as np
import pytest

import esel
from esel.core.errors import InputError
from esel.core.inputs.records import Record
from esel.core.inputs.weights import weights_of_records
from esel.store.ledger import Ledger
from tests.support.commands import answer


class Solver:
    """`rare` solves the tasks that most of the test set has, and `common` those that most of the traffic has."""

    def __init__(self):
        self.calls = []

    def __call__(self, task, candidate):
        self.calls.append((task.id, candidate))
        return candidate == ("common" if task.id % 4 == 0 else "rare")


def tasks(heavy, count=200):
    return [SimpleNamespace(id=n, weight=heavy if n % 4 == 0 else 1) for n in range(count)]


def test_the_choice_and_its_figure_are_for_the_traffic_and_each_call_is_made_once():
    solves = Solver()
    result = esel.select(["rare", "common", "none"], tasks(9), 1, solves=solves, holdout=0)
    assert (result.committee, result.value) == (["common"], 0.75)
    assert len(solves.calls) == len(set(solves.calls)) == result.calls.spent == result.calls.grid == 600
    assert esel.select(["rare", "common"], tasks(9), 1, solves=solves, weight=False).committee == ["rare"]
    named = esel.select(["rare", "common"], tasks(9), 1, solves=solves, holdout=0, weight=lambda task: task.id == 4)
    assert (named.committee, named.value) == (["common"], 1)


def test_a_share_is_of_the_users_own_grid():
    solves = Solver()
    result = esel.select(["rare", "common", *"abcdef"], tasks(9), 1, solves=solves, budget="20%")
    assert result.committee == ["common"]
    assert 0.7 * 320 <= len(solves.calls) == len(set(solves.calls)) <= result.calls.cap == 320
    assert result.holdout.tasks <= 60


def test_weights_that_are_added_or_changed_buy_nothing_again(tmp_path):
    solves, options = Solver(), {"out": tmp_path, "holdout": 0}
    plain = [SimpleNamespace(id=n, question=f"Q{n}") for n in range(40)]
    assert esel.select(["rare", "common"], plain, 1, solves=solves, **options).value == 0.75
    for heavy, value in ((1, 0.75), (9, 0.75), (12, 0.8)):
        given = [SimpleNamespace(**vars(task), weight=heavy if task.id % 4 == 0 else 1) for task in plain]
        result = esel.select(["rare", "common"], given, 1, solves=solves, **options)
        assert (result.committee, result.value) == (["rare" if heavy == 1 else "common"], value)
        assert (len(solves.calls), result.calls.reused) == (80, 0 if heavy == 1 else 80)


def test_copies_narrow_no_interval():
    covered, widths = 0, {None: [], False: []}
    for seed in range(20):
        draw = np.random.default_rng(seed)
        weights, solved = draw.choice([1, 12], 120, p=[0.85, 0.15]), draw.random(120) < 0.6
        given = [{"id": n, "weight": weights[n], "solved": bool(solved[n])} for n in range(120)]
        for weight, own in widths.items():
            result = esel.select(["a"], given, 1, solves=lambda task, _: task["solved"], holdout=0.5, weight=weight)
            low, high = result.holdout.interval
            own.append(high - low)
            covered += weight is None and low <= 0.6 <= high
    assert covered >= 18
    assert np.mean(widths[None]) > 1.3 * np.mean(widths[False])


def test_a_config_takes_them_from_a_field(project, endpoint):
    for number, task in enumerate(project.tasks):
        task["requests"] = 8 if number % 3 == 2 else 1
    project.config |= {"k": 1, "fields": {"weight": "requests"}, "prompts": {"bare": "{{ question }}"}, "method": "erm"}
    plan = esel.dry_run(project.write(), out=project.out)
    result = project.run()
    assert result.committee == ["m2/bare"]
    assert result.value > 0.6
    assert (plan.grid, plan.calls.ceiling, endpoint.paid_again) == (270, 270, 0)
    assert plan.tasks + result.holdout.tasks == 90
    assert sum(each.input_tokens for each in result.candidates) == 10 * endpoint.paid
    rows = answer("answers", project.out)["answers"]
    assert {row["outcome"] for row in rows} == {"right", "wrong"}
    assert {row["task"] for row in rows} == {task["id"] for task in project.tasks}


def test_equal_weights_are_the_same_selection_and_an_older_folder_keeps_its_own(project, endpoint):
    unweighted = project.workload().identity
    for task in project.tasks:
        task["Weight"] = 2.5
    assert project.workload().identity == unweighted

    first = project.run()
    ledger = Ledger(project.out / "ledger.sqlite")
    with ledger.transaction():
        ledger.ask("DELETE FROM pins WHERE kind = 'task'")  # as a release left it
    ledger.close()
    project.tasks[0]["Weight"], paid = 100, endpoint.paid
    assert (project.run().to_dict(), endpoint.paid) == (first.to_dict(), paid)


@pytest.mark.parametrize(
    ("written", "weights"), [(["0,5", "2"], [0.25, 1]), (["1,000", "250"], [1, 0.25]), ([" 10%", "40%"], [0.25, 1])]
)
def test_a_spreadsheets_numbers_are_read(written, weights):
    assert weights_of_records([Record("row", {"weight": each}) for each in written], None) == weights


@pytest.mark.parametrize(
    ("weight", "message"),
    [(-1, "the weight -1 is not"), ("5 kg", "pass weight=False"), (None, "other tasks have"), (0, "Every task has")],
)
def test_a_weight_that_cannot_count_is_refused(weight, message):
    with pytest.raises(InputError, match=message):
        esel.select(["a"], [{"id": 1, "weight": 0}, {"id": 2, "weight": weight}], 1, solves=lambda *_: True)
