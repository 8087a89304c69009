import numpy as np
import pytest
from scipy.stats import binomtest

import esel
from esel.problem import TaskLabel, arrange
from esel.selectors.board import MISSED, SOLVED, UNASKED, UNKNOWN, Board
from esel.selectors.estimates import gains
from esel.selectors.holdout import interval
from esel.settings import Settings
from tests.support.tables import coverage, random_table


def test_without_clusters_the_interval_is_clopper_pearson():
    status = np.array([SOLVED] * 31 + [MISSED] * 11)
    assert interval(status, list(map(str, range(42)))) == pytest.approx(list(binomtest(31, 42).proportion_ci()))


def test_translations_of_one_question_count_once():
    status = np.array([SOLVED] * 30 + [MISSED] * 10)
    clustered = interval(np.repeat(status, 6), [str(task // 6) for task in range(240)])
    assert clustered == pytest.approx(interval(status, list(map(str, range(40)))))


def test_the_interval_spans_both_readings_of_unknown_tasks():
    low, high = interval(np.array([SOLVED] * 20 + [UNKNOWN] * 10 + [MISSED] * 10), list(map(str, range(40))))
    assert (low, high) == pytest.approx((binomtest(20, 40).proportion_ci().low, binomtest(30, 40).proportion_ci().high))


def test_a_task_is_no_miss_while_a_member_is_unknown():
    cells = np.array([[MISSED, MISSED, UNKNOWN, UNKNOWN, UNKNOWN], [MISSED, UNKNOWN, SOLVED, MISSED, UNASKED]])
    assert Board(cells, committee=[0, 1]).status().tolist() == [MISSED, UNKNOWN, SOLVED, UNKNOWN, UNASKED]


def test_gains_are_not_inflated_where_only_successes_decide_a_task():
    first = [SOLVED] * 50 + [MISSED] * 50
    second = [UNASKED] * 90 + [SOLVED] * 2 + [MISSED] * 8
    assert gains(np.array([first, second])) == pytest.approx([0.5, 0.1])


def test_only_the_committee_sees_held_out_tasks_and_its_value_there_is_exact():
    table, asked = random_table(2, 10, 400), set()

    def solves(task, candidate):
        asked.add((candidate, task))
        return table[candidate, task]

    result = esel.select(range(10), range(400), 3, solves=solves, budget=2000)
    problem = arrange(["a"], [TaskLabel(str(task)) for task in range(400)], Settings(k=1))
    held_out = [int(task.id) for task in problem.tasks[problem.n_selection :]]
    assert {candidate for candidate, task in asked if task in held_out} <= set(result.committee)
    assert result.holdout.tasks == len(held_out)
    assert result.holdout.value == pytest.approx(coverage(table[:, held_out], result.committee))
    assert result.members[0].holdout_adds == pytest.approx(table[result.committee[0], held_out].mean())


def test_clusters_stay_together_and_new_tasks_move_nothing():
    def split(count):
        problem = arrange(["a"], [TaskLabel(f"t{n}", f"c{n % 100}") for n in range(count)], Settings(k=1))
        return problem.tasks[: problem.n_selection], problem.tasks[problem.n_selection :]

    selection, held_out = split(300)
    assert not {task.cluster for task in selection} & {task.cluster for task in held_out}
    assert 15 <= len(held_out) / 3 <= 35
    assert [[task for task in side if int(task.id[1:]) < 300] for side in split(500)] == [selection, held_out]


def test_a_check_too_small_to_tell_anything_is_announced():
    result = esel.select(range(5), range(1000), 3, solves=lambda t, c: t % 5 == c, budget=200)
    assert "only 13 tasks" in result.warnings[0]
    assert "Raise budget or holdout_budget" in result.warnings[0]
