"""Reads files of results into one table, and writes the long form."""

import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from esel.errors import InputError
from esel.files import replacing
from esel.problem import TaskLabel
from esel.tables.frames import open_file
from esel.tables.layout import Listing, Reading, list_cells
from esel.tables.table import Table, check_size

QUICK_BYTES = 1 << 20


def read_table(paths: Sequence[Path], reading: Reading) -> Table:
    def read(quickly: bool) -> Table:
        alone = len(paths) == 1
        return _joined(
            [list_cells(open_file(path, reading.sheet, quickly=quickly), path, reading, alone=alone) for path in paths]
        )

    table = None
    if sum(path.stat().st_size for path in paths if path.is_file()) > QUICK_BYTES:
        with suppress(InputError):  # the careful reader may manage, and otherwise names the line
            table = read(quickly=True)
    return _adjusted(table or read(quickly=False), reading)


def _numbered(names: list[str], numbers: dict[str, int]) -> NDArray[np.intp]:
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], dtype=np.intp)


def _joined(listings: list[Listing]) -> Table:
    candidates: dict[str, int] = {}
    tasks: dict[str, int] = {}
    numbers = [(_numbered(part.candidates, candidates), _numbered(part.tasks, tasks)) for part in listings]
    check_size(len(candidates), len(tasks), "The table")
    scores = np.full((len(candidates), len(tasks)), np.nan)
    costs = scores.copy() if any(part.costs is not None for part in listings) else None
    labels = {role: np.full(len(tasks), None, dtype=object) for role in ("cluster", "group")}
    cells = []
    for part, (rows, columns) in zip(listings, numbers, strict=True):
        flat = np.broadcast_to(rows[part.rows] * len(tasks) + columns[part.columns], part.scores.shape)
        filled = ~np.isnan(part.scores)
        scores.ravel()[flat[filled]] = part.scores[filled]
        cells.append((flat, filled))
        if costs is not None and part.costs is not None:
            costs.ravel()[flat] = part.costs
        for role, names in part.labels.items():
            labels[role][columns] = [name or None for name in names]
    for part, (flat, filled) in zip(listings, cells, strict=True):
        if (clash := filled & (scores.ravel()[flat] != part.scores)).any():
            index = int(clash.argmax())
            cell = flat.ravel()[index]
            other, same = next(
                (other, same)
                for other, (places, _) in zip(listings, cells, strict=True)
                if (same := (places == cell) & (other.scores == scores.ravel()[cell])).any()
            )
            row, column = divmod(int(cell), len(tasks))
            raise InputError(
                f"{part.place(index)}: {list(candidates)[row]!r} on task {list(tasks)[column]!r} has the score "
                f"{part.scores.ravel()[index]:g} here and {scores[row, column]:g} at "
                f"{other.place(int(same.argmax()))}. "
                "Keep one; or, if another column tells them apart, add it: --candidate-column model,prompt."
            )
    if np.isnan(scores).all():
        raise InputError(f"{listings[0].place(0)}: every score is blank.")
    task_labels = list(map(TaskLabel, tasks, labels["cluster"], labels["group"]))
    notes = [note for part in listings for note in part.notes]
    if np.isnan(scores).any():
        notes += [*_look_alikes(candidates), *_look_alikes(tasks)]
    return Table(list(candidates), task_labels, scores, costs, notes)


def _look_alikes(names: Iterable[str]) -> list[str]:
    """One name typed in two ways is a usual cause of missing cells."""
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            return [f"{other!r} and {name!r} were read as two names. If they are one, spell them alike."]
    return []


def _adjusted(table: Table, reading: Reading) -> Table:
    scores, missing = table.scores, np.isnan(table.scores)
    if reading.threshold is not None:
        passed = scores <= reading.threshold if reading.lower_is_better else scores >= reading.threshold
        scores = np.where(missing, np.nan, passed)
    elif reading.lower_is_better:
        scores = 1 - scores if np.isin(scores[~missing], (0, 1)).all() else 0 - scores
    table = replace(table, scores=scores)
    if reading.missing == "unknown" or not (gaps := table.gaps()):
        return table
    if reading.missing == "miss":
        return replace(table.with_gaps_as_misses(), notes=[*table.notes, f"{gaps} They count as misses."])
    rows, columns = np.arange(len(table.candidates)), np.arange(len(table.tasks))
    if reading.missing == "drop-tasks":
        columns = columns[~missing.any(axis=0)]
    else:
        rows = rows[~missing.any(axis=1)]
    what = reading.missing.removeprefix("drop-")
    if not (len(rows) and len(columns)):
        raise InputError(f"--missing {reading.missing}: none of the {what} is complete. {gaps}")
    note = f"{gaps} Without those {what}, {len(rows):,} candidates x {len(columns):,} tasks are left."
    return replace(table.part(rows, columns), notes=[*table.notes, note])


def write_long(table: Table, path: Path) -> int:
    """Write candidate, task and score, with group, cluster and cost where known. Returns the rows written."""
    import pyarrow.parquet as pq

    rows, columns = np.nonzero(~np.isnan(table.scores))
    content = {
        "candidate": pa.array(table.candidates).take(rows),
        "task": pa.array([task.id for task in table.tasks]).take(columns),
        "score": table.scores[rows, columns],
    }
    for role in ("group", "cluster"):
        if any(names := [getattr(task, role) for task in table.tasks]):
            content[role] = pa.array(names, pa.string()).take(columns)
    if table.costs is not None:
        content["cost"] = pa.array(table.costs[rows, columns], from_pandas=True)
    with replacing(path) as draft:
        pq.write_table(pa.table(content), draft, compression="zstd")
    return len(rows)
