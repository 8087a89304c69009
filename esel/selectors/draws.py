"""Tasks drawn independently with replacement, and rejection sampling of those that the committee misses."""

import math

import numpy as np

from esel.hashing import digest
from esel.selectors.board import MISSED, UNASKED, Asking, Board, Indices

MAX_LOOKAHEAD = 1 << 20


class Draws:
    """An endless sequence of task numbers. Any stretch can be read at any time, so batching cannot alter it.

    This is SplitMix64. NumPy's generators may change between its releases, and a resumed run must not.
    """

    def __init__(self, seed: int, stream: int, n_tasks: int) -> None:
        self._start = np.uint64(int(digest([seed, stream])[:16], 16))
        self._n_tasks = np.uint64(n_tasks)

    def read(self, start: int, count: int) -> Indices:
        x = self._start + np.arange(start + 1, start + count + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
        x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9
        x = (x ^ (x >> 27)) * 0x94D049BB133111EB
        return ((x ^ (x >> 31)) % self._n_tasks).astype(np.intp)


class Failures:
    """The draws that the board's committee misses, in order. A draw left unknown is passed over."""

    def __init__(self, board: Board, draws: Draws) -> None:
        self._board = board
        self._draws = draws
        self.drawn = 0
        self.waiting: Indices = np.empty(0, dtype=np.intp)  # accepted, and not yet used

    def stock(self, count: int, max_drawn: float = math.inf) -> Asking[None]:
        """Draw until `count` failures are waiting, or `max_drawn` draws have been made in all.

        It tests only draws that a one-at-a-time loop is certain to reach: those up to the point where
        enough *could* be failures. Without `max_drawn`, the committee must be known to miss some task.
        """
        board = self._board
        while (needed := count - len(self.waiting)) > 0 and self.drawn < max_drawn:
            status = board.status()
            possible = (status == MISSED) | (status == UNASKED)
            lookahead = 2 * needed * board.n_tasks // max(1, int(possible.sum()))
            tasks = self._draws.read(self.drawn, int(min(lookahead, MAX_LOOKAHEAD, max_drawn - self.drawn)))
            tasks = tasks[: np.searchsorted(possible[tasks].cumsum(), needed) + 1]
            undecided = tasks[status[tasks] == UNASKED]
            if len(undecided):
                yield from board.ask_next_member(undecided)
                continue
            self.drawn += len(tasks)
            self.waiting = np.concatenate([self.waiting, tasks[status[tasks] == MISSED]])
            board.meter.committee_reads += board.testing_reads(tasks)

    def use(self, count: int) -> None:
        self.waiting = self.waiting[count:]
