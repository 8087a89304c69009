"""Recorded comparisons. They may have gaps and cycles, so nothing is inferred from one to another."""

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, SOLVED, TIED, UNKNOWN, Cells, Floats, Indices
from esel.selection.feedback.protocol import Batch
from esel.selection.selectors.estimates import cautious_rates

_BY_LEAD = np.array([TIED, SOLVED, MISSED], dtype=np.int8)  # indexed by 0, 1 and -1


class Battles:
    """Parallel arrays with one entry for each comparison. A lead is 1 if the first won, -1 if it lost, or 0."""

    def __init__(
        self, shape: tuple[int, int], tasks: Indices, firsts: Indices, seconds: Indices, leads: Floats | Cells
    ) -> None:
        self.shape = shape  # candidates x tasks
        keys = self._key(tasks, firsts, seconds)
        order = np.argsort(keys)
        self._keys, self.tasks = keys[order], tasks[order]
        self.firsts, self.seconds = np.minimum(firsts, seconds)[order], np.maximum(firsts, seconds)[order]
        self.leads: Cells = np.where(firsts < seconds, leads, -leads)[order].astype(np.int8)

    def __len__(self) -> int:
        return len(self.tasks)

    def _key(self, tasks: Indices, firsts: Indices, seconds: Indices) -> Indices:
        m = self.shape[0]
        keys: Indices = (tasks * m + np.minimum(firsts, seconds)) * m + np.maximum(firsts, seconds)
        return keys

    @property
    def pairs(self) -> int:
        return self.shape[0] * (self.shape[0] - 1) // 2

    @property
    def missing(self) -> int:
        return self.pairs * self.shape[1] - len(self)

    def part(self, rows: Indices, columns: Indices) -> "Battles":
        """Among these candidates and on these tasks, numbered in this order."""
        row_of, column_of = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        row_of[rows], column_of[columns] = np.arange(len(rows)), np.arange(len(columns))
        tasks, firsts, seconds = column_of[self.tasks], row_of[self.firsts], row_of[self.seconds]
        kept = (tasks >= 0) & (firsts >= 0) & (seconds >= 0)
        return Battles((len(rows), len(columns)), tasks[kept], firsts[kept], seconds[kept], self.leads[kept])

    def first(self, count: int) -> "Battles":
        """On the first tasks."""
        return self.part(np.arange(self.shape[0]), np.arange(count))

    def answer(self, batch: Batch) -> Cells:
        rows, tasks, rivals = batch.candidates, batch.tasks, batch.rivals
        assert rivals is not None
        if not len(self):
            return np.full(len(tasks), UNKNOWN, dtype=np.int8)
        keys = self._key(tasks, rows, rivals)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
        outcomes = _BY_LEAD[np.where(rows < rivals, self.leads[places], -self.leads[places])]
        return np.where(self._keys[places] == keys, outcomes, UNKNOWN)

    def covers(self, member: int, tasks: slice = slice(None)) -> Cells:
        """Rivals x tasks: SOLVED where the member won or tied, as it does against itself."""
        status = np.full(self.shape, UNKNOWN, dtype=np.int8)
        for ours, theirs, loss in ((self.firsts, self.seconds, -1), (self.seconds, self.firsts, 1)):
            own = ours == member
            status[theirs[own], self.tasks[own]] = self.leads[own] != loss
        status[member] = SOLVED
        return status[:, tasks]

    def merit(self, count: int) -> Floats:
        """How often each candidate wins or ties, on the first tasks."""
        met = (early := self.first(count)).tally()
        return cautious_rates(met - early.losses().sum(axis=1), met)

    def tally(self) -> Indices:
        """How many comparisons each candidate is in."""
        return np.bincount(np.concatenate([self.firsts, self.seconds]), minlength=self.shape[0])

    def losses(self) -> Indices:
        """Candidates x tasks: by how many it was beaten."""
        losers, decided = np.where(self.leads > 0, self.seconds, self.firsts), self.leads != 0
        cells = losers[decided] * self.shape[1] + self.tasks[decided]
        return np.bincount(cells, minlength=self.shape[0] * self.shape[1]).reshape(self.shape)

    def complete_tasks(self) -> NDArray[np.bool_]:
        return np.asarray(np.bincount(self.tasks, minlength=self.shape[1]) == self.pairs)

    def cyclic_tasks(self) -> NDArray[np.bool_]:
        """Those with every comparison, and no ranking (ties allowed) that agrees with all of them."""
        losses = self.losses()
        ranked = np.sign(losses[self.seconds, self.tasks] - losses[self.firsts, self.tasks])
        return self.complete_tasks() & (np.bincount(self.tasks[ranked != self.leads], minlength=self.shape[1]) > 0)

    def meetings(self) -> Indices:
        """For each pair that has met, on how many tasks."""
        return np.unique_counts(self.firsts * self.shape[0] + self.seconds).counts
