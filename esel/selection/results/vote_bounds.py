"""How an equal vote comes out on a task where some of the ballots are missing."""

from collections import Counter
from collections.abc import Hashable, Sequence

from esel.core.outcomes import MISSED, SOLVED, UNKNOWN


def vote_outcome(cast: Sequence[Hashable], outcomes: Sequence[int]) -> int:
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
