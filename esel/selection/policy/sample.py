"""A complete table of answers to search on, and a route's play over all of its tasks at once."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Flags, Floats, Indices
from esel.core.policy import Policy, Route

BallotCodes: TypeAlias = NDArray[np.int32]
Credits: TypeAlias = NDArray[np.float32]

NO_ANSWER = -(2**30)
ON_TIME = 0.95  # the share of requests that a limit on latency is about


class Played(NamedTuple):
    """For each task."""

    winner: Indices  # the row whose answer is returned; the first member's if all abstain
    calls: Indices
    cost: Floats
    seconds: Floats


class Signals(NamedTuple):
    """For each cell."""

    values: Floats  # NaN where a reply has none
    replied: Flags
    costs: Floats  # of reading it
    seconds: Floats

    def of(self, cells: Any) -> "Signals":
        return Signals(*(each[cells] for each in self))


@dataclass(frozen=True)
class Option:
    """A policy, and what it is expected to do on new tasks."""

    policy: Policy
    accuracy: float  # by `credit`
    measured: float  # the plain mean of the scores
    error: float  # the standard error of its lead over the baseline
    cost: float
    calls: float
    seconds: float = 0  # that nearly all requests stay within

    @cached_property
    def size(self) -> int:
        return len(self.policy.members)


@dataclass(frozen=True)
class Sample:
    """Candidates x tasks. Where cells were not known, it is several `copies` side by side, each filled in at random."""

    names: list[str]
    ballots: BallotCodes  # equal within a task where the answers are; 0 abstains
    scores: Credits
    credit: Credits  # the scores, with some of their luck taken out
    costs: Floats
    groups: Indices  # each task's place in `group_names`
    group_names: list[str | None]
    copies: int = 1
    cluster_size: float = 1  # of the usual task's cluster
    known: Flags | None = None  # of one copy, the cells that were bought; None if all were
    signals: Signals | None = None
    seconds: Floats | None = None  # only under a limit on latency
    baseline: str | None = None

    @property
    def tasks(self) -> int:
        return len(self.groups) // self.copies

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.names)}

    @cached_property
    def right(self) -> Flags:
        return self.scores > 0.5

    @cached_property
    def accuracies(self) -> Floats:
        return np.asarray(self.credit.mean(axis=1, dtype=np.float64))

    @cached_property
    def mean_costs(self) -> Floats:
        return np.asarray(self.costs.mean(axis=1))

    @cached_property
    def ranking(self) -> Indices:
        """The most accurate first, and of equals the cheaper."""
        return np.lexsort((self.mean_costs, -self.accuracies))

    def of(self, rows: Indices) -> "Sample":
        keys = "ballots", "scores", "credit", "costs", "known", "seconds"
        arrays = {key: array[rows] for key in keys if (array := getattr(self, key)) is not None}
        signals = self.signals and self.signals.of(rows)
        return replace(self, names=[self.names[row] for row in rows], signals=signals, **arrays)

    def play(self, route: Route) -> Played:
        """What `Route.play` does on each task. The tests hold the two to each other."""
        rows = np.array([self.rows[name] for name in route.members])
        if len(rows) == 1:
            n, row = self.scores.shape[1], rows[0]
            seconds = np.zeros(n) if self.seconds is None else self.seconds[row]
            return Played(np.full(n, row), np.ones(n, dtype=np.intp), self.costs[row], seconds)
        return self._cascade(route, rows) if route.kind == "cascade" else self._vote(route, rows)

    def _vote(self, route: Route, rows: Indices) -> Played:
        n, most = self.ballots.shape[1], np.cumsum([0, *map(abs, route.weights)])
        winner, calls, cost, clock = np.full(n, rows[0]), np.zeros(n, dtype=np.intp), np.zeros(n), _Clock(self)
        tasks, ballots = np.arange(n), self.ballots[rows]
        totals = np.full(ballots.shape, NO_ANSWER, dtype=np.int32)  # of each member's answer
        reach = np.zeros(n, dtype=np.intp)  # the lead when the batch was sent, less the weight of those before it
        for seat, (weight, enough) in enumerate(zip(route.weights, route.enough(), strict=True)):
            calls[tasks] = seat + 1
            cost[tasks] += self.costs[rows[seat], tasks]
            clock.send(rows[seat], tasks)
            cast, tally, columns = ballots[: seat + 1], totals[: seat + 1], np.arange(len(tasks))
            agree = (cast == cast[seat]) & (cast[seat] > 0)
            tally[seat] = np.where(agree[seat], 0, NO_ANSWER)
            tally[:] = np.where(agree, tally[agree.argmax(axis=0), columns] + weight, tally)
            if seat + 1 < len(rows) and most[seat + 1] < enough:
                continue
            leader = tally.argmax(axis=0)
            winner[tasks] = rows[leader]
            lead = np.maximum(tally[leader, columns] - (tally * (cast != cast[leader, columns])).max(axis=0), 0)
            if self.seconds is not None:
                ends = reach[tasks] + most[seat + 1] >= enough
                reach[tasks[ends]] = lead[ends] - most[seat + 1]
                clock.wait(tasks[ends])
            going = lead < enough
            tasks, ballots, totals = tasks[going], ballots[:, going], totals[:, going]
        return Played(winner, calls, cost, clock.latest)

    def _cascade(self, route: Route, rows: Indices) -> Played:
        assert self.signals
        n, (signals, replied, prices, delays) = self.ballots.shape[1], self.signals.of(rows)
        winner, calls, cost, clock = np.full(n, rows[0]), np.zeros(n, dtype=np.intp), np.zeros(n), _Clock(self)
        tasks, read = np.arange(n), np.zeros(replied.shape, dtype=np.bool_)
        for seat, stop in enumerate([*route.stops, None]):
            calls[tasks] = seat + 1
            cost[tasks] += self.costs[rows[seat], tasks]
            clock.send(rows[seat], tasks)
            winner[tasks[replied[seat, tasks]]] = rows[seat]
            if stop is not None:
                read[seat, tasks] = replied[seat, tasks]
                clock.wait(tasks, (delays[seat] * read[seat])[tasks])
                tasks = tasks[~(replied[seat, tasks] & (signals[seat, tasks] >= stop))]
        if route.scales:
            tasks = tasks[replied[:, tasks].sum(axis=0) > 1]
            sureness = [scale.sureness(own[tasks]) for scale, own in zip(route.scales, signals, strict=True)]
            winner[tasks] = rows[np.where(replied[:, tasks], sureness, -np.inf).argmax(axis=0)]
            clock.wait(tasks, (delays * (replied & ~read)).sum(axis=0)[tasks])
            read[:, tasks] = replied[:, tasks]
        return Played(winner, calls, cost + (prices * read).sum(axis=0), clock.latest)

    def places(self, policy: Policy) -> Indices:
        """Of each task's route among the policy's, by its group."""
        routes = policy.routes
        return np.array([routes.index(policy.route(name)) for name in self.group_names])[self.groups]

    def play_policy(self, policy: Policy) -> Played:
        if len(policy.routes) == 1:
            return self.play(policy.default)
        return mixed(list(map(self.play, policy.routes)), self.places(policy))

    def asked(self, policy: Policy) -> Flags:
        """The cells that it uses."""
        calls, places = self.play_policy(policy).calls, self.places(policy)
        asked = np.zeros(self.scores.shape, dtype=np.bool_)
        for place, route in enumerate(policy.routes):
            for seat, name in enumerate(route.members):
                asked[self.rows[name]] |= (places == place) & (calls > seat)
        return asked

    def option(self, policy: Policy, played: Played | None = None) -> Option:
        winner, calls, cost, seconds = played or self.play_policy(policy)
        columns = np.arange(len(winner))
        scores = self.scores[winner, columns].astype(np.float64)
        leads = scores - self.scores[self.rows.get(self.baseline or "", self.ranking[0])]
        between_copies = leads.reshape(self.copies, -1).mean(axis=1).var()
        return Option(
            policy,
            accuracy=float(self.credit[winner, columns].mean(dtype=np.float64)),
            measured=float(scores.mean()),
            error=math.sqrt(leads.var() * self.cluster_size / self.tasks + between_copies),
            cost=float(cost.mean()),
            calls=float(calls.mean()),
            seconds=0 if self.seconds is None else self.slowest(seconds),
        )

    def slowest(self, seconds: Floats) -> float:
        """The 95th percentile, one standard error on the safe side."""
        share = min(1, ON_TIME + math.sqrt(ON_TIME * (1 - ON_TIME) / self.tasks))
        return float(np.quantile(seconds, share, method="inverted_cdf"))


class _Clock:
    """Owns the time that each task has taken, as members are asked side by side and then waited for."""

    def __init__(self, sample: Sample) -> None:
        self._seconds = sample.seconds
        self._sent_at, self.latest = np.zeros((2, sample.ballots.shape[1]))

    def send(self, row: int, tasks: Indices) -> None:
        if self._seconds is not None:
            self.latest[tasks] = np.maximum(self.latest[tasks], self._sent_at[tasks] + self._seconds[row, tasks])

    def wait(self, tasks: Indices, longer: Floats | float = 0) -> None:
        if self._seconds is not None:
            self.latest[tasks] += longer
            self._sent_at[tasks] = self.latest[tasks]


def mixed(plays: list[Played], places: Indices) -> Played:
    """Each task as the play at its place has it."""
    columns = np.arange(len(places))
    return Played(*(np.array(parts)[places, columns] for parts in zip(*plays, strict=True)))


def agreement(ballots: BallotCodes) -> Flags:
    """Candidates x candidates x tasks: whether the two give one answer."""
    return np.asarray((ballots[:, None] == ballots) & (ballots > 0))
