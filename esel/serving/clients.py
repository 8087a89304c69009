"""Makes the calls to one model while serving. A client waits for a reply, so it gives up far sooner than a run does."""

import asyncio
import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable
from typing import Any, Literal

from esel.core.calls import CallId, Failure, Fault, Response
from esel.core.errors import EselError, describe
from esel.models.backends import Backend
from esel.models.config.models import OpenAIConfig
from esel.models.workers import POLL_SECONDS, Worker

PASSING = (Fault.TRANSIENT, Fault.THROTTLED, Fault.LOST)
MAX_RETRY_WAIT = 2  # seconds

State = Literal["loading", "ok", "failing", "down"]


class Client(ABC):
    """Owns the calls that wait for one model. It never raises."""

    def __init__(self, timeout: float | None, retries: int) -> None:
        """`timeout` covers the wait for a slot, and both attempts."""
        self._timeout, self._retries = timeout, min(1, retries)
        self._failing = False

    @property
    def state(self) -> State:
        return "failing" if self._failing else "ok"

    async def ask(self, request: Any) -> Response:
        try:
            asking = self._with_retry(request)
            response = await (asking if self._timeout is None else _within(self._timeout, asking))
        except TimeoutError as error:
            response = Failure(Fault.TRANSIENT, str(error))
        self._failing = isinstance(response, Failure) and response.fault not in (Fault.TOO_LONG, Fault.UNDECIDED)
        return response

    async def _with_retry(self, request: Any) -> Response:
        response = await self._attempt(request)
        if self._retries and isinstance(response, Failure) and (wait := _wait_to_retry(response)) is not None:
            await asyncio.sleep(wait)
            return await self._attempt(request)
        return response

    @abstractmethod
    async def _attempt(self, request: Any) -> Response:
        """May raise TimeoutError, which is not retried."""

    async def loaded(self) -> None:  # noqa: B027
        """Wait until it can answer. Raises EselError if it never will."""

    @abstractmethod
    async def close(self) -> None: ...


async def _within(seconds: float, call: Awaitable[Response]) -> Response:
    try:
        async with asyncio.timeout(seconds) as limit:
            return await call
    except TimeoutError:
        if limit.expired():
            raise TimeoutError(f"no reply within {seconds:g} s") from None
        raise


def _wait_to_retry(failure: Failure) -> float | None:
    wait = failure.retry_after or (MAX_RETRY_WAIT / 4 if failure.fault is Fault.THROTTLED else 0)
    return wait if failure.fault in PASSING and wait <= MAX_RETRY_WAIT else None


class EndpointClient(Client):
    """Keeps to the model's `concurrency`, `requests_per_minute` and `timeout`."""

    def __init__(self, backend: Backend, config: OpenAIConfig, timeout: float | None) -> None:
        super().__init__(timeout, config.retries)
        self._call_timeout = config.timeout
        self._timed_out_at = self._replied_at = 0.0
        self._backend, self._slots = backend, asyncio.Semaphore(config.concurrency)
        self._interval = 60 / config.requests_per_minute if config.requests_per_minute else 0
        self._pacing, self._next_send = asyncio.Lock(), 0.0

    async def _attempt(self, request: Any) -> Response:
        began = time.monotonic()
        async with self._slots:
            if self._replied_at < began < self._timed_out_at:  # or each in the queue would wait for its own timeout
                raise TimeoutError(f"no reply to any call within {self._call_timeout:g} s")
            if self._interval:
                async with self._pacing:  # so that a call that is given up while it waits uses none of the rate
                    await asyncio.sleep(self._next_send - time.monotonic())
                    self._next_send = time.monotonic() + self._interval
            try:
                response = await _within(self._call_timeout, self._backend.generate(request))
            except TimeoutError:
                self._timed_out_at = time.monotonic()
                raise
            self._replied_at = time.monotonic()
            return response

    async def close(self) -> None:
        await self._backend.close()


class WorkerClient(Client):
    """Feeds a `Worker`: a local model's replicas, or a user's function."""

    def __init__(self, worker: Worker, slots: int, timeout: float, retries: int) -> None:
        super().__init__(timeout, retries)
        self._worker, self._slots = worker, slots
        self._numbers = itertools.count()
        self._waiting: dict[CallId, tuple[Any, asyncio.Future[Response]]] = {}
        self._in_flight: dict[CallId, asyncio.Future[Response]] = {}
        self._replicas = 0
        self._error: EselError | None = None
        self._began = asyncio.Event()  # it has loaded, or has failed to
        self._pumping = asyncio.create_task(self._pump())

    @property
    def state(self) -> State:
        return "down" if self._error else super().state if self._replicas else "loading"

    async def loaded(self) -> None:
        await self._began.wait()
        if self._error:
            raise self._error

    async def _attempt(self, request: Any) -> Response:
        if self._error:
            return Failure(Fault.FATAL, str(self._error))
        number, reply = next(self._numbers), asyncio.get_running_loop().create_future()
        self._waiting[number] = request, reply
        self._worker.wake()
        try:
            response: Response = await reply
            return response
        finally:
            self._waiting.pop(number, None)

    async def _pump(self) -> None:
        try:
            while True:
                for number, response in await self._worker.exchange(self._take(), POLL_SECONDS):
                    if not (reply := self._in_flight.pop(number)).done():
                        reply.set_result(response)
        except Exception as error:
            self._error = error if isinstance(error, EselError) else EselError(describe(error))
            self._worker.set_backlog(0)
            self._began.set()
            for reply in [*self._in_flight.values(), *(reply for _, reply in self._waiting.values())]:
                if not reply.done():
                    reply.set_result(Failure(Fault.FATAL, str(self._error)))

    def _take(self) -> list[tuple[CallId, Any]]:
        # A model with no backlog would be unloaded, and the next client would wait for it to load.
        self._replicas = self._worker.set_backlog(max(1, len(self._waiting) + len(self._in_flight)))
        if self._replicas:
            self._began.set()
        calls = []
        for number in list(
            itertools.islice(self._waiting, max(0, self._slots * self._replicas - len(self._in_flight)))
        ):
            request, self._in_flight[number] = self._waiting.pop(number)
            calls.append((number, request))
        return calls

    async def close(self) -> None:
        self._pumping.cancel()
        await asyncio.wait([self._pumping])
