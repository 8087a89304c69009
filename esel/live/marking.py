"""Turns answers and failures into a selector's outcomes, and keeps each candidate's record on the way."""

import time
from collections import Counter
from collections.abc import Callable

from esel.errors import InputError, describe
from esel.live.calls import Answer
from esel.live.lane import ErrorWatch
from esel.live.ledger import Ledger, Unknown
from esel.live.oracle import Cell, Oracle, Verdict
from esel.result import CandidateRecord
from esel.selectors.board import MISSED, SOLVED, UNKNOWN

SAVE_SECONDS = 1.0
WORRYING_SHARE = 0.25


class Marker:
    """Also keeps the journal of unknowns: a selection that was told "unknown" once is told so on replay."""

    def __init__(self, oracle: Oracle, ledger: Ledger, selection: int) -> None:
        self._oracle, self._ledger, self._selection = oracle, ledger, selection
        settings = oracle.problem.settings
        self._no_outcome = MISSED if settings.on_error == "miss" else UNKNOWN
        self._watch = ErrorWatch(settings.max_error_rate)
        self._journal = ledger.unknowns(selection)
        self._new_unknowns: dict[tuple[str, str], Unknown] = {}
        self._new_grades: dict[str, str] = {}
        self._saved_at = time.monotonic()
        self._cut_off: Counter[int] = Counter()  # truncated and not right
        self._silenced: set[int] = set()  # truncated with no answer in sight
        self._warned: set[str] = set()
        self.heard: set[int] = set()  # rows that have given a reply
        self.grader_error: str | None = None
        self.records = [CandidateRecord(name) for name in oracle.problem.candidates]

    def journaled(self, cell: Cell) -> Unknown | None:
        return self._journal.get(self._oracle.label(cell)) if self._journal else None

    def unknown(self, cell: Cell, why: Unknown) -> int:
        record = self.records[cell[0]]
        record.unknown += 1
        record.last_error = why.reason
        self._new_unknowns[self._oracle.label(cell)] = why
        return self._no_outcome

    async def mark(self, cell: Cell, answer: Answer) -> int:
        row, record = cell[0], self.records[cell[0]]
        self.heard.add(row)
        record.input_tokens += answer.input_tokens
        record.output_tokens += answer.output_tokens
        record.truncated += answer.truncated
        verdict = self.journaled(cell) or await self._verdict(cell, answer)
        if isinstance(verdict, Unknown):
            return self.unknown(cell, verdict)
        if verdict is Verdict.UNDECIDED:
            return self.unknown(cell, Unknown("cut off at max_tokens" if answer.truncated else "the grader gave None"))
        record.answered += 1
        record.solved += verdict is Verdict.RIGHT
        record.unparsed += verdict is Verdict.UNPARSED
        if answer.truncated and verdict is not Verdict.RIGHT:
            self._cut_off[row] += 1
            if verdict is Verdict.UNPARSED:
                self._silenced.add(row)
        return SOLVED if verdict is Verdict.RIGHT else MISSED

    async def _verdict(self, cell: Cell, answer: Answer) -> Verdict | Unknown:
        key = self._oracle.grade_key(cell, answer)
        if key and (filed := self._new_grades.get(key) or self._ledger.grade(key)):
            self._watch.succeeded()
            return Verdict(filed)
        try:
            verdict = await self._oracle.grade(cell, answer)
        except InputError:
            raise
        except Exception as error:
            reason = f"the grader raised {describe(error)} on task {self._oracle.label(cell)[1]!r}"
            self.grader_error = reason
            if complaint := self._watch.failed(cell[1]):
                raise InputError(f"grader: {complaint}. Last, {reason}. Fix it; regrading is free.") from None
            return Unknown(reason)
        self._watch.succeeded()
        if key:
            self._new_grades[key] = verdict.value
            if time.monotonic() > self._saved_at + SAVE_SECONDS:
                with self._ledger.transaction():
                    self._save_grades()
        return verdict

    def _save_grades(self) -> None:
        self._ledger.add_grades(self._new_grades)
        self._new_grades, self._saved_at = {}, time.monotonic()

    def save(self) -> None:
        """Inside a transaction, write down what the selector is about to be told."""
        self._save_grades()
        self._ledger.add_unknowns(self._selection, self._new_unknowns)
        self._new_unknowns = {}

    def new_warnings(self) -> list[str]:
        """Candidates that have begun to lose by truncation. Shown before the selector hears the outcomes."""
        names = [
            record.name
            for row, record in enumerate(self.records)
            if record.name not in self._warned
            and self._cut_off[row] >= max(WORRYING_SHARE * record.answered, 1 if row in self._silenced else 3)
        ]
        self._warned.update(names)
        if not names:
            return []
        return [
            f"Replies truncated at max_tokens are being scored as misses for {_some(names)}, which may be "
            "eliminated for it. Raise max_tokens, or set on_truncation: unknown."
        ]

    def closing_warnings(self) -> list[str]:
        warnings = []
        if failing := self._names(lambda record: record.unknown > 0):
            worst = max(self.records, key=lambda record: record.unknown)
            scored = "scored as misses" if self._no_outcome == MISSED else "left unknown, not scored as misses"
            warnings.append(
                f"{sum(record.unknown for record in self.records)} queries to {_some(failing)} gave no "
                f"outcome and were {scored}. For {worst.name}: {worst.last_error}"
            )
        if unread := self._names(lambda record: record.unparsed >= max(3, WORRYING_SHARE * record.answered)):
            warnings.append(
                f"The grader found no answer in many replies of {_some(unread)}; those are scored as misses. "
                "Check that it suits the prompts; regrading is free."
            )
        return warnings

    def _names(self, wanted: Callable[[CandidateRecord], bool]) -> list[str]:
        return [record.name for record in self.records if wanted(record)]


def _some(names: list[str]) -> str:
    return ", ".join(sorted(names)[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
