"""Partial credit: the mean over tasks of the best member's score.

Selectors see a task as solved when the score is above the task's uniform threshold. The chance that some member is
above it is the best member's score, so coverage estimates this value. What is reported uses the scores themselves.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from esel.core.outcomes import UNASKED, Indices, Scores
from esel.selection.estimation import Link
from esel.selection.feedback.board import BinaryBoard, Board
from esel.selection.objectives.max_coverage import Coverage
from esel.selection.objectives.players import CommitteePlayer, EveryMember


class BestScore(Coverage):
    name, feedback = "score", "score"

    def value(self, scores: Scores, committee: Sequence[int]) -> float:
        return float(np.asarray(scores)[list(committee)].max(axis=0, initial=0).mean())

    def known_outcomes(self, board: Board, committee: Sequence[int], tasks: Indices) -> Iterator[Link]:
        """Where a member was asked only after the others fell short, the scores at hand are not a fair sample."""
        assert isinstance(board, BinaryBoard)
        if (board.block(committee, tasks) == UNASKED).any():
            return super().known_outcomes(board, committee, tasks)
        return iter(board.known_scores(committee, tasks)[:, None])

    def players(self, board: Board, committees: list[list[int]]) -> list[CommitteePlayer]:
        return [EveryMember(board, members) for members in committees]

    def played(self, player: CommitteePlayer, tasks: Indices) -> Iterable[Link]:
        assert isinstance(player.board, BinaryBoard)
        return iter(player.board.known_scores(player.members, tasks)[:, None])
