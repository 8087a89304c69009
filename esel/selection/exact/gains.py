"""Depth-first branch and bound on the members' gains, in NumPy. It ends a small search before Numba would load."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from esel.selection.exact.instance import Integers, Question

Whole: TypeAlias = NDArray[np.int32]  # scores as whole numbers, so that sums are the same on every CPU

NODE_CELLS = 20_000  # the work of a node, apart from its cells
SMALL_CELLS = 100_000_000  # about a tenth of a second


class Allowance:
    """Owns the work and the time that a search has left. A cell of work is roughly a nanosecond's."""

    def __init__(self, cells: float = math.inf, deadline: float = math.inf) -> None:
        self._cells, self._deadline = cells, deadline

    def spend(self, cells: int) -> None:
        self._cells -= cells + NODE_CELLS

    @property
    def is_spent(self) -> bool:
        return self._cells < 0 or time.monotonic() > self._deadline

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._deadline += time.monotonic() - began


class ByGains(NamedTuple):
    members: list[int]  # rows, without the included ones; of equal committees, the first in the order of `by_gain`
    total: int
    bound: int  # on the totals of those that were not reached; -1 if all were
    tied: bool  # whether another committee has the same total


def by_gain(scores: Whole, reached: Whole, rows: Integers) -> tuple[Integers, Integers, int]:
    """The rows in order of falling gain, the totals that each would make, and the total of all of them together."""
    raised = np.maximum(scores[rows], reached)
    totals = raised.sum(axis=1, dtype=np.int64)
    order = np.argsort(-totals, kind="stable")
    return rows[order], totals[order], int(raised.max(axis=0).sum(dtype=np.int64))


def search_by_gains(question: Question, scores: Whole, allowance: Allowance) -> ByGains:
    """The allowance applies once there is a committee. The first to be found is greedy's."""
    costs = np.zeros(len(scores)) if question.costs is None else question.costs
    best, members, bound, tied = -1, list[int](), -1, False

    def extend(chosen: list[int], reached: Whole, rows: Integers, spare: float) -> None:
        nonlocal best, members, bound, tied
        total, seats = int(reached.sum(dtype=np.int64)), question.seats - len(chosen)
        if not seats:
            best, members, tied = (total, chosen, False) if total > best else (best, members, tied or total == best)
            return
        rows, totals, ceiling = by_gain(scores, reached, rows)
        allowance.spend(len(rows) * len(reached))
        for place, row in enumerate(rows[: len(rows) - seats + 1].tolist()):
            if (most := min(ceiling, total + int((totals[place : place + seats] - total).sum()))) < best + tied:
                return
            if best >= 0 and allowance.is_spent:
                bound = max(bound, most)
                return
            rest = rows[place + 1 :]
            if question.costs is None or costs[row] + np.sort(costs[rest])[: seats - 1].sum() <= spare:
                extend([*chosen, row], np.maximum(scores[row], reached), rest, spare - costs[row])

    extend([], scores[question.included].max(axis=0, initial=0), question.free, question.spare)
    return ByGains(members, best, bound, tied)
