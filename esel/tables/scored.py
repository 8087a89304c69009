"""A table's scores as the outcomes of queries. Each kind is a `Record`, as `Battles` is."""

import numpy as np

from esel.core.outcomes import SOLVED, TIED, UNKNOWN, Cells, Floats, Scores
from esel.selection.feedback.protocol import Batch
from esel.selection.problem import Problem
from esel.selection.selectors.unknown import suspected


class Outcomes:
    """Under binary feedback."""

    def __init__(self, scores: Scores) -> None:
        self.cells: Cells = np.full(scores.shape, UNKNOWN, dtype=np.int8)
        np.copyto(self.cells, scores, casting="unsafe", where=~np.isnan(scores))

    def answer(self, batch: Batch) -> Cells:
        return self.cells[batch.candidates, batch.tasks]

    def covers(self, member: int, tasks: slice = slice(None)) -> Cells:
        """Rivals x tasks. Coverage has one rival."""
        return self.cells[member, None, tasks]

    def merit(self, count: int) -> Floats:
        """How good each is alone, on the first tasks: its accuracy."""
        return _means(self.cells[:, :count], self.cells[:, :count] != UNKNOWN, 0, 1)


class PartialCredit:
    """Under score feedback."""

    def __init__(self, scores: Floats, thresholds: Floats) -> None:
        self.scores = scores
        self.answer = Outcomes(np.where(np.isnan(scores), np.nan, scores > thresholds)).answer

    def covers(self, member: int, tasks: slice = slice(None)) -> Floats:
        return self.scores[member, None, tasks]

    def merit(self, count: int) -> Floats:
        return _means(self.scores[:, :count], ~np.isnan(self.scores[:, :count]), 0, 1)


class Rankings:
    """Under pairwise feedback."""

    def __init__(self, scores: Scores) -> None:
        self._scores = scores

    def answer(self, batch: Batch) -> Cells:
        return _compare(self._scores[batch.candidates, batch.tasks], self._scores[batch.rivals, batch.tasks], TIED)

    def covers(self, member: int, tasks: slice = slice(None)) -> Cells:
        outcomes = _compare(self._scores[member, tasks], self._scores[:, tasks], SOLVED)
        outcomes[member] = SOLVED
        return outcomes

    def merit(self, count: int) -> Floats:
        """Borda: minus the mean number of candidates that are better."""
        scores = self._scores[:, :count]
        order = np.argsort(-scores, axis=0)
        ranked = np.take_along_axis(scores, order, axis=0)
        starts = np.vstack([np.ones((1, count), dtype=np.bool_), ranked[1:] != ranked[:-1]])
        places = np.empty(scores.shape)
        np.put_along_axis(places, order, np.maximum.accumulate(starts * np.arange(len(scores))[:, None]), axis=0)
        return _means(-places, ~np.isnan(scores), -max(1, len(scores) - 1), 0)


def record_of(scores: Scores, problem: Problem) -> Outcomes | PartialCredit | Rankings:
    """The scores are in the problem's order."""
    if problem.scored:
        return PartialCredit(scores, np.array([problem.threshold(column) for column in range(len(problem.tasks))]))
    return Rankings(scores) if problem.pairwise else Outcomes(scores)


def _compare(ours: Scores, theirs: Scores, tie: int) -> Cells:
    outcomes: Cells = (ours > theirs).astype(np.int8)  # SOLVED or MISSED
    outcomes[ours == theirs] = tie
    outcomes[np.isnan(ours) | np.isnan(theirs)] = UNKNOWN
    return outcomes


def _means(values: Scores, known: Scores, worst: float, best: float) -> Floats:
    """As cautious about what is unknown as the choice is."""
    totals, counts = np.where(known, values, 0).sum(axis=1), known.sum(axis=1)
    supposed = best - (best - worst) * suspected((best * counts - totals) / (best - worst), counts)
    return np.asarray((totals + supposed * (known.shape[1] - counts)) / known.shape[1])
