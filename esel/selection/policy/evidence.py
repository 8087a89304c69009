"""Which candidates have been seen enough to be members of a policy."""

import numpy as np

from esel.core.outcomes import Flags, Indices

ENOUGH_OUTCOMES = 20


def well_known(answered: Flags, failed: Flags, groups: Indices) -> Flags:
    """For each candidate, from candidates x tasks. Both tests are against the best known, so somebody always passes.

    Its outcomes count in the groups where it answers at least half as reliably as the most reliable candidate does. So
    a model that was only run on its own language can still be sent that language.
    """
    answers, failures = (np.array([np.bincount(groups, row) for row in each]) for each in (answered, failed))
    reliability = answers / np.maximum(answers + failures, 1)
    counts = (answers * (2 * reliability >= reliability.max(axis=0))).sum(axis=1)
    return np.asarray(counts >= max(1, min(ENOUGH_OUTCOMES, counts.max() / 2)))
