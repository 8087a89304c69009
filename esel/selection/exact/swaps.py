"""A good committee, soon: tabu search that adds the most useful outsider and then drops the least useful member."""

import numpy as np

from esel.selection.exact.compiled import helper, in_place, popcount
from esel.selection.exact.instance import Integers, Words
from esel.selection.exact.nodes import IN, OUT, Costs, Statuses


@helper
def _add_shortfalls(
    bits: Words, wanted: Words, members: Integers, allowed: int, once: Words, losses: Integers, shortfalls: Integers
) -> int:
    """Against one rival, add each candidate's squared loss beyond `allowed`, were it to join or, if a member, to leave.

    Returns the members' own loss.
    """
    loss = 0
    for candidate in range(len(losses)):
        losses[candidate] = 0
    for word in range(len(wanted)):
        some, several = np.uint64(0), np.uint64(0)
        for member in members:
            several |= some & bits[word, member]
            some |= bits[word, member]
        missed = wanted[word] & ~some
        once[word] = wanted[word] & some & ~several
        loss += popcount(missed)
        if missed:
            for candidate in range(len(losses)):
                losses[candidate] -= popcount(missed & bits[word, candidate])
    for member in members:
        for word in range(len(wanted)):
            losses[member] += popcount(once[word] & bits[word, member])
    for candidate in range(len(losses)):
        beyond = max(0, loss + losses[candidate] - allowed)
        shortfalls[candidate] += beyond * beyond
    return loss


@in_place
def swap(
    bits: Words,
    wanted: Words,
    n_tasks: int,
    costs: Costs,
    spare: float,
    members: Integers,
    patience: int,
    seed: int,
    beat: int,
    best: Statuses,
    scratch: Integers,
    once: Words,
) -> int:
    """Go on from `members` until `patience` swaps in a row find nothing above `beat`. Returns the best count.

    `bits` is rivals x words x candidates, and `wanted` has each rival's tasks that the included members leave.
    `members` has a spare place at its end. A better committee is written to `best`.
    """
    seats, m = len(members) - 1, len(costs)
    losses, shortfalls, frozen = scratch[0], scratch[1], scratch[2]
    size, turn, last, worst = seats, 0, 0, n_tasks - beat
    while turn < last + 2 * patience or size > seats:
        turn += 1
        # Rivals that are nearly as bad as the worst count too, or most swaps would look alike.
        allowed = max(0, n_tasks - beat - 1) * 3 // 4 if len(bits) > 1 else 0
        worst, room, dearest = 0, spare, -np.inf
        for candidate in range(m):
            shortfalls[candidate] = 0
        for rival in range(len(bits)):
            loss = _add_shortfalls(bits[rival], wanted[rival], members[:size], allowed, once, losses, shortfalls)
            worst = max(worst, loss)
        for member in members[:size]:
            room, dearest = room - costs[member], max(dearest, costs[member])
        if size == seats and n_tasks - worst > beat and room >= 0:
            beat, last = n_tasks - worst, turn
            for candidate in range(m):
                best[candidate] = OUT
            for member in members[:size]:
                best[member] = IN
            if not worst:
                break
        if size == seats:
            for member in members[:size]:
                shortfalls[member] = -1
        choice, least = -1, (True, 1 << 62, 0)
        for place in range(m if size == seats else size):
            candidate = place if size == seats else members[place]
            fits = costs[candidate] <= room + dearest if size == seats else room + costs[candidate] >= 0
            seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
            key = (frozen[candidate] > turn, shortfalls[candidate], seed)
            if fits and shortfalls[candidate] >= 0 and key < least:
                choice, least = place, key
        if choice < 0:
            break
        if size == seats:
            members[size], frozen[choice] = choice, turn + 2 + 2 * ((seed >> 16) % (1 + seats // 4))
            size += 1
        else:
            size -= 1
            frozen[members[choice]] = turn + 2 + 2 * ((seed >> 16) % (2 + m // 8))
            members[choice] = members[size]
    return beat
