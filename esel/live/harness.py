"""`esel.select` and `esel.aselect`: selection on the user's own harness, with the ledger and without Ray."""

import asyncio
import os
import signal
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, TypedDict, Unpack

from pydantic import Field, ValidationError

from esel.errors import InputError
from esel.inputs.validation import explain
from esel.live.account import finished_result
from esel.live.callables import ConcurrentWorker, InlineWorker
from esel.live.calls import Worker
from esel.live.folder import claim, ledger_path, write_result
from esel.live.interrupts import Interrupted, interrupts
from esel.live.lane import POLL_SECONDS, Lane, Limits
from esel.live.ledger import Key, Ledger
from esel.live.naming import listed, names_of, resolve, task_labels
from esel.live.oracle import Cell, Oracle
from esel.live.session import Session
from esel.problem import arrange
from esel.result import Result
from esel.settings import Count, Number, Settings, Whole

LANE = "solves"
FIRST_BACKOFF = 0.05


class Options(TypedDict, total=False):
    """The keyword arguments of `select` and `aselect`. `docs/config.md` describes the settings."""

    method: str
    budget: int | str | None
    epsilon: float
    delta: float
    max_rounds_per_step: int
    holdout: float
    holdout_budget: int | str
    seed: int
    max_rounds: int | None
    include: Iterable[Any] | None
    exclude: Iterable[Any] | None
    on_error: str
    max_error_rate: float
    concurrency: int
    retries: int
    out: str | os.PathLike[str] | None


class HarnessSettings(Settings):
    concurrency: Count = 1
    retries: Annotated[Whole, Field(ge=0)] = 2
    out: Path | None = None
    # One function serves every candidate, and one broken candidate is no reason to stop.
    max_error_rate: Annotated[Number, Field(ge=0, le=1)] = 0.9


def select(
    candidates: Iterable[Any],
    tasks: Iterable[Any],
    k: int,
    *,
    solves: Callable[[Any, Any], Any],
    **options: Unpack[Options],
) -> Result:
    """Choose the `k` candidates that together solve the most tasks.

    `solves(task, candidate)` may be plain or async. It returns True, False, None for unknown, or an `Outcome`;
    an exception is retried `retries` times and is then unknown. It is never asked again once it has given an
    outcome, nor more often than `budget`. With `out`, outcomes are kept in that folder and the same call
    resumes. With `concurrency` above 1, a plain function runs in threads.

    Raises InputError for a mistake in the arguments, and RunStopped if nearly every call fails.

    >>> divides = lambda number, divisor: number % divisor == 0
    >>> sorted(select([2, 3, 4, 6, 8], range(240), k=2, solves=divides, budget=600).committee)
    [2, 3]
    """
    harness = Harness(candidates, tasks, k, solves, options)
    if harness.settings.concurrency == 1 and not _in_event_loop():
        with closing(InlineWorker(solves)) as worker:
            return _complete(harness.run(worker))
    # A thread of its own leaves this one free to hear Ctrl-C, and works where a loop is running (notebooks).
    with interrupts(signal.SIGINT) as asked, ThreadPoolExecutor(1) as thread:
        abandon = threading.Event()
        running = thread.submit(asyncio.run, _supervise(harness, asked, abandon))
        try:
            while not wait([running], POLL_SECONDS).done:
                pass
            return running.result()
        except Interrupted:
            raise KeyboardInterrupt from None
        finally:
            abandon.set()


async def aselect(
    candidates: Iterable[Any],
    tasks: Iterable[Any],
    k: int,
    *,
    solves: Callable[[Any, Any], Any],
    **options: Unpack[Options],
) -> Result:
    """`select` on the running event loop. Cancelling it cancels the calls in flight."""
    return await Harness(candidates, tasks, k, solves, options).run_concurrently()


class Harness(Oracle):
    def __init__(self, candidates: Iterable[Any], tasks: Iterable[Any], k: int, solves: Any, options: Options) -> None:
        if not callable(solves):
            raise InputError("solves: give a function of (task, candidate).")
        durable = options.get("out") is not None
        candidates, tasks = listed(candidates, "candidates"), listed(tasks, "tasks")
        names = names_of(candidates, "candidates", durable=durable)
        labels = task_labels(tasks, durable=durable)
        lists = {key: resolve(options.get(key), candidates, names) for key in ("include", "exclude")}
        try:
            self.settings = HarnessSettings.model_validate({**options, **lists, "k": k})
        except ValidationError as error:
            faults = explain(error, HarnessSettings)
            raise InputError("\n".join(f"{path[0]}: {text}" for path, text in faults)) from None
        self.problem = arrange(names, labels, self.settings)
        self.session: Session | None = None
        self._solves = solves
        self._candidates = dict(zip(names, candidates, strict=True))
        self._tasks = {label.id: task for label, task in zip(labels, tasks, strict=True)}
        self._sources = [f"function:{name}" for name in self.problem.candidates]
        self._rows = {source: row for row, source in enumerate(self._sources)}
        self._columns = {task.id: column for column, task in enumerate(self.problem.tasks)}

    def key(self, cell: Cell) -> Key:
        return Key(self._sources[cell[0]], self.problem.tasks[cell[1]].id)

    def cells(self, key: Key) -> Iterable[Cell]:
        return [(self._rows[key.source], self._columns[key.input])] if key.input in self._columns else []

    def sources(self) -> Mapping[str, str]:
        return dict.fromkeys(self._sources, "{}")

    def lane(self, row: int) -> str:
        return LANE

    def request(self, cell: Cell) -> object:
        candidate, task = self.label(cell)
        return self._tasks[task], self._candidates[candidate]

    async def run(self, worker: Worker) -> Result:
        settings, out = self.settings, self.settings.out
        limits = Limits(settings.concurrency, settings.retries, FIRST_BACKOFF, settings.max_error_rate)
        with self._ledger() as ledger:
            result = finished_result(ledger, self)
            if result is None:
                self.session = Session(self, ledger, {LANE: Lane(LANE, worker, limits)}, durable=bool(out))
                result = await self.session.run()
            if out:
                write_result(out, result)
        return replace(result, committee=[self._candidates[name] for name in result.committee])

    async def run_concurrently(self) -> Result:
        worker = ConcurrentWorker(self._solves, self.settings.concurrency)
        try:
            return await self.run(worker)
        finally:
            await worker.close()

    @contextmanager
    def _ledger(self) -> Iterator[Ledger]:
        out = self.settings.out
        with claim(out) if out else nullcontext(), closing(Ledger(out and ledger_path(out))) as ledger:
            yield ledger


async def _supervise(harness: Harness, asked: threading.Event, abandon: threading.Event) -> Result:
    running = asyncio.create_task(harness.run_concurrently())
    while not (await asyncio.wait([running], timeout=0.1))[0]:
        if abandon.is_set():
            running.cancel()
        elif asked.is_set() and harness.session:
            harness.session.stop(Interrupted())
    return running.result()


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _complete(coroutine: Coroutine[Any, Any, Result]) -> Result:
    """Run a coroutine that never suspends."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: Result = end.value
        return result
    raise AssertionError("an inline run waited on an event loop")
