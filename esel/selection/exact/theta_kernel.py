"""Depth-first branch and bound for theta, with Lagrangian bounds.

A better committee may lose only so many tasks to any rival. So of any set of tasks now lost to one, it must win back
some number, the need. That gives an inequality: the members' gains on the set, each cut down to the need, add up to
the need. A node takes a few such sets for each rival, made of the tasks that the fewest candidates win. It is pruned
if, for some weights on these inequalities, the best candidates for the seats left fall short of their weighted sum.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from esel.selection.exact.compiled import helper, in_place, popcount
from esel.selection.exact.instance import Integers, Words
from esel.selection.exact.nodes import (
    BEST,
    DEPTH,
    IN,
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

ONE = 1024  # an inequality's need, once it is scaled
SETS = 6  # the most for one rival
PACE = 1.2  # a step, as a multiple of Polyak's
OUTLOOK = 2.0  # steps go on while the latest progress, this many times over, would prune the node
MOST_STEPS = 100
MAX_PRICE = 1000.0  # the weight of the cost limit, against all the inequalities


class ThetaLevels(NamedTuple):
    bits: Words  # rivals x words x candidates; each rival has its own order of tasks, hardest first
    n_tasks: int
    lost: Words  # levels x rivals x words
    weights: Costs  # of each rival's inequalities and, last, of the cost limit, as the latest node left them
    # The rest is scratch space.
    free: Integers
    values: Integers
    shares: Integers  # each candidate's values over the steps, the latest counting most
    losses: Integers
    winnable: Words
    terms: NDArray[np.int16]  # candidates x inequalities
    names: Integers  # each inequality's place in `weights`
    whole: NDArray[np.int16]  # `current`, scaled and rounded
    current: Costs  # the weights of this node's inequalities
    direction: Costs


@in_place
def compare(by_task: Costs, bars: Costs, orders: Integers, bits: Words) -> None:
    """Set the bits of `ThetaLevels`, from tasks x candidates scores and each rival's own scores and order of tasks."""
    for rival in range(len(bits)):
        for place in range(orders.shape[1]):
            task, words, bit = orders[rival, place], bits[rival, place >> 6], np.uint64(1) << np.uint64(place & 63)
            scores, bar = by_task[task], bars[rival, task]
            for candidate in range(len(words)):
                words[candidate] |= bit if scores[candidate] >= bar else np.uint64(0)


@helper
def _add_gains(tasks: np.uint64, words: Words, free: Integers, listed: int, gains: Integers) -> None:
    for place in range(listed):
        candidate = np.uint64(free[place])
        gains[candidate] += popcount(tasks & words[candidate])


@helper
def _add_inequalities(
    levels: ThetaLevels, rival: int, lost: Words, allowed: int, listed: int, left: int, status: Statuses, rows: int
) -> tuple[int, int]:
    """Returns how many there then are, and how many candidates stay free, which is 0 if one cannot be met."""
    bits, free, gains, winnable = levels.bits[rival], levels.free, levels.values, levels.winnable
    total = 0
    for word in range(len(lost)):
        reach = np.uint64(0)
        for place in range(listed if lost[word] else 0):
            reach |= bits[word, np.uint64(free[place])]
        winnable[word] = lost[word] & reach
        allowed -= popcount(lost[word] & ~reach)
        total += popcount(winnable[word])
    if allowed < 0:
        return rows, 0
    for place in range(listed):
        gains[free[place]] = 0
    taken, word, need = 0, 0, 1 + allowed // 2
    for number in range(SETS):
        size = total if number == SETS - 1 or left <= 2 else min(total, allowed + need)
        while taken < size:
            later = np.uint64(0)
            if taken + popcount(winnable[word]) > size:
                later = winnable[word]
                for _ in range(size - taken):
                    later &= later - np.uint64(1)
            tasks = winnable[word] ^ later
            if tasks:
                _add_gains(tasks, bits[word], free, listed, gains)
            taken, winnable[word] = taken + popcount(tasks), later
            word += later == 0
        need = size - allowed
        if size == total:
            slack = sum_of_largest(gains, free, listed, left) - need
            if slack < 0:
                return rows, 0
            listed = fix(gains, free, listed, left, slack, status)
        rate = (ONE << 32) // need + 1
        for place in range(listed):
            gain = min(gains[free[place]], need)
            levels.terms[free[place], rows] = min(ONE, (gain * rate >> 32) + (gain > 0))  # rounded up
        levels.names[rows] = rival * SETS + number
        rows, need = rows + 1, 2 * need + 1
        if size == total:
            break
    return rows, listed


