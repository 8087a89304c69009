"""Pairwise selection on a fixed number of paid queries: rank a pool that halves, and solve among the survivors.

Each stage ranks the pool on the next tasks, finds the best committee on all tasks so far, and keeps it with the
candidates that beat it most often. Those are both its worst rivals and its likeliest improvements. Only the top of
a ranking bears on theta, so later stages leave the rest unsorted.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from esel import objectives
from esel.budget import sort_comparisons
from esel.objectives import Scores
from esel.problem import Problem
from esel.selectors.budgeted import NO_GUARANTEE
from esel.selectors.exhaustive import erm, in_order_of_gain, solve
from esel.selectors.pair_board import PairBoard
from esel.selectors.protocol import Asking, Ending, Exhausted, Indices
from esel.selectors.sorting import SORT_OVERHEAD, as_scores, sort

SEARCH_SLICES = 20
WAVES = 3  # in a stage; each learns what a task really costs, and improves the pivots for the next
NEAR_MISS = 0.5  # matching the second-best member counts for this much of beating the best


def budgeted_pairwise(board: PairBoard, problem: Problem) -> Asking[Ending]:
    meter, k = board.meter, problem.settings.k
    if SORT_OVERHEAD * board.n_tasks * _price(board, board.m) <= meter.budget:
        return (yield from erm(board, problem, whole=True))
    sizes = _pool_sizes(board.m, 2 * k + 4, meter.rounds_left)
    pool, places = np.arange(board.m), np.empty((0, board.m))
    committee: list[int] = []
    with suppress(Exhausted):
        for stage, size in enumerate(sizes):
            pool, places, meter.contenders = pool[:size], places[:, :size], size
            keep_back, price = meter.budget * (1 - 1 / (len(sizes) - stage)), SORT_OVERHEAD * _price(board, size)
            spare_rounds = meter.rounds_left / (len(sizes) - stage) / _sort_rounds(size)
            waves = int(max(1, min(WAVES + (size == sizes[-1]), spare_rounds)))
            for wave in range(waves):
                # A wave that runs out of money is lost whole, so the last stage feels its way to the end.
                share = (meter.budget - keep_back) / (1 if keep_back and committee else min(2, waves - wave))
                count = max(int(share / price), 0 if committee else 1)
                if not len(tasks := np.arange(len(places), min(board.n_tasks, len(places) + count))):
                    continue
                paid, compared = meter.distinct, board.n_compared
                places = np.vstack([places, (yield from sort(board, pool, tasks, _depth(np.isin(pool, committee))))])
                meter.read(candidate=board.n_compared - compared)
                price = max(1, 1.1 * (meter.distinct - paid) / len(tasks))
                scores = as_scores(places)
                committee = _best(board, problem, scores, pool)
                order = _by_usefulness(scores, np.isin(pool, committee))
                pool, places = pool[order], places[:, order]
    return Ending(True, False, NO_GUARANTEE)


def _price(board: PairBoard, size: int) -> int:
    """Of ranking this many on one task, their answers included."""
    return board.prices.of_task(size, sort_comparisons(size))


def _sort_rounds(size: int) -> float:
    return 2.5 * math.log2(size)


def _pool_sizes(m: int, final: int, rounds: float) -> list[int]:
    sizes = [m]
    while sizes[-1] > final:
        sizes.append(max(final, math.ceil(sizes[-1] / 2)))
    while len(sizes) > 1 and sum(map(_sort_rounds, sizes)) > rounds:
        del sizes[1]
    return sizes


def _depth(members: NDArray[np.bool_]) -> Callable[[Indices], Indices] | None:
    """Down to the second-best member, which settles the committee's value and that of every single swap."""
    if members.sum() < 2:
        return None
    return lambda places: np.sort(places[:, members], axis=1)[:, 1] + 1


def _best(board: PairBoard, problem: Problem, scores: Scores, pool: Indices) -> list[int]:
    """Seat the pool's best committee, and record what is known of it."""
    committee, _ = solve(scores, problem, problem.settings.k, pool, SEARCH_SLICES)
    board.committee[:] = in_order_of_gain(scores, committee, problem, pool)
    rates = np.full(board.m, np.nan)
    rates[pool] = objectives.rival_coverage(scores, np.flatnonzero(np.isin(pool, committee)).tolist())
    board.findings.rival_rates = rates
    if len(pool) == board.m:
        board.findings.singles = pool[np.argsort(-scores.sum(axis=1), kind="stable")].tolist()
    return committee


def _by_usefulness(scores: Scores, members: NDArray[np.bool_]) -> Indices:
    ranked = np.sort(scores[members], axis=0)
    threat = (scores > ranked[-1]).mean(axis=1) + NEAR_MISS * (scores >= ranked[-min(2, len(ranked))]).mean(axis=1)
    return np.lexsort((-scores.mean(axis=1), -threat, ~members))
