"""The held-out check: it decides as many of a board's first tasks as the caps allow, for whatever is being measured.

A task is started only if it can be finished however the members answer. Otherwise those left undecided would be the
hard ones. What the early stops save then starts more.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from esel.core.outcomes import Flags, Indices
from esel.selection.feedback.board import Board
from esel.selection.feedback.protocol import Asking, Exhausted

LEAST_GROWTH = 1.05  # savings start more tasks only if they pay for this many times those started
DEAR_ROUNDS = 4  # the most, where a round costs more than its calls


class Player(ABC):
    """One committee or policy on a board's tasks. It says what each task waits for, and what it may still ask."""

    can_hurry = True  # by asking all that it may ask in one round

    def __init__(self, board: Board, rows: Sequence[int], rounds: int) -> None:
        """It asks no candidates but these `rows`, and a task takes at most so many `rounds`."""
        self.board, self.rows, self.rounds = board, rows, rounds

    @abstractmethod
    def waits_for(self, tasks: Indices, *, hurried: bool = False) -> tuple[Indices, Indices]:
        """The rows and items to ask next. A task with none is decided."""

    def answers_left(self, tasks: Indices) -> Flags:
        """Candidates x the first tasks: the answers that it may still have to pay for."""
        left = np.zeros((self.board.m, len(tasks)), dtype=np.bool_)
        left[self.waits_for(tasks, hurried=True)] = True
        return left

    def comparisons_left(self, tasks: Indices) -> Indices | int:
        return 0

    def reads(self, count: int) -> int:
        """What the paper counts for testing it on so many of the first tasks."""
        return 0

    def finished(self) -> int:
        """How many tasks are decided, from the first."""
        _, items = self.waits_for(np.arange(self.board.n_tasks))
        return int(items.min()) // self.board.items_a_task if len(items) else self.board.n_tasks


def asked_by(players: Sequence[Player]) -> list[int]:
    return sorted({row for player in players for row in player.rows})


def check(players: Sequence[Player], *, hurried: bool = False, most: int | None = None) -> Asking[None]:
    """On at `most` so many tasks. The first player matters most. `hurried` takes few rounds, for more calls."""
    first, asked, started = players[0], np.array(asked_by(players)), 0
    board, meter, rounds = first.board, first.board.meter, max(player.rounds for player in players)
    paid = meter.distinct
    if conditions := meter.conditions:  # so that loads do not follow one another
        hurried |= not all(conditions.models[model].loaded for model in conditions.model_of[asked].tolist())
    if (hurried := hurried and first.can_hurry) and not meter.overlaps:
        meter.rounds_left = min(meter.rounds_left, DEAR_ROUNDS)
    with suppress(Exhausted):
        while True:
            in_time = first.can_hurry or meter.rounds_left >= rounds
            if in_time and (affordable := min(_affordable(players), most or board.n_tasks)) > LEAST_GROWTH * started:
                started, hurried = affordable, hurried or (first.can_hurry and meter.rounds_left <= rounds)
            rows, items = _next_queries(players, started, hurried)
            if not len(rows):
                yield from board.wait()  # a failed call that is made again may reopen its task
                if not len(_next_queries(players, started, hurried)[0]):
                    break
            elif meter.overlaps:  # a model that has been asked everything may give up its GPUs
                yield from board.submit(rows, items, keep=asked[:0] if hurried else asked)
            else:
                yield from board.buy(rows, items)
    yield from board.wait()
    meter.check_reads += max(first.reads(first.finished()), meter.distinct - paid)


def _affordable(players: Sequence[Player]) -> int:
    """How many of the first tasks the budget surely finishes."""
    board = players[0].board
    meter, each, tasks = board.meter, board.calls_per_query, np.arange(board.n_tasks)
    if math.isinf(meter.budget):
        return board.n_tasks
    prices = np.ones(board.m) if meter.prices is None else meter.prices
    answers = (np.logical_or.reduce([player.answers_left(tasks) for player in players]) * prices[:, None]).sum(axis=0)
    comparisons = sum(player.comparisons_left(tasks) for player in players)
    calls = answers * board.calls_per_cell + comparisons * each.verdict
    return int((calls.cumsum() <= meter.budget + 1e-9).sum())


def _next_queries(players: Sequence[Player], started: int, hurried: bool) -> tuple[Indices, Indices]:
    """In the order of the tasks, so that a cut loses the last ones."""
    rows, items = np.hstack([player.waits_for(np.arange(started), hurried=hurried) for player in players])
    order = np.argsort(items // players[0].board.items_a_task, kind="stable")
    return rows[order], items[order]
