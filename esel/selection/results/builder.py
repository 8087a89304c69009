"""Turns a finished board, and the committee's scorecards, into a `Result`."""

from collections import Counter
from dataclasses import dataclass, field, replace
from statistics import fmean

import numpy as np

from esel.core.errors import joined, plural
from esel.core.outcomes import MISSED, SOLVED, UNASKED, UNKNOWN, Floats
from esel.core.result import (
    Audited,
    Certificate,
    Comparison,
    Group,
    Guarantee,
    Holdout,
    Lot,
    Member,
    Queries,
    Result,
    Rival,
    Shipped,
)
from esel.selection.estimation import Scorecard, paired
from esel.selection.feedback.board import BinaryBoard, Board
from esel.selection.feedback.protocol import Ending, Meter
from esel.selection.problem import Problem
from esel.selection.results.shipped import worse_vote

UNEVEN = 0.02
FEW_TASKS = 30
NOTABLE_RANGE = 0.01
MUCH_UNKNOWN = 0.1


@dataclass
class Evidence:
    chosen_on: Scorecard
    checked_on: Scorecard | None = None
    others: dict[str, tuple[list[int], Scorecard]] = field(default_factory=dict)  # on the held-out tasks
    complete: bool = False  # `chosen_on` is from a whole table, and outranks the selector's own estimates
    shipped: Shipped | None = None
    lottery_values: tuple[float, float | None] | None = None


def report(problem: Problem, board: Board, ending: Ending, evidence: Evidence, warnings: list[str]) -> Result:
    estimates, meter, chosen_on, checked_on = board.estimates, board.meter, evidence.chosen_on, evidence.checked_on
    if estimates.covered is not None and not evidence.complete and chosen_on.least is None:
        chosen_on = _modelled(chosen_on, estimates.covered)
    rates, value = chosen_on.rates, chosen_on.value or 0.0
    direct = evidence.complete or estimates.rival_rates is None
    if not direct and estimates.rival_rates is not None:
        rates, value = estimates.rival_rates, float(np.nanmin(estimates.rival_rates))
    if problem.objective.is_unmeasured(rates, board.committee):
        value, direct = 0.0, False
    if untried := _names(problem, estimates.untried):
        warnings = [
            *warnings,
            f"Too little of the budget was left to try {plural(len(untried), 'new candidate')}, such as {untried[0]}. "
            "The choice, and theta on the selection tasks, leave them out. Raise the budget.",
        ]
    result = Result(
        committee=_names(problem, board.committee),
        value=value if estimates.value is None else estimates.value,
        feedback=problem.feedback,
        method=problem.method,
        objective=problem.settings.objective,
        stopped="budget" if ending.limited else "done",
        queries=queries_of(meter),
        holdout=_holdout(problem, checked_on, evidence, board.committee) if checked_on else None,
        members=_members(
            problem,
            board,
            chosen_on if direct and not problem.audited else None,
            checked_on if checked_on and checked_on.in_order else None,
        ),
        guarantee=_guarantee(problem, ending, certified=estimates.gap is not None),
        groups=groups_of(chosen_on if direct else None, checked_on),
        warnings=[
            *warnings,
            *_passed_over(problem, board),
            *_uneven_gaps(problem, checked_on or (chosen_on if evidence.complete else None)),
            *worse_vote(evidence.shipped),
        ],
        interval=estimates.interval,
        value_range=None if problem.audited else value_range(chosen_on, value),
        shipped=evidence.shipped,
    )
    if estimates.gap is not None:
        settings = problem.settings
        certificate = Certificate(settings.tolerance or 0, estimates.gap, settings.delta, settings.k, meter.attempts)
        result = replace(result, certificate=certificate)
    if problem.audited:
        found = zip(problem.audited, estimates.audits, strict=True)
        result = replace(result, audits=[Audited(_names(problem, rows), *audit) for rows, audit in found])
    if problem.objective.has_rivals:
        rivals = _rivals(problem, board, rates, checked_on)
        result = replace(result, rivals=rivals, worst_rival=rivals[0].name if rivals else None)
    return _with_lottery(result, problem, board, evidence) if problem.method == "minimax" else result


