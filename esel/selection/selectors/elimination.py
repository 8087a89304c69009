"""The paper's elimination loop: FailCond-Elim, Ordinal-Fail-Cond-Elim and the gap-adaptive audit are all this.

Invariant: batching changes nothing. Decisions are taken draw by draw, and unless the elimination is eager a query is
bought early only when the one-draw-at-a-time loop is certain to make it, whatever comes back.
"""

import bisect
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from esel.core.outcomes import MISSED, SOLVED, UNASKED, Cells, Floats, Indices
from esel.selection.feedback.protocol import Asking, Meter

MAX_HORIZON = 1 << 16  # draws planned at once; bounds memory
BLOCK = 512  # draws decided at once; an elimination recomputes the rest of its block
ENDLESS = 1 << 60


def radius(r: ArrayLike, pool: int, delta: float) -> Floats:
    """The confidence radius after `r` outcomes; infinite after none."""
    count = np.maximum(r, 1, dtype=np.float64)
    return np.where(np.greater(r, 0), np.sqrt(np.log(4 * pool * count**2 / delta) / (2 * count)), np.inf)


def draws_for(target: float, pool: int, delta: float) -> int:
    """The first r whose radius is at most `target`."""
    return bisect.bisect_left(range(ENDLESS), True, lo=1, key=lambda r: bool(radius(r, pool, delta) <= target))


class DrawSource(Protocol):
    """The draws that an elimination is run on."""

    waiting: Indices

    def expect(self, rows: Indices, count: int) -> None: ...
    def fill(self, count: int) -> Asking[None]: ...
    def look(self, rows: Indices, items: Indices) -> Cells: ...
    def buy(self, rows: Indices, items: Indices) -> Asking[None]: ...
    def use(self, rows: Indices, count: int) -> None: ...


