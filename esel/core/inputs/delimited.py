"""Reads CSV as people and spreadsheets save it: any usual separator, title rows, blank rows and columns."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from esel.core.errors import InputError

SEPARATORS = ",;\t|"
SAMPLE_ROWS = 50
OPENING_CHARACTERS = 1 << 22
_FORMULA = re.compile(r"(?![-+]?[\d.,]+\Z)\s*[=+\-@]")

Row = tuple[int, list[str]]  # the line on which it starts, and its cells


def read_delimited(path: Path, text: str, columns: Sequence[str] = ()) -> tuple[list[str], Iterator[Row]]:
    """The header, and the rows below it. `columns` is the header of a file that has none."""
    return tabulate(path, chain([(0, list(columns))] if columns else [], all_rows(path, text)), titled=not columns)


def inert(cell: object) -> object:
    """A spreadsheet would run text such as =HYPERLINK(...), so text like that gets an apostrophe in front."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def all_rows(path: Path, text: str) -> Iterator[Row]:
    separator, text = _separated(path, text)
    return _rows(path, text, separator)


def _separated(path: Path, text: str) -> tuple[str, str]:
    """The separator, and the text with any line that declares it left blank."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1], text[declared.end() - 1 :]
    return max(SEPARATORS, key=lambda separator: _fit(path, text[:OPENING_CHARACTERS], separator)), text


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    # A StringIO would hold four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="surrogatepass")), "utf-8", "surrogatepass", "\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {line}: a quote is not closed, or one inside a quoted cell is not doubled ("").'
        ) from None


def _fit(path: Path, text: str, separator: str) -> tuple[int, int]:
    """How well this separator explains the first rows: how many agree on a width, then that width."""
    widths: Counter[int] = Counter()
    try:
        widths.update(len(cells) for _, cells in islice(_rows(path, text, separator), SAMPLE_ROWS))
    except InputError:
        if len(text) < OPENING_CHARACTERS:  # otherwise the sample just ends inside a cell
            return 0, max(widths, default=0)
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    # "a;0,5;0,25" splits evenly on commas too, but its header does not.
    return (count if width > 1 else 0), width


def tabulate(path: Path, rows: Iterable[Row], *, titled: bool = True) -> tuple[list[str], Iterator[Row]]:
    """Find the header below any titles, and check that every row fits it."""
    rest = iter(rows)
    if not (rows := list(islice(rest, SAMPLE_ROWS))):
        raise InputError(f"{path}: the file is empty.")
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    usual = Counter(filled[::-1]).most_common(1)[0][0]
    start = next(place for place, count in enumerate(filled) if count >= usual or count > max(1, usual / 2))
    start = start if titled else 0
    line, header = rows[start][0], [cell.strip() for cell in rows[start][1]]
    name, count = Counter(filter(None, header)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path}, line {line}: {count} columns are called {name!r}. Rename them, or add a header row.")
    return header, _fitted(path, header, chain(rows[start + 1 :], rest))


def _fitted(path: Path, header: list[str], rows: Iterable[Row]) -> Iterator[Row]:
    width, needed = len(header), max(place for place, name in enumerate(header) if name) + 1
    for line, cells in rows:
        if len(cells) != width:
            if len(cells) < needed or "".join(cells[width:]).strip():
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells, but the header has {needed}. Put quotes around "
                    "cells that hold the separator, and remove any notes below the table."
                )
            cells = (cells + [""] * width)[:width]
        if cells[0].strip() != header[0] or [cell.strip() for cell in cells] != header:  # joined files repeat it
            yield line, cells
