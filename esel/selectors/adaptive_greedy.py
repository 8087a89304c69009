"""The paper's Adaptive-Fail-Greedy-Implementable, with CertifyMiss and FailCond-Elim.

Theorem: with probability at least 1 - delta, coverage is at least (1 - 1/e) OPT - epsilon.

Invariant: batching changes nothing. A cell is bought early only when the one-draw-at-a-time loop is certain
to read it, whatever comes back, and decisions are then taken draw by draw.
"""

import bisect
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from esel.selectors.board import MISSED, SOLVED, UNASKED, UNKNOWN, Asking, Board, Cells, Ending, Indices
from esel.selectors.draws import Draws, Failures
from esel.settings import Settings

MAX_HORIZON = 1 << 16  # draws planned at once; bounds memory
BLOCK = 512  # draws decided at once; an elimination recomputes the rest of its block


def adaptive_greedy(board: Board, settings: Settings) -> Asking[Ending]:
    """Fill the open seats. After an early stop some stay open, and any candidates may take them."""
    k, epsilon, delta = settings.k - len(board.committee), settings.epsilon, settings.delta
    r0 = math.ceil(6 * math.log(4 * k / delta))
    m0 = math.floor(2 * r0 * k / epsilon)
    capped = False
    for step in range(k):
        failures = Failures(board, Draws(settings.seed, step, board.n_tasks))
        if not (yield from certify_miss(failures, r0, m0)):
            break
        miss_rate = min(1, 2 * r0 / failures.drawn)
        race = Race(board.outsiders(), epsilon / (k * miss_rate), delta / (2 * k), settings.max_rounds_per_step)
        board.committee.append((yield from fail_cond_elim(board, failures, race)))
        capped |= race.capped
    return _ending(board, settings, capped)


def certify_miss(failures: Failures, r0: int, m0: int) -> Asking[bool]:
    """Whether `m0` draws hold `r0` failures. They stay waiting, as the elimination's warm start."""
    yield from failures.stock(r0, max_drawn=m0)
    return len(failures.waiting) >= r0


def fail_cond_elim(board: Board, failures: Failures, race: "Race") -> Asking[int]:
    """A candidate whose rescue rate is within eta of the best, with probability at least 1 - delta."""
    while not race.over:
        board.meter.contenders = len(race.active)
        horizons = race.horizons()
        yield from failures.stock(int(horizons.max()))
        tasks = failures.waiting[: horizons.max()]
        unasked = board.cells[np.ix_(race.active, tasks)] == UNASKED
        draws, rows = np.nonzero(unasked.T & (np.arange(len(tasks))[:, None] < horizons))
        yield from board.buy(race.active[rows], tasks[draws])
        while not race.over and len(failures.waiting):
            outcomes = board.cells[np.ix_(race.active, failures.waiting[:BLOCK])]
            used = race.advance(outcomes)
            if not used:
                break
            board.meter.candidate_reads += used * len(outcomes)
            failures.use(used)
    return race.leader()


def radius(r: ArrayLike, pool: int, delta: float) -> NDArray[np.float64]:
    """The confidence radius after `r` outcomes; infinite after none."""
    count = np.asarray(r, dtype=np.float64)
    with np.errstate(divide="ignore"):
        return np.asarray(np.sqrt(np.log(4 * pool * np.maximum(count, 1) ** 2 / delta) / (2 * count)))


class Race:
    """FailCond-Elim's arithmetic. An unknown outcome adds nothing to a candidate's count or its rescues."""

    def __init__(self, active: Indices, eta: float, delta: float, max_draws: int) -> None:
        self.active = active
        self._pool, self._eta, self._delta = len(active), eta, delta
        self._rescues = np.zeros(len(active), dtype=np.int64)
        self._counts = np.zeros(len(active), dtype=np.int64)
        self._r = 0
        # The first r with radius <= eta / 4, or one past the cap.
        self._enough = 1 + bisect.bisect_left(
            range(1, max_draws + 1), True, key=lambda r: bool(self._radius(r) <= eta / 4)
        )
        self._last = min(self._enough, max_draws)

    @property
    def over(self) -> bool:
        return self._r >= self._last or (self._r > 0 and len(self.active) == 1)

    @property
    def capped(self) -> bool:
        return len(self.active) > 1 and self._r < self._enough

    def leader(self) -> int:
        rates = self._rescues / np.maximum(self._counts, 1)
        return int(self.active[np.argmax(rates - self._radius(self._counts))])

    def horizons(self) -> Indices:
        """For each active candidate, the further draws on which it is certain to be read."""
        if len(self.active) == 1:
            return np.ones(1, dtype=np.intp)
        rates = self._rescues / np.maximum(self._counts, 1)
        deficits = (rates.max() - rates) * self._r
        limit = min(self._last - self._r, MAX_HORIZON)
        span = min(BLOCK, limit)
        while True:
            ahead = np.arange(1, span + 1)
            r = self._r + ahead
            # At worst a candidate loses one rescue to the leader on every draw. This is the deficit that
            # it can have now and still survive each draw up to that one.
            survivable = np.minimum.accumulate(r * (2 * self._radius(r) + self._eta) - ahead) - 1e-9
            horizons = np.minimum(np.searchsorted(-survivable, -deficits, side="right") + 1, span)
            # The race ends when one is left, so the leader is safe no longer than the runner-up.
            longest = np.sort(horizons)[-2]
            if longest < span or span == limit:
                return np.asarray(np.minimum(horizons, longest), dtype=np.intp)
            span = min(4 * span, limit)

    def advance(self, outcomes: Cells) -> int:
        """Take draws (columns) up to the first elimination or unasked cell. Returns how many."""
        gaps = np.flatnonzero((outcomes == UNASKED).any(axis=0))
        outcomes = outcomes[:, : min(gaps[0] if len(gaps) else BLOCK, self._last - self._r)]
        if not outcomes.size:
            return 0
        if len(self.active) == 1:
            outcomes = outcomes[:, :1]
        rescues = self._rescues[:, None] + (outcomes == SOLVED).cumsum(axis=1)
        counts = self._counts[:, None] + (outcomes >= MISSED).cumsum(axis=1)
        fewest = int(counts.min())
        radii = self._radius(np.arange(fewest, counts.max() + 1))[counts - fewest]
        rates = rescues / np.maximum(counts, 1)
        stays = rates + radii >= (rates - radii).max(axis=0) - self._eta
        eliminations = np.flatnonzero(~stays.all(axis=0))
        draw = int(eliminations[0]) if len(eliminations) else outcomes.shape[1] - 1
        keep = stays[:, draw]
        self.active, self._rescues, self._counts = self.active[keep], rescues[keep, draw], counts[keep, draw]
        self._r += draw + 1
        return draw + 1

    def _radius(self, r: ArrayLike) -> NDArray[np.float64]:
        return radius(r, self._pool, self._delta)


def _ending(board: Board, settings: Settings, capped: bool) -> Ending:
    if capped:
        reason = "max_rounds_per_step cut a step short"
    elif settings.epsilon >= 1:
        reason = "it needs epsilon below 1"
    elif (board.cells == UNKNOWN).any():
        reason = "some outcomes are unknown"
    else:
        rivals = "that has the included members" if settings.include else "of this size"
        statement = (
            f"With probability at least {1 - settings.delta:g}, coverage of the selection tasks is at least "
            f"(1 - 1/e) times that of the best committee {rivals}, less {settings.epsilon:g}."
        )
        return Ending(limited=False, guaranteed=True, statement=statement)
    return Ending(False, False, f"The paper's guarantee no longer applies: {reason}.")