class Elimination:
    """Drops whoever is certainly more than `eta` behind. An unknown outcome adds nothing to an arm's count."""

    def __init__(
        self, active: Indices, eta: float, delta: float, *, ends_alone: bool = True, eager: bool = False
    ) -> None:
        """If `eager`, it buys a little beyond what is certain to be read, and needs far fewer rounds."""
        self._eager = eager
        self.active, self.pool, self.r = active, len(active), 0
        self._eta, self._delta, self._ends_alone = eta, delta, ends_alone
        self._scores = np.zeros(len(active), dtype=np.int64)
        self.counts = np.zeros(len(active), dtype=np.int64)

    @property
    def rates(self) -> Floats:
        return self._scores / np.maximum(self.counts, 1)

    @property
    def radii(self) -> Floats:
        return self._radius(self.counts)

    def leader(self) -> int:
        return int(self.active[np.argmax(self.rates - self.radii)])

    def likely_ends(self, last: int) -> Floats:
        """For each arm, about the draw on which it would go, if the rates stayed as they are."""
        draws = np.geomspace(max(1, self.r), max(1, self.r, last), 200)
        leads = (self.rates.max() - self.rates - self._eta) / 2
        ends = draws[np.minimum(np.searchsorted(-self._radius(draws), -leads), len(draws) - 1)]
        return np.asarray(np.minimum(ends, np.sort(ends)[-2:][0]))

    def run(self, source: DrawSource, last: int, meter: Meter) -> Asking[None]:
        """Go on to draw number `last`, unless one arm is left or the source runs out."""
        while not self._over(last):
            meter.contenders = len(self.active)
            limit = int(min(last - self.r, MAX_HORIZON, max(1, meter.reads_left / len(self.active))))
            in_sight = source.look(self.active, source.waiting[: min(limit, BLOCK)])
            horizons = np.maximum(self._horizons(limit, in_sight), min(limit, self._eager * self.r // 3))
            source.expect(self.active, min(last - self.r, max(BLOCK, 3 * self.r)))
            yield from source.fill(int(horizons.max()))
            if not len(items := source.waiting[: horizons.max()]):
                return
            unasked = source.look(self.active, items) == UNASKED
            if unasked.any():
                draws, rows = np.nonzero(unasked.T & (np.arange(len(items))[:, None] < horizons))
                yield from source.buy(self.active[rows], items[draws])
            while not self._over(last) and len(source.waiting):
                size = int(min(BLOCK, last - self.r, max(1, meter.reads_left / len(self.active))))
                if not self._advance(source, source.look(self.active, source.waiting[:size])):
                    break

    def use_known(self, source: DrawSource, outcomes: Cells) -> None:
        """Take all these draws (columns) of the active arms, when no more can be bought."""
        source.use(self.active, outcomes.shape[1])
        self._scores, self.r = self._scores + (outcomes == SOLVED).sum(axis=1), self.r + outcomes.shape[1]
        self.counts = self.counts + (outcomes >= MISSED).sum(axis=1)

    def _over(self, last: int) -> bool:
        return self.r >= last or (self._ends_alone and self.r > 0 and len(self.active) == 1)

    def _horizons(self, limit: int, in_sight: Cells) -> Indices:
        """For each arm, the further draws on which it is certain to be read. The next few are `in_sight`."""
        if len(self.active) == 1:
            return np.array([1 if self._ends_alone else limit])
        horizons = np.zeros(len(self.active), dtype=np.intp)
        if seen := in_sight.shape[1]:
            # At worst, every open outcome goes against this arm and for all the others.
            r, scores = self.r + np.arange(1, seen + 1), (self.rates * self.r)[:, None]
            least, most = (
                outcomes.cumsum(axis=1, dtype=np.int16) for outcomes in (in_sight == SOLVED, in_sight != MISSED)
            )
            at_risk = scores + least < (scores + most).max(axis=0) - r * (2 * self._radius(r) + self._eta) + 1e-9
            at_risk[:, -1] = True
            horizons = at_risk.argmax(axis=1) + 1
        if np.sort(horizons)[-2] == seen:
            horizons = np.maximum(horizons, self._blind_horizons(limit))
        # If the elimination ends when one is left, the leader is safe no longer than the second.
        return np.asarray(np.minimum(horizons, np.sort(horizons)[-2]), dtype=np.intp)

    def _blind_horizons(self, limit: int) -> Indices:
        deficits = (self.rates.max() - self.rates) * self.r
        span = min(BLOCK, limit)
        while True:
            ahead = np.arange(1, span + 1)
            r = self.r + ahead
            # At worst an arm loses one point to the leader on every draw. This is the deficit that it can
            # have now and still survive each draw up to that one.
            survivable = np.minimum.accumulate(r * (2 * self._radius(r) + self._eta) - ahead) - 1e-9
            horizons = np.minimum(np.searchsorted(-survivable, -deficits, side="right") + 1, span)
            if np.sort(horizons)[-2] < span or span == limit:
                return np.asarray(horizons, dtype=np.intp)
            span = min(4 * span, limit)

    def _advance(self, source: DrawSource, outcomes: Cells) -> bool:
        """Take draws (columns) up to the first elimination or unasked query. False if there were none."""
        if len(gaps := np.flatnonzero((outcomes == UNASKED).any(axis=0))):
            outcomes = outcomes[:, : gaps[0]]
        if self._ends_alone and len(self.active) == 1:
            outcomes = outcomes[:, :1]
        if not outcomes.size:
            return False
        solved, known = outcomes == SOLVED, outcomes >= MISSED
        scores = self._scores[:, None] + solved.cumsum(axis=1)
        if known.all() and (self.counts == self.r).all():
            counts = self.r + np.arange(1, outcomes.shape[1] + 1)[None, :]
        else:
            counts = self.counts[:, None] + known.cumsum(axis=1)
        rates, radii = scores / np.maximum(counts, 1), self._radius(counts)
        stays = rates + radii >= (rates - radii).max(axis=0) - self._eta
        eliminations = np.flatnonzero(~stays.all(axis=0))
        draw = int(eliminations[0]) if len(eliminations) else outcomes.shape[1] - 1
        source.use(self.active, draw + 1)
        keep = stays[:, draw]
        self.counts = np.broadcast_to(counts[:, draw], keep.shape)[keep]
        self.active, self._scores, self.r = self.active[keep], scores[keep, draw], self.r + draw + 1
        return True

    def _radius(self, r: ArrayLike) -> Floats:
        return radius(r, self.pool, self._delta)
