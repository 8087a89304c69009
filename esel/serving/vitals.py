"""What the server knows of one member's health: how long it takes, and whether it has stopped answering.

A call is *late* once it has taken longer than nearly all of the member's recent ones. The next member is then asked
too. It is *overdue* at several times that, and a request that has another reply stops waiting for it. A member whose
calls keep failing or going overdue is *down*. It is left out, but for a probe now and then, until it answers again.
"""

import math
import time
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

TIMES_KEPT, FEW_TIMES, MANY_TIMES = 256, 5, 30
TAIL, MARGIN = 0.98, 1.25  # a call is late at this multiple of this quantile
OVERDUE = 3  # times that
GRACE_SECONDS = 0.05  # the least that a call is given after another member has replied
PATIENCE_SECONDS = 10  # the least for a call that nobody can stand in for
STRIKES = 3  # in a row, with no answer between them
FIRST_PROBE_SECONDS, LAST_PROBE_SECONDS = 1, 16

State = Literal["loading", "ok", "failing", "down"]


class Peer(NamedTuple):
    """Another member's reply to the same request. It shows whether the request is a long one."""

    seconds: float
    ended: float
    slowdown: float  # its time over the longest that is usual for it


class Deadlines(NamedTuple):
    late: float
    overdue: float
    hopeless: float  # where no other member can stand in for it


class Pace:
    """Owns a member's recent times."""

    def __init__(self, earlier: Iterable[float] = ()) -> None:
        self._times = deque(earlier, TIMES_KEPT)
        self._added = 0
        self._measure()

    def add(self, seconds: float) -> None:
        self._times.append(seconds)
        self._added += 1
        if seconds > self.tail or self._added < MANY_TIMES or self._added % MANY_TIMES == 0:
            self._measure()

    def _measure(self) -> None:
        times = sorted(self._times) if len(self._times) >= FEW_TIMES else [math.inf]
        self.tail, self._longest = times[math.ceil(TAIL * len(times)) - 1], times[-1]

    def deadlines(self, began: float, peers: Sequence[Peer]) -> Deadlines:
        """The least waits keep a stall of the server itself from counting against a member."""
        if self.tail < math.inf:
            scale = max([1, *(peer.slowdown for peer in peers)])
            late = scale * MARGIN * self.tail
            overdue = max(OVERDUE * late, scale * MARGIN * self._longest)
        else:
            late = max([1, *(2 * peer.seconds for peer in peers)]) if peers else 5
            overdue = OVERDUE * late
        is_sure = bool(peers) and self._added >= MANY_TIMES
        since = max([began, *(peer.ended for peer in peers)])
        return Deadlines(
            max(began + late, min(peer.ended for peer in peers) + GRACE_SECONDS if peers else began + 1),
            max(began + overdue, since + (0.25 if is_sure else 3)),
            began + max(OVERDUE * overdue, PATIENCE_SECONDS),
        )


class Vitals:
    """Owns a member's times, and the signs of trouble since its last answer."""

    def __init__(self, earlier: Iterable[float] = ()) -> None:
        self.whole, self.first = Pace(earlier), Pace()  # to the end of a reply, and to a stream's first piece
        self.failing = False  # its last call failed
        self._failures = self._lates = 0
        self._hung_at = 0.0  # when the calls that were late are all overdue
        self._troubled_at = self._probe_at = 0.0
        self._probe_seconds: float = FIRST_PROBE_SECONDS
        self._waiting, self._silent_since = 0, 0.0  # calls with no sign of a reply

    @property
    def is_suspect(self) -> bool:
        """Its next call is late from the start."""
        return self._lates >= STRIKES or self._failures >= STRIKES

    @property
    def is_hung(self) -> bool:
        return self._lates >= STRIKES and time.monotonic() > self._hung_at

    @property
    def is_down(self) -> bool:
        return self._failures >= STRIKES or self.is_hung

    @property
    def state(self) -> State:
        """Old news does not count as down, or a load balancer would never send the request that shows a recovery."""
        now = time.monotonic()
        if self.is_down and now < self._troubled_at + 2 * LAST_PROBE_SECONDS:
            return "down"
        is_silent = self._waiting and now > self.whole.deadlines(self._silent_since, ()).overdue
        return "failing" if self.failing or self._lates or is_silent else "ok"

    def takes_probe(self) -> bool:
        """Whether a member that is down is to be sent this request."""
        if (now := time.monotonic()) < max(self._probe_at, self._troubled_at + FIRST_PROBE_SECONDS):
            return False
        self._probe_seconds = min(2 * self._probe_seconds, LAST_PROBE_SECONDS)
        self._probe_at = now + self._probe_seconds
        return True

    def sent(self, now: float) -> None:
        if not self._waiting:
            self._silent_since = now
        self._waiting += 1

    def ended(self) -> None:
        """The wait for a call's first sign of life, whatever came of it."""
        self._waiting -= 1

    def answered(self, now: float) -> None:
        self.failing, self._silent_since = False, now
        self._failures = self._lates = 0
        self._hung_at = self._probe_at = 0
        self._probe_seconds = FIRST_PROBE_SECONDS

    def failed(self, *, counts: bool) -> None:
        """A rate limit does not count towards being down."""
        self.failing, self._troubled_at = True, time.monotonic()
        self._failures += counts

    def was_late(self, overdue_at: float) -> None:
        """A request has ended without this call."""
        self._lates, self._troubled_at = self._lates + 1, time.monotonic()
        if self._lates <= STRIKES:
            self._hung_at = max(self._hung_at, overdue_at)
