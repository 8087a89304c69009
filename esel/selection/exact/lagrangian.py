"""Branch and bound with Lagrangian bounds: an opening in this process, and then shards for what that leaves.

The opening takes a committee from swaps, and makes short dives, each under the open node with the highest bound. It
then splits the largest nodes that are left, to even out the shards. It is measured in work, so the committee returned
does not depend on the CPU or on how the shards are shared out.
"""

import heapq
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from esel.selection.exact.instance import Incumbent, Question
from esel.selection.exact.nodes import FREE, IN
from esel.selection.exact.relaxed import Dive, Relaxed, SearchNode
from esel.selection.exact.work import ResumableWork

OPENING_DIVES = 30  # most searches end within these, before any pool is started
DIVE_WORK = 1 << 25  # some tens of milliseconds, at most
SPLIT_WORK = 1 << 18  # the least that a split counts as, so there are at most some thousands of shards
BOUNDING_SHARE = 0.25  # of a time limit
PROBES = 6


@dataclass(frozen=True)
class Subtrees:
    """What a worker needs."""

    table: Relaxed
    seats: int

    def __call__(self, shard: tuple[SearchNode, int, float]) -> tuple[int, list[int] | None, bool]:
        """Under this node, a best committee above this count, and whether the time sufficed."""
        node, beat, seconds = shard
        deadline = time.monotonic() + seconds
        dive = Dive(self.table, self.seats, node, beat).run(deadline)
        if dive.best > beat + 1:  # which of equals is found depends on the count to beat, so make that always the same
            again = Dive(self.table, self.seats, node, dive.best - 1).run(deadline)
            if not again.open_nodes:
                dive = again
        return dive.best, dive.members, not dive.open_nodes


