"""Greedy selection on a fixed number of paid queries, by successive halving.

The budget is split evenly over the open seats, and a seat's share over stages. A stage takes the next tasks
in the board's order, finds those that the committee misses, tries the surviving candidates on them and keeps
the better half. Known cells are free, and what a stage leaves goes to the later ones.

With too few rounds for that, there are fewer stages and each keeps a smaller fraction.
"""

import math

import numpy as np

from esel.problem import Problem
from esel.selectors.board import BinaryBoard
from esel.selectors.estimates import affordable, cautious_rates, fill_seats
from esel.selectors.exhaustive import erm
from esel.selectors.protocol import MISSED, SOLVED, UNASKED, Asking, Ending, Indices

NO_GUARANTEE = "The budgeted method carries no guarantee; judge it by the held-out check."


def budgeted(board: BinaryBoard, problem: Problem) -> Asking[Ending]:
    meter, k = board.meter, problem.settings.k
    if (whole_tasks := board.affordable_tasks()) == board.n_tasks:
        return (yield from erm(board, problem, whole=True))
    if meter.rounds_left < 2 * (k - len(board.committee)):  # no time to adapt: buy whole tasks, and take the best
        tasks = np.arange(max(1, whole_tasks))
        yield from board.buy_block(np.arange(board.m), tasks)
        meter.read(candidate=board.m * len(tasks))
        fill_seats(board, problem)
    while seats := k - len(board.committee):
        rounds = meter.rounds_left if math.isinf(meter.rounds_left) else meter.rounds_left // seats
        survivors = np.flatnonzero(affordable(problem, board.committee))
        board.committee.append((yield from _halve(board, survivors, meter.budget / seats, rounds)))
    return Ending(True, False, NO_GUARANTEE)


def _halve(board: BinaryBoard, survivors: Indices, allowance: float, rounds: float) -> Asking[int]:
    """The winner of one seat, for at most `allowance` calls and `rounds` rounds."""
    meter = board.meter
    stages = max(1, math.ceil(math.log2(len(survivors))))
    at_once = rounds < stages * (len(board.committee) + 1)
    if at_once:
        stages = int(max(1, min(stages, rounds // (2 if board.committee else 1))))
    keep_back = meter.budget - allowance
    start, ranked = 0, survivors
    for left in range(stages, 0, -1):
        meter.contenders = len(survivors)
        start = yield from _stage(board, survivors, start, (meter.budget - keep_back) / left, at_once)
        ranked = _rank(board, survivors)
        if not board.committee:  # those that last longer rank higher
            board.findings.singles = list(
                dict.fromkeys([*ranked.tolist(), *(board.findings.singles or range(board.m))])
            )
        survivors = ranked[: min(math.ceil(len(ranked) / 2), math.ceil(len(ranked) ** (1 - 1 / left)))]
    if len(ranked) > 1:
        board.findings.runners_up[int(ranked[0])] = (int(ranked[1]), _lead(board, ranked[:2]))
    return int(ranked[0])


def _stage(board: BinaryBoard, survivors: Indices, start: int, allowance: float, at_once: bool) -> Asking[int]:
    """Try the survivors on the committee's misses from task `start` on. Returns the first task not reached."""
    meter = board.meter
    keep_back = meter.budget - max(allowance, 0)
    tasks = np.arange(start, board.n_tasks)
    trial_costs = (board.cells[survivors, start:] == UNASKED).sum(axis=0) * board.price

    # Test the committee on as many tasks as the allowance is expected to cover, trials included.
    status = board.status(np.arange(board.n_tasks))
    miss_rate = (np.sum(status == MISSED) + 1) / (np.sum(status >= MISSED) + 2)
    undecided = status[start:] == UNASKED
    test_costs = (board.cells[board.committee, start:] == UNASKED).sum(axis=0) * undecided * board.price
    expected = test_costs + trial_costs * np.where(undecided, miss_rate, status[start:] == MISSED)
    yield from board.test_committee(tasks[expected.cumsum() <= meter.budget - keep_back], at_once=at_once)

    status = board.status(tasks)
    costs = np.where(status == UNASKED, np.inf, trial_costs * (status == MISSED))
    reached = tasks[costs.cumsum() <= max(meter.budget - keep_back, 0)]
    missed = reached[status[: len(reached)] == MISSED]
    paid = meter.distinct
    yield from board.buy_block(survivors, missed)
    tested = int((board.cells[board.committee, start : start + len(reached)] != UNASKED).sum())
    meter.read(committee=tested, candidate=max(len(survivors) * len(missed), meter.distinct - paid))
    return start + len(reached)


def _rank(board: BinaryBoard, candidates: Indices) -> Indices:
    """Best first, by how often they solve what the committee is known to miss; then by how good they are alone."""
    cells, missed = board.cells[candidates], board.status(np.arange(board.n_tasks)) == MISSED
    keys = [
        cautious_rates((part == SOLVED).sum(axis=1), (part >= MISSED).sum(axis=1)) for part in (cells, cells[:, missed])
    ]
    return candidates[np.lexsort([-key for key in keys])]


def _lead(board: BinaryBoard, pair: Indices) -> float:
    """The first's lead over the second, in standard errors, on the committee's misses that both were tried on."""
    first, second = board.block(pair, np.flatnonzero(board.status(np.arange(board.n_tasks)) == MISSED))
    wins, losses = (
        int(((ours == SOLVED) & (theirs == MISSED)).sum()) for ours, theirs in ((first, second), (second, first))
    )
    return (wins - losses) / math.sqrt(max(1, wins + losses))
