"""Turns a chosen policy, and what it was measured to do, into a `Result`."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from esel.core.errors import some
from esel.core.outcomes import MISSED, Floats
from esel.core.result import Comparison, Guarantee, Holdout, JudgeTally, Latency, Member, Result, RouteShare, Tradeoff
from esel.selection.estimation import Scorecard, Z, paired, score
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Ending
from esel.selection.policy.describing import described
from esel.selection.policy.imputation import cell_costs
from esel.selection.policy.length import length_bias
from esel.selection.policy.player import Performance
from esel.selection.policy.sample import ON_TIME, Option
from esel.selection.policy.search import ROUNDING, efficient
from esel.selection.policy.selector import NO_GUARANTEE, Choice
from esel.selection.previous import PREVIOUS
from esel.selection.problem import Problem
from esel.selection.results.builder import comparison, groups_of, queries_of, value_range

MAX_TRADEOFFS = 200
LOOKED_AT = 2000  # tasks, to say what takes each route


@dataclass(frozen=True)
class Measured:
    chosen_on: Performance | None  # None where the policy asks for cells that were not bought
    baseline: str
    checked_on: Performance | None = None
    best_checked_on: Performance | None = None
    previous: Performance | None = None  # on the held-out tasks


def policy_result(
    problem: Problem, board: BinaryBoard, ending: Ending, choice: Choice, measured: Measured, warnings: list[str]
) -> Result:
    chosen_on, checked_on, members = measured.chosen_on, measured.checked_on, choice.policy.members
    known_costs = cell_costs(board, problem).mean(axis=1)
    costs = known_costs[problem.rows(members)].tolist()
    played = checked_on if checked_on and checked_on.calls else chosen_on
    shares = played.asked if played else {}
    holdout = _holdout(problem, board, measured)
    assert board.answers is not None
    unit: Literal["dollars", "cost"] = "dollars" if board.answers.in_dollars and problem.costs is None else "cost"
    value = chosen_on.card.value if chosen_on else None
    return Result(
        committee=members,
        value=value if value is not None else choice.found.chosen.measured if choice.found else 0.0,
        feedback=problem.feedback,
        method=problem.method,
        stopped="budget" if ending.limited else "done",
        queries=queries_of(board.meter),
        holdout=holdout,
        members=[
            Member(name, None, None, None if np.isnan(cost) else cost, asked=shares.get(name))
            for name, cost in zip(members, costs, strict=True)
        ],
        guarantee=Guarantee(False, NO_GUARANTEE),
        groups=groups_of(chosen_on.card if chosen_on else None, checked_on.card if checked_on else None),
        warnings=warnings,
        objective=problem.settings.objective,
        policy=choice.policy,
        tolerance=problem.policy_tolerance,
        max_latency=problem.settings.max_latency,
        volume=problem.settings.volume,
        baseline=problem.settings.baseline,
        reference=problem.reference,
        signal=_kind_of_signal(board) if choice.policy.needs_signal else None,
        routes=_routes(problem, choice, played),
        tradeoffs=_tradeoffs(problem, board, choice),
        cost_unit=None if np.isnan(known_costs).all() else unit,
    )


def _holdout(problem: Problem, board: BinaryBoard, measured: Measured) -> Holdout | None:
    ours, theirs = measured.checked_on, measured.best_checked_on
    if ours is None or theirs is None:
        return None
    card = ours.card
    others = [("baseline" if problem.settings.baseline else "best-single", [measured.baseline], theirs)]
    if measured.previous and problem.previous:
        others.append((PREVIOUS, problem.previous.members, measured.previous))
    against = [
        replace(compared, **_times(each))
        for name, names, each in others
        if (compared := comparison(name, names, card, each.card, each.cost))
    ]
    return Holdout(
        len(card.tasks),
        card.value,
        _win_rate_interval(card) if problem.reference else card.interval(),
        card.undecided,
        against,
        ours.calls,
        ours.cost,
        value_range=value_range(card, card.value),
        tally=tally_of(card.gained[card.status >= MISSED]) if problem.reference else None,
        equal_length=_at_equal_length(board, against[0], ours.longer - theirs.longer) if against else None,
        **_times(ours),
    )


def _win_rate_interval(card: Scorecard) -> list[float]:
    """From the lead over a tie. The usual interval takes each score for a coin toss, which a tie is far from."""
    lead = paired(card, score([np.full((1, len(card.tasks)), 0.5)], card.tasks)) if card.tasks else None
    return np.clip(np.add(0.5, lead[2]), 0, 1).tolist() if lead else [0.0, 1.0]


def tally_of(scores: Floats) -> JudgeTally:
    return JudgeTally(*(int((scores == each).sum()) for each in (1, 0.5, 0)))


def _at_equal_length(board: BinaryBoard, other: Comparison, longer: float) -> Comparison | None:
    """The judge's taste for length is learnt from the selection tasks, where most candidates were seen."""
    if not board.answers or board.answers.longer is None:
        return None
    scores = board.known_scores(np.arange(board.m), np.arange(board.n_tasks))
    bias = length_bias(scores, board.answers.longer[:, : board.n_tasks], board.cells >= MISSED)
    lead, doubt = other.lead - bias.slope * longer, Z * bias.error * abs(longer)
    low, high = (
        lead + math.copysign(math.hypot(end - other.lead, doubt), sign)
        for end, sign in zip(other.interval, (-1, 1), strict=True)
    )
    return Comparison(other.name, other.committee, other.tasks, lead, [max(-1, low), min(1, high)], low <= 0 <= high)


