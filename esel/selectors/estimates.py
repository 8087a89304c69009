"""What can be said from the outcomes already on a board, without buying more."""

import numpy as np
from numpy.typing import NDArray

from esel.selectors.board import MISSED, SOLVED, Board, Cells, Indices

PRIOR_OUTCOMES = 2
CAUTION = 1.0


def rank(board: Board, candidates: Indices) -> Indices:
    """These candidates, best first, by how often they solve what the committee is known to miss.

    Ties, which include having seen no miss at all, go to the candidate that is better alone.
    """
    cells = board.cells[candidates]
    rescue = _cautious_rates(cells[:, board.status() == MISSED])
    return candidates[np.lexsort((-_cautious_rates(cells), -rescue))]


def _cautious_rates(cells: Cells) -> NDArray[np.float64]:
    """Each row's success rate, drawn toward the rows' mean and lowered by its standard error.

    Rows have unequal numbers of outcomes, and a lucky few must not outrank a good record of many.
    """
    solved, seen = (cells == SOLVED).sum(axis=1), (cells >= MISSED).sum(axis=1)
    mean = (solved.sum() + 0.5) / (seen.sum() + 1)
    weight = seen + PRIOR_OUTCOMES
    rates = (solved + PRIOR_OUTCOMES * mean) / weight
    return np.asarray(rates - CAUTION * np.sqrt(mean * (1 - mean) / weight))


def fill_seats(board: Board, k: int) -> None:
    """Complete the committee greedily."""
    while len(board.committee) < k:
        board.committee.append(int(rank(board, board.outsiders())[0]))


def gains(members: Cells) -> list[float]:
    """The share of tasks that each member (row) adds to those before it. They sum to the coverage.

    A member's rescue rate is taken over the tasks that all before it are known to miss and on which it has an
    outcome. Averaging over decided tasks instead would run high, since one success decides a task and a miss
    takes every member. With every cell known, this is exact.
    """
    added = []
    uncovered = 1.0
    for row in range(len(members)):
        outcomes = members[row, (members[:row] == MISSED).all(axis=0)]
        rate = int((outcomes == SOLVED).sum()) / max(1, int((outcomes >= MISSED).sum()))
        added.append(uncovered * rate)
        uncovered -= added[-1]
    return added
