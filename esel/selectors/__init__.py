"""Selectors: generators that fill a board's committee and do no I/O. `protocol.py` says how they are driven."""

from collections.abc import Callable
from typing import Any

from esel.problem import AUDITS, Problem
from esel.selectors.adaptive_greedy import adaptive_greedy
from esel.selectors.audits import audit
from esel.selectors.baselines import sampled_erm, ucb_greedy, uniform_greedy
from esel.selectors.budgeted import budgeted
from esel.selectors.budgeted_pairwise import budgeted_pairwise
from esel.selectors.exhaustive import erm, greedy, ptas, top_k
from esel.selectors.minimax import minimax, weighted_greedy
from esel.selectors.protocol import Asking, Ending

Selector = Callable[[Any, Problem], Asking[Ending]]

_SELECTORS: dict[str, Selector] = {
    "adaptive-greedy": adaptive_greedy,
    "erm": erm,
    "greedy": greedy,
    "minimax": minimax,
    "ptas": ptas,
    "sampled-erm": sampled_erm,
    "top-k": top_k,
    "ucb-greedy": ucb_greedy,
    "uniform-greedy": uniform_greedy,
    "weighted-greedy": weighted_greedy,
    **dict.fromkeys(AUDITS, audit),
}


def selector_for(problem: Problem) -> Selector:
    if problem.method == "budgeted":
        return budgeted if problem.feedback == "binary" else budgeted_pairwise
    return _SELECTORS[problem.method]
