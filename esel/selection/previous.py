"""A folder's previous choice, as a new selection needs to know it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from esel.core.policy import Policy
from esel.core.result import Result

PREVIOUS = "previous"  # its name in `holdout.against`
SAME_AGAIN = "This selection chose the same again."  # a `switch.reason`, which stored results hold


@dataclass(frozen=True)
class Previous:
    result: Result  # with today's names
    changed: list[str] = field(default_factory=list)  # members whose model, prompt or sampling is now another
    scores: Mapping[str, float] = field(default_factory=dict)  # what it got on its held-out tasks, by id
    same_split: bool = True
    same_grader: bool = True

    @property
    def members(self) -> list[str]:
        return [member.name for member in self.result.members]

    @property
    def policy(self) -> Policy:
        """As `esel serve` would play it."""
        return self.result.policy or Policy.vote(self.members)

    @property
    def best_single(self) -> list[str]:
        """The candidate that was best alone, if the result tells."""
        result = self.result
        if checked := result.against_baseline:
            return checked.committee
        singles = sorted((each for each in result.tradeoffs if len(each.members) == 1), key=lambda each: -each.value)
        return singles[0].members if singles else []

    def gone(self, candidates: Collection[str]) -> list[str]:
        """The members that can no longer be asked."""
        return [name for name in self.members if name not in candidates]

    def is_same_as(self, members: Collection[str], policy: Policy | None) -> bool:
        """A committee is served as an equal vote, so it is not the same as another policy of the same members."""
        if self.changed or set(members) != set(self.members):
            return False
        return (policy or Policy.vote(self.members)) == self.policy


@dataclass(frozen=True)
class Challenge:
    """A selection among the previous members and a few new candidates."""

    challengers: list[str]
    spent_before: int  # of the cap, in its unit
    grid: int  # of all the config's candidates
