"""The paper's objectives on a full table, written to be obviously right.

`scores` is candidates x tasks, and higher is better. NaN is refused. Ties are weak wins, as in the paper's experiments.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from esel.core.errors import InputError
from esel.core.outcomes import Scores

__all__ = ["coverage", "lottery_value", "phi", "rival_coverage", "theta", "win"]

Committee: TypeAlias = Sequence[int]


def _best(scores: Scores, committee: Committee) -> Scores:
    table = np.asarray(scores)
    if table.dtype.kind == "f" and np.isnan(table.min(initial=0)):  # which takes no memory, unlike a mask
        row, column = np.argwhere(np.isnan(table))[0]
        raise InputError(
            f"scores: row {row}, column {column} is NaN. These measures need a full table, so fill in the missing "
            "cells, or drop those rows or columns."
        )
    members = table[list(committee)]
    return np.asarray(members.max(axis=0) if len(members) else np.full(members.shape[1], -np.inf))


def coverage(scores: Scores, committee: Committee) -> float:
    """v(S): the share of tasks that some member solves, in a table of 0 and 1."""
    return float(np.mean(_best(scores, committee) > 0))


def win(scores: Scores, committee: Committee, other: Committee) -> float:
    """WIN(S, S'): how often the committee's best beats the other's, with half credit for a tie."""
    ours, theirs = _best(scores, committee), _best(scores, other)
    return float(np.mean(ours > theirs) + np.mean(ours == theirs) / 2)


def rival_coverage(scores: Scores, committee: Committee) -> NDArray[np.float64]:
    """g_x(S) for every x: the share of tasks on which some member beats or ties x. It is 1 for a member."""
    covered = np.asarray(_best(scores, committee) >= scores)
    return np.asarray(covered.sum(axis=1, dtype=np.uint32) / covered.shape[1])  # faster than a mean of booleans


def theta(scores: Scores, committee: Committee) -> float:
    """g_x(S) for the worst rival x."""
    return float(rival_coverage(scores, committee).min())


def phi(scores: Scores, committee: Committee, weights: ArrayLike) -> float:
    """The submodular relaxation: g_x(S), averaged over rivals with these weights."""
    return float(np.average(rival_coverage(scores, committee), weights=np.asarray(weights, dtype=float)))


def lottery_value(scores: Scores, committees: Sequence[Committee], weights: ArrayLike | None = None) -> float:
    """The worst rival's expected g_x. This is at least the mean of the committees' thetas, and often more."""
    shares = [rival_coverage(scores, committee) for committee in committees]
    return float(np.average(shares, axis=0, weights=None if weights is None else np.asarray(weights)).min())
