"""Which models `budgeted` asks next, and what a call to each is taken to cost, when it can see the cluster."""

import math

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Floats, Indices
from esel.selection.feedback.conditions import Conditions, ModelState

# A model is asked if it is in this share of the sampled best committees:
TO_STAY = 0.1  # when it holds GPUs that others take turns on
TO_LOAD = (0.1, 0.35)  # when it must be loaded: from a switch that is short beside the work left, to one that is long
WITH_TURNS = 0.1  # more, to load one when models take turns
MOST_SLOWER = 4  # a model counts as at most this many times slower or faster than the median
TURN_LENGTH = 6  # times what a change of model costs: the switch, and the wait for the last replies
LAST_REPLIES = 3  # times the mean latency
FEWEST_TURNS = 8  # into which the calls are divided, however dear a change is


class ModelChoice:
    """Owns how many calls each model has been given, in all and in its present turn."""

    def __init__(self, conditions: Conditions, calls_left: int) -> None:
        self._calls, self._in_turn = np.zeros((2, conditions.model_of.max() + 1))
        self._longest_turn = calls_left / FEWEST_TURNS

    def record(self, models: Indices) -> None:
        """Of the calls of a batch."""
        counts = np.bincount(models, minlength=len(self._calls))
        self._calls += counts
        self._in_turn += counts

    def to_ask(self, conditions: Conditions, shares: Floats, calls_left: int) -> NDArray[np.bool_]:
        """For each model. Of those that are worth asking, as many as can answer at once.

        Where several want the same GPUs, one has them for a turn that repays the change. The next turn goes to the
        model that has had the least for its share.
        """
        wanted, models = worth_asking(conditions, shares, calls_left), conditions.models
        turns = np.array([self._turn(model) for model in models[: len(shares)]])
        is_in_turn = (self._in_turn > 0) & (self._in_turn < turns)
        order = np.lexsort((-shares / (self._calls + turns), ~is_in_turn))
        engine_of, seated, taken = conditions.engine_of, set[int](), set[int]()
        for number in order[wanted[order]].tolist():
            if (engine := engine_of.get(number)) is not None and engine not in seated:
                model = models[number]
                free = [lease for lease in model.leases if lease not in taken]
                wanted[number] = len(seated) < conditions.fit and bool(free or not model.leases)
                if wanted[number]:
                    seated.add(engine)
                    taken.update(free[:1])
        self._in_turn[~wanted] = 0
        return wanted

    def _turn(self, model: ModelState) -> float:
        """In calls."""
        if not (model.on_gpus and model.seconds_per_call):
            return max(1, self._longest_turn)
        change = model.seconds_to_load + LAST_REPLIES * (model.latency or 0)
        return max(1, min(self._longest_turn, TURN_LENGTH * change / model.seconds_per_call))


def worth_asking(conditions: Conditions, shares: Floats, calls_left: int) -> NDArray[np.bool_]:
    """For each model. A loaded one is used while it is there, and another is loaded only if it may well be chosen."""
    models = conditions.models[: len(shares)]
    speeds = [model.seconds_per_call for model in models if model.on_gpus and model.seconds_per_call]
    work = calls_left * min(speeds, default=1.0)
    needed, turns = np.zeros(len(models)), conditions.taking_turns
    for number, model in enumerate(models):
        load = model.seconds_to_load
        if model.on_gpus and not model.loaded:
            needed[number] = TO_LOAD[0] + (TO_LOAD[1] - TO_LOAD[0]) * load / (load + work / conditions.fit)
            needed[number] += WITH_TURNS * (turns and not model.leases)
        elif model.on_gpus and turns:
            needed[number] = TO_STAY
    margins = shares - needed
    return np.asarray(margins >= min(0, margins.max()))


def filling_batches(conditions: Conditions, wishes: Floats, models: Indices, pending: Indices, count: int) -> Floats:
    """Factors for some candidates' weights, so that `count` more calls leave the engines' queues about equally long.

    A GPU costs as much with a half-empty batch as with a full one. `wishes` are in proportion to the calls that the
    candidates would otherwise get, and `models` are theirs. `pending` is for every candidate.
    """
    engine_of = conditions.engine_of
    engines = np.array([engine_of.get(number, -1) for number in range(len(conditions.models))])
    own, factors = engines[models], np.ones(len(wishes))
    if len(asked := np.unique(own[(own >= 0) & (wishes > 0)])) < 2:
        return factors
    queued = np.array([pending[engines[conditions.model_of] == engine].sum() for engine in asked])
    slots = np.array([conditions.models[engine].slots for engine in asked])
    on_gpus = math.fsum(wishes[own >= 0])
    calls = count * on_gpus / math.fsum(wishes)
    room = np.maximum((queued.sum() + calls) * slots / slots.sum() - queued, calls / len(asked) / 10)
    for engine, share in zip(asked, room / math.fsum(room), strict=True):
        factors[own == engine] = share * on_gpus / math.fsum(wishes[own == engine])
    return factors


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
