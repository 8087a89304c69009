"""Notices that another model now answers under a name: by the `model` of its replies, or by the files in its folder.

A router's or a gateway's replies name several models, mixed. So it takes a run of replies from one other model, of a
length that the mixture seen so far would hardly ever give.
"""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from esel.core.calls import Answer, Call, Response
from esel.core.errors import RunStopped
from esel.core.hashing import digest
from esel.live.workloads.base import AnyWorkload, Workload
from esel.models.backends.weights import weights_in
from esel.models.config.models import LocalModelConfig, OpenAIConfig
from esel.models.config.sources import SERVED, model_key, pin_of
from esel.store.ledger import Ledger

# The chance of such a run under the mixture: for a command's first replies after one steady name, and otherwise.
BETWEEN_COMMANDS, WITHIN_A_COMMAND = 0.01, 1e-9
SHORTEST_RUN = 20  # within a command, where a gateway may fall back on another model for a moment


class ModelReplaced(RunStopped):
    """The selection must begin again, with the workload that `as_served` gives."""


def as_served(ledger: Ledger, workload: AnyWorkload) -> AnyWorkload:
    """The workload, with each endpoint's answers filed under the model that is behind it now."""
    pins = _with_local_weights(ledger, workload)
    workload = workload.served_as(replacements(pins))
    stored = {source: _without_served(text) for source, text in ledger.sources().items()} if pins else {}
    pinned = {source: pin for key, pin in pins.items() for source in workload.roster.sources_of(key)}
    for source, description in workload.sources().items():
        if pin := pinned.get(source):  # its first replies came in under the model before it
            others = [each for each, text in stored.items() if each != source and text == _without_served(description)]
            query = "SELECT id FROM answers WHERE source = ? AND served = ?"
            if moved := [number for each in others for (number,) in ledger.ask(query, (each, pin[1]))]:
                with ledger.transaction():
                    ledger.add_sources({source: description})
                    ledger.refile(moved, source)
    workload.recall(ledger)
    return workload


def replacements(pins: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The present model behind each name whose first was another."""
    return {key: now for key, (first, now) in pins.items() if now != first}


def _with_local_weights(ledger: Ledger, workload: Workload) -> dict[str, list[str]]:
    """The first and the present model behind each name. One that is loaded from a folder is known by its files."""
    pins, new = ledger.pins(SERVED), {}
    for model in workload.roster.models.values():
        names = [model.model, getattr(model, "lora", None)] if isinstance(model, LocalModelConfig) else []
        if folders := [path for name in filter(None, names) if (path := workload.roster.folder / name).is_dir()]:
            key, now = model_key(model), f"the weights {weights_in(folders)}"
            if (pin := pin_of(pins, model) or [now, ""])[1] != now or key not in pins:
                new[key] = [pin[0], now]
    if new:
        with ledger.transaction():
            ledger.set_pins(SERVED, new)
    return pins | new


def _without_served(description: str) -> object:
    return {key: value for key, value in json.loads(description).items() if key != SERVED}


def _key_of(description: dict[str, object]) -> str:
    return digest({key: value for key, value in description.items() if key not in (SERVED, "sampling", "judging")})


@dataclass
class _Replies:
    """Of one model."""

    earlier: Counter[str] = field(default_factory=Counter)  # by name, before the present run of one name
    name: str = ""
    run: int = 0
    confirmed: bool = False  # this command has heard from the model that the stored answers are of

    def hear(self, name: str) -> None:
        if name != self.name and self.run:
            self.earlier[self.name] += self.run
            self.run = 0
        self.name, self.run = name, self.run + 1

    def is_too_long_for_chance(self) -> bool:
        """By Laplace's rule of succession, the chance is the product of (own + i) / (total + i) for i up to `run`."""
        own, total = self.earlier[self.name], self.earlier.total()
        above, below = (math.lgamma(count + self.run + 1) - math.lgamma(count + 1) for count in (own, total))
        chance = math.exp(above - below)
        if not self.confirmed and len(self.earlier) <= 1 and not own:
            return not total or chance < BETWEEN_COMMANDS
        return self.run >= SHORTEST_RUN and chance < WITHIN_A_COMMAND


class ServedWatch:
    """Owns the names that each endpoint's replies have given, and pins the first and the present one."""

    def __init__(self, ledger: Ledger, workload: Workload) -> None:
        self._ledger, self._pins = ledger, ledger.pins(SERVED)
        models = workload.roster.models
        watched = {name: each for name, each in models.items() if isinstance(each, OpenAIConfig) and not each.router}
        self._keys = {name: model_key(each) for name, each in watched.items()}
        self._replies = {key: _Replies() for key in self._keys.values()}
        stored = {source: json.loads(text) for source, text in ledger.sources().items()} if self._pins else {}
        for key in self._replies.keys() & self._pins.keys():
            first, now = self._pins[key]
            own = [source for source, each in stored.items() if (_key_of(each), each.get(SERVED, first)) == (key, now)]
            query = "SELECT served FROM answers WHERE source IN (SELECT value FROM json_each(?)) AND served > ''"
            for (name,) in ledger.ask(f"{query} ORDER BY id", (json.dumps(own),)):
                self._replies[key].hear(name)

    def hear(self, settled: Sequence[tuple[Call, Response]]) -> ModelReplaced | None:
        replaced = None
        for call, reply in settled:
            if (key := self._keys.get(call.queue)) and isinstance(reply, Answer) and (name := reply.served):
                replies, (first, now) = self._replies[key], self._pins.get(key) or self._pin(key, name, name)
                replies.hear(name)
                replies.confirmed |= name == now
                if name != now and replies.is_too_long_for_chance():
                    self._pin(key, first, name)
                    self._keys = {queue: each for queue, each in self._keys.items() if each != key}
                    replaced = ModelReplaced(f"{call.queue} now answers as {name}, and no longer as {now}.")
        return replaced

    def _pin(self, key: str, first: str, now: str) -> tuple[str, str]:
        self._pins[key] = first, now
        with self._ledger.transaction():
            self._ledger.set_pins(SERVED, {key: [first, now]})
        return first, now