class LagrangianSearch(ResumableWork):
    """Owns the open nodes, and the best committee so far. Of equal committees, the earliest shard's is kept.

    Candidates are numbered as in `table`.
    """

    def __init__(
        self, question: Question, table: Relaxed, smaller: Sequence[int], deadline: float, dives: int | None = None
    ) -> None:
        """`smaller` is a good committee for these or fewer seats, as rows, or is empty.

        With `dives`, the search is only an opening of that length, and nothing is split for workers.
        """
        self._question, self._table, self._seats = question, table, min(question.seats, len(table.rows))
        self.solver = Subtrees(table, self._seats)
        count, members = table.swapped(self._filled(smaller), -1, 1 + self._seats // 2, 0)
        self._nodes, self._ceiling = [table.root] if count < table.ceiling else [], table.ceiling
        super().__init__()
        self._best, self._deadline = (count, -1, members), deadline  # the middle one is its shard
        self._whole_opening = not self._nodes or self._open(dives)

    def _filled(self, smaller: Sequence[int]) -> list[int]:
        """With the cheapest others in the seats left, or only the cheapest if that costs too much."""
        rows, cheapest = self._table.rows.tolist(), range(self._seats)
        members = [*dict.fromkeys([*(rows.index(row) for row in smaller if row in rows), *cheapest])][: self._seats]
        return members if self._table.costs[members].sum() <= self._table.spare else list(cheapest)

    def _open(self, dives: int | None) -> bool:
        """Returns whether the time sufficed."""
        for turn in range(1, (OPENING_DIVES if dives is None else dives) + 1):
            dive = Dive(self._table, self._seats, self._nodes.pop(0), self._best[0]).run(self._deadline, DIVE_WORK)
            self._merge(-1, (dive.best, dive.members, False))
            nodes = [*self._nodes, *dive.open_nodes]
            late = time.monotonic() > self._deadline
            if nodes and not late:
                patience = DIVE_WORK // (8 * self._table.bits.size + 100 * len(self._table.rows))
                self._merge(-1, (*self._table.swapped(self._best[2], self._best[0], patience, turn), False))
            self._keep(nodes)
            if late or not self._nodes:
                return not self._nodes
        return dives is None and self._split()

    def _split(self) -> bool:
        """Branch once at the node with the most committees under it, for as much work again as the dives took."""

        def sized(node: SearchNode) -> tuple[int, SearchNode]:
            return -math.comb(node.status.count(FREE), self._seats - node.status.count(IN)), node

        heap, work = sorted(map(sized, self._nodes)), OPENING_DIVES * DIVE_WORK // SPLIT_WORK * SPLIT_WORK
        while heap and work > 0 and time.monotonic() < self._deadline:
            dive = Dive(self._table, self._seats, heapq.heappop(heap)[1], self._best[0]).run(self._deadline, 1)
            self._merge(-1, (dive.best, dive.members, False))
            work -= max(dive.work, SPLIT_WORK)
            for node in dive.open_nodes:
                heapq.heappush(heap, sized(node))
        self._keep(node for _, node in sorted(heap))
        return not heap or work <= 0

    def _keep(self, nodes: Iterable[SearchNode]) -> None:
        self._nodes = sorted((node for node in nodes if node.bound > self._best[0]), key=lambda node: -node.bound)

    def lower_the_bound(self) -> None:
        """Under a time limit, bisect for a count that nothing exceeds, which is quicker to prove than the optimum."""
        if self._deadline == math.inf:
            return
        seconds, unproved = BOUNDING_SHARE * (self._deadline - time.monotonic()) / PROBES, self._best[0]
        for _ in range(PROBES):
            if seconds <= 0 or (count := (unproved + self._bound()) // 2) <= max(unproved, self._best[0]):
                return
            dive = Dive(self._table, self._seats, self._table.root, count).run(time.monotonic() + seconds)
            self._merge(-1, (dive.best, dive.members, False))
            self._ceiling = min(self._ceiling, max([dive.best, *(node.bound for node in dive.open_nodes)]))
            unproved = count if dive.open_nodes else unproved

    def _bound(self) -> int:
        highest = max((self._nodes[number].bound for number in self.open_shards()), default=0)
        return max(self._best[0], min(self._ceiling, highest))

    @property
    def n_shards(self) -> int:
        return len(self._nodes)

    def shard(self, number: int) -> tuple[SearchNode, int, float]:
        (count, holder, _), (bound, status) = self._best, self._nodes[number]
        node = SearchNode(min(self._ceiling, bound), status)
        return node, count - (number < holder), self._deadline - time.monotonic()

    def accept(self, number: int, outcome: Any) -> None:
        """A shard that ran out of time stays open."""
        if outcome[2]:
            super().accept(number, outcome)
        else:
            self._merge(number, outcome)

    def _merge(self, number: int, outcome: Any) -> None:
        count, members, _ = outcome
        if members is not None and (count, -number) > (self._best[0], -self._best[1]):
            self._best = (count, number, members)

    def _state(self) -> Any:
        return list(self._best)

    def _restore(self, state: Any) -> None:
        self._best = (state[0], state[1], state[2])

    def plan(self) -> object:
        return ["lagrangian", self._table.rows.tolist()]

    def dump(self) -> dict[str, Any]:
        """The nodes are saved too, since another run may open from another `smaller`. Too few are not worth it."""
        nodes = [[bound, status.hex()] for bound, status in self._nodes]
        return {**super().dump(), "nodes": nodes if self._whole_opening else None}

    def load(self, saved: dict[str, Any]) -> None:
        if saved["nodes"] is not None and self._nodes:
            count, _, members = self._best
            self._nodes = [SearchNode(bound, bytes.fromhex(status)) for bound, status in saved["nodes"]]
            self._whole_opening = True
            super().load(saved)
            if count > self._best[0]:
                self._best = (count, -1, members)

    def progress(self) -> tuple[int, int, int | None]:
        return *super().progress()[:2], self._best[0]

    def found(self) -> Incumbent:
        members = self._table.rows[self._best[2]].tolist()
        if missing := self._question.seats - len(members):
            members += np.setdiff1d(self._question.free, members)[:missing].tolist()
        return Incumbent(members, self._best[0], self._bound())
