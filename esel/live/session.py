"""Runs a selection against live workers, through the ledger.

There is no checkpoint. To resume, the selector runs again from its start and is told exactly what it was told
before: answers from the ledger, and from the journal the failures and what the cap had left after each round.

The two schedules differ only in what a round waits for: every query, or all but the number that its batch allows to
stay pending. The journal then also says which queries were still out, and what state the models were in.
"""

import asyncio
import hashlib
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from esel.core.budget import in_time
from esel.core.calls import Call, Response
from esel.core.errors import EselError, describe, plural, some
from esel.core.outcomes import PENDING, UNASKED, UNKNOWN, Cells, Indices
from esel.core.result import Result
from esel.live.ballots import AnswerRecorder
from esel.live.collector import ABANDONED, Collector, queries_at
from esel.live.dispatcher import Dispatcher
from esel.live.grading import Grades
from esel.live.history import attempts_before, previous_choice, record_attempts
from esel.live.monitor import Monitor
from esel.live.progress import RECENT_ERRORS, Progress, Traffic
from esel.live.records import OutcomeRecorder
from esel.live.request_queue import RequestQueue, StopFlag
from esel.live.resume import STARTS_AGAIN, finish, open_selection
from esel.live.served import ServedWatch
from esel.live.spending.cap import SpendingCap
from esel.live.status_file import StatusFile
from esel.live.transcript import Transcript
from esel.live.warm_up import WarmUp
from esel.live.workloads.base import Workload
from esel.models.replicas.scheduler import ReplicaScheduler
from esel.models.workers import in_event_loop
from esel.selection.feedback.conditions import Conditions, ModelState
from esel.selection.feedback.protocol import FAILED, HUNG, Asking, Batch, BatchResult
from esel.selection.kinds import selection_for
from esel.selection.stages import CHECKING
from esel.store.ledger import Ledger, Round

NOTABLE_SECONDS = 5  # of waiting for stragglers


class _LeftJournal(Exception):
    """A replay asks for something else than the journal records, as it may on a CPU that rounds differently."""


