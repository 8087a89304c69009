"""Searches for rival committees that no bound rejects. The arrays are those of `Bounds`."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from esel.selection.exact.compiled import helper, in_place, popcount
from esel.selection.exact.instance import Integers, Words

Bitsets: TypeAlias = tuple[Words, Integers, Integers, Integers]  # missed, word_weights, starts, offsets
Prices: TypeAlias = NDArray[np.float64]

HIGHEST = 1 << 60


@helper
def _bound(table: Bitsets, missed: Words, row: int, number: int) -> int:
    """One bound, for members who all miss `missed` and the candidate `row`."""
    bits, weights, starts, offsets = table
    total = offsets[number]
    for word in range(starts[number], starts[number + 1]):
        total -= weights[word] * popcount(missed[word] & bits[row, word])
    return int(total)


@helper
def _least(table: Bitsets, missed: Words, row: int, enough: int, order: Integers) -> int:
    """The least bound, or any that is at most `enough`. That one moves to the front of `order`."""
    least = HIGHEST
    for place in range(len(order)):
        least = min(least, _bound(table, missed, row, order[place]))
        if least <= enough:
            order[0], order[place] = order[place], order[0]
            break
    return least


@in_place
def climb(
    table: Bitsets, members: Integers, fixed: int, costs: Prices, spare: float, missed: Words, order: Integers
) -> int:
    """Swap the members after the `fixed` ones while that raises the least bound, and return it."""
    bits, size = table[0], len(members)
    seat = first = min(fixed, size - 1)
    settled, best = 0, -HIGHEST
    while settled < size - first:
        room, holder = spare, members[seat]
        for word in range(len(missed)):
            missed[word] = ~np.uint64(0)
        for other in range(size):
            if other != seat:
                room -= costs[members[other]]
                for word in range(len(missed)):
                    missed[word] &= bits[members[other], word]
        best = _least(table, missed, holder, -HIGHEST, order)
        for row in range(len(bits) if seat >= fixed else 0):
            free = costs[row] <= room
            for other in range(size):
                free = free and members[other] != row
            bound = _least(table, missed, row, best, order) if free else best
            if bound > best:
                best, members[seat] = bound, row
        settled = settled + 1 if members[seat] == holder else 1
        seat = seat + 1 if seat + 1 < size else first
    return best


@helper
def _prune(rows: Integers, count: int, gains: Integers, excess: Integers, seats: int, top: Integers) -> int:
    """Keep the rows that, with the largest gains of the others, could make up every bound's `excess`."""
    for number in range(len(excess)):
        if count < seats:
            return 0
        if excess[number] < 0:
            continue
        for place in range(seats):
            top[place] = 0
        for place in range(count):
            gain = gains[rows[place], number]
            for rank in range(seats if gain > top[seats - 1] else 0):
                if gain > top[rank]:
                    top[rank], gain = gain, top[rank]
        needed, kept = excess[number], 0
        for rank in range(seats - 1):
            needed -= top[rank]
        for place in range(count):
            if gains[rows[place], number] > needed:
                rows[kept] = rows[place]
                kept += 1
        count = kept
    return count if count >= seats else 0


@in_place
def branch(
    table: Bitsets,
    limit: int,
    costs: Prices,
    stack: tuple[Words, Integers, Integers, Integers, Integers, Prices],
    scratch: Integers,
    found: Integers,
    most_work: int,
) -> tuple[int, int]:
    """List the ways to fill the seats that leave every bound above `limit`. Returns how many, and the work done.

    The stack has a level for each seat. Its first holds what the seated members miss, the rows that may join, their
    number, and the spare cost. It stops early if `found` is full, or past `most_work`.
    """
    bits, weights, starts, offsets = table
    missed, rows, counts, gains, excess, spare = stack
    order, path, top = scratch[0, : len(offsets)], scratch[1], scratch[2]
    seats, depth, fresh, listed, work = len(counts), 0, True, 0, 0
    while depth >= 0 and work <= most_work:
        if depth == seats - 1:
            work += counts[depth] * (8 + starts[order[0] + 1] - starts[order[0]])
            for place in range(counts[depth]):
                path[depth] = row = rows[depth, place]
                if costs[row] <= spare[depth] and _least(table, missed[depth], row, limit, order) > limit:
                    for seat in range(seats):
                        found[listed, seat] = path[seat]
                    listed += 1
                    if listed == len(found):
                        return listed, work
            depth, fresh = depth - 1, False
            continue
        for number in range(len(offsets) if fresh else 0):
            own, shared = offsets[number], offsets[number]
            for word in range(starts[number], starts[number + 1]):
                by_all = missed[depth, word]
                own -= weights[word] * popcount(by_all)
                for place in range(counts[depth]):
                    if not by_all:
                        break
                    by_all &= bits[rows[depth, place], word]
                shared -= weights[word] * popcount(by_all)
            excess[depth, number] = limit - own
            if shared <= limit:  # not even all of them together would do
                counts[depth] = 0
            for place in range(counts[depth]):
                row = rows[depth, place]
                gains[depth, row, number] = _bound(table, missed[depth], row, number) - own
        work += counts[depth] * (4 * len(offsets) + fresh * len(weights))
        count = _prune(rows[depth], counts[depth], gains[depth], excess[depth], seats - depth, top)
        if not count:
            depth, fresh = depth - 1, False
            continue
        # Once the row with the largest gains has had its turn, the rest are the easiest to reject.
        chosen, most = 0, -1
        for place in range(count):
            total = 0
            for number in range(len(offsets)):
                total += gains[depth, rows[depth, place], number]
            if total > most:
                chosen, most = place, total
        path[depth] = row = rows[depth, chosen]
        rows[depth, chosen], counts[depth] = rows[depth, count - 1], count - 1
        fresh = costs[row] <= spare[depth]
        if fresh:
            for word in range(len(weights)):
                missed[depth + 1, word] = missed[depth, word] & bits[row, word]
            for place in range(count - 1):
                rows[depth + 1, place] = rows[depth, place]
            counts[depth + 1], spare[depth + 1] = count - 1, spare[depth] - costs[row]
            depth += 1
    return listed, work
