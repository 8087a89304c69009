"""What a selection returns. These fields are the JSON's, and `docs/results.md` describes each."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from operator import attrgetter
from typing import Any, Literal

from pydantic import TypeAdapter

from esel.core.policy import Policy

RESULT_VERSION = 1
NO_CANDIDATES = (
    "groups",
    "objective",
    "cost_unit",
    "verdict",
    "kind",
    "signal",
    "router",
)  # fields whose texts a renaming must leave


@dataclass(frozen=True)
class Queries:
    distinct: int
    reads: int
    rounds: int
    candidate_reads: int
    committee_reads: int
    check_reads: int


@dataclass(frozen=True)
class Latency:
    """In seconds, for a whole request."""

    median: float
    p95: float


@dataclass(frozen=True)
class JudgeTally:
    """The judge's verdicts on a policy's replies, against those of the result's `reference`."""

    wins: int
    ties: int
    losses: int


@dataclass(frozen=True)
class RouteShare:
    share: float  # of the tasks
    takes: str  # in words, which requests a router sends there


@dataclass(frozen=True)
class Comparison:
    name: str
    committee: list[str]
    tasks: int
    lead: float
    interval: list[float]
    could_be_noise: bool
    value: float | None = None  # theirs, as are the mean cost and latency for a task
    cost: float | None = None
    seconds: float | None = field(default=None, compare=False)
    latency: Latency | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Holdout:
    tasks: int
    value: float | None
    interval: list[float]
    unknown: int
    against: list[Comparison] = field(default_factory=list)
    # For a policy, which was played on the first `tasks` of the held-out tasks. `value` is then its accuracy.
    calls: int | None = None  # to its members, on all of those tasks together
    cost: float | None = None  # the mean for a task
    seconds: float | None = field(default=None, compare=False)  # the mean for a task
    value_range: list[float] | None = None  # where unknown outcomes could move `value`
    latency: Latency | None = field(default=None, compare=False)
    tally: JudgeTally | None = None
    equal_length: Comparison | None = None  # under a judge: against the baseline, less what length explains


@dataclass(frozen=True)
class Retest:
    """A served policy, played afresh on some tasks."""

    verdict: Literal["holds", "unsure", "worse"]
    tasks: int
    value: float | None
    other_value: float | None  # the baseline's on new traffic, and its own earlier one on its held-out tasks
    lead: float | None
    interval: list[float]
    floor: float  # the least lead that keeps the promise
    cost: float | None = None
    shares: list[float] = field(default_factory=list)  # of each route


@dataclass(frozen=True)
class Recheck:
    verdict: Literal["holds", "unsure", "worse"]
    cause: Literal["model", "traffic"] | None
    traffic: Retest | None
    held_out: Retest | None


@dataclass(frozen=True)
class Rejected:
    """The policy that the search preferred, and that the held-out check contradicted."""

    policy: Policy
    reason: str


@dataclass(frozen=True)
class Tradeoff:
    """A policy, or one candidate alone, on the selection tasks."""

    members: list[str]
    value: float
    cost: float | None
    calls: float
    tasks: int  # the fewest on which a member has an outcome; the rest are estimated
    chosen: bool


@dataclass(frozen=True)
class Shipped:
    """What a committee chosen for coverage really gets. Each figure is the least and the most it can be."""

    tasks: int
    held_out: bool
    vote: list[float] | None  # None if no answers were recorded
    best_single: str
    best_single_value: list[float]
    checked: list[float] | None = None  # asked in turn until the real checker accepts; None if there is none


@dataclass(frozen=True)
class Switch:
    """Whether to replace the folder's previous choice with this one."""

    advised: bool | None  # None if the two could not be compared
    reason: str
    previous: list[str]
    kept: bool = False  # the previous choice is still the folder's result


@dataclass(frozen=True)
class Member:
    name: str
    adds: float | None
    holdout_adds: float | None
    cost: float | None = None
    runner_up: str | None = None
    separated: bool | None = None
    asked: float | None = None  # in a policy: the share of tasks on which it is


@dataclass(frozen=True)
class Rival:
    name: str
    win_rate: float | None
    holdout_win_rate: float | None


@dataclass(frozen=True)
class Lot:
    committee: list[str]
    weight: float


@dataclass(frozen=True)
class Audited:
    committee: list[str]
    value: float
    interval: list[float]


@dataclass(frozen=True)
class Judging:
    comparisons: int
    tie_rate: float
    flip_rate: float
    unknown_rate: float


@dataclass(frozen=True)
class Guarantee:
    holds: bool
    statement: str


@dataclass(frozen=True)
class Certificate:
    tolerance: float
    gap: float
    delta: float
    k: int
    attempts: int


@dataclass(frozen=True)
class Group:
    name: str
    value: float | None
    holdout_tasks: int
    holdout_value: float | None


@dataclass(frozen=True)
class Calls:
    grid: int
    spent: int
    lost: int
    reused: int
    cap: int | None
    reserve: int


@dataclass(frozen=True)
class Spending:
    spent: float
    cap: float | None
    reserve: float


@dataclass(frozen=True)
class ModelUsage:
    name: str
    calls: int
    input_tokens: int
    output_tokens: int
    dollars: float | None
    gpu_hours: float
    loads: int  # starts of an engine
    restarts: int
    switches: int = 0  # turns that began with a wake or a swap of weights
    starting_seconds: float = 0  # these three are GPU seconds, and add up to `gpu_hours`
    answering_seconds: float = 0
    idle_seconds: float = 0