class Session:
    """Owns one selection and its journal. It hands each batch to the collector, and the outcomes back."""

    def __init__(
        self,
        workload: Workload,
        ledger: Ledger,
        cap: SpendingCap,
        queues: Mapping[str, RequestQueue],
        scheduler: ReplicaScheduler | None = None,
    ) -> None:
        self._workload, self._ledger, self._cap, self._queues, self._scheduler = (
            workload,
            ledger,
            cap,
            queues,
            scheduler,
        )
        self._stop, self._began = StopFlag(), time.monotonic()
        self._monitor = Monitor(workload, cap, queues, scheduler)
        self._notes: list[str] = []
        self._status = StatusFile(ledger.folder, self.progress)
        self._served = ServedWatch(ledger, workload)
        self._begin(replay=True)

    def _begin(self, *, replay: bool) -> None:
        workload, ledger, cap = self._workload, self._ledger, self._cap
        opened = self._opened = open_selection(ledger, workload, cap, replay=replay)
        self._planner, self._journal = opened.planner, ledger.rounds(opened.row.id)
        self._transcript = Transcript(workload, ledger)
        self._dispatcher = Dispatcher(ledger, cap, self._queues, self._stop, self._transcript, self._heard)
        self._grades = Grades(workload, ledger, self._dispatcher, self._transcript)
        self._recorder = OutcomeRecorder(workload, self._grades, self._transcript)
        self._answers = (
            AnswerRecorder(workload, ledger, opened.row.id) if workload.problem.feedback == "binary" else None
        )
        self._collector = Collector(
            workload, self._dispatcher, self._grades, self._recorder, opened.planner, opened.row.baseline, self._answers
        )
        self._warm_up = WarmUp(workload, self._recorder, ledger, opened.row.id)
        challenge = workload.problem.challenge
        previous = previous_choice(ledger, workload, challenge.challengers if challenge else ())
        self._selection = selection_for(replace(workload.problem, previous=previous), opened.planner)
        self._selection.meter.attempts = attempts_before(ledger, opened.row.id)
        if self._answers:
            self._selection.use_answers(self._answers.answers)
        if self._recorder.scores is not None:
            self._selection.use_scores(self._recorder.scores)
        self._selection.warnings += [*workload.warnings, *cap.warnings, *opened.warnings]
        self._notes += opened.notes
        self._time_cost = cap.time_cost  # as of the last round journaled
        self._pending: Batch | None = None
        self._abandoned, self._slow = 0, Counter[str]()  # queries that were out when the time was up, and whose
        self._first_sent: tuple[float, int] | None = None  # when this process first had a reply, and what was left
        self._too_long: set[int] = set()  # tasks on which the budget could not hold a call's worst case

    def _heard(self, replies: Sequence[tuple[Call, Response]]) -> None:
        """A plain function runs outside any event loop, so this is the only time at which news of it can go out."""
        if replaced := self._served.hear(replies):
            self.stop(replaced)
        self._recorder.preview(replies)
        self._status.update()

    def stop(self, error: EselError) -> None:
        """Have `run` raise this, once the calls in flight are recorded."""
        self._stop.set(error)

    def progress(self) -> Progress:
        cap, queues, scheduler = self._cap, self._queues, self._scheduler
        activity = [text for queue in queues.values() if (text := queue.activity)]
        errors = [error for queue in queues.values() for error in queue.recent_errors]
        return Progress(
            stage=self._selection.stage,
            contenders=self._selection.meter.contenders,
            rounds=self._selection.meter.rounds,
            spent=cap.calls,
            cap=self._workload.problem.cap,
            dollars=cap.dollars(),
            settled=self._collector.settled,
            asked=self._collector.asked,
            retried=sum(queue.retried for queue in queues.values()),
            unknown=self._recorder.unknown,
            activity=[*(scheduler.activity() if scheduler else ()), *activity, *self._grades.slow()],
            notes=[*self._notes, *(scheduler.notes if scheduler else ())],
            warnings=[*self._selection.warnings, *cap.overruns.values()],
            usage=cap.models(),
            traffic={
                name: Traffic(queue.errors, queue.backlog, cap.speeds[name].in_flight, self._monitor.state(name).slots)
                for name, queue in queues.items()
            },
            seconds_left=self._seconds_left(),
            replicas={name: len(each.replicas) for name, each in scheduler.replica_sets.items()} if scheduler else {},
            dropped=dict(self._workload.dropped),
            leaders=self._recorder.leaders(self._selection.leaders, fill=self._selection.stage != CHECKING),
            errors=sorted([*errors, *self._recorder.recent_errors])[-RECENT_ERRORS:],
        )

    def _seconds_left(self) -> float | None:
        """At the pace so far, until the budget is spent; with none, until this round is over."""
        cap, collector = self._cap, self._collector
        left = collector.asked - collector.settled if cap.remaining is None else max(0, cap.remaining - cap.reserve)
        if cap.clock:
            return left / 1000
        if not any(speed.latency for speed in cap.speeds.values()):
            return None
        if self._first_sent is None or (cap.remaining is None and left > self._first_sent[1]):
            self._first_sent = time.monotonic(), left
        since, had = self._first_sent
        return (time.monotonic() - since) * left / (had - left) if had > left else None

    async def run(self) -> Result:
        updating = asyncio.create_task(self._status.keep_updating()) if in_event_loop() else None
        stopped_by: str | None = "Interrupted."
        try:
            result, stopped_by = await self._run(), None
            return result
        except Exception as error:
            stopped_by = (str(error) if isinstance(error, EselError) else describe(error)) or stopped_by
            raise
        finally:
            if updating:
                updating.cancel()
            self._status.write(stopped_by)

    async def _run(self) -> Result:
        try:
            try:
                return await self._select()
            except _LeftJournal:
                number = self._selection.meter.rounds + 1
                warning = f"Resuming led to other queries than before in round {number}, {STARTS_AGAIN}"
                self._grades.close()
                self._begin(replay=False)
                self._selection.warnings.append(warning)
                return await self._select()
        except EselError as error:
            self._stop.set(error)
            await self._dispatcher.drain()
            raise
        finally:
            self._dispatcher.cancel()
            self._grades.close()

    async def _select(self) -> Result:
        selection = self._selection
        reused = await self._learn_free_outcomes()
        selection.warnings += self._recorder.new_warnings()
        steps = selection.steps(self._warm_up.steps if self._workload.trial_tasks() else None)
        step = await self._decide(steps, None)
        while isinstance(step, Batch):
            reply = await self._round(step, selection.meter.rounds)
            selection.warnings += self._recorder.new_warnings()
            step = await self._decide(steps, reply)
        await self._dispatcher.drain()  # of calls that were bought early and never needed
        if self._scheduler:
            await self._scheduler.close()  # so that the result has the last of the GPU hours
        return self._finish(step, reused)

    async def _decide(self, steps: Asking[Result], reply: BatchResult | None) -> Batch | Result:
        """While calls are in flight, the selector runs in a thread so that it does not hold them up."""
        meter = self._selection.meter
        attempts = meter.attempts
        if self._dispatcher.calls_out and in_event_loop():
            step = await asyncio.get_running_loop().run_in_executor(None, _next_step, steps, reply)
        else:
            step = _next_step(steps, reply)
        if meter.attempts > attempts:
            record_attempts(self._ledger, self._opened.row.id, meter.attempts)
        return step

    async def _learn_free_outcomes(self) -> int:
        """Those that follow from imported answers, and from what the ledger held when this selection began."""
        pairwise, found = self._workload.problem.pairwise, self._opened.free
        queries = [query for query in found if (query.rival is not None) == pairwise]
        outcomes = await self._collector.look_up(queries, only_free=True)
        if (free := outcomes != UNASKED).any():
            rows, columns, *rivals = np.array([query[: 2 + pairwise] for query in queries])[free].T
            self._selection.learn(Batch(rows, columns, *rivals), outcomes[free])
        if pairwise:
            self._selection.have_answers([query[:2] for query in found if query.rival is None])
        with self._ledger.transaction():
            self._transcript.save_tasks()
            self._save()
        return int(free.sum())

    async def _round(self, new: Batch, number: int) -> BatchResult:
        cap, planner, paid, fingerprint = self._cap, self._planner, self._collector.paid, _fingerprint(new)
        told = self._journal[number] if number < len(self._journal) else None
        if told and told.batch not in (None, fingerprint):
            raise _LeftJournal
        cap.set_aside, cap.floor, cap.at_risk = planner.kept, planner.floor(), planner.at_risk(self._opened.intact)
        batch = new.after(self._pending) if self._pending else new
        if self._scheduler and self._workload.problem.is_async and (told is None and len(new.tasks)):
            self._scheduler.keep_only(
                None if new.keep is None else set(map(self._workload.queue_of, new.keep.tolist()))
            )
        outcomes = np.full(len(batch.tasks), UNASKED, dtype=np.int8)
        await self._in_parts(batch, len(batch.tasks) - len(new.tasks), outcomes, told)
        waiting = outcomes == PENDING
        self._pending = batch.part(waiting) if waiting.any() else None
        if self._scheduler and (outcomes == UNASKED).any() and not self._pending:
            self._scheduler.fail_unloadable_models()
        if self._workload.problem.is_async and self._workload.trial_tasks():
            self._warm_up.review(self._collector.failed_tasks, batch.part(waiting))
        told = told or self._write_round(number, fingerprint, outcomes)
        self._note_abandoned(batch.part((outcomes == ABANDONED) | (outcomes == HUNG)))
        outcomes[outcomes == ABANDONED] = UNKNOWN
        planner.end_round(new.candidates, told.remaining, told.time_cost, told.gpu_seconds_per_call)
        if self._answers:
            self._answers.end_round(told.gpu_seconds_per_call, cap.speeds)
        conditions = None
        if told.models:
            fit, models = told.models
            states = [ModelState(*each) for each in models]
            conditions = Conditions(states, self._monitor.model_of, fit, planner.costs.charges_time)
            planner.costs.observe_models(conditions)
        return BatchResult(outcomes, self._collector.paid - paid, conditions)

    def _note_abandoned(self, batch: Batch) -> None:
        workload = self._workload
        self._abandoned += len(batch.tasks)
        for rows in zip(*(side.tolist() for side in (batch.candidates, batch.rivals) if side is not None), strict=True):
            queues = {row: workload.queue_of(row) for row in rows}
            names = workload.problem.candidates
            self._slow.update({each if workload.pricing[each].is_model else names[row] for row, each in queues.items()})

    def _write_round(self, number: int, fingerprint: str, outcomes: Cells) -> Round:
        cap, before = self._cap, self._time_cost
        self._time_cost, rates = cap.time_cost, self._scheduler.gpu_seconds_per_call() if self._scheduler else {}
        conditions = self._monitor.conditions() if self._workload.problem.is_async else None
        missing, models = np.where(outcomes < UNKNOWN, outcomes, 0), conditions and (conditions.fit, conditions.models)
        if (remaining := cap.remaining) is not None and self._pending:  # the planner counts their calls separately
            remaining += cap.in_flight + self._collector.not_yet_paid()
        told = Round(remaining, self._time_cost - before, rates, fingerprint, missing, models)
        with self._ledger.transaction():
            self._save()
            self._ledger.add_round(cap.selection, number, told)
        return told

    async def _in_parts(self, batch: Batch, sent: int, outcomes: Cells, told: Round | None) -> None:
        """Near the end of a budget, the worst cases of a whole batch do not fit. What one part saves pays the next.

        The first `sent` queries are out already. A batch that may stay pending has only one part.
        """
        planner, waiting = self._planner, np.arange(len(batch.tasks))
        while len(waiting):
            count = max(
                sent, planner.admits(queries_at(batch, waiting), len(waiting), overlapping=batch.max_pending > 0)
            )
            if count == sent < len(waiting) and planner.is_too_long(next(queries_at(batch, waiting[sent:]))):
                long = np.fromiter(map(planner.is_too_long, queries_at(batch, waiting)), np.bool_)
                long[:sent] = False
                self._too_long.update(batch.tasks[waiting[long]].tolist())
                outcomes[waiting[long]], waiting = UNKNOWN, waiting[~long]
                continue
            self._collector.forgive(batch.part(waiting[sent:count]))
            part, waiting, sent = waiting[:count], waiting[count:], 0
            if told:
                await self._replay(batch, part, outcomes, told)
            elif count:
                max_pending = min(batch.max_pending, count // 2) if len(waiting) else batch.max_pending
                capacity = self._monitor.conditions().capacity if batch.ahead else 0
                await self._collector.buy(batch, part, outcomes, max_pending, capacity)
            if batch.max_pending or not count:
                break

    async def _replay(self, batch: Batch, places: Indices, outcomes: Cells, told: Round) -> None:
        if told.missing is not None:
            outcomes[places] = codes = told.missing[places]
            await self._collector.look_up(queries_at(batch, places[codes == FAILED]), failed=True)
            places = places[codes == 0]
        found = await self._collector.look_up(queries_at(batch, places))
        if (found == UNASKED).any():
            raise _LeftJournal
        outcomes[places] = np.maximum(found, UNKNOWN)

    def _save(self) -> None:
        self._dispatcher.save()
        self._grades.save()

    def _finish(self, result: Result, reused: int) -> Result:
        workload, recorder, cap = self._workload, self._recorder, self._cap
        self._warm_up.require_some_reply()
        warnings = list(result.warnings)
        heard = {workload.queue_of(row) for row in recorder.heard}
        silent = sorted({workload.queue_of(row) for row in range(len(recorder.records))} - heard)
        if silent and self._scheduler and result.stopped == "budget" and not result.audits:
            warnings.append(f"The budget ran out before any answer came from {', '.join(silent)}.")
        if self._too_long:
            warnings.append(
                f"On {plural(len(self._too_long), 'long task')}, such as "
                f"{workload.problem.tasks[min(self._too_long)].id!r}, a call's worst case was more than the budget "
                "had left. Those calls were not made, and their outcomes are unknown."
            )
        if self._abandoned:
            slow = [f"{count:,} for {name}" for name, count in sorted(self._slow.items(), key=lambda x: (-x[1], x))]
            warnings.append(
                f"When the time was up, {plural(self._abandoned, 'call')} had no reply: {some(slow, 3)}. "
                "Those count as unknown."
            )
        waited, seconds = self._collector.straggler_seconds, time.monotonic() - self._began
        if not workload.problem.is_async and waited > max(NOTABLE_SECONDS, seconds / 2):
            warnings.append(
                f"This run spent {in_time(waited)} of its {in_time(seconds)} waiting for the last replies "
                "of each round. With schedule: async it would not wait for them."
            )
        result = replace(
            result,
            calls=cap.call_totals(workload.problem.grid, reused),
            candidates=sorted(recorder.records, key=lambda record: record.name),
            judge=recorder.judging(),
            warnings=[*warnings, *cap.overruns.values(), *recorder.closing_warnings(result.committee)],
            dollars=cap.dollars(),
            models=cap.models(),
        )
        finish(self._ledger, workload, cap, result, self._selection.checked_on)
        return result


def _next_step(steps: Asking[Result], reply: BatchResult | None) -> Batch | Result:
    try:
        return next(steps) if reply is None else steps.send(reply)
    except StopIteration as end:
        result: Result = end.value
        return result


def _fingerprint(batch: Batch) -> str:
    return hashlib.sha256(np.array(batch.sides, dtype="<i8").tobytes()).hexdigest()[:16]
