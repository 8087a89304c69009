"""The paper's greedy methods on a budget that cannot pay for their eliminations.

An elimination runs by the paper's rule for as long as its seat's share of the budget looks enough to finish it. If
not, the open seats share what is left, and each is filled by successive halving on the items that the committee misses.
"""

import math
from contextlib import suppress

import numpy as np

from esel.core.outcomes import MISSED, SOLVED, UNASKED, Cells, Floats, Indices
from esel.selection.feedback.board import Board
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.selectors.draws import Draws, Failures
from esel.selection.selectors.elimination import Elimination
from esel.selection.selectors.estimates import rates_alone, seat, success_rates

HALVED = Ending(
    True,
    False,
    "The paper's guarantee no longer applies: the budget cut the run short of what its rule needs, so the worse half "
    "of the candidates was dropped in turn.",
)
MOST_CELLS = 1 << 23  # looked at for one phase; bounds memory
LATER, LATER_PAIRWISE = 0.6, 1.0  # a seat's share of the budget, against the one before, whose outcomes it can use
PRIOR_ITEMS = 6  # what a candidate's record alone counts for, beside its rescues


class Unaffordable(Exception):
    """The paper's rule would overrun the budget. It has left these candidates for the open seat."""

    def __init__(self, active: Indices) -> None:
        self.active = active


def eliminate(board: Board, elimination: Elimination, failures: Failures, last: int, seats: int) -> Asking[None]:
    """The paper's rule, in the budget's share for one of so many `seats`. It raises `Unaffordable` in good time."""
    meter = board.meter
    allowance = meter.available / seats / _phases(elimination.pool)
    while meter.available < board.calls_to_finish():
        paid = meter.distinct
        try:
            with meter.limited_to(allowance):
                return (yield from elimination.run(failures, last, meter))
        except Exhausted:
            if meter.rounds_left < 1:
                raise
        # Later seats are asked only about what the first ones miss, so they need less.
        allowance = _calls_left(board, elimination, failures, last)
        if allowance > 2 * meter.available / (seats + 1) or meter.distinct == paid:
            raise Unaffordable(elimination.active)
        allowance = max(allowance, _price(board) * elimination.pool)
    yield from elimination.run(failures, last, meter)


def _phases(candidates: int) -> int:
    return max(1, (candidates - 1).bit_length())


def _price(board: Board) -> int:
    return board.calls_per_query.of_task(1, 1)


def _calls_left(board: Board, elimination: Elimination, failures: Failures, last: int) -> float:
    """About what the rule will still cost, if the rates stay as they are. A repeated draw is free."""
    ends, rate = elimination.likely_ends(last), failures.miss_rate
    items = max(1, rate * board.n_items)
    fresh = items * (math.exp(-elimination.r / items) - np.exp(-ends / items))
    return math.ceil(float(fresh.sum() + len(board.committee) * fresh.max() / rate) * _price(board))


