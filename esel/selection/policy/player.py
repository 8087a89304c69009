"""Plays a policy on a board's tasks, as a server would, buying only the answers that it asks for."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esel.core.outcomes import MISSED, UNASKED, UNKNOWN, Flags, Floats, Indices
from esel.core.policy import Policy, Read
from esel.selection.check import Player
from esel.selection.estimation import Scorecard, score
from esel.selection.feedback.answers import unanswered, with_means
from esel.selection.feedback.board import BinaryBoard
from esel.selection.policy.imputation import cell_costs
from esel.selection.problem import Problem


class _Decided(NamedTuple):
    winner: int | None
    batches: list[list[int]]  # the rows that were asked together
    read: list[int]  # the rows whose signals were


@dataclass(frozen=True)
class Performance:
    """A policy on some tasks. A figure is None if what it needs was not recorded."""

    card: Scorecard
    calls: int
    cost: float | None  # the mean
    seconds: Floats | None  # for each task
    asked: dict[str, float]  # the share of tasks on which each member is asked
    places: Indices  # of each task's route
    longer: float  # under a judge, how much longer its usual reply is than the reference's


class PolicyPlayer(Player):
    """Owns how far one policy has got on each of a board's tasks."""

    board: BinaryBoard

    def __init__(self, policy: Policy, board: BinaryBoard, problem: Problem, *, can_vote: bool) -> None:
        rows = problem.rows(policy.members)
        super().__init__(board, rows, max(len(route.members) for route in policy.routes))
        self._policy, self._problem, self._can_vote = policy, problem, can_vote
        self._rows = dict(zip(policy.members, rows, strict=True))
        self._columns = slice(board.first_task, board.first_task + board.n_tasks)
        self._tasks = problem.tasks[self._columns]
        texts = problem.texts[self._columns] if problem.texts else [None] * board.n_tasks
        self._routes = [policy.route(task.group, text) for task, text in zip(self._tasks, texts, strict=True)]
        self._decided: dict[int, _Decided] = {}
        self._settled = np.zeros(board.n_tasks, dtype=np.bool_)  # with no failed call that may yet be made again

    def waits_for(self, tasks: Indices, *, hurried: bool = False) -> tuple[Indices, Indices]:
        cells = []
        for task in tasks[~self._settled[tasks]].tolist():
            if (rows := self._play(task)) and hurried:
                members = (self._rows[name] for name in self._routes[task].members)
                rows = [row for row in members if self.board.cells[row, task] == UNASKED]
            cells += [(row, task) for row in rows]
        asked, on = np.array(cells, dtype=np.intp).reshape(-1, 2).T
        return asked, on

    def _play(self, task: int) -> list[int]:
        """As far as the board allows. Returns the rows that it then waits for."""
        board, route, column = self.board, self._routes[task], self.board.first_task + task
        assert board.answers is not None
        outcomes, ballots = board.cells[:, task], board.answers.ballots[:, column]
        play, so_far = route.play(), _Decided(None, [], [])
        try:
            step = next(play)
            while True:
                if isinstance(step, Read):
                    so_far.read.append(row := self._rows[step.member])
                    step = play.send(None if np.isnan(signal := board.answers.signals[row, column]) else signal)
                    continue
                assert isinstance(step, list)
                so_far.batches.append(rows := [self._rows[name] for name in step])
                if unasked := [row for row in rows if outcomes[row] == UNASKED]:
                    return unasked
                codes = ballots[rows] if self._can_vote and route.kind == "vote" else np.array(rows) + 1
                codes = np.where(unanswered(outcomes[rows], ballots[rows]), 0, codes)
                step = play.send([str(code) if code else None for code in codes.tolist()])
        except StopIteration as end:
            self._decided[task] = so_far._replace(winner=self._rows.get(end.value.member))
            self._settled[task] = all(outcomes[row] != UNKNOWN for rows in so_far.batches for row in rows)
            return []

    def performance(self, count: int) -> Performance:
        """On so many of the first tasks, which are finished."""
        board, decided = self.board, [self._decided[task] for task in range(count)]
        answers = board.answers
        assert answers is not None
        asked, read = np.zeros((2, *board.cells.shape), dtype=np.bool_)
        seconds, waited = self._filled(answers.seconds), np.zeros(count)
        for task, (_, batches, signals) in enumerate(decided):
            asked[[row for rows in batches for row in rows], task] = read[signals, task] = True
            waited[task] = sum(seconds[rows, task].max() for rows in batches)
        waited += np.nansum(answers.signal_seconds[:, self._columns] * read, axis=0)[:count]
        reading = np.nan_to_num(self._filled(answers.signal_costs)[read])
        places = {id(route): place for place, route in enumerate(self._policy.routes)}
        return Performance(
            score([self._outcomes([each.winner for each in decided])[None]], self._tasks[:count]),
            int(asked.sum()),
            _mean(np.concatenate([cell_costs(board, self._problem)[asked], reading]), count),
            None if not count or np.isnan(waited).any() else waited,
            {name: float(asked[row].sum() / max(1, count)) for name, row in self._rows.items()},
            np.array([places[id(route)] for route in self._routes[:count]], dtype=np.intp),
            self._longer([each.winner for each in decided]),
        )

    def _longer(self, winners: list[int | None]) -> float:
        answers, first = self.board.answers, self.board.first_task
        if not answers or answers.longer is None:
            return 0
        given = [answers.longer[row, column] for column, row in enumerate(winners, first) if row is not None]
        return float(np.nansum(given) / max(1, len(winners)))

    def _filled(self, figures: Floats) -> Floats:
        return with_means(figures[:, self._columns], self.board.cells >= MISSED)

    def _outcomes(self, winners: list[int | None]) -> Floats:
        """Or under score feedback, the scores. A task on which nobody answers is a miss."""
        board, tasks = self.board, np.arange(len(winners))
        rows = np.array([row or 0 for row in winners], dtype=np.intp)
        answered: Flags = np.array([row is not None for row in winners], dtype=np.bool_)
        table = board.known_scores(np.arange(board.m), tasks) if self._problem.scored else board.cells
        return np.asarray(np.where(answered, table[rows, tasks], MISSED), dtype=table.dtype)


def _mean(amounts: Floats, tasks: int) -> float | None:
    return None if not tasks or np.isnan(amounts).any() else math.fsum(amounts.tolist()) / tasks
