"""Opens a file of results as named columns, whatever its format. What the columns mean is `layout.py`'s job."""

import io
import zipfile
from array import array
from collections.abc import Iterator, MutableSequence, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, repeat
from pathlib import Path
from types import NoneType
from typing import Any

import numpy as np
import pyarrow as pa

from esel.core.errors import InputError, describe, suggest
from esel.core.inputs.delimited import Row, Rows, read_delimited, tabulate, together
from esel.core.inputs.records import ABSENT, as_name, at_path, json_values
from esel.core.inputs.text import read_text
from esel.tables.arrays import check_size
from esel.tables.json_rows import flat, rows_in

MAX_FILE_BYTES = 8 << 30  # unpacked
MAX_WORKBOOK_BYTES = 1 << 30  # unpacked; a full sheet of a million rows and 15 columns is less
FEW_CELLS = 32  # are quicker to spell in Python
BATCH_ROWS = 1024  # a million rows at once would take far more room and time as Python's objects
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
            return _from_rows(path, *tabulate(path, [together(_sheet_rows(path, sheet))]), unit="row")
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
    texts = [field.name for field in file.schema_arrow if field.type in (pa.string(), pa.large_string())]
    frame = _from_arrow(path, pq.ParquetFile(path, read_dictionary=texts).read())  # each name is held only once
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


def _from_rows(path: Path, header: list[str], runs: Iterator[Rows], unit: str) -> Frame:
    lines, width, pieces = array("q"), len(header), list[Any]()
    columns = [[pa.array([], pa.string())] for _ in header]

    def split() -> None:
        cells = pa.concat_arrays(pieces)
        for place, column in enumerate(columns):
            column.append(cells.take(np.arange(place, len(cells), width)).cast(pa.string()))
        pieces.clear()

    held = 0  # rows in the pieces
    for numbers, rows in runs:
        lines.extend(numbers)
        pieces.append(pa.array(list(chain.from_iterable(rows)), pa.large_string()))
        if (held := held + len(rows)) > 16 * BATCH_ROWS:
            held = 0
            split()
    if pieces:
        split()
    return Frame(path, header, [pa.concat_arrays(columns.pop(0)) for _ in header], lines, unit)


def _json(path: Path, text: str, named: Sequence[str]) -> Frame:
    values, unit = json_values(path, text), "line"
    if len(opening := list(islice(values, 2))) == 1:
        try:
            opening, unit = list(enumerate(rows_in(opening[0][1]), 1)), "item"
        except ValueError as error:
            raise InputError(f"{path}: {error}.") from None
    lines, pieces, width = array("q"), dict[Any, list[Any]](), None
    for rows in _batches(chain(opening, values), lines):
        before = len(lines) - len(rows)
        if named or not _are_flat(rows):
            for at, line in enumerate(lines[before:]):
                rows[at] = _as_object(f"{path}, {unit} {line}", rows[at], named, width)
                width = width or len(rows[at])
        width = width or next(filter(None, map(len, rows)), 0)
        for key in dict.fromkeys(chain.from_iterable(rows)):
            if key not in pieces:
                pieces[key] = [pa.nulls(before, pa.string())]
        for key, column in pieces.items():
            column.append(_as_text(list(map(dict.get, rows, repeat(key)))))
    return Frame(path, list(map(str, pieces)), list(map(pa.concat_arrays, pieces.values())), lines, unit)


def _batches(items: Iterator[tuple[int, Any]], lines: MutableSequence[int]) -> Iterator[list[Any]]:
    """Each item's number is added to `lines`. Keeping the pairs would have the garbage collector run over and over."""
    rows = []
    for line, item in items:
        lines.append(line)
        rows.append(item)
        if len(rows) == BATCH_ROWS:
            yield rows
            rows = []
    if rows:
        yield rows


def _are_flat(rows: list[Any]) -> bool:
    return set(map(type, rows)) == {dict} and dict not in set(map(type, chain.from_iterable(map(dict.values, rows))))


def _as_text(cells: list[Any]) -> Any:
    """Each as `as_name` spells it, apart from spaces around text."""
    kinds = set(map(type, cells)) - {NoneType}
    if kinds <= {str}:
        with suppress(UnicodeError):  # half of a character
            return pa.array(cells, pa.string())
    elif kinds <= {int, float} and len(cells) > FEW_CELLS:
        with suppress(OverflowError):
            numbers = np.array(cells, dtype=np.float64) + 0.0  # with no negative zero
            sizes, blank = np.abs(numbers), np.isnan(numbers)
            if blank.sum() == cells.count(None) and not ((sizes >= 1e9) | ((sizes < 1e-4) & (sizes > 0))).any():
                return pa.array(numbers, mask=blank).cast(pa.string())  # beyond these, Arrow spells them otherwise
    return pa.array([None if cell is None else as_name(cell) for cell in cells], pa.string())


def _as_object(place: str, item: Any, named: Sequence[str], width: int | None) -> dict[Any, Any]:
    """The item as a flat row. `width` is the first row's, unless this is the first."""
    if type(item) is list:
        item = dict(enumerate(item))
        if width is not None and len(item) != width:
            raise InputError(f"{place}: {len(item)} scores, but the first has {width}.")
    elif type(item) is not dict:
        raise InputError(f"{place}: expected an object or a list of scores.")
    cells = flat(item) if dict in map(type, item.values()) else item
    for name in named:
        if (value := at_path(item, name)) is not ABSENT:
            cells[name] = value
    return cells
