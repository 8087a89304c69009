"""The rival committees of one size, and which of them the bounds have not rejected yet."""

import numpy as np

from esel.core.outcomes import Indices
from esel.selection.problem import Problem, check_costs
from esel.selection.selectors.certificates import rivals_kernel as kernels
from esel.selection.selectors.certificates.bounds import UNIT, Bounds

MOST_LISTED = 400
MOST_WORK = 10**11  # a minute or two; counted in work, not time, so that a replay decides the same
WORK_A_GUESS = 10**9


class Rivals:
    """Owns the proof so far: the candidates that are in no unrejected rival. Outcomes only add to it."""

    def __init__(self, problem: Problem, size: int) -> None:
        m, self._included, limit = len(problem.candidates), problem.included, problem.settings.max_cost
        self.size, self._seats = size, size - len(self._included)
        self._costs = np.zeros(m) if problem.costs is None or limit is None else problem.costs.astype(np.float64)
        self._spare = check_costs(self._costs, limit, self._included, size)
        self._costs[self._included] = 0
        self._free = np.delete(np.arange(m), self._included)
        self._cheapest = self._free[np.argsort(self._costs[self._free], kind="stable")][: self._seats].tolist()
        self._left, self._work_left = self._free, MOST_WORK
        self._allowed, self._ours = 0, set[int]()  # what the others are proved to keep to, and against whom

    @property
    def suspects(self) -> list[int]:
        """The candidates that may still be in an unrejected rival."""
        return list(self._left.tolist())

    @property
    def gave_up(self) -> bool:
        return self._work_left < 0

    def with_member(self, bounds: Bounds, row: int, ours: list[int]) -> tuple[int, Indices] | None:
        """By local search, a rival with this member and a large gap. None if `max_cost` allows none."""
        for others in (dict.fromkeys([*ours, *self._cheapest]), self._cheapest):
            rest = [each for each in others if each != row and each not in self._included]
            members = np.array([*self._included, row, *rest[: self._seats - 1]], dtype=np.int64)
            if self._costs[members].sum() <= self._spare:
                scratch = np.empty_like(bounds.missed[0]), np.arange(len(bounds.offsets))
                fixed = len(self._included) + 1
                return kernels.climb(
                    _table(bounds), members, fixed, self._costs, self._spare, *scratch
                ) // UNIT, members
        return None

    def unrejected(self, bounds: Bounds, allowed: int, ours: list[int]) -> list[Indices]:
        """Some whose gap is above `allowed`, the largest first. If there are none, that is proved, or it `gave_up`."""
        if not self._seats:
            only = np.array(self._included)
            return [only] if bounds.gap(only) > allowed else []
        if allowed < self._allowed or set(ours) != self._ours:
            self._left = self._free
        self._allowed, self._ours = allowed, set(ours)
        found = [each for row in self.suspects if (each := self.with_member(bounds, row, ours)) and each[0] > allowed]
        if not found:
            found = [(bounds.gap(rival), rival) for rival in self._search(bounds, allowed)]
        return [rival for _, rival in sorted(found, key=lambda each: -each[0])]

    def largest_gap(self, bounds: Bounds, least: int, ours: list[int]) -> int:
        """A proved bound on every rival's gap. Where proving the largest is too much work, it is somewhat above."""
        gap, step = least, 1
        while gap < bounds.offsets[0] // UNIT:
            self._work_left = WORK_A_GUESS
            if rivals := self.unrejected(bounds, gap, ours):
                gap = bounds.gap(rivals[0])
            elif self.gave_up:
                gap, step = gap + max(step, gap // 8), 2 * step
            else:
                return gap
        return int(bounds.offsets[0] // UNIT)

    def _search(self, bounds: Bounds, allowed: int) -> list[Indices]:
        """Every rival in turn, by branch and bound. The candidates of which least is known go first."""
        limit, found = UNIT * allowed + UNIT - 1, list[Indices]()
        known = np.bitwise_count(bounds.missed[self._left]).astype(np.int64) @ bounds.word_weights
        rest = self._left[np.argsort(known, kind="stable")]
        while len(rest) and len(found) < MOST_LISTED and not self.gave_up:
            seated, rest = np.array([*self._included, rest[0]]), rest[1:]
            if not (rivals := self._completions(bounds, limit, seated, rest)) and not (found or self.gave_up):
                self._left = rest
            found += rivals
        return found

    def _completions(self, bounds: Bounds, limit: int, seated: Indices, rows: Indices) -> list[Indices]:
        seats, spare, count = self.size - len(seated), self._spare - self._costs[seated].sum(), len(bounds.offsets)
        if not seats:
            return [seated] if spare >= 0 and bounds.each(seated).min() > limit else []
        stack = (
            np.tile(np.bitwise_and.reduce(bounds.missed[seated]), (seats, 1)),
            np.tile(rows, (seats, 1)),
            np.full(seats, len(rows)),
            np.empty((seats, len(self._costs), count), dtype=np.int64),
            np.empty((seats, count), dtype=np.int64),
            np.full(seats, spare),
        )
        scratch, found = np.tile(np.arange(max(count, seats)), (3, 1)), np.empty((MOST_LISTED, seats), dtype=np.int64)
        listed, work = kernels.branch(_table(bounds), limit, self._costs, stack, scratch, found, self._work_left)
        self._work_left -= work
        return [np.concatenate([seated, rest]) for rest in found[:listed]]


def _table(bounds: Bounds) -> kernels.Bitsets:
    return bounds.missed, bounds.word_weights, bounds.starts, bounds.offsets
