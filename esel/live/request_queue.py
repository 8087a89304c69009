"""Feeds one worker: keeps its slots full, retries, backs off, and notices when it is broken.

Invariant: a call is counted in the ledger before it is sent, and its slot is not used again until its answer
is in the ledger. So a crash loses at most `slots` calls a replica, and the ledger knows how many.
"""

import bisect
import heapq
import itertools
import math
import random
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from esel.core.budget import Money
from esel.core.calls import Answer, Call, CallId, Delta, Failure, Fault, Key, Output, Response
from esel.core.errors import EselError, InputError, RunStopped
from esel.live.lanes import Lanes
from esel.live.progress import RECENT_ERRORS, RecentError
from esel.live.spending.cap import SpendingCap
from esel.models.roster import Limits
from esel.models.workers import POLL_SECONDS, Worker

MAX_WAIT_SECONDS = 300  # for a rate limit to lift
MIN_RETRY_QUEUE = 16
MIN_GROUP = 8
READY_CALLS = 1024  # made ahead of their turn, of those that are put for later
STAGGER_SECONDS = 0.015
CATCH_UP_SECONDS = 0.05  # of a rate limit, so that waking late does not lower the rate


# Writes these replies, and the charges so far, to the ledger.
ReplyWriter = Callable[[Sequence[tuple[Call, Response]]], None]


class StopFlag:
    """Shared by a run's queues. Once it is set they send nothing more, and record the calls in flight as they end."""

    def __init__(self) -> None:
        self.error: EselError | None = None

    def set(self, error: EselError) -> None:
        self.error = self.error or error


@dataclass(slots=True)
class _Attempt:
    id: CallId
    call: Call
    failures: int = 0
    throttles: int = 0
    first_throttled: float = math.inf
    sent: int = 0  # its number among the queue's sendings


class LoadPeaks:
    """The most calls that were in flight at once, since any one was sent."""

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._peaks: list[tuple[int, int]] = []  # each sending whose load no later one has reached

    def sent(self, load: int) -> int:
        """Returns its number."""
        while self._peaks and self._peaks[-1][1] <= load:
            self._peaks.pop()
        self._peaks.append((number := next(self._numbers), load))
        return number

    def since(self, number: int) -> int:
        return self._peaks[bisect.bisect_left(self._peaks, (number, 0))][1]


class ErrorWatch:
    """Tells a broken service from bad luck or one bad task, by its latest results."""

    WINDOW, MIN_FAILURES, MIN_TASKS = 200, 8, 3

    def __init__(self, max_rate: float) -> None:
        self._max_rate = max_rate
        self._latest: deque[int | None] = deque(maxlen=self.WINDOW)

    def succeeded(self) -> None:
        self._latest.append(None)

    def failed(self, task: int) -> str | None:
        """Record a failure. Returns a complaint if that was one too many."""
        self._latest.append(task)
        tasks = [task for task in self._latest if task is not None]
        many = len(tasks) >= self.MIN_FAILURES and len(set(tasks)) >= self.MIN_TASKS
        if many and len(tasks) > self._max_rate * len(self._latest):
            return f"{len(tasks)} of its last {len(self._latest)} queries failed (max_error_rate is {self._max_rate:g})"
        return None


