"""Which of a queue's calls are overdue, and which candidates have stopped answering."""

import time
from collections import defaultdict, deque
from dataclasses import dataclass, field
from math import inf
from statistics import median

from esel.core.calls import Call, CallId, Key
from esel.live.spending.speeds import OVERDUE

HUNG_CALLS = 3  # of a candidate that has answered before


@dataclass
class _Lane:
    """One candidate's calls."""

    out: dict[CallId, tuple[float, Key]] = field(default_factory=dict)  # and when each was sent, the oldest first
    latencies: deque[float] = field(default_factory=lambda: deque(maxlen=9))
    answered_up_to: float = 0  # when the newest call to be answered was sent
    timed_out: set[Key] = field(default_factory=set)  # calls that failed when overdue, and that were sent after that

    def overdue(self, usual: float) -> list[tuple[float, Key]]:
        sent_by = time.monotonic() - OVERDUE * max(usual, median(self.latencies or [0]))
        return [each for each in self.out.values() if each[0] < sent_by]


class Lanes:
    """Owns the calls in flight of each of a queue's candidates. `usual` is the seconds that a reply usually takes."""

    def __init__(self, slots: int) -> None:
        self._slots, self._lanes = slots, defaultdict[int | None, _Lane](_Lane)

    def expect(self, call: Call) -> None:
        self._lanes.setdefault(call.row, _Lane())

    def sent(self, call_id: CallId, call: Call) -> None:
        self._lanes[call.row].out[call_id] = time.monotonic(), call.key

    def ended(self, call_id: CallId, call: Call, *, answered: bool) -> None:
        lane = self._lanes[call.row]
        sent_at, _ = lane.out.pop(call_id)
        if answered:
            lane.latencies.append(time.monotonic() - sent_at)
            lane.answered_up_to = max(lane.answered_up_to, sent_at)
            lane.timed_out.clear()
        elif sent_at > lane.answered_up_to and time.monotonic() - sent_at > OVERDUE * median(lane.latencies or [inf]):
            lane.timed_out.add(call.key)

    def is_full(self, row: int | None, *, sparing: bool) -> bool:
        """Where candidates share the slots, one that hangs must not take them all.

        It has an even share until its first reply, and then half while some must be spared for later.
        """
        lane = self._lanes[row]
        parts = 1 if row is None else 1 + sparing if lane.latencies else len(self._lanes)
        return len(lane.out) >= max(1, self._slots // parts)

    def overdue(self, usual: float) -> list[Key]:
        return [key for lane in self._lanes.values() for _, key in lane.overdue(usual)]

    def hung(self, usual: float) -> set[int | None]:
        """Those whose newest calls are overdue, or have timed out. A straggler is soon overtaken by a later call."""
        return {
            row
            for row, lane in self._lanes.items()
            if len(lane.timed_out | {key for at, key in lane.overdue(usual) if at > lane.answered_up_to})
            >= (HUNG_CALLS if lane.latencies else 1)
        }
