"""Makes the calls to one model while serving, as many at once as it takes."""

import asyncio
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from typing import Any

from esel.core.calls import Answer, CallId, Delta, Failure, Fault, OnDelta, Response
from esel.core.errors import EselError, describe
from esel.models.backends import Backend
from esel.models.config.models import OpenAIConfig
from esel.models.workers import POLL_SECONDS, Worker
from esel.serving.vitals import State

MAX_RETRY_WAIT = 2  # seconds; a client waits for the reply, so the server gives up far sooner than a run does
MAX_PAUSE_SECONDS = 60
CALM_SECONDS = 30  # with no 429, after which the limit that one led to is lifted
TIMED_OUT = "timed_out"  # the code of a failure that is not tried again


class Client(ABC):
    """Owns the calls that wait for one model. Each `admit` that returns None is followed by one `release`."""

    state: State = "ok"

    async def admit(self) -> Failure | None:
        """Wait until a call may be sent."""
        return None

    def release(self, response: Response | None) -> None:  # noqa: B027
        """With None, the call was abandoned."""

    @abstractmethod
    async def send(self, request: Any, on_delta: OnDelta | None) -> Response:
        """One attempt. It never raises."""

    async def loaded(self) -> None:  # noqa: B027
        """Wait until it can answer. Raises EselError if it never will."""

    @abstractmethod
    async def close(self) -> None: ...


