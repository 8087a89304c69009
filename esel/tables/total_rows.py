"""Tells a table's totals and averages from its scores."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError
from esel.tables.arrays import is_binary, neither_0_nor_1
from esel.tables.columns import role_of, without_unit
from esel.tables.table import Table

TOTALS = {"mean", "average", "avg", "median", "total", "subtotal", "sum", "overall", "rank", "rate", "scores"}
BESIDE_TOTALS = {"grand", "all", "num", "count", "percent", "percentage", "pct", "win", "points", "tasks", "questions"}


def find_summaries(names: Sequence[str], scores: Callable[[int], NDArray[np.float64]]) -> list[int]:
    """Among rows, or columns: those named like "Accuracy", "% Resolved" or "Grand Total".

    But a task may be called "median". Its scores are then 0 or 1 like the others', and do not follow from them.
    """
    suspects = [place for place, name in enumerate(names) if _sounds_like_one(name)]
    with suppress(InputError):  # text does no harm in a summary, and elsewhere is reported later
        if plain := {place: own for place in suspects if _is_right_or_wrong(own := scores(place))}:
            rest = np.array([scores(place) for place in range(len(names)) if place not in suspects])
            if _is_right_or_wrong(rest):
                ends = np.fmin.reduce(rest), np.fmax.reduce(rest)
                tasks = [place for place, own in plain.items() if not any(np.array_equal(own, end) for end in ends)]
                return [place for place in suspects if place not in tasks]
    return suspects


def without_summaries(table: Table) -> Table:
    """A long table may have a task called "Total". It goes if it is all that keeps the scores from being 0 or 1."""
    odd = neither_0_nor_1(table.scores)
    if not 0 < 2 * np.count_nonzero(odd) < np.count_nonzero(~np.isnan(table.scores)):
        return table
    names = table.candidates, [task.id for task in table.tasks]
    found = [
        [place for place in np.flatnonzero(odd.any(axis=1 - axis)).tolist() if _sounds_like_one(own[place])]
        for axis, own in enumerate(names)
    ]
    rows, columns = (np.delete(np.arange(len(own)), places) for own, places in zip(names, found, strict=True))
    if not (len(rows) and len(columns)) or odd[np.ix_(rows, columns)].any():
        return table
    notes = [
        f"The {role} {own[place]!r} looks like a summary, and was left out."
        for role, own, places in zip(("candidate", "task"), names, found, strict=True)
        for place in places
    ]
    return replace(table.part(rows, columns), notes=[*table.notes, *notes])


def _sounds_like_one(name: str) -> bool:
    words = set(re.findall(r"[^\W_]+", without_unit(name).casefold())) - BESIDE_TOTALS
    return bool(words) and all(word in TOTALS or role_of(word) == "score" for word in words)


def _is_right_or_wrong(scores: NDArray[np.float64]) -> bool:
    return is_binary(scores) and not np.isnan(scores).all()
