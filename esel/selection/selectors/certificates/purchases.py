"""Which cells to buy so that rivals get rejected. It rests on a model's guesses, which affect only the cost."""

import itertools

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, SOLVED, UNASKED, Cells, Indices
from esel.selection.selectors.certificates.bounds import UNIT, Bounds
from esel.selection.selectors.certificates.rivals import Rivals

CERTAIN_DISCOUNT = 0.7  # cells bought for the certain bound serve more of the other rivals
STEP = 0.9  # one purchase aims to lower a rival's gap to this share of itself
EXPLORING = 0.25  # the share of its open tasks that a rival gets, if it is not expected to be rejected at all
MOST_ENTRIES = 20_000_000  # looked at for one batch


class Purchase:
    """Owns one batch while it is planned. Each planned cell is taken to come out as in one guessed table.

    It writes those guesses into the cells and the bounds that it is given, which must not be used for a proof after.
    """

    def __init__(
        self,
        cells: Cells,
        bounds: Bounds,
        miss_chances: NDArray[np.float32],
        guessed: NDArray[np.bool_],
        usable: NDArray[np.bool_],
    ) -> None:
        """Only the `usable` bounds are aimed at."""
        self._cells, self._bounds, self._guessed, self._usable = cells, bounds, guessed, usable
        self._chances = np.where(cells == UNASKED, miss_chances, cells == MISSED)
        self._planned: list[Indices] = [np.empty((2, 0), dtype=np.intp)]
        self._count = self._entries = 0

    def suppose(self, rows: Indices, tasks: Indices) -> None:
        solved = self._guessed[rows, tasks]
        self._cells[rows, tasks], self._chances[rows, tasks] = np.where(solved, SOLVED, MISSED), ~solved
        self._bounds.add_misses(rows[~solved], tasks[~solved])

    def plan(self, rivals: Rivals, first: list[Indices], allowed: int, ours: list[int], size: int) -> Indices:
        """About `size` cells, as rows and tasks: against these rivals, and then against those that would be left."""
        for rival in first:
            if not self._is_full(size):
                self._against(rival, allowed)
        idle, suspects = 0, rivals.suspects
        for row in itertools.cycle(suspects):
            if self._is_full(size) or idle == len(suspects):
                break
            found = rivals.with_member(self._bounds, row, ours)
            idle = 0 if found and found[0] > allowed and self._against(found[1], allowed) else idle + 1
        return np.hstack(self._planned)

    def _is_full(self, size: int) -> bool:
        return self._count >= size or self._entries > MOST_ENTRIES

    def _against(self, rival: Indices, allowed: int) -> bool:
        """Plan the fewest cells that are expected to lower one of its bounds by a step. False if there are none."""
        bounds, values = self._bounds, self._bounds.each(rival)
        if (gap := values.min() // UNIT) <= allowed:
            return False
        unasked = self._cells[rival] == UNASKED
        prices, chances = unasked.sum(axis=0), self._chances[rival].prod(axis=0, dtype=np.float64)
        entries = np.flatnonzero(((prices > 0) & (chances > 0))[bounds.tasks] & self._usable[bounds.owners])
        self._entries += len(bounds.tasks)
        if not len(entries):
            return False
        tasks, owners = bounds.tasks[entries], bounds.owners[entries]
        gains = chances[tasks] * bounds.weights[entries]
        order = np.argsort(owners - (ratios := gains / prices[tasks]) / (2 * ratios.max()), kind="stable")
        tasks, gains = tasks[order], np.append(0, gains[order].cumsum())
        costs, starts = np.append(0, prices[tasks].cumsum()), np.searchsorted(owners, np.arange(len(values) + 1))
        for aim in (max(allowed, int(STEP * gap)), gap - 1):
            ends = np.maximum(np.searchsorted(gains, gains[starts[:-1]] + values - UNIT * (aim + 1)), starts[:-1] + 1)
            if len(enough := np.flatnonzero(ends <= starts[1:])):
                bills = (costs[ends[enough]] - costs[starts[enough]]) * np.where(enough, 1, CERTAIN_DISCOUNT)
                best = enough[bills.argmin()]
                tasks = tasks[starts[best] : ends[best]]
                break
        else:
            tasks = tasks[: 1 + int(EXPLORING * starts[owners[0] + 1])]
        places, members = np.nonzero(unasked[:, tasks].T)
        self._planned.append(np.array([rival[members], tasks[places]]))
        self.suppose(*self._planned[-1])
        self._count += len(places)
        return True
