"""The exhaustive scan: every committee's value, in shards of lexicographic ranks that can be scored anywhere.

Ranks are Python integers, so no count wraps. Of equal committees the lowest rank wins, however work is split.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from esel.selection.exact.instance import Incumbent, Instance, Integers, Question, build, check_bytes
from esel.selection.exact.scan_kernel import LANES, LINE, RUNS, Bytes, Counts, scan_range, tabulate
from esel.selection.exact.vectors import GROUP, RUN
from esel.selection.exact.work import ResumableWork

SHARD_WORDS = 1 << 30  # a fraction of a second; checkpoints count in these
MAX_TABLE_BYTES = 16 << 20  # longer suffixes pay only while their table stays in cache


def unrank(rank: int, m: int, size: int) -> list[int]:
    members, candidate = [], 0
    for left in range(size, 0, -1):
        while rank >= (following := math.comb(m - candidate - 1, left - 1)):
            rank, candidate = rank - following, candidate + 1
        members.append(candidate)
        candidate += 1
    return members


@dataclass(frozen=True)
class Tally:
    histogram: dict[int, int]  # committees, by tasks covered
    top: list[tuple[int, int]]  # tasks covered and rank, best first


@dataclass(frozen=True)
class Scanner:
    """What a worker needs. A shard is its first rank and its length."""

    instance: Instance
    seats: int
    keep: int

    @cached_property
    def _width(self) -> int:
        """Members in a suffix: as many as fit, while their table is little work beside the scan."""
        m, each, width = self.instance.bits.shape[1], self.instance.base.nbytes, 1
        most = min(MAX_TABLE_BYTES // each, math.comb(m, self.seats) // 64)
        while width < self.seats and math.comb(m, width + 1) <= most:
            width += 1
        return width

    @cached_property
    def _suffixes(self) -> tuple[Integers, Counts, Bytes]:
        bits = self.instance.bits
        n_rivals, m, n_words = bits.shape
        suffixes = np.fromiter(itertools.combinations(range(m), self._width), dtype=(np.int64, (self._width,)))
        padding = -len(suffixes) % RUN  # goes in front, since every range ends with the last suffix
        firsts = padding + np.searchsorted(suffixes[:, 0], np.arange(m + 1))
        suffixes = np.pad(suffixes, ((padding, 0), (0, 0)), mode="edge")
        counts = np.zeros((n_rivals, len(suffixes)), dtype=np.uint16 if 64 * n_words < 1 << 16 else np.uint32)
        shape = (n_rivals, -(-len(suffixes) // (RUN * RUNS)) * (self.seats > 1), (64 * n_words + 1) * LINE)
        check_bytes(math.prod(shape))
        memory = np.zeros(math.prod(shape) + LINE, dtype=np.uint8)
        misses = memory[-memory.ctypes.data % LINE :][: math.prod(shape)].reshape(shape)  # aligned lines load faster
        tabulate(bits, self.instance.base, suffixes, counts, misses)
        return firsts, counts, misses

    def __call__(self, shard: tuple[int, int]) -> Tally:
        (rank, length), instance = shard, self.instance
        (firsts, alone, misses), m = self._suffixes, instance.bits.shape[1]
        members = unrank(rank, m, self.seats)
        prefix, suffix = np.array(members[: -self._width], dtype=np.int64), members[-self._width :]
        later = sum(math.comb(m - 1 - member, self._width - place) for place, member in enumerate(suffix))
        start = firsts[-1] - 1 - later
        n_bits = 64 * instance.bits.shape[2]
        unions, sums = (np.repeat(first[None], len(prefix) + 1, axis=0) for first in (instance.base, alone))
        offsets, histogram = np.empty(n_bits + GROUP, dtype=np.int64), np.zeros((n_bits + 1) * LANES, dtype=np.int64)
        counts, places = np.full(self.keep, -1), np.zeros(self.keep, dtype=np.int64)
        scan_range(
            instance.bits, misses, firsts, prefix, start, length, unions, sums, offsets, histogram, counts, places
        )
        totals = histogram.reshape(-1, LANES).sum(axis=1)
        return Tally(
            {instance.offset + int(count): int(totals[count]) for count in np.flatnonzero(totals)},
            [(instance.offset + int(c), rank + int(place)) for c, place in zip(counts, places, strict=True) if c >= 0],
        )


class Scan(ResumableWork):
    """Owns the histogram and the best committees so far."""

    def __init__(self, question: Question, keep: int) -> None:
        self._rows = question.free
        self._ceiling = question.n_tasks
        instance = build(question)
        self.solver = Scanner(instance, question.seats, keep)
        self._seats, self._keep = question.seats, keep
        self.total = math.comb(len(self._rows), question.seats)
        self.words_each = instance.base.size
        self.shard_size = max(1, SHARD_WORDS // max(self.words_each, 4))
        self.histogram: Counter[int] = Counter()
        self._top: list[tuple[int, int]] = []
        super().__init__()

    @property
    def n_shards(self) -> int:
        return -(-self.total // self.shard_size)

    def shard(self, number: int) -> tuple[int, int]:
        start = number * self.shard_size
        return start, min(self.shard_size, self.total - start)

    def _merge(self, number: int, outcome: Tally) -> None:
        self.histogram.update(outcome.histogram)
        self._top = sorted(self._top + outcome.top, key=lambda entry: (-entry[0], entry[1]))[: self._keep]

    def _state(self) -> Any:
        return {"histogram": sorted(self.histogram.items()), "top": self._top}

    def _restore(self, state: Any) -> None:
        self._merge(0, Tally(dict(state["histogram"]), [(count, rank) for count, rank in state["top"]]))

    def plan(self) -> object:
        return ["exhaustive", self.shard_size, self._keep]

    def progress(self) -> tuple[int, int, int | None]:
        return self.histogram.total(), self.total, self._top[0][0] if self._top else None

    def top(self) -> list[Incumbent]:
        bound = self._top[0][0] if self.finished else self._ceiling
        return [
            Incumbent(self._rows[unrank(rank, len(self._rows), self._seats)].tolist(), count, bound)
            for count, rank in self._top
        ]
