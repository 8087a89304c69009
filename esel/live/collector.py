"""Turns a round's queries into outcomes, by buying them or, on a replay, from the ledger alone."""

import asyncio
import itertools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from esel.core.calls import Answer, Call, Failure, Fault, Finding, Key, PendingQuery, Query, Recorded
from esel.core.outcomes import PENDING, UNASKED, UNKNOWN, Cells, Indices
from esel.live.ballots import AnswerRecorder
from esel.live.dispatcher import Dispatcher
from esel.live.grading import Grades
from esel.live.records import OutcomeRecorder
from esel.live.workloads.base import Payment, Workload
from esel.models.workers import in_event_loop
from esel.selection.feedback.protocol import FAILED, HUNG, TIMED_OUT, Batch
from esel.selection.planner import BudgetPlanner

MAX_IN_PROGRESS = 20_000  # queries; bounds memory
LOOKED_UP_TOGETHER = 128  # queries; more would outlive the young garbage collections, and set off full ones
YIELD_SECONDS = 0.02  # of work, after which the event loop gets a turn
AHEAD_FILL = 1.25  # calls are bought early until this many times the workers' slots are out
STRAGGLERS = 0.2  # the share of a round's queries that comes in last
GLANCE_SECONDS = 0.1  # between two looks for overdue calls
PASSING = (Fault.TRANSIENT, Fault.THROTTLED)
ABANDONED = -4  # still in flight when the time was up


