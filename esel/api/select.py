"""`esel.select`, `esel.aselect` and `esel.audit`: the user's own function, with the ledger and without Ray."""

import asyncio
import os
import signal
import threading
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, nullcontext
from typing import Any, Literal, Unpack

from esel.api.outputs import write_result
from esel.core.files import claim
from esel.core.inputs.names import listed
from esel.core.result import Result
from esel.core.settings import SelectionOptions, for_audit
from esel.live.interrupts import Interrupted, interrupts
from esel.live.request_queue import RequestQueue
from esel.live.resume import finished_result
from esel.live.session import Session
from esel.live.spending.cap import SpendingCap
from esel.live.versions import by_content
from esel.live.workloads.from_function import FunctionWorkload
from esel.models.function_workers import ConcurrentWorker, InlineWorker
from esel.models.workers import POLL_SECONDS, Worker, in_event_loop
from esel.store.ledger import Ledger, ledger_path

FIRST_BACKOFF = 0.05

Function = Callable[..., Any]


class FunctionOptions(SelectionOptions, total=False):
    """The keyword arguments of `select`, `aselect` and `audit`. `docs/config.md` describes the settings."""

    feedback: str | None
    text: Callable[[Any], str] | None
    weight: Callable[[Any], float] | Literal[False] | None
    concurrency: int
    retries: int
    max_call_cost: float | None
    out: str | os.PathLike[str] | None


def select(
    candidates: Iterable[Any],
    tasks: Iterable[Any],
    k: int | str | range,
    *,
    solves: Function | None = None,
    compare: Function | None = None,
    **options: Unpack[FunctionOptions],
) -> Result:
    """Choose the `k` candidates that work best together, from one of two kinds of feedback.

    `solves(task, candidate)` returns True or False, or with `feedback="score"` a number from 0 to 1.
    `compare(task, a, b)` returns a number: above 0 if `a` is
    better, 0 for a tie, below 0 if `b` is. Either may be plain or async, and may return None for unknown or an
    `Outcome`; an exception is retried `retries` times and is then unknown. It is never asked again once it has
    given an outcome, nor more often than `budget`. With `out`, outcomes are kept in that folder and the same call
    resumes. With `concurrency` above 1, a plain function runs in threads. A `budget` in dollars ("$20") needs
    `max_call_cost`, which is what a call is charged unless its `Outcome` gives a cost.

    Raises InputError for a mistake in the arguments, and RunStopped if nearly every call fails.

    >>> divides = lambda number, divisor: number % divisor == 0
    >>> sorted(select([2, 3, 4, 6, 8], range(240), k=2, solves=divides, budget=600).committee)
    [2, 3]
    """
    return _FunctionRun(FunctionWorkload(candidates, tasks, solves, compare, {**options, "k": k})).run()


def audit(
    candidates: Iterable[Any],
    tasks: Iterable[Any],
    committees: Iterable[Iterable[Any]],
    *,
    solves: Function | None = None,
    compare: Function | None = None,
    **options: Unpack[FunctionOptions],
) -> Result:
    """Measure each of these committees to within `epsilon`, and return the best. `method` is fixed or adaptive."""
    family = [listed(committee, "committees") for committee in listed(committees, "committees")]
    return _FunctionRun(FunctionWorkload(candidates, tasks, solves, compare, for_audit(options), family)).run()


class _FunctionRun:
    """Owns the run folder, if there is one, and the session that asks the user's function."""

    def __init__(self, workload: FunctionWorkload) -> None:
        self._workload = workload
        self._session: Session | None = None

    def run(self) -> Result:
        workload = self._workload
        if workload.settings.concurrency == 1 and not in_event_loop():
            with closing(InlineWorker(workload.function, workload.reader)) as worker:
                return _complete(self._select(worker))
        # A thread of its own leaves this one free to hear Ctrl-C, and works where a loop is running (notebooks).
        with interrupts(signal.SIGINT) as asked, ThreadPoolExecutor(1) as thread:
            abandon = threading.Event()
            running = thread.submit(asyncio.run, self._supervise(asked, abandon))
            try:
                while not wait([running], POLL_SECONDS).done:
                    pass
                return running.result()
            except Interrupted:
                raise KeyboardInterrupt from None
            finally:
                abandon.set()

    async def run_concurrently(self) -> Result:
        workload = self._workload
        worker = ConcurrentWorker(workload.function, workload.reader, workload.settings.concurrency)
        try:
            return await self._select(worker)
        finally:
            await worker.close()

    async def _supervise(self, asked: threading.Event, abandon: threading.Event) -> Result:
        running = asyncio.create_task(self.run_concurrently())
        while not (await asyncio.wait([running], timeout=0.1))[0]:
            if abandon.is_set():
                running.cancel()
            elif asked.is_set() and self._session:
                self._session.stop(Interrupted())
        return running.result()

    async def _select(self, worker: Worker) -> Result:
        workload, settings, out = self._workload, self._workload.settings, self._workload.settings.out
        limits = workload.roster.limits[workload.queue], settings.max_error_rate, FIRST_BACKOFF
        with claim(out) if out else nullcontext(), closing(Ledger(out and ledger_path(out))) as ledger:
            with by_content(ledger, workload) if out else nullcontext(workload) as workload:
                if (result := finished_result(ledger, workload)) is None:
                    queues = {workload.queue: RequestQueue(workload.queue, worker, *limits)}
                    self._session = Session(workload, ledger, SpendingCap(ledger, workload, durable=bool(out)), queues)
                    result = await self._session.run()
            if out:
                write_result(out, result, workload)
        return workload.own_objects(result)


async def aselect(
    candidates: Iterable[Any],
    tasks: Iterable[Any],
    k: int | str | range,
    *,
    solves: Function | None = None,
    compare: Function | None = None,
    **options: Unpack[FunctionOptions],
) -> Result:
    """`select` on the running event loop. Cancelling it cancels the calls in flight."""
    return await _FunctionRun(
        FunctionWorkload(candidates, tasks, solves, compare, {**options, "k": k})
    ).run_concurrently()


def _complete(coroutine: Coroutine[Any, Any, Result]) -> Result:
    """Run a coroutine that never suspends."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: Result = end.value
        return result
    raise AssertionError("an inline run waited on an event loop")