@dataclass
class CandidateRecord:
    name: str
    answered: int = 0
    solved: int = 0
    unknown: int = 0
    truncated: int = 0
    unparsed: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    last_error: str | None = None


@dataclass(frozen=True)
class Result:
    """A committee, how good it is, and what finding it cost."""

    committee: list[Any]
    value: float
    feedback: str
    method: str
    stopped: Literal["done", "budget"]
    queries: Queries
    holdout: Holdout | None
    members: list[Member]
    guarantee: Guarantee
    groups: list[Group]
    warnings: list[str] = field(compare=False)  # some tell of the clock, or of a restart
    calls: Calls | None = None
    candidates: list[CandidateRecord] = field(default_factory=list)
    worst_rival: str | None = None
    rivals: list[Rival] | None = None
    judge: Judging | None = None
    lottery: list[Lot] | None = None
    lottery_value: float | None = None
    lottery_holdout_value: float | None = None
    union: list[str] | None = None
    rival_weights: list[dict[str, float]] | None = None
    interval: list[float] | None = None
    audits: list[Audited] | None = None
    objective: str = "coverage"
    policy: Policy | None = None  # under the objectives `accuracy` and `cost`
    verdict: Literal["ship", "unconfirmed", "contradicted"] | None = None  # the held-out check's, on the policy
    rejected: Rejected | None = None
    tolerance: float | None = None  # under `cost`
    max_latency: float | None = None
    baseline: str | None = None  # the one that the user named
    reference: str | None = None  # under a judge, whose replies the policy's were compared with
    judge_noise: JudgeTally | None = None  # the reference's fresh replies, against its own
    volume: float | None = None  # requests a month
    recheck: Recheck | None = None  # only in the ledger of an `esel check`
    signal: Literal["verdict", "number"] | None = None  # what the policy's cascades stop on
    routes: list[RouteShare] = field(default_factory=list)  # for each of the policy's, if it has several
    tradeoffs: list[Tradeoff] = field(default_factory=list)
    cost_unit: Literal["dollars", "cost"] | None = None
    shipped: Shipped | None = None
    certificate: Certificate | None = None
    value_range: list[float] | None = None  # where unknown outcomes could move `value`
    switch: Switch | None = None
    challengers: list[str] = field(default_factory=list)
    format_version: int = RESULT_VERSION
    # The bill varies with the clock, so two results are equal whatever it came to.
    dollars: Spending | None = field(default=None, compare=False)
    models: list[ModelUsage] = field(default_factory=list, compare=False)

    @property
    def file_stem(self) -> str:
        """Neither an audit nor a choice that was not adopted takes the place of the folder's result."""
        if self.audits:
            return "audit"
        lost = self.challengers and not (self.switch and self.switch.advised)
        return "challenge" if lost or (self.switch and self.switch.kept) else "result"

    def comparison(self, name: str) -> Comparison | None:
        return next((each for each in self.holdout.against if each.name == name), None) if self.holdout else None

    @property
    def against_baseline(self) -> Comparison | None:
        """The user's own, or else the best single candidate."""
        return self.comparison("baseline" if self.baseline else "best-single")

    def with_objects(self, objects: Mapping[str, Any]) -> "Result":
        """With the caller's own candidates, by name, in the committee and for the policy's callback."""
        policy = self.policy and self.policy.with_objects(objects)
        return replace(self, committee=[objects[name] for name in self.committee], policy=policy)

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, in which the committee is a list of names."""
        return asdict(replace(self, committee=[member.name for member in self.members]))


def with_names(result: Result, candidates: Mapping[str, str], models: Mapping[str, str]) -> Result:
    """The result with these of its candidates and models renamed."""

    def renamed(value: Any) -> Any:
        if isinstance(value, dict):
            return {renamed(key): each if key in NO_CANDIDATES else renamed(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(renamed, value))
        return candidates.get(value, value) if isinstance(value, str) else value

    if not candidates:
        return result
    usage = [replace(each, name=models.get(each.name, each.name)) for each in result.models]
    result = parse_result(json.dumps(renamed(result.to_dict())))
    by_name = attrgetter("name")
    return replace(result, candidates=sorted(result.candidates, key=by_name), models=sorted(usage, key=by_name))


def parse_result(text: str) -> Result:
    return TypeAdapter(Result).validate_json(text)


@dataclass(frozen=True)
class Ranked:
    committee: list[Any]
    value: float


@dataclass(frozen=True)
class ScanReport:
    committees: int  # scored
    ties: int  # with the best value, itself included
    top: list[Ranked]
    histogram: list[int]  # committees, by the number of tasks covered

    def percentile(self, value: float) -> float:
        """The share of committees that are no better than this value."""
        covered = math.floor(value * (len(self.histogram) - 1) + 1e-6)
        return sum(self.histogram[: covered + 1]) / self.committees


@dataclass(frozen=True)
class Optimum:
    """The best committee found. With several k, these fields are the largest's, and `by_k` has them all."""

    committee: list[Any]
    value: float
    optimal: bool
    upper_bound: float
    k: int
    covered: int
    tasks: int
    feedback: str
    method: str
    cost: float | None = None
    scan: ScanReport | None = None
    by_k: list["Optimum"] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)
