"""Has answers graded and checked. Verdicts that take a child process start early, run side by side, and are filed."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any

from esel.core.calls import Answer, Failure, Fault, Key, PendingQuery, Query
from esel.core.errors import EselError, InputError, describe
from esel.core.outcomes import Grade, as_grade, grade_text, parse_grade
from esel.live.dispatcher import Dispatcher
from esel.live.transcript import Transcript
from esel.live.workloads.base import Workload
from esel.models.processes import CallFailed, CallRaised
from esel.models.signals import as_verdict
from esel.models.workers import POLL_SECONDS
from esel.store.ledger import Ledger

SAVE_SECONDS = 1.0
SLOW_SECONDS = 20
BROKEN_CHECKS = 5  # exceptions of a checker that has yet to give a verdict

Grading = Callable[[Callable[[], object]], Coroutine[Any, Any, Grade]]  # it is given what to call as it starts


class Grades:
    """Owns the grades that are under way, and those that are not yet in the ledger."""

    def __init__(self, workload: Workload, ledger: Ledger, dispatcher: Dispatcher, transcript: Transcript) -> None:
        self._workload, self._ledger, self._dispatcher, self._transcript = workload, ledger, dispatcher, transcript
        self._new_grades: dict[str, str] = {}
        self._grading: dict[str, asyncio.Task[Grade]] = {}  # by key: those under way, and those that failed
        self._started: dict[str, tuple[float, Query]] = {}  # those that a process has taken up
        self._saved_at = time.monotonic()
        self._checks = self._failed_checks = 0

    async def of(self, query: Query, answer: Answer) -> Grade | Failure:
        """A failure is journaled, so that a replay meets it too. It is LOST if the grader exited or timed out."""
        if failure := self.failure_of(query):
            return failure
        try:
            grade = await self._grade(self._workload.grade_key(query, answer), query, self._grading_of(query, answer))
        except EselError:
            raise
        except Exception as error:
            what = str(error) if isinstance(error, CallFailed) else f"raised {describe(error)}"
            died = isinstance(error, CallFailed) and not isinstance(error, CallRaised)
            reason = f"the grader {self._workload.grader_name} {what} on {self._cell(query)}"
            failure = Failure(Fault.LOST if died else Fault.REJECTED, reason)
            self._dispatcher.journal(_failure_key(query), failure)
            return failure
        if self._new_grades and time.monotonic() > self._saved_at + SAVE_SECONDS:
            with self._ledger.transaction():
                self.save()
        return grade

    def failure_of(self, query: Query) -> Failure | None:
        return self._dispatcher.journaled(_failure_key(query))

    async def checked(self, query: Query, answer: Answer) -> tuple[float, float] | None:
        """The checker's verdict and the seconds that it took, if there is a checker and a reply for it."""
        if not self._workload.is_checked(query, answer):
            return None
        key = self._check_key(query, answer)
        verdict = as_verdict(await self._grade(key, query, partial(self._check, key, query, answer)))
        return verdict, float((key and self._filed(f"{key} seconds")) or 0)

    def _check_key(self, query: Query, answer: Answer) -> str | None:
        """Apart from the grader's, which may be the same rule."""
        assert self._workload.checker
        return (key := self._workload.checker.key(query.column, answer.as_text)) and f"check {key}"

    async def _check(self, key: str | None, query: Query, answer: Answer, started: Callable[[], object]) -> Grade:
        """As in the server, a checker that fails has not accepted the reply."""
        checker = self._workload.checker
        assert checker
        began, score = [time.monotonic()], 0.0
        try:
            score = await checker.score(query.column, answer, lambda: began.append(time.monotonic()))
            self._checks += 1
        except CallFailed as error:
            self._failed_checks += isinstance(error, CallRaised)
            if not self._checks and self._failed_checks >= BROKEN_CHECKS:
                raise InputError(
                    f"checker: {checker.name} has failed on every reply. Last, it {error} on {self._cell(query)}. "
                    "It is not shown a task's right answer. Fix it; checking again is free."
                ) from None
        if key:
            self._new_grades[f"{key} seconds"] = f"{time.monotonic() - began[-1]:.4f}"
        return as_grade(score)

    def begin(self, pending: PendingQuery) -> asyncio.Task[Grade] | None:
        """Start the verdicts that take a child process. Returns the task of one that would have to be waited for."""
        query, finding, tasks = pending.query, pending.finding, []
        if finding is None or (answer := finding.answer) is None:
            return None
        key = self._workload.grade_key(query, answer) if finding.verdict is None else None
        if key and not (self.failure_of(query) or self._filed(key)):
            tasks.append(self._task(key, query, self._grading_of(query, answer)))
        key = self._check_key(query, answer) if self._workload.is_checked(query, answer) else None
        if key and not self._filed(key):
            tasks.append(self._task(key, query, partial(self._check, key, query, answer)))
        return next((task for task in tasks if not task.done()), None)

    def _grading_of(self, query: Query, answer: Answer) -> Grading:
        return partial(self._workload.grade, query, answer)

    def _filed(self, key: str) -> str | None:
        return self._new_grades.get(key) or self._ledger.grade(key)

    def _task(self, key: str, query: Query, grading: Grading) -> asyncio.Task[Grade]:
        """Equal replies to a task share one, so that an unsteady grader cannot give a replay another verdict."""

        def started() -> None:
            self._started[key] = time.monotonic(), query

        if key not in self._grading:
            self._grading[key] = asyncio.create_task(grading(started))
            self._grading[key].add_done_callback(partial(self._file, key))
        return self._grading[key]

    def _file(self, key: str, task: asyncio.Task[Grade]) -> None:
        self._started.pop(key, None)
        if not task.cancelled() and task.exception() is None:
            self._new_grades[key] = grade_text(task.result())
            del self._grading[key]

    async def _grade(self, key: str | None, query: Query, grading: Grading) -> Grade:
        if key is None:
            return await grading(lambda: None)
        if filed := self._filed(key):
            return parse_grade(filed)
        task = self._task(key, query, grading)
        while not task.done():
            self._dispatcher.raise_if_stopping()
            await asyncio.wait([task], timeout=POLL_SECONDS)
        return task.result()

    def _cell(self, query: Query) -> str:
        problem = self._workload.problem
        return f"task {problem.tasks[query.column].id!r} of {problem.candidates[query.row]}"

    def slow(self) -> list[str]:
        since, query = min(self._started.copy().values(), default=(time.monotonic(), None), key=lambda each: each[0])
        if query is None or (seconds := time.monotonic() - since) < SLOW_SECONDS:
            return []
        return [f"the grader {self._workload.grader_name} has taken {seconds:.0f} s on {self._cell(query)}"]

    def close(self) -> None:
        """End the grades under way, and keep those that are in."""
        for task in self._grading.values():
            task.cancel()
        self._workload.close()
        if self._new_grades or self._transcript.has_news:
            with suppress(EselError), self._ledger.transaction():  # the disk may be the very trouble
                self.save()

    def save(self) -> None:
        """Inside a transaction, write down the new grades."""
        self._ledger.add_grades(self._new_grades)
        self._transcript.save()
        self._new_grades, self._saved_at = {}, time.monotonic()


def _failure_key(query: Query) -> Key:
    return Key("grader", f"{query.row} {query.column}")
