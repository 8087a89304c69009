"""Opens a file of results as named columns, whatever its format. What the columns mean is `layout.py`'s job."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from esel.core.errors import InputError, describe, suggest
from esel.core.inputs.delimited import Row, read_delimited, tabulate
from esel.core.inputs.records import ABSENT, as_name, at_path, json_values, records_in
from esel.core.inputs.text import read_text
from esel.tables.arrays import check_size
from esel.tables.columns import role_of

MAX_FILE_BYTES = 8 << 30  # unpacked
MAX_WORKBOOK_BYTES = 1 << 30  # likewise; a full sheet of a million rows and 15 columns is less
BATCH_ROWS = 256
SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json", ".xlsx", ".npy", ".npz")


@dataclass(frozen=True)
class Frame:
    path: Path
    names: list[str]
    columns: list[Any]  # Arrow arrays
    lines: Sequence[int] | None = None  # where each row is in the file
    unit: str = "row"

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, row: int, column: int | None = None) -> str:
        place = f"{self.path}, {self.unit} {self.lines[row] if self.lines else row + 1}"
        return place if column is None else f"{place}, column {self.names[column]!r}"


@dataclass(frozen=True)
class Matrix:
    scores: Any
    rows: list[str]
    columns: list[str]


def open_file(path: Path, sheet: str | None, encoding: str | None, named: Sequence[str]) -> Frame | Matrix:
    """`named` are the columns that the user asked for, which may be dotted paths into JSON."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: esel reads {', '.join(SUFFIXES)} files, and other tools' logs. This is neither.")
    try:
        _check_bytes(path)
        if suffix in (".parquet", ".pq"):
            return _parquet(path)
        if suffix in (".npy", ".npz"):
            return _numpy(path)
        if suffix == ".xlsx":
            return _from_rows(path, *tabulate(path, _sheet_rows(path, sheet)), unit="row")
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{path}: not a readable {suffix} file ({describe(error)}).") from None
    text = read_text(path, encoding)
    return _json(path, text, named) if "json" in suffix else _from_rows(path, *read_delimited(path, text), unit="line")


def _check_bytes(path: Path) -> None:
    size = path.stat().st_size
    if path.suffix.lower() in (".xlsx", ".npz"):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    limit, kind = (MAX_WORKBOOK_BYTES, "workbook") if path.suffix.lower() == ".xlsx" else (MAX_FILE_BYTES, "file")
    if size > limit:
        raise InputError(f"{path}: {size / 2**30:,.1f} GB, unpacked, is past the limit of {limit >> 30} GB a {kind}.")


def _from_arrow(path: Path, table: Any) -> Frame:
    while any(pa.types.is_struct(column.type) for column in table.columns):
        table = table.flatten()
    return Frame(path, table.column_names, [column.combine_chunks() for column in table.columns])


def _parquet(path: Path) -> Frame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path)
    check_size(1, file.metadata.num_rows // 25, path)
    frame = _from_arrow(path, file.read())
    # pandas stores its index last; in a wide table it holds the rows' names.
    index = [name for name in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []) if name in frame.names]
    order = sorted(range(len(frame.names)), key=lambda place: frame.names[place] not in index)
    return Frame(path, [frame.names[place] for place in order], [frame.columns[place] for place in order])


