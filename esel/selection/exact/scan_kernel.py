"""The inner loop of the exhaustive scan.

A committee is a prefix and a suffix of a few members. Suffixes are in lexicographic order, so all that can
follow a prefix are one contiguous range. Each length of prefix keeps the count of its committee with every suffix.
When a member joins the prefix, only the few tasks that it newly covers can change a count: each adds 1 for the
suffixes that miss it. A table has those misses as bits, a line of 512 suffixes for each task.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.selection.exact.compiled import helper, in_place, popcount
from esel.selection.exact.instance import Integers, Words
from esel.selection.exact.vectors import BYTES, GROUP, MOST_LINES, RUN, add_bits

Bytes = NDArray[np.uint8]
Counts = NDArray[Any]  # 16 or 32 bits, as the number of tasks needs

LINE = 64  # bytes, as in a line of the CPU's cache
RUNS = 8  # in a line; four share a vector, each with two bits of every byte
LANES = 8  # copies of the histogram, so that equal values in a row do not wait for each other


@helper
def _lowest_bit(word: Any) -> int:
    return popcount(~word & (word - np.uint64(1)))


@in_place
def tabulate(bits: Words, base: Words, suffixes: Integers, counts: Counts, misses: Bytes) -> None:
    """Each suffix's count with no prefix, and its bit in `misses`, which is rivals x lines x (tasks * LINE)."""
    for rival in range(len(bits)):
        for suffix in range(len(suffixes)):
            run = suffix // RUN
            byte, flag = run % RUNS // 4 * BYTES + suffix % BYTES, 1 << (run % 4 + suffix % RUN // BYTES * 4)
            for word in range(bits.shape[2]):
                missed = ~base[rival, word]
                for member in suffixes[suffix]:
                    missed &= ~bits[rival, member, word]
                counts[rival, suffix] += 64 - popcount(missed)
                while missed and misses.shape[1]:
                    misses[rival, run // RUNS, (64 * word + _lowest_bit(missed)) * LINE + byte] |= flag
                    missed &= missed - np.uint64(1)


@helper
def _join(member: Words, before: Words, after: Words, offsets: Integers) -> int:
    """List where the lines of the newly covered tasks start, in whole groups, filled up with an empty line."""
    listed = 0
    for word in range(len(member)):
        new, at = member[word] & ~before[word], np.uint64(listed)
        after[word] = before[word] | new
        listed += popcount(new)
        while new:
            for _ in range(GROUP):  # writing too many costs less than a branch that cannot be predicted
                offsets[at] = (64 * word + _lowest_bit(new)) * LINE
                new, at = new & (new - np.uint64(1)), at + np.uint64(1)
    for spare in range(GROUP):
        offsets[np.uint64(listed + spare)] = 64 * len(member) * LINE
    return (listed + GROUP - 1) // GROUP * GROUP


@helper
def _tally(scores: Counts, start: int, end: int, histogram: Integers) -> int:
    """Returns a number that none of these scores exceeds. Indices are unsigned, which saves a check for negatives."""
    whole, highest = start + (end - start) // LANES * LANES, scores[start]
    for first in range(start, whole, LANES):
        for lane in range(LANES):
            histogram[np.uint64(scores[np.uint64(first + lane)] * LANES + lane)] += 1
    for place in range(whole, end):
        histogram[np.uint64(scores[np.uint64(place)] * LANES + place - whole)] += 1
    for place in range(np.uint64(start // RUN * RUN), np.uint64(len(scores))):
        highest = max(highest, scores[place])
    return int(highest)


@in_place
def scan_range(
    bits: Words,
    misses: Bytes,
    firsts: Integers,
    prefix: Integers,
    start: int,
    total: int,
    unions: Words,
    counts: Counts,
    offsets: Integers,
    histogram: Integers,
    top_counts: Integers,
    top_places: Integers,
) -> None:
    """Score `total` committees, from `prefix` with suffix number `start`, in lexicographic order.

    `firsts[c]` is the first suffix whose members are all c or later. `unions` and `counts` have a level for each
    length of prefix, and come with level 0. The best are kept in descending order, the earlier of equals first,
    with their distance from the start.
    """
    depth, n_rivals, n_suffixes = len(prefix), len(bits), counts.shape[2]
    scores, changed, done = counts[depth, 0], 0, 0
    while True:
        for level in range(changed, depth):
            first_run = firsts[prefix[level] + depth - level] // RUN
            for rival in range(n_rivals):
                listed = _join(bits[rival, prefix[level]], unions[level, rival], unions[level + 1, rival], offsets)
                source, target = counts[level, rival], counts[level + 1, rival]
                for first in range(0, max(1, listed), MOST_LINES):
                    size = min(MOST_LINES, listed - first)
                    for run in range(np.uint64(first_run), np.uint64(n_suffixes // RUN)):
                        part = np.int64(run) & (RUNS - 1)
                        lines = misses[rival, run // np.uint64(RUNS), (part >> 2) * BYTES :]
                        add_bits(source, target, np.int64(run) * RUN, lines, part & 3, offsets, first, size)
                    source = target
        for rival in range(1, n_rivals):
            for place in range(np.uint64(start // RUN * RUN), np.uint64(n_suffixes)):
                scores[place] = min(scores[place], counts[depth, rival, place])
        end = min(n_suffixes, start + total - done)
        if _tally(scores, start, end, histogram) > top_counts[-1]:
            for place in range(start, end):
                if scores[place] > top_counts[-1]:
                    slot = len(top_counts) - 1
                    while slot and top_counts[slot - 1] < scores[place]:
                        top_counts[slot], top_places[slot] = top_counts[slot - 1], top_places[slot - 1]
                        slot -= 1
                    top_counts[slot], top_places[slot] = scores[place], done + place - start
        done += end - start
        if done == total:
            return
        changed = depth - 1
        while firsts[prefix[changed] + 1 + depth - changed] == n_suffixes:
            changed -= 1
        prefix[changed] += 1
        for level in range(changed + 1, depth):
            prefix[level] = prefix[level - 1] + 1
        start = firsts[prefix[-1] + 1]
