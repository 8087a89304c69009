"""What the held-out check says of a policy: whether it may be shipped, or the baseline takes its place."""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from esel.core.errors import plural
from esel.core.outcomes import MISSED, Floats
from esel.core.result import Comparison, Latency, Result
from esel.selection.estimation import Scorecard
from esel.selection.policy.length import CAUTION
from esel.selection.policy.search import Found
from esel.selection.problem import COST_TOLERANCE, Problem, is_far_behind
from esel.selection.results.phrases import standing
from esel.selection.stages import FEW_HELD_OUT

ERRORS = 1.5  # standard errors by which a rival may be better than it was measured
NOTABLE_LENGTH = 0.02  # of a lead, that length explains
MOST_FLIPS = 0.75  # of pairs; a judge that tosses a coin flips half
FEWEST_PREFERENCES = 0.01  # of the pairs whose replies differ
DEARER = 1.05  # times a cost or a latency, before that counts as passed


def falls_short(best: Comparison, tolerance: float | None) -> bool:
    """Whether a policy is behind the baseline: clearly beyond the tolerance, or far beyond it."""
    return best.interval[1] < -(tolerance or 0) or is_far_behind(best.lead, tolerance)


def promised_lead(best: Comparison, tolerance: float | None) -> float:
    """The least that keeps a shipped policy's promise: the tolerance, or the low end of its interval if that is higher.

    A policy that a limit kept from matching the baseline promised only its interval.
    """
    return best.interval[0] if falls_short(best, tolerance) else max(best.interval[0], -(tolerance or 0))


def contradiction(problem: Problem, result: Result) -> str:
    """How the check contradicts what the policy was chosen for, if it does."""
    if (holdout := result.holdout) is None or (best := result.against_baseline) is None:
        return ""
    limit, tolerance, name = problem.settings.max_cost, problem.policy_tolerance, best.committee[0]
    if limit is not None and (holdout.cost or 0) > DEARER * limit:
        return f"costs {holdout.cost:.3g} a task, which is over max_cost"
    if holdout.latency and is_late(problem, holdout.latency):
        return f"takes {holdout.latency.p95:.3g} s at the 95th percentile, which is over max_latency"
    if is_late(problem, best.latency) or (tolerance is None and not _is_affordable(problem, best.cost)):
        return ""  # it was never meant to match that candidate
    if falls_short(best, tolerance):
        return f"is {standing(best, name)}"
    if (fair := holdout.equal_length) and best.lead - fair.lead > NOTABLE_LENGTH:
        # What is left must stand even if length explains a little more than it seems to.
        left = fair.lead - CAUTION * (best.lead - fair.lead)
        if left <= 0 if tolerance is None else is_far_behind(left, tolerance):
            return f"gains from the judge's taste for longer replies. At equal length it is {standing(fair, name)}"
    if tolerance is not None and best.cost and (share := (holdout.cost or 0) / best.cost) > DEARER:
        return f"costs {share:.0%} of what {name} does"
    return ""


def blind_judge(flipped: Floats | None) -> str:
    """A judge that goes by the order of two replies makes any model look level with the baseline."""
    if flipped is None or len(pairs := flipped[~np.isnan(flipped)]) < FEW_HELD_OUT or pairs.mean() < MOST_FLIPS:
        return ""
    return (
        f"had a judge that cannot tell these replies apart: its verdict changed with their order in {pairs.mean():.0%} "
        "of all the pairs that it saw. Name a stronger judge, and run again"
    )


def indifferent_judge(flipped: Floats | None, scores: Floats | None) -> str:
    """Nothing but ties may mean that the replies are as good as each other, or that the judge would pass any."""
    if flipped is None or scores is None or len(credits := scores[~np.isnan(flipped)]) < FEW_HELD_OUT:
        return ""
    if (ties := int((credits == 0.5).sum())) <= (1 - FEWEST_PREFERENCES) * len(credits):
        return ""
    return (
        f"The judge preferred neither reply in {ties:,} of {len(credits):,} pairs that differ, so nothing shows that "
        "it would notice a worse one. Read some with esel answers --outcome tie, or give the judge criteria."
    )


def lack_of_evidence(problem: Problem, found: Found | None, checked_on: Scorecard | None) -> str:
    """Why the tasks are too few to say "ship", if they are. The best single candidate may itself be a lucky pick."""
    if not (found and checked_on):
        return "No held-out task has checked this policy."
    decided = compress(checked_on.tasks, (checked_on.status[0] >= MISSED).tolist())
    if (count := len({task.unit for task in decided})) < FEW_HELD_OUT:
        return f"Only {plural(count, 'independent held-out task')} checked this policy. Add tasks or raise the budget."
    chosen, settings = found.chosen, problem.settings
    rivals = [found.baseline] if settings.baseline else found.options
    for rival in rivals if not settings.include else ():
        is_allowed = _is_affordable(problem, rival.cost) and rival.seconds <= (settings.max_latency or math.inf)
        if rival.size == 1 and rival != chosen and is_allowed:
            lead = chosen.measured - rival.measured - ERRORS * max(chosen.error, rival.error)
            if is_far_behind(lead, problem.policy_tolerance):
                return (
                    f"The outcomes are too few to rule out that {rival.policy.members[0]} alone is {-100 * lead:.0f} "
                    "points better than this policy. Add tasks or raise the budget."
                )
    return ""


def can_fall_back(problem: Problem, result: Result) -> bool:
    """Whether `include` and the limits allow the baseline alone."""
    if (best := result.against_baseline) is None:
        return False
    is_allowed = _is_affordable(problem, best.cost) and not is_late(problem, best.latency)
    return is_allowed and set(problem.settings.include) <= set(best.committee)


def is_late(problem: Problem, latency: Latency | None) -> bool:
    return bool(latency and latency.p95 > DEARER * (problem.settings.max_latency or math.inf))


def _is_affordable(problem: Problem, cost: float | None) -> bool:
    return problem.settings.max_cost is None or (cost or 0) <= problem.settings.max_cost


def still_stands(result: Result, problem: Problem) -> bool:
    """A stored policy with no verdict is from a release that shipped what its check contradicted, or signed weights."""
    if result.policy is None or result.verdict:
        return True
    signed = result.policy.counted_against and not problem.settings.negative_weights
    return not (signed or contradiction(problem, result))


def with_verdict(result: Result) -> Result:
    """A stored policy with no verdict is unconfirmed unless its own check supports it.

    It is never called contradicted, since it does not record the `tolerance` or `max_cost` that might excuse it.
    """
    if result.policy is None or result.verdict:
        return result
    best, tolerance = result.against_baseline, COST_TOLERANCE if result.objective == "cost" else 0
    if best is None or best.tasks < FEW_HELD_OUT:
        doubt = "Too few held-out tasks have checked this policy."
    elif falls_short(best, tolerance):
        doubt = f"On the held-out tasks this policy is {standing(best, best.committee[0])}."
    else:
        return result
    warning = f"{doubt} An earlier version of esel chose it, so choose again before you ship anything."
    return replace(result, verdict="unconfirmed", warnings=[warning, *result.warnings])
