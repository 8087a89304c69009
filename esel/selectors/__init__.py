"""Selectors: generators that fill a board's committee and do no I/O. `board.py` has the protocol."""

from collections.abc import Callable

from esel.selectors.adaptive_greedy import adaptive_greedy
from esel.selectors.board import Asking, Board, Ending
from esel.selectors.budgeted import budgeted
from esel.settings import Settings

SELECTORS: dict[str, Callable[[Board, Settings], Asking[Ending]]] = {
    "adaptive-greedy": adaptive_greedy,
    "budgeted": budgeted,
}
