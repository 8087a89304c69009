"""Runs a selection against live workers, through the ledger.

There is no checkpoint. To resume, the selector runs again from its start and is told exactly what it was told
before, from the ledger and the journal.

The two schedules differ only in what a round waits for: every query, or all but the number that its batch allows to
stay pending.
"""

import asyncio
import itertools
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from esel.core.calls import Call, Response
from esel.core.errors import EselError, describe
from esel.core.outcomes import PENDING, UNASKED, UNKNOWN, Cells
from esel.core.result import Result
from esel.live.ballots import AnswerRecorder
from esel.live.collector import ABANDONED, Collector, queries_at
from esel.live.dispatcher import Dispatcher
from esel.live.episodes import EpisodeDispatcher
from esel.live.grading import Grades
from esel.live.history import attempts_before, previous_choice, record_attempts
from esel.live.journal import LeftJournal, RoundJournal
from esel.live.monitor import Monitor
from esel.live.progress import Progress
from esel.live.records import OutcomeRecorder
from esel.live.request_queue import RequestQueue, StopFlag
from esel.live.resume import STARTS_AGAIN, finish, open_selection
from esel.live.run_warnings import RunWarnings
from esel.live.served import ServedWatch
from esel.live.spending.cap import SpendingCap
from esel.live.status_file import StatusFile
from esel.live.transcript import Transcript
from esel.live.warm_up import WarmUp
from esel.live.workloads.base import Workload
from esel.live.workloads.from_inspect import InspectWorkload
from esel.models.replicas.scheduler import ReplicaScheduler
from esel.models.workers import in_event_loop
from esel.selection.feedback.conditions import Conditions, ModelState
from esel.selection.feedback.protocol import HUNG, Asking, Batch, BatchResult
from esel.selection.kinds import selection_for
from esel.selection.problem import Problem
from esel.selection.stages import few_held_out
from esel.selection.weights import counted_once
from esel.store.ledger import Ledger, Round


