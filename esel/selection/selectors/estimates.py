"""What can be said from the outcomes already on a board, without buying more."""

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, SOLVED, UNKNOWN, Cells, Floats, Indices
from esel.selection.feedback.board import BinaryBoard, Board
from esel.selection.problem import Problem, check_costs
from esel.selection.selectors.unknown import UNDECIDED_PENALTY, credit_for_unknown, improved

PRIOR_OUTCOMES = 2
ENOUGH_TASKS = 10  # on which a member has outcomes
NO_GUARANTEE = "The budgeted method carries no guarantee; judge it by the held-out check."
ONLY_THRESHOLDS = "this method sees only whether a score is above its task's random threshold"


def success_rates(outcomes: Cells) -> Floats:
    """Along the last axis, among the outcomes that are known; 0 if none is."""
    return np.asarray((outcomes == SOLVED).sum(axis=-1) / np.maximum((outcomes >= MISSED).sum(axis=-1), 1))


def cautious_rates(successes: Indices | Floats, trials: Indices) -> Floats:
    """Success rates, drawn toward their mean and lowered by their standard errors.

    Candidates have unequal numbers of outcomes, and a lucky few must not outrank a good record of many.
    """
    mean, weight = (successes.sum() + 0.5) / (trials.sum() + 1), trials + PRIOR_OUTCOMES
    return np.asarray((successes + PRIOR_OUTCOMES * mean) / weight - np.sqrt(mean * (1 - mean) / weight))


def _gains(board: Board) -> tuple[Indices, Indices, Floats]:
    """Every outcome: the candidate, the item, and what it counts for. An unknown cell counts for little."""
    rows, items, covered = board.outcomes()
    if not (isinstance(board, BinaryBoard) and board.saw_unknown):
        return rows, items, covered.astype(np.float64)
    unknown_rows, tasks = np.nonzero(board.cells == UNKNOWN)
    gains = credit_for_unknown(board.cells)[unknown_rows] - UNDECIDED_PENALTY
    return np.concatenate([rows, unknown_rows]), np.concatenate([items, tasks]), np.concatenate([covered, gains])


def _rates_by_row(rows: Indices, gains: Floats, m: int) -> Floats:
    return cautious_rates(np.bincount(rows, gains, minlength=m).clip(0), np.bincount(rows, minlength=m))


def rates_alone(board: Board) -> Floats:
    rows, _, gains = _gains(board)
    return _rates_by_row(rows, gains, board.m)


def affordable(problem: Problem, committee: list[int]) -> NDArray[np.bool_]:
    """Who may join these members, and still leave enough of `max_cost` for the seats after."""
    settings, costs = problem.settings, problem.costs
    allowed = np.ones(len(problem.candidates), dtype=np.bool_)
    allowed[committee] = False
    if costs is not None and settings.max_cost is not None:
        cheapest = np.sort(costs[allowed])[: settings.k - len(committee)]
        spare = check_costs(costs, settings.max_cost * (1 + 2e-9), committee, settings.k)
        allowed &= cheapest[:-1].sum() + np.maximum(costs, cheapest[-1]) <= spare
    return allowed


def well_measured(board: Board, problem: Problem) -> NDArray[np.bool_]:
    """Who may be a member. Where fewer than k are known on enough tasks, half as many as the kth has will do."""
    counts = np.where(board.failures.hung, -1, board.tasks_known())
    kth = np.sort(counts)[-problem.settings.k :][0]
    enough: Floats | int = ENOUGH_TASKS
    if isinstance(board, BinaryBoard):  # a record that only the budget kept short is a fair sample, so half will do
        enough = np.where((board.cells == UNKNOWN).any(axis=1), ENOUGH_TASKS, ENOUGH_TASKS / 2)
    fit: NDArray[np.bool_] = counts >= np.minimum(enough, min(kth, kth / 2))
    fit[problem.included] = True
    return fit


def well_measured_of(pool: Indices, board: Board, problem: Problem) -> Indices:
    """Those of this pool, and whoever else it takes to make a committee."""
    fit = well_measured(board, problem)
    if fit[pool].all():
        return pool
    order = np.lexsort((-rates_alone(board), ~np.isin(np.arange(board.m), pool), ~fit))
    return np.union1d(pool[fit[pool]], first_of(order.tolist(), problem))


def fill_seats(board: Board, problem: Problem) -> None:
    """Complete the committee greedily, by how often each candidate covers what it is known to miss.

    Ties, which include having seen no miss at all, go to the candidate that is better alone.
    """
    if len(board.committee) >= problem.settings.k:
        return
    outcomes, fit = _gains(board), well_measured(board, problem)
    while len(board.committee) < problem.settings.k:
        allowed = affordable(problem, board.committee)
        board.committee.append(_best_addition(board, outcomes, allowed & fit if (allowed & fit).any() else allowed))


def seat(board: Board, leader: int) -> None:
    """Seat the leader, unless it has unknown outcomes, which may be what it leads by."""
    if isinstance(board, BinaryBoard) and (board.cells[leader] == UNKNOWN).any():
        leader = _best_addition(board, _gains(board), np.isin(np.arange(board.m), board.outsiders()))
    board.committee.append(leader)


def _best_addition(board: Board, outcomes: tuple[Indices, Indices, Floats], allowed: NDArray[np.bool_]) -> int:
    rows, items, gains = outcomes
    tried = (board.status(items) == MISSED) & ~np.isin(rows, board.committee)
    alone, rescue = _rates_by_row(rows, gains, board.m), _rates_by_row(rows[tried], gains[tried], board.m)
    return int(np.lexsort((-alone, -rescue, ~allowed))[0])


def cautious_best(
    gains: NDArray[np.floating | np.bool_],
    unknown: NDArray[np.bool_],
    starts: list[list[int]],
    problem: Problem,
    pool: Indices,
) -> list[int]:
    """From each of these committees of the pool, swap members with an eye on unknown outcomes; and take the best."""
    limit = problem.settings.max_cost
    costs = np.zeros(len(pool)) if problem.costs is None or limit is None else problem.costs[pool]
    places = (np.searchsorted(pool, list(dict.fromkeys([*problem.included, *start]))).tolist() for start in starts)
    found = (improved(gains, unknown, each, len(problem.included), costs, (limit or 0) * (1 + 2e-9)) for each in places)
    return list(pool[max(found)[1]].tolist())


def _best_first(board: Board) -> list[int]:
    order = board.estimates.singles or np.argsort(-rates_alone(board), kind="stable").tolist()
    return sorted(order, key=board.failures.hung.__getitem__)


def best_single(board: Board) -> int:
    return _best_first(board)[0]


def best_singles(board: Board, problem: Problem) -> list[int]:
    """The obvious committee: the included members, and then whoever looks best alone."""
    return first_of(_best_first(board), problem)


def first_of(order: list[int], problem: Problem) -> list[int]:
    """The included members, and then the first in this order that `max_cost` allows."""
    committee = problem.included
    while len(committee) < problem.settings.k:
        allowed = affordable(problem, committee)
        committee.append(next(row for row in order if allowed[row]))
    return committee