def _guarantee(problem: Problem, ending: Ending, *, certified: bool) -> Guarantee:
    """The statement, and what it is about."""
    if not (ending.guaranteed or certified):
        return Guarantee(False, ending.statement)
    sentences, count = [ending.statement], problem.n_selection
    counted = len({task.unit for task in problem.tasks[:count]}) == count  # a cluster may be copies of one task
    if problem.audited:
        tasks = plural(count, "task") if counted else "tasks"
        sentences.append(f"This is about the {tasks} that it was given, and not about new tasks.")
    elif problem.settings.k not in (len(problem.included), len(problem.candidates)) or certified:
        tasks = plural(count, "selection task") if counted else "selection tasks"
        few = ", too few to say much about others" if count < FEW_TASKS else ", and not about new tasks"
        sentences.append(f"This is only about the {tasks}{few}.")
    limits = ["have the included members"] if problem.included else []
    if problem.challenge and not problem.pairwise:
        limits.insert(0, "are drawn from the present members and the challengers")
    if problem.settings.max_cost is not None:
        limits.append("keep to max_cost")
    if limits:
        sentences.append(f"Only committees that {joined(limits)} count.")
    return Guarantee(ending.guaranteed, " ".join(sentences))


def _passed_over(problem: Problem, board: Board) -> list[str]:
    """The choice is cautious about unknown outcomes, which is unfair to a candidate that lost them by chance."""
    if not (isinstance(board, BinaryBoard) and board.saw_unknown) or problem.audited:
        return []
    known, unknown = (board.cells >= MISSED).sum(axis=1), (board.cells == UNKNOWN).sum(axis=1)
    rates = (board.cells == SOLVED).sum(axis=1) / np.maximum(known, 1)
    doubtful = (unknown > MUCH_UNKNOWN * (known + unknown)) & (known >= 10) & (rates > rates[board.committee].max())
    if not len(rows := np.flatnonzero(doubtful)):
        return []
    row = rows[rates[rows].argmax()]
    return [
        f"{problem.candidates[row]} did well where it has outcomes, but {unknown[row]:,} of its "
        f"{known[row] + unknown[row]:,} are unknown, and those earn little credit. With them it might be chosen."
    ]


def _uneven_gaps(problem: Problem, card: Scorecard | None) -> list[str]:
    """The value takes a member's rate from where it has outcomes, which misleads if it has none in some groups."""
    if problem.objective.has_rivals or not card or card.value is None or not card.undecided:
        return []
    values = [card.groups.get(task.group or "") for task in card.tasks]
    if None in values or abs((mean := fmean(value or 0 for value in values)) - card.value) < UNEVEN:
        return []
    return [
        f"Group by group, the coverage comes to {mean:.1%}, not {card.value:.1%}. Members lack outcomes in some "
        "groups more than in others, and the overall value supposes that they do as well there. Go by the interval."
    ]


def _modelled(card: Scorecard, covered: Floats) -> Scorecard:
    """The cells bought were picked for being hard, so their plain rates mislead; the selector's model allows for it."""
    groups = np.array([task.group for task in card.tasks[: covered.shape[1]]], dtype=object)
    means = {name: float(covered[-1, groups == name].mean()) for name in set(groups) - {None}}
    return replace(card, steps=covered.mean(axis=1).tolist(), groups=means)


def _names(problem: Problem, rows: list[int]) -> list[str]:
    return [problem.candidates[row] for row in rows]


def _known(rate: float) -> float | None:
    return None if np.isnan(rate) else float(rate)


