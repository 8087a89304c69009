"""A complete table of answers to search on, and a route's play over all of its tasks at once."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Flags, Floats, Indices
from esel.core.policy import Policy, Route

BallotCodes: TypeAlias = NDArray[np.int32]

NO_ANSWER = -(2**30)
FULL_CREDIT = 16  # credit is a whole number, so that its sums are exact


class Played(NamedTuple):
    """For each task."""

    winner: Indices  # the row whose answer is returned; the first member's if all abstain
    calls: Indices
    cost: Floats


@dataclass(frozen=True)
class Option:
    """A policy, and what it is expected to do on new tasks."""

    policy: Policy
    accuracy: float  # by `credit`
    measured: float  # the plain share of right answers
    error: float  # the standard error of its lead over the best single candidate
    cost: float
    calls: float

    @cached_property
    def size(self) -> int:
        return len(self.policy.members)


@dataclass(frozen=True)
class Sample:
    """Candidates x tasks. Where cells were not known, it is several `copies` side by side, each filled in at random."""

    names: list[str]
    ballots: BallotCodes  # equal within a task where the answers are; 0 abstains
    right: Flags
    credit: NDArray[np.uint8]  # from 0 to FULL_CREDIT: `right`, with some of its luck taken out
    costs: Floats
    groups: Indices  # each task's place in `group_names`
    group_names: list[str | None]
    copies: int = 1
    cluster_size: float = 1  # of the usual task's cluster

    @property
    def tasks(self) -> int:
        return len(self.groups) // self.copies

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.names)}

    @cached_property
    def accuracies(self) -> Floats:
        return np.asarray(self.credit.mean(axis=1) / FULL_CREDIT)

    @cached_property
    def mean_costs(self) -> Floats:
        return np.asarray(self.costs.mean(axis=1))

    @cached_property
    def ranking(self) -> Indices:
        """The most accurate first, and of equals the cheaper."""
        return np.lexsort((self.mean_costs, -self.accuracies))

    def of(self, rows: Indices) -> "Sample":
        arrays = {key: getattr(self, key)[rows] for key in ("ballots", "right", "credit", "costs")}
        return replace(self, names=[self.names[row] for row in rows], **arrays)

    def play(self, route: Route) -> Played:
        """What `Route.play` does on each task. The tests hold the two to each other."""
        rows, n = np.array([self.rows[name] for name in route.members]), self.ballots.shape[1]
        winner, calls, cost = np.full(n, rows[0]), np.zeros(n, dtype=np.intp), np.zeros(n)
        tasks, ballots = np.arange(n), self.ballots[rows]
        totals = np.full(ballots.shape, NO_ANSWER, dtype=np.int32)  # of each member's answer
        for seat, (weight, enough) in enumerate(zip(route.weights, route.enough(), strict=True)):
            calls[tasks] = seat + 1
            cost[tasks] += self.costs[rows[seat], tasks]
            cast, tally, columns = ballots[: seat + 1], totals[: seat + 1], np.arange(len(tasks))
            agree = (cast == cast[seat]) & (cast[seat] > 0)
            tally[seat] = np.where(agree[seat], 0, NO_ANSWER)
            tally[:] = np.where(agree, tally[agree.argmax(axis=0), columns] + weight, tally)
            if seat + 1 < len(rows) and sum(map(abs, route.weights[: seat + 1])) < enough:
                continue
            leader = tally.argmax(axis=0)
            winner[tasks] = rows[leader]
            going = tally[leader, columns] - (tally * (cast != cast[leader, columns])).max(axis=0) < enough
            tasks, ballots, totals = tasks[going], ballots[:, going], totals[:, going]
        return Played(winner, calls, cost)

    def play_policy(self, policy: Policy) -> Played:
        played = self.play(policy.default)
        for route in policy.by_group:
            own = self.takes(route)
            played = Played(*(np.where(own, new, old) for new, old in zip(self.play(route), played, strict=True)))
        return played

    def takes(self, route: Route) -> Flags:
        """Which tasks are in this route's groups."""
        return np.asarray(np.array([name in route.groups for name in self.group_names])[self.groups])

    def asked(self, policy: Policy) -> Flags:
        """The cells that it uses."""
        calls, asked = self.play_policy(policy).calls, np.zeros(self.right.shape, dtype=np.bool_)
        rest = np.ones(len(calls), dtype=np.bool_)
        for route in [*policy.by_group, policy.default]:
            own = rest & self.takes(route) if route.groups else rest
            for seat, name in enumerate(route.members):
                asked[self.rows[name]] |= own & (calls > seat)
            rest = rest & ~own
        return asked

    def option(self, policy: Policy) -> Option:
        winner, calls, cost = self.play_policy(policy)
        columns = np.arange(len(winner))
        right = self.right[winner, columns]
        leads = right.astype(np.int8) - self.right[self.ranking[0]]
        between_copies = leads.reshape(self.copies, -1).mean(axis=1).var()
        return Option(
            policy,
            accuracy=float(self.credit[winner, columns].mean() / FULL_CREDIT),
            measured=float(right.mean()),
            error=math.sqrt(leads.var() * self.cluster_size / self.tasks + between_copies),
            cost=float(cost.mean()),
            calls=float(calls.mean()),
        )


def agreement(ballots: BallotCodes) -> Flags:
    """Candidates x candidates x tasks: whether the two give one answer."""
    return np.asarray((ballots[:, None] == ballots) & (ballots > 0))
