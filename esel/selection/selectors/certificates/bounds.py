"""Upper bounds on how many more tasks a rival committee covers than ours. `docs/methods.md` has the argument.

A cell that is not known to be missed counts as solved for the rival. So each bound is at least what the whole table
would give, and it holds whichever cells were bought, in whatever order, and whichever replies are still out.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, SOLVED, Cells, Floats, Indices
from esel.selection.exact.instance import Integers, Words, pack
from esel.selection.feedback.board import joint

UNIT = 64  # weights are whole numbers of this fraction of a task, rounded against the certificate
LARGEST_BET = 0.6
RATES = (1.1, 1.5, 2.2, 3.3, 5)  # of sampling, as multiples of the least that a bet allows


@dataclass(frozen=True)
class WeightedTasks:
    """The tasks that a bound looks at, and what each counts for."""

    tasks: Indices
    lost: Integers  # where the reference covers the task, and the rival misses it
    gained: Integers  # where the rival covers it, and the reference does not
    slack: int


def samples(keys: Floats, relevance: Floats, tolerated: int, delta: float) -> list[WeightedTasks]:
    """For each of a few bets, nested samples: a task is in one if its key is below the rate times its relevance.

    The keys must be uniform and independent of the rest. Relevance is 1 wherever the reference is not known to cover.
    """
    n, count = len(keys), 1
    for _ in range(2):  # the number of bets sets the slack of each, and so how many are of use
        threshold = math.log(count / delta)
        least = max(tolerated / 2, threshold / LARGEST_BET)
        count = max(1, math.floor(math.log2(n / 2 / least)) + 1)
    threshold, found = math.log(count / delta), []
    levels, level_of = np.unique(relevance, return_inverse=True)
    for slack in (least * 2**step for step in range(count)):
        bet = threshold / slack
        for rate in (factor * -math.expm1(-bet) for factor in RATES):
            if rate >= 1:
                break
            chances = np.minimum(1, rate * levels)
            tasks = np.flatnonzero(keys < chances[level_of])
            lost = [math.floor(UNIT * math.log1p(math.expm1(bet) / chance) / bet) for chance in chances.tolist()]
            gained = math.ceil(-UNIT * math.log1p(math.expm1(-bet) / rate) / bet)
            weights = np.array(lost)[level_of[tasks]], np.full(len(tasks), gained)
            found.append(WeightedTasks(tasks, *weights, math.ceil(UNIT * slack)))
    return found


class Bounds:
    """Owns the known misses as bitsets. A rival's bound is an offset, less the weights of the tasks that it misses.

    The first bound counts every task once, and is certain. Each of the others comes from one sample. An *entry* is one
    task in one bound.
    """

    def __init__(self, cells: Cells, ours: list[int], reference: list[int], sampled: list[WeightedTasks]) -> None:
        n, status, covers = cells.shape[1], joint(cells[reference]), joint(cells[ours]) == SOLVED
        behind = 0 if set(ours) == set(reference) else int((status != MISSED).sum() - covers.sum())
        tasks, weights, offsets = [np.arange(n)], [np.full(n, UNIT)], [UNIT * int((~covers).sum())]
        for sample in sampled:
            covered = status[sample.tasks] == SOLVED
            tasks.append(sample.tasks)
            weights.append(np.where(covered, sample.lost, sample.gained))
            offsets.append(sample.slack + int(sample.gained[~covered].sum()) + UNIT * behind)
        self.offsets: Integers = np.array(offsets, dtype=np.int64)
        self.tasks, self.weights = np.concatenate(tasks), np.concatenate(weights)
        self.owners = np.repeat(np.arange(len(tasks)), list(map(len, tasks)))

        # Entries of one bound and one weight share words.
        span = int(self.weights.max()) + 1
        kinds, kind_of, sizes = np.unique(self.owners * span + self.weights, return_inverse=True, return_counts=True)
        words, order = -(-sizes // 64), np.argsort(kind_of, kind="stable")
        bits = np.empty(len(order), dtype=np.intp)
        bits[order] = np.arange(len(order)) + np.repeat(64 * (words.cumsum() - words) - (sizes.cumsum() - sizes), sizes)
        self.word_weights: Integers = np.repeat(kinds % span, words).astype(np.int64)
        self.starts: Integers = np.searchsorted(np.repeat(kinds // span, words), np.arange(len(tasks) + 1))
        self._bits = np.full((len(tasks), n), -1, dtype=np.intp)
        self._bits[self.owners, self.tasks] = bits
        flags = np.zeros((len(cells), 64 * len(self.word_weights)), dtype=np.bool_)
        flags[:, bits] = (cells == MISSED)[:, self.tasks]
        self.missed: Words = pack(flags)

    def add_misses(self, rows: Indices, tasks: Indices) -> None:
        owners, places = np.nonzero(self._bits[:, tasks] >= 0)
        words, bits = np.divmod(self._bits[owners, tasks[places]], 64)
        np.bitwise_or.at(self.missed, (rows[places], words), np.uint64(1) << bits.astype(np.uint64))

    def each(self, rival: Indices) -> Integers:
        """Every bound for this rival, in `UNIT`s."""
        counts = np.bitwise_count(np.bitwise_and.reduce(self.missed[rival])) * self.word_weights
        return np.asarray(self.offsets - np.diff(np.append(0, counts.cumsum())[self.starts]))

    def gap(self, rival: Indices) -> int:
        """The most tasks by which this rival can be ahead."""
        return int(self.each(rival).min() // UNIT)


def relevance_of(miss_chances: NDArray[np.float32], reference: list[int], covered: NDArray[np.bool_]) -> Floats:
    """How likely a good rival is to differ from the reference on each task, in steps. It affects only the cost."""
    others = [np.prod(miss_chances[[row for row in reference if row != out]], axis=0) for out in reference]
    chance = np.max(others, axis=0) * miss_chances.mean(axis=0, dtype=np.float64)
    return np.where(covered, np.array([1 / 8, 1 / 2, 1, 2])[np.digitize(chance, [0.01, 0.1, 0.4])], 1)
