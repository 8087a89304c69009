"""Lines and tables on standard output."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from esel.core.terminal import plain

MAX_ROWS = 12
COLUMN_GAP = 3


def say(text: str, style: str = "") -> None:
    Console(highlight=False).print(plain(text, style), soft_wrap=True)


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], most: int | None = MAX_ROWS) -> None:
    """Columns with nothing in them are left out. No word is broken, even if the table is then wider than the screen."""
    if not rows:
        return
    shown = rows[:most]
    places = [place for place in range(len(headings)) if any(row[place] != "-" for row in shown)]
    caption = f"and {len(rows) - len(shown)} more in the JSON" if len(shown) < len(rows) else None
    grid = Table(box=box.SIMPLE_HEAD, caption=caption, pad_edge=False)
    least_width = 0
    for place in places:
        numeric = all(not row[place].strip("+-0123456789.,%$") for row in shown)
        words = [word for row in [headings, *shown] for word in plain(row[place]).plain.split()]
        longest = max(map(cell_len, words), default=0)
        grid.add_column(headings[place], justify="right" if numeric else "left", min_width=longest)
        least_width += longest + COLUMN_GAP
    for row in shown:
        grid.add_row(*(plain(row[place]) for place in places))
    console = Console(highlight=False)
    console.width = max(console.width, least_width)
    console.print(grid, crop=False)


def side_by_side(texts: Mapping[str, str]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, expand=True)
    for heading in texts:
        grid.add_column(plain(heading), ratio=1, overflow="fold")
    grid.add_row(*map(plain, texts.values()))
    Console(highlight=False).print(grid)