class Session:
    """Owns one selection. It hands each batch to the collector, and the outcomes back."""

    def __init__(
        self,
        workload: Workload,
        ledger: Ledger,
        cap: SpendingCap,
        queues: Mapping[str, RequestQueue],
        scheduler: ReplicaScheduler | None = None,
    ) -> None:
        self._workload, self._ledger, self._cap = workload, ledger, cap
        self._queues, self._scheduler = queues, scheduler
        self._stop, self._began = StopFlag(), time.monotonic()
        self._monitor = Monitor(workload, cap, queues, scheduler)
        self._notes: list[str] = []
        self._status = StatusFile(ledger.folder, self.progress)
        self._served = ServedWatch(ledger, workload)
        self._begin(replay=True)

    def _begin(self, *, replay: bool) -> None:
        workload, ledger, cap = self._workload, self._ledger, self._cap
        opened = self._opened = open_selection(ledger, workload, cap, replay=replay)
        self._planner = opened.planner
        self._transcript = Transcript(workload, ledger)
        parts = (ledger, cap, self._queues, self._stop, self._transcript, self._heard)
        self._dispatcher = (
            EpisodeDispatcher(workload, opened.row.baseline, *parts)
            if isinstance(workload, InspectWorkload)
            else Dispatcher(*parts)
        )
        self._grades = Grades(workload, ledger, self._dispatcher, self._transcript)
        self._recorder = OutcomeRecorder(workload, self._grades, self._transcript)
        has_answers = workload.problem.feedback == "binary" or workload.problem.settings.for_policy
        self._answers = AnswerRecorder(workload, ledger, opened.row.id) if has_answers else None
        self._collector = Collector(
            workload, self._dispatcher, self._grades, self._recorder, opened.planner, opened.row.baseline, self._answers
        )
        self._journal = RoundJournal(ledger, cap, self._collector, self._monitor, self._save)
        self._warnings = RunWarnings(workload, self._recorder, self._grades, self._transcript)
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
        self._pending: Batch | None = None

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
        return self._monitor.progress(self._selection, self._collector, self._recorder, self._grades, self._notes)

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
            except LeftJournal:
                number = self._selection.meter.rounds + 1
                warning = f"Resuming led to other queries than before in round {number}, {STARTS_AGAIN}"
                self._grades.close()
                await self._dispatcher.close()
                self._begin(replay=False)
                self._selection.warnings.append(warning)
                return await self._select()
        except EselError as error:
            self._stop.set(error)
            await self._dispatcher.drain()
            raise
        finally:
            self._grades.close()
            await self._dispatcher.close()

    async def _select(self) -> Result:
        selection = self._selection
        reused = await self._learn_free_outcomes()
        selection.warnings += self._warnings.new()
        steps = selection.steps(self._warm_up.steps if self._warm_up.tasks else None)
        step = await self._decide(steps, None)
        while isinstance(step, Batch):
            reply = await self._round(step, selection.meter.rounds)
            selection.warnings += self._warnings.new()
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
        await self._dispatcher.prepare(queries)
        outcomes = await self._collector.look_up(queries, only_free=True)
        if (free := outcomes != UNASKED).any():
            rows, columns, *rivals = np.array([query[: 2 + pairwise] for query in queries])[free].T
            self._selection.learn(Batch(rows, columns, *rivals), outcomes[free])
        if self._answers:
            self._answers.end_round({})
        if pairwise:
            self._selection.have_answers([query[:2] for query in found if query.rival is None])
        with self._ledger.transaction():
            self._transcript.save_tasks()
            self._save()
        tasks = self._workload.problem.tasks
        return len({(each.row, tasks[each.column].id, each.rival) for each in itertools.compress(queries, free)})

    async def _round(self, new: Batch, number: int) -> BatchResult:
        cap, planner, paid = self._cap, self._planner, self._collector.paid
        told, is_async = self._journal.told(number, new), self._workload.problem.is_async
        cap.set_aside, cap.floor, cap.at_risk = planner.kept, planner.floor(), planner.at_risk(self._opened.intact)
        batch = new.after(self._pending) if self._pending else new
        if self._scheduler and is_async and told is None and len(new.tasks):
            self._scheduler.keep_only(
                None if new.keep is None else set(map(self._workload.queue_of, new.keep.tolist()))
            )
        outcomes = np.full(len(batch.tasks), UNASKED, dtype=np.int8)
        await self._in_parts(batch, len(batch.tasks) - len(new.tasks), outcomes, told)
        waiting = outcomes == PENDING
        self._pending = batch.part(waiting) if waiting.any() else None
        if self._scheduler and (outcomes == UNASKED).any() and not self._pending:
            self._scheduler.fail_unloadable_models()
        if is_async and self._warm_up.tasks:
            self._warm_up.review(self._collector.failed_tasks, batch.part(waiting))
        told = told or self._journal.write(number, new, outcomes, is_async=is_async)
        self._warnings.abandon(batch.part((outcomes == ABANDONED) | (outcomes == HUNG)))
        outcomes[outcomes == ABANDONED] = UNKNOWN
        planner.end_round(new.candidates, told.remaining, told.time_cost, told.gpu_seconds_per_call)
        if self._answers:
            self._answers.end_round(told.gpu_seconds_per_call)
        conditions = None
        if told.models:
            fit, models = told.models
            states = [ModelState(*each) for each in models]
            conditions = Conditions(states, self._monitor.model_of, fit, planner.costs.charges_time)
            planner.costs.observe_models(conditions)
        return BatchResult(outcomes, self._collector.paid - paid, conditions)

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
                self._warnings.too_long.update(batch.tasks[waiting[long]].tolist())
                outcomes[waiting[long]], waiting = UNKNOWN, waiting[~long]
                continue
            self._collector.forgive(batch.part(waiting[sent:count]))
            part, waiting, sent = waiting[:count], waiting[count:], 0
            if told:
                await self._journal.replay(batch, part, outcomes, told)
            elif count:
                max_pending = min(batch.max_pending, count // 2) if len(waiting) else batch.max_pending
                capacity = self._monitor.conditions().capacity if batch.ahead else 0
                await self._collector.buy(batch, part, outcomes, max_pending, capacity)
            if batch.max_pending or not count:
                break

    def _save(self) -> None:
        self._dispatcher.save()
        self._grades.save()

    def _finish(self, result: Result, reused: int) -> Result:
        workload, recorder, cap = self._workload, self._recorder, self._cap
        self._warm_up.require_some_reply()
        result = _without_copies(result, workload.problem)
        seconds, waited = time.monotonic() - self._began, self._collector.straggler_seconds
        limits = self._warnings.of_limits(result, seconds, waited)
        result = replace(
            result,
            calls=cap.call_totals(workload.problem.grid, reused),
            candidates=sorted(recorder.records, key=lambda record: record.name),
            judge=recorder.judging(),
            warnings=[*result.warnings, *limits, *cap.overruns.values(), *self._warnings.of_outcomes(result.committee)],
            dollars=cap.dollars(),
            models=cap.models(),
        )
        finish(self._ledger, workload, cap, result, self._selection.checked_on)
        return result


def _without_copies(result: Result, problem: Problem) -> Result:
    if not problem.has_copies:
        return result
    checked = result.holdout.tasks if result.holdout else 0
    own = problem.own_tasks(problem.n_selection, problem.n_selection + checked)
    result = counted_once(result, [task.group for task in own], checked)
    few = [] if few_held_out(problem, checked) else few_held_out(problem, len(own), "had")
    return replace(result, warnings=[*result.warnings, *few])


def _next_step(steps: Asking[Result], reply: BatchResult | None) -> Batch | Result:
    try:
        return next(steps) if reply is None else steps.send(reply)
    except StopIteration as end:
        result: Result = end.value
        return result
