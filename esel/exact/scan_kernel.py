"""The inner loop of the exhaustive scan.

A committee is a prefix, whose union is kept, and a suffix of one or two members from a table of ready-made
unions. The table is stored word-major and in lexicographic order, so all the suffixes that can follow a prefix
are one contiguous run, which the CPU counts several at a time.
"""

import numpy as np

from esel.exact.compiled import inlined, kernel, popcount
from esel.exact.instance import Integers, Words

BLOCK = 1024  # suffixes scored at once; their counts stay in the first-level cache
LANES = 4  # copies of the histogram, so that equal values in a row do not wait for each other


@inlined
def _count(table: Words, unions: Words, rival: int, live: Integers, start: int, size: int, counts: Integers) -> None:
    """The tasks on which the prefix covers this rival, with each of `size` suffixes from `start` on.

    Indices are unsigned and nothing is sliced: a check for negatives, or a reference count, would cost as much
    as the counting.
    """
    n_live = 0
    for word in range(len(live)):
        live[n_live] = word
        n_live += ~unions[-1, rival, word] != 0
    full, first, done = 64 * (len(live) - n_live), np.uint64(start), n_live % 4
    for place in range(np.uint64(size)):
        counts[place] = full
    for spare in range(done):
        a = live[spare]
        ua = unions[-1, rival, a]
        for place in range(np.uint64(size)):
            counts[place] += popcount(ua | table[rival, a, first + place])
    for group in range(done, n_live, 4):
        a, b, c, d = live[group], live[group + 1], live[group + 2], live[group + 3]
        ua, ub, uc, ud = unions[-1, rival, a], unions[-1, rival, b], unions[-1, rival, c], unions[-1, rival, d]
        for place in range(np.uint64(size)):
            at = first + place
            pair = popcount(ua | table[rival, a, at]) + popcount(ub | table[rival, b, at])
            counts[place] += pair + popcount(uc | table[rival, c, at]) + popcount(ud | table[rival, d, at])


@kernel
def scan_range(
    bits: Words,
    base: Words,
    table: Words,
    firsts: Integers,
    prefix: Integers,
    start: int,
    total: int,
    histogram: Integers,
    top_counts: Integers,
    top_places: Integers,
) -> None:
    """Score `total` committees, from `prefix` with suffix number `start`, in lexicographic order.

    `firsts[c]` is the first suffix whose members are all c or later. The best are kept in descending order, the
    earlier of equals first, with their distance from the start.
    """
    n_rivals, m, n_words = bits.shape
    depth, n_suffixes = len(prefix), table.shape[2]
    last = m - 1 if n_suffixes == m else m - 2
    unions = np.empty((depth + 1, n_rivals, n_words), dtype=np.uint64)
    unions[0] = base
    counts, others = np.empty(BLOCK, dtype=np.int64), np.empty(BLOCK, dtype=np.int64)
    live = np.empty(n_words, dtype=np.int64)
    bar, changed, done = top_counts[-1], 0, 0
    while True:
        for level in range(changed, depth):
            for rival in range(n_rivals):
                for word in range(n_words):
                    unions[level + 1, rival, word] = unions[level, rival, word] | bits[rival, prefix[level], word]
        while start < n_suffixes and done < total:
            size = min(BLOCK, n_suffixes - start, total - done)
            _count(table, unions, 0, live, start, size, counts)
            for rival in range(1, n_rivals):
                _count(table, unions, rival, live, start, size, others)
                for place in range(size):
                    counts[place] = min(counts[place], others[place])
            highest = 0
            for place in range(size):
                highest = max(highest, counts[place])
            for place in range(0, size - LANES + 1, LANES):
                for lane in range(LANES):
                    histogram[np.uint64(counts[np.uint64(place + lane)] * LANES + lane)] += 1
            for place in range(size - size % LANES, size):
                histogram[np.uint64(counts[place] * LANES)] += 1
            for place in range(size * (highest > bar)):
                count = counts[place]
                if count > bar:
                    slot = len(top_counts) - 1
                    while slot and top_counts[slot - 1] < count:
                        top_counts[slot], top_places[slot] = top_counts[slot - 1], top_places[slot - 1]
                        slot -= 1
                    top_counts[slot], top_places[slot] = count, done + place
                    bar = top_counts[-1]
            start, done = start + size, done + size
        if done == total:
            return
        changed = depth - 1
        while prefix[changed] == last - depth + changed:
            changed -= 1
        prefix[changed] += 1
        for level in range(changed + 1, depth):
            prefix[level] = prefix[level - 1] + 1
        start = firsts[prefix[-1] + 1]
