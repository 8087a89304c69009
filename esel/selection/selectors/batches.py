"""How the methods that work to a budget size and send their batches, under either schedule."""

import numpy as np

from esel.core.outcomes import PENDING, UNASKED, Cells, Indices
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Asking
from esel.selection.selectors.draws import random_shares

OPENING_WITH_TURNS = 0.4
TRIED = 20  # tasks; once everyone has had so many, another opening is not worth loading every model
SCOUTS = 2  # candidates for each task
WINDOW_SHARE, WINDOW_SLOTS = 0.15, 2  # the queries that are out, against the budget and the workers' slots
LONGEST_LAG = 1.5  # windows, of a slow candidate behind the others


def ask_everyone(board: BinaryBoard, share: float, scouted: int = 0) -> Asking[None]:
    """Ask everyone on the first tasks. Where models take turns, this is all that most of them will be asked.

    Whatever else fills the window must be picked blind. It goes to so many `scouted` tasks, to find the hard ones.
    """
    meter, window = board.meter, window_of(board)
    turns = meter.overlaps and meter.conditions and meter.conditions.taking_turns
    if turns and (board.cells != UNASKED).sum(axis=1).min() >= TRIED:
        return
    queries = queries_left(board) * (OPENING_WITH_TURNS if turns else share)
    count = max(1, int(queries / board.m))
    unasked = with_pending(board, max(count, scouted)) == UNASKED
    wanted = np.zeros_like(unasked)
    wanted[:, :count] = True
    if scouted > count and (each := (window - int((wanted | ~unasked).sum())) // board.m) > 0:
        scouts = random_shares(0, "scouts", each * board.m).reshape(each, -1).argsort(kind="stable").ravel()
        wanted[scouts, count + np.arange(len(scouts)) // SCOUTS % (scouted - count)] = True
    tasks, rows = np.nonzero((wanted & unasked).T)
    yield from send(board, rows, tasks, [], min(window, (len(rows) + len(board.pending.tasks)) // (50 if turns else 2)))


def window_of(board: BinaryBoard) -> int:
    """How many queries to keep out: enough to fill the workers, but not so many that they go out uninformed."""
    meter = board.meter
    if not (meter.overlaps and meter.conditions):
        return 0
    whole = min((meter.budget + meter.distinct) / board.calls_per_cell, board.cells.size)
    return int(min(WINDOW_SHARE * whole, max(WINDOW_SLOTS * meter.conditions.capacity, whole / 20)))


def queries_left(board: BinaryBoard) -> int:
    """Money buys any number of calls that turn out to be free."""
    return int(min(board.meter.available / board.calls_per_cell, board.meter.reads_left, board.cells.size))


def send(
    board: BinaryBoard,
    rows: Indices,
    tasks: Indices,
    leaders: list[int],
    max_pending: int | None,
    keep: Indices | None = None,
) -> Asking[None]:
    count = queries_left(board)
    rows, tasks = rows[:count], tasks[:count]
    speed_counts = board.meter.conditions and board.meter.conditions.speed_counts
    try:
        if not board.meter.overlaps:
            yield from board.buy(rows, tasks)
        elif speed_counts:  # a round that may leave nothing pending would wait for every straggler
            yield from board.submit(rows, tasks, 1 if max_pending == 0 else max_pending, keep)
        else:
            yield from board.submit(rows, tasks, max_pending, keep)
            yield from board.keep_abreast(int(LONGEST_LAG * window_of(board)))
    finally:
        asked = rows[with_pending(board, board.n_tasks)[rows, tasks] != UNASKED]
        tests = int(np.isin(asked, leaders).sum())
        board.meter.read(candidate=len(asked) - tests, committee=tests)


def with_pending(board: BinaryBoard, size: int) -> Cells:
    """The first tasks' outcomes, with the pending ones marked."""
    cells, pending = board.cells[:, :size], board.pending
    if not len(pending.tasks):
        return cells
    cells, pending = cells.copy(), pending.part(pending.tasks < size)
    cells[pending.candidates, pending.tasks] = PENDING
    return cells
