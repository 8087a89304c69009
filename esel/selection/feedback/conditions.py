"""What a selector is told of the models under `schedule: async`. It is journaled, so a replay is told the same."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from esel.core.outcomes import Indices

ASSUMED_LOAD_SECONDS = 120


class ModelState(NamedTuple):
    slots: int  # calls that its replicas take at once, or that one would
    on_gpus: bool
    loaded: bool  # or loading
    load_seconds: float | None  # each of these is None until it has been measured
    seconds_per_call: float | None  # between two replies
    latency: float | None
    stragglers: int = 0  # under a budget in time, the slots that overdue calls hold, unless the model has hung


@dataclass(frozen=True)
class Conditions:
    models: list[ModelState]  # in the order of their first candidates, and then a judge that is none of them
    model_of: Indices  # for each candidate
    fit: int  # how many of the models on GPUs can be loaded together
    speed_counts: bool = False  # the budget is in time or pays for GPUs, so a slow call costs more of it

    @property
    def taking_turns(self) -> bool:
        return self.fit < sum(model.on_gpus for model in self.models)

    @property
    def load_seconds(self) -> float:
        """Of the slowest model so far."""
        measured = [model.load_seconds for model in self.models if model.on_gpus and model.load_seconds]
        return max(measured, default=ASSUMED_LOAD_SECONDS)

    @property
    def turns_to_come(self) -> int:
        """Before every model on GPUs has been loaded once."""
        return math.ceil(sum(model.on_gpus and model.load_seconds is None for model in self.models) / max(1, self.fit))

    @property
    def capacity(self) -> int:
        """About how many calls can be in flight."""
        on_gpus = sorted((model.slots for model in self.models if model.on_gpus), reverse=True)
        return sum(on_gpus[: self.fit]) + sum(model.slots for model in self.models if not model.on_gpus)
