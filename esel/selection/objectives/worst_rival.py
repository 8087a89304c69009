"""Theta: against the worst outside rival, the share of tasks on which some member beats or ties it."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from esel.core.outcomes import Cells, Floats, Indices, Scores
from esel.objectives import rival_coverage, theta
from esel.selection.estimation import Link
from esel.selection.feedback.board import Board
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.objectives.base import Objective
from esel.selection.objectives.players import AllPairs, Champion, CommitteePlayer

SHORTLIST = 24  # theta is slow to compute, so only the likeliest swaps are tried


class Theta(Objective):
    name, feedback, has_rivals = "theta", "pairwise", True
    methods = ("budgeted", "minimax", "weighted-greedy", "erm", "ptas", "top-k", "sampled-erm")

    def value(self, scores: Scores, committee: Sequence[int]) -> float:
        return theta(scores, committee)

    def sample_size(self, m: int, k: int, epsilon: float, delta: float) -> int:
        return math.ceil(2 / epsilon**2 * (math.log(math.comb(m, k)) + math.log(2 * (m - k) / delta)))

    def known_outcomes(self, board: Board, committee: Sequence[int], tasks: Indices) -> Iterator[Cells]:
        assert isinstance(board, PairBoard)
        for member in committee:  # a rival at a time, since an index takes eight times an outcome's memory
            yield np.stack([board.look(np.array(member), board.items(tasks, rival)) for rival in range(board.m)])

    def runner_up(
        self, board: Board, scores: Scores, pool: Indices, members: list[int], swaps: list[list[int]]
    ) -> tuple[list[int], Cells, Cells]:
        def against_worst_rival(committee: list[int]) -> Cells:
            rival = rival_coverage(scores, committee).argmin()
            return np.asarray(scores[committee].max(axis=0) >= scores[rival], dtype=np.int8)

        best = max(swaps[:SHORTLIST], key=lambda committee: theta(scores, committee))
        return best, against_worst_rival(members), against_worst_rival(best)

    def rival_rates(self, scores: Scores, committee: Sequence[int]) -> Floats:
        return rival_coverage(scores, committee)

    def is_unmeasured(self, rates: Floats, committee: Sequence[int]) -> bool:
        """Members cover themselves, which says nothing if no rival was met."""
        outside = np.delete(rates, committee)
        return bool(len(outside) and np.isnan(outside).all())

    def check_size(self, m: int, k: int) -> tuple[int, int]:
        return m, 2 * (m - 1)

    def check_rounds(self, rounds: float, k: int) -> int:
        return 2 * k if rounds >= 8 * k else 1

    def players(self, board: Board, committees: list[list[int]]) -> list[CommitteePlayer]:
        if board.meter.rounds_left < len(committees[0]):  # too few to find champions
            return [AllPairs(board, committees[0])]
        return [Champion(board, members) for members in committees]

    def played(self, player: CommitteePlayer, tasks: Indices) -> Iterable[Link]:
        if not isinstance(player, Champion):
            return super().played(player, tasks)
        return [player.board.measured(player.members, tasks)]