def _numpy(path: Path) -> Matrix:
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    arrays = {"scores": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    grids = [array for array in arrays.values() if array.ndim == 2]
    scores = arrays.get("scores", grids[0] if len(grids) == 1 else None)
    if scores is None or scores.ndim != 2 or scores.dtype.kind not in "biuf" or not scores.size:
        raise InputError(f"{path}: expected one two-dimensional array of numbers (in an .npz, call it 'scores').")
    check_size(min(scores.shape), max(scores.shape), path)
    labels = []
    for key, size in zip(("candidates", "tasks"), scores.shape, strict=True):
        labels.append([as_name(name) for name in (arrays[key].tolist() if key in arrays else range(size))])
        if len(labels[-1]) != size:
            raise InputError(f"{path}: {len(labels[-1])} {key} are named, but the scores have {size}.")
    return Matrix(scores, *labels)


def _sheet_rows(path: Path, wanted: str | None) -> list[Row]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    sheets: dict[str, list[Row]] = {}
    for sheet in book.worksheets:
        if wanted in (None, sheet.title):
            sheet.reset_dimensions()
            rows = [[_text(cell) or "" for cell in row] for row in sheet.iter_rows(values_only=True)]
            width = max(map(len, rows), default=0)
            sheets[sheet.title] = [(n, row + [""] * (width - len(row))) for n, row in enumerate(rows, 1) if any(row)]
    if wanted and not sheets:
        raise InputError(f"{path}: there is no sheet {wanted!r}. {suggest(wanted, book.sheetnames)}")
    tables = {name: rows for name, rows in sheets.items() if len(rows) > 1 and sum(map(bool, rows[-1][1])) > 1}
    if len(tables) > 1:
        raise InputError(f"{path}: the sheets {', '.join(map(repr, tables))} all hold tables. Pick one with --sheet.")
    return next(iter((tables or sheets).values()), [])


def _text(value: Any) -> str | None:
    return None if value is None else as_name(value)


def _from_rows(path: Path, header: list[str], rows: Iterator[Row], unit: str) -> Frame:
    """A few rows at a time, since a million of them take far more room and time as Python's objects."""
    lines: list[int] = []
    pieces, width = [pa.array([], pa.large_string())], len(header)
    while batch := list(islice(rows, BATCH_ROWS)):
        numbers, cells = zip(*batch, strict=True)
        lines += numbers
        pieces.append(pa.array(list(chain.from_iterable(cells)), pa.large_string()))
    flat = pa.concat_arrays(pieces)
    columns = [flat.take(np.arange(place, len(flat), width)).cast(pa.string()) for place in range(width)]
    return Frame(path, header, columns, lines, unit)


def _json(path: Path, text: str, named: Sequence[str]) -> Frame:
    values = list(json_values(path, text))
    lines: list[int] | None = [line for line, _ in values]
    items = [value for _, value in values]
    if len(items) == 1:
        listed = records_in(items[0], wrapped=True)
        lines, items = None, _unnested(items[0]) if listed is None else listed
    rows: list[Any] = [dict(enumerate(item)) if isinstance(item, list) else item for item in items]
    frame = Frame(path, [], [], lines, "line" if lines else "item")
    for number, row in enumerate(rows):
        if not isinstance(row, dict):
            raise InputError(f"{frame.place(number)}: expected an object or a list of scores.")
        if isinstance(items[number], list) and len(row) != len(rows[0]):
            raise InputError(f"{frame.place(number)}: {len(row)} scores, but the first has {len(rows[0])}.")
        if len(row) == 2 and len(inner := [value for value in row.values() if isinstance(value, dict)]) == 1:
            rows[number] = {key: value for key, value in row.items() if value is not inner[0]} | inner[0]
        for name in named:
            if (value := at_path(row, name)) is not ABSENT:
                rows[number][name] = value
    keys = list(dict.fromkeys(chain.from_iterable(rows)))
    columns = [pa.array([_text(row.get(key)) for row in rows], pa.string()) for key in keys]
    return Frame(path, [str(key) for key in keys], columns, lines, frame.unit)


def _unnested(value: Any) -> list[Any]:
    """Rows from {name: {task: score}}, {name: [scores]}, or {column: [values]} as pandas writes it."""
    if not isinstance(value, dict) or not all(isinstance(inner, dict | list) for inner in value.values()):
        return [value]
    inners = {key: dict(enumerate(inner)) if isinstance(inner, list) else inner for key, inner in value.items()}
    if any(role_of(key) in ("candidate", "task") for key in inners):
        index = dict.fromkeys(key for inner in inners.values() for key in inner)
        return [{name: inner.get(key) for name, inner in inners.items()} for key in index]
    return [{"candidate": name, **{str(key): v for key, v in inner.items()}} for name, inner in inners.items()]