def shared_order(board: Board, draws: Draws) -> Indices:
    """The items that every seat takes, in order, so that each can use what the others bought."""
    items = draws.read(0, int(min(4 * board.n_items, 4 * board.meter.available + 1024, MOST_CELLS // 8)))
    if board.n_items > board.n_tasks:  # a pair's weight is in how often it is drawn
        return items
    items = np.concatenate([items, np.arange(board.n_tasks)])
    return items[np.sort(np.unique(items, return_index=True)[1])]


def fill_by_halving(board: Board, k: int, order: Indices, active: Indices | None = None) -> Asking[None]:
    """`active` is who is left for the first open seat, if not everyone."""
    meter, later = board.meter, LATER_PAIRWISE if isinstance(board, PairBoard) else LATER
    while seats := k - len(board.committee):
        with meter.limited_to(meter.available / sum(later**step for step in range(seats)), meter.rounds_left / seats):
            yield from _halve(board, order, board.outsiders() if active is None else active)
        active = None


def _halve(board: Board, order: Indices, active: Indices) -> Asking[None]:
    meter, alone = board.meter, rates_alone(board)
    phases = int(max(1, min(_phases(len(active)), meter.rounds_left / (1 + bool(board.committee)))))
    for left in range(phases, 0, -1):
        meter.contenders = len(active)
        with suppress(Exhausted), meter.limited_to(meter.available / left):
            yield from _try_on_failures(board, order[: MOST_CELLS // len(active)], active, left)
        outcomes = board.block(active, order[board.status(order) == MISSED][: MOST_CELLS // len(active)])
        keep = math.ceil(len(active) ** (1 - 1 / left) - 1e-9)
        active = active[np.lexsort((-alone[active], -_rescue_rates(outcomes, alone[active])))[:keep]]
    seat(board, int(active[0]))


def _try_on_failures(board: Board, order: Indices, active: Indices, phases: int) -> Asking[None]:
    """Spend what the meter allows: first on finding items that the committee misses, and then on trying these there."""
    meter, members = board.meter, len(board.committee)
    at_once = meter.rounds_left < phases * (members + 1)
    status, unasked = board.status(order), (board.block(active, order) == UNASKED).sum(axis=0)
    miss_rate = ((status == MISSED).sum() + 1) / ((status >= MISSED).sum() + 2)
    tests = members if at_once else min(members, 1 + miss_rate * members)
    costs = np.where(status == UNASKED, tests + miss_rate * unasked, (status == MISSED) * unasked)
    reach = 1 + int(np.searchsorted(costs.cumsum(), meter.available / _price(board)))
    yield from board.test_committee(order[:reach], at_once=at_once)
    missed, paid = board.status(order) == MISSED, meter.distinct
    failures = order[missed][: 1 + np.searchsorted(unasked[missed].cumsum(), 2 * meter.available)]  # some are repeats
    try:
        yield from board.buy_block(active, failures)
    finally:
        meter.read(candidate=int(min(meter.distinct - paid, meter.reads_left)))


def audit_by_halving(board: PairBoard) -> Asking[Floats | None]:
    """The committee's rate against each rival, on more tasks for the worse rivals. None if the caps allow no task."""
    meter, rivals, rates, count = board.meter, board.outsiders(), np.ones(board.m), 0
    members, paid, alone = len(board.committee), meter.distinct, rates_alone(board)
    phases = int(max(1, min(_phases(len(rivals)) - 1, meter.rounds_left / members)))
    for left in range(phases, 0, -1):
        price = board.calls_per_query.of_task(members + len(rivals), members - 1 + len(rivals))
        tasks = np.arange(min(board.n_tasks, count + int(min(meter.available / left / price, board.n_tasks))))
        with suppress(Exhausted):
            champions, doubtful = yield from board.find_champions(np.array(board.committee), tasks)
            items = board.items(tasks[:, None], rivals)
            yield from board.buy(np.repeat(champions, len(rivals)), items.ravel())
            rates[rivals], count = success_rates(board.champion_covers(champions, doubtful, items.T)), len(tasks)
        if count:
            ease = count * rates[rivals] - PRIOR_ITEMS * alone[rivals]
            rivals = rivals[np.argsort(ease, kind="stable")[: max(2, math.ceil(len(rivals) / 2))]]
    meter.read(committee=int(min(meter.distinct - paid, meter.reads_left)))
    return rates if count else None


def _rescue_rates(outcomes: Cells, alone: Floats) -> Floats:
    """Items that only some were asked count for less. With few items, the record alone counts too."""
    shared, solved, asked = (outcomes != UNASKED).all(axis=0), outcomes == SOLVED, outcomes != UNASKED
    prior = (
        alone.clip(1e-3) / alone.clip(1e-3).mean() * (solved[:, shared].sum() + 0.5) / (len(alone) * shared.sum() + 1)
    )
    rescues, trials = (each.sum(axis=1) + each[:, shared].sum(axis=1) for each in (solved, asked))
    return np.asarray((rescues + PRIOR_ITEMS * prior) / (trials + PRIOR_ITEMS))
