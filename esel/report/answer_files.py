"""Writes the rows of `esel answers` as JSON lines, CSV or Parquet, a part at a time."""

import csv
import itertools
import json
from collections.abc import Callable, Iterator
from pathlib import Path

from esel.core.errors import InputError
from esel.core.files import replacing
from esel.core.inputs.delimited import inert
from esel.report.paid_answers import COLUMNS, AnswerRow

ROW_GROUP = 5000


def _jsonl(path: Path, rows: Iterator[AnswerRow]) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(json.dumps(row) + "\n" for row in rows)


def _csv(path: Path, rows: Iterator[AnswerRow]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        writer.writerows(map(inert, row.values()) for row in rows)


def _parquet(path: Path, rows: Iterator[AnswerRow]) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    kinds = {str: pa.string(), bool: pa.bool_(), int: pa.int64(), float: pa.float64()}
    schema = pa.schema({name: kinds[kind] for name, kind in COLUMNS.items()})
    with ParquetWriter(path, schema, compression="zstd") as writer:
        while part := list(itertools.islice(rows, ROW_GROUP)):
            writer.write_table(pa.Table.from_pylist(part, schema))


WRITERS: dict[str, Callable[[Path, Iterator[AnswerRow]], None]] = {".jsonl": _jsonl, ".csv": _csv, ".parquet": _parquet}


def write_answers(path: Path, rows: Iterator[AnswerRow]) -> None:
    if path.is_dir() or path.suffix.lower() not in WRITERS:
        raise InputError("--out: give a file name that ends in .jsonl, .csv or .parquet.")
    with replacing(path) as draft:
        WRITERS[path.suffix.lower()](draft, rows)
