"""What the Lagrangian searches for coverage and for theta share.

A node gives each candidate a status, and stands for every way to fill the seats left from the free ones. Candidates
are numbered in order of rising cost. A bound has the form of a constant plus the largest `left` of some values, one
for each free candidate. Values are integers, so a bound is exact for its multipliers, however those were rounded.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from esel.selection.exact.compiled import helper
from esel.selection.exact.instance import Integers

Statuses: TypeAlias = NDArray[np.int8]
Costs: TypeAlias = NDArray[np.float64]

FREE, IN, OUT = range(3)
DEPTH, BEST, WORK = range(3)  # places in `state`
MAX_CHARGE = 2.0**45  # for all the money left; below this, a float's error is far less than 1


@helper
def list_free(status: Statuses, costs: Costs, spare: float, seats: int, free: Integers) -> tuple[int, int, float]:
    """List the free candidates that can be afforded. Returns how many, the seats left and the money left."""
    listed = 0
    for candidate in range(len(status)):
        free[listed] = candidate
        listed += status[candidate] == FREE
        if status[candidate] == IN:
            seats, spare = seats - 1, spare - costs[candidate]
    dearest = spare
    for place in range(min(seats - 1, listed)):
        dearest -= costs[free[place]]
    while listed and costs[free[listed - 1]] > dearest:
        listed -= 1
        status[free[listed]] = OUT
    return listed, seats, spare


@helper
def charge(values: Integers, free: Integers, listed: int, costs: Costs, room: float, price: float) -> int:
    """Take from each value its cost's share of `price`, rounded down. Returns what the money left is worth."""
    if price <= 0 or room <= 0:
        return 0
    for place in range(listed):
        values[free[place]] -= int(costs[free[place]] / room * price)
    return int(price) + 2


@helper
def overspending(free: Integers, left: int, costs: Costs, room: float) -> float:
    """What the first `left` cost beyond the money left, as a share of it. It is 0 where there is no limit."""
    if not 0 < room < np.inf:
        return 0.0
    spent = 0.0
    for place in range(left):
        spent += costs[free[place]]
    return (spent - room) / room


@helper
def sum_of_largest(values: Integers, free: Integers, listed: int, left: int) -> int:
    """It also moves those `left` to the front of the list, largest first."""
    for place in range(1, listed):
        candidate, slot = free[place], min(place, left - 1)
        if place < left or values[candidate] > values[free[slot]]:
            free[place] = free[slot]
            while slot and values[free[slot - 1]] < values[candidate]:
                free[slot] = free[slot - 1]
                slot -= 1
            free[slot] = candidate
    total = 0
    for place in range(left):
        total += values[free[place]]
    return total


@helper
def fix(values: Integers, free: Integers, listed: int, left: int, slack: int, status: Statuses) -> int:
    """After `sum_of_largest`, rule out those who would lower the bound by more than `slack`. Returns how many stay."""
    least, kept = values[free[left - 1]] - slack, left
    for place in range(left, listed):
        candidate = free[kept] = free[place]
        if values[candidate] < least:
            status[candidate] = OUT
        else:
            kept += 1
    return kept


@helper
def seat(status: Statuses, free: Integers, count: int, target: Statuses) -> None:
    """Write the node to `target`, with the first `count` of the list as members."""
    for candidate in range(len(status)):
        target[candidate] = status[candidate]
    for place in range(count):
        target[free[place]] = IN
