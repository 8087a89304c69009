"""What a selector knows, and its one way of learning more.

A selector is a generator. It does no I/O: `Board.buy` yields a `Batch` of cells that were never asked and is
sent a `Reply`. The board keeps every outcome, so no cell is asked twice, and it enforces the caps by cutting
a batch in the order given and raising `Exhausted`.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Final, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.intp]
Cells: TypeAlias = NDArray[np.int8]

# A cell's state. The same four describe a committee on a task.
SOLVED: Final = 1
MISSED: Final = 0
UNKNOWN: Final = -1  # asked, but no outcome was obtained
UNASKED: Final = -2


@dataclass(frozen=True)
class Batch:
    """Distinct cells, as parallel arrays of rows and columns."""

    candidates: Indices
    tasks: Indices


@dataclass(frozen=True)
class Reply:
    outcomes: Cells  # UNASKED where the driver's own cap was reached first
    paid: int
    room: float = math.inf  # what that cap has left, which is less than planned if calls were lost


T = TypeVar("T")
Asking: TypeAlias = Generator[Batch, Reply, T]


class Exhausted(Exception):
    """A cap was reached; the message names it. Whatever was bought up to the cap is on the board."""


@dataclass
class Meter:
    """What may still be used, what has been, and where the selector stands."""

    budget: float = math.inf
    rounds_left: float = math.inf
    room: float = math.inf
    distinct: int = 0
    rounds: int = 0
    candidate_reads: int = 0
    committee_reads: int = 0
    check_reads: int = 0
    contenders: int = 0


@dataclass
class Board:
    """Outcomes by candidate and task, and the committee so far. Column 0 is the driver's `first_task`."""

    cells: Cells
    meter: Meter = field(default_factory=Meter)
    first_task: int = 0
    committee: list[int] = field(default_factory=list)

    @property
    def n_tasks(self) -> int:
        return int(self.cells.shape[1])

    def outsiders(self) -> Indices:
        return np.setdiff1d(np.arange(len(self.cells)), self.committee)

    def buy(self, candidates: Indices, tasks: Indices) -> Asking[None]:
        """Learn these cells in one round, or in none if they are all known."""
        wanted = (candidates * self.n_tasks + tasks)[self.cells[candidates, tasks] == UNASKED]
        if not len(wanted):
            return
        meter = self.meter
        if meter.rounds_left < 1:
            raise Exhausted("max_rounds")
        wanted = wanted[np.sort(np.unique(wanted, return_index=True)[1])]
        rows, columns = np.divmod(wanted[: int(min(meter.budget, len(wanted)))], self.n_tasks)
        if len(rows):
            reply = yield Batch(rows, columns + self.first_task)
            self.cells[rows, columns] = reply.outcomes
            meter.room = reply.room
            meter.budget = min(meter.budget - reply.paid, reply.room)
            meter.distinct += reply.paid
            meter.rounds += 1
            meter.rounds_left -= 1
        if len(rows) < len(wanted) or (self.cells[rows, columns] == UNASKED).any():
            raise Exhausted("the budget")

    def buy_block(self, candidates: Indices | Sequence[int], tasks: Indices) -> Asking[None]:
        """Learn every one of these candidates on every one of these tasks. A cut drops the last tasks."""
        rows = np.asarray(candidates, dtype=np.intp)
        columns, members = np.nonzero(self.cells[np.ix_(rows, tasks)].T == UNASKED)
        yield from self.buy(rows[members], tasks[columns])

    def status(self) -> Cells:
        """The committee's state on each task. It has missed only where every member is known to have."""
        members = self.cells[self.committee]
        worst = members.min(axis=0, initial=MISSED)
        return np.where((members == SOLVED).any(axis=0), SOLVED, worst).astype(np.int8)

    def ask_next_member(self, tasks: Indices) -> Asking[None]:
        """One round of testing the committee on undecided tasks: for each, the first member not yet asked."""
        members = np.array(self.committee, dtype=np.intp)
        first = (self.cells[np.ix_(members, tasks)] == UNASKED).argmax(axis=0)
        yield from self.buy(members[first], tasks)

    def test_committee(self, tasks: Indices, *, at_once: bool = False) -> Asking[None]:
        """Decide these tasks, stopping at the first member that solves; or dearer, but in one round."""
        while len(tasks := tasks[self.status()[tasks] == UNASKED]):
            yield from self.buy_block(self.committee, tasks) if at_once else self.ask_next_member(tasks)

    def testing_reads(self, tasks: Indices) -> int:
        """The reads that the paper counts for testing the committee on these draws, member by member."""
        members = self.cells[self.committee]
        solved = members == SOLVED
        reached = (solved.cumsum(axis=0) - solved == 0) & (members != UNASKED)
        return int(reached.sum(axis=0)[tasks].sum())


@dataclass(frozen=True)
class Ending:
    """How a selector ended. The committee itself is on the board."""

    limited: bool  # a larger budget, or more rounds, would have been used
    guaranteed: bool
    statement: str
