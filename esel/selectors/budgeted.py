"""Greedy selection on a fixed number of paid queries, by successive halving.

The budget is split evenly over the open seats, and a seat's share over stages. A stage takes the next tasks
in the board's order, finds those that the committee misses, tries the surviving candidates on them and keeps
the better half. Known cells are free, and what a stage leaves goes to the later ones.

With too few rounds for that, there are fewer stages and each keeps a smaller fraction.
"""

import math

import numpy as np

from esel.selectors.board import MISSED, UNASKED, Asking, Board, Ending, Indices
from esel.selectors.estimates import rank
from esel.settings import Settings


def budgeted(board: Board, settings: Settings) -> Asking[Ending]:
    meter = board.meter
    limited = False
    while seats := settings.k - len(board.committee):
        everyone = np.arange(len(board.cells))
        unsolved = np.flatnonzero(np.isin(board.status(), (MISSED, UNASKED)))
        costs = (board.cells == UNASKED).sum(axis=0)[unsolved].cumsum()
        affordable = unsolved[costs <= meter.budget]
        if len(affordable) == len(unsolved) or meter.rounds_left < 2 * seats:
            # There is nothing to save, or no time to adapt: buy whole tasks and take the best.
            limited |= len(affordable) < len(unsolved)
            meter.contenders = len(board.outsiders())
            if meter.rounds_left >= 1:
                yield from board.buy_block(everyone, affordable)
            meter.committee_reads += board.testing_reads(affordable)
            meter.candidate_reads += meter.contenders * len(affordable)
            board.committee.append(int(rank(board, board.outsiders())[0]))
        else:
            limited = True
            rounds = meter.rounds_left if math.isinf(meter.rounds_left) else meter.rounds_left // seats
            board.committee.append((yield from _halve(board, meter.budget / seats, rounds)))
    return Ending(limited, False, "The budgeted method carries no guarantee; judge it by the held-out check.")


def _halve(board: Board, allowance: float, rounds: float) -> Asking[int]:
    """The winner of one seat, for at most `allowance` queries and `rounds` rounds."""
    meter = board.meter
    survivors = board.outsiders()
    stages = max(1, math.ceil(math.log2(len(survivors))))
    at_once = rounds < stages * (len(board.committee) + 1)
    if at_once:
        stages = int(min(stages, rounds // (2 if board.committee else 1)))
    keep_back = meter.budget - allowance
    start = 0
    for left in range(stages, 0, -1):
        meter.contenders = len(survivors)
        start = yield from _stage(board, survivors, start, (meter.budget - keep_back) / left, at_once)
        keep = min(math.ceil(len(survivors) / 2), math.ceil(len(survivors) ** (1 - 1 / left)))
        survivors = rank(board, survivors)[:keep]
    return int(survivors[0])


def _stage(board: Board, survivors: Indices, start: int, allowance: float, at_once: bool) -> Asking[int]:
    """Try the survivors on the committee's misses from task `start` on. Returns the first task not reached."""
    meter = board.meter
    keep_back = meter.budget - max(allowance, 0)
    tasks = np.arange(start, board.n_tasks)
    trial_costs = (board.cells[survivors, start:] == UNASKED).sum(axis=0)

    # Test the committee on as many tasks as the allowance is expected to cover, trials included.
    status = board.status()
    miss_rate = (np.sum(status == MISSED) + 1) / (np.sum(status >= MISSED) + 2)
    undecided = status[start:] == UNASKED
    test_costs = (board.cells[board.committee, start:] == UNASKED).sum(axis=0) * undecided
    expected = test_costs + trial_costs * np.where(undecided, miss_rate, status[start:] == MISSED)
    yield from board.test_committee(tasks[expected.cumsum() <= meter.budget - keep_back], at_once=at_once)

    status = board.status()[start:]
    costs = np.where(status == UNASKED, np.inf, trial_costs * (status == MISSED))
    reached = tasks[costs.cumsum() <= max(meter.budget - keep_back, 0)]
    missed = reached[status[: len(reached)] == MISSED]
    yield from board.buy_block(survivors, missed)
    meter.committee_reads += board.testing_reads(reached)
    meter.candidate_reads += len(survivors) * len(missed)
    return start + len(reached)
