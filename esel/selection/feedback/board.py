"""What a selector knows, and its one way of learning more.

A board keeps every outcome, so none is bought twice, and it enforces the caps by cutting a batch in the order
given and raising `Exhausted`. A committee covers *items*: tasks under binary feedback, and pairs of a task and a
rival under pairwise feedback. Written in those terms, the paper's two eliminations are one piece of code.
"""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from esel.core.budget import CallsPerQuery
from esel.core.outcomes import MISSED, PENDING, SOLVED, UNASKED, UNKNOWN, Cells, Floats, Indices
from esel.selection.feedback.answers import Answers
from esel.selection.feedback.failures import SecondChances
from esel.selection.feedback.protocol import Asking, Batch, Estimates, Exhausted, Meter

PENDING_SHARE = 0.7
MAX_AHEAD = 100_000
LAGGING = 3  # queries of one candidate; fewer may be stragglers


class Board(ABC):
    """Owns the outcomes known so far, and the committee as it stands. There is a subclass for each kind of feedback."""

    items_a_task: int
    calls_per_cell: int  # for a candidate's answer to a task, with its grade if it is graded

    def __init__(self, m: int, n_tasks: int, meter: Meter, calls_per_query: CallsPerQuery, first_task: int) -> None:
        """Task 0 here is the driver's `first_task`."""
        self.m, self.n_tasks, self.first_task = m, n_tasks, first_task
        self.meter, self.calls_per_query = meter, calls_per_query
        self.committee: list[int] = []
        self.estimates = Estimates()
        self.failures = SecondChances(m, meter)
        self.has_lagged = False  # some candidate has been slow on all its queries
        self.has_gaps = False  # left by an outage, among cells that were asked
        self._unknown = 0
        self.ahead: Callable[[], tuple[Indices, Indices]] | None = None  # the rows and items likely to be bought later
        self._pending: Indices = np.empty(0, dtype=np.intp)  # to `look`, these are still unasked
        self._pending_calls: Indices = np.empty(0, dtype=np.intp)
        # Queries take turns from 0 as they are sent. These are the pending ones', and each candidate's latest to be in.
        self._pending_turns, self._latest_in = self._pending_calls, np.full(m, -1)
        self._askers = array("i")  # the candidate of each turn

    @property
    def saw_unknown(self) -> bool:
        return self._unknown > 0

    @property
    def n_items(self) -> int:
        return self.n_tasks * self.items_a_task

    @abstractmethod
    def calls_to_finish(self) -> int:
        """The most that every query not yet asked could cost."""

    @abstractmethod
    def look(self, rows: Indices, items: Indices) -> Cells:
        """Whether each candidate covers each item, as far as is known. The arguments broadcast."""

    @abstractmethod
    def _unasked(self, rows: Indices, items: Indices) -> Indices:
        """The number of each of these queries that has no outcome yet."""

    @abstractmethod
    def outcomes(self) -> tuple[Indices, Indices, NDArray[np.bool_]]:
        """Every outcome known: the candidate, the item, and whether it is covered."""

    @abstractmethod
    def tasks_known(self) -> Indices:
        """For each candidate, on how many tasks it has an outcome."""

    @abstractmethod
    def learn(self, batch: Batch, outcomes: Cells) -> None: ...

    @abstractmethod
    def _batch(self, queries: Indices) -> tuple[Batch, Indices]:
        """These numbered queries, and the most that each can add to the bill."""

    def block(self, rows: Indices | Sequence[int], items: Indices) -> Cells:
        return self.look(np.asarray(rows, dtype=np.intp)[:, None], items)

    def trial_items(self, rows: Indices, task: int) -> Indices:
        """For each of these candidates, an item that takes its answer to this task."""
        return np.full(len(rows), task)

    def outsiders(self) -> Indices:
        return np.delete(np.arange(self.m), self.committee)

    def buy(self, rows: Indices, items: Indices) -> Asking[None]:
        """Learn these in one round, or in none if they are all known."""
        queries = _distinct(self._unasked(rows, items))
        if len(queries) and not len(queries := queries[~np.isin(queries, self._pending)]):
            yield from self.wait()
        while len(queries):  # more than once only if calls came cheaper than their worst case
            sent, cut = yield from self._round(queries, 0)
            if cut:
                raise Exhausted("the budget")
            if not len(queries := queries[sent:]):
                yield from self._catch_up()

    def submit(
        self, rows: Indices, items: Indices, max_pending: int | None = None, keep: Indices | None = None
    ) -> Asking[None]:
        """Send as many of these as the budget allows, and wait until at most `max_pending` queries are out.

        By default it waits for a share of them. `keep` is the only candidates that are likely to be asked again.
        """
        queries, paid = _distinct(self._unasked(rows, items)), self.meter.distinct
        _, cut = yield from self._round(queries[~np.isin(queries, self._pending)], max_pending, keep)
        if cut and not len(self._pending) and self.meter.distinct == paid:
            raise Exhausted("the budget")
        if not len(self._pending):
            yield from self._catch_up()
        self.failures.seen()

    def wait(self, *, last: bool = False) -> Asking[None]:
        """Until nothing is pending. If this is the `last` chance for failed queries, every probe left is made."""
        if len(self._pending):
            yield from self._round(self._pending[:0], 0)
        yield from self._catch_up(last=last)

    def keep_abreast(self, lag: int) -> Asking[None]:
        """Wait for any candidate that is slow on all its queries, until it is no more than `lag` queries behind.

        Otherwise the others would be seen sooner, and be given the calls that it has earned.
        """
        while True:
            rows, turns = self.pending.candidates, self._pending_turns
            old = turns < len(self._askers) - lag
            behind = np.bincount(rows[old & (turns > self._latest_in[rows])], minlength=1)
            if behind.max() < LAGGING:
                return
            self.has_lagged = True
            yield from self._round(self._pending[:0], len(rows) - max(1, int((~old).sum()) // 8))

    def latest(self, count: int) -> Indices:
        """The candidates of so many of the latest queries."""
        return np.array(self._askers[max(0, len(self._askers) - count) :], dtype=np.intp)

    def _catch_up(self, *, last: bool = False) -> Asking[None]:
        """Ask failed queries again, as far as that is due and the caps allow."""
        with suppress(Exhausted):
            while (last or self.failures.is_urgent) and len(self._due(last=last)):
                if (yield from self._round(self._pending[:0], 0, last=last))[1]:
                    break
        self.failures.seen()

    def _due(self, *, last: bool) -> Indices:
        return self.failures.due(self._pending, self._fails_for_all, last=last)

    def _fails_for_all(self, query: int) -> bool:
        """Whether its task is to blame."""
        return False

    def forget_outages(self) -> bool:
        """Treat the queries lost to an outage as never asked, since it fell on them by chance. True if any was."""
        return False

    @property
    def pending(self) -> Batch:
        return self._batch(self._pending)[0]

    def _round(
        self, queries: Indices, max_pending: int | None, keep: Indices | None = None, *, last: bool = False
    ) -> Asking[tuple[int, bool]]:
        """Returns how many of the queries were sent, and whether the driver's own cap refused any.

        Failed queries that are due to be asked again go before them.
        """
        meter = self.meter
        if len(again := self._due(last=last)):
            queries = np.concatenate([again, queries])
        batch, worst = self._batch(queries)
        count = int(np.searchsorted(worst.cumsum(), meter.available, side="right")) if meter.rounds_left >= 1 else 0
        if count < len(queries):
            if not (count or len(self._pending)):
                raise Exhausted("max_rounds" if meter.rounds_left < 1 else "the budget")
            batch, worst = self._batch(queries[:count])
        out, worst = np.concatenate([self._pending, queries[:count]]), np.concatenate([self._pending_calls, worst])
        if max_pending is None or (max_pending and count < len(queries)):
            max_pending = min(int(PENDING_SHARE * len(out)), max_pending or len(out))
        ahead = self._batch(_distinct(self._unasked(*self.ahead()))[:MAX_AHEAD])[0] if self.ahead else None
        result = yield replace(
            self._shifted(batch), max_pending=max_pending, ahead=ahead and self._shifted(ahead), keep=keep
        )
        waiting = result.outcomes == PENDING
        settled, outcomes = out[~waiting], result.outcomes[~waiting]
        batch = batch if len(out) == count and not waiting.any() else self._batch(settled)[0]
        if meter.overlaps:
            turns = np.concatenate([self._pending_turns, len(self._askers) + np.arange(count)])
            np.maximum.at(self._latest_in, batch.candidates, turns[~waiting])
            self._pending_turns = turns[waiting]
            self._askers.extend(self._batch(queries[:count])[0].candidates.tolist())
        self.failures.note(settled, batch, outcomes, self.calls_to_finish)
        if outcomes.min(initial=0) < UNKNOWN:
            batch, outcomes = batch.part(outcomes != UNASKED), np.maximum(outcomes[outcomes != UNASKED], UNKNOWN)
        self.learn(batch, outcomes)
        self._pending, self._pending_calls = out[waiting], worst[waiting]
        meter.pending, meter.conditions = int(self._pending_calls.sum()), result.conditions
        meter.budget = max(0, meter.budget - result.paid)
        meter.distinct += result.paid
        meter.rounds += 1
        meter.rounds_left -= bool(count)
        return max(0, count - len(again)), bool((result.outcomes == UNASKED).any())

    def _shifted(self, batch: Batch) -> Batch:
        return replace(batch, tasks=batch.tasks + self.first_task)

    def buy_block(self, candidates: Indices | Sequence[int], items: Indices) -> Asking[None]:
        """Learn every one of these candidates on every one of these items. A cut drops the last items."""
        rows = np.asarray(candidates, dtype=np.intp)
        columns, members = np.nonzero(self.block(rows, items).T == UNASKED)
        yield from self.buy(rows[members], items[columns])

    def status(self, items: Indices, committee: Sequence[int] | None = None) -> Cells:
        """The committee's state on each item. It has missed only where every member is known to have."""
        return joint(self.block(self.committee if committee is None else committee, items))

    def ask_next_member(self, items: Indices, committee: Sequence[int] | None = None) -> Asking[None]:
        """One round of testing the committee on undecided items: for each, the first member not yet asked."""
        members = np.array(self.committee if committee is None else committee, dtype=np.intp)
        yield from self.buy(members[(self.block(members, items) == UNASKED).argmax(axis=0)], items)

    def test_committee(
        self, items: Indices, committee: Sequence[int] | None = None, *, at_once: bool = False
    ) -> Asking[None]:
        """Decide these items, stopping at the first member that covers; or for more calls, but in one round."""
        members = self.committee if committee is None else committee
        while len(items := items[self.status(items, members) == UNASKED]):
            yield from self.buy_block(members, items) if at_once else self.ask_next_member(items, members)

    def testing_reads(self, items: Indices, committee: Sequence[int] | None = None) -> Indices:
        """For each of these draws, the reads that the paper counts for testing the committee member by member."""
        reads, uncovered = np.zeros(len(items), dtype=np.intp), np.ones(len(items), dtype=np.bool_)
        for outcomes in self.block(self.committee if committee is None else committee, items):
            reads += uncovered & (outcomes != UNASKED)
            uncovered &= outcomes != SOLVED
        return reads

    def trial_reads(self, rows: Indices, items: Indices) -> int:
        """The reads for trying each of these candidates on each of these draws."""
        return len(rows) * len(items)


def _distinct(queries: Indices) -> Indices:
    return queries[np.sort(np.unique(queries, return_index=True)[1])]


def joint(members: Cells) -> Cells:
    """Members' outcomes (the first axis) as one."""
    status: Cells = members.min(axis=0, initial=MISSED)
    status[members.max(axis=0, initial=MISSED) == SOLVED] = SOLVED
    return status


class BinaryBoard(Board):
    """Owns the outcome of each candidate on each task."""

    def __init__(self, m: int, n_tasks: int, meter: Meter, calls_per_query: CallsPerQuery, first_task: int = 0) -> None:
        super().__init__(m, n_tasks, meter, calls_per_query, first_task)
        self.cells = np.full((m, n_tasks), UNASKED, dtype=np.int8)
        self.items_a_task, self.calls_per_cell = 1, calls_per_query.of_task(1, 1)
        self.scores: Floats | None = None  # under score feedback; the driver's own, for all of its tasks
        self.answers: Answers | None = None  # under binary feedback; also the driver's own

    def known_scores(self, rows: Indices | Sequence[int], tasks: Indices) -> Floats:
        """NaN where the board has no outcome, whatever the driver may have."""
        assert self.scores is not None
        scores = self.scores[np.ix_(np.asarray(rows, dtype=np.intp), tasks + self.first_task)]
        return np.where(self.block(rows, tasks) >= MISSED, scores, np.nan)

    def calls_to_finish(self) -> int:
        return int((self.cells == UNASKED).sum()) * self.calls_per_cell

    def affordable_tasks(self) -> int:
        """On how many of the first tasks the budget can pay for everyone."""
        costs = (self.cells == UNASKED).sum(axis=0).cumsum() * self.calls_per_cell
        return int((costs <= self.meter.budget).sum())

    def look(self, rows: Indices, items: Indices) -> Cells:
        return self.cells.ravel().take(rows * self.n_tasks + items)

    def block(self, rows: Indices | Sequence[int], items: Indices) -> Cells:
        if 8 * len(items) < self.n_tasks:
            return super().block(rows, items)
        return self.cells[np.asarray(rows, dtype=np.intp)].take(items, axis=1)

    def _unasked(self, rows: Indices, items: Indices) -> Indices:
        return np.asarray((rows * self.n_tasks + items)[self.look(rows, items) == UNASKED])

    def outcomes(self) -> tuple[Indices, Indices, NDArray[np.bool_]]:
        rows, tasks = np.nonzero(self.cells >= MISSED)
        return rows, tasks, self.cells[rows, tasks] == SOLVED

    def learn(self, batch: Batch, outcomes: Cells) -> None:
        self._unknown += int((outcomes == UNKNOWN).sum() - (self.look(batch.candidates, batch.tasks) == UNKNOWN).sum())
        self.cells[batch.candidates, batch.tasks] = outcomes

    def tasks_known(self) -> Indices:
        return np.asarray((self.cells >= MISSED).sum(axis=1))

    def _fails_for_all(self, query: int) -> bool:
        outcomes = self.cells[:, query % self.n_tasks]
        return bool(outcomes.max() == UNKNOWN and (outcomes == UNKNOWN).sum() > 1)

    def forget_outages(self) -> bool:
        lost = self.failures.give_up_outages()
        self.learn(self._batch(lost)[0], np.full(len(lost), UNASKED, dtype=np.int8))
        self.has_gaps |= bool(len(lost))
        return bool(len(lost))

    def _batch(self, queries: Indices) -> tuple[Batch, Indices]:
        return Batch(*np.divmod(queries, self.n_tasks)), np.full(len(queries), self.calls_per_cell)
