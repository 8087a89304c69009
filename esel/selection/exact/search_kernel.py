"""The inner loop of branch and bound.

A node takes its worst rival, and sorts the candidates still allowed by what they gain against it. Any better
committee must hold one that gains something, so child i takes the i-th and forbids those before it. Gains only
shrink as members join, so a child cannot beat its own gain plus the next few in the list, nor the union of the
list's remainder. The first descent is therefore the greedy committee.

The order of the search does not depend on the best found so far. So the first optimal committee in that order is
found however the tree is split.
"""

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Scores
from esel.selection.exact.compiled import copy, kernel, popcount
from esel.selection.exact.instance import Integers, Words

DEPTH, BEST, SIZE, EMITTED = range(4)  # places in `state`
LISTED, NEXT, COUNT, RIVAL, BOUND = range(5)  # columns of `nodes`


def undominated(scores: Scores, costs: NDArray[np.float64]) -> NDArray[np.bool_]:
    """False for a row that another matches on every task at no more cost. Of equal rows the first stays."""
    keep = np.ones(len(scores), dtype=np.bool_)
    _drop_dominated(scores, scores.sum(axis=1), costs, keep)
    return keep


@kernel
def _drop_dominated(scores: Scores, totals: Integers, costs: NDArray[np.float64], keep: NDArray[np.bool_]) -> None:
    for row in range(len(scores)):
        for other in range(len(scores)):
            ahead = totals[other] > totals[row] or costs[other] < costs[row] or other < row
            if keep[other] and ahead and totals[other] >= totals[row] and costs[other] <= costs[row]:
                task = 0
                while task < scores.shape[1] and scores[other, task] >= scores[row, task]:
                    task += 1
                if task == scores.shape[1]:
                    keep[row] = False
                    break


@kernel
def _joint(union: Words, member: Words, shifts: Integers) -> int:
    count = 0
    for word in range(len(shifts)):
        count += popcount(union[word] | member[word]) << shifts[word]
    return count


@kernel
def _affordable(path: Integers, costs: NDArray[np.float64], cheapest: Integers, seats: int, spare: float) -> bool:
    """Whether these members, with the cheapest others in the seats left, keep to the limit."""
    for member in path:
        spare -= costs[member]
    seats -= len(path)
    for filler in cheapest:
        if seats and filler not in path:
            spare, seats = spare - costs[filler], seats - 1
    return spare >= 0


@kernel
def search(
    bits: Words,
    shifts: Integers,
    prices: tuple[NDArray[np.float64], Integers, float],
    stack: tuple[Words, Integers, Integers, Integers, Integers, Integers],
    state: Integers,
    best_path: Integers,
    only: Integers,
    frontier: Integers,
    max_nodes: int,
) -> None:
    """Go on for at most `max_nodes` nodes. The search is over when `state[DEPTH]` is negative.

    It keeps to the subtree whose path starts with `only`. If `frontier` has rows, nodes of depth
    `frontier.shape[1] - 1` are written there, with their bounds, instead of being searched.
    """
    unions, lists, gains, reach, nodes, path = stack
    costs, cheapest, spare = prices
    n_rivals, _, n_words = bits.shape
    seats = len(path)
    depth, best = state[DEPTH], state[BEST]
    rest = np.empty(n_words, dtype=np.uint64)
    while depth >= 0 and max_nodes > 0:
        node, left = nodes[depth], seats - depth
        place, listed, rival = node[NEXT], node[LISTED], node[RIVAL]
        if place < 0:  # a new node: find its worst rival, and sort its candidates
            max_nodes -= 1
            count = 1 << 62
            for other in range(n_rivals):
                covered = _joint(unions[depth, other], unions[depth, other], shifts)
                if covered < count:
                    count, rival = covered, other
            if count > best:
                best, state[SIZE] = count, depth
                copy(path[:depth], best_path)
            for place in range(listed):
                candidate = lists[depth, place]
                gain = _joint(unions[depth, rival], bits[rival, candidate], shifts) - count
                while place and (gains[depth, place - 1], candidate) < (gain, lists[depth, place - 1]):
                    gains[depth, place], lists[depth, place] = gains[depth, place - 1], lists[depth, place - 1]
                    place -= 1
                gains[depth, place], lists[depth, place] = gain, candidate
            if left > 2 and count + gains[depth, : min(left, listed)].sum() > best:
                copy(unions[depth, rival], rest)
                for place in range(listed - 1, -1, -1):
                    for word in range(n_words):
                        rest[word] |= bits[rival, lists[depth, place], word]
                    reach[depth, place] = _joint(rest, rest, shifts)
            else:
                reach[depth, :listed] = 1 << 62
            place, node[COUNT], node[RIVAL] = 0, count, rival

        bound = node[COUNT]
        for ahead in range(place, min(place + left, listed)):
            bound += gains[depth, ahead]
        if place == listed or gains[depth, place] == 0 or min(bound, reach[depth, place], node[BOUND]) <= best:
            depth -= 1
            continue
        node[NEXT], node[BOUND] = place + 1, min(bound, reach[depth, place], node[BOUND])
        member = path[depth] = lists[depth, place]
        if depth < len(only) and member != only[depth]:
            continue
        if spare < np.inf and not _affordable(path[: depth + 1], costs, cheapest, seats, spare):
            continue
        if len(frontier) and depth + 2 == frontier.shape[1]:
            copy(path[: depth + 1], frontier[state[EMITTED]])
            frontier[state[EMITTED], -1] = node[BOUND]
            state[EMITTED] += 1
        elif left == 1:
            count = bound
            for other in range(n_rivals):
                if count > best and other != rival:
                    count = min(count, _joint(unions[depth, other], bits[other, member], shifts))
            if count > best:
                best, state[SIZE] = count, seats
                copy(path, best_path)
        else:
            # With one rival, a candidate that falls short even as the weakest of the best few is dropped.
            end = listed
            if n_rivals == 1 and place + left <= listed:
                needed = best + 1 - (bound - gains[depth, place + left - 1])
                while gains[depth, end - 1] < needed:
                    end -= 1
            for ahead in range(place + 1, end):
                lists[depth + 1, ahead - place - 1] = lists[depth, ahead]
            for other in range(n_rivals):
                for word in range(n_words):
                    unions[depth + 1, other, word] = unions[depth, other, word] | bits[other, member, word]
            depth += 1
            nodes[depth, LISTED], nodes[depth, NEXT], nodes[depth, BOUND] = end - place - 1, -1, node[BOUND]
    state[DEPTH], state[BEST] = depth, best
