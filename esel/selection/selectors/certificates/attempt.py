"""What the certificates for coverage and for theta share: an attempt's share of `delta`, its draws, and its wording."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from esel.core.hashing import digest
from esel.core.outcomes import Floats
from esel.selection.feedback.board import Board
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.problem import Problem
from esel.selection.selectors.draws import random_shares
from esel.selection.selectors.estimates import fill_seats

FIRST_SHARE = 0.8  # of delta; later attempts in the same folder share the rest
SEARCH_SHARE = 0.03  # of the grid
SEARCH_SHARE_OF_BUDGET = 0.6
FEWEST_FOR_PROOF = 40  # queries a candidate; fewer would prove next to nothing, so the search gets them
SEARCH_ROUNDS = 24
TOO_MANY = "there are too many committees to go through"


def tolerated_tasks(problem: Problem) -> int:
    return math.floor((problem.settings.tolerance or 0) * problem.n_selection + 1e-9)


def search(
    board: Board, problem: Problem, selector: Callable[[Any, Problem], Asking[Ending]], grid: int
) -> Asking[None]:
    """Seat a good committee, with a small part of the calls that the whole `grid` of selection tasks would take."""
    meter, settings = board.meter, problem.settings
    if settings.k in (len(board.committee), board.m):
        fill_seats(board, problem)
        return
    each = grid / board.n_tasks / board.m
    tasks = min(SEARCH_SHARE * board.n_tasks, settings.k / max(settings.tolerance or 0, 1e-9))
    calls = min(max(tasks, 4 * settings.k) * each * board.m, grid / 2, SEARCH_SHARE_OF_BUDGET * meter.available)
    rounds = min(math.inf if problem.pairwise else SEARCH_ROUNDS, meter.rounds_left / 2)
    if meter.available < grid and (1 - SEARCH_SHARE_OF_BUDGET) * meter.available < FEWEST_FOR_PROOF * each * board.m:
        calls, rounds = meter.available, meter.rounds_left
    with suppress(Exhausted), meter.limited_to(math.ceil(calls), rounds):
        yield from selector(board, problem)
    yield from board.wait()
    fill_seats(board, problem)


def begin(board: Board, problem: Problem) -> tuple[float, Floats]:
    """This attempt's chance of error, and a uniform key for each task. Nothing decided so far has seen these keys."""
    number = board.meter.attempts = board.meter.attempts + 1
    share = FIRST_SHARE if number == 1 else (1 - FIRST_SHARE) / (number * (number - 1))
    stream = ["certificate", number, digest([len(board.outcomes()[0]), board.committee])]
    return share * problem.settings.delta, random_shares(problem.settings.seed, stream, board.n_tasks)


def conclude(board: Board, problem: Problem, gap: int, obstacle: str | None, *, limited: bool) -> Ending:
    """No committee is more than `gap` tasks ahead. If that is beyond the tolerance, the `obstacle` says why."""
    settings, met = problem.settings, gap <= tolerated_tasks(problem)
    board.estimates.gap = share = max(0, gap) / board.n_tasks
    board.estimates.is_complete = True
    points = math.ceil(10_000 * share - 1e-9) / 100
    margin = f"more than {points:g} point{'s' * (points != 1)} above" if points else "above"
    claim = (
        f"With probability at least {1 - settings.delta:.15g}, no committee of {settings.k} has a "
        f"{problem.objective.name} {margin} this one's."
    )
    if met:
        return Ending(False, True, f"Certified: {claim[0].lower()}{claim[1:]}")
    wanted = 100 * (settings.tolerance or 0)
    return Ending(
        limited, False, f"The tolerance of {wanted:g} point{'s' * (wanted != 1)} was not reached: {obstacle}. {claim}"
    )
