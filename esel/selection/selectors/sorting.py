"""Recovers rankings from comparisons: quicksort, on all tasks and all their segments at once.

A round compares every unplaced candidate with its segment's pivot, so there are about 2 log2(m) rounds. Each
comparison places someone, so it ends under any judge, cycles included. Where batches may overlap, each segment goes
on as soon as its own comparisons are in.
"""

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, SOLVED, UNASKED, UNKNOWN, Cells, Floats, Indices
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking
from esel.selection.selectors.unknown import suspected

SORT_OVERHEAD = 1.3  # comparisons to allow for, against the least possible
WORTH_RETRACING = 0.3  # the share of its segment that an earlier pivot must have met


class KnownComparisons:
    """The comparisons that a board holds at this moment."""

    def __init__(self, board: PairBoard) -> None:
        self._shape = board.n_tasks, board.m
        self.tasks, *self._sides, _ = board.comparisons()

    def among(self, pool: Indices, tasks: Indices) -> Indices:
        """The two ends of each one within this pool and these tasks, as places in a flat tasks x pool array."""
        lines, places = (np.full(size, -1) for size in self._shape)
        lines[tasks], places[pool] = np.arange(len(tasks)), np.arange(len(pool))
        line, ends = lines[self.tasks], places[np.array(self._sides)]
        return np.asarray((line * len(pool) + ends)[:, (line >= 0) & (ends >= 0).all(axis=0)])


def sort(board: PairBoard, pool: Indices, tasks: Indices) -> Asking[Floats]:
    """For each task (row), how many of the pool are strictly better than each one; NaN if that is unknown."""
    ranking = Ranking(board, pool, tasks)
    while (yield from ranking.refine()):
        pass
    return ranking.places()


class Ranking:
    """A sort in progress. Pivots are chosen by the pool's order, so list the likely best first.

    Given the comparisons that were `paid` for before, it takes their pivots again, and so retraces an earlier sort.
    """

    def __init__(self, board: PairBoard, pool: Indices, tasks: Indices, paid: KnownComparisons | None = None) -> None:
        self._board, self._pool, self._tasks = board, pool, tasks
        self._paid = paid.among(pool, tasks) if paid else np.empty((2, 0), dtype=np.intp)
        self.above = np.zeros((len(tasks), len(pool)), dtype=np.intp)  # how many are above one's segment
        self.comparisons, self._merit = 0, np.arange(len(pool))
        self._placed, self._lost, self.waiting = np.zeros((3, *self.above.shape), dtype=np.bool_)
        self._pivots = np.zeros_like(self.above)  # of the segments that are `waiting` for some comparison

    def places(self) -> Floats:
        """Those whom nothing has told apart yet share a place."""
        return np.where(self._lost, np.nan, self.above)

    def unsettled(self, depth: Indices | None = None) -> NDArray[np.bool_]:
        """Who shares a segment with others, without being known to tie with them, above each task's `depth`."""
        unsettled: NDArray[np.bool_] = ~self._placed & (self._count(np.ones_like(self._placed)) > 1)
        return unsettled if depth is None else unsettled & (self.above < depth[:, None])

    def learn_order(self) -> None:
        """From now on, choose pivots by how each has done on these tasks so far."""
        middles = (2 * self.above + self._count(np.ones_like(self._placed))).sum(axis=0)
        self._merit = middles.argsort(kind="stable").argsort()

    def _count(self, chosen: NDArray[np.bool_]) -> Indices:
        """For each one, how many of its segment are chosen."""
        segments = np.arange(len(self._tasks))[:, None] * len(self._pool) + self.above
        return np.asarray(np.bincount(segments[chosen], minlength=segments.size)[segments])

    def retrace(self) -> None:
        """Sort as far as the paid comparisons go, buying none. Whoever they leave out has no place."""
        self._lost = self._meetings() == 0
        self._placed |= self._lost
        self.above += self._lost * self._count(~self._lost)
        while True:
            pivots, met = self._paid_pivots()
            if not (moving := self.unsettled() & (met > 0)).any():
                return
            outcomes = self._board.compare(*self._queries(pivots))
            self._split(moving, pivots, np.where(outcomes == UNASKED, UNKNOWN, outcomes))

    def _meetings(self) -> Indices:
        """With how many of its segment each one had been compared."""
        ends = self._paid[:, np.equal(*self.above.ravel()[self._paid])]
        return np.bincount(ends.ravel(), minlength=self.above.size).reshape(self.above.shape)

    def _paid_pivots(self) -> tuple[Indices, Indices]:
        """For each one, who in its segment had met the most of the others, and how many."""
        meetings = self._meetings()
        pivots = np.take_along_axis(np.argsort(self.above * len(self._pool) - meetings, kind="stable"), self.above, 1)
        return pivots, np.take_along_axis(meetings, pivots, axis=1)

    def _queries(self, pivots: Indices) -> tuple[Indices, Indices]:
        return np.broadcast_to(self._pool, pivots.shape), self._board.items(self._tasks[:, None], self._pool[pivots])

    def refine(self, depth: Indices | None = None, aim: float = 0.5) -> Asking[bool]:
        """One round, unless it is finished. A segment that reaches below `depth` gets its pivot at the share `aim`."""
        board, pool, places = self._board, self._pool, self.above
        if not (moving := self.unsettled(depth) | self.waiting).any():
            return False
        sizes = self._count(np.ones_like(moving))
        shares = 0.5 if depth is None else np.where(places + sizes >= depth[:, None], aim, 0.5)
        order = np.argsort(places * len(pool) + self._merit, axis=1)
        pivots = np.take_along_axis(order, places + ((sizes - 1) * shares).astype(np.intp), axis=1)
        if self._paid.size:
            paid, met = self._paid_pivots()
            pivots = np.where(met >= WORTH_RETRACING * sizes, paid, pivots)
        rows, items = self._queries(pivots := np.where(self.waiting, self._pivots, pivots))
        yield from (
            board.submit(rows[moving], items[moving])
            if board.meter.overlaps
            else board.buy(rows[moving], items[moving])
        )
        outcomes = board.compare(rows, items)
        self.waiting, self._pivots = moving & (self._count(moving & (outcomes == UNASKED)) > 0), pivots
        self._split(moving & ~self.waiting, pivots, outcomes)
        return True

    def _split(self, moving: NDArray[np.bool_], pivots: Indices, outcomes: Cells) -> None:
        places, count, is_pivot = self.above, self._count, pivots == np.arange(len(self._pool))
        sizes = count(np.ones_like(moving))
        self.comparisons += int((moving & ~is_pivot).sum())
        unknown = moving & (outcomes == UNKNOWN)
        # If nobody could be compared with a pivot, the pivot is the one at fault: the others go on without it.
        blind = moving & (count(unknown) == sizes - 1)
        faulty = blind & (sizes > 2)  # of two, it could be either
        above = moving & np.where(faulty, ~is_pivot, outcomes == SOLVED)
        below = moving & (outcomes == MISSED)
        level = moving & ~above & ~below
        self._lost |= np.where(faulty, is_pivot, unknown | blind)
        self.above = places + np.where(level, count(above), 0) + np.where(below, sizes - count(below), 0)
        self._placed |= level


def as_scores(places: Floats) -> Floats:
    """Candidates x tasks, higher being better. One whose place is unknown is put well below its usual place."""
    known, last = ~np.isnan(places), max(1, places.shape[1] - 1)
    supposed = last * suspected(np.nansum(places, axis=0) / last, known.sum(axis=0)) + 1e-3
    return np.ascontiguousarray(-np.where(known, places, supposed).T)
