"""Depth-first branch and bound for coverage, with Lagrangian bounds.

Give each uncovered task a multiplier u from 0 to 1. The seats left can then add at most the sum of 1 - u, plus the
largest sums of u over one candidate's tasks. With every u at 1 this is the sum of the best gains, and with the best u
it is the bound of the linear program. Subgradient steps lower it, starting from the parent's multipliers.

Each level of the stack has its own copy of the tasks that are still open, so nodes get cheaper with depth. A task is
a column of 16-bit words, with a bit for each candidate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from esel.selection.exact.compiled import helper, in_place
from esel.selection.exact.instance import Integers
from esel.selection.exact.nodes import (
    BEST,
    DEPTH,
    IN,
    MAX_CHARGE,
    OUT,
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
from esel.selection.exact.vectors import SHORTS, sum_where

Shorts = NDArray[np.int16]
Columns = NDArray[np.uint16]

UNIT = 32  # a subgradient of 1, in `direction`
PACE = 1.5  # a step, as a multiple of Polyak's
OUTLOOK = 1.5  # steps go on while the latest progress, this many times over, would prune the node
MOST_STEPS = 300


class CoverageLevels(NamedTuple):
    """Level 0 is the whole table, and the search starts at level 1."""

    columns: Columns  # levels x words x tasks
    multipliers: Shorts  # levels x tasks, from 0 to `one`
    prices: Costs  # the multiplier of the cost limit
    sizes: Integers  # open tasks, or -1 until they are copied from the level before
    counts: Integers  # covered tasks
    gains: Integers  # levels x candidates
    one: int
    # The rest is scratch space.
    free: Integers
    values: Integers
    shares: Integers  # how often each candidate has lately been among the largest
    places: NDArray[np.uint32]
    marks: Shorts
    direction: Shorts
    saved: Shorts


@helper
def _padded(size: int) -> int:
    return (size + SHORTS - 1) // SHORTS * SHORTS


@helper
def _copy_open_tasks(levels: CoverageLevels, depth: int, status: Statuses) -> None:
    """Those that no member solves and some free candidate does."""
    source, target, marks, places = levels.columns[depth - 1], levels.columns[depth], levels.marks, levels.places
    size = levels.sizes[depth - 1]
    for task in range(_padded(size)):
        marks[task] = 0
    for word in range(len(source)):
        members, allowed = 0, 0
        for bit in range(min(SHORTS, len(status) - SHORTS * word)):
            members |= (status[SHORTS * word + bit] == IN) << bit
            allowed |= (status[SHORTS * word + bit] != OUT) << bit
        for task in range(_padded(size)):
            flags = source[word, task]
            marks[task] |= 2 * (np.uint16(flags & members) != 0) + (np.uint16(flags & allowed) != 0)
    kept, count = 0, levels.counts[depth - 1]
    for task in range(size):
        places[np.uint64(kept)] = task
        kept += marks[task] == 1
        count += marks[task] >> 1
    for word in range(len(source)):
        for task in range(kept):
            target[word, task] = source[word, places[task]]
        for task in range(kept, _padded(kept)):
            target[word, task] = 0
    before, after = levels.multipliers[depth - 1], levels.multipliers[depth]
    for task in range(kept):
        after[task] = before[places[task]]
    for task in range(kept, _padded(kept)):
        after[task] = levels.one
    levels.sizes[depth], levels.counts[depth], levels.prices[depth] = kept, count, levels.prices[depth - 1]


@helper
def _weigh(weights: Shorts, columns: Columns, size: int, free: Integers, listed: int, sums: Integers) -> None:
    for place in range(listed):
        candidate = np.uint64(free[place])
        sums[candidate] = sum_where(weights, columns[candidate >> np.uint64(4)], free[place] & 15, size)


@helper
def _count_solvers(columns: Columns, size: int, free: Integers, first: int, solvers: Shorts) -> None:
    """For each task, how many of the `first` of the list solve it."""
    for task in range(size):
        solvers[task] = 0
    for place in range(first):
        word, bit = columns[free[place] >> 4], np.uint16(1 << (free[place] & 15))
        for task in range(size):
            solvers[task] += np.uint16(word[task] & bit) != 0


@helper
def _turn(direction: Shorts, multipliers: Shorts, solvers: Shorts, size: int, one: int) -> tuple[int, int]:
    """Add the subgradient to 3/4 of the direction. Returns its squared length, and the tasks that have a solver."""
    length, solved = 0, 0
    top = np.int16(one)
    for start in range(0, size, 4096):  # so few that 32 bits hold the sums
        squares, hits = np.int32(0), np.int32(0)
        for task in range(np.uint64(start), np.uint64(min(size, start + 4096))):
            slope = np.int16(UNIT - UNIT * min(solvers[task], np.int16(5)))
            move = np.int16(slope + (np.int16(direction[task] * 3 + 2) >> 2))
            blocked = ((move > 0) & (multipliers[task] == top)) | ((move < 0) & (multipliers[task] == 0))
            move = direction[task] = np.int16(0) if blocked else move
            squares, hits = np.int32(squares + np.int32(move * move)), np.int32(hits + (solvers[task] > 0))
        length, solved = length + squares, solved + hits  # type: ignore[assignment]
    return length, solved


@helper
def _step(direction: Shorts, multipliers: Shorts, size: int, one: int, rate: float) -> int:
    """Returns the sum of 1 - u."""
    factor, top, total = np.int32(min(rate, 1000.0) * 1024), np.int32(one), 0
    for task in range(size):
        moved = np.int32(multipliers[task] + (np.int32(direction[task] * factor + 512) >> 10))
        multipliers[task] = min(max(moved, np.int32(0)), top)
        total += top - multipliers[task]
    return total


@helper
def _relax(
    levels: CoverageLevels,
    status: Statuses,
    listed: int,
    left: int,
    costs: Costs,
    room: float,
    state: Integers,
    best: Statuses,
) -> tuple[int, int]:
    """Lower the bound until the node is pruned or progress is slow. Returns it, and how many candidates stay free."""
    depth, one, free, values = state[DEPTH], levels.one, levels.free, levels.values
    columns, multipliers, count = levels.columns[depth], levels.multipliers[depth], levels.counts[depth]
    size, price = _padded(levels.sizes[depth]), levels.prices[depth]
    for task in range(size):
        levels.direction[task] = 0
    for place in range(listed):
        levels.shares[free[place]] = 0
    rest = _step(levels.direction, multipliers, size, one, 0.0)
    lowest, earlier, drift, steps, period = 1 << 60, 1 << 60, 0.0, 0, 3 + left // 2
    while True:
        state[WORK] += (listed + left + 30) * (size + 64) // SHORTS
        _weigh(multipliers, columns, size, free, listed, values)
        bound = count * one + rest + charge(values, free, listed, costs, room, price)
        bound += sum_of_largest(values, free, listed, left)
        slack = bound - (state[BEST] + 1) * one
        if slack < 0:
            return bound // one, listed
        listed = fix(values, free, listed, left, slack, status)
        if bound < lowest:
            lowest, levels.prices[depth] = bound, price
            for task in range(size):
                levels.saved[task] = multipliers[task]
        _count_solvers(columns, size, free, left, levels.marks)
        length, solved = _turn(levels.direction, multipliers, levels.marks, size, one)
        excess = overspending(free, left, costs, room)
        if count + solved > state[BEST] and excess <= 0:
            state[BEST] = count + solved
            seat(status, free, left, best)
        steps += 1
        for place in range(left):
            levels.shares[free[place]] += steps
        gap = lowest - (state[BEST] + 1) * one
        if gap < 0 or steps > MOST_STEPS or (steps % period == 0 and (earlier - lowest) * OUTLOOK <= gap):
            break
        if steps % period == 0 or steps == 1:
            earlier = lowest
        weight = 2.0 * left  # of the cost limit, against one task
        drift = UNIT * weight * excess + 0.75 * drift if price > 0 or excess > 0 else 0.0
        rate = PACE * UNIT * (gap + one / 2) / (length + drift * drift + 1)
        rest = _step(levels.direction, multipliers, size, one, rate)
        price = min(max(0.0, price + rate * drift * weight), MAX_CHARGE)
    for task in range(size):
        multipliers[task] = levels.saved[task]
    return lowest // one, listed


@helper
def _mark_unsolved(columns: Columns, size: int, candidate: int, marks: Shorts) -> None:
    word, bit = columns[candidate >> 4], np.uint16(1 << (candidate & 15))
    for task in range(size):
        marks[task] = np.uint16(word[task] & bit) == 0


@helper
def _try_pairs(
    levels: CoverageLevels, status: Statuses, listed: int, costs: Costs, room: float, state: Integers, best: Statuses
) -> None:
    """Fill the last two seats. In order of falling gain, most pairs fall short even if they share no task."""
    depth, free = state[DEPTH], levels.free
    columns, gains, size = levels.columns[depth], levels.gains[depth], _padded(levels.sizes[depth])
    sum_of_largest(gains, free, listed, listed)
    for place in range(listed - 1):
        first = free[place]
        count = levels.counts[depth] + gains[first]
        if count + gains[free[place + 1]] <= state[BEST]:
            break
        _mark_unsolved(columns, size, first, levels.marks)
        for second in free[place + 1 : listed]:
            if count + gains[second] <= state[BEST]:
                break
            state[WORK] += (size + 64) // SHORTS
            total = count + sum_where(levels.marks, columns[second >> 4], second & 15, size)
            if total > state[BEST] and costs[first] + costs[second] <= room:
                state[BEST] = total
                seat(status, free, 0 * listed, best)  # a literal 0 would compile it again
                best[first] = best[second] = IN


@in_place
def dive(
    levels: CoverageLevels,
    statuses: Statuses,
    bounds: Integers,
    costs: Costs,
    spare: float,
    seats: int,
    state: Integers,
    best: Statuses,
    until: int,
) -> None:
    """Search until the stack is empty or `state[WORK]` reaches `until`."""
    free, marks = levels.free, levels.marks
    while state[DEPTH] and state[WORK] < until:
        depth = state[DEPTH]
        status, gains, columns = statuses[depth], levels.gains[depth], levels.columns[depth]
        listed, left, room = list_free(status, costs, spare, seats, free)
        state[WORK] += 4 * len(status)
        if listed < left or bounds[depth] <= state[BEST]:
            state[DEPTH] -= 1
            continue
        if depth == 1 and levels.sizes[depth] < 0:
            _copy_open_tasks(levels, depth, status)
            for task in range(_padded(levels.sizes[depth])):
                marks[task] = 1
            _weigh(marks, columns, _padded(levels.sizes[depth]), free, listed, gains)
        bound = levels.counts[depth] + sum_of_largest(gains, free, listed, left)
        if left == 1 and bound > state[BEST]:
            state[BEST] = bound
            seat(status, free, left, best)
        if bound > state[BEST]:
            listed = fix(gains, free, listed, left, bound - state[BEST] - 1, status)
            if levels.sizes[depth] < 0:
                _copy_open_tasks(levels, depth, status)
                state[WORK] += levels.sizes[depth - 1] * (len(columns) + 2)
            bound = min(bound, levels.counts[depth] + levels.sizes[depth])
        member = free[0]
        if bound > state[BEST] and left == 2:
            _try_pairs(levels, status, listed, costs, room, state, best)
            bound = state[BEST]
        if bound > state[BEST] and left > 3:  # with fewer seats, trying each candidate is quicker
            relaxed, listed = _relax(levels, status, listed, left, costs, room, state, best)
            bound = min(bound, relaxed)
            for place in range(listed):
                if gains[free[place]] * levels.shares[free[place]] > gains[member] * levels.shares[member] or not place:
                    member = free[place]
        bounds[depth] = min(bounds[depth], bound)
        if bound <= state[BEST]:
            state[DEPTH] -= 1
            continue

        # The next level takes the member. This one goes on without it, and without any whom it could replace.
        size = _padded(levels.sizes[depth])
        _mark_unsolved(columns, size, member, marks)
        _weigh(marks, columns, size, free, listed, levels.gains[depth + 1])
        state[WORK] += listed * (size + 64) // SHORTS
        for candidate in range(len(status)):
            statuses[depth + 1, candidate] = status[candidate]
        statuses[depth + 1, member] = IN
        for place in range(listed):
            if levels.gains[depth + 1, free[place]] == 0 and costs[free[place]] >= costs[member]:
                status[free[place]] = OUT
        levels.sizes[depth + 1], levels.counts[depth + 1] = -1, levels.counts[depth] + gains[member]
        bounds[depth + 1] = bounds[depth]
        state[DEPTH] += 1
