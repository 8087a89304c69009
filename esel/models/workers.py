"""The interface of whatever makes calls, and a worker that runs each as an asyncio task."""

import asyncio
from collections.abc import Callable, Coroutine, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any, Protocol

from esel.core.calls import CallId, Delta, Failure, Fault, Output, Request, Response

CANCELLED = Failure(Fault.UNDECIDED, "it had no reply when the time was up", billed=True)


class ReplicaDied(Exception):
    """An engine's process or node is gone or cannot be reached, or it failed to load. Another may do better."""


class Worker(Protocol):
    """Makes one attempt at each call. Retrying is its request queue's job."""

    def set_backlog(self, backlog: int) -> int:
        """Hear how many calls are in flight or waiting, and say how many replicas can take calls now."""

    def wake(self) -> None:
        """Have an `exchange` that is waiting return now."""

    async def exchange(self, calls: Sequence[tuple[CallId, Any]], timeout: float) -> Sequence[tuple[CallId, Output]]:
        """Start these calls. Return all that have finished, once there is one or the time is up.

        A request that `streams` gives its deltas first.
        With None for its request, a call that a model has in flight is cancelled. Raises EselError if it can never
        answer again.
        """


async def wait_and_clear(wakeup: asyncio.Event, timeout: float) -> None:
    """Until it is set or the time is up, and then clear it."""
    alarm = asyncio.get_running_loop().call_later(timeout, wakeup.set)
    try:
        await wakeup.wait()
    finally:
        alarm.cancel()
    wakeup.clear()


class TaskPool:
    """A `Worker` that runs each call as a task on the current event loop."""

    def __init__(self, call: Callable[..., Coroutine[Any, Any, Response]]) -> None:
        self._call = call
        self._running: dict[asyncio.Task[Response], CallId] = {}
        self._finished: list[asyncio.Task[Response]] = []
        self._deltas: list[tuple[CallId, Output]] = []
        self._wakeup = asyncio.Event()

    def set_backlog(self, backlog: int) -> int:
        return 1

    def wake(self) -> None:
        self._wakeup.set()

    async def exchange(self, calls: Sequence[tuple[CallId, Any]], timeout: float) -> Sequence[tuple[CallId, Output]]:
        cancelled = {call_id for call_id, request in calls if request is None}
        for task in [task for task, call_id in self._running.items() if call_id in cancelled] if cancelled else ():
            task.cancel()
        for call_id, request in (call for call in calls if call[1] is not None):
            streams = (
                [partial(self._add_delta, call_id, count())] if isinstance(request, Request) and request.streams else []
            )
            task = asyncio.create_task(self._call(request, *streams))
            task.add_done_callback(self._finish)
            self._running[task] = call_id
        await wait_and_clear(self._wakeup, timeout)
        finished, self._finished = self._finished, []
        outputs, self._deltas = self._deltas, []
        outputs += [(self._running.pop(task), CANCELLED if task.cancelled() else task.result()) for task in finished]
        return outputs

    async def cancel(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    def _add_delta(self, call_id: CallId, numbers: Iterator[int], delta: Delta) -> None:
        self._deltas.append((call_id, delta._replace(number=next(numbers))))
        self._wakeup.set()

    def _finish(self, task: asyncio.Task[Response]) -> None:
        self._finished.append(task)
        self._wakeup.set()


POLL_SECONDS = 0.5


def in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
