"""How much of a judge's verdicts goes by length alone.

A reply's score against the reference's is regressed on how much longer it is, with a level for each candidate that a
prior holds near a tie. So a candidate's replies of different lengths tell the most. Where it is always longer by about
as much, length and quality cannot be told apart, and most of its lead is put down to length.
"""

import math
from typing import NamedTuple

import numpy as np

from esel.core.outcomes import Flags, Floats

SPREAD_OF_LEVELS, SPREAD_OF_SLOPES = 0.12, 0.5
SHORT = 20  # characters that are added to both lengths, so that two short replies are alike
CAUTION = 0.25  # the most of the slope that is added for the doubt about it


class LengthBias(NamedTuple):
    slope: float  # of the score, for a far longer reply; never below 0
    error: float

    @property
    def cautious(self) -> float:
        return self.slope + min(self.error, CAUTION * self.slope)


def longer_by(ours: str, theirs: str) -> float:
    """From -1 to 1. Twice the length gives 0.6."""
    return math.tanh(math.log((len(ours) + SHORT) / (len(theirs) + SHORT)))


def length_bias(scores: Floats, longer: Floats, known: Flags) -> LengthBias:
    """Of candidates x tasks."""
    known = known & ~np.isnan(longer) & ~np.isnan(scores)
    if not (rows := known.any(axis=1)).any():
        return LengthBias(0, 0)
    known, counts = known[rows], known[rows].sum(axis=1)
    leads, longer = np.where(known, scores[rows] - 0.5, 0), np.where(known, longer[rows], 0)
    lead, length = leads.sum(axis=1) / counts, longer.sum(axis=1) / counts
    leads, longer = known * (leads - lead[:, None]), known * (longer - length[:, None])
    noise = ((leads**2).sum() + 0.25) / (counts.sum() + 1)
    weights = 1 / (SPREAD_OF_LEVELS**2 + noise / counts)
    precision = (longer**2).sum() / noise + weights @ length**2 + 1 / SPREAD_OF_SLOPES**2
    slope = ((longer * leads).sum() / noise + weights @ (length * lead)) / precision
    return LengthBias(max(0.0, float(slope)), 1 / math.sqrt(precision))
