"""Branch and bound in greedy order, with bounds from gains alone. It is quick for a few seats and cheap to start.

The selectors call it, and their runs are replayed, so the committee that it returns after any number of slices must
never change. It also finishes the checkpoints that it wrote. `esel.optimum` otherwise uses `lagrangian.py`.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.selection.exact.instance import Incumbent, Instance, Integers, Question, build
from esel.selection.exact.search_kernel import BEST, BOUND, DEPTH, EMITTED, LISTED, NEXT, SIZE, search, undominated
from esel.selection.exact.work import Branches

SLICE_WORDS = 1 << 26  # work between looks at the clock; some tens of milliseconds
MAX_SHARDS = 200_000


@dataclass(frozen=True)
class Tree:
    """What a worker needs. Candidates are numbered as in the instance; counts leave out its offset."""

    instance: Instance
    seats: int
    prices: tuple[NDArray[np.float64], Integers, float]

    def __call__(self, shard: tuple[Sequence[int], int, float]) -> tuple[int, list[int] | None, bool]:
        """Under this path, the first best committee above this count, and whether the time sufficed."""
        only, beat, seconds = shard
        walk = Walk(self, only, beat)
        walk.run(time.monotonic() + seconds)
        return walk.best, walk.members if walk.best > beat else None, walk.over


class Walk:
    def __init__(self, tree: Tree, only: Sequence[int] = (), beat: int = -1) -> None:
        self._tree, self._only = tree, np.array(only, dtype=np.int64)
        (n_rivals, m, n_words), seats = tree.instance.bits.shape, tree.seats
        unions = np.empty((seats, n_rivals, n_words), dtype=np.uint64)
        lists, gains, reach = np.empty((3, seats, m), dtype=np.int64)
        self._nodes = np.zeros((seats, 5), dtype=np.int64)
        unions[0], lists[0] = tree.instance.base, np.arange(m)
        self._nodes[0, [LISTED, NEXT, BOUND]] = m, -1, 1 << 62
        self._stack = (unions, lists, gains, reach, self._nodes, np.zeros(seats, dtype=np.int64))
        self._state = np.array([0, beat, 0, 0])
        self._best_path = np.zeros(seats, dtype=np.int64)
        self._slice = max(2 * seats, SLICE_WORDS // ((n_rivals + m) * (n_words + 8)))

    @property
    def over(self) -> bool:
        return bool(self._state[DEPTH] < 0)

    @property
    def best(self) -> int:
        return int(self._state[BEST])

    @property
    def members(self) -> list[int]:
        return list(self._best_path[: self._state[SIZE]].tolist())

    @property
    def bound(self) -> int:
        """The root's children come in order of falling bound, so the current one's holds for all that is left."""
        return self.best if self.over else max(self.best, int(self._nodes[0, BOUND]))

    def run(self, deadline: float = math.inf, slices: float = math.inf, frontier: Integers | None = None) -> None:
        instance, emit = self._tree.instance, np.empty((0, 0), dtype=np.int64) if frontier is None else frontier
        arguments = (
            instance.bits,
            instance.shifts,
            self._tree.prices,
            self._stack,
            self._state,
            self._best_path,
        )
        while not self.over:
            search(*arguments, self._only, emit, self._slice)
            slices -= 1
            if slices <= 0 or time.monotonic() > deadline:
                break

    def frontier(self, depth: int) -> Integers:
        """The open nodes at this depth, in the order of the search: each a path and then its bound."""
        rows = np.empty((math.comb(self._tree.instance.bits.shape[1], depth), depth + 1), dtype=np.int64)
        self.run(frontier=rows)
        return rows[: self._state[EMITTED]]


class Search(Branches):
    """Owns the branches of a branch-and-bound search, and the best committee so far."""

    def __init__(self, question: Question, deadline: float = math.inf, opening_slices: float = math.inf) -> None:
        """Search here, for up to `opening_slices`. What that leaves unfinished can be run as shards."""
        self._question = question
        scores, free = question.scores, question.free
        costs = np.zeros(len(scores)) if question.costs is None else question.costs
        self._rows = free[undominated(scores[free], costs[free])]
        # The dropped rows are numbered after the others, since they may still be the cheapest way to fill a seat.
        self._order = np.concatenate([self._rows, np.setdiff1d(free, self._rows, assume_unique=True)])
        self._cheapest = np.argsort(costs[self._order], kind="stable")[: question.seats]
        if question.costs is not None and len(self._rows) < question.seats:
            self._rows = self._order
        seats = min(question.seats, len(self._rows))
        instance = build(question, self._rows, self._rows, merge=True)
        self.solver = self._tree = Tree(instance, seats, (costs[self._order], self._cheapest, question.spare))
        opening = Walk(self._tree)
        opening.run(deadline, opening_slices)
        self._opening = opening
        super().__init__(opening.best, opening.members, deadline)

    @cached_property
    def _shards(self) -> Integers:
        if self._opening.over:
            return np.empty((0, 2), dtype=np.int64)
        depth = 1
        while depth < min(3, self._tree.seats - 1) and math.comb(len(self._rows), depth + 1) <= MAX_SHARDS:
            depth += 1
        walk = Walk(self._tree, beat=self._opening.best)
        shards = walk.frontier(depth)
        if walk.best > self._best[0]:
            self._best = (walk.best, -1, walk.members)
        return shards

    @property
    def n_shards(self) -> int:
        return len(self._shards)

    def _branch(self, number: int) -> Any:
        return self._shards[number, :-1].tolist()

    def plan(self) -> object:
        return ["branch-and-bound", self._rows.tolist(), self._shards.tolist()]

    def progress(self) -> tuple[int, int, int | None]:
        return self._below + len(self._above), self.n_shards, self._best[0] + self._tree.instance.offset

    def found(self) -> Incumbent:
        count, _, members = self._best
        bound = self._opening.bound
        if "_shards" in vars(self):
            bound = min(bound, max((int(self._shards[number, -1]) for number in self.open_shards()), default=count))
        fillers = [row for row in self._cheapest.tolist() if row not in members]
        members = [*members, *fillers][: self._question.seats]
        offset = self._tree.instance.offset
        return Incumbent(self._order[members].tolist(), count + offset, max(count, bound) + offset)
