"""The held-out check: the committee's coverage on tasks that selection never saw, with an interval."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.special import betaincinv

from esel.selectors.board import SOLVED, UNASKED, UNKNOWN, Asking, Board, Cells, Exhausted

CONFIDENCE = 0.95
WAVES = 4


def check(board: Board, *, at_once: bool) -> Asking[int]:
    """Test the committee on the first tasks of the board, as many as can be paid for. Returns how many.

    A task is started only if it can be finished however the members do. Otherwise the tasks left undecided
    would be the hard ones. What a wave saves by early successes pays for the next.
    """
    paid_before = board.meter.distinct
    with suppress(Exhausted):
        for _ in range(1 if at_once else WAVES):
            worst = (board.cells[board.committee] == UNASKED).sum(axis=0) * (board.status() == UNASKED)
            taken = int((worst.cumsum() <= board.meter.budget).sum())
            yield from board.test_committee(np.arange(taken), at_once=at_once)
    undecided = np.flatnonzero(board.status() == UNASKED)
    taken = int(undecided[0]) if len(undecided) else board.n_tasks
    board.meter.check_reads += max(board.testing_reads(np.arange(taken)), board.meter.distinct - paid_before)
    return taken


def interval(status: Cells, units: Sequence[str]) -> list[float]:
    """A Clopper-Pearson interval for coverage, in which a cluster counts as one observation.

    Clusters of unequal size count for fewer (Kish's effective number). The interval spans both ways in which
    the unknown tasks could have come out.
    """
    if not len(status):
        return [0.0, 1.0]
    n = len(units) ** 2 / sum(size**2 for size in Counter(units).values())
    least = float(np.mean(status == SOLVED))
    most = float(np.mean((status == SOLVED) | (status == UNKNOWN)))
    tail = (1 - CONFIDENCE) / 2
    low = betaincinv(n * least, n * (1 - least) + 1, tail) if least > 0 else 0
    high = betaincinv(n * most + 1, n * (1 - most), 1 - tail) if most < 1 else 1
    return [float(low), float(high)]
