"""Which selector each method is."""

from functools import partial

from esel.selection.problem import AUDITS, Problem
from esel.selection.selectors import adaptive_greedy, audits, baselines, budgeted_pairwise, erm, minimax
from esel.selection.selectors.certificates.theta import certified_theta
from esel.selection.selectors.safeguards import Selector as Selector
from esel.selection.selectors.safeguards import safeguarded

_SELECTORS: dict[str, Selector] = {
    "adaptive-greedy": adaptive_greedy.adaptive_greedy,
    "budgeted": budgeted_pairwise.budgeted_pairwise,
    "erm": erm.erm,
    "greedy": erm.greedy,
    "minimax": minimax.minimax,
    "ptas": erm.ptas,
    "sampled-erm": baselines.sampled_erm,
    "top-k": erm.top_k,
    "ucb-greedy": baselines.ucb_greedy,
    "uniform-greedy": baselines.uniform_greedy,
    "weighted-greedy": minimax.weighted_greedy,
    **dict.fromkeys(AUDITS, audits.audit),
}


def selector_for(problem: Problem) -> Selector:
    return partial(safeguarded, _method_of(problem))


def _method_of(problem: Problem) -> Selector:
    if problem.certifies and not problem.pairwise:
        from esel.selection.selectors.certificates.coverage import certified_coverage

        return certified_coverage
    if problem.certifies:
        return certified_theta
    if problem.method == "budgeted" and not problem.pairwise:
        from esel.selection.selectors.budgeted import budgeted  # it loads Numba

        return budgeted
    return _SELECTORS[problem.method]
