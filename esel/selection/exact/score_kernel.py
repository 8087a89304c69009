"""The Lagrangian bound of one node, for the mean of the best member's score. This is the p-median problem.

Give each task a multiplier u, no lower than the members' best score on it. The seats left can then reach at most the
sum of u, plus the largest sums of what one candidate scores above u. With the best u this is the bound of the linear
program. The volume algorithm looks for it on scores cut to 16 bits, which is several times quicker. The bound is then
added up on the whole scores, so it holds whatever those steps did.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from esel.selection.exact.compiled import helper, in_place
from esel.selection.exact.instance import Integers
from esel.selection.exact.nodes import (
    BEST,
    IN,
    MAX_CHARGE,
    WORK,
    Costs,
    Statuses,
    charge,
    fix,
    list_free,
    overspending,
    seat,
    sum_of_largest,
)

Fine = NDArray[np.int32]
Coarse = NDArray[np.int16]

UNIT = 256  # a subgradient of 1, in `direction`
SHARE = 1 << 20  # in `shares`, of a candidate that is always among the largest
MEMORY = 3  # each subgradient makes up 2 ** -MEMORY of the direction
ROUNDING = 1.5  # about the most that cutting the scores takes from the bound, for each task
PACE = 0.3  # the first step, as a multiple of Polyak's


class ScoreTable(NamedTuple):
    fine: Fine  # candidates x tasks: the score above that of the included members
    coarse: Coarse  # the same, shifted right
    shift: int
    costs: Costs
    spare: float
    # The rest is scratch space.
    free: Integers
    values: Integers
    shares: Integers  # how often each candidate has lately been among the largest
    limits: Fine  # for each task: the members' best score, the best that is still possible, and a row to work in
    low: Coarse
    high: Coarse
    trial: Coarse
    solvers: Coarse
    direction: Coarse


@helper
def _raise(levels: Fine, row: Fine) -> int:
    """Raise each level to the row's score. Returns their sum."""
    total = 0
    for task in range(len(levels)):
        levels[task] = max(levels[task], row[task])
        total += levels[task]
    return total


@helper
def _exact_bound(table: ScoreTable, levels: Fine, listed: int, left: int, room: float, price: float) -> int:
    total = 0
    for task in range(len(levels)):
        total += levels[task]
    for place in range(listed):
        row, value = table.fine[table.free[place]], -total
        for task in range(len(levels)):
            value += max(row[task], levels[task])
        table.values[table.free[place]] = value
    total += charge(table.values, table.free, listed, table.costs, room, price)
    return total + sum_of_largest(table.values, table.free, listed, left)


@helper
def _rough_bound(table: ScoreTable, listed: int, left: int, room: float, price: float) -> int:
    trial, total = table.trial, np.int32(0)
    for task in range(len(trial)):
        total = np.int32(total + trial[task])
    for place in range(listed):
        row, value = table.coarse[table.free[place]], np.int32(0)
        for task in range(len(trial)):
            value = np.int32(value + max(row[task], trial[task]))
        table.values[table.free[place]] = int(value - total) << table.shift
    bound = (int(total) << table.shift) + charge(table.values, table.free, listed, table.costs, room, price)
    return bound + sum_of_largest(table.values, table.free, listed, left)


@helper
def _turn(table: ScoreTable, multipliers: Coarse, left: int, memory: int) -> int:
    """Blend the subgradient at the trial point into the direction. Returns the squared length of what can move."""
    trial, solvers, direction, low, high = table.trial, table.solvers, table.direction, table.low, table.high
    for task in range(len(trial)):
        solvers[task] = -1
    for place in range(left):
        row = table.coarse[table.free[place]]
        for task in range(len(trial)):
            solvers[task] += row[task] > trial[task]
    length, bits = 0, np.int16(memory & 7)
    for task in range(len(trial)):
        slope = np.int16(UNIT * min(solvers[task], np.int16(8)))
        move = direction[task] = np.int16(direction[task] + (np.int16(slope - direction[task]) >> bits))
        blocked = ((move > 0) & (multipliers[task] >= high[task])) | ((move < 0) & (multipliers[task] <= low[task]))
        length += np.int32(0) if blocked else np.int32(np.int32(move) * np.int32(move))  # type: ignore[assignment]
    return length


@helper
def _step(table: ScoreTable, multipliers: Coarse, rate: float) -> None:
    factor = np.int32(min(rate, 64.0) * 4096)
    trial, direction, low, high = table.trial, table.direction, table.low, table.high
    for task in range(len(trial)):
        moved = np.int32(multipliers[task] + (np.int32(direction[task] * factor + 2048) >> 12))
        trial[task] = min(max(moved, np.int32(low[task])), np.int32(high[task]))


