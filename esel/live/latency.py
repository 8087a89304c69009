"""A model's own latency, with the time that a call waited in a full batch taken out.

A run keeps its models busy, and a busy model is slower than a served one. So the calls that had a model to themselves
give a line in the reply's length. Where the other calls are clearly slower than that line, it stands in for them.
"""

import numpy as np

from esel.core.outcomes import Floats

ALONE = 1  # calls in flight
FEWEST = 4  # calls that were alone, to draw the line
SLOWED = 1.25  # times the line, for the usual call under load


def fair_seconds(seconds: Floats, loads: Floats, tokens: Floats, *, is_batched: bool) -> Floats:
    """Of one model's calls. With too few that were alone, nothing is known of a model that esel itself batches."""
    from scipy.optimize import nnls

    alone, busy = (loads <= ALONE) & (seconds > 0), (loads > ALONE) & (seconds > 0)
    if alone.sum() < FEWEST or not busy.any():
        return np.where(busy & is_batched, np.nan, seconds)
    # A first call also opens connections or warms an engine up, so the line is drawn again without the worst misfit.
    design, times = np.column_stack([np.ones(alone.sum()), tokens[alone]]), seconds[alone]
    kept = np.argsort(times - design @ nnls(design, times)[0], kind="stable")[:-1]
    start, each = nnls(design[kept], times[kept])[0]
    line = np.maximum(start + each * tokens, 1e-6)
    if np.median(seconds[busy] / line[busy]) <= SLOWED:
        return seconds
    spread = np.resize((times / line[alone])[np.sort(kept)], seconds.shape)
    return np.where(busy, np.minimum(seconds, line * spread), seconds)
