"""A question in the form that the Lagrangian kernels take, and one depth-first dive into it."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Scores
from esel.selection.exact import coverage_kernel, theta_kernel
from esel.selection.exact.compiled import in_place, interpreted
from esel.selection.exact.instance import Integers, Question, Words, check_bytes, pack
from esel.selection.exact.nodes import BEST, DEPTH, IN, WORK, Statuses
from esel.selection.exact.swaps import swap
from esel.selection.exact.vectors import SHORTS

# Between looks at the clock. A unit of work is roughly a nanosecond's.
FIRST_SLICE_WORK, SLICE_WORK = 1 << 17, 1 << 24


class SearchNode(NamedTuple):
    bound: int
    status: bytes


@in_place
def _drop_dominated(scores: Scores, totals: Integers, kept: NDArray[np.bool_]) -> None:
    """Drop each row that another matches on every task. Of equal rows the first stays."""
    for row in range(len(scores)):
        for other in range(len(scores)):
            if kept[other] and (totals[other] > totals[row] or (totals[other] == totals[row] and other < row)):
                task = 0
                while task < scores.shape[1] and scores[other, task] >= scores[row, task]:
                    task += 1
                if task == scores.shape[1]:
                    kept[row] = False
                    break


class Relaxed(ABC):
    """Owns the table, less its dominated candidates. It is the same for every k, and workers get a copy."""

    bits: Words  # rivals x words x candidates
    wanted: Words  # rivals x words: the tasks that the included members leave
    ceiling: int  # what all the candidates reach together
    kernel: Callable[..., None]

    def __init__(self, question: Question, *, compiled: bool = True) -> None:
        """Without `compiled`, nothing is compiled until a dive, and the swaps are a few hundred times slower."""
        self._compiled = compiled
        free, self.n_tasks, self.spare = question.free, question.n_tasks, question.spare
        scores, kept = question.scores[free], np.ones(len(free), dtype=np.bool_)
        (_drop_dominated if compiled else interpreted(_drop_dominated))(scores, scores.sum(axis=1), kept)
        self.strongest = free[kept]
        # Under a cost limit a dominated candidate may be the only way to fill a seat.
        self.rows = self.strongest if question.costs is None else free[np.argsort(question.costs[free], kind="stable")]
        self.costs = np.zeros(len(self.rows)) if question.costs is None else question.costs[self.rows]

    @abstractmethod
    def levels(self, status: Statuses, depth: int) -> Any:
        """The kernel's stack, with this node at level 1."""

    def compile(self) -> None:
        """Load or compile the kernels now, so that this does not count against a time limit."""
        self.swapped([0], -1, 0, 0)
        Dive(self, 1, self.root, self.ceiling).run(math.inf)

    @property
    def root(self) -> SearchNode:
        return SearchNode(self.ceiling, bytes(len(self.rows)))

    def swapped(self, members: Sequence[int], beat: int, patience: int, seed: int) -> tuple[int, list[int]]:
        """The best that swaps find from these members, if that is above `beat`."""
        best, scratch = np.zeros(len(self.rows), dtype=np.int8), np.zeros((3, len(self.rows)), dtype=np.int64)
        table = (self.bits, self.wanted, self.n_tasks, self.costs, self.spare)
        run = swap if self._compiled else interpreted(swap)
        count = run(*table, np.array([*members, 0]), patience, seed, beat, best, scratch, self.wanted[0].copy())
        return count, np.flatnonzero(best == IN).tolist()


