"""What a policy needs to know of a cell beside its outcome: the answer, its cost, how long it took and its signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import UNKNOWN, Cells, Floats, Indices

FIGURES = "costs", "seconds", "signals", "signal_costs", "signal_seconds"


@dataclass
class Answers:
    """Candidates x all the tasks. The driver fills in a cell before it gives that cell's outcome.

    It may fill in more, as a table does, so a selector reads only the cells that its board has outcomes for.
    """

    # Equal within a task where the answers are. 0 abstains, and an answer that was not stored is below 0.
    ballots: NDArray[np.int64]
    costs: Floats  # NaN where none is known
    seconds: Floats  # NaN where none is known, as below. A replay must be given the same ones.
    signals: Floats
    signal_costs: Floats
    signal_seconds: Floats
    longer: Floats | None = None  # under a judge, how much longer each reply is than the reference's
    flipped: Floats | None = None  # and where the two differ, 1 if the verdict went by their order, or else 0
    in_dollars: bool = True
    optional: bool = False  # they come from a user's function, which may not give them
    models: Sequence[Indices] = ()  # in a live run, the rows of each
    timed_alone: Indices | None = None  # and for each row, the calls that had its model to themselves

    @classmethod
    def blank(cls, shape: tuple[int, int], **given: Any) -> "Answers":
        """What is not given takes no memory, and cannot be filled in."""
        nothing = dict.fromkeys(FIGURES, np.broadcast_to(np.nan, shape))
        return cls(**{"ballots": np.zeros(shape, dtype=np.int64), **nothing, **given})


def ballot_code(ballot: str | None, row: int) -> int:
    """Empty text abstains, and None was not stored. Codes differ between processes, so use only their equality."""
    return -1 - row if ballot is None else hash(ballot) % 2**62 + 1 if ballot else 0


def unanswered(cells: Cells, ballots: NDArray[np.int64]) -> NDArray[np.bool_]:
    """The calls that failed. A server gets nothing from those, so in a policy each is an abstention and no success.

    An unknown outcome that came with an answer lacks only its grade, and stays unknown.
    """
    return np.asarray((cells == UNKNOWN) & (ballots <= 0))


def with_means(values: Floats, known: NDArray[np.bool_]) -> Floats:
    """Each row's own mean stands in wherever a value is not known. A row with none is NaN."""
    known = known & ~np.isnan(values)
    counts = known.sum(axis=1, keepdims=True)
    means = np.where(known, values, 0).sum(axis=1, keepdims=True) / np.where(counts, counts, np.nan)
    return np.where(known, values, means)
