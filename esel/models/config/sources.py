"""The hash that stands for a model and its settings in a ledger, allowing for how earlier releases hashed them."""

import copy
import itertools
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TypeVar

from esel.core.hashing import digest
from esel.models.config.models import BaseModelConfig, VllmConfig
from esel.models.config.vllm_keys import decisive_options

Pin = TypeVar("Pin")
Description = Mapping[str, object]
SERVED = "served"  # in a description, the model behind an endpoint's name, if that is not the folder's first


def model_key(model: BaseModelConfig) -> str:
    return digest({key: value for key, value in model.identity().items() if value})


def pin_of(pins: Mapping[str, Pin], model: BaseModelConfig) -> Pin | None:
    """What is filed under its `model_key`, or under the one that it had while more of its options counted."""
    before = {"engine": decisive_options(model.engine, as_before=True)} if isinstance(model, VllmConfig) else {}
    earlier = digest({key: value for key, value in (model.identity() | before).items() if value})
    return pins.get(model_key(model), pins.get(earlier))


def _hash_today(stored: str) -> str | None:
    """Earlier releases took some options that only change its speed for part of a vLLM model's identity."""
    with suppress(ValueError, LookupError, TypeError):
        description = json.loads(stored)
        engine = decisive_options(description.pop("engine")) if isinstance(description, dict) else None
        return digest(description | {"engine": engine} if engine else description)
    return None


class Sources:
    """Owns the hashes that a ledger has, and prefers an earlier release's hash if the answers are filed under that."""

    def __init__(
        self, numbers: Mapping[str, str], stored: Mapping[str, str] | None = None, adopted: Mapping[str, str] = {}
    ) -> None:
        """`numbers` has each text that YAML takes for a number, and what esel 0.2 made of it.

        `stored` has the ledger's hashes, with their descriptions in JSON. `adopted` has today's hash for some.
        """
        self._numbers = numbers
        self.served: Mapping[str, str] = {}  # by `model_key`
        # What each is filed under, by its own hash and by the one that its description has today.
        self._stored = {source: source for source in stored or ()}
        for source, description in (stored or {}).items():
            self._stored.setdefault(_hash_today(description) or source, source)
        self._stored |= {today: source for source, today in adopted.items()}
        self.earlier: set[str] = set()  # the hashes of that kind that were given out
        self.warnings: dict[str, None] = {}

    def served_as(self, served: Mapping[str, str]) -> "Sources":
        changed = copy.copy(self)
        changed.served = served
        return changed

    def describe(self, model: BaseModelConfig) -> dict[str, object]:
        served = self.served.get(model_key(model))
        return {key: value for key, value in {**model.identity(), SERVED: served}.items() if value}

    def of(self, description: Description) -> str:
        source = digest(description)
        hashes = itertools.chain([source], map(digest, self._as_released(description)))
        found = next((self._stored[each] for each in hashes if each in self._stored), source)
        if found != source:
            self.earlier.add(found)
        return found

    def _as_released(self, description: Description) -> Iterator[Description]:
        """The descriptions that a release had for this model, and that cannot be another model's."""
        if (number := self._numbers.get(text := str(description.get("revision")))) is None:
            return
        earlier = {**description, "revision": number}
        with suppress(ValueError):
            if float(text) == float(number):  # 1.10 and 1.1, which may well be two revisions
                if digest(earlier) in self._stored:
                    self.warnings[
                        f"The answers stored for revision {number} are not used for revision {text}. "
                        f"esel 0.2 read {text} as {number}; if it bought them for this model, write {number}."
                    ] = None
                return
        yield earlier
