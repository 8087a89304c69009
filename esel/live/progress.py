"""Where a live run stands, for the terminal and for metrics."""

from dataclasses import dataclass
from typing import NamedTuple

from esel.core.result import ModelUsage, Spending

RECENT_ERRORS = 5


@dataclass(frozen=True, order=True)
class RecentError:
    at: float  # by `time.time`
    candidate: str
    task: str
    message: str


@dataclass(frozen=True)
class Leader:
    name: str
    answered: int
    solved: int | None  # None under pairwise feedback


class Traffic(NamedTuple):
    errors: int
    backlog: int
    in_flight: int
    slots: int


@dataclass(frozen=True)
class Progress:
    stage: str
    contenders: int
    rounds: int  # finished
    spent: int
    cap: int | None
    dollars: Spending | None
    settled: int  # of this round's queries
    asked: int
    retried: int
    unknown: int
    activity: list[str]
    notes: list[str]  # these two only grow
    warnings: list[str]
    usage: list[ModelUsage]
    traffic: dict[str, Traffic]
    seconds_left: float | None
    replicas: dict[str, int]
    dropped: dict[str, str]
    leaders: list[Leader]
    errors: list[RecentError]  # the latest, whether or not a retry then worked
