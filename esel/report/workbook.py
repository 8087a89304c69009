"""A run's tables as a spreadsheet. It is xlsx, since CSV has no way to say that `=1+1` or `007` is text."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import Cell, WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from esel.core.files import replacing
from esel.core.terminal import plain

MAX_TEXT = 32_767  # what a cell can hold

Sheet = Sequence[Mapping[str, Any]]


def write_workbook(path: Path, sheets: Mapping[str, Sheet], *, private: bool) -> None:
    book = Workbook(write_only=True)
    for title, rows in sheets.items():
        if not rows:
            continue
        sheet = book.create_sheet(title)
        headings = [name for name in rows[0] if any(row[name] is not None for row in rows)]
        for place, name in enumerate(headings, 1):
            longest = max(len(text) for text in (name, *(row[name] for row in rows)) if isinstance(text, str))
            sheet.column_dimensions[get_column_letter(place)].width = min(60, longest + 3)
        sheet.freeze_panes = "A2"
        sheet.append([_cell(sheet, name, bold=True) for name in headings])
        for row in rows:
            sheet.append([_cell(sheet, row[name]) for name in headings])
    with replacing(path, private=private) as draft:
        book.save(draft)


def _cell(sheet: Any, value: Any, *, bold: bool = False) -> Cell:
    if not isinstance(value, str):
        return WriteOnlyCell(sheet, value)
    cell = WriteOnlyCell(sheet, plain(value).plain.replace("\ufffe", "").replace("\uffff", "")[:MAX_TEXT])
    cell.data_type, cell.quotePrefix = "s", True  # text as it is, and after someone edits it too
    if bold:
        cell.font = Font(bold=True)
    return cell
