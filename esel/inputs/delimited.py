"""Reads CSV as people and spreadsheets save it: any usual separator, title rows, blank rows and columns."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from esel.errors import InputError

SEPARATORS = ",;\t|"
SAMPLE_ROWS = 50

Row = tuple[int, list[str]]  # the line on which it starts, and its cells


def read_delimited(path: Path, text: str) -> tuple[list[str], list[Row]]:
    """The header, and the rows below it."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = max(SEPARATORS, key=lambda separator: _fit(path, text, separator))
    return tabulate(path, list(_rows(path, text, separator)))


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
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
        return 0, max(widths, default=0)
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return (count if width > 1 else 0), width


def tabulate(path: Path, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Find the header below any titles, and check that every row fits it."""
    if not rows:
        raise InputError(f"{path}: the file is empty.")
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:SAMPLE_ROWS]]
    usual = Counter(filled[::-1]).most_common(1)[0][0]
    start = next(place for place, count in enumerate(filled) if count >= usual or count > max(1, usual / 2))
    line, header = rows[start][0], [cell.strip() for cell in rows[start][1]]
    name, count = Counter(filter(None, header)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path}, line {line}: {count} columns are called {name!r}. Rename them.")
    needed = max(place for place, name in enumerate(header) if name) + 1
    body = []
    for line, cells in rows[start + 1 :]:
        if len(cells) < needed or any(cell.strip() for cell in cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, but the header has {needed}. Put quotes around "
                "cells that hold the separator, and remove any notes below the table."
            )
        if [cell.strip() for cell in cells] != header:  # joined files repeat it
            body.append((line, (cells + [""] * len(header))[: len(header)]))
    return header, body