def _members(problem: Problem, board: Board, *cards: Scorecard | None) -> list[Member]:
    k, costs = len(board.committee), problem.costs
    gains = [
        np.diff(card.steps, prepend=0)
        if card and card.value is not None and len(card.steps) == k
        else np.full(k, np.nan)
        for card in cards
    ]
    members = []
    for seat, row in enumerate(board.committee):
        adds, holdout_adds = (_known(round(each[seat], 12)) for each in gains)
        member = Member(problem.candidates[row], adds, holdout_adds, None if costs is None else _known(costs[row]))
        if runner_up := board.estimates.runners_up.get(row):
            member = replace(member, runner_up=problem.candidates[runner_up[0]], separated=runner_up[1])
        members.append(member)
    return members


def queries_of(meter: Meter) -> Queries:
    reads = (meter.candidate_reads, meter.committee_reads, meter.check_reads)
    return Queries(meter.distinct, sum(reads), meter.rounds, *reads)


def comparison(
    name: str,
    names: list[str],
    ours: Scorecard,
    theirs: Scorecard,
    cost: float | None = None,
    seconds: float | None = None,
) -> Comparison | None:
    if not (difference := paired(ours, theirs)):
        return None
    tasks, lead, (low, high) = difference
    return Comparison(name, names, tasks, lead, [low, high], low <= 0 <= high, theirs.value, cost, seconds)


def _holdout(problem: Problem, card: Scorecard, evidence: Evidence, members: list[int]) -> Holdout:
    against = (comparison(name, _names(problem, rows), card, other) for name, (rows, other) in evidence.others.items())
    value, shown = card.corrected_value(members), list(filter(None, against))
    return Holdout(len(card.tasks), value, card.interval(), card.undecided, shown, value_range=value_range(card, value))


def value_range(card: Scorecard, value: float | None) -> list[float] | None:
    """How far unknown outcomes could move the value, if that is far enough to matter."""
    if value is None or not (unknown := card.status == UNKNOWN).any():
        return None
    if (asked := card.status != UNASKED).all():
        low, high = (float(each.mean(axis=1).min()) for each in card.ends)
    else:  # the tasks not yet asked are taken to be undecided as often
        share = float(unknown.sum() / asked.sum())
        low, high = value * (1 - share), value * (1 - share) + share
    return [min(low, value), max(high, value)] if high - low >= NOTABLE_RANGE else None


def groups_of(chosen_on: Scorecard | None, checked_on: Scorecard | None) -> list[Group]:
    selection, held_out = (card.groups if card else {} for card in (chosen_on, checked_on))
    sizes = Counter(task.group for task in checked_on.tasks) if checked_on else Counter()
    return [
        Group(name, selection.get(name), sizes[name], held_out.get(name)) for name in sorted({*selection, *held_out})
    ]


def _rivals(problem: Problem, board: Board, rates: Floats, checked_on: Scorecard | None) -> list[Rival]:
    """The worst first: on held-out tasks if there were any."""
    held_out = checked_on.rates if checked_on else np.full(board.m, np.nan)
    rows = board.outsiders()
    rows = rows[np.lexsort((rates[rows], held_out[rows]))]
    return [Rival(problem.candidates[row], _known(rates[row]), _known(held_out[row])) for row in rows]


def _with_lottery(result: Result, problem: Problem, board: Board, evidence: Evidence) -> Result:
    played = board.estimates.lottery
    counts = Counter(
        tuple(sorted(_names(problem, rows))) for rows in [rows for rows, _, _ in played] or [board.committee]
    )
    own_estimate = float(np.mean([rates for _, _, rates in played], axis=0).min()) if played else result.value
    value, holdout_value = evidence.lottery_values or (own_estimate, None)
    return replace(
        result,
        lottery=[Lot(list(names), count / counts.total()) for names, count in counts.most_common()],
        lottery_value=value,
        lottery_holdout_value=holdout_value,
        union=sorted({name for names in counts for name in names}),
        rival_weights=[dict(zip(problem.candidates, weights.tolist(), strict=True)) for _, weights, _ in played],
    )