class RelaxedCoverage(Relaxed):
    kernel = staticmethod(coverage_kernel.dive)

    def __init__(self, question: Question, *, compiled: bool = True) -> None:
        super().__init__(question, compiled=compiled)
        solved, wanted = question.scores[self.rows], ~question.scores[question.included].any(axis=0)
        self.bits, self.wanted = np.ascontiguousarray(pack(solved != 0).T[None]), pack(np.atleast_2d(wanted))
        width = -(-self.n_tasks // SHORTS) * SHORTS
        self._columns = np.zeros((-(-len(solved) // SHORTS), width), dtype=np.uint16)
        for bit in range(min(SHORTS, len(solved))):
            some = solved[bit::SHORTS].astype(np.uint16)
            self._columns[: len(some), : self.n_tasks] |= some << bit
        self._columns[:, : self.n_tasks] *= wanted
        self._settled = self.n_tasks - int(wanted.sum())
        self.ceiling = self._settled + int(self._columns.any(axis=0).sum())
        self._one = min(4096, (1 << 34) // width)
        self._multipliers = (self._one // np.maximum(1, solved.sum(axis=0, dtype=np.int32))).astype(np.int16)

    def levels(self, status: Statuses, depth: int) -> coverage_kernel.CoverageLevels:
        (n_words, width), m = self._columns.shape, len(status)
        levels = coverage_kernel.CoverageLevels(
            columns=np.empty((depth, n_words, width), dtype=np.uint16),
            multipliers=np.empty((depth, width), dtype=np.int16),
            prices=np.zeros(depth),
            sizes=np.full(depth, -1),
            counts=np.full(depth, self._settled),
            gains=np.empty((depth, m), dtype=np.int64),
            one=self._one,
            free=np.empty(m, dtype=np.int64),
            values=np.empty(m, dtype=np.int64),
            shares=np.empty(m, dtype=np.int64),
            places=np.empty(width, dtype=np.uint32),
            marks=np.empty(width, dtype=np.int16),
            direction=np.empty(width, dtype=np.int16),
            saved=np.empty(width, dtype=np.int16),
        )
        levels.columns[0], levels.sizes[0] = self._columns, self.n_tasks
        levels.multipliers[0, : self.n_tasks] = self._multipliers
        return levels


class RelaxedTheta(Relaxed):
    kernel = staticmethod(theta_kernel.dive)

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        shape = (len(self.strongest), -(-self.n_tasks // 64), len(self.rows))
        check_bytes(8 * math.prod(shape))
        bars, by_task = question.scores[self.strongest], np.ascontiguousarray(question.scores[self.rows].T)
        winners = np.stack([(bars >= bar).sum(axis=0, dtype=np.uint16) for bar in bars])
        orders = np.argsort(winners, axis=1, kind="stable")
        self.bits, self.ceiling = np.zeros(shape, dtype=np.uint64), self.n_tasks
        theta_kernel.compare(by_task, bars, orders, self.bits)
        wanted = bars > question.scores[question.included].max(axis=0, initial=-np.inf)
        self.wanted = pack(np.take_along_axis(wanted, orders, axis=1))

    def levels(self, status: Statuses, depth: int) -> theta_kernel.ThetaLevels:
        n_rivals, n_words, m = self.bits.shape
        lost, rows = np.empty((depth, n_rivals, n_words), dtype=np.uint64), theta_kernel.SETS * n_rivals
        lost[1] = self.wanted & ~np.bitwise_or.reduce(self.bits[:, :, status == IN], axis=2)
        return theta_kernel.ThetaLevels(
            bits=self.bits,
            n_tasks=self.n_tasks,
            lost=lost,
            weights=np.zeros(rows + 1),
            free=np.empty(m, dtype=np.int64),
            values=np.empty(m, dtype=np.int64),
            shares=np.empty(m, dtype=np.int64),
            losses=np.empty(n_rivals, dtype=np.int64),
            winnable=np.empty(n_words, dtype=np.uint64),
            terms=np.empty((m, rows), dtype=np.int16),
            names=np.empty(rows, dtype=np.int64),
            whole=np.empty(rows, dtype=np.int16),
            current=np.empty(rows),
            direction=np.empty(rows),
        )


def relaxed(question: Question) -> Relaxed:
    return RelaxedCoverage(question) if question.feedback == "binary" else RelaxedTheta(question)


class Dive:
    """Owns the stack of a depth-first search under one node, for committees above `beat`."""

    def __init__(self, table: Relaxed, seats: int, node: SearchNode, beat: int) -> None:
        self._table, self._seats, self._beat = table, seats, beat
        self._statuses = np.empty((seats + 2, len(table.rows)), dtype=np.int8)
        self._bounds: Integers = np.empty(seats + 2, dtype=np.int64)
        self._bounds[1], self._statuses[1] = node.bound, np.frombuffer(node.status, dtype=np.int8)
        self._levels = table.levels(self._statuses[1], seats + 2)
        self._state, self._best = np.array([1, beat, 0]), np.zeros(len(table.rows), dtype=np.int8)

    def run(self, deadline: float, work: float = math.inf) -> "Dive":
        table, state, until = self._table, self._state, self._state[WORK] + work
        arguments = (self._levels, self._statuses, self._bounds, table.costs, table.spare, self._seats, state)
        while state[DEPTH] and state[WORK] < until:
            stop = min(until, state[WORK] + min(SLICE_WORK, max(FIRST_SLICE_WORK, state[WORK])))
            table.kernel(*arguments, self._best, int(stop))
            if time.monotonic() > deadline:
                break
        return self

    @property
    def best(self) -> int:
        return int(self._state[BEST])

    @property
    def work(self) -> int:
        return int(self._state[WORK])

    @property
    def members(self) -> list[int] | None:
        return np.flatnonzero(self._best == IN).tolist() if self.best > self._beat else None

    @property
    def open_nodes(self) -> list[SearchNode]:
        depths = range(1, self._state[DEPTH] + 1)
        return [
            SearchNode(int(self._bounds[at]), self._statuses[at].tobytes())
            for at in depths
            if self._bounds[at] > self.best
        ]
