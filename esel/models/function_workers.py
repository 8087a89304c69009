"""A user's own function as a `Worker`."""

import asyncio
import inspect
import numbers
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from esel.core.budget import BILLION
from esel.core.calls import Answer, CallId, Failure, Fault, Response
from esel.core.errors import describe
from esel.core.outcomes import Outcome, as_signal
from esel.core.policy import as_ballot
from esel.models.processes import awaited
from esel.models.workers import TaskPool

Reader = Callable[[object], float | None]


def _response(returned: object, read: Reader) -> Response:
    """The cost of its answer is all that the call was billed, so it includes that of the signal."""
    outcome = returned if isinstance(returned, Outcome) else Outcome(returned)  # type: ignore[arg-type]
    try:
        value, signal = read(outcome.value), as_signal(outcome.signal)
        cost, signal_cost = _amount(outcome.cost, "cost"), _amount(outcome.signal_cost, "signal_cost")
    except ValueError as error:
        return Failure(Fault.MISUSE, str(error), billed=True)
    cost = None if cost is None else cost + (signal_cost or 0)
    if value is None:
        return Failure(Fault.UNDECIDED, "returned None", billed=True, cost=cost)
    return Answer(as_ballot(outcome.answer), score=float(value), cost=cost, signal=signal, signal_cost=signal_cost)


def _amount(cost: object, name: str) -> float | None:
    if cost is None:
        return None
    if not (isinstance(cost, numbers.Real) and 0 <= float(cost) <= BILLION):
        raise ValueError(f"gave the {name} {cost!r:.80}; a cost is a number, 0 or more")
    return float(cost)


def _raised(error: Exception) -> Failure:
    return Failure(Fault.TRANSIENT, f"raised {describe(error)}", billed=True)


class ConcurrentWorker(TaskPool):
    """Runs async functions on the event loop, and plain ones in threads."""

    def __init__(self, function: Callable[..., Any], read: Reader, slots: int) -> None:
        super().__init__(self._attempt)
        self._function, self._read = function, read
        self._threads = ThreadPoolExecutor(slots, thread_name_prefix="esel")

    async def _attempt(self, arguments: tuple[Any, ...]) -> Response:
        try:
            if inspect.iscoroutinefunction(self._function):
                returned = self._function(*arguments)
            else:
                loop = asyncio.get_running_loop()
                returned = await loop.run_in_executor(self._threads, self._function, *arguments)
            return _response(await returned if inspect.isawaitable(returned) else returned, self._read)
        except Exception as error:
            return _raised(error)

    async def close(self) -> None:
        await self.cancel()
        self._threads.shutdown(wait=False, cancel_futures=True)


class InlineWorker:
    """Runs one call at a time in the caller's thread and never suspends, so it needs no event loop.

    A function that uses signals, thread-bound connections or its own `asyncio.run` thus works unchanged.
    """

    def __init__(self, function: Callable[..., Any], read: Reader) -> None:
        self._function, self._read = function, read
        self._runner = asyncio.Runner()

    def set_backlog(self, backlog: int) -> int:
        return 1

    def wake(self) -> None:
        """Nothing can happen while it waits."""

    async def exchange(self, calls: Sequence[tuple[CallId, Any]], timeout: float) -> list[tuple[CallId, Response]]:
        if not calls:
            time.sleep(timeout)
        return [(call_id, self._attempt(arguments)) for call_id, arguments in calls]

    def _attempt(self, arguments: tuple[Any, ...]) -> Response:
        try:
            returned = self._function(*arguments)
            return _response(
                self._runner.run(awaited(returned)) if inspect.isawaitable(returned) else returned, self._read
            )
        except Exception as error:
            return _raised(error)

    def close(self) -> None:
        self._runner.close()
