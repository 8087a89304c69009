"""What a served policy promised, as a later check of it needs to know."""

from collections.abc import Mapping
from dataclasses import dataclass

from esel.core.policy import Policy

FALSE_ALARMS = 0.05  # the chance of any, over all the checks of a policy that has not changed
FIRST_CHECKS, FOR_THE_FIRST = 30, 0.8  # these share this much of that chance equally


@dataclass(frozen=True)
class Promise:
    policy: Policy
    baseline: str
    floor: float  # the least lead over the baseline that keeps it
    scores: Mapping[str, float]  # what it got on its held-out tasks, by id; any other task is new traffic
    number: int  # of this check, from 1

    @property
    def risk(self) -> float:
        """Of a false alarm in this check. Over any number of checks, these add up to at most `FALSE_ALARMS`."""
        if self.number <= FIRST_CHECKS:
            return FALSE_ALARMS * FOR_THE_FIRST / FIRST_CHECKS
        return FALSE_ALARMS * (1 - FOR_THE_FIRST) * FIRST_CHECKS / (self.number * (self.number - 1))
