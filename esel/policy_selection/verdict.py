"""What the held-out check says of a policy: whether it may be shipped, or the best single candidate takes its place."""

from esel.problem import Problem
from esel.result import Result

DEARER = 1.05  # times a cost, before that counts as passed


def contradiction(problem: Problem, result: Result) -> str:
    """How the check contradicts what the policy was chosen for, if it does."""
    if (holdout := result.holdout) is None or (best := result.comparison("best-single")) is None:
        return ""
    limit, tolerance, name = problem.settings.max_cost, problem.policy_tolerance, best.committee[0]
    if limit is not None and (holdout.cost or 0) > DEARER * limit:
        return f"costs {holdout.cost:.3g} a task, which is over max_cost"
    if tolerance is None and not _is_affordable(problem, best.cost):
        return ""  # it was never meant to match that candidate
    if best.interval[1] < -(tolerance or 0) or problem.is_far_behind(best.lead):
        low, high = (100 * end for end in best.interval)
        return f"is {-100 * best.lead:.1f} points behind {name} (95% interval {low:+.1f} to {high:+.1f})"
    if tolerance is not None and best.cost and (share := (holdout.cost or 0) / best.cost) > DEARER:
        return f"costs {share:.0%} of what {name} does"
    return ""


def can_fall_back(problem: Problem, result: Result) -> bool:
    """Whether `include` and `max_cost` allow the best single candidate alone."""
    if (best := result.comparison("best-single")) is None:
        return False
    return set(problem.settings.include) <= set(best.committee) and _is_affordable(problem, best.cost)


def _is_affordable(problem: Problem, cost: float | None) -> bool:
    return problem.settings.max_cost is None or (cost or 0) <= problem.settings.max_cost


def still_stands(result: Result, problem: Problem) -> bool:
    """A stored policy with no verdict is from a release that shipped what its check contradicted, or signed weights."""
    if result.policy is None or result.verdict:
        return True
    signed = result.policy.counted_against and not problem.settings.negative_weights
    return not (signed or contradiction(problem, result))
