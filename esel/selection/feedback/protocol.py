"""How a selector and its driver talk.

A selector is a generator and does no I/O. It yields a `Batch` of queries that were never asked, or that FAILED, and is
sent a `BatchResult`. A recorded table, a user's function and the Ray coordinator drive the same selectors.

Under `schedule: async` a batch may allow some queries to stay pending. Their outcomes come with a later result.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Final, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Cells, Floats, Indices, Scores
from esel.selection.feedback.conditions import Conditions

# A live driver tells apart these kinds of unknown outcome.
FAILED: Final = -5  # for a reason that may pass, so the query may be asked again
HUNG: Final = -6  # the budget was spent, and its candidate had long stopped answering
TIMED_OUT: Final = -7  # it FAILED, and its candidate has long stopped answering


@dataclass(frozen=True)
class Batch:
    """Distinct queries, as parallel arrays. There are rivals when the feedback is pairwise."""

    candidates: Indices
    tasks: Indices
    rivals: Indices | None = None
    max_pending: int = 0  # the result may come while this many queries, of any batch, are still out
    ahead: "Batch | None" = None  # likely to be asked later; a driver with idle workers may buy them early
    keep: Indices | None = None  # the only candidates that are likely to be asked again

    @property
    def sides(self) -> list[Indices]:
        return [side for side in (self.candidates, self.tasks, self.rivals) if side is not None]

    def part(self, places: Indices | NDArray[np.bool_]) -> "Batch":
        return Batch(self.candidates[places], self.tasks[places], None if self.rivals is None else self.rivals[places])

    def after(self, first: "Batch") -> "Batch":
        """With those queries before its own."""
        candidates, tasks, *rivals = (np.concatenate(pair) for pair in zip(first.sides, self.sides, strict=True))
        return replace(self, candidates=candidates, tasks=tasks, rivals=rivals[0] if rivals else None)


@dataclass(frozen=True)
class BatchResult:
    """Its outcomes are for the queries that were pending, and then for the batch's own."""

    outcomes: Cells  # UNASKED where the driver's own cap was reached first
    paid: int
    conditions: Conditions | None = None


T = TypeVar("T")
Asking: TypeAlias = Generator[Batch, BatchResult, T]


def drive(steps: Asking[T], answer: Callable[[Batch], Cells]) -> T:
    """Run a selector against something that answers at once, and charges for each query."""
    try:
        batch = next(steps)
        while True:
            batch = steps.send(BatchResult(answer(batch), len(batch.tasks)))
    except StopIteration as end:
        result: T = end.value
        return result


class RecordedOutcomes(Protocol):
    """Every outcome of a recorded table, in the problem's order."""

    def answer(self, batch: Batch) -> Cells: ...

    def covers(self, member: int, tasks: slice = ...) -> Scores:
        """Rivals x tasks: its outcomes, or under score feedback its scores."""

    def merit(self, count: int) -> Floats:
        """How good each candidate is alone, on the first tasks."""


class Exhausted(Exception):
    """A cap was reached; the message names it. Whatever was bought up to the cap is on the board."""


@dataclass
class Meter:
    """What may still be used, what has been, and where the selector stands."""

    budget: float = math.inf
    rounds_left: float = math.inf
    reads_left: float = math.inf
    distinct: int = 0
    rounds: int = 0
    candidate_reads: int = 0
    committee_reads: int = 0
    check_reads: int = 0
    contenders: int = 0
    leaders: Sequence[int] = ()  # from a selector that seats nobody before the end
    pending: int = 0  # the most that the pending queries can take from the budget
    overlaps: bool = False  # whether batches may be left pending
    buys_ahead: bool = False
    prices: Floats | None = None  # of each candidate's call, where they differ; the budget counts calls of price 1
    conditions: Conditions | None = None
    attempts: int = 0  # at a certificate, by this selection and by the folder's earlier ones
    _most_paid: float = math.inf  # inside `limited_to`
    _kept: int = 0  # inside `keeping`
    _withheld: float = 0  # from the budget, until those end

    @property
    def available(self) -> float:
        return max(0, self.budget - self.pending)

    def allow(self, calls: float, paid: int = 0) -> None:
        """Set the budget. `paid` is about to be taken off it."""
        self.budget = max(paid, min(calls + paid - self._kept, self._most_paid - self.distinct))
        self._withheld = calls + paid - self.budget if self.budget < math.inf else 0

    @contextmanager
    def limited_to(self, calls: float, rounds: float = math.inf) -> Iterator[None]:
        """Inside, the caps are no higher than these. What is not used stays for later."""
        outer, allowed = self._most_paid, min(self.rounds_left, rounds)
        later = self.rounds_left - allowed if allowed < math.inf else 0
        self._most_paid, self.rounds_left = min(outer, self.distinct + calls), allowed
        self.allow(self.budget + self._withheld)
        try:
            yield
        finally:
            self._most_paid, self.rounds_left = outer, self.rounds_left + later
            self.allow(self.budget + self._withheld)

    @contextmanager
    def keeping(self, calls: int) -> Iterator[None]:
        """Inside, so many calls are kept for later, whatever the budget turns out to buy."""
        self._kept += calls
        self.allow(self.budget + self._withheld)
        try:
            yield
        finally:
            self._kept -= calls
            self.allow(self.budget + self._withheld)

    def read(self, *, candidate: int = 0, committee: int = 0) -> None:
        """Count the paper's Q: reads that try candidates, and reads that test the committee."""
        if candidate + committee > self.reads_left:
            raise Exhausted("the cap on reads")
        self.reads_left -= candidate + committee
        self.candidate_reads += candidate
        self.committee_reads += committee


@dataclass
class Estimates:
    """What a selector knows beside the committee. It is filled in on the way, so a cut loses none of it."""

    value: float | None = None
    interval: list[float] | None = None
    rival_rates: Floats | None = None  # g_x of the committee
    covered: Floats | None = None  # seats x the first tasks: the chance that the members so far solve it
    gap: float | None = None  # certified: no committee's value is higher by more
    is_complete: bool = False  # the committee, even if it has fewer members than k
    singles: list[int] | None = None  # the candidates that are best alone
    untried: list[int] = field(default_factory=list)  # new to the folder, and left out for want of money
    runners_up: dict[int, tuple[int, bool]] = field(default_factory=dict)  # a member's, and whether it is separated
    lottery: list[tuple[list[int], Floats, Floats]] = field(default_factory=list)  # committee, lambda, g_x
    audits: list[tuple[float, list[float]]] = field(default_factory=list)  # each committee's value and interval

    def withdraw_claims(self) -> None:
        self.gap, self.runners_up = None, {member: (other, False) for member, (other, _) in self.runners_up.items()}


@dataclass(frozen=True)
class Ending:
    """How a selector ended. The committee itself is on the board."""

    limited: bool  # a larger budget, or more rounds, would have been used
    guaranteed: bool
    statement: str

    @classmethod
    def promising(cls, claim: str, delta: float | None, *reasons: str | bool | None, limited: bool = False) -> "Ending":
        """The claim holds, with probability 1 - delta, unless one of these reasons is given."""
        if reason := next(filter(None, reasons), None):
            return cls(limited, False, f"The paper's guarantee no longer applies: {reason}.")
        chance = "" if delta is None else f", with probability at least {1 - delta:.15g}"
        return cls(limited, True, f"{claim[0].upper()}{claim[1:]}{chance}.")
