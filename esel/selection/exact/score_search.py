"""Best-first branch and bound for the mean of the best member's score, with the bounds of `score_kernel.py`.

The open node with the highest bound goes first, so the bound on all committees falls steadily, and a search that is
cut short has a good one. Swaps improve each committee that it finds.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from esel.selection.exact.gains import Allowance, Whole
from esel.selection.exact.instance import Integers, Question
from esel.selection.exact.nodes import BEST, FREE, IN, OUT, WORK, Statuses
from esel.selection.exact.score_kernel import Coarse, ScoreTable, relax

ROOT_STEPS, STEPS = 400, 30
HEAP_BYTES = 1 << 28  # past this, the best node is searched depth first
NODE_BYTES = 400  # apart from its arrays


class _Open(NamedTuple):
    priority: int  # the bound, negated
    number: int
    status: Statuses
    multipliers: Coarse  # its parent's, which its sibling shares
    price: float


class ScoreSearch:
    """Owns the scores in the form that the kernel takes. Members go in and out as rows of the question."""

    def __init__(self, question: Question, scores: Whole, allowance: Allowance) -> None:
        costs = np.zeros(len(scores)) if question.costs is None else question.costs
        self._rows, self._seats = question.free[np.argsort(costs[question.free], kind="stable")], question.seats
        self._allowance, (m, n) = allowance, (len(self._rows), question.n_tasks)
        floor = np.maximum(scores[question.included].max(axis=0, initial=0), scores[self._rows].min(axis=0))
        fine = np.ascontiguousarray(np.maximum(scores[self._rows] - floor, 0))
        self._offset = int(floor.sum(dtype=np.int64))
        # The coarse scores of one row must add up within 31 bits.
        shift = max(0, int(fine.max()).bit_length() - min(14, 31 - n.bit_length()))
        table = fine, (fine >> shift).astype(np.int16), shift, costs[self._rows], float(question.spare)
        scratch: list[Any] = [*np.zeros((3, m), np.int64), np.zeros((3, n), np.int32), *np.zeros((5, n), np.int16)]
        self._table = ScoreTable(*table, *scratch)
        self._start = np.sort(self._table.coarse, axis=0)[-max(1, min(m, m // (self._seats + 1)))].copy()
        self._most_open = HEAP_BYTES // (NODE_BYTES + m + n)
        with allowance.paused():  # the first call compiles it
            self._relax(np.full(m, OUT, dtype=np.int8), self._start, 0.0, 0, np.zeros(3, dtype=np.int64))

    def best(self, start: Sequence[int]) -> tuple[int, list[int], int]:
        """The best total that is found from this committee on, its members, and a bound on all totals."""
        total, members = self._swapped(np.flatnonzero(np.isin(self._rows, start)))
        total, better, bound = self._search(np.zeros(len(self._rows), dtype=np.int8), total, first=False)
        return self._offset + total, self._rows[members if better is None else better].tolist(), self._offset + bound

    def reaching(self, total: int, chosen: Sequence[int], rest: Integers) -> list[int] | None:
        """A committee of the `chosen` and some of the `rest` with this total, if one is found within the allowance."""
        status = np.where(np.isin(self._rows, chosen), IN, np.where(np.isin(self._rows, rest), FREE, OUT))
        members = self._search(status.astype(np.int8), total - self._offset - 1, first=True)[1]
        return None if members is None else list(self._rows[members].tolist())

    def _relax(
        self, status: Statuses, multipliers: Coarse, price: float, steps: int, state: Integers
    ) -> tuple[int, float, int, Integers]:
        """As the kernel, and then the members of any better committee."""
        best, state[WORK] = np.zeros_like(status), 0
        found = relax(self._table, status, self._seats, multipliers, price, steps, state, best)
        self._allowance.spend(int(state[WORK]))
        return *found, np.flatnonzero(best == IN)

    def _search(self, root: Statuses, beat: int, *, first: bool) -> tuple[int, Integers | None, int]:
        """The best committee above `beat`, or with `first` any: its total and members, and a bound."""
        state, members, numbers = np.array([0, beat, 0]), None, itertools.count(0, -1)
        heap, stack = [_Open(-(1 << 62), next(numbers), root, self._start, 0.0)], list[_Open]()
        for turn in itertools.count():
            if not (heap or stack) or (turn and self._allowance.is_spent):
                break
            node = stack.pop() if stack else heapq.heappop(heap)
            if -node.priority <= state[BEST]:
                continue
            status, multipliers = node.status, node.multipliers.copy()
            bound, price, member, better = self._relax(
                status, multipliers, node.price, STEPS if turn else ROOT_STEPS, state
            )
            if len(better) and first:
                return int(state[BEST]), better, int(state[BEST])
            if not (len(better) or first) and member >= 0 and turn.bit_count() <= 2:  # ever more seldom
                better = np.lexsort((-self._table.shares, status == OUT, status != IN))[: self._seats]
                better = better if self._table.costs[better].sum() <= self._table.spare else better[:0]
            if len(better):
                total, better = self._swapped(better)
                if total > beat:
                    beat = state[BEST] = total
                    members = better
            if (bound := min(bound, -node.priority)) <= state[BEST]:
                continue
            for side in (OUT, IN):
                child = _Open(-bound, next(numbers), status.copy(), multipliers, price)
                child.status[member] = side
                if len(heap) < self._most_open and not stack and not first:
                    heapq.heappush(heap, child)
                else:
                    stack.append(child)
        return beat, members, max([beat, *(-node.priority for node in (*heap[:1], *stack))])

    def _swapped(self, members: Integers) -> tuple[int, Integers]:
        """After swapping members for as long as that helps."""
        fine, costs, spare = self._table.fine, self._table.costs, self._table.spare
        members, total, settled = members.copy(), int(fine[members].max(axis=0).sum(dtype=np.int64)), 0
        for seat in itertools.cycle(range(self._seats)):
            if settled == self._seats or self._allowance.is_spent:
                break
            others = np.delete(members, seat)
            totals = np.maximum(fine, fine[others].max(axis=0, initial=0)).sum(axis=1, dtype=np.int64)
            totals[others] = totals[costs > spare - costs[others].sum()] = -1
            self._allowance.spend(fine.size)
            settled += 1
            if totals.max() > total:
                members[seat], total, settled = totals.argmax(), int(totals.max()), 1
        return total, members