class RequestQueue:
    """Owns the calls that wait for one model or function, and those that it has in flight."""

    def __init__(self, name: str, worker: Worker, limits: Limits, max_error_rate: float, first_backoff: float) -> None:
        self.name, self._first_backoff = name, first_backoff
        self.watch = ErrorWatch(max_error_rate)
        self.retried = self.errors = self.backlog = 0
        self.recent_errors: deque[RecentError] = deque(maxlen=RECENT_ERRORS)
        self._worker, self._limits = worker, limits
        self._width = limits.slots
        # Calls that leave together return together, and each then waits while all are handled and recorded.
        self._group = max(MIN_GROUP, limits.slots // 8)
        self._paused_until = 0.0
        self._next_send = 0.0  # under `requests_per_minute`
        self._throttled_since = math.inf  # with no answer meanwhile
        self._call_ids = itertools.count()
        self._new: deque[_Attempt] = deque()
        self._retries: list[tuple[float, CallId, _Attempt]] = []  # a heap, by when they are due
        self._in_flight: dict[CallId, tuple[_Attempt, Money]] = {}  # and what each was charged
        self._to_cancel: list[CallId] = []
        self._lanes, self._loads = Lanes(limits.slots), LoadPeaks()
        self._held = defaultdict[int | None, deque[_Attempt]](deque)  # until their candidate's lane has room
        self._later: Iterator[Call | None] = iter(())
        self._later_count = 0

    @property
    def activity(self) -> str | None:
        """Why this queue is sending nothing, if it is held up."""
        if (pause := self._paused_until - time.monotonic()) > 0:
            return f"{self.name} is rate-limited for {pause:.0f} s"
        return None

    @property
    def _held_until(self) -> float:
        return max(self._paused_until, self._next_send)

    @property
    def has_waiting(self) -> bool:
        return self._waiting > 0

    @property
    def _waiting(self) -> int:
        return len(self._new) + len(self._retries) + self._later_count + sum(map(len, self._held.values()))

    def put(self, call: Call) -> None:
        self._new.append(_Attempt(next(self._call_ids), call))
        self._lanes.expect(call)

    def put_later(self, calls: Iterator[Call | None], count: int) -> None:
        """Calls that are made from this iterator only as the queue gets short. It gives None for one not needed."""
        self._later, self._later_count = itertools.chain(self._later, calls), self._later_count + count

    def wake(self) -> None:
        """Have `run` look at the queue now."""
        self._worker.wake()

    def clear(self) -> list[Call]:
        """Withdraw the calls that are waiting."""
        waiting = [*self._new, *(attempt for _, _, attempt in self._retries), *itertools.chain(*self._held.values())]
        self._held.clear()
        self._new, self._retries, self._later, self._later_count = deque(), [], iter(()), 0
        return [attempt.call for attempt in waiting]

    def hung(self, cap: SpendingCap) -> set[int | None]:
        """The candidates that have stopped answering."""
        return self._lanes.hung(cap.usual_latency(self.name))

    def stragglers(self, cap: SpendingCap) -> int:
        """How many slots overdue calls keep from the candidates that do answer, under a budget in time."""
        if not cap.clock or (cap.pricing[self.name].is_model and self.hung(cap)):
            return 0
        return len(self._lanes.overdue(cap.usual_latency(self.name)))

    def cancel_overdue(self, cap: SpendingCap) -> None:
        """Free a model's slots for the next phase. A function's call is left to end, since its thread would go on."""
        if cap.pricing[self.name].is_model:
            overdue = set(self._lanes.overdue(cap.usual_latency(self.name)))
            self._to_cancel += [each for each, (attempt, _) in self._in_flight.items() if attempt.call.key in overdue]
            self.wake()

    def stuck(self, cap: SpendingCap) -> list[Key]:
        """The calls that are overdue, and those that wait behind them."""
        overdue, hung = self._lanes.overdue(cap.usual_latency(self.name)), self.hung(cap)
        waiting = [each for row in hung for each in self._held.get(row, ())]
        waiting += self._new if overdue and len(overdue) == len(self._in_flight) >= self._width else ()
        return [*overdue, *(attempt.call.key for attempt in waiting)]

    def can_send(self, cap: SpendingCap) -> bool:
        while self._later_count and len(self._new) < READY_CALLS:
            self._later_count -= 1
            if call := next(self._later):
                self.put(call)
        waiting = self._retries[0][2] if self._retries else line[0] if (line := self._next_line(cap)) else None
        return waiting is not None and cap.affords(waiting.call)

    async def run(self, cap: SpendingCap, record: ReplyWriter, stop: StopFlag) -> None:
        """Send calls until none is left, the cap is reached or the run stops, and wait for all that were sent."""
        try:
            await self._pump(cap, record, stop)
        except EselError as error:
            stop.set(error)
        finally:
            self.backlog = 0
            self._worker.set_backlog(0)

    async def _pump(self, cap: SpendingCap, record: ReplyWriter, stop: StopFlag) -> None:
        finished: Sequence[tuple[CallId, Output]] = []
        while True:
            settled = []
            for call_id, response in finished:
                assert not isinstance(response, Delta)  # a run streams nothing
                attempt, charged = self._in_flight.pop(call_id)
                self._lanes.ended(call_id, attempt.call, answered=isinstance(response, Answer))
                if isinstance(response, Answer):
                    response = replace(response, load=self._loads.since(attempt.sent))
                if self._is_final(attempt, response := cap.settle(attempt.call, charged, response), stop):
                    settled.append((attempt.call, response))
            sending = not stop.error and self.can_send(cap)
            self.backlog = len(self._in_flight) + sending * self._waiting
            replicas = self._worker.set_backlog(self.backlog)
            width = sending * self._width * replicas
            fresh = self._take(cap, min(width - len(self._in_flight), self._group * replicas))
            record(settled)  # and the charges for `fresh`, in the same write
            if not self.backlog:
                return
            soon = fresh and self.has_waiting and len(self._in_flight) < width and time.monotonic() >= self._held_until
            calls = [(attempt.id, attempt.call.request()) for attempt in fresh]
            calls, self._to_cancel = [*calls, *((call_id, None) for call_id in self._to_cancel)], []
            finished = await self._worker.exchange(calls, STAGGER_SECONDS if soon else self._patience())

    def _take(self, cap: SpendingCap, most: int) -> list[_Attempt]:
        now = time.monotonic()
        taken: list[_Attempt] = []
        while len(taken) < most and now >= self._held_until:
            retry, line = self._retries and self._retries[0][0] <= now, self._next_line(cap)
            # A long retry queue holds new calls back from a dead server.
            if not (retry or (line and len(self._retries) < max(self._limits.slots, MIN_RETRY_QUEUE))):
                break
            call = (self._retries[0][2] if retry else line[0]).call
            if not (cap.affords(call) and cap.can_risk(call)):
                break
            taken.append(attempt := heapq.heappop(self._retries)[2] if retry else line.popleft())
            self._in_flight[attempt.id] = attempt, cap.charge(call)
            self._lanes.sent(attempt.id, call)
            attempt.sent = self._loads.sent(len(self._in_flight))
            if rate := self._limits.requests_per_minute:
                self._next_send = max(self._next_send, now - CATCH_UP_SECONDS) + 60 / rate
        return taken

    def _next_line(self, cap: SpendingCap) -> deque[_Attempt]:
        """That of the oldest call that may go. Under a budget in time, a function's lanes have limits."""
        if not cap.clock or cap.pricing[self.name].is_model:
            return self._new
        is_full = partial(self._lanes.is_full, sparing=cap.floor > 0)
        if lines := [line for row, line in self._held.items() if line and not is_full(row)]:
            return min(lines, key=lambda line: line[0].id)
        while self._new and is_full(row := self._new[0].call.row):
            self._held[row].append(self._new.popleft())
        return self._new

    def _patience(self) -> float:
        """How long to wait for answers before something else may fall due."""
        now = time.monotonic()
        due = max(self._held_until, self._retries[0][0] if self._retries else 0)
        return min(due - now, POLL_SECONDS) if due > now else POLL_SECONDS

    def _is_final(self, attempt: _Attempt, reply: Response, stop: StopFlag) -> bool:
        """Whether this reply is the call's last. If not, it will be retried or the run is stopping."""
        if isinstance(reply, Answer):
            self.watch.succeeded()
            self._width, self._throttled_since = min(self._width + 1, self._limits.slots), math.inf
            return True
        if reply.fault is not Fault.UNDECIDED:
            self.errors += 1
            who = self.name if attempt.call.row is None else attempt.call.buyer[0]
            self.recent_errors.append(RecentError(time.time(), who, attempt.call.buyer[1], reply.message))
        if reply.fault in (Fault.TOO_LONG, Fault.UNDECIDED):
            return True
        if reply.fault is Fault.LOST:  # no fault of this call's; the worker limits how often it can happen
            self.retried += 1
            heapq.heappush(self._retries, (0, attempt.id, attempt))
            return False
        if reply.fault in (Fault.FATAL, Fault.MISUSE):
            stop.set((InputError if reply.fault is Fault.MISUSE else RunStopped)(f"{self.name}: {reply.message}"))
            return False
        if (reply.retry_after or 0) > MAX_WAIT_SECONDS:
            stop.set(RunStopped(f"{self.name} asks for a wait of {reply.retry_after:.0f} s: {reply.message}"))
            return False
        if reply.fault is Fault.THROTTLED and time.monotonic() > self._throttled_since + MAX_WAIT_SECONDS:
            stop.set(RunStopped(f"{self.name} has been rate-limited for {MAX_WAIT_SECONDS} s: {reply.message}"))
            return False
        if reply.fault is not Fault.REJECTED and self._retry(attempt, reply):
            return False
        if complaint := self.watch.failed(attempt.call.column):
            stop.set(RunStopped(f"{self.name}: {complaint}. The last error: {reply.message}"))
        return True

    def _retry(self, attempt: _Attempt, failure: Failure) -> bool:
        now = time.monotonic()
        if failure.fault is Fault.THROTTLED:
            self._throttled_since = min(self._throttled_since, now)
            attempt.first_throttled = min(attempt.first_throttled, now)
        # A rate limit lifts with time, so it is waited out, and uses up no retry.
        if (
            failure.fault is Fault.THROTTLED
            and not failure.billed
            and now <= attempt.first_throttled + MAX_WAIT_SECONDS
        ):
            attempt.throttles += 1
        else:
            attempt.failures += 1
        doublings = min(attempt.failures + attempt.throttles - 1, 20)
        backoff = min(self._first_backoff * 2**doublings, 60) * random.uniform(0.75, 1.25)
        due = now + (failure.retry_after or backoff)
        if failure.fault is Fault.THROTTLED:
            if now >= self._paused_until:
                self._width = max(1, self._width // 2)
            self._paused_until = max(self._paused_until, due)
        if attempt.failures > self._limits.retries:
            return False
        self.retried += 1
        heapq.heappush(self._retries, (due, attempt.id, attempt))
        return True
