"""Coverage: the share of tasks that some member solves."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from esel.core.outcomes import Cells, Indices, Scores
from esel.objectives import coverage
from esel.selection.estimation import Link
from esel.selection.feedback.board import Board
from esel.selection.objectives.base import Objective
from esel.selection.objectives.players import CommitteePlayer, UntilCovered


class Coverage(Objective):
    name, feedback = "coverage", "binary"
    methods: tuple[str, ...] = (
        "budgeted",
        "adaptive-greedy",
        "erm",
        "greedy",
        "top-k",
        "sampled-erm",
        "uniform-greedy",
        "ucb-greedy",
    )

    def value(self, scores: Scores, committee: Sequence[int]) -> float:
        return coverage(scores, committee)

    def sample_size(self, m: int, k: int, epsilon: float, delta: float) -> int:
        return math.ceil(2 / epsilon**2 * (math.log(math.comb(m, k)) + math.log(2 / delta)))

    def known_outcomes(self, board: Board, committee: Sequence[int], tasks: Indices) -> Iterator[Link]:
        return (board.look(np.array(member), tasks[None, :]) for member in committee)

    def runner_up(
        self, board: Board, scores: Scores, pool: Indices, members: list[int], swaps: list[list[int]]
    ) -> tuple[list[int], Cells, Cells]:
        ours, theirs = (board.status(np.arange(board.n_tasks), pool[each].tolist()) for each in (members, swaps[0]))
        return swaps[0], ours, theirs

    def check_size(self, m: int, k: int) -> tuple[int, int]:
        return min(2 * k, m), min(2 * k, m)

    def players(self, board: Board, committees: list[list[int]]) -> list[CommitteePlayer]:
        return [UntilCovered(board, members) for members in committees]
