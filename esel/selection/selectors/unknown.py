"""Choosing where outcomes are unknown. They are not misses, but nothing says that they are missing at random.

A call that times out is more often one that would have been wrong, and a partial record is often of the easy tasks. So
the choice supposes that a candidate misses its unknown tasks `SUSPICION` times as often as its record suggests.
"""

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, UNASKED, UNKNOWN, Cells, Floats, Indices
from esel.selection.selectors.draws import random_shares

SUSPICION = 5
ASSUMED_MISSES = 2  # so that a short record without a miss proves little
UNDECIDED_PENALTY = 0.1  # of a task, so that between equals the one with fewer unknown outcomes wins
POOLED_CELLS = 20  # a candidate's share of unknown outcomes is drawn toward everyone's, as by so many cells


def suspected(misses: Floats | Indices, trials: Floats | Indices) -> Floats:
    """The rate at which to suppose a miss where the outcome is unknown."""
    return np.asarray(np.minimum(1, SUSPICION * (misses + ASSUMED_MISSES) / (trials + ASSUMED_MISSES)))


def credit_for_unknown(cells: Cells) -> Floats:
    """For each candidate, the chance of success to suppose for an unknown cell.

    Its record is read as it stands, and against how hard the others found the same tasks. The worse reading counts.
    """
    chances = np.zeros(len(cells))
    missed, known = (cells == MISSED).sum(axis=0), (cells >= MISSED).sum(axis=0)
    usual = missed.sum() / max(1, known.sum())
    for row in np.flatnonzero((cells == UNKNOWN).any(axis=1)).tolist():
        own_missed, own_known = cells[row] == MISSED, cells[row] >= MISSED
        hardness = (missed - own_missed + usual / 2) / (known - own_known + 1 / 2)
        trials = min(own_known.sum(), hardness[own_known].sum() / max(hardness[cells[row] == UNKNOWN].mean(), 1e-9))
        chances[row] = 1 - suspected(own_missed.sum(), trials)
    return chances


def improved(
    gains: NDArray[np.floating | np.bool_],
    unknown: NDArray[np.bool_],
    members: list[int],
    fixed: int,
    costs: Floats,
    limit: float,
) -> tuple[float, list[int]]:
    """The highest mean gain, less the penalty, that swaps reach; and its members. The first `fixed` ones stay."""
    members, shares, seat, settled = list(members), unknown.mean(axis=1), fixed, 0
    while True:
        teammates = members[:seat] + members[seat + 1 :]
        best = np.maximum(gains, gains[teammates].max(axis=0, initial=0))
        undecided = (unknown | unknown[teammates].any(axis=0)) & (best < 1)
        values = best.mean(axis=1, dtype=np.float64) - UNDECIDED_PENALTY * undecided.mean(axis=1)
        values -= 1e-9 * (shares + shares[teammates].sum())
        values[teammates], holder = -np.inf, members[seat]
        values[(costs + costs[teammates].sum() > limit) & (np.arange(len(costs)) != holder)] = -np.inf
        if values.max() > values[holder] + 1e-13:
            members[seat], settled = int(values.argmax()), 0
        if (settled := settled + 1) >= len(members) - fixed:
            return float(values[members[seat]]), members
        seat = seat + 1 if seat + 1 < len(members) else fixed


class Caution:
    """Owns which cells of a guessed table to take for unknown, and which of those to credit.

    Cells not yet asked are taken to come back unknown as often as the candidate's others did, less the `forgiven`.
    """

    def __init__(self, cells: Cells, seed: int, forgiven: int = 0) -> None:
        unknown, asked = np.maximum((cells == UNKNOWN).sum(axis=1) - forgiven, 0), (cells > UNASKED).sum(axis=1)
        rates = (unknown + POOLED_CELLS * np.median(unknown / np.maximum(asked, 1))) / (asked + POOLED_CELLS)
        lots = random_shares(seed, "unknown", 2 * cells.shape[1]).reshape(2, -1)
        self.unknown: NDArray[np.bool_] = (cells == UNKNOWN) | ((cells <= UNASKED) & (lots[0] < rates[:, None]))
        self._credited = lots[1] < credit_for_unknown(cells)[:, None]

    def applied(self, table: NDArray[np.bool_], rows: Indices) -> NDArray[np.bool_]:
        return np.where(self.unknown[rows], self._credited[rows], table)