@helper
def _descend(
    table: ScoreTable, multipliers: Coarse, price: float, listed: int, left: int, room: float, beat: int, steps: int
) -> tuple[float, int]:
    """Move the multipliers toward a lower bound. Returns the cost limit's multiplier, and the steps taken."""
    free, shares, quantum = table.free, table.shares, float(1 << table.shift)
    weight = np.sqrt(len(multipliers) * left / 4)  # of the cost limit, against one task
    lowest, pace, rate, drift = 1 << 62, PACE, 0.0, 0.0
    for step in range(steps):
        _step(table, multipliers, rate)
        charged = min(max(0.0, price + rate * drift * weight * quantum), MAX_CHARGE)
        bound = _rough_bound(table, listed, left, room, charged)
        if bound < lowest:
            lowest, price, pace = bound, charged, min(2.0, 1.2 * pace)
            for task in range(len(multipliers)):
                multipliers[task] = table.trial[task]
        else:
            pace *= 0.9
        gap = (lowest - beat) / quantum + ROUNDING * len(multipliers)
        if gap <= 0:
            return price, step + 1
        memory = min(MEMORY, (step + 1) // 2)
        for place in range(listed):
            shares[free[place]] += (SHARE * (place < left) - shares[free[place]]) >> memory
        length = _turn(table, multipliers, left, memory)
        drift += (UNIT * weight * overspending(free, left, table.costs, room) - drift) / (1 << memory)
        rate = (
            pace * UNIT * (gap + len(multipliers)) / (length + (drift * drift if price > 0 or drift > 0 else 0.0) + 1)
        )
    return price, steps


@in_place
def relax(
    table: ScoreTable,
    status: Statuses,
    seats: int,
    multipliers: Coarse,
    price: float,
    steps: int,
    state: Integers,
    best: Statuses,
) -> tuple[int, float, int]:
    """A bound on the node's committees above `state[BEST]`, the cost limit's multiplier, and whom to branch on.

    It rules candidates out in `status`, moves the `multipliers`, and writes a better committee to `best`.
    """
    free, n = table.free, len(multipliers)
    listed, left, room = list_free(status, table.costs, table.spare, seats, free)
    if listed < left:
        return -1, price, -1
    reached, top, levels = table.limits[0], table.limits[1], table.limits[2]
    for task in range(n):
        reached[task] = 0
    for candidate in range(len(status)):
        if status[candidate] == IN:
            _raise(reached, table.fine[candidate])
    state[WORK] += n * (2 * listed + seats)
    bound = _exact_bound(table, reached, listed, left, room, 0.0) if left <= 2 else 1 << 62
    if left > 1 and listed > left and bound > state[BEST]:
        if left == 2:
            listed = fix(table.values, free, listed, left, bound - state[BEST] - 1, status)
        for task in range(n):
            top[task] = reached[task]
        ceiling = 0
        for place in range(listed):
            ceiling = _raise(top, table.fine[free[place]])
        bound = min(bound, ceiling)
        if bound <= state[BEST]:
            return bound, price, -1
        for task in range(n):
            table.low[task], table.high[task] = reached[task] >> table.shift, top[task] >> table.shift
        price, taken = _descend(table, multipliers, price, listed, left, room, state[BEST], steps)
        state[WORK] += taken * n * (listed + left + 20) // 4
        for task in range(n):
            between = max(reached[task], np.int32(multipliers[task] << table.shift))
            levels[task] = top[task] if table.low[task] < table.high[task] <= multipliers[task] else between
        relaxed = _exact_bound(table, levels, listed, left, room, price)
        bound = min(bound, relaxed)
        if bound > state[BEST]:
            listed = fix(table.values, free, listed, left, relaxed - state[BEST] - 1, status)
    if bound <= state[BEST]:
        return bound, price, -1
    value, spent = _raise(reached, reached), 0.0
    for place in range(left):
        value, spent = _raise(reached, table.fine[free[place]]), spent + table.costs[free[place]]
    if value > state[BEST] and spent <= room:
        state[BEST] = value
        seat(status, free, left, best)
    if left <= 1 or listed == left:
        return -1, price, -1
    member, most = free[0], -1
    for place in range(listed):
        share = table.shares[free[place]]
        merit = share * (SHARE * 3 // 2 - share)
        if merit > most:
            member, most = free[place], merit
    return bound, price, member
