"""The board for pairwise feedback. An item is `task * m + rival`, and a candidate covers itself for free.

Nothing is inferred from transitivity here, so a judge with cycles cannot make the board contradict itself.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from esel.core.budget import CallsPerQuery
from esel.core.outcomes import MISSED, SOLVED, TIED, UNASKED, UNKNOWN, Cells, Flags, Indices
from esel.selection.feedback.board import Board
from esel.selection.feedback.protocol import Asking, Batch, Meter

MAX_DENSE = 1 << 28

# Indexed by an outcome; the negative ones count from the end.
MIRRORED = np.array([SOLVED, MISSED, TIED, UNASKED, UNKNOWN], dtype=np.int8)


class _Dense:
    def __init__(self, m: int, n_tasks: int) -> None:
        cube = np.full((n_tasks, m, m), UNASKED, dtype=np.int8)
        cube[:, np.arange(m), np.arange(m)] = TIED
        self._cells = cube.ravel()

    def get(self, keys: Indices) -> Cells:
        return self._cells.take(keys)

    def put(self, keys: Indices, outcomes: Cells) -> None:
        self._cells[keys] = outcomes


class _Sparse:
    def __init__(self, m: int) -> None:
        self._m = m
        self._keys, self._outcomes = np.array([np.iinfo(np.intp).max]), np.array([UNASKED], dtype=np.int8)

    def get(self, keys: Indices) -> Cells:
        places = np.searchsorted(self._keys, keys)
        outcomes: Cells = np.where(self._keys[places] == keys, self._outcomes[places], UNASKED)
        outcomes[keys % self._m == keys // self._m % self._m] = TIED
        return outcomes

    def put(self, keys: Indices, outcomes: Cells) -> None:
        order = np.argsort(keys)
        places = np.searchsorted(self._keys, keys[order])
        self._keys = np.insert(self._keys, places, keys[order])
        self._outcomes = np.insert(self._outcomes, places, outcomes[order])


class PairBoard(Board):
    """Owns the outcome of each comparison, and which answers a judge can already be shown."""

    def __init__(self, m: int, n_tasks: int, meter: Meter, calls_per_query: CallsPerQuery, first_task: int = 0) -> None:
        super().__init__(m, n_tasks, meter, calls_per_query, first_task)
        self.items_a_task, self.calls_per_cell = m, calls_per_query.answer
        self._store = _Dense(m, n_tasks) if n_tasks * m * m <= MAX_DENSE else _Sparse(m)
        self._keys: list[Indices] = [np.empty(0, dtype=np.intp)]  # what was learnt, one way round
        self.answered = np.zeros((n_tasks, m), dtype=np.bool_)

    @property
    def n_compared(self) -> int:
        return sum(map(len, self._keys))

    def calls_to_finish(self) -> int:
        pairs = self.n_items * (self.m - 1) // 2
        return self.calls_per_query.of_task(int((~self.answered).sum()), pairs - self.n_compared)

    def calls_to_measure(self, committee: Sequence[int], tasks: Indices) -> int:
        return self.calls_per_query.of_task(
            int((~self.answered[tasks]).sum()), int(self.left_to_measure(committee, tasks).sum())
        )

    def items(self, tasks: Indices, rivals: Indices | int) -> Indices:
        return tasks * self.m + rivals

    def trial_items(self, rows: Indices, task: int) -> Indices:
        return self.items(np.full(len(rows), task), np.where(rows ^ 1 < self.m, rows ^ 1, 0))

    def compare(self, rows: Indices, items: Indices) -> Cells:
        """Like `look`, but it tells a tie from a win."""
        return self._store.get(items * self.m + rows)

    def look(self, rows: Indices, items: Indices) -> Cells:
        return np.minimum(self.compare(rows, items), SOLVED)

    def _unasked(self, rows: Indices, items: Indices) -> Indices:
        unasked = self.compare(rows, items) == UNASKED
        rows, (tasks, rivals) = rows[unasked], np.divmod(items[unasked], self.m)
        return np.asarray(self.items(tasks, np.maximum(rows, rivals)) * self.m + np.minimum(rows, rivals))

    def learn(self, batch: Batch, outcomes: Cells) -> None:
        assert batch.rivals is not None
        asked = outcomes != UNASKED
        rows, tasks, rivals, outcomes = (
            batch.candidates[asked],
            batch.tasks[asked],
            batch.rivals[asked],
            outcomes[asked],
        )
        keys, mirrored = self.items(tasks, rivals) * self.m + rows, self.items(tasks, rows) * self.m + rivals
        before = self._store.get(keys)  # unknown, if it failed and was asked again
        self._store.put(np.concatenate([keys, mirrored]), np.concatenate([outcomes, MIRRORED[outcomes]]))
        self._keys.append(keys[before == UNASKED])
        self.answered[tasks, rows] = self.answered[tasks, rivals] = True
        self._unknown += int((outcomes == UNKNOWN).sum() - (before == UNKNOWN).sum())

    def tasks_known(self) -> Indices:
        known = np.zeros_like(self.answered)
        for keys in self._keys:  # all at once would take several times their memory
            items, rows = np.divmod(keys[self._store.get(keys) >= MISSED], self.m)
            known.ravel()[items] = known[items // self.m, rows] = True
        return np.asarray(known.sum(axis=0))

    def _batch(self, queries: Indices) -> tuple[Batch, Indices]:
        items, rows = np.divmod(queries, self.m)
        tasks, rivals = np.divmod(items, self.m)
        worst = np.full(len(queries), self.calls_per_query.verdict)
        if self.calls_per_query.answer:
            answers, first = np.unique(np.column_stack([self.items(tasks, rows), items]), return_index=True)
            np.add.at(worst, first[~self.answered.ravel()[answers]] // 2, self.calls_per_query.answer)
        return Batch(rows, tasks, rivals), worst

    def comparisons(self) -> tuple[Indices, Indices, Indices, Cells]:
        """Every comparison with an outcome, once: the task, the candidate, the rival, and the outcome."""
        self._keys = [np.concatenate(self._keys)]
        keys = self._keys[0][self._store.get(self._keys[0]) >= MISSED]
        return keys // self.m**2, keys % self.m, keys // self.m % self.m, self._store.get(keys)

    def outcomes(self) -> tuple[Indices, Indices, NDArray[np.bool_]]:
        tasks, rows, rivals, outcomes = self.comparisons()
        items = np.concatenate([self.items(tasks, rivals), self.items(tasks, rows)])
        return np.concatenate([rows, rivals]), items, np.concatenate([outcomes != MISSED, outcomes != SOLVED])

    def testing_reads(self, items: Indices, committee: Sequence[int] | None = None) -> Indices:
        outside = np.ones(self.m, dtype=np.bool_)
        outside[list(self.committee if committee is None else committee)] = False
        return super().testing_reads(items, committee) * outside[items % self.m]

    def trial_reads(self, rows: Indices, items: Indices) -> int:
        return len(rows) * len(items) - int(np.bincount(items % self.m, minlength=self.m)[rows].sum())

    def find_champions(self, committees: Indices, tasks: Indices) -> Asking[tuple[Indices, NDArray[np.bool_]]]:
        """The best member on each task, by k - 1 comparisons; and where an unknown outcome leaves that in doubt.

        `committees` is one committee, or has further axes before the members' that broadcast against `tasks`.
        """
        champions = np.broadcast_arrays(committees[..., 0], tasks)[0]
        doubtful = np.zeros(champions.shape, dtype=np.bool_)
        for seat in range(1, committees.shape[-1]):
            items = np.broadcast_to(self.items(tasks, committees[..., seat]), champions.shape)
            yield from self.buy(champions.ravel(), items.ravel())
            outcomes = self.compare(champions, items)
            champions = np.where(outcomes == MISSED, committees[..., seat], champions)
            doubtful |= outcomes == UNKNOWN
        return champions, doubtful

    def champion_covers(self, champions: Indices, doubtful: NDArray[np.bool_], items: Indices) -> Cells:
        """The committee's state on these items, going by its champions. Under a judge with cycles, a lower bound."""
        outcomes = self.look(champions, items)
        # A doubtful champion's losses prove nothing, and to count its wins alone would run high.
        return np.where(doubtful & (outcomes != UNASKED), UNKNOWN, outcomes)

    def left_to_measure(self, committee: Sequence[int], tasks: Indices) -> Indices:
        """For each task, the most comparisons that `measure` would buy."""
        counts, begun = np.full(len(tasks), self.m - 1), np.flatnonzero(self.answered[tasks, committee[0]])
        champions, challengers, _ = self._knockout(committee, tasks[begun])
        begun, champions = begun[challengers < 0], champions[challengers < 0]
        items = self.items(tasks[begun, None], np.delete(np.arange(self.m), committee))
        counts[begun] = (self.compare(champions[:, None], items) == UNASKED).sum(axis=1)
        return counts

    def next_to_measure(self, committee: Sequence[int], tasks: Indices) -> tuple[Indices, Indices]:
        """The rows and items that `measure` would buy next on each task."""
        champions, challengers, _ = self._knockout(committee, tasks)
        rivals, won = np.delete(np.arange(self.m), committee), challengers < 0
        rows = np.concatenate([champions[~won], np.repeat(champions[won], len(rivals))])
        items = np.concatenate([self.items(tasks, challengers)[~won], self.items(tasks[won, None], rivals).ravel()])
        unasked = self.compare(rows, items) == UNASKED
        return rows[unasked], items[unasked]

    def _knockout(self, committee: Sequence[int], tasks: Indices) -> tuple[Indices, Indices, Flags]:
        """On each task: the best member as far as is known, the one that it must meet next or -1, and any doubt."""
        champions, challengers = np.full(len(tasks), committee[0]), np.full(len(tasks), -1)
        doubtful = np.zeros(len(tasks), dtype=np.bool_)
        for member in committee[1:]:
            outcomes = np.where(challengers < 0, self.compare(champions, self.items(tasks, member)), SOLVED)
            champions[outcomes == MISSED], challengers[outcomes == UNASKED] = member, member
            doubtful |= outcomes == UNKNOWN
        return champions, challengers, doubtful

    def measure(self, committee: Sequence[int], tasks: Indices) -> Asking[Cells]:
        """The committee's state against every rival (rows) on these tasks, for m - 1 comparisons a task."""
        while len((queries := self.next_to_measure(committee, tasks))[0]):
            yield from self.buy(*queries)
        return self.measured(committee, tasks)

    def measured(self, committee: Sequence[int], tasks: Indices) -> Cells:
        """The same, as far as it is known."""
        champions, challengers, doubtful = self._knockout(committee, tasks)
        rivals = np.delete(np.arange(self.m), committee)
        status = np.full((self.m, len(tasks)), SOLVED, dtype=np.int8)
        covers = self.champion_covers(champions, doubtful, self.items(tasks[:, None], rivals).T)
        status[rivals] = np.where(challengers < 0, covers, UNASKED)
        return status
