"""Posterior samples of a partly known table of scores, from a Gaussian model with one factor: how easy each task is."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

from esel.core.outcomes import Flags, Floats, Indices
from esel.selection.policy.sample import Credits

STEPS = 15  # of expectation and maximisation
PRIOR_TASKS = 6  # that each candidate is taken to have done like the usual one
LEAST_VARIANCE = 1e-4


class ScoreModel:
    """Owns each candidate's mean, how much it follows a task's ease, and its own noise."""

    def __init__(self, scores: Credits, known: Flags, shares: Callable[[str, tuple[int, ...]], Floats]) -> None:
        self._shares, counts = shares, known.sum(axis=1, keepdims=True)
        usual = ((scores * known).sum(axis=1, keepdims=True) / np.maximum(counts, 1))[counts > 0]
        spread = max(LEAST_VARIANCE, float(scores[known].var()))
        level, between = usual.mean(), max(usual.var(), spread / 50)
        means, loads, noise = (np.full(counts.shape, each) for each in (level, np.sqrt(spread / 2), spread / 2))
        for _ in range(STEPS):
            doubt = 1 / (1 + (known * loads**2 / noise).sum(axis=0))
            ease = doubt * (known * loads / noise * (scores - means)).sum(axis=0)
            ease -= ease[known.any(axis=0)].mean()
            precision = counts / noise + 1 / between
            means = ((known * (scores - loads * ease)).sum(axis=1, keepdims=True) / noise + level / between) / precision
            beyond = known * (scores - means)
            loads = (beyond @ ease + PRIOR_TASKS * loads.mean()) / (known @ (ease**2 + doubt) + PRIOR_TASKS)
            loads = loads[:, None]
            squares = (known * ((beyond - loads * ease) ** 2 + loads**2 * doubt)).sum(axis=1, keepdims=True)
            noise = np.maximum((squares + PRIOR_TASKS * noise.mean()) / (counts + PRIOR_TASKS), LEAST_VARIANCE)
        self._means, self._errors, self._loads = means, 1 / np.sqrt(precision), loads
        self._ease, self._doubt, self.deviations = ease, np.sqrt(doubt), np.sqrt(noise)

    def tables(self, count: int, rows: Indices, bias: float = 0) -> Iterator[Floats]:
        """`bias` is in standard errors of each candidate's mean. A drawn score may lie outside 0 to 1."""
        for _ in range(count):
            draws = ndtri(self._shares("scores", (len(rows) + 1, len(self._ease) + 1)))
            means, ease = self._means + self._errors * (bias + draws[1:, :1]), self._ease + self._doubt * draws[0, 1:]
            yield means + self._loads * ease + self.deviations * draws[1:, 1:]