def _times(played: Performance) -> dict[str, Any]:
    if played.seconds is None:
        return {}
    median, slow = np.median(played.seconds), np.quantile(played.seconds, ON_TIME, method="inverted_cdf")
    return {"seconds": math.fsum(played.seconds) / len(played.seconds), "latency": Latency(float(median), float(slow))}


def _kind_of_signal(board: BinaryBoard) -> Literal["verdict", "number"]:
    assert board.answers is not None
    signals = board.answers.signals[:, : board.n_tasks][board.cells >= MISSED]
    return "verdict" if np.isin(signals[~np.isnan(signals)], (0, 1)).all() else "number"


def _routes(problem: Problem, choice: Choice, played: Performance | None) -> list[RouteShare]:
    """The shares are those of the held-out tasks, if any were played."""
    policy, tasks, texts = choice.policy, problem.tasks[:LOOKED_AT], problem.texts
    if (count := len(routes := policy.routes)) == 1:
        return []
    taken = (policy.route(task.group, texts[column] if texts else None) for column, task in enumerate(tasks))
    places = np.array(list(map(routes.index, taken)))
    shares = np.bincount(played.places if played else places, minlength=count)
    phrases = described(places, count, texts, tasks) if policy.by_text and texts else [""] * count
    return list(map(RouteShare, (shares / shares.sum()).tolist(), phrases))


def _tradeoffs(problem: Problem, board: BinaryBoard, choice: Choice) -> list[Tradeoff]:
    """The chosen policy, the others that nothing beats on both counts, and each candidate alone."""
    if not (found := choice.found):
        return []
    seen = dict(zip(problem.candidates, (board.cells >= MISSED).sum(axis=1).tolist(), strict=True))

    def tradeoff(option: Option) -> Tradeoff:
        members, cost = option.policy.members, option.cost if choice.priced else None
        tasks = min(seen[name] for name in members)
        return Tradeoff(members, option.measured, cost, option.calls, tasks, option == found.chosen)

    best = [each for each in efficient(found.options) if each.size > 1]
    singles = [each for each in found.options if each.size == 1]
    others = [each for each in [*best, *singles] if each != found.chosen]
    return list(map(tradeoff, [found.chosen, *others[: MAX_TRADEOFFS - 1]]))


def search_warnings(problem: Problem, choice: Choice) -> list[str]:
    if not (found := choice.found):
        return ["No outcome was obtained, so the policy is a guess."]
    settings, tolerance, chosen, warnings = problem.settings, problem.policy_tolerance, found.chosen, []
    if settings.k > 1 and not (choice.can_vote or problem.texts) and all(each.size == 1 for each in found.options):
        warnings.append("With no answers that could agree, no text and no signal, the policy can only be one model.")
    if names := choice.little_known:
        warnings.append(f"Left out, for having too few outcomes of their own: {some(names, 4)}.")
    if settings.max_latency and chosen.seconds > settings.max_latency:
        warnings.append(f"No policy keeps to max_latency. This is the quickest, at {chosen.seconds:.3g} s.")
    elif settings.max_cost is not None and chosen.cost > settings.max_cost * (1 + ROUNDING):
        warnings.append(f"No policy keeps to max_cost. This is the cheapest, at {chosen.cost:.3g} a task.")
    elif tolerance is not None and (behind := found.baseline.measured - chosen.measured) > tolerance + ROUNDING:
        limit = next((key for key in ("max_cost", "max_latency") if getattr(settings, key) is not None), "include")
        whom = settings.baseline or "the best single candidate"
        warnings.append(
            f"No policy that {limit} allows is within the tolerance. This is the most accurate of them, "
            f"{100 * behind:.1f} points behind {whom} on the selection tasks."
        )
    if against := choice.policy.counted_against:
        warnings.append(
            f"The vote counts against the answers of {', '.join(against)}. That pays where tasks were picked because "
            "models fail them, and will do harm on other tasks. Unless yours will be picked the same way, leave out "
            "negative_weights."
        )
    return warnings