class EndpointClient(Client):
    """Sends what its clients ask, within any `concurrency` and `requests_per_minute` that the config states.

    A 429 lowers the limit to the calls that the provider has not refused, and each answer raises it a little.
    """

    def __init__(self, backend: Backend, config: OpenAIConfig) -> None:
        self._backend, self._timeout = backend, config.timeout
        self._limit = self._most = config.concurrency if "concurrency" in config.model_fields_set else math.inf
        self._in_flight, self._line = 0, deque[asyncio.Future[None]]()
        self._interval = 60 / config.requests_per_minute if config.requests_per_minute else 0
        self._pacing, self._next_send = asyncio.Lock(), 0.0
        self._paused_until = self._throttled_at = self._timed_out_at = self._replied_at = -math.inf
        self._due: dict[asyncio.Task[Any], float] = {}  # the calls in flight, the oldest first
        self._alarm: asyncio.TimerHandle | None = None

    async def admit(self) -> Failure | None:
        began = time.monotonic()
        if self._line or self._in_flight + 1 > self._limit:
            await self._queue()
        else:
            self._in_flight += 1
        try:
            failure = await self._pace() if self._interval or self._paused_until > began else None
        except asyncio.CancelledError:
            self.release(None)
            raise
        if self._replied_at < began < self._timed_out_at:  # or each in the queue would wait for its own timeout
            failure = Failure(Fault.TRANSIENT, f"no reply to any call within {self._timeout:g} s", code=TIMED_OUT)
        if failure:
            self.release(None)
        return failure

    async def _queue(self) -> None:
        self._line.append(turn := asyncio.get_running_loop().create_future())
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.release(None)
            elif turn in self._line:
                self._line.remove(turn)
            raise

    async def _pace(self) -> Failure | None:
        async with self._pacing:  # so that a call that is given up while it waits uses none of the rate
            if (pause := self._paused_until - time.monotonic()) > MAX_RETRY_WAIT:
                return Failure(Fault.THROTTLED, f"it is rate-limited for {pause:.0f} s more", retry_after=pause)
            await asyncio.sleep(max(pause, self._next_send - time.monotonic()))
            self._next_send = time.monotonic() + self._interval
        return None

    def release(self, response: Response | None) -> None:
        self._in_flight -= 1
        if isinstance(response, Failure) and response.fault is Fault.THROTTLED:
            self._throttled_at, self._limit = time.monotonic(), max(1, min(self._limit, self._in_flight))
            if response.retry_after:
                pause = min(response.retry_after, MAX_PAUSE_SECONDS)
                self._paused_until = max(self._paused_until, self._throttled_at + pause)
        elif self._limit < self._most and isinstance(response, Answer):
            is_calm = time.monotonic() > self._throttled_at + CALM_SECONDS
            self._limit = self._most if is_calm else min(self._most, self._limit + max(0.1, 1 / self._limit))
        while self._line and self._in_flight + 1 <= self._limit:
            if not (turn := self._line.popleft()).done():
                turn.set_result(None)
                self._in_flight += 1

    async def send(self, request: Any, on_delta: OnDelta | None) -> Response:
        task = asyncio.current_task()
        assert task
        self._due[task] = time.monotonic() + self._timeout
        self._alarm = self._alarm or asyncio.get_running_loop().call_later(self._timeout, self._end_timed_out)
        try:
            response = await self._backend.generate(request, on_delta)
        except asyncio.CancelledError:
            if task in self._due or task.uncancel():
                raise
            self._timed_out_at = time.monotonic()
            return timed_out(self._timeout)
        finally:
            self._due.pop(task, None)
        self._replied_at = time.monotonic()
        return response

    def _end_timed_out(self) -> None:
        """All calls have the same timeout, so one alarm for the oldest does what one for each would, for less CPU."""
        self._alarm, now = None, time.monotonic()
        for task, due in list(self._due.items()):
            if due > now:
                self._alarm = asyncio.get_running_loop().call_later(due - now, self._end_timed_out)
                return
            del self._due[task]
            task.cancel()

    async def close(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        await self._backend.close()


def timed_out(seconds: float) -> Failure:
    return Failure(Fault.TRANSIENT, f"no reply within {seconds:g} s", billed=True, code=TIMED_OUT)


class _InOrder:
    """Passes one call's deltas on by their numbers, whichever comes first."""

    def __init__(self, on_delta: OnDelta) -> None:
        self._on_delta, self._next, self._early = on_delta, 0, dict[int, Delta]()

    def __call__(self, delta: Delta) -> None:
        self._early[max(delta.number, self._next)] = delta
        while self._next in self._early:
            self._on_delta(self._early.pop(self._next)._replace(number=0))
            self._next += 1


class WorkerClient(Client):
    """Feeds a `Worker`: a local model's replicas, or a user's function."""

    def __init__(self, worker: Worker, slots: int, timeout: float, *, cancels: bool) -> None:
        """`cancels` says that the worker can end a call that nobody waits for."""
        self._worker, self._slots, self._timeout, self._cancels = worker, slots, timeout, cancels
        self._numbers = itertools.count()
        self._waiting: dict[CallId, tuple[Any, asyncio.Future[Response], OnDelta | None]] = {}
        self._in_flight: dict[CallId, tuple[asyncio.Future[Response], OnDelta | None]] = {}
        self._abandoned: list[CallId] = []
        self._error: EselError | None = None
        self._began = asyncio.Event()  # it has loaded, or has failed to
        self._pumping = asyncio.create_task(self._pump())
        self.state = "loading"

    async def loaded(self) -> None:
        await self._began.wait()
        if self._error:
            raise self._error

    async def send(self, request: Any, on_delta: OnDelta | None) -> Response:
        if self._error:
            return Failure(Fault.FATAL, str(self._error))
        number = next(self._numbers)
        reply: asyncio.Future[Response] = asyncio.get_running_loop().create_future()
        self._waiting[number] = request, reply, on_delta and _InOrder(on_delta)
        self._worker.wake()
        try:
            async with asyncio.timeout(self._timeout):
                return await reply
        except TimeoutError:
            return timed_out(self._timeout)
        finally:
            if not self._waiting.pop(number, None) and number in self._in_flight and self._cancels:
                self._abandoned.append(number)
                self._worker.wake()

    async def _pump(self) -> None:
        try:
            while True:
                for number, output in await self._worker.exchange(self._take(), POLL_SECONDS):
                    if number not in self._in_flight:  # a delta that its reply overtook
                        continue
                    reply, on_delta = self._in_flight[number]
                    if not isinstance(output, Delta):
                        del self._in_flight[number]
                        if not reply.done():
                            reply.set_result(output)
                    elif on_delta and not reply.done():
                        on_delta(output)
        except Exception as error:
            self._error, self.state = error if isinstance(error, EselError) else EselError(describe(error)), "down"
            self._worker.set_backlog(0)
            self._began.set()
            for reply in [
                *(each[0] for each in self._in_flight.values()),
                *(each[1] for each in self._waiting.values()),
            ]:
                if not reply.done():
                    reply.set_result(Failure(Fault.FATAL, str(self._error)))

    def _take(self) -> list[tuple[CallId, Any]]:
        # A model with no backlog would be unloaded, and the next client would wait for it to load.
        replicas = self._worker.set_backlog(max(1, len(self._waiting) + len(self._in_flight)))
        self.state = "ok" if replicas else "loading"
        if replicas:
            self._began.set()
        calls: list[tuple[CallId, Any]] = [(number, None) for number in self._abandoned if number in self._in_flight]
        self._abandoned = []
        for number in list(itertools.islice(self._waiting, max(0, self._slots * replicas - len(self._in_flight)))):
            request, reply, on_delta = self._waiting.pop(number)
            self._in_flight[number] = reply, on_delta
            calls.append((number, request))
        return calls

    async def close(self) -> None:
        self._pumping.cancel()
        await asyncio.wait([self._pumping])
