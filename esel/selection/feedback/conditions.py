"""What a selector is told of the models under `schedule: async`. It is journaled, so a replay is told the same."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from esel.core.outcomes import Indices

ASSUMED_LOAD_SECONDS = 120  # where a journal has no better figure


class ModelState(NamedTuple):
    slots: int  # calls that its replicas take at once, or that one would
    on_gpus: bool
    loaded: bool  # or loading
    load_seconds: float | None  # each of these is None until it has been measured
    seconds_per_call: float | None  # between two replies
    latency: float | None
    stragglers: int = 0  # under a budget in time, the slots that overdue calls hold, unless the model has hung
    switch_seconds: float | None = None  # to begin its next turn: by a wake, a reload or a start
    engine: int | None = None  # equal for the models that answer side by side on one engine
    leases: Sequence[int] = ()  # numbers for the GPUs on which it is loaded, or else could be with no start

    @property
    def seconds_to_load(self) -> float:
        return self.switch_seconds or self.load_seconds or ASSUMED_LOAD_SECONDS


@dataclass(frozen=True)
class Conditions:
    models: list[ModelState]  # in the order of their first candidates, and then a judge that is none of them
    model_of: Indices  # for each candidate
    fit: int  # how many of the engines on GPUs can be awake together
    speed_counts: bool = False  # the budget is in time or pays for GPUs, so a slow call costs more of it

    @property
    def engine_of(self) -> dict[int, int]:
        """For each model on GPUs, by number."""
        numbered = ((number, model) for number, model in enumerate(self.models) if model.on_gpus)
        return {number: number if model.engine is None else model.engine for number, model in numbered}

    @property
    def taking_turns(self) -> bool:
        return self.fit < len(set(self.engine_of.values()))

    @property
    def switch_seconds(self) -> float:
        """Of the slowest model that has had a turn."""
        on_gpus = [model for model in self.models if model.on_gpus]
        return max(model.seconds_to_load for model in [each for each in on_gpus if each.load_seconds] or on_gpus)

    @property
    def seconds_for_first_turns(self) -> float:
        """Of switching, before every model on GPUs has had one."""
        models = self.models
        new = {engine: models[n].seconds_to_load for n, engine in self.engine_of.items() if not models[n].load_seconds}
        return math.ceil(len(new) / max(1, self.fit)) * max(new.values(), default=0)

    @property
    def capacity(self) -> int:
        """About how many calls can be in flight."""
        on_gpus = sorted({engine: self.models[n].slots for n, engine in self.engine_of.items()}.values(), reverse=True)
        return sum(on_gpus[: self.fit]) + sum(model.slots for model in self.models if not model.on_gpus)
