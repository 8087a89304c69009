"""Has answers graded. Grades that take a child process are started early, run side by side, and are filed."""

import asyncio
import time
from contextlib import suppress
from functools import partial

from esel.core.calls import Answer, Failure, Fault, Key, PendingQuery, Query
from esel.core.errors import EselError, describe
from esel.core.outcomes import Grade, grade_text, parse_grade
from esel.live.dispatcher import Dispatcher
from esel.live.transcript import Transcript
from esel.live.workloads.base import Workload
from esel.models.processes import CallFailed, CallRaised
from esel.models.workers import POLL_SECONDS
from esel.store.ledger import Ledger

SAVE_SECONDS = 1.0
SLOW_SECONDS = 20


class Grades:
    """Owns the grades that are under way, and those that are not yet in the ledger."""

    def __init__(self, workload: Workload, ledger: Ledger, dispatcher: Dispatcher, transcript: Transcript) -> None:
        self._workload, self._ledger, self._dispatcher, self._transcript = workload, ledger, dispatcher, transcript
        self._new_grades: dict[str, str] = {}
        self._grading: dict[str, asyncio.Task[Grade]] = {}  # by key: those under way, and those that failed
        self._started: dict[str, tuple[float, Query]] = {}  # those that a process has taken up
        self._saved_at = time.monotonic()

    async def of(self, query: Query, answer: Answer) -> Grade | Failure:
        """A failure is journaled, so that a replay meets it too. It is LOST if the grader exited or timed out."""
        if failure := self.failure_of(query):
            return failure
        try:
            grade = await self._grade(query, answer)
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

    def begin(self, pending: PendingQuery) -> asyncio.Task[Grade] | None:
        """Start a grade that takes a child process. Returns its task, unless `of` would not have to wait."""
        query, finding = pending.query, pending.finding
        if finding is None or finding.verdict is not None or finding.answer is None:
            return None
        key = self._workload.grade_key(query, finding.answer)
        if key is None or self.failure_of(query) or self._filed(key):
            return None
        task = self._task(key, query, finding.answer)
        return None if task.done() else task

    def _filed(self, key: str) -> str | None:
        return self._new_grades.get(key) or self._ledger.grade(key)

    def _task(self, key: str, query: Query, answer: Answer) -> asyncio.Task[Grade]:
        """Equal replies to a task share one, so that an unsteady grader cannot give a replay another verdict."""

        def started() -> None:
            self._started[key] = time.monotonic(), query

        if key not in self._grading:
            self._grading[key] = asyncio.create_task(self._workload.grade(query, answer, started))
            self._grading[key].add_done_callback(partial(self._file, key))
        return self._grading[key]

    def _file(self, key: str, task: asyncio.Task[Grade]) -> None:
        self._started.pop(key, None)
        if not task.cancelled() and task.exception() is None:
            self._new_grades[key] = grade_text(task.result())
            del self._grading[key]

    async def _grade(self, query: Query, answer: Answer) -> Grade:
        if (key := self._workload.grade_key(query, answer)) is None:
            return await self._workload.grade(query, answer)
        if filed := self._filed(key):
            return parse_grade(filed)
        task = self._task(key, query, answer)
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
