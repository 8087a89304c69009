"""Plays a policy on a board's tasks, as a server would, buying only the answers that it asks for."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esel.estimation import Scorecard, score
from esel.feedback.answers import unanswered, with_means
from esel.feedback.board import BinaryBoard
from esel.feedback.protocol import Asking, Exhausted
from esel.objectives.base import LEAST_GROWTH
from esel.outcomes import MISSED, UNASKED, UNKNOWN, Floats, Indices
from esel.policies.form import Policy
from esel.problem import Problem
from esel.selectors.imputation import cell_costs


class _Decided(NamedTuple):
    outcome: int
    batches: list[list[int]]  # the rows that were asked together


@dataclass(frozen=True)
class Performance:
    """A policy on some tasks. A mean is None if what it needs was not recorded."""

    card: Scorecard
    calls: int
    cost: float | None
    seconds: float | None
    asked: dict[str, float]  # the share of tasks on which each member is asked


class Player:
    """Owns how far one policy has got on each of a board's tasks."""

    def __init__(self, policy: Policy, board: BinaryBoard, problem: Problem, *, can_vote: bool) -> None:
        self._policy, self._board, self._problem, self._can_vote = policy, board, problem, can_vote
        self._rows = dict(zip(policy.members, problem.rows(policy.members), strict=True))
        self._tasks = problem.tasks[board.first_task : board.first_task + board.n_tasks]
        self._decided: dict[int, _Decided] = {}
        self._provisional: set[int] = set()  # decided, but with a failed call that may yet be made again

    def waits_for(self, task: int) -> list[int]:
        """The rows to ask next. None are left once the task is decided."""
        if task in self._decided and task not in self._provisional:
            return []
        self._provisional.discard(task)
        self._decided.pop(task, None)
        board, batches = self._board, []
        assert board.answers is not None
        outcomes, ballots = board.cells[:, task], board.answers.ballots[:, board.first_task + task]
        play = self._policy.play(self._tasks[task].group)
        try:
            names = next(play)
            while True:
                batches.append(rows := [self._rows[name] for name in names])
                if unasked := [row for row in rows if outcomes[row] == UNASKED]:
                    return unasked
                silent = unanswered(outcomes[rows], ballots[rows]).tolist()
                codes = [
                    0 if no else ballots[row] if self._can_vote else 1 + row
                    for row, no in zip(rows, silent, strict=True)
                ]
                names = play.send([str(code) if code else None for code in codes])
        except StopIteration as end:
            outcome = MISSED if end.value.member is None else outcomes[self._rows[end.value.member]]
            self._decided[task] = _Decided(int(outcome), batches)
            if any(outcomes[row] == UNKNOWN for rows in batches for row in rows):
                self._provisional.add(task)
            return []

    def may_ask(self, task: int) -> list[int]:
        if not self.waits_for(task):
            return []
        rows = (self._rows[name] for name in self._policy.route(self._tasks[task].group).members)
        return [row for row in rows if self._board.cells[row, task] == UNASKED]

    def finished(self) -> int:
        """How many tasks are decided, from the first."""
        return next((task for task in range(len(self._tasks)) if self.waits_for(task)), len(self._tasks))

    def performance(self, count: int) -> Performance:
        """On so many of the first tasks, which are finished."""
        board, decided = self._board, [self._decided[task] for task in range(count)]
        assert board.answers is not None
        asked = np.zeros(board.cells.shape, dtype=np.bool_)
        columns = slice(board.first_task, board.first_task + board.n_tasks)
        seconds, waited = with_means(board.answers.seconds[:, columns], board.cells >= MISSED), []
        for task, (_, batches) in enumerate(decided):
            asked[[row for rows in batches for row in rows], task] = True
            waited += [seconds[rows, task].max() for rows in batches]
        outcomes = np.array([[each.outcome for each in decided]], dtype=np.int8)
        return Performance(
            score([outcomes], self._tasks[:count]),
            int(asked.sum()),
            _mean(cell_costs(board, self._problem)[asked], count),
            _mean(np.array(waited), count),
            {name: float(asked[row].sum() / max(1, count)) for name, row in self._rows.items()},
        )


def _mean(amounts: Floats, tasks: int) -> float | None:
    return None if not tasks or np.isnan(amounts).any() else math.fsum(amounts.tolist()) / tasks


def check(board: BinaryBoard, players: list[Player], *, at_once: bool) -> Asking[None]:
    """Decide as many of the first tasks as the caps allow. `at_once` asks every member, for fewer rounds.

    A task is started only if it can be finished however the members answer. Otherwise those left undecided would be
    the ones that escalate. What the early stops save then starts more.
    """
    meter, paid, started = board.meter, board.meter.distinct, 0
    with suppress(Exhausted):
        while True:
            affordable = _affordable(board, players)
            rows, tasks = _next_queries(players, started, at_once)
            if affordable > started and (affordable > LEAST_GROWTH * started or not len(rows)):
                # Under a limit on rounds, a task that is begun late could not be finished.
                at_once |= meter.rounds_left <= len(players) + max(len(each.may_ask(started)) for each in players)
                rows, tasks = _next_queries(players, started := affordable, at_once)
            if not len(rows):
                if started < _affordable(board, players):
                    continue
                break
            keep = rows[:0] if at_once else None  # a model that has been asked everything may give up its GPUs
            yield from board.submit(rows, tasks, keep=keep) if meter.overlaps else board.buy(rows, tasks)
    yield from board.wait()
    meter.check_reads += meter.distinct - paid


def _affordable(board: BinaryBoard, players: list[Player]) -> int:
    meter = board.meter
    prices = [1.0] * board.m if meter.prices is None else meter.prices.tolist()
    left = meter.budget / board.calls_per_cell + 1e-9
    for task in range(board.n_tasks if left < math.inf else 0):
        left -= math.fsum(prices[row] for row in {row for each in players for row in each.may_ask(task)})
        if left < 0:
            return task
    return board.n_tasks


def _next_queries(players: list[Player], started: int, at_once: bool) -> tuple[Indices, Indices]:
    cells = [
        (row, task)
        for task in range(started)
        for each in players
        for row in (each.may_ask(task) if at_once else each.waits_for(task))
    ]
    rows, tasks = np.array(cells, dtype=np.intp).reshape(-1, 2).T
    return rows, tasks
