"""Partial credit: `feedback: score`. The tables are synthetic."""

import itertools

import numpy as np
import pytest

import esel
from esel.core.outcomes import TaskLabel
from esel.core.settings import Settings
from esel.selection.exact.best_score import best_by_score
from esel.selection.exact.instance import Question
from esel.selection.problem import METHODS, arrange
from tests.support.commands import answer


def table(seed=0, tasks=400):
    """Rows 0 and 1 have the best means. Rows 2 and 3 are best together, and never get full marks."""
    rng = np.random.default_rng(seed)
    means = np.array([[0.6, 0.6], [0.6, 0.6], [0.85, 0.1], [0.1, 0.85], [0.3, 0.3]])[:, np.arange(tasks) % 2]
    return np.round(means + rng.uniform(-0.1, 0.1, means.shape), 3)


def held_out(tasks, seed=0):
    problem = arrange("ab", [TaskLabel(str(task)) for task in range(tasks)], Settings(k=1, seed=seed))
    return [int(task.id) for task in problem.tasks[problem.n_selection :]]


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_is_the_best_mean_of_the_best_member(seed):
    rng = np.random.default_rng(seed)
    scores, costs = rng.random((9, 30)) ** 3, rng.integers(1, 5, 9)
    limit = int(costs[0] + np.sort(costs[1:])[:2].sum() + 2)
    for options in ({}, {"include": [0], "costs": costs, "max_cost": limit}):
        allowed = [
            list(rows)
            for rows in itertools.combinations(range(9), 3)
            if not options or (0 in rows and costs[list(rows)].sum() <= limit)
        ]
        best = esel.optimum(scores, 3, feedback="score", **options)
        assert best.optimal
        assert best.value == pytest.approx(max(scores[rows].max(axis=0).mean() for rows in allowed))
    cut = best_by_score(Question(scores, "score", 3, []), max_cells=0)
    assert (cut.bound or scores[cut.members].max(axis=0).mean()) >= esel.optimum(
        scores, 3, feedback="score"
    ).value - 1e-8


@pytest.mark.parametrize("method", METHODS["binary"])
def test_every_binary_method_runs_and_the_held_out_figure_is_of_real_scores(method, tmp_path):
    scores = table()
    options = {"method": method, "feedback": "score", "budget": "90%" if method not in ("erm", "top-k") else None}
    recorded = esel.replay(scores, 2, **options)
    live = esel.select(range(5), range(400), 2, solves=lambda task, row: scores[row, task], out=tmp_path, **options)
    assert "partial credit" in (tmp_path / "report.html").read_text()
    for result in (recorded, live):
        columns = held_out(400)[: result.holdout.tasks]
        true = scores[result.committee][:, columns].max(axis=0).mean()
        assert (result.feedback, result.holdout.value) == ("score", pytest.approx(true))
        assert result.holdout.interval[0] < true < result.holdout.interval[1]
        if method in ("erm", "budgeted", "top-k"):
            assert sorted(result.committee) == ([0, 1] if method == "top-k" else [2, 3])


@pytest.mark.parametrize("method", ["fixed", "adaptive"])
def test_an_audit_allows_for_the_luck_of_the_thresholds(method):
    scores, held = np.random.default_rng(0).random(40), []
    for seed in range(20):
        options = {"feedback": "score", "method": method, "seed": seed}
        result = esel.audit([0], range(40), [[0]], solves=lambda task, _: scores[task], **options)
        assert result.guarantee.holds
        held.append(result.interval[0] <= scores.mean() <= result.interval[1])
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize("method", ["greedy", "adaptive-greedy"])
def test_a_method_that_sees_only_thresholds_promises_nothing(method):
    scores = np.array([[0.6, 0.6], [0.2, 0.2], [0.1, 0.1]])
    results = [esel.replay(scores, 1, feedback="score", method=method, holdout=0, seed=seed) for seed in range(10)]
    assert min(result.value for result in results) < 0.25
    assert not any(result.guarantee.holds for result in results)
    assert esel.replay(scores, 1, feedback="score", holdout=0).guarantee.holds


def test_an_unknown_score_is_no_miss_and_widens_the_interval():
    scores = table()
    whole = esel.replay(scores, 2, feedback="score", include=[2, 3]).holdout
    scores[3, ::5] = np.nan
    gaps = esel.replay(scores, 2, feedback="score", include=[2, 3]).holdout
    assert gaps.value == pytest.approx(whole.value, abs=0.03)
    assert gaps.interval[0] < whole.interval[0] < whole.interval[1] <= gaps.interval[1]
    assert esel.replay(scores, 2, feedback="score", include=[2, 3], on_error="miss").holdout.value < whole.value - 0.03


def test_scores_must_be_asked_for_and_be_from_0_to_1():
    with pytest.raises(esel.InputError, match="set feedback: score"):
        esel.select([1, 2], range(9), 1, solves=lambda *_: 0.5)
    with pytest.raises(esel.InputError, match="returned 7"):
        esel.select([1, 2], range(9), 1, solves=lambda *_: 7, feedback="score")
    with pytest.raises(esel.InputError, match="from 0 to 1"):
        esel.replay(table() * 10, 2, feedback="score")


def test_the_commands_take_a_table_of_scores(tmp_path):
    rows = [f"c{row},t{task},{score}\n" for (row, task), score in np.ndenumerate(table(tasks=60))]
    (path := tmp_path / "f1.csv").write_text("candidate,task,score\n" + "".join(rows[1:]))
    flags = ["-k", 2, "--feedback", "score", "--missing", "miss"]
    best, chosen = (
        answer("opt", path, *flags),
        answer("select", path, *flags, "--holdout", 0, "--out", tmp_path / "out"),
    )
    assert (best["committee"], sorted(chosen["committee"])) == (["c2", "c3"], ["c2", "c3"])
    assert chosen["value"] == pytest.approx(best["value"])
    assert "partial credit worth" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("schedule", ["rounds", "async"])
def test_a_grader_may_give_partial_credit(project, schedule):
    (project.folder / "own.py").write_text(
        "def check(answer, task):\n    return 0.75 if task['gold'] in answer else 0.25\n"
    )
    project.config |= {"method": "erm", "schedule": schedule}
    covered = project.run()
    project.config |= {"grader": "own:check", "feedback": "score"}
    result = project.run()
    assert result.value == pytest.approx(0.25 + 0.5 * covered.value)
    assert result.holdout.value == pytest.approx(0.25 + 0.5 * covered.holdout.value)
