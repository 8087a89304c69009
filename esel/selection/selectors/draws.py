"""Items drawn independently with replacement, and rejection sampling of those that the committee misses."""

import math

import numpy as np
from numpy.typing import NDArray

from esel.core.hashing import digest
from esel.core.outcomes import MISSED, UNASKED, Cells, Floats, Indices
from esel.selection.feedback.board import Board
from esel.selection.feedback.protocol import Asking, Exhausted

MAX_LOOKAHEAD = 1 << 19
SPARE_DRAWS = 1024
LEAST_AHEAD = 256  # failures, when buying ahead


def random_words(seed: int, stream: object, start: int, count: int) -> NDArray[np.uint64]:
    """Any stretch of an endless sequence (SplitMix64).

    NumPy's generators may change between its releases, and a resumed run must not.
    """
    x = np.arange(start + 1, start + count + 1, dtype=np.uint64)
    x *= 0x9E3779B97F4A7C15
    x += int(digest([seed, stream])[:16], 16)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> shift
        x *= factor
    x ^= x >> 31
    return x


def random_shares(seed: int, stream: object, count: int) -> Floats:
    """Uniform, and strictly between 0 and 1."""
    return ((random_words(seed, stream, 0, count) >> 12) + 0.5) / 2**52


class Draws:
    """Tasks; or, given the rivals' weights, pairs of a task and a rival. Batching cannot alter the sequence."""

    def __init__(self, seed: int, stream: object, n_tasks: int, weights: Floats | None = None) -> None:
        self._seed, self._stream, self._n_tasks = seed, stream, n_tasks
        self._edges = None if weights is None else np.rint(weights.cumsum() / weights.sum() * 2**32).astype(np.uint64)

    def read(self, start: int, count: int) -> Indices:
        words = random_words(self._seed, self._stream, start, count)
        tasks = ((words >> 32) * self._n_tasks >> 32).astype(np.intp)
        if self._edges is None:
            return tasks
        return tasks * len(self._edges) + np.searchsorted(self._edges[:-1], words & 0xFFFFFFFF, side="right")


