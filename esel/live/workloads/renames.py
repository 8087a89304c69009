"""Matches a config's candidates and models with the names that a ledger first had for them.

Names decide the candidates' order and a selection's identity. Going by the stored ones makes a rename free.
"""

from collections import Counter
from collections.abc import Mapping

from esel.models.config.project import Pairing


def stored_names(pairings: Mapping[str, Pairing], first: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """Of the candidates, and of the models, that have been renamed. `first` is who first bought each one's answers."""
    shared = Counter(first.values())  # candidates that send the same requests
    models: dict[str, str] = {}
    for name, old in sorted(first.items(), key=lambda each: -shared[each[1]]):
        suffix = f"/{pairings[name].prompt_name}"
        models[pairings[name].model] = old.removesuffix(suffix) if old.endswith(suffix) else old.rpartition("/")[0]
    models = _one_to_one({each.model: models.get(each.model, each.model) for each in pairings.values()})
    by_model = {name: f"{models.get(each.model, each.model)}/{each.prompt_name}" for name, each in pairings.items()}
    return _one_to_one(by_model | {name: old for name, old in first.items() if shared[old] == 1}), models


def _one_to_one(names: dict[str, str]) -> dict[str, str]:
    """The changes. Those that would share a stored name keep their present ones."""
    while len(counts := Counter(names.values())) < len(names):
        names = {name: old if counts[old] == 1 else name for name, old in names.items()}
    return {name: old for name, old in names.items() if name != old}
