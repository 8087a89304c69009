"""Recovers rankings from comparisons: quicksort, on all tasks and all their segments at once.

A round compares every unplaced candidate with its segment's pivot, so there are about 2 log2(m) rounds. Each
comparison places someone, so it ends under any judge, cycles included.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from esel.selectors.pair_board import PairBoard
from esel.selectors.protocol import MISSED, SOLVED, UNKNOWN, Asking, Floats, Indices

SORT_OVERHEAD = 1.3  # comparisons to allow for, against the least possible


def sort(
    board: PairBoard, pool: Indices, tasks: Indices, depth: Callable[[Indices], Indices] | None = None
) -> Asking[Floats]:
    """For each task (row), how many of the pool are strictly better than each one; NaN if that is unknown.

    Pivots are the middle of a segment in the pool's order, so list the likely best first. `depth` may say, from
    the places so far, how far down each task's ranking matters; segments from there on are left as ties.
    """
    size = len(pool)
    places = np.zeros((len(tasks), size), dtype=np.intp)  # those above one's segment
    placed, lost = np.zeros((2, len(tasks), size), dtype=np.bool_)
    starts = np.arange(len(tasks))[:, None] * size

    def count(segments: Indices, chosen: NDArray[np.bool_]) -> Indices:
        return np.bincount(segments[chosen], minlength=places.size)[segments]

    while True:
        segments = starts + places
        sizes = count(segments, np.ones_like(placed))
        moving = ~placed & (sizes > 1)
        if depth:
            moving &= places < depth(places)[:, None]
        if not moving.any():
            return np.where(lost, np.nan, places)
        pivots = np.take_along_axis(np.argsort(places, axis=1, kind="stable"), places + (sizes - 1) // 2, axis=1)
        is_pivot = pivots == np.arange(size)
        rows, items = np.broadcast_to(pool, places.shape), board.items(tasks[:, None], pool[pivots])
        yield from board.buy(rows[moving], items[moving])
        outcomes = board.compare(rows, items)
        unknown = moving & (outcomes == UNKNOWN)
        # If nobody could be compared with a pivot, the pivot is the one at fault: the others go on without it.
        blind = moving & (count(segments, unknown) == sizes - 1)
        faulty = blind & (sizes > 2)  # of two, it could be either
        above = moving & np.where(faulty, ~is_pivot, outcomes == SOLVED)
        below = moving & (outcomes == MISSED)
        level = moving & ~above & ~below
        lost |= np.where(faulty, is_pivot, unknown | blind)
        places += np.where(level, count(segments, above), 0) + np.where(below, sizes - count(segments, below), 0)
        placed |= level


def as_scores(places: Floats) -> Floats:
    """Candidates x tasks, higher being better. One whose place is unknown gets its usual place."""
    known = ~np.isnan(places)
    usual = (np.nansum(places, axis=0) + places.shape[1] / 2) / (known.sum(axis=0) + 1)
    return np.ascontiguousarray(-np.where(known, places, usual).T)
