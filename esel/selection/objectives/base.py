"""What the rest of esel needs to know about an objective. A new one is a subclass, entered in `registry.py`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

from esel.core.outcomes import Cells, Floats, Indices, Scores, TaskLabel
from esel.selection.estimation import Link, Scorecard, score
from esel.selection.feedback.board import Board
from esel.selection.objectives.players import CommitteePlayer


class Objective(ABC):
    """What a committee's value is: on a full table, and from the outcomes on a board.

    What can be asked is a separate matter, which a `Board` owns. So is whether a committee or a policy is chosen.
    """

    name: str
    setting = "coverage"  # the value of the `objective` setting that asks for it
    feedback: str  # the kind that it is measured with
    methods: tuple[str, ...]  # that can choose for it
    has_rivals = False  # so that its value is a minimum over them

    @abstractmethod
    def value(self, scores: Scores, committee: Sequence[int]) -> float: ...

    @abstractmethod
    def sample_size(self, m: int, k: int, epsilon: float, delta: float) -> int:
        """The tasks on which the best committee is within `epsilon` of the best overall, by the paper's theorem."""

    @abstractmethod
    def known_outcomes(self, board: Board, committee: Sequence[int], tasks: Indices) -> Iterator[Link]:
        """Each member's, as rivals x tasks."""

    @abstractmethod
    def runner_up(
        self, board: Board, scores: Scores, pool: Indices, members: list[int], swaps: list[list[int]]
    ) -> tuple[list[int], Cells, Cells]:
        """The best of these swaps, which come likeliest first; and the outcomes of the members and of that swap."""

    def rival_rates(self, scores: Scores, committee: Sequence[int]) -> Floats | None:
        return None

    def is_unmeasured(self, rates: Floats, committee: Sequence[int]) -> bool:
        """Whether these rates, one for each rival, say nothing of the committee."""
        return False

    # The held-out check

    @abstractmethod
    def check_size(self, m: int, k: int) -> tuple[int, int]:
        """The most answers and verdicts that one task takes, for the committee and the best singles beside it."""

    def check_rounds(self, rounds: float, k: int) -> int:
        """Its share of a limited number of rounds."""
        return 1

    @abstractmethod
    def players(self, board: Board, committees: list[list[int]]) -> list[CommitteePlayer]:
        """For these committees, or for as many of the first as the rounds allow."""

    def played(self, player: CommitteePlayer, tasks: Indices) -> Iterable[Link]:
        """What the check has found on these tasks."""
        return self.known_outcomes(player.board, player.members, tasks)

    def scorecard(self, links: Iterable[Link], tasks: Sequence[TaskLabel]) -> Scorecard:
        """The value, from each member's outcomes."""
        return score(links, tasks)
