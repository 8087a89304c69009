"""Pairwise selection on a fixed number of paid queries: rank a pool that halves, and solve among the survivors.

Each stage ranks the pool on the next tasks, finds the best committee on all tasks so far, and keeps it with the
candidates that beat it most often. Those are both its worst rivals and its likeliest improvements. Only the top of
a ranking bears on theta, so later stages leave the rest unsorted.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from esel import objectives
from esel.budget import sort_comparisons
from esel.objectives import Scores
from esel.problem import Problem
from esel.selectors.budgeted import NO_GUARANTEE
from esel.selectors.estimates import first_of
from esel.selectors.exhaustive import erm, in_order_of_gain, solve
from esel.selectors.pair_board import PairBoard
from esel.selectors.protocol import Asking, Ending, Exhausted, Floats, Indices
from esel.selectors.sorting import as_scores, sort

SEARCH_SLICES = 20
P = dict(final=(2, 4), nth=2, last=2.0, soft=0.3, ratio=2)


def budgeted_pairwise(board: PairBoard, problem: Problem) -> Asking[Ending]:
    meter, k = board.meter, problem.settings.k
    if 1.25 * board.n_tasks * board.prices.of_task(board.m, sort_comparisons(board.m)) <= meter.budget:
        return (yield from erm(board, problem, whole=True))
    sizes = [board.m]
    while sizes[-1] > (final := P['final'][0] * k + P['final'][1]):
        sizes.append(max(final, math.ceil(sizes[-1] / P['ratio'])))
    pool, places = np.arange(board.m), np.empty((0, board.m))
    committee: list[int] = []
    with suppress(Exhausted):
        for stage, size in enumerate(sizes):
            pool, places = pool[:size], places[:, :size]
            meter.contenders, left = size, len(sizes) - stage - 1
            keep_back = meter.budget * (1 - 1 / (left + P['last'])) if left else 0
            price = float(board.prices.of_task(size, sort_comparisons(size)))
            for wave in range(3 if left else 4):
                share = (meter.budget - keep_back) * (0.4 if wave == 0 and stage == 0 else 1)
                tasks = np.arange(len(places), min(board.n_tasks, len(places) + max(int(share / price), not len(places))))
                if not len(tasks):
                    break
                paid = meter.distinct
                found = yield from sort(board, pool, tasks, _depth(np.isin(pool, committee)))
                meter.read(candidate=meter.distinct - paid)
                price = max(1, 1.05 * (meter.distinct - paid) / len(tasks))
                places = np.vstack([places, found])
                scores = as_scores(places)
                committee, _ = solve(scores, problem, k, pool, SEARCH_SLICES)
                order = _usefulness(scores, np.isin(pool, committee))
                pool, places = pool[order], places[:, order]
                board.committee[:] = committee
    return Ending(True, False, NO_GUARANTEE)


def _depth(members):
    if members.sum() < P['nth']:
        return None
    return lambda places: np.sort(places[:, members], axis=1)[:, P['nth'] - 1] + 1


def _usefulness(scores, members):
    ranked = np.sort(scores[members], axis=0)
    beats = (scores > ranked[-1]).mean(1)
    second = (scores >= ranked[-min(2, len(ranked))]).mean(1)
    return np.argsort(-(members * 10 + beats + P['soft'] * second + 1e-3 * scores.mean(1) / len(scores)), kind="stable")
