"""Drives selectors over synthetic tables."""

import itertools
import math

import numpy as np

from esel.core.outcomes import TIED, TaskLabel
from esel.core.settings import Settings
from esel.selection.feedback.protocol import drive
from esel.selection.objectives.registry import objective_for
from esel.selection.planner import BudgetPlanner, CallCosts
from esel.selection.problem import AUDITS, Problem, arrange
from esel.selection.selectors.registry import selector_for
from esel.selection.stages import Selection


def random_table(seed, m, n):
    rng = np.random.default_rng(seed)
    skill = rng.uniform(0.02, 0.9, (m, 4))[:, rng.integers(4, size=n)] * rng.uniform(0.1, 1, (m, 1))
    return (rng.random((m, n)) < skill).astype(np.int8)


def random_scores(seed, m, n, levels=1000):
    rng = np.random.default_rng(seed)
    return np.floor((rng.random((m, n)) + rng.random((m, 3))[:, rng.integers(3, size=n)]) * levels / 2)


def play(method, table, feedback="binary", budget=math.inf, audited=(), **settings):
    """The bare selector, with rows and columns in the table's own order."""
    (m, n), settings = table.shape, Settings(**{"k": 1, "holdout": 0, **settings})
    calls_per_query = arrange(["a"], [TaskLabel("t")], Settings(k=1, holdout=0), feedback).calls_per_query
    tasks = [TaskLabel("t")] * n
    problem = Problem(
        settings,
        feedback,
        objective_for(feedback),
        method,
        calls_per_query,
        list(map(str, range(m))),
        tasks,
        n,
        list(audited),
    )
    assert bool(audited) == (method in AUDITS)
    board = Selection(problem, BudgetPlanner(problem, budget, CallCosts(), None)).board

    def answer(batch):
        ours = table[batch.candidates, batch.tasks]
        if batch.rivals is None:
            return ours.astype(np.int8)
        theirs = table[batch.rivals, batch.tasks]
        return np.where(ours == theirs, TIED, ours > theirs).astype(np.int8)

    return board, drive(selector_for(problem)(board, problem), answer)


def all_values(table, k, feedback, include=()):
    """Brute force: every committee with its value, in lexicographic order."""
    committees = (list(each) for each in itertools.combinations(range(len(table)), k) if set(include) <= set(each))
    return [(committee, objective_for(feedback).value(table, committee)) for committee in committees]


def best_value(table, k, feedback):
    return max(value for _, value in all_values(table, k, feedback))
