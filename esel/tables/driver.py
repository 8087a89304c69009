"""Drives a selector over a record. Its budget is simulated, and measuring the committee is free."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import UNKNOWN, Cells
from esel.core.result import CandidateRecord, Result
from esel.selection.feedback.answers import Answers
from esel.selection.feedback.pair_board import MIRRORED
from esel.selection.feedback.protocol import Batch, RecordedOutcomes, drive
from esel.selection.kinds import selection_for
from esel.selection.planner import BudgetPlanner, CallCosts
from esel.selection.problem import Problem
from esel.selection.selectors.registry import Selector
from esel.tables.scored import PartialCredit


def run_problem(
    problem: Problem, record: RecordedOutcomes, selector: Selector | None = None, answers: Answers | None = None
) -> Result:
    """The record and the answers are in the problem's order."""
    tally = _Tally(record.answer, len(problem.candidates))
    planner = BudgetPlanner(problem, math.inf if problem.cap is None else problem.cap, CallCosts(), None)
    selection = selection_for(problem, planner)
    if isinstance(record, PartialCredit):
        selection.use_scores(record.scores)
        tally.full_marks = record.scores == 1
    if answers:
        selection.use_answers(answers)
    result = selection.measure_on(record, drive(selection.choose(selector), tally.answer))
    return replace(result, candidates=tally.records(problem.candidates))


class _Tally:
    """Answers queries, and counts each candidate's. A comparison counts for both sides, and a tie as solved."""

    def __init__(self, answer: Callable[[Batch], Cells], m: int) -> None:
        self._answer, self._counts = answer, np.zeros((m, 4), dtype=np.intp)  # by outcome, from UNKNOWN up
        self.full_marks: NDArray[np.bool_] | None = None  # under score feedback, only these count as solved

    def answer(self, batch: Batch) -> Cells:
        outcomes = self._answer(batch)
        sides = [(batch.candidates, outcomes)]
        if self.full_marks is not None:
            sides = [(batch.candidates, np.minimum(outcomes, self.full_marks[batch.candidates, batch.tasks]))]
        if batch.rivals is not None:
            sides.append((batch.rivals, MIRRORED[outcomes]))
        for rows, own in sides:
            self._counts += np.bincount(rows * 4 + (own - UNKNOWN), minlength=self._counts.size).reshape(-1, 4)
        return outcomes

    def records(self, names: list[str]) -> list[CandidateRecord]:
        return [
            CandidateRecord(name, missed + solved + tied, solved + tied, unknown)
            for name, (unknown, missed, solved, tied) in sorted(zip(names, self._counts.tolist(), strict=True))
        ]