class Failures:
    """The draws that the board's committee misses, in order. A draw left unknown is passed over."""

    def __init__(self, board: Board, draws: Draws, *, eager: bool, max_drawn: float = math.inf) -> None:
        """It tests only draws that a one-at-a-time loop is certain to reach; or if `eager`, those that it is
        likely to. That takes far fewer rounds for a few more queries, and changes no decision.
        """
        self._board, self._draws, self.eager, self.max_drawn = board, draws, eager, max_drawn
        self.drawn = self._found = 0
        # Reads for testing the committee are counted when a failure is used, so drawing ahead adds none.
        self._reads = self._counted = 0
        self._reads_until: Indices = np.empty(0, dtype=np.intp)
        self.waiting: Indices = np.empty(0, dtype=np.intp)  # accepted, and not yet used
        self._ahead: Indices = np.empty(0, dtype=np.intp)  # the draws after `drawn` that have been looked at,
        self._open: Indices = np.empty(0, dtype=np.intp)  # and where among them a failure is still possible
        self._arms, self._expected = board.outsiders(), LEAST_AHEAD
        board.ahead = self._likely_queries if board.meter.buys_ahead else None

    def expect(self, rows: Indices, count: int) -> None:
        """These candidates will probably be tried on so many more failures."""
        self._arms, self._expected = rows, count

    def _likely_queries(self) -> tuple[Indices, Indices]:
        """Draw by draw: the members where the committee is undecided, and the candidates where it has missed."""
        board, count = self._board, int(min(self._expected / self.miss_rate, MAX_LOOKAHEAD / len(self._arms)))
        items = np.concatenate([self.waiting, self._draws.read(self.drawn, max(0, count - len(self.waiting)))])
        rows = np.concatenate([board.committee, self._arms]).astype(np.intp)
        wanted = np.where(np.arange(len(rows)) < len(board.committee), UNASKED, MISSED)
        places, chosen = np.nonzero(board.status(items)[:, None] == wanted)
        return rows[chosen], items[places]

    def fill(self, count: int, *, exactly: bool = False) -> Asking[None]:
        """Draw until `count` failures are waiting, or `max_drawn` draws have been made in all.

        Unless `exactly`, it goes on a while where that costs nothing.
        """
        meter = self._board.meter
        while (needed := count - len(self.waiting)) > 0 and self.drawn < self.max_drawn:
            if self._reads - self._counted > meter.reads_left:
                if len(self.waiting):
                    return
                raise Exhausted("the cap on reads")
            limit = min(self.max_drawn - self.drawn, max(1, meter.reads_left))  # on further draws
            self._look_ahead(int(min(1.2 * self._aim(needed) / self.miss_rate + SPARE_DRAWS, MAX_LOOKAHEAD, limit)))
            undecided = self._sift()
            if undecided[: len(self._first_open(needed, limit))].any():
                yield from self._board.ask_next_member(self._to_test(undecided, needed, limit))
            elif exactly:
                self._accept(needed, limit)
            else:  # every failure up to the first draw that would cost a query
                self._accept(int(undecided.argmax()) if undecided.any() else len(undecided) + 1, limit)

    @property
    def miss_rate(self) -> float:
        return (self._found + 1) / (self.drawn + 2)

    def _aim(self, needed: int) -> float:
        """The failures to look for. When eager, two standard deviations more, so that one pass is likely to do."""
        return needed + 2 * math.sqrt(needed) if self.eager else needed

    def _look_ahead(self, count: int) -> None:
        if (known := len(self._ahead)) < count:
            fresh = self._draws.read(self.drawn + known, count - known)
            self._ahead = np.concatenate([self._ahead, fresh])
            self._open = np.concatenate([self._open, np.arange(known, count)])

    def _sift(self) -> NDArray[np.bool_]:
        """Close the draws that can no longer be failures. Returns which of those still open are undecided."""
        status = self._board.status(self._ahead[self._open])
        possible = (status == MISSED) | (status == UNASKED)
        self._open = self._open[possible]
        return np.asarray(status[possible] == UNASKED)

    def _first_open(self, count: int, limit: float) -> Indices:
        return self._open[self._open < limit][:count]

    def _to_test(self, undecided: NDArray[np.bool_], needed: int, limit: float) -> Indices:
        """The undecided draws, as far as it takes to expect enough failures. Unless eager, each counts as one."""
        expected = np.where(undecided, min(1, self.miss_rate) if self.eager else 1, 1).cumsum()
        reach = max(len(self._first_open(needed, limit)), int(np.searchsorted(expected, self._aim(needed))))
        return self._ahead[self._open[:reach][undecided[:reach]]]

    def _accept(self, wanted: int, limit: float) -> None:
        """Make the draws up to the last of these failures; or, if there are fewer, all that were looked at."""
        failures = self._first_open(wanted, limit)
        count = int(failures[-1]) + 1 if len(failures) == wanted > 0 else int(min(len(self._ahead), limit))
        reads = self._reads + self._board.testing_reads(self._ahead[:count]).cumsum()
        self._reads, self._reads_until = int(reads[-1]), np.concatenate([self._reads_until, reads[failures]])
        self.waiting = np.concatenate([self.waiting, self._ahead[failures]])
        self._ahead, self._open = self._ahead[count:], self._open[len(failures) :] - count
        self.drawn += count
        self._found += len(failures)

    def count_reads(self, until: int | None = None) -> None:
        """Count the committee's reads up to this total; by default, for every draw made."""
        until = max(self._counted, self._reads if until is None else until)
        self._board.meter.read(committee=until - self._counted)
        self._counted = until

    def discard(self, count: int) -> None:
        self.waiting, self._reads_until = self.waiting[count:], self._reads_until[count:]

    # With `fill` and `waiting`, these make it an elimination's `DrawSource`.

    def look(self, rows: Indices, items: Indices) -> Cells:
        return self._board.block(rows, items)

    def buy(self, rows: Indices, items: Indices) -> Asking[None]:
        yield from self._board.buy(rows, items)

    def use(self, rows: Indices, count: int) -> None:
        self.count_reads(int(self._reads_until[count - 1]))
        self._board.meter.read(candidate=self._board.trial_reads(rows, self.waiting[:count]))
        self.discard(count)
