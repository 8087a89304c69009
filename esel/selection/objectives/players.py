"""How a committee is played in the held-out check."""

from abc import abstractmethod

import numpy as np

from esel.core.outcomes import UNASKED, Flags, Indices
from esel.selection.check import Player
from esel.selection.feedback.board import Board
from esel.selection.feedback.pair_board import PairBoard


class CommitteePlayer(Player):
    def __init__(self, board: Board, members: list[int]) -> None:
        super().__init__(board, members, len(members))
        self.members = members

    @abstractmethod
    def _needed(self, items: Indices, hurried: bool) -> Flags:
        """Members x items."""

    def waits_for(self, tasks: Indices, *, hurried: bool = False) -> tuple[Indices, Indices]:
        items = np.arange(len(tasks) * self.board.items_a_task)
        places, seats = np.nonzero(self._needed(items, hurried).T)
        return np.array(self.members)[seats], items[places]


class UntilCovered(CommitteePlayer):
    """Asks the members in order, and stops at the first that covers."""

    def _needed(self, items: Indices, hurried: bool) -> Flags:
        open_ = self.board.status(items, self.members) == UNASKED
        unasked = (self.board.block(self.members, items) == UNASKED) & open_
        return np.asarray(unasked if hurried else unasked & (unasked.cumsum(axis=0) == 1))

    def reads(self, count: int) -> int:
        return int(self.board.testing_reads(np.arange(count), self.members).sum())


class EveryMember(CommitteePlayer):
    """Asks them all, for a value that any of them may change."""

    def _needed(self, items: Indices, hurried: bool) -> Flags:
        return np.asarray(self.board.block(self.members, items) == UNASKED)

    def reads(self, count: int) -> int:
        return len(self.members) * count


class AllPairs(UntilCovered):
    """Every member meets every rival, which takes one round."""

    board: PairBoard
    can_hurry = False

    def __init__(self, board: Board, members: list[int]) -> None:
        super().__init__(board, members)
        self.rows, self.rounds = range(board.m), 1

    def _needed(self, items: Indices, hurried: bool) -> Flags:
        return super()._needed(items, True)

    def answers_left(self, tasks: Indices) -> Flags:
        return ~self.board.answered[tasks].T

    def comparisons_left(self, tasks: Indices) -> Indices:
        return np.bincount(self.waits_for(tasks)[1] // self.board.m, minlength=len(tasks))

    def reads(self, count: int) -> int:
        return count * (self.board.m - 1)


class Champion(AllPairs):
    """The members meet each other first, and only the best of them meets the rivals."""

    def __init__(self, board: Board, members: list[int]) -> None:
        super().__init__(board, members)
        self.rounds = len(members)

    def waits_for(self, tasks: Indices, *, hurried: bool = False) -> tuple[Indices, Indices]:
        return self.board.next_to_measure(self.members, tasks)

    def comparisons_left(self, tasks: Indices) -> Indices:
        return self.board.left_to_measure(self.members, tasks)
