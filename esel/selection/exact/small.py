"""The best coverage of a small table, without the seconds that compiling the Lagrangian search takes at first."""

import math

import numpy as np

from esel.selection.exact.gains import SMALL_CELLS, Allowance, search_by_gains
from esel.selection.exact.instance import Question

MOST_CANDIDATES, MOST_CELLS = 150, 300_000


def without_compiling(question: Question, start: list[int]) -> list[int] | None:
    """The very members that a whole Lagrangian search from `start` returns, or None if it takes that search to tell."""
    if len(question.scores) > MOST_CANDIDATES or question.scores.size > MOST_CELLS:
        return None
    best = search_by_gains(question, question.scores.astype(np.int32), Allowance(SMALL_CELLS))
    if best.bound >= best.total + best.tied:
        return None
    if not best.tied:
        return sorted(best.members, key=lambda row: (0 if question.costs is None else question.costs[row], row))
    from esel.selection.exact.lagrangian import LagrangianSearch
    from esel.selection.exact.relaxed import RelaxedCoverage

    # That search opens with swaps, and gives up their committee only for a better one.
    swapped = LagrangianSearch(question, RelaxedCoverage(question, compiled=False), start, math.inf, dives=0).found()
    return swapped.members if swapped.count == best.total else None
