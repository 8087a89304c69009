"""Turns findings into a selector's outcomes, and keeps each candidate's record on the way."""

import time
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from esel.core.calls import Answer, Call, Failure, Fault, Finding, Query, Response, outcome_code
from esel.core.errors import InputError, RunStopped
from esel.core.outcomes import Miss, Verdict
from esel.core.result import CandidateRecord, Judging
from esel.live.grading import Grades
from esel.live.progress import RECENT_ERRORS, Leader, RecentError
from esel.live.request_queue import ErrorWatch
from esel.live.transcript import Transcript
from esel.live.workloads.base import Workload
from esel.selection.selectors.estimates import cautious_rates

FEW_TASKS = 5  # a grader that fails on fewer is not taken to be broken


class OutcomeRecorder:
    """Owns each candidate's record, and stops a run whose grader or judge is broken."""

    def __init__(self, workload: Workload, grades: Grades, transcript: Transcript) -> None:
        self._transcript, self.recent_errors = transcript, deque[RecentError](maxlen=RECENT_ERRORS)
        self._workload, self._grades = workload, grades
        problem = workload.problem
        self._pairwise = problem.pairwise
        self._watch = ErrorWatch(problem.settings.max_error_rate)
        if not workload.judge_queue:
            self._watch.MIN_TASKS = FEW_TASKS
        self.died: set[Query] = set()  # the grader exited, crashed or timed out, which an answer can cause
        self._seen = np.zeros((len(problem.candidates), len(problem.tasks)), dtype=np.bool_)
        self.scores = np.zeros(self._seen.shape) if problem.scored else None
        self._verdicts: Counter[Verdict] = Counter()
        self.cut_off: Counter[int] = Counter()  # truncated and not right
        self.silenced: set[int] = set()  # truncated with no answer in sight
        self._reasons: dict[int | None, tuple[tuple[int, int, int], str]] = {}
        self.failures: dict[int | None, Failure] = {}  # the latest of each row, and of the judge
        self.heard: set[int] = set()  # rows that have given a reply
        self.last_error: str | None = None  # of the grader or the judge
        self._early = [(0, 0)] * len(problem.candidates)  # answered and solved
        self.records = [CandidateRecord(name) for name in problem.candidates]

    @property
    def unknown(self) -> int:
        return self._verdicts[Verdict.UNDECIDED]

    @property
    def decided(self) -> int:
        return self._verdicts.total() - self.unknown

    def failed(self, row: int | None, failure: Failure) -> None:
        self.failures[row] = failure

    def saw(self, row: int, column: int, answer: Answer) -> None:
        """Count a candidate's answer, the first time that it is used."""
        if not self._seen[row, column]:
            self._seen[row, column] = True
            self.heard.add(row)
            record = self.records[row]
            record.input_tokens += answer.input_tokens
            record.output_tokens += answer.output_tokens
            record.truncated += answer.truncated
            if self._pairwise:
                record.answered += 1
                self.cut_off[row] += answer.truncated

    async def outcome(self, query: Query, finding: Finding, answer_id: int | None = None) -> int:
        """`answer_id` is the ledger's for the candidate's answer, if it was bought."""
        if finding.verdict is None and finding.answer:
            finding = (await self._graded(query, finding.answer))._replace(against=finding.against)
        verdict, record = finding.verdict or Verdict.UNDECIDED, self.records[query.row]
        self._verdicts[verdict] += 1
        if answer_id and not self._pairwise:
            score = None if self.scores is None else float(self.scores[query.row, query.column])
            self._transcript.graded(answer_id, query, finding, score)
        if verdict is Verdict.UNDECIDED:
            self._undecided(query, finding)
        else:
            self._watch.succeeded()
        if finding.answer and verdict is not Verdict.UNDECIDED:
            self.heard.add(query.row)
            record.answered += 1
            record.solved += self._is_solved(query, verdict)
            record.unparsed += verdict is Verdict.UNPARSED
            if finding.answer.truncated and verdict is not Verdict.RIGHT:
                self.cut_off[query.row] += 1
                if verdict is Verdict.UNPARSED:
                    self.silenced.add(query.row)
        return outcome_code(query, finding, self._workload.problem.settings.on_error)

    def forget(self, query: Query, finding: Finding) -> None:
        """This query was undecided, and is being asked again."""
        self._verdicts[Verdict.UNDECIDED] -= 1
        if finding.blame is not None or not self._pairwise:
            self.records[query.row if finding.blame is None else finding.blame].unknown -= 1

    def _is_solved(self, query: Query, verdict: Verdict) -> bool:
        """Under score feedback, only full marks count."""
        return verdict is Verdict.RIGHT if self.scores is None else bool(self.scores[query.row, query.column] == 1)

    def _undecided(self, query: Query, finding: Finding) -> None:
        if finding.blame is not None or not self._pairwise:
            record = self.records[row := query.row if finding.blame is None else finding.blame]
            record.unknown += 1
            record.last_error = self._last_reason(row, query, finding)
        if finding.blame is None:
            task = self._workload.problem.tasks[query.column].id
            if finding.answer:  # a call that failed is among its queue's errors
                self.recent_errors.append(RecentError(time.time(), self.records[query.row].name, task, finding.reason))
            if query not in self.died:
                self.last_error = self._last_reason(None, query, finding)
            if finding.answer and (complaint := self._watch.failed(query.column)):
                if self._workload.judge_queue:
                    raise RunStopped(f"judge: {complaint}. Last, {finding.reason}.")
                raise InputError(f"grader: {complaint}. Last, {finding.reason}. Fix it; regrading is free.")

    def _last_reason(self, row: int | None, query: Query, finding: Finding) -> str:
        """The last in the order of the tasks, so that the order of arrival does not show in a result."""
        told = self._transcript.unquoted(finding.reason, query, finding.answer)
        reason = ((query.column, query.row, query.rival or 0), told)
        self._reasons[row] = max(reason, self._reasons.get(row, reason))
        return self._reasons[row][1]

    async def _graded(self, query: Query, answer: Answer) -> Finding:
        if isinstance(grade := await self._grades.of(query, answer), Failure):
            if grade.fault is Fault.LOST:
                self.died.add(query)
            return Finding(Verdict.UNDECIDED, answer, grade.message)
        verdict = self._workload.verdict_of(query, grade)
        if self.scores is not None:
            self.scores[query.row, query.column] = (
                verdict is Verdict.RIGHT if isinstance(grade, Verdict | Miss) else grade
            )
        reason = grade.reason if isinstance(grade, Miss) else ""
        if verdict is Verdict.UNDECIDED:
            reason = "cut off at max_tokens" if answer.truncated else "the grader gave None"
        return Finding(verdict, answer, reason, query.row)

    def preview(self, replies: Sequence[tuple[Call, Response]]) -> None:
        """Count a function's scores as they come. A plain one answers a whole round before any reaches a record."""
        for call, reply in replies:
            if call.row is not None and isinstance(reply, Answer) and reply.score is not None:
                answered, solved = self._early[call.row]
                self._early[call.row] = answered + 1, solved + (reply.score == 1)

    def leaders(self, rows: list[int], *, fill: bool) -> list[Leader]:
        """These, and with `fill` those that have done best alone, up to k."""
        counts = [
            max((record.answered, record.solved), early)
            for record, early in zip(self.records, self._early, strict=True)
        ]
        answered, solved = np.array(counts).T
        if fill and not self._pairwise:
            best = np.argsort(-cautious_rates(solved, answered), kind="stable")
            rows = list(dict.fromkeys([*rows, *best[solved[best] > 0].tolist()]))
        return [
            Leader(self.records[row].name, counts[row][0], None if self._pairwise else counts[row][1])
            for row in rows[: self._workload.problem.settings.k]
        ]

    def judging(self) -> Judging | None:
        if not (self._pairwise and (total := self._verdicts.total())):
            return None
        flips = self._verdicts[Verdict.FLIP]
        return Judging(total, (self._verdicts[Verdict.TIE] + flips) / total, flips / total, self.unknown / total)
