"""The stored form of a policy, and the one piece of code that plays it.

A route is a weighted vote among members who are asked in order. It stops once the members still to be asked could
not change the winner, or sooner where the route gives a lead that is enough. That covers every kind of policy:

    one model                       Route(["a"], [1])
    a vote                          Route(["a", "b", "c"], [1, 1, 1])
    ask c if a and b differ         Route(["a", "b", "c"], [1, 1, 3], leads=[None, 2])
    ask b if a gives no answer      Route(["a", "b"], [2, 1])

A policy is a route for each of some groups of tasks, and one for all other tasks. Weights are whole numbers, so that
a vote comes out alike on every machine. A negative one counts against the member's answer, and the winner is always an
answer that some member gave.
"""

import copy
import json
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

Ballot: TypeAlias = str | None  # an answer, spelt so that equal answers are equal; None abstains


class Decision(NamedTuple):
    answer: Ballot  # None if everyone abstained
    member: str | None  # the first that gave this answer; its reply is the one to return, and the one that is graded
    asked: list[str]  # in order


# Yields the members to ask now, side by side, and is sent their ballots in the same order.
Play: TypeAlias = Generator[list[str], Sequence[Ballot], Decision]


@dataclass(frozen=True)
class Route:
    members: list[str]  # in the order of asking
    weights: list[int]
    # After each member in turn: the lead in weight over the next answer that ends the vote early, if any does.
    leads: list[int | None] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)  # whose tasks take this route

    def __post_init__(self) -> None:
        if not self.members or len(set(self.members)) < len(self.members):
            raise ValueError("a route needs members, each named once")
        if len(self.weights) != len(self.members) or 0 in self.weights:
            raise ValueError("a route needs a weight other than 0 for each member")
        if len(self.leads) >= len(self.members) or any(lead is not None and lead < 1 for lead in self.leads):
            raise ValueError("a route may have a lead of 1 or more after each member but the last")

    def enough(self) -> list[int]:
        """After each member in turn, the lead that ends the vote."""
        decided = [sum(map(abs, self.weights[seat + 1 :])) + 1 for seat in range(len(self.members))]
        given = [*self.leads, *[None] * (len(decided) - len(self.leads))]
        return [min(sure, lead or sure) for sure, lead in zip(decided, given, strict=True)]

    def play(self) -> Play:
        """Members are asked together only where each of them is needed whatever the others say.

        So this makes the same calls as asking one at a time. Of answers with equal weight, the first given wins.
        """
        enough, asked, lead = self.enough(), 0, 0
        totals: dict[str, int] = {}
        givers: dict[str, str] = {}
        while asked < len(self.members) and not (asked and lead >= enough[asked - 1]):
            end = asked + 1
            while end < len(enough) and lead + sum(map(abs, self.weights[asked:end])) < enough[end - 1]:
                end += 1
            ballots = yield self.members[asked:end]
            for member, weight, ballot in zip(self.members[asked:end], self.weights[asked:end], ballots, strict=True):
                if ballot:
                    totals[ballot] = totals.get(ballot, 0) + weight
                    givers.setdefault(ballot, member)
            first, second, *_ = *sorted(totals.values(), reverse=True), 0, 0
            asked, lead = end, max(0, first - max(second, 0))  # an answer that is still to come starts from 0
        winner = max(totals, key=totals.__getitem__, default=None)
        return Decision(winner, None if winner is None else givers[winner], self.members[:asked])


@dataclass(frozen=True)
class Policy:
    """Which members to ask, and which answer to return."""

    default: Route
    by_group: list[Route] = field(default_factory=list)
    format_version: Literal[1] = 1

    @classmethod
    def vote(cls, members: Sequence[str]) -> "Policy":
        """With equal weights. This is the vote that a report shows for a committee chosen for coverage."""
        return cls(Route(list(members), [1] * len(members)))

    @property
    def members(self) -> list[str]:
        """The name of every candidate that it may ask."""
        return list(dict.fromkeys(member for route in [self.default, *self.by_group] for member in route.members))

    @property
    def counted_against(self) -> list[str]:
        """The members with a negative weight."""
        seats = (
            seat for route in [self.default, *self.by_group] for seat in zip(route.members, route.weights, strict=True)
        )
        return list(dict.fromkeys(member for member, weight in seats if weight < 0))

    def route(self, group: str | None = None) -> Route:
        return next((route for route in self.by_group if group in route.groups), self.default)

    def play(self, group: str | None = None) -> Play:
        """Decide one task, with no I/O. Send None for a member that abstained or failed.

        >>> play = Policy.vote(["a", "b", "c"]).play()
        >>> next(play)
        ['a', 'b']
        >>> play.send(["4", None])
        ['c']
        >>> play.send(["5"])
        Traceback (most recent call last):
        StopIteration: Decision(answer='4', member='a', asked=['a', 'b', 'c'])
        """
        return self.route(group).play()

    def decide(self, ballot_of: Callable[[str], Ballot], group: str | None = None) -> Decision:
        """Play it against a function that gives a member's ballot, by name."""
        play = self.play(group)
        try:
            members = next(play)
            while True:
                members = play.send([ballot_of(member) for member in members])
        except StopIteration as end:
            decision: Decision = end.value
            return decision

    def answer(self, callback: Callable[[Any], Any], group: object = None) -> Any:
        """Ask the members that are needed, and return the winning answer, or None if all of them abstain.

        `callback` is given a candidate, as `committee` has it, and returns that candidate's answer or None.

        >>> Policy.vote(["a", "b", "c"]).answer({"a": 4, "b": 5, "c": 5}.get)
        5
        """
        objects: Mapping[str, Any] = vars(self).get("_objects", {})
        given: dict[str | None, Any] = {}

        def ask(name: str) -> Ballot:
            given[name] = callback(objects.get(name, name))
            return as_ballot(given[name])

        return given.get(self.decide(ask, None if group is None else str(group)).member)

    def with_objects(self, objects: Mapping[str, Any]) -> "Policy":
        """A copy whose `answer` hands over the caller's own candidates. They are no part of the stored form."""
        bound = copy.copy(self)
        vars(bound)["_objects"] = {name: objects[name] for name in self.members}
        return bound


def as_ballot(answer: object) -> Ballot:
    """An answer from a user's function. Text is compared as it is; empty text, and all else, as its JSON."""
    if hasattr(answer, "tolist"):  # NumPy's
        answer = answer.tolist()
    if answer is None or (isinstance(answer, float) and math.isnan(answer)):
        return None
    if isinstance(answer, float) and answer.is_integer():
        answer = int(answer)
    return answer if isinstance(answer, str) and answer else json.dumps(answer, sort_keys=True, default=str)
