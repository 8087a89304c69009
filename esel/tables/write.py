"""Writes a table in the long form, for `esel convert`."""

import csv
import json
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from esel.core.files import replacing
from esel.core.inputs.delimited import inert
from esel.core.ownership import PARQUET_MARK
from esel.tables.table import Table


def write_long(table: Table, path: Path) -> int:
    """Write candidate, task and score, with whatever else is known of a cell. Returns the rows written.

    Battles have a rival too, and their score is 1 for a win, 0.5 for a tie and 0 for a loss.
    """
    battles = table.battles
    rows, columns = np.nonzero(~np.isnan(table.scores)) if battles is None else (battles.firsts, battles.tasks)
    content = {
        "candidate": pa.array(table.candidates).take(rows),
        "task": pa.array([table.originals.get(task.id, task.id) for task in table.tasks]).take(columns),
        "score": table.scores[rows, columns] if battles is None else (battles.leads + 1) / 2,
    }
    if battles is not None:
        content["rival"] = pa.array(table.candidates).take(battles.seconds)
    if table.originals:
        trials = defaultdict[str, Iterator[int]](count)
        numbers = [next(trials[table.originals.get(task.id, task.id)]) + 1 for task in table.tasks]
        content["trial"] = np.array(numbers)[columns]
    if table.weights is not None:
        content["weight"] = table.weights[columns]
    for role in ("group", "cluster"):
        if any(names := [getattr(task, role) for task in table.tasks]):
            content[role] = pa.array(names, pa.string()).take(columns)
    if battles is None and (texts := table.request_texts()):
        content["text"] = pa.array([texts.get(task.id) for task in table.tasks], pa.string()).take(columns)
    beside = {"cost": table.costs, "answer": table.answers, "seconds": table.seconds, "signal": table.signals}
    for name, values in {**beside, "signal_cost": table.signal_costs, **table.tokens}.items():
        if values is not None:
            content[name] = pa.array(values[rows, columns], from_pandas=True)
    with replacing(path, private=False) as draft:
        WRITERS[path.suffix.lower()](pa.table(content, metadata=PARQUET_MARK), draft)
    return len(rows)


def _write_parquet(table: Any, path: Path) -> None:
    import pyarrow.parquet as pq

    pq.write_table(table, path, compression="zstd")


def _rows(table: Any) -> Iterator[dict[str, Any]]:
    for batch in table.to_batches(1 << 14):
        for row in batch.to_pylist():
            yield {
                key: int(cell) if isinstance(cell, float) and cell.is_integer() else cell for key, cell in row.items()
            }


def _write_csv(table: Any, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table.column_names)
        writer.writerows(map(inert, row.values()) for row in _rows(table))


def _write_jsonl(table: Any, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{json.dumps(row, ensure_ascii=False)}\n" for row in _rows(table))


WRITERS = {".parquet": _write_parquet, ".csv": _write_csv, ".jsonl": _write_jsonl}
