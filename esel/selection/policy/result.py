"""Turns a chosen policy, and what it was measured to do, into a `Result`."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from esel.core.errors import some
from esel.core.outcomes import MISSED
from esel.core.result import Guarantee, Holdout, Member, Result, Tradeoff
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Ending
from esel.selection.policy.imputation import cell_costs
from esel.selection.policy.player import Performance
from esel.selection.policy.sample import Option
from esel.selection.policy.search import ROUNDING, efficient
from esel.selection.policy.selector import NO_GUARANTEE, Choice
from esel.selection.previous import PREVIOUS
from esel.selection.problem import Problem
from esel.selection.results.builder import comparison, groups_of, queries_of, value_range

MAX_TRADEOFFS = 200


@dataclass(frozen=True)
class Measured:
    chosen_on: Performance | None  # None where the policy asks for cells that were not bought
    best_single: str
    checked_on: Performance | None = None
    best_checked_on: Performance | None = None
    previous: Performance | None = None  # on the held-out tasks


def policy_result(
    problem: Problem, board: BinaryBoard, ending: Ending, choice: Choice, measured: Measured, warnings: list[str]
) -> Result:
    chosen_on, checked_on, members = measured.chosen_on, measured.checked_on, choice.policy.members
    known_costs = cell_costs(board, problem).mean(axis=1)
    costs = known_costs[problem.rows(members)].tolist()
    shares = played.asked if (played := checked_on if checked_on and checked_on.calls else chosen_on) else {}
    holdout = _holdout(problem, measured)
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
        tradeoffs=_tradeoffs(problem, board, choice),
        cost_unit=None if np.isnan(known_costs).all() else unit,
    )


def _holdout(problem: Problem, measured: Measured) -> Holdout | None:
    ours, theirs = measured.checked_on, measured.best_checked_on
    if ours is None or theirs is None:
        return None
    card = ours.card
    others = [("best-single", [measured.best_single], theirs)]
    if measured.previous and problem.previous:
        others.append((PREVIOUS, problem.previous.members, measured.previous))
    compared = (comparison(name, names, card, each.card, each.cost, each.seconds) for name, names, each in others)
    against = list(filter(None, compared))
    figures = ours.calls, ours.cost, ours.seconds, value_range(card, card.value)
    return Holdout(len(card.tasks), card.value, card.interval(), card.undecided, against, *figures)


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
    if not choice.can_vote and settings.k > 1:
        warnings.append("No answers were recorded, so there is no vote and no cascade: each task goes to one member.")
    if names := choice.little_known:
        warnings.append(f"Left out, for having too few outcomes of their own: {some(names, 4)}.")
    if settings.max_cost is not None and chosen.cost > settings.max_cost * (1 + ROUNDING):
        warnings.append(f"No policy keeps to max_cost. This is the cheapest, at {chosen.cost:.3g} a task.")
    elif tolerance is not None and (behind := found.best_single.measured - chosen.measured) > tolerance + ROUNDING:
        limit = "max_cost" if settings.max_cost is not None else "include"
        warnings.append(
            f"No policy that {limit} allows is within the tolerance. This is the most accurate of them, "
            f"{100 * behind:.1f} points behind the best single candidate on the selection tasks."
        )
    if against := choice.policy.counted_against:
        warnings.append(
            f"The vote counts against the answers of {', '.join(against)}. That pays where tasks were picked because "
            "models fail them, and will do harm on other tasks. Unless yours will be picked the same way, leave out "
            "negative_weights."
        )
    return warnings