class Collector:
    """Owns the count of calls that queries have paid for. Queries share calls, and only the first to use one pays.

    Nothing that it reports depends on the order in which the queries of a round finish.
    """

    def __init__(
        self,
        workload: Workload,
        dispatcher: Dispatcher,
        grades: Grades,
        recorder: OutcomeRecorder,
        planner: BudgetPlanner,
        baseline: int,
        answers: AnswerRecorder | None = None,
    ) -> None:
        self._workload, self._dispatcher, self._recorder, self._planner = workload, dispatcher, recorder, planner
        self._grades, self._answers = grades, answers
        self._baseline = baseline  # answers up to this id are free
        self._counted = bytearray()  # for each newer answer, whether a query has paid for it
        self._counted_failures: set[Key] = set()
        self._yielded_at = time.monotonic()
        self._in_progress: dict[Query, PendingQuery] = {}
        self._prefetched = 0  # of the pending queries, from the first
        self._bought_ahead: set[Query] = set()
        self.straggler_seconds = 0.0
        self._failed: dict[Query, tuple[Finding, list[Key]]] = {}  # for a reason that may pass, and by which calls
        self.failed_tasks: defaultdict[int | None, list[int]] = defaultdict(list)  # by row, once for each failure
        self.paid = 0
        self.asked = self.settled = 0  # of the round under way

    def forgive(self, batch: Batch) -> None:
        """Those of these queries that have failed are being asked again."""
        for query in queries_at(batch, np.arange(len(batch.tasks))) if self._failed else ():
            for key in self._failed[query][1] if query in self._failed else ():
                self._counted_failures.discard(key)
                self._dispatcher.forgive(key)

    async def buy(self, batch: Batch, places: Indices, outcomes: Cells, max_pending: int, capacity: int) -> None:
        """Fill in the outcomes at these places, until at most `max_pending` are PENDING or the cap is reached.

        Queries that are pending from earlier rounds come first. The batch's `ahead` is bought while fewer calls than
        `capacity` are out, and its outcomes stay in the ledger until they are asked for.
        """
        dispatcher, in_progress = self._dispatcher, self._in_progress
        if len(places) > max(MAX_IN_PROGRESS, self._prefetched) and self._workload.roster.uses_gpus:
            self._prefetch_answers(batch, places[self._prefetched :])
        self._prefetched = len(places) if self._prefetched or len(places) > MAX_IN_PROGRESS else 0
        unsent = zip(places.tolist(), queries_at(batch, places), strict=True)
        ahead = queries_at(batch.ahead, np.arange(len(batch.ahead.tasks))) if batch.ahead else iter(())
        self.asked, self.settled, outcomes[places] = len(places), 0, PENDING
        place_of: dict[PendingQuery, int] = {}
        stragglers_since, glanced_at, were_out = None, time.monotonic(), len(in_progress)
        impatient = max_pending > 0 and dispatcher.is_timed  # overdue calls then stay pending, and hold up no round
        while True:
            for place, query in itertools.islice(unsent, MAX_IN_PROGRESS - len(place_of)):
                if query not in in_progress:
                    dispatcher.submit(in_progress.setdefault(query, PendingQuery(query, self._workload.plan(query))))
                place_of[in_progress[query]] = place
            while dispatcher.calls_out < AHEAD_FILL * capacity and (early := next(ahead, None)):
                if early not in self._bought_ahead:
                    self._bought_ahead.add(early)
                    dispatcher.submit(PendingQuery(early, self._workload.plan(early)))
            for pending in (finished := dispatcher.take_finished()):
                if pending in place_of and (grade := self._grades.begin(pending)):
                    dispatcher.hold(pending, grade)
                elif pending in place_of:
                    outcomes[place_of.pop(pending)] = await self._outcome(in_progress.pop(pending.query))
                    self.settled += 1
            if self.asked - self.settled <= max_pending:
                break
            if impatient and time.monotonic() >= glanced_at + GLANCE_SECONDS:
                glanced_at, has_news = time.monotonic(), self.settled or self.asked > were_out
                if has_news and self.asked - self.settled - dispatcher.stuck() <= max_pending:
                    break
            if self.asked - self.settled <= STRAGGLERS * self.asked:
                stragglers_since = stragglers_since or time.monotonic()
            if not (finished or await dispatcher.wait(GLANCE_SECONDS if impatient else math.inf)):
                dispatcher.withdraw()
                hung = dispatcher.hung()
                for pending, place in place_of.items():
                    late = HUNG if pending.query.row in hung else ABANDONED
                    given_up = dispatcher.is_in_flight(pending) or (late == HUNG and not dispatcher.is_timed)
                    outcomes[place] = late if given_up else UNASKED
                dispatcher.cancel_overdue()
                self.settled += len(place_of)
                place_of.clear()
                in_progress.clear()
        dispatcher.start()
        if len(failed := places[outcomes[places] == FAILED]):
            outcomes[
                failed[np.isin(batch.candidates[failed], [row for row in dispatcher.hung() if row is not None])]
            ] = TIMED_OUT
        self._prefetched = min(self._prefetched, self.asked - self.settled)
        self.straggler_seconds += time.monotonic() - stragglers_since if stragglers_since else 0

    def not_yet_paid(self) -> int:
        """What the replies cost that pending queries have had so far. The planner hears of it when they finish."""
        replies = itertools.chain.from_iterable(map(self._dispatcher.replies_so_far, self._in_progress.values()))
        return sum(map(self._planner.costs.amount, replies))

    async def look_up(self, queries: Iterable[Query], *, only_free: bool = False, failed: bool = False) -> Cells:
        """Each query's outcome from the ledger, or UNASKED. `only_free` uses no call that this selection made.

        The journal says whether these `failed`.
        """

        def free(call: Call) -> Recorded | None:
            found = self._dispatcher.stored(call)
            return found if found and (found.id or 0) <= self._baseline else None

        find: Callable[[Call], Recorded | None] = (
            free if only_free else partial(self._dispatcher.replayed, failed=failed)
        )
        outcomes, rest, plan = [], iter(queries), self._workload.failed_plan if failed else self._workload.plan
        while part := [PendingQuery(each, plan(each)) for each in itertools.islice(rest, LOOKED_UP_TOGETHER)]:
            for pending in part:
                pending.advance(find)
                self._dispatcher.count_successes(pending)
                self._grades.begin(pending)
            for pending in part:
                outcomes.append(await self._outcome(pending) if pending.finding is not None or only_free else UNASKED)
        return np.array(outcomes, dtype=np.int8)

    def _prefetch_answers(self, batch: Batch, places: Indices) -> None:
        """Only part of a large round is in progress at once, and models that take turns would load for each part."""
        workload, sides = (
            self._workload,
            [rows[places] for rows in (batch.candidates, batch.rivals) if rows is not None],
        )
        rows, columns = np.concatenate(sides), np.tile(batch.tasks[places], len(sides))
        queues = np.array([workload.queue_of(row) for row in range(len(workload.problem.candidates))], dtype=object)
        for queue in dict.fromkeys(queues):
            own = (queues == queue)[rows]
            calls = map(workload.answer_call, map(int, rows[own]), map(int, columns[own]))
            self._dispatcher.prefetch(queue, calls, int(own.sum()))

    async def _outcome(self, pending: PendingQuery) -> int:
        problem, passing, payments = self._workload.problem, [], []
        for call, (number, response) in pending.used:
            first = False
            if isinstance(response, Failure):
                self._recorder.failed(call.row, response)
                if call.key not in self._counted_failures:
                    self.failed_tasks[call.row].append(call.column)
                if response.fault in PASSING:
                    passing.append(call.key)
                first = response.billed and call.key not in self._counted_failures
                self._counted_failures.add(call.key)
            elif number is not None and (place := number - self._baseline) > 0:
                self._counted.extend(bytes(max(0, place - len(self._counted))))
                first, self._counted[place - 1] = not self._counted[place - 1], True
            payments.append(Payment(call.row, response, first))
        for row, response, first in self._workload.as_paid(payments):
            self.paid += first
            self._planner.pay(row, response, first=first)
            if isinstance(response, Answer) and row is not None:
                self._recorder.saw(row, problem.columns[problem.tasks[pending.query.column].id][0], response)
        if time.monotonic() > self._yielded_at + YIELD_SECONDS and in_event_loop():
            await asyncio.sleep(0)  # so that calls go on, and GPU time is charged when it is due
            self._yielded_at = time.monotonic()
        if (finding := pending.finding) and finding.answer and self._answers and self._answers.wants(pending.query):
            self._answers.record(pending.query, finding, await self._grades.checked(pending.query, finding.answer))
        if pending.finding is None:
            return UNASKED
        if before := self._failed.pop(pending.query, None):
            self._recorder.forget(pending.query, before[0])
        outcome = await self._recorder.outcome(pending.query, pending.finding, pending.answer_id)
        if outcome == UNKNOWN and passing:
            self._failed[pending.query] = pending.finding, passing
            return FAILED
        return outcome


def queries_at(batch: Batch, places: Indices) -> Iterator[Query]:
    for first in range(0, len(places), MAX_IN_PROGRESS):
        yield from map(Query, *(side[places[first : first + MAX_IN_PROGRESS]].tolist() for side in batch.sides))
