import numpy as np
import pytest
from scipy.stats import binomtest

import esel
from esel import instances
from esel.core.outcomes import MISSED, SOLVED, UNASKED, UNKNOWN, TaskLabel
from esel.core.settings import Settings
from esel.objectives import coverage, theta
from esel.selection.estimation import paired, score
from esel.selection.feedback.board import joint
from esel.selection.planner import BudgetPlanner, CallCosts
from esel.selection.problem import arrange
from esel.selection.stages import Selection
from tests.support.effort import SLOW
from tests.support.tables import random_table


def card(*links, units=None):
    labels = [TaskLabel(str(unit)) for unit in units or range(np.shape(links[0])[-1])]
    return score([np.atleast_2d(link).astype(np.int8) for link in links], labels)


def interval(status, units):
    return card(status, units=units).interval()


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
    assert joint(cells).tolist() == [MISSED, UNKNOWN, SOLVED, UNKNOWN, UNASKED]


def test_gains_are_not_inflated_where_only_successes_decide_a_task():
    first = [SOLVED] * 50 + [MISSED] * 50
    second = [UNASKED] * 90 + [SOLVED] * 2 + [MISSED] * 8
    assert card(first, second).steps == pytest.approx([0.5, 0.6])


def test_only_the_committee_and_the_best_singles_see_held_out_tasks_and_its_value_there_is_exact():
    table, asked = random_table(2, 10, 400), set()

    def solves(task, candidate):
        asked.add((candidate, task))
        return table[candidate, task]

    result = esel.select(range(10), range(400), 3, solves=solves, budget=3000)
    problem = arrange(["a"], [TaskLabel(str(task)) for task in range(400)], Settings(k=1))
    held_out = [int(task.id) for task in problem.tasks[problem.n_selection :]]
    singles = map(int, result.holdout.against[0].committee)
    assert {candidate for candidate, task in asked if task in held_out} <= {*result.committee, *singles}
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
    problem = arrange(list("abcde"), [TaskLabel(str(task)) for task in range(1000)], Settings(k=3, budget=200))
    selection = Selection(problem, BudgetPlanner(problem, 200, CallCosts()))
    next(selection.steps(None))  # nothing is paid for yet
    assert "about 16 tasks" in selection.warnings[0]
    assert "Raise budget or holdout_budget" in selection.warnings[0]

    result = esel.select(range(5), range(1000), 3, solves=lambda t, c: t % 5 == c, budget=200)
    (warning,) = result.warnings
    assert f"had {result.holdout.tasks} tasks, too few to tell much. Raise budget or holdout_budget" in warning


@pytest.mark.parametrize(("ours", "theirs", "noise"), [(6, 4, True), (9, 1, False), (0, 0, True)])
def test_a_lead_over_the_best_singles_is_paired(ours, theirs, noise):
    both = [1] * 150 + [0] * (50 - ours - theirs)
    tasks, lead, (low, high) = paired(card([1] * ours + [0] * theirs + both), card([0] * ours + [1] * theirs + both))
    assert (tasks, lead, low < 0 < high) == (200, (ours - theirs) / 200, noise)


@pytest.mark.parametrize("feedback", ["binary", "pairwise"])
def test_intervals_cover_the_truth_at_their_stated_rate(feedback):
    """Synthetic: each run draws 240 tasks from a population on which every committee's true value is known."""
    population = instances.specialists(9, 30_000, topics=3, binary=feedback == "binary")
    truth = coverage if feedback == "binary" else theta
    rng, held, led = np.random.default_rng(0), [], []
    for seed in range(200 if SLOW else 100):
        result = esel.replay(population[:, rng.integers(30_000, size=240)], 2, budget="20%", seed=seed, max_rounds=6)
        value, (other, _) = truth(population, result.committee), result.holdout.against
        held.append(result.holdout.interval[0] <= value <= result.holdout.interval[1])
        led.append(other.interval[0] <= value - truth(population, list(map(int, other.committee))) <= other.interval[1])
    assert np.mean(held) >= 0.93
    assert np.mean(led) >= 0.93


def nested(task, candidate):
    return task % 10 < {"a": 8, "b": 6, "c": 1}[candidate]


def test_members_that_were_checked_in_another_order_keep_their_value(tmp_path):
    first, second = (
        esel.select([*"abc"], range(400), 2, solves=nested, include=order, budget=2000, out=tmp_path)
        for order in (["a", "b"], ["b", "a"])
    )
    assert second.holdout.value == first.holdout.value == pytest.approx(0.8, abs=0.08)
    assert [member.holdout_adds for member in first.members] == [first.holdout.value, 0]
    assert [member.holdout_adds for member in second.members] == [None, None]
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("method", ["adaptive", "fixed"])
def test_an_audit_in_another_order_finds_the_same_value(tmp_path, method):
    orders = (["a", "b"], ["b", "a"])
    audits = [esel.audit([*"abc"], range(50), [each], solves=nested, method=method, out=tmp_path) for each in orders]
    assert [audit.value for audit in audits] == [0.8, 0.8]
