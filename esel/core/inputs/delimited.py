"""Reads CSV as people and spreadsheets save it: any usual separator, title rows, blank rows and columns."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice
from operator import itemgetter
from pathlib import Path

from esel.core.errors import InputError

SEPARATORS = ",;\t|"
SAMPLE_ROWS = 50
OPENING_CHARACTERS = 1 << 22
RUN_CELLS = 1 << 11  # more at once would leave the processor's cache
PIECE_CHARACTERS = 1 << 16
_FORMULA = re.compile(r"(?![-+]?[\d.,]+\Z)\s*[=+\-@]")

Row = tuple[int, list[str]]  # the line on which it starts, and its cells
Rows = tuple[Sequence[int], list[list[str]]]  # the same for a run of rows, which can be checked without a loop


def read_delimited(path: Path, text: str, columns: Sequence[str] = ()) -> tuple[list[str], Iterator[Rows]]:
    """The header, and the rows below it. `columns` is the header of a file that has none."""
    given: list[Rows] = [([0], [list(columns)])] if columns else []
    return tabulate(path, chain(given, _runs(path, *_separated(path, text))), titled=not columns)


def one_by_one(runs: Iterable[Rows]) -> Iterator[Row]:
    return chain.from_iterable(zip(*run, strict=True) for run in runs)


def together(rows: Sequence[Row]) -> Rows:
    return [line for line, _ in rows], [cells for _, cells in rows]


def inert(cell: object) -> object:
    """A spreadsheet would run text such as =HYPERLINK(...), so text like that gets an apostrophe in front."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def all_rows(path: Path, text: str) -> Iterator[Row]:
    return one_by_one(_runs(path, *_separated(path, text)))


def _separated(path: Path, text: str) -> tuple[str, str]:
    """The text with any line that declares the separator left blank, and the separator."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return text[declared.end() - 1 :], declared[1]
    return text, max(SEPARATORS, key=lambda separator: _fit(path, text[:OPENING_CHARACTERS], separator))


def _pieces(text: str) -> Iterator[io.StringIO]:
    """Of whole lines. One StringIO for all would hold four bytes for each character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + PIECE_CHARACTERS) + 1 or len(text)
        yield io.StringIO(text[start:end], "\n")
        start = end


def _runs(path: Path, text: str, separator: str) -> Iterator[Rows]:
    """Without the blank rows. The rows before a fault come before its error."""
    reader = csv.reader(chain.from_iterable(_pieces(text)), delimiter=separator, skipinitialspace=True, strict=True)
    size, is_broken = 1, False
    while not is_broken:
        rows, first = list[list[str]](), reader.line_num + 1
        try:
            rows.extend(islice(reader, size))
        except csv.Error:
            is_broken = True
        if not (rows or is_broken):
            return
        lines: Sequence[int] = range(first, first + len(rows) + 1)  # and last, the next row's
        if reader.line_num >= lines[-1]:
            lines = list(accumulate((1 + "".join(cells).count("\n") for cells in rows), initial=first))
        if all(rows) and all(_firsts(rows)):
            yield lines[:-1], rows
        else:
            yield together([row for row in zip(lines, rows, strict=False) if "".join(row[1]).strip()])
        size = min(2 * size, 1 + RUN_CELLS // max(1, max(map(len, rows), default=1)))
    raise InputError(
        f'{path}, line {lines[-1]}: a quote is not closed, or one inside a quoted cell is not doubled ("").'
    )


def _firsts(rows: list[list[str]]) -> Iterator[str]:
    return map(str.strip, map(itemgetter(0), rows))


def _fit(path: Path, text: str, separator: str) -> tuple[int, int]:
    """How well this separator explains the first rows: how many agree on a width, then that width."""
    widths: Counter[int] = Counter()
    try:
        widths.update(len(cells) for _, cells in islice(one_by_one(_runs(path, text, separator)), SAMPLE_ROWS))
    except InputError:
        if len(text) < OPENING_CHARACTERS:  # otherwise the sample just ends inside a cell
            return 0, max(widths, default=0)
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    # "a;0,5;0,25" splits evenly on commas too, but its header does not.
    return (count if width > 1 else 0), width


def tabulate(path: Path, runs: Iterable[Rows], *, titled: bool = True) -> tuple[list[str], Iterator[Rows]]:
    """Find the header below any titles, and check that every row fits it."""
    rest, rows = iter(runs), list[Row]()
    while len(rows) < SAMPLE_ROWS and (run := next(rest, None)):
        rows += one_by_one([run])
    if not rows:
        raise InputError(f"{path}: the file is empty.")
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:SAMPLE_ROWS]]
    usual = Counter(filled[::-1]).most_common(1)[0][0]
    start = next(place for place, count in enumerate(filled) if count >= usual or count > max(1, usual / 2))
    start = start if titled else 0
    line, header = rows[start][0], [cell.strip() for cell in rows[start][1]]
    name, count = Counter(filter(None, header)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path}, line {line}: {count} columns are called {name!r}. Rename them, or add a header row.")

    def fitted(run: Rows) -> Rows:
        if set(map(len, run[1])) <= {len(header)} and header[0] not in _firsts(run[1]):
            return run
        return together(list(_fitted(path, header, one_by_one([run]))))

    return header, map(fitted, chain([together(rows[start + 1 :])], rest))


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
