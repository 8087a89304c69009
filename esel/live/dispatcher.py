"""Runs queries' plans: each call goes to its request queue as soon as it is known to be needed."""

import asyncio
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from esel.core.calls import Answer, Call, Failure, Fault, Key, PendingQuery, Query, Recorded, Response
from esel.live.request_queue import ReplyWriter, RequestQueue, StopFlag
from esel.live.spending.cap import SpendingCap
from esel.live.transcript import Transcript
from esel.models.workers import POLL_SECONDS, in_event_loop, wait_and_clear
from esel.store.ledger import Ledger

MAX_WAIT_SECONDS = 60


class Dispatcher:
    """Owns the queries in progress and the tasks that run the request queues, and records each reply in the ledger.

    A call is made once however many queries want it. One that has failed is not made again in this selection, even
    after a restart, unless it is forgiven.
    """

    def __init__(
        self,
        ledger: Ledger,
        cap: SpendingCap,
        queues: Mapping[str, RequestQueue],
        stop: StopFlag,
        transcript: Transcript,
        on_reply: ReplyWriter,
    ) -> None:
        self._transcript, self._on_reply = transcript, on_reply
        self._ledger, self._cap, self._queues, self._stop = ledger, cap, queues, stop
        self._failures = ledger.failures(cap.selection)
        self._forgiven: dict[Key, Failure] = {}
        self._unsaved: dict[Key, Failure] = {}
        self._buyers: dict[Key, tuple[str, str]] = {}  # of those
        self._waiters: dict[Key, list[PendingQuery]] = {}  # for each call that is queued or in flight
        self._finished: list[PendingQuery] = []
        self._held: set[PendingQuery] = set()  # finished, but for their grades
        self._new_work: set[str] = set()  # queues that have been given calls since they last looked
        self._running: dict[str, asyncio.Task[None]] = {}
        self._crash: BaseException | None = None
        self._wakeup = asyncio.Event()

    def recorded(self, call: Call) -> Recorded | None:
        """What came of this call, if it has been made."""
        if failure := self._failures.get(call.key):
            return Recorded(None, failure)
        return self.stored(call)

    def replayed(self, call: Call, *, failed: bool) -> Recorded | None:
        """Likewise in a replay, where the journal says whether a forgiven call `failed` again."""
        if (failure := self._forgiven.get(call.key)) is None:
            return self.recorded(call)
        return (None if failed else self.stored(call)) or Recorded(None, failure)

    def forgive(self, key: Key) -> None:
        """Let this call be made again."""
        if failure := self._failures.pop(key, None):
            self._forgiven[key] = failure

    def stored(self, call: Call) -> Recorded | None:
        entry = self._ledger.find(call.key)
        return Recorded(entry.id, entry.answer) if entry else None

    def count_successes(self, pending: PendingQuery) -> None:
        """A replayed answer counts toward its queue's error rate, as it did when it was bought."""
        for call, (number, _) in pending.used:
            if number is not None:
                self._queues[call.queue].watch.succeeded()

    def submit(self, pending: PendingQuery) -> None:
        """Carry its plan as far as the ledger allows, and queue the calls that it then needs."""
        for call in pending.advance(self.recorded):
            if call.key not in self._waiters:
                self._waiters[call.key] = []
                self._put(call)
            if pending not in self._waiters[call.key][-1:]:
                self._waiters[call.key].append(pending)
        if pending.finding is not None:
            self._finished.append(pending)

    def _put(self, call: Call) -> None:
        self._queues[call.queue].put(call)
        self._new_work.add(call.queue)

    async def prepare(self, queries: Sequence[Query]) -> None:
        """Before the ledger is asked for these, which its earlier answers may settle."""

    def replies_so_far(self, pending: PendingQuery) -> Iterable[Response]:
        return (response for _, (_, response) in pending.used)

    def prefetch(self, queue: str, calls: Iterator[Call | None], count: int) -> None:
        """Buy these for the ledger, ahead of the queries that will want them."""

        def if_needed(call: Call | None) -> Call | None:
            if call is None or call.key in self._waiters or self.recorded(call):
                return None
            self._waiters[call.key] = []
            return call

        self._queues[queue].put_later(map(if_needed, calls), count)
        self._new_work.add(queue)

    def hold(self, pending: PendingQuery, grade: asyncio.Future[Any]) -> None:
        """Have this finish again, once its grade is in."""

        def release(_: object) -> None:
            if pending in self._held:
                self._held.remove(pending)
                self._finished.append(pending)
                self._wakeup.set()

        self._held.add(pending)
        grade.add_done_callback(release)

    def raise_if_stopping(self) -> None:
        if self._stop.error:
            raise self._stop.error

    def take_finished(self) -> list[PendingQuery]:
        finished, self._finished = self._finished, []
        return finished

    @property
    def calls_out(self) -> int:
        """Queued or in flight."""
        return len(self._waiters)

    def is_in_flight(self, pending: PendingQuery) -> bool:
        """Meant for after `withdraw`, when no call is queued. One that is being graded counts."""
        return pending.finding is not None or any(call.key in self._waiters for call in pending.wanted)

    @property
    def is_timed(self) -> bool:
        return self._cap.clock is not None

    def stuck(self) -> int:
        """How many queries wait for a call that is overdue, or that is behind such calls."""
        keys = (key for queue in self._queues.values() for key in queue.stuck(self._cap))
        return len({pending for key in keys for pending in self._waiters.get(key, ())})

    def cancel_overdue(self) -> None:
        for queue in self._queues.values():
            queue.cancel_overdue(self._cap)

    def hung(self) -> set[int | None]:
        return {row for queue in self._queues.values() for row in queue.hung(self._cap)}

    def start(self) -> None:
        """Have the queues send what they have been given, while the caller does something else."""
        if in_event_loop():
            self._start_queues()

    async def wait(self, patience: float = math.inf) -> bool:
        """Until some query has finished, or for so many seconds.

        False if none can, because the cap has been reached or the time is up. If the run is stopping, this raises its
        error once the calls in flight are recorded.
        """
        until = time.monotonic() + patience
        while True:
            if in_event_loop():
                self._start_queues()
            elif ready := self._ready_queues():  # a plain function, which is called outside any event loop
                await self._queues[ready[0]].run(self._cap, self._record, self._stop)
                continue
            if self._crash:
                raise self._crash
            over = not self._is_busy() or (seconds := self._cap.seconds_left) <= 0
            if self._stop.error and over:
                raise self._stop.error
            if over or (self._finished and not self._stop.error):
                return bool(self._finished)
            if time.monotonic() >= until and not self._stop.error:
                return True
            await wait_and_clear(self._wakeup, min(seconds, patience, POLL_SECONDS if self._held else MAX_WAIT_SECONDS))

    def _is_busy(self) -> bool:
        return bool(self._running or (self._held and not self._stop.error))

    def withdraw(self) -> None:
        """Give up the queries in progress. Calls in flight are still recorded."""
        for queue in self._queues.values():
            for call in queue.clear():
                del self._waiters[call.key]
        self._waiters = {key: [] for key in self._waiters}
        self._finished.clear()
        self._held.clear()

    async def drain(self) -> None:
        """Send nothing more, and wait for the calls in flight while there is time."""
        self.withdraw()
        while self._running and (seconds := self._cap.seconds_left) > 0:
            await asyncio.wait(self._running.values(), timeout=min(seconds, MAX_WAIT_SECONDS))

    async def close(self) -> None:
        for task in self._running.values():
            task.cancel()

    def _ready_queues(self) -> list[str]:
        """Those that have calls to send. One that the cap holds up may go on once another's charge comes back."""
        if self._stop.error:
            return []
        return [name for name in sorted(self._new_work) if self._queues[name].can_send(self._cap)]

    def _start_queues(self) -> None:
        for name in self._ready_queues():
            self._new_work.remove(name)
            if name in self._running:
                self._queues[name].wake()
            else:
                self._running[name] = asyncio.create_task(self._queues[name].run(self._cap, self._record, self._stop))
                self._running[name].add_done_callback(partial(self._queue_ended, name))

    def _queue_ended(self, name: str, task: asyncio.Task[None]) -> None:
        del self._running[name]
        self._wakeup.set()
        if not task.cancelled():
            self._crash = self._crash or task.exception()
            if self._queues[name].has_waiting:
                self._new_work.add(name)
            if not self._crash:
                self._start_queues()

    def _record(self, settled: Sequence[tuple[Call, Response]]) -> None:
        """Write down these replies and all charges, and then carry on the plans that waited for them."""
        if not (settled or self._cap.changed):
            return
        with self._ledger.transaction():
            self._save_progress()
            for call, response in settled:
                self._transcript.asked(call)
                if isinstance(response, Answer):
                    self._ledger.add_answer(call.key, call.buyer, response)
                else:
                    self.journal(call.key, response)
                    self._buyers[call.key] = call.buyer
                    if response.fault is Fault.UNDECIDED:  # paid for, so not to be repeated after a crash
                        self._ledger.add_failures(self._cap.selection, {call.key: response}, self._buyers)
            self._transcript.save()
        for pending in [pending for call, _ in settled for pending in self._waiters.pop(call.key)]:
            if pending.finding is None:
                self.submit(pending)
        if self._finished:
            self._wakeup.set()
        if self._running:
            self._start_queues()
        if settled and self._cap.holds_back:
            self._cap.holds_back = False
            for name in self._running:
                self._queues[name].wake()
        self._on_reply(settled)

    def _save_progress(self) -> None:
        self._cap.save()

    # Failures

    def journaled(self, key: Key) -> Failure | None:
        return self._failures.get(key)

    def journal(self, key: Key, failure: Failure) -> None:
        self._failures[key] = self._unsaved[key] = failure

    def save(self) -> None:
        """Inside a transaction, write down the failures that the selector is about to be told of."""
        self._ledger.add_failures(self._cap.selection, self._unsaved, self._buyers)
        self._unsaved, self._buyers = {}, {}
