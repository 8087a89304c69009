"""The committee whose best member has the highest mean score."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from esel.selection.exact.gains import SMALL_CELLS, Allowance, Whole, by_gain, search_by_gains
from esel.selection.exact.instance import Question

if TYPE_CHECKING:
    from esel.selection.exact.score_search import ScoreSearch

SCALE = 1 << 30


class Best(NamedTuple):
    members: list[int]  # rows, without the included ones
    bound: float | None  # on any committee's mean, if this one was not proved the best


def best_by_score(question: Question, max_cells: float = math.inf, deadline: float = math.inf) -> Best:
    """A short search by gains, and then one with Lagrangian bounds. The limits apply once there is a committee."""
    scores = np.rint(question.scores * SCALE).astype(np.int32)
    members, total, bound, _ = search_by_gains(question, scores, Allowance(min(max_cells, SMALL_CELLS), deadline))
    allowance = Allowance(max_cells - SMALL_CELLS, deadline)
    if bound > total and not allowance.is_spent:
        with allowance.paused():
            from esel.selection.exact.score_search import ScoreSearch  # it loads Numba

        search = ScoreSearch(question, scores, allowance)
        higher, better, lower = search.best(members)
        if higher > total:
            total, members = higher, _first_of_equals(question, scores, search, higher, better, allowance)
        bound = min(bound, lower)
    return Best(members, bound / SCALE / question.n_tasks if bound > total else None)


def _first_of_equals(
    question: Question, scores: Whole, search: "ScoreSearch", total: int, members: list[int], allowance: Allowance
) -> list[int]:
    """The committee with this total that a search by gains would reach first, as far as the allowance lasts."""
    chosen, rows, reached = list[int](), question.free, scores[question.included].max(axis=0, initial=0)
    while seats := question.seats - len(chosen):
        rows, totals, _ = by_gain(scores, reached, rows)
        before = int(reached.sum(dtype=np.int64))
        for place, row in enumerate(rows.tolist()):
            may_reach = before + (totals[place : place + seats] - before).sum() >= total
            if row not in members and may_reach and not allowance.is_spent:
                members = search.reaching(total, [*chosen, row], rows[place + 1 :]) or members
            if row in members:
                chosen, rows, reached = [*chosen, row], rows[place + 1 :], np.maximum(reached, scores[row])
                break
    return chosen
