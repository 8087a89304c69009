"""Checks on a bare array of scores: its size, its kind of feedback, and whether it is full."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from esel.core.errors import InputError
from esel.core.outcomes import Scores

MAX_CANDIDATES, MAX_TASKS, MAX_CELLS = 100_000, 20_000_000, 500_000_000
MAX_SPARSE_CELLS, MAX_CELLS_A_SCORE = 25_000_000, 100  # an empty cell takes as much memory as a score


def check_size(candidates: int, tasks: int, place: object) -> None:
    if candidates > MAX_CANDIDATES or tasks > MAX_TASKS or candidates * tasks > MAX_CELLS:
        raise InputError(
            f"{place}: {candidates:,} candidates x {tasks:,} tasks is past the limits of {MAX_CANDIDATES:,} "
            f"candidates, {MAX_TASKS:,} tasks and {MAX_CELLS:,} cells. Check which is which, or take a sample."
        )


def check_filled(candidates: int, tasks: int, scores: int, place: object) -> None:
    if candidates * tasks > max(MAX_SPARSE_CELLS, MAX_CELLS_A_SCORE * scores):
        raise InputError(
            f"{place}: {candidates:,} candidates x {tasks:,} tasks have only {scores:,} scores. The limit is "
            f"{MAX_SPARSE_CELLS:,} cells, unless one in {MAX_CELLS_A_SCORE:,} has a score. Candidates are compared on "
            "tasks that they share, so check which columns name the candidate and the task."
        )


def is_binary(scores: Scores) -> bool:
    return not neither_0_nor_1(scores).any()


def neither_0_nor_1(scores: Scores) -> NDArray[np.bool_]:
    return np.asarray((scores != 0) & (scores != 1) & (scores == scores))


def _outside_0_to_1(scores: Scores) -> NDArray[np.bool_]:
    return np.asarray((scores < 0) | (scores > 1))


def feedback_of(
    scores: Scores,
    asked: str | None,
    cell: Callable[[int, int], str] = "row {}, column {}".format,
    taken_from: int | None = None,
) -> str:
    """A table of 0 and 1 is binary, unless asked otherwise, and one of mostly other scores is pairwise.

    Between the two, a stray mark must not change what is measured, so the caller has to say. Scores that
    were reversed, by being taken from `taken_from`, are quoted as they were recorded.
    """

    def quoted(is_bad: Callable[[Scores], NDArray[np.bool_]]) -> tuple[str, str]:
        """The first bad cell and its score. Reversing can make a good one bad, so one recorded as bad comes first."""
        recorded = scores if taken_from is None else taken_from - scores
        bad = np.argmax(is_bad(scores).view(np.int8) * (1 + is_bad(recorded).view(np.int8)))
        row, column = np.unravel_index(bad, scores.shape)
        return cell(int(row), int(column)), f"{recorded[row, column]:g}"

    if asked not in (None, "binary", "pairwise", "score"):
        raise InputError("feedback: choose binary, pairwise or score.")
    if asked == "score" and _outside_0_to_1(scores).any():
        raise InputError(
            f"feedback: score needs scores from 0 to 1, and this table has {quoted(_outside_0_to_1)[1]}. Rescale them."
        )
    if asked in ("pairwise", "score"):
        return asked
    others = neither_0_nor_1(scores)
    if not others.any():
        return "binary"
    if asked:
        raise InputError(
            f"feedback: binary needs scores of 0 and 1, and this table has {quoted(neither_0_nor_1)[1]}. "
            "Give a threshold, or use score or pairwise."
        )
    if 2 * (count := np.count_nonzero(others)) < (known := np.count_nonzero(scores == scores)):
        place, score = quoted(neither_0_nor_1)
        raise InputError(
            f"All but {count:,} of the {known:,} scores are 0 or 1, but {place} has "
            f"{score}. Correct it, or say how to read the scores: --feedback score for partial credit, "
            "--feedback pairwise for their order alone, or --threshold for right or wrong."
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
