"""Which models `budgeted` asks next, and what a call to each is taken to cost, when it can see the cluster."""

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Floats, Indices
from esel.selection.feedback.conditions import ASSUMED_LOAD_SECONDS, Conditions

# A model is asked if it is in this share of the sampled best committees:
TO_STAY = 0.04  # when it holds GPUs that others take turns on
TO_LOAD = (0.1, 0.35)  # when it must be loaded: from a load that is short beside the work left, to one that is long
MOST_SLOWER = 4  # a model counts as at most this many times slower or faster than the median


def models_to_ask(conditions: Conditions, shares: Floats, calls_left: int) -> NDArray[np.bool_]:
    """For each model. A loaded one is used while it is there, and another is loaded only if it may well be chosen."""
    models = conditions.models[: len(shares)]
    speeds = [model.seconds_per_call for model in models if model.on_gpus and model.seconds_per_call]
    work = calls_left * min(speeds, default=1.0)
    needed = np.zeros(len(models))
    for number, model in enumerate(models):
        load = model.load_seconds or ASSUMED_LOAD_SECONDS
        if model.on_gpus and not model.loaded:
            needed[number] = TO_LOAD[0] + (TO_LOAD[1] - TO_LOAD[0]) * load / (load + work / conditions.fit)
        elif model.on_gpus and conditions.taking_turns:
            needed[number] = TO_STAY
    margins = shares - needed
    wanted = margins >= min(0, margins.max())
    on_gpus = np.flatnonzero([model.on_gpus for model in models])
    wanted[on_gpus[np.argsort(-margins[on_gpus], kind="stable")][conditions.fit :]] = False
    return np.asarray(wanted)


def waiting_times(conditions: Conditions, pending: Indices) -> Floats:
    """For each candidate: how long a call would take, behind the `pending` ones of its model, against the median.

    They are all 1 where waiting takes nothing from the budget.
    """
    queued = np.bincount(conditions.model_of, pending)
    seconds = np.array(
        [
            max(model.latency or 0, (model.seconds_per_call or 0) * count)
            for model, count in zip(conditions.models, queued.tolist(), strict=False)
        ]
    )
    if not (conditions.speed_counts and seconds.any()):
        return np.ones(len(pending))
    ratios = np.where(seconds > 0, seconds / np.median(seconds[seconds > 0]), 1)
    return np.asarray(np.clip(ratios, 1 / MOST_SLOWER, MOST_SLOWER)[conditions.model_of])
