"""Makes repeated runs of one model the trials of one candidate."""

import re
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from esel.tables.listing import FIGURES, TOKENS, Listing, numbered

_RUN = re.compile(r"(?i)#\d+$|[-_./ ](?:run|seed|rep|repeat|trial)[-_= ]?\d+$")


def name_runs_after_files(listings: list[Listing]) -> None:
    """Files of one name in several folders are one model's runs, unless every file has that name."""
    parts = [(part, part.named_after.absolute()) for part in listings if part.named_after]
    if len({_RUN.sub("", path.stem) for _, path in parts}) == 1:
        for part, path in parts:
            part.candidates = [next((up.name for up in path.parents if _RUN.sub("", f"/{up.name}")), path.stem)]


def merged(listings: list[Listing]) -> Listing:
    """All the cells, with each further score of a cell as its next trial."""
    candidates: dict[str, int] = {}
    tasks: dict[str, int] = {}

    def together(values: Callable[[Listing], Any], blank: Any = np.nan) -> Any:
        own = [values(part) for part in listings]
        if all(each is None for each in own):
            return None
        return np.concatenate(
            [
                np.broadcast_to(np.array(blank) if each is None else each, part.scores.shape).ravel()
                for part, each in zip(listings, own, strict=True)
            ]
        )

    rows = together(lambda part: numbered([_RUN.sub("", name) for name in part.candidates], candidates)[part.rows])
    columns = together(lambda part: numbered(part.tasks, tasks)[part.columns])
    starts = np.cumsum([0, *(part.scores.size for part in listings)])

    def place(index: int) -> str:
        at = int(np.searchsorted(starts, index, side="right")) - 1
        return listings[at].place(index - int(starts[at]))

    whole = Listing(list(candidates), list(tasks), rows, columns, together(lambda part: part.scores), place)
    for key in ("answers", *FIGURES, *TOKENS):
        setattr(whole, key, together(attrgetter(key), None if key == "answers" else np.nan))
    for role in {role for part in listings for role in part.labels}:
        labels = {
            task: label
            for part in listings
            for task, label in zip(part.tasks, part.labels.get(role, ()), strict=False)
            if label
        }
        whole.labels[role] = [labels.get(task, "") for task in tasks]
    whole.notes = [note for part in listings for note in part.notes]
    whole = whole.at(np.flatnonzero(~np.isnan(whole.scores))) if not np.isnan(whole.scores).all() else whole
    whole.trials = np.arange(whole.scores.size)  # which need only be in order, and distinct within a cell
    return whole