@helper
def _relax(
    levels: ThetaLevels, status: Statuses, listed: int, left: int, costs: Costs, room: float, rows: int
) -> tuple[int, int]:
    """Look for weights that prune the node. Returns how many candidates stay free, 0 if it is, and the steps taken."""
    free, values, terms, weights, direction = levels.free, levels.values, levels.terms, levels.current, levels.direction
    for row in range(rows):
        weights[row] = levels.weights[levels.names[row]] + 0.1 / rows
        direction[row] = 0
    for place in range(listed):
        levels.shares[free[place]] = 0
    price, drift, steps, lowest, earlier = levels.weights[-1], 0.0, 0, np.inf, np.inf
    period = 3 + left // 2
    while True:
        total, need = 1e-12, 0
        for row in range(rows):
            total += weights[row]
        price, total = min(price / total, MAX_PRICE), 1 / total
        for row in range(rows):
            weights[row] *= total
            levels.whole[row] = int(weights[row] * 32000)
            need += levels.whole[row] * ONE
        for place in range(listed):
            value, own = np.int32(0), terms[free[place]]
            for row in range(rows):
                value = np.int32(value + np.int32(own[row] * levels.whole[row]))
            values[free[place]] = value
        slack = charge(values, free, listed, costs, room, price * need) - need
        slack += sum_of_largest(values, free, listed, left)
        steps += 1
        if slack < 0:
            listed = 0
            break
        listed = fix(values, free, listed, left, slack, status)
        for place in range(listed):
            levels.shares[free[place]] += steps * values[free[place]]
        lowest = min(lowest, slack / (need + 1))
        if steps > MOST_STEPS or (steps % period == 0 and (earlier - lowest) * OUTLOOK <= lowest):
            break
        if steps % period == 0 or steps == 1:
            earlier = lowest
        for row in range(rows):
            direction[row] = direction[row] * 0.625 + 1
        for place in range(left):
            own = terms[free[place]]
            for row in range(rows):
                direction[row] -= own[row] * (1 / ONE)
        excess = overspending(free, left, costs, room)
        drift = 2 * excess + drift * 0.625 if price > 0 or excess > 0 else 0.0
        length = drift * drift + 1e-9
        for row in range(rows):
            direction[row] = direction[row] if direction[row] > 0 or weights[row] > 0 else 0.0
            length += direction[row] * direction[row]
        rate = PACE * (lowest + 0.05) / length
        for row in range(rows):
            weights[row] = max(0.0, weights[row] + rate * direction[row])
        price = max(0.0, price + rate * drift * 2)
    for row in range(rows):
        levels.weights[levels.names[row]] = weights[row]
    levels.weights[-1] = price
    return listed, steps


@in_place
def dive(
    levels: ThetaLevels,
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
    bits, free, losses = levels.bits, levels.free, levels.losses
    n_rivals, n_words, m = bits.shape
    while state[DEPTH] and state[WORK] < until:
        depth = state[DEPTH]
        status, lost = statuses[depth], levels.lost[depth]
        listed, left, room = list_free(status, costs, spare, seats, free)
        state[WORK] += 4 * m + 4 * n_rivals * n_words
        if listed < left or bounds[depth] <= state[BEST]:
            state[DEPTH] -= 1
            continue
        allowed, worst = levels.n_tasks - state[BEST] - 1, 0
        for rival in range(n_rivals):
            loss = 0
            for word in range(n_words):
                loss += popcount(lost[rival, word])
            losses[rival] = loss
            worst = rival if loss > losses[worst] else worst
        if not left and losses[worst] <= allowed:
            state[BEST] = levels.n_tasks - losses[worst]
            seat(status, free, left, best)
        rows = 0 * left  # a literal 0 would make Numba compile the helpers twice
        # With two seats left, trying each candidate is quicker than a bound from all the rivals.
        for turn in range(0 if not left else 1 if left == 2 else n_rivals):
            rival = worst if turn == 0 else turn - (turn <= worst)
            if listed and losses[rival] > allowed:
                state[WORK] += listed * (2 * n_words + 30)
                rows, listed = _add_inequalities(levels, rival, lost[rival], allowed, listed, left, status, rows)
        member = free[0]
        if listed and rows and left > 2:
            listed, steps = _relax(levels, status, listed, left, costs, room, rows)
            state[WORK] += steps * (rows + 16) * (listed + 8 * left + 64) // 8
            for place in range(listed):
                if levels.shares[free[place]] > levels.shares[member] or not place:
                    member = free[place]
        if not listed or not left:
            state[DEPTH] -= 1
            continue

        for candidate in range(m):
            statuses[depth + 1, candidate] = status[candidate]
        statuses[depth + 1, member], status[member], bounds[depth + 1] = IN, OUT, bounds[depth]
        for rival in range(n_rivals):
            for word in range(n_words):
                levels.lost[depth + 1, rival, word] = lost[rival, word] & ~bits[rival, word, member]
        state[DEPTH] += 1
