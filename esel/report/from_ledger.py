"""A live run's cells, read back from its ledger. No call is made, and no function of the user's is run."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from esel.core.calls import Answer, Call, Key, PendingQuery, Query, Recorded, Request, outcome_code
from esel.core.inputs.records import as_text
from esel.core.outcomes import MISSED, UNASKED, Cells, Floats, Grade, Indices, Miss, parse_grade
from esel.live.transcript import Transcript
from esel.live.workloads.base import Workload, own_rows
from esel.live.workloads.from_config import ConfigWorkload
from esel.live.workloads.from_function import FunctionWorkload
from esel.live.workloads.from_inspect import InspectWorkload
from esel.report.aggregation import ABSTAINS
from esel.report.deployments import deployment_of, model_deployment
from esel.report.sources import Rows, Source
from esel.store.details import Deployment, Origin
from esel.store.ledger import Ledger

TEXT_FIELDS = ("question", "prompt", "input", "text")  # the rest of a user's own task object stays private


class Cell(NamedTuple):
    outcome: int
    answer: Answer | None = None


class LedgerSource(Source):
    origin: Origin = "function"
    cost_unit = "dollars"
    has_answers = True

    def __init__(self, workload: Workload, ledger: Ledger) -> None:
        self.problem, self._workload, self._ledger = workload.problem, workload, ledger
        finished = [row.id for row in own_rows(ledger.selections(), workload) if row.result]
        self._failures = ledger.failures(finished[-1]) if finished else {}
        self._cells: dict[Query, Cell] = {}

    def outcomes(self, rows: Rows, columns: Indices) -> Cells:
        found = [[self._cell(Query(row, column)).outcome for column in columns.tolist()] for row in rows]
        return np.array(found, dtype=np.int8)

    def compare(self, rows: Indices, rivals: Indices, columns: Indices) -> Cells:
        queries = map(Query, rows.tolist(), columns.tolist(), rivals.tolist())
        return np.array([self._cell(query).outcome for query in queries], dtype=np.int8)

    def costs(self, rows: Rows, columns: Indices) -> Floats:
        """A model that is paid for by the hour has no known cost for one call."""
        hourly = [[bool(self._workload.pricing[self._workload.queue_of(row)].gpu_second)] for row in rows]
        answers = [[self._cell(Query(row, column)).answer for column in columns.tolist()] for row in rows]
        costs = np.array([[answer and answer.cost for answer in own] for own in answers], dtype=np.float64)
        return np.where(hourly, np.nan, costs)

    def _cell(self, query: Query) -> Cell:
        if query not in self._cells:
            finding, on_error = self._settled(query).finding, self.problem.settings.on_error
            self._cells[query] = (
                Cell(outcome_code(query, finding, on_error), finding.answer) if finding else Cell(UNASKED)
            )
        return self._cells[query]

    def _settled(self, query: Query) -> PendingQuery:
        """As far as the ledger goes."""
        pending = PendingQuery(query, self._workload.plan(query))
        pending.advance(self._recorded)
        finding = pending.finding
        if finding and finding.verdict is None and finding.answer and (grade := self._grade(query, finding.answer)):
            reason = grade.reason if isinstance(grade, Miss) else ""
            pending.finding = finding._replace(verdict=self._workload.verdict_of(query, grade), reason=reason)
        return pending

    def complete_transcript(self) -> None:
        """Add the prompts and grades that esel 0.2 did not keep, and grade what was bought early and never needed."""
        workload, ledger, transcript = self._workload, self._ledger, Transcript(self._workload, self._ledger)
        unmarked = "id NOT IN (SELECT answer FROM marks) AND candidate NOT LIKE '[\"%'"  # a judge's calls get no mark
        unmarked = unmarked if self.problem.feedback == "binary" else "0"
        unprompted = "input NOT IN (SELECT input FROM prompts)" if isinstance(workload, ConfigWorkload) else "0"
        lacking = ledger.ask(f"SELECT source, input, {unmarked} FROM answers WHERE ({unmarked}) OR {unprompted}")
        sources = workload.sources()
        with ledger.transaction():
            transcript.save_tasks()
            for source, asked, needs_mark in lacking:
                entry = ledger.find(Key(source, asked)) if source in sources else None
                for query in workload.served_by(source, entry) if entry else ():
                    if self.problem.pairwise and query.rival is None:  # an answer, which has no grade of its own
                        if call := workload.answer_call(query.row, query.column):
                            transcript.asked(call)
                        continue
                    pending = self._settled(query)
                    for call in [*(call for call, _ in pending.used), *filter(self._recorded, pending.wanted)]:
                        transcript.asked(call)
                    if needs_mark and pending.finding and pending.answer_id:
                        transcript.graded(pending.answer_id, query, pending.finding)
                transcript.save()

    def _recorded(self, call: Call) -> Recorded | None:
        if entry := self._ledger.find(call.key):
            return Recorded(entry.id, entry.answer)
        return Recorded(None, failure) if (failure := self._failures.get(call.key)) else None

    def _grade(self, query: Query, answer: Answer) -> Grade | None:
        if key := self._workload.grade_key(query, answer):
            return parse_grade(filed) if (filed := self._ledger.grade(key)) else None
        with suppress(TimeoutError):  # a regex that was too slow in the run, too
            try:
                self._workload.grade(query, answer).send(None)  # the built-in graders never wait
            except StopIteration as end:
                return cast(Grade, end.value)
        return None

    def reply(self, row: int, column: int) -> str | None:
        return None

    def ballot(self, row: int, column: int) -> str | None:
        outcome, answer = self._cell(Query(row, column))
        if outcome < MISSED:
            return None
        return ABSTAINS if answer is None else self._workload.ballot(column, answer)

    def question(self, row: int, column: int) -> str | None:
        if not isinstance(self._workload, FunctionWorkload):
            request = cast(Request, self._workload.call(row, column).request())
            asked = (as_text(turn.get("content")) for turn in reversed(request.messages) if turn["role"] == "user")
            return next(asked, None)
        task = self._workload.task(column)
        fields = [task.get(name) if isinstance(task, Mapping) else getattr(task, name, None) for name in TEXT_FIELDS]
        return next((field for field in fields if isinstance(field, str)), None)

    def gold(self, column: int) -> str | None:
        return self._workload.gold(column)

    def deployment(self, row: int) -> Deployment:
        return Deployment(name=self.problem.candidates[row])


class ConfigSource(LedgerSource):
    """A run from a config, which has the prompts and the replies."""

    origin = "config"
    _workload: ConfigWorkload

    def __init__(self, workload: ConfigWorkload, ledger: Ledger) -> None:
        super().__init__(workload, ledger)
        self.notes, self.key_variables = workload.notes, workload.project.key_variables

    def reply(self, row: int, column: int) -> str | None:
        if not self.problem.pairwise:
            answer = self._cell(Query(row, column)).answer
        else:
            entry = self._ledger.find(self._workload.call(row, column).key)
            answer = entry.answer if entry else None
        return None if answer is None or answer.score is not None else answer.as_text or ""

    def deployment(self, row: int) -> Deployment:
        return deployment_of(self._workload, row)


class InspectSource(LedgerSource):
    """A run of an Inspect task. A reply is the last of its sample, and the task's solver has the prompts."""

    origin = "config"

    def __init__(self, workload: InspectWorkload, ledger: Ledger) -> None:
        super().__init__(workload, ledger)
        self.key_variables = workload.setup.key_variables

    def reply(self, row: int, column: int) -> str | None:
        return answer.text if (answer := self._cell(Query(row, column)).answer) else None

    def deployment(self, row: int) -> Deployment:
        return model_deployment(self._workload, row)
