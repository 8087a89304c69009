"""How an equal vote comes out where some of the ballots are missing."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from esel.core.outcomes import MISSED, SOLVED, UNKNOWN, Cells


def bounds(outcomes: Cells) -> list[float]:
    """The least and the most that the share of solved tasks can be."""
    return [float((outcomes == SOLVED).mean()), float((outcomes != MISSED).mean())]


def votes(ballots: Sequence[Sequence[Hashable]], cells: Cells) -> tuple[Cells, list[list[Hashable]]]:
    """Each task's outcome, and the ballots that count there: those that were graded.

    `ballots` is tasks x members, with None where no answer is stored, and `cells` is members x tasks.
    """
    graded = cells.T.tolist()
    cast = [
        [None if outcome < MISSED else ballot for ballot, outcome in zip(given, outcomes, strict=True)]
        for given, outcomes in zip(ballots, graded, strict=True)
    ]
    return np.array(list(map(_outcome, cast, graded)), dtype=np.int8), cast


def _outcome(cast: Sequence[Hashable], outcomes: Sequence[int]) -> int:
    """UNKNOWN if it depends on a missing ballot. Those are None, and any other that is false abstains.

    An answer that can win at all wins when every missing ballot goes to it, so those are the cases to try.
    """
    known: dict[Hashable, int] = {}
    for ballot, outcome in zip(cast, outcomes, strict=True):
        if ballot:
            known.setdefault(ballot, outcome)
    known |= {("right",): SOLVED, ("wrong",): MISSED}  # answers that no member is known to give
    possible = set()
    for option in known if None in cast else [("wrong",)]:
        counts = Counter(option if ballot is None else ballot for ballot in cast if ballot or ballot is None)
        possible.add(known[max(counts, key=counts.__getitem__)] if counts else MISSED)
    return possible.pop() if len(possible) == 1 else UNKNOWN
