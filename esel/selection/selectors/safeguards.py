"""What holds for every method: a failure that passes removes no candidate, and a member has outcomes of its own."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

from esel.selection.feedback.board import Board
from esel.selection.feedback.protocol import Asking, Ending, Estimates, Exhausted
from esel.selection.problem import Problem
from esel.selection.selectors.estimates import well_measured

Selector = Callable[[Any, Problem], Asking[Ending]]

MOST_RESTARTS = 6


def safeguarded(selector: Selector, board: Board, problem: Problem) -> Asking[Ending]:
    """Run it, and run it again if a candidate comes back that it may have written off. What it bought is then free."""
    restarts = 0 if problem.settings.reads else MOST_RESTARTS  # reads cannot be taken back
    ending: Ending | Exhausted | None = None
    for restarts_left in range(restarts, -1, -1):
        board.committee[:], board.estimates = problem.included, Estimates()
        ending = yield from _until_a_return(selector(board, problem), board, watching=restarts_left > 0)
        if ending is None:
            continue
        if not restarts_left:
            break
        yield from board.wait(last=True)
        limited = isinstance(ending, Exhausted) or ending.limited
        if not (board.forget_outages() | (board.failures.came_late() if limited else board.failures.came_late(0))):
            break
    assert ending is not None
    if not (problem.audited or board.estimates.gap is not None or (isinstance(ending, Ending) and ending.guaranteed)):
        _unseat_the_unmeasured(board, problem)
    if isinstance(ending, Exhausted):
        raise ending
    return ending


def _until_a_return(steps: Asking[Ending], board: Board, *, watching: bool) -> Asking[Ending | Exhausted | None]:
    try:
        with closing(steps):
            batch = next(steps)
            while not (watching and board.failures.came_late()):
                batch = steps.send((yield batch))
    except StopIteration as end:
        ending: Ending = end.value
        return ending
    except Exhausted as cap:
        return cap
    return None


def _unseat_the_unmeasured(board: Board, problem: Problem) -> None:
    """Their seats are then filled as any open ones are."""
    if not board.committee:
        return
    fit = well_measured(board, problem)
    if len(kept := [row for row in board.committee if fit[row]]) < len(board.committee):
        board.committee[:] = kept
        board.estimates = Estimates(singles=board.estimates.singles, untried=board.estimates.untried)
