"""The inner loop of the exhaustive scan.

A committee is a prefix, whose union is kept, and a suffix of one or two members from a table of ready-made
unions. The table is stored word-major and in lexicographic order, so all the suffixes that can follow a prefix
are one contiguous run, which the CPU counts several at a time.
"""

import numpy as np

from esel.exact.compiled import kernel, popcount
from esel.exact.instance import Integers, Words

BLOCK = 1024  # suffixes scored at once; their counts stay in the first-level cache
LANES = 4  # copies of the histogram, so that equal values in a row do not wait for each other


@kernel
def _count(table: Words, union: Words, live: Integers, start: int, counts: Integers) -> None:
    """The tasks covered by `union` with each of the suffixes from `start` on."""
    size = len(counts)
    n_live = 0
    for word in range(len(union)):
        live[n_live] = word
        n_live += ~union[word] != 0
    full = 64 * (len(union) - n_live)
    for place in range(size):
        counts[place] = full
    done = 0
    while done + 4 <= n_live:
        a, b, c, d = live[done], live[done + 1], live[done + 2], live[done + 3]
        ua, ub, uc, ud = union[a], union[b], union[c], union[d]
        ta, tb, tc, td = table[a, start:], table[b, start:], table[c, start:], table[d, start:]
        for place in range(size):
            counts[place] += (
                popcount(ua | ta[place])
                + popcount(ub | tb[place])
                + popcount(uc | tc[place])
                + popcount(ud | td[place])
            )
        done += 4
    for word in live[done:n_live]:
        ua, ta = union[word], table[word, start:]
        for place in range(size):
            counts[place] += popcount(ua | ta[place])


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
            _count(table[0], unions[depth, 0], live, start, counts[:size])
            for rival in range(1, n_rivals):
                _count(table[rival], unions[depth, rival], live, start, others[:size])
                for place in range(size):
                    counts[place] = min(counts[place], others[place])
            for place in range(size):
                count = counts[place]
                histogram[np.uint64(count * LANES + (place & (LANES - 1)))] += 1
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
