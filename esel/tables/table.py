"""A recorded table, and the checks on what it can be used for."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from esel.errors import InputError
from esel.objectives import Scores
from esel.problem import TaskLabel

MAX_CANDIDATES, MAX_TASKS, MAX_CELLS = 100_000, 20_000_000, 500_000_000


def check_size(candidates: int, tasks: int, place: object) -> None:
    if candidates > MAX_CANDIDATES or tasks > MAX_TASKS or candidates * tasks > MAX_CELLS:
        raise InputError(
            f"{place}: {candidates:,} candidates x {tasks:,} tasks is past the limits of {MAX_CANDIDATES:,} "
            f"candidates, {MAX_TASKS:,} tasks and {MAX_CELLS:,} cells. Check which is which, or take a sample."
        )


@dataclass(frozen=True)
class Table:
    candidates: list[str]
    tasks: list[TaskLabel]
    scores: NDArray[np.float64]  # NaN where a cell is missing
    costs: NDArray[np.float64] | None = None  # likewise
    notes: list[str] = field(default_factory=list)

    def part(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> "Table":
        cells = np.ix_(rows, columns)
        return replace(
            self,
            candidates=[self.candidates[row] for row in rows],
            tasks=[self.tasks[column] for column in columns],
            scores=self.scores[cells],
            costs=None if self.costs is None else self.costs[cells],
        )

    def with_gaps_as_misses(self) -> "Table":
        """A missing cell becomes 0 in a binary table, and otherwise a score below all others."""
        lowest = float(np.nanmin(self.scores))
        worst = 0 if feedback_of(self.scores, None) == "binary" else lowest - max(1, abs(lowest))
        return replace(self, scores=np.nan_to_num(self.scores, nan=worst))

    def mean_costs(self) -> NDArray[np.float64] | None:
        """Each candidate's cost for one task; NaN if none was recorded."""
        if self.costs is None:
            return None
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(self.costs, axis=1) / np.isfinite(self.costs).sum(axis=1))

    def gaps(self) -> str | None:
        """How many cells are missing, and where."""
        missing = np.isnan(self.scores)
        if not (count := int(missing.sum())):
            return None
        by_row = missing.sum(axis=1)
        worst = np.argsort(-by_row, kind="stable")[:3]
        rows = ", ".join(f"{self.candidates[row]} lacks {by_row[row]:,}" for row in worst if by_row[row])
        return (
            f"{count:,} of {missing.size:,} cells ({count / missing.size:.1%}) are missing, in "
            f"{int((by_row > 0).sum()):,} of {len(by_row):,} candidates and {int(missing.any(axis=0).sum()):,} of "
            f"{len(self.tasks):,} tasks: {rows}; one such task is {self.tasks[missing[worst[0]].argmax()].id!r}."
        )


def feedback_of(scores: Scores, asked: str | None) -> str:
    """A table of 0 and 1 is binary, unless asked otherwise; any other is pairwise."""
    if asked == "pairwise":
        return asked
    others = (scores != 0) & (scores != 1) & (scores == scores)
    if not others.any():
        return "binary"
    if asked:
        raise InputError(
            f"feedback: binary needs scores of 0 and 1, and this table has {scores[others][0]:g}. "
            "Give a threshold, or use pairwise."
        )
    return "pairwise"


def as_array(array: ArrayLike) -> Scores:
    try:
        scores = np.asarray(array)
        if scores.dtype.kind not in "biuf" or np.ma.is_masked(array):
            scores = np.ma.filled(np.ma.array(array, dtype=np.float64), np.nan)
    except (ValueError, TypeError):
        raise InputError("scores: give a rectangular array of numbers, candidates x tasks.") from None
    if scores.ndim != 2 or not scores.size:
        raise InputError(f"scores: give an array of candidates x tasks, not one of shape {scores.shape}.")
    check_size(len(scores), scores.shape[1], "scores")
    return scores


def checked_scores(array: ArrayLike, feedback: str | None) -> tuple[Scores, str]:
    """A full table in the type that the kernels take, and its kind of feedback."""
    scores = as_array(array)
    if scores.dtype.kind == "f" and (bad := ~np.isfinite(scores)).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"scores: {bad.sum():,} cells are missing, NaN or infinite, the first at row {row}, column {column}. "
            "The optimum needs a full table; fill them in, or drop those rows or columns."
        )
    kind = feedback_of(scores, feedback)
    return np.ascontiguousarray(scores, dtype=np.int8 if kind == "binary" else np.float64), kind
