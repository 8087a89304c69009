"""Runs the episodes of an Inspect task. Each call that one makes is dispatched like any other.

So an episode that is run again, after a kill or with another scorer, gets from the ledger what it was told before.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from esel.core.calls import Answer, Call, Failure, Fault, Finding, Key, PendingQuery, Plan, Query, Response, judged_in
from esel.core.errors import EselError, RunStopped
from esel.live.dispatcher import MAX_WAIT_SECONDS, Dispatcher
from esel.live.request_queue import ErrorWatch
from esel.live.workloads.from_inspect import EPISODES, Episode, EpisodeRecord, InspectWorkload
from esel.models.inspect_tasks.messages import Ask, Ended, Tell
from esel.models.inspect_tasks.process import TaskProcess
from esel.models.workers import wait_and_clear

FAIR_WAIT = 0.1  # of a sample's time limit, in esel's queues


@dataclass
class _Run:
    """An episode under way."""

    whole: Call
    solving: list[Key] = field(default_factory=list)
    scoring: list[Key] = field(default_factory=list)
    repeats: dict[str, int] = field(default_factory=dict)
    failure: Failure | None = None
    waited: float = 0  # seconds, for a slot or for a model to load
    asked_at: dict[Key, float] = field(default_factory=dict)  # of its calls that have no reply yet
    is_withdrawn: bool = False  # it gets no further call
    is_cut: bool = False  # it has been refused one


class EpisodeDispatcher(Dispatcher):
    """Owns the task's process, the episodes under way, and those that the cap has cut short."""

    def __init__(self, workload: InspectWorkload, baseline: int, *others: Any) -> None:
        super().__init__(*others)
        self._workload, self._baseline = workload, baseline
        workload.recall(self._ledger)
        self._process: TaskProcess | None = None
        self._runs: dict[str, _Run] = {}
        self._asking: dict[int, tuple[_Run, Call]] = {}  # the calls that are queued or in flight
        self._cut: set[Key] = set()
        self._new_records: dict[str, EpisodeRecord] = {}
        self._may_buy = True
        self._watches = {name: ErrorWatch(workload.problem.settings.max_error_rate) for name in self._queues}
        self._bought = defaultdict[tuple[str, str], list[Answer]](list)  # by candidate and task, in this selection
        for *buyer, cost in self._ledger.ask("SELECT candidate, task, cost FROM answers WHERE id > ?", [baseline]):
            self._bought[_cell(*buyer)].append(Answer(cost=cost))

    async def prepare(self, queries: Sequence[Query]) -> None:
        """Score what the calls from before this selection allow. They may be from another version of the task."""
        self._may_buy, known = False, self._workload.records
        self._started()
        for whole in (self._workload.call(query.row, query.column) for query in queries):
            if whole.key.input not in known and whole.key not in self._waiters:
                self._waiters[whole.key] = []
                self._put(whole)
        while self._runs:
            self._raise_if_broken()
            await wait_and_clear(self._wakeup, MAX_WAIT_SECONDS)
        self._raise_if_broken()
        self.withdraw()
        self._cut.clear()
        self._may_buy = True

    def _raise_if_broken(self) -> None:
        if self._crash:
            raise self._crash
        self.raise_if_stopping()

    def _started(self) -> TaskProcess:
        if self._process is None:
            assert self._ledger.folder
            evaluation = self._workload.evaluation(self._ledger.folder)
            self._process = TaskProcess(evaluation, self._workload.place, self._hear)
            self._process.listening.add_done_callback(self._stopped_listening)
        return self._process

    def _stopped_listening(self, task: asyncio.Task[None]) -> None:
        self._crash = self._crash or (None if task.cancelled() else task.exception())
        self._wakeup.set()

    async def close(self) -> None:
        await super().close()
        if process := self._process:
            self._process = None
            await process.close()

    def _put(self, call: Call) -> None:
        if call.key.source != EPISODES:
            return super()._put(call)
        self._cut.discard(call.key)
        self._runs[call.key.input] = _Run(call)
        return self._started().send(self._workload.beginning(call))

    def _hear(self, message: Ask | Ended | EselError) -> None:
        try:
            if isinstance(message, EselError):
                raise message
            if isinstance(message, Ended):
                self._end(self._runs.pop(message.episode), message)
            elif run := self._runs.get(message.episode):
                self._ask(run, message)
        except EselError as error:
            self._stop.set(error)
        if not (isinstance(message, Ask) and self._running):
            self._wakeup.set()

    # An episode's calls

    def _ask(self, run: _Run, ask: Ask) -> None:
        call = self._workload.inner_call(run.whole, ask, run.repeats)
        found = self.recorded(call)
        if not self._may_buy:
            run.is_cut |= not (found and found.id and found.id <= self._baseline)
        elif not (found or run.is_cut):
            run.is_cut = run.is_withdrawn or not self._cap.admits(run.whole.key)
        if run.is_cut:
            return self._started().send(Tell(ask.number, None))
        self._asking[ask.number], run.asked_at[call.key] = (run, call), time.monotonic()
        self.submit(PendingQuery(Query(run.whole.row or 0, call.column), self._relay(ask, call)))
        return self._start_queues()

    def _relay(self, ask: Ask, call: Call) -> Plan:
        (response,) = yield [call]
        run, _ = self._asking.pop(ask.number)
        seconds = time.monotonic() - run.asked_at.pop(call.key)
        if isinstance(response, Answer):
            run.waited += max(0, seconds - (response.seconds or 0))
            (run.scoring if ask.is_scoring else run.solving).append(call.key)
        elif response.fault is not Fault.TOO_LONG:  # it is the episode's failure, and is forgiven with that
            whose = "" if call.queue == run.whole.queue else f"the task's call to {call.queue} failed: "
            run.failure = run.failure or replace(response, message=whose + response.message)
            self.forgive(call.key)
        if self._process:
            self._process.send(Tell(ask.number, response))
        return Finding()

    def _record(self, settled: Sequence[tuple[Call, Response]]) -> None:
        for call, response in settled:
            if isinstance(response, Answer):
                self._bought[_cell(*call.buyer)].append(Answer(cost=response.cost))
        super()._record(settled)

    def _cut_queued_calls(self) -> None:
        queued = {call.key for queue in self._queues.values() for call in queue.clear()}
        for key in queued:
            del self._waiters[key]
        for number in [number for number, (_, call) in self._asking.items() if call.key in queued]:
            self._asking.pop(number)[0].is_cut = True
            self._started().send(Tell(number, None))

    def _is_busy(self) -> bool:
        """While no queue is running, no charge can come back. So a call that is still queued cannot be paid for."""
        if not (self._running or self._stop.error):
            self._cut_queued_calls()
        return super()._is_busy() or bool(self._runs and not self._stop.error)

    def withdraw(self) -> None:
        self._cut_queued_calls()
        for run in self._runs.values():
            run.is_withdrawn = True
        super().withdraw()
        self._waiters = {key: [] for key in self._waiters if key.source != EPISODES or key.input in self._runs}

    # Its end

    def _end(self, run: _Run, ended: Ended) -> None:
        """Whatever a task makes of a call that got no reply, its score then says nothing about the model."""
        whole = run.whole
        if run.is_cut:
            if run.solving or run.scoring:
                self._cut.add(whole.key)
            if not self._waiters[whole.key]:
                del self._waiters[whole.key]
            return
        watch, waiters = self._watches[whole.queue], self._waiters.pop(whole.key)
        if ended.time_limit and (waited := self._waited(run)) > FAIR_WAIT * ended.time_limit:
            late = f"the sample ran out of time, after waiting {waited:.1f} s for its model"
            run.failure = run.failure or Failure(Fault.TRANSIENT, late)
        if failure := run.failure or (Failure(Fault.REJECTED, ended.error) if ended.error else None):
            if not self._may_buy:
                return
            paid = self._paid_for(whole.buyer)
            self.journal(whole.key, Failure(failure.fault, failure.message, bool(paid.calls), cost=paid.cost))
            self._buyers[whole.key] = whole.buyer
            if not run.failure and (complaint := watch.failed(whole.column)):
                raise RunStopped(f"{whole.queue}: {complaint}. Last, {failure.message}")
        else:
            watch.succeeded()
            record = EpisodeRecord(ended.score, ended.text, [*map(list, run.solving)], [*map(list, run.scoring)])
            self._workload.records[whole.key.input] = self._new_records[whole.key.input] = record
            for pending in waiters:
                pending.plan, pending.wanted = self._workload.plan(pending.query), []
        for pending in waiters:
            self.submit(pending)

    def _waited(self, run: _Run) -> float:
        """With what its calls that have no reply waited before they were sent."""
        now, speeds = time.monotonic(), self._cap.speeds.values()
        sent = {key: next(filter(None, (each.sent_at(key) for each in speeds)), now) for key in run.asked_at}
        return run.waited + max([0, *(sent[key] - at for key, at in run.asked_at.items())])

    def _save_progress(self) -> None:
        super()._save_progress()
        self._ledger.set_pins(EPISODES, self._new_records)
        self._new_records = {}

    def save(self) -> None:
        super().save()
        self._save_progress()

    # What the collector asks

    def is_in_flight(self, pending: PendingQuery) -> bool:
        """One that was cut short counts, so that it is unknown and is not asked for again."""
        return super().is_in_flight(pending) or any(call.key in self._cut for call in pending.wanted)

    def _paid_for(self, buyer: tuple[str, str]) -> Episode:
        return Episode.of(self._bought.get(buyer, ()))

    def replies_so_far(self, pending: PendingQuery) -> Iterable[Response]:
        whole = self._workload.call(pending.query.row, pending.query.column)
        paid = self._paid_for(whole.buyer)
        return [paid] if paid.calls or self._cap.has_begun(whole.key) else []


def _cell(buyer: str, task: str) -> tuple[str, str]:
    return next(iter(judged_in(buyer)), buyer), task
