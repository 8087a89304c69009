"""How fast each model answers, as measured from the calls that this process sends."""

import bisect
import math
import time
from collections import deque

from esel.core.calls import Key

REMEMBERED = 500  # replies
MEASURED = 3  # replies, before a speed counts as known
OVERDUE = 8  # times the usual latency; a call that takes longer is a straggler, or hangs


class Speed:
    """Owns the timings of one model's latest calls.

    Time with no call in flight, as during a load, does not count. Nor does time in which all that are out are overdue.
    """

    def __init__(self) -> None:
        self._sent: dict[Key, float] = {}
        self._latencies: deque[float] = deque(maxlen=REMEMBERED)
        self._busy_at: deque[float] = deque([0.0], maxlen=REMEMBERED)  # the busy time so far, at each reply
        self._busy = self._changed_at = 0.0
        self._last_sent = 0.0
        self._sorted: list[float] = []  # the latencies

    @property
    def in_flight(self) -> int:
        return len(self._sent)

    def sent(self, key: Key) -> None:
        self._sent[key] = self._last_sent = self._advance()

    def sent_at(self, key: Key) -> float | None:
        return self._sent.get(key)

    def ended(self, key: Key, *, answered: bool) -> float:
        """Returns the call's latency."""
        latency = self._advance() - self._sent.pop(key)
        if answered:
            if len(self._latencies) == REMEMBERED:
                del self._sorted[bisect.bisect_left(self._sorted, self._latencies[0])]
            bisect.insort(self._sorted, latency)
            self._latencies.append(latency)
            self._busy_at.append(self._busy)
        return latency

    def _advance(self) -> float:
        now = time.monotonic()
        until = min(now, self._last_sent + OVERDUE * (self.usual_latency or math.inf))
        self._busy += bool(self._sent) * max(0, until - self._changed_at)
        self._changed_at = now
        return now

    @property
    def seconds_per_call(self) -> float | None:
        """Between two replies."""
        replies = len(self._busy_at) - 1
        return (self._busy_at[-1] - self._busy_at[0]) / replies if replies >= MEASURED else None

    @property
    def latency(self) -> float | None:
        return sum(self._latencies) / len(self._latencies) if len(self._latencies) >= MEASURED else None

    @property
    def usual_latency(self) -> float | None:
        """The median."""
        return self._sorted[len(self._sorted) // 2] if len(self._sorted) >= MEASURED else None

    @property
    def slow_latency(self) -> float:
        """The 99th percentile of the replies that were not overdue, or 0 before any reply."""
        in_time = bisect.bisect_right(self._sorted, OVERDUE * (self.usual_latency or math.inf))
        return self._sorted[in_time * 99 // 100] if in_time else 0
