"""Opens a file of results as named columns, whatever its format. What the columns mean is `layout.py`'s job."""

import io
import zipfile
from array import array
from collections.abc import Iterator, MutableSequence, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from esel.core.errors import InputError, describe, suggest
from esel.core.inputs.delimited import Row, read_delimited, tabulate
from esel.core.inputs.records import ABSENT, as_name, at_path, json_values
from esel.core.inputs.text import read_text
from esel.tables.arrays import check_size
from esel.tables.json_rows import flat, rows_in

MAX_FILE_BYTES = 8 << 30  # unpacked
MAX_WORKBOOK_BYTES = 1 << 30  # unpacked; a full sheet of a million rows and 15 columns is less
BATCH_ROWS = 256  # a million rows at once would take far more room and time as Python's objects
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
            rows = [
                ["" if cell is None else as_name(cell) for cell in row] for row in sheet.iter_rows(values_only=True)
            ]
            width = max(map(len, rows), default=0)
            sheets[sheet.title] = [(n, row + [""] * (width - len(row))) for n, row in enumerate(rows, 1) if any(row)]
    if wanted and not sheets:
        raise InputError(f"{path}: there is no sheet {wanted!r}. {suggest(wanted, book.sheetnames)}")
    tables = {name: rows for name, rows in sheets.items() if len(rows) > 1 and sum(map(bool, rows[-1][1])) > 1}
    if len(tables) > 1:
        raise InputError(f"{path}: the sheets {', '.join(map(repr, tables))} all hold tables. Pick one with --sheet.")
    return next(iter((tables or sheets).values()), [])


def _from_rows(path: Path, header: list[str], rows: Iterator[Row], unit: str) -> Frame:
    lines, width, cells, pieces = array("q"), len(header), [], []
    for line, row in rows:
        lines.append(line)
        cells += row
        if len(cells) > 64 * BATCH_ROWS:
            pieces.append(pa.array(cells, pa.large_string()))
            cells.clear()
    joined = pa.concat_arrays([*pieces, pa.array(cells, pa.large_string())])
    columns = [joined.take(np.arange(place, len(joined), width)).cast(pa.string()) for place in range(width)]
    return Frame(path, header, columns, lines, unit)


def _json(path: Path, text: str, named: Sequence[str]) -> Frame:
    values, unit = json_values(path, text), "line"
    if len(opening := list(islice(values, 2))) == 1:
        try:
            opening, unit = list(enumerate(rows_in(opening[0][1]), 1)), "item"
        except ValueError as error:
            raise InputError(f"{path}: {error}.") from None
    lines, pieces = array("q"), dict[Any, list[Any]]()
    items = _as_objects(f"{path}, {unit}", chain(opening, values), named, lines)
    while rows := list(islice(items, BATCH_ROWS)):
        for key in dict.fromkeys(chain.from_iterable(rows)):
            if key not in pieces:
                pieces[key] = [pa.nulls(len(lines) - len(rows), pa.string())]
        for key, column in pieces.items():
            column.append(_as_text([row.get(key) for row in rows]))
    return Frame(path, list(map(str, pieces)), list(map(pa.concat_arrays, pieces.values())), lines, unit)


def _as_text(cells: list[Any]) -> Any:
    try:
        return pa.array(cells, pa.string())
    except (TypeError, UnicodeError):  # there are numbers or other values among them, or half of a character
        return pa.array([None if cell is None else as_name(cell) for cell in cells], pa.string())


def _as_objects(
    place: str, items: Iterator[tuple[int, Any]], named: Sequence[str], lines: MutableSequence[int]
) -> Iterator[dict[Any, Any]]:
    """Each item as a flat row. Its number is added to `lines`."""
    width = 0
    for line, item in items:
        row = item
        if type(item) is list:
            row = dict(enumerate(item))
            if lines and len(row) != width:
                raise InputError(f"{place} {line}: {len(row)} scores, but the first has {width}.")
        elif type(item) is not dict:
            raise InputError(f"{place} {line}: expected an object or a list of scores.")
        cells = flat(row) if dict in map(type, row.values()) else row
        for name in named:
            if (value := at_path(row, name)) is not ABSENT:
                cells[name] = value
        width = width or len(cells)
        lines.append(line)
        yield cells
