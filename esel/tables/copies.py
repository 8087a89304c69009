"""Repeated trials and weights, which both become copies of a task.

A task's copies are one cluster. So they stay on one side of the split and narrow no interval, and every method, search
and measure takes them as it would any tasks.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError
from esel.core.outcomes import Floats, Indices, TaskLabel
from esel.core.result import Result
from esel.selection.weights import copy_counts, counted_once
from esel.tables.listing import FIGURES, TOKENS, Listing
from esel.tables.table import Table

MOST_TRIALS = 3  # times the usual number, so that a few cells with very many do not multiply the table
ROOMY_CELLS = 4_000_000  # that a table's copies for weights may take


def copy_id(task: str, number: int) -> str:
    return f"{task} (#{number + 1})" if number else task


def with_trials(listings: list[Listing], *, each: bool) -> tuple[list[Listing], dict[str, str]]:
    """With every trial as a task, or else with each cell's mean. Also each copy's own task, by its id."""
    cells = [_cells(part) for part in listings]
    counts = np.concatenate([sizes for _, _, sizes in cells])
    if (most := int(counts.max())) == 1:
        return listings, {}
    if not each:
        note = f"Up to {most} attempts at a task were averaged."
        return [_averaged(part, *own, note) for part, own in zip(listings, cells, strict=True)], {}
    trials = min(most, MOST_TRIALS * math.ceil(counts.mean()))
    note = f"Each of up to {trials} attempts at a task counts as one call, in one cluster; --trials mean averages them."
    copies = {copy_id(task, n): task for part in listings for task in part.tasks for n in range(1, trials)}
    return [_spread(part, *own, trials, note) for part, own in zip(listings, cells, strict=True)], copies


def _cells(part: Listing) -> tuple[Indices, Indices, Indices]:
    """Its scores' places by cell and then by trial; where each cell begins among those; and how many it has.

    Rows that repeat a trial are left apart, to be checked as duplicates.
    """
    if part.trials is not None:
        keys = np.broadcast_to(part.rows * len(part.tasks) + part.columns, part.scores.shape)
        order = np.lexsort((part.trials, keys))
        if not ((np.diff(keys[order]) == 0) & (np.diff(part.trials[order]) == 0)).any():
            return order, *np.unique(keys[order], return_index=True, return_counts=True)[1:]
    places = np.arange(part.scores.size)
    return places, places, np.ones_like(places)


def _averaged(part: Listing, order: Indices, starts: Indices, sizes: Indices, note: str) -> Listing:
    def means(values: Floats) -> Floats:
        values = np.broadcast_to(values, part.scores.shape).ravel()[order]
        known = np.add.reduceat(~np.isnan(values), starts, dtype=np.intp)
        return np.asarray(np.add.reduceat(np.nan_to_num(values), starts) / np.where(known, known, np.nan))

    first = part.at(order[starts])
    figures: dict[str, Any] = {
        key: means(values) for key in (*FIGURES, *TOKENS) if (values := getattr(part, key)) is not None
    }
    if sizes.max() > 1:  # a cascade sees one reply's signal, and never a mean
        figures["signals"] = None
    answers: NDArray[np.object_] | None = None
    if first.answers is not None:
        answers = np.where(sizes > 1, np.array(None), first.answers)
    return replace(first, scores=means(part.scores), answers=answers, notes=[*part.notes, note], **figures)


def _spread(part: Listing, order: Indices, starts: Indices, sizes: Indices, trials: int, note: str) -> Listing:
    """A cell with fewer trials repeats its own, so that every task weighs the same."""
    numbers = np.arange(trials)[:, None]
    spread = part.at(order[starts + numbers % sizes].ravel())
    return replace(
        spread,
        tasks=[copy_id(task, number) for number in range(trials) for task in part.tasks],
        columns=(spread.columns.reshape(trials, -1) + numbers * len(part.tasks)).ravel(),
        labels={role: names * trials for role, names in part.labels.items()},
        notes=[*part.notes, note],
    )


def weighted(table: Table) -> Table:
    """With copies of each task in proportion to its weight."""
    if table.weights is None:
        return table
    if not table.weights.any():
        raise InputError("Every task has a weight of 0. Give some a weight above 0, or remove that column.")
    counts = copy_counts([task.id for task in table.tasks], table.weights, ROOMY_CELLS // len(table.candidates))
    columns = np.repeat(np.arange(len(counts)), counts)
    tasks, originals = [], dict(table.originals)
    for task, count in zip(table.tasks, counts.tolist(), strict=True):
        ids = [task.id, *(f"{task.id} (x{number + 1})" for number in range(1, count))][:count]
        tasks += [TaskLabel(each, task.unit, task.group) for each in ids]
        originals |= dict.fromkeys(ids[1:], table.originals.get(task.id, task.id))
    note = f"Each task counts in proportion to its weight, as if the table had {len(tasks):,} tasks."
    copied = table.part(np.arange(len(table.candidates)), columns)
    repeats, notes = len(tasks) / len(counts), [*table.notes, *([note] if counts.min() < counts.max() else [])]
    return replace(copied, tasks=tasks, weights=None, originals=originals, repeats=repeats, notes=notes)


def recounted(result: Result, table: Table, held_out: list[TaskLabel]) -> Result:
    """With tasks counted once however many copies they have."""
    if not table.originals:
        return result
    return counted_once(result, [task.group for task in held_out if task.id not in table.originals], len(held_out))
