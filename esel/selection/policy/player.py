"""Plays a policy on a board's tasks, as a server would, buying only the answers that it asks for."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esel.core.outcomes import MISSED, UNASKED, UNKNOWN, Floats, Indices
from esel.core.policy import Policy
from esel.selection.check import Player
from esel.selection.estimation import Scorecard, score
from esel.selection.feedback.answers import unanswered, with_means
from esel.selection.feedback.board import BinaryBoard
from esel.selection.policy.imputation import cell_costs
from esel.selection.problem import Problem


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


class PolicyPlayer(Player):
    """Owns how far one policy has got on each of a board's tasks."""

    board: BinaryBoard

    def __init__(self, policy: Policy, board: BinaryBoard, problem: Problem, *, can_vote: bool) -> None:
        rows = problem.rows(policy.members)
        super().__init__(board, rows, len(rows))
        self._policy, self._problem, self._can_vote = policy, problem, can_vote
        self._rows = dict(zip(policy.members, rows, strict=True))
        self._tasks = problem.tasks[board.first_task : board.first_task + board.n_tasks]
        self._decided: dict[int, _Decided] = {}
        self._settled = np.zeros(board.n_tasks, dtype=np.bool_)  # with no failed call that may yet be made again

    def waits_for(self, tasks: Indices, *, hurried: bool = False) -> tuple[Indices, Indices]:
        cells = []
        for task in tasks[~self._settled[tasks]].tolist():
            if (rows := self._play(task)) and hurried:
                members = (self._rows[name] for name in self._policy.route(self._tasks[task].group).members)
                rows = [row for row in members if self.board.cells[row, task] == UNASKED]
            cells += [(row, task) for row in rows]
        asked, on = np.array(cells, dtype=np.intp).reshape(-1, 2).T
        return asked, on

    def _play(self, task: int) -> list[int]:
        """As far as the board allows. Returns the rows that it then waits for."""
        board, batches = self.board, []
        assert board.answers is not None
        outcomes, ballots = board.cells[:, task], board.answers.ballots[:, board.first_task + task]
        play = self._policy.play(self._tasks[task].group)
        try:
            names = next(play)
            while True:
                assert isinstance(names, list)
                batches.append(rows := [self._rows[name] for name in names])
                if unasked := [row for row in rows if outcomes[row] == UNASKED]:
                    return unasked
                codes = ballots[rows] if self._can_vote else np.array(rows) + 1
                codes = np.where(unanswered(outcomes[rows], ballots[rows]), 0, codes)
                names = play.send([str(code) if code else None for code in codes.tolist()])
        except StopIteration as end:
            outcome = MISSED if end.value.member is None else outcomes[self._rows[end.value.member]]
            self._decided[task] = _Decided(int(outcome), batches)
            self._settled[task] = all(outcomes[row] != UNKNOWN for rows in batches for row in rows)
            return []

    def performance(self, count: int) -> Performance:
        """On so many of the first tasks, which are finished."""
        board, decided = self.board, [self._decided[task] for task in range(count)]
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
