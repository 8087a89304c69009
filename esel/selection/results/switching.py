"""Whether a new selection is worth switching to, from the folder's previous one."""

import math
from dataclasses import replace

import numpy as np

from esel.core.errors import joined, plural
from esel.core.outcomes import MISSED, UNASKED
from esel.core.result import Comparison, Result, Switch
from esel.selection.estimation import Scorecard, score
from esel.selection.previous import PREVIOUS, SAME_AGAIN, Previous
from esel.selection.problem import Problem, is_far_behind
from esel.selection.results.builder import comparison
from esel.selection.results.phrases import at_cost, standing

WORTH_SAVING = 0.05  # of the cost


def scores_of(card: Scorecard | None) -> dict[str, float]:
    """What a later selection needs of this check, should it be unable to ask these members again."""
    if card is None or len(card.status) != 1:
        return {}
    known = zip(card.tasks, card.status[0].tolist(), card.gained[0].tolist(), strict=True)
    return {task.id: gained for task, status, gained in known if status >= MISSED}


def with_previous(
    result: Result, problem: Problem, card: Scorecard | None = None, previous_card: Scorecard | None = None
) -> Result:
    """Adds the verdict. The check has compared the two already, unless a previous member is gone."""
    if (previous := problem.previous) is None or problem.audited:
        return result
    holdout, gone, notes = result.holdout, previous.gone(problem.candidates), []
    if gone and holdout and card and (other := _from_record(result, problem, previous, card)):
        holdout = replace(holdout, against=[*holdout.against, other])
        notes.append("It is measured by the grades that it got at the time.")
    result = replace(result, holdout=holdout)
    other = result.comparison(PREVIOUS)
    if previous.is_same_as([member.name for member in result.members], result.policy):
        return replace(result, switch=Switch(False, SAME_AGAIN, previous.members))
    if other and not previous.same_split:
        notes.append("The seed or holdout has changed, so it was chosen on some of these tasks, which favours it.")
    switch: bool | None
    if unfit := _why_unfit(result, problem, previous, previous_card):
        switch, reasons = (
            True,
            [f"{unfit}, so the previous choice cannot stay.", f"{_measured(result, other)}." if other else ""],
        )
    elif result.verdict == "contradicted":
        switch, reasons = False, ["The held-out check contradicts the new choice."]
    elif other:
        switch, reason = _verdict(result, problem, other)
        reasons = [reason]
    else:
        switch, reasons = None, ["No held-out task was checked for both, so the two cannot be compared."]
    kept = not switch and bool(problem.n_holdout)  # without held-out tasks, nothing could ever replace it
    return replace(result, switch=Switch(switch, " ".join(filter(None, [*reasons, *notes])), previous.members, kept))


def _why_unfit(result: Result, problem: Problem, previous: Previous, card: Scorecard | None) -> str:
    """Why the previous choice is no answer to what is asked now, however well it did."""
    earlier, settings, members = previous.result, problem.settings, previous.members
    if gone := previous.gone(problem.candidates):
        return f"{joined(gone)} {'is' if len(gone) == 1 else 'are'} no longer among the candidates"
    if previous.changed:
        drift = card and _from_record(result, problem, previous, card)
        has = f"{joined(previous.changed)} {'has' if len(previous.changed) == 1 else 'have'} changed"
        if not drift or drift.lead >= 0:
            return has
        fall = f"the same members now get {-100 * drift.lead:.1f} points less on {plural(drift.tasks, 'held-out task')}"
        return f"{has} and {'got' if drift.interval[1] < 0 else 'may have got'} worse: {fall}"
    other, best = result.comparison(PREVIOUS), result.against_baseline
    costs = problem.costs
    cost = (other and other.cost) if result.policy else None if costs is None else costs[problem.rows(members)].sum()
    differences = {
        "grader": not previous.same_grader,
        "feedback": earlier.feedback != result.feedback,
        "objective": earlier.objective != result.objective,
        "k": not (settings.min_k or (1 if result.policy else settings.k)) <= len(members) <= settings.k,
        "tolerance": earlier.tolerance not in (None, result.tolerance),
        "include": not set(settings.include) <= set(members),
        "max_cost": settings.max_cost is not None and (cost or 0) > settings.max_cost * (1 + 1e-9),
        "max_latency": other and other.latency and other.latency.p95 > (settings.max_latency or math.inf),
        "baseline": earlier.baseline != result.baseline,
        "negative_weights": previous.policy.counted_against and not settings.negative_weights,
    }
    if setting := next((name for name, differs in differences.items() if differs), None):
        return f"The {setting} setting asks for something else now"
    if (
        result.verdict == "ship"
        and other
        and best
        and is_far_behind(best.lead - other.lead, problem.policy_tolerance)
        and other.lead > 0
    ):
        return f"{best.committee[0]} alone is far ahead of it"
    return ""


def without_previous(result: Result) -> Result:
    if holdout := result.holdout:
        holdout = replace(holdout, against=[each for each in holdout.against if each.name != PREVIOUS])
    return replace(result, holdout=holdout, switch=None)


def _from_record(result: Result, problem: Problem, previous: Previous, card: Scorecard) -> Comparison | None:
    earlier = previous.result
    if problem.pairwise or (earlier.feedback, bool(earlier.policy)) != (result.feedback, bool(result.policy)):
        return None  # it was measured otherwise
    scores = np.array([[previous.scores.get(task.id, np.nan) for task in card.tasks]], dtype=np.float64)
    link = scores if problem.scored else np.nan_to_num(scores, nan=UNASKED).astype(np.int8)
    cost = earlier.holdout.cost if earlier.holdout and earlier.cost_unit == result.cost_unit else None
    return comparison(PREVIOUS, previous.members, card, score([link], card.tasks), cost)


def _measured(result: Result, other: Comparison) -> str:
    cost = at_cost(result.holdout.cost if result.holdout else None, other.cost, "the")
    return f"On {plural(other.tasks, 'held-out task')}, the new choice is {standing(other)}{cost}"


def _verdict(result: Result, problem: Problem, other: Comparison) -> tuple[bool, str]:
    """A switch takes work and carries risk, so it needs a lead that is not noise, or under `cost` a saving."""
    (low, high), measured = other.interval, _measured(result, other)
    tolerance, cost = problem.policy_tolerance, result.holdout.cost if result.holdout else None
    if tolerance is not None and cost is not None and other.cost:
        share = cost / other.cost
        if share < 1 - WORTH_SAVING and other.lead >= -tolerance and high >= 0:
            return True, f"{measured}. That is a saving, within the tolerance."
        if low > 0 and share > 1 and other.lead <= tolerance:
            return False, f"{measured}. That gain is within the tolerance, and costs more."
    if low > 0:
        return True, f"{measured}."
    if high < 0:
        return False, f"{measured}. The previous choice is clearly better."
    if other.lead > 0:
        return False, f"{measured}. That could be noise; more held-out tasks would tell."
    return False, f"{measured}. That is no reason to switch."
