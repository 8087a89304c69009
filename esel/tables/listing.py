"""One file's cells, before they are joined into a table."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Floats, Indices

FIGURES = "costs", "seconds", "signals", "signal_costs"  # that a cell may have beside its score
TOKENS = "input_tokens", "output_tokens"
TASK_LABELS = "cluster", "group", "weight", "text", "content"  # the last is a log's digest of the whole task


@dataclass
class Listing:
    """`rows` and `columns` number the candidates and tasks, and broadcast against `scores`."""

    candidates: list[str]
    tasks: list[str]
    rows: Indices
    columns: Indices
    scores: Floats
    place: Callable[[int], str]  # of a cell, by its index in the flattened scores
    costs: Floats | None = None
    answers: NDArray[np.object_] | None = None  # as `Table` has them
    seconds: Floats | None = None
    signals: Floats | None = None
    signal_costs: Floats | None = None
    input_tokens: Floats | None = None
    output_tokens: Floats | None = None
    trials: Indices | None = None  # where a cell may have several scores, the rank of each
    labels: dict[str, list[str]] = field(default_factory=dict)  # for each task, by a name in TASK_LABELS
    notes: list[str] = field(default_factory=list)
    named_after: Path | None = None  # the file, where nothing in it names its one candidate

    def at(self, places: Indices) -> "Listing":
        """With only these of the flattened scores."""
        arrays: dict[str, Any] = {
            key: np.broadcast_to(values, self.scores.shape).ravel()[places]
            for key in ("rows", "columns", "scores", "answers", *FIGURES, *TOKENS)
            if (values := getattr(self, key)) is not None
        }
        return replace(self, place=lambda index: self.place(int(places[index])), trials=None, **arrays)


def numbered(names: list[str], numbers: dict[str, int]) -> Indices:
    """Each name's number. A new one is given the next."""
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], dtype=np.intp)
