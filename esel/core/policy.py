"""The stored form of a policy, and the one piece of code that plays it.

A route asks its members in order. A *vote* stops once the members still to be asked could not change the winner, or
sooner where it gives a lead that is enough. A *cascade* stops on a reply's signal. In a *knockout* a judge picks.

    one model                       Route(["a"], [1])
    a vote                          Route(["a", "b", "c"], [1, 1, 1])
    ask c if a and b differ         Route(["a", "b", "c"], [1, 1, 3], leads=[None, 2])
    ask b if a gives no answer      Route(["a", "b"], [2, 1])
    ask b if a's signal is below 1  Route(["a", "b"], kind="cascade", stops=[1])
    the better of a and b           Route(["a", "b"], kind="knockout")

A policy picks a route by the group that a task names, or by its text. Weights are whole numbers, so that a vote comes
out alike on every machine. A negative one counts against the member's answer, and the winner is always an answer that
some member gave.
"""

import copy
import json
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from esel.core.router import Router

Ballot: TypeAlias = str | None  # an answer, spelt so that equal answers are equal; None abstains


class Decision(NamedTuple):
    answer: Ballot  # None if everyone abstained
    member: str | None  # whose reply is returned and graded; in a vote, the first that gave this answer
    asked: list[str]  # in order


class Read(NamedTuple):
    """A step that wants the signal of this member's reply: a number, or None if it has none."""

    member: str


class Compare(NamedTuple):
    """A step that wants to know whether the judge finds the challenger's reply better than the holder's."""

    challenger: str
    holder: str


# A list names members to ask side by side, and is sent their ballots in the same order. Outside a vote, a ballot only
# says that there is a reply.
PlayStep: TypeAlias = list[str] | Read | Compare
Play: TypeAlias = Generator[PlayStep, Any, Decision]
Known: TypeAlias = Mapping[Any, Any]  # each member's ballot by its name, and the reply to each other step by that step


@dataclass(frozen=True)
class Reply:
    """What a member gave, for `Policy.choose`. A `signal` that is a function is called only if it is needed."""

    answer: Any = None
    signal: float | Callable[[], float | None] | None = None


@dataclass(frozen=True)
class Scale:
    """What a member's signal says of its reply: the score to expect at each of some signals, with lines between."""

    signals: list[float]
    scores: list[float]

    def sureness(self, signals: Any) -> Any:
        """Of one signal or of an array. NaN, for a reply with no signal, counts as the lowest."""
        return np.interp(np.fmax(signals, -np.inf), self.signals, self.scores)


@dataclass(frozen=True)
class Route:
    members: list[str]  # in the order of asking
    weights: list[int] = field(default_factory=list)  # of a vote
    # After each member of a vote in turn: the lead in weight over the next answer that ends it early, if any does.
    leads: list[int | None] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)  # whose tasks take this route
    kind: Literal["vote", "cascade", "knockout"] = "vote"
    # After each member of a cascade but the last: the least signal that ends it, if any does.
    stops: list[float | None] = field(default_factory=list)
    # With one for each member, a cascade that runs to its end returns the surest reply. Otherwise it returns the last.
    scales: list[Scale] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not self.members or len(set(self.members)) < len(self.members):
            raise ValueError("a route needs members, each named once")
        if self.kind == "vote" and (len(self.weights) != len(self.members) or 0 in self.weights):
            raise ValueError("a route needs a weight other than 0 for each member")
        if len(self.leads) >= len(self.members) or any(lead is not None and lead < 1 for lead in self.leads):
            raise ValueError("a route may have a lead of 1 or more after each member but the last")
        if self.kind == "cascade" and len(self.stops) != len(self.members) - 1:
            raise ValueError("a cascade needs a stop after each member but the last")
        if len(self.scales) not in (0, len(self.members)):
            raise ValueError("a cascade has a scale for each member, or none")

    @property
    def compares_answers(self) -> bool:
        """One member has nobody to agree with, and a fallback is asked only if the reply before it has no answer."""
        return self.kind == "vote" and len(self.members) > 1

    def enough(self) -> list[int]:
        """After each member in turn, the lead that ends the vote."""
        decided = [sum(map(abs, self.weights[seat + 1 :])) + 1 for seat in range(len(self.members))]
        given = [*self.leads, *[None] * (len(decided) - len(self.leads))]
        return [min(sure, lead or sure) for sure, lead in zip(decided, given, strict=True)]

    def play(self) -> Play:
        return {"vote": self._vote, "cascade": self._cascade, "knockout": self._knockout}[self.kind]()

    def resume(self, known: Known) -> PlayStep | Decision:
        """Play it as far as what is known allows. Returns the first step that lacks its reply, or the decision."""
        play = self.play()
        reply: object = None
        try:
            while True:
                if isinstance(step := play.send(reply), list):
                    if not all(member in known for member in step):
                        return step
                    reply = [known[member] for member in step]
                elif step in known:
                    reply = known[step]
                else:
                    return step
        except StopIteration as end:
            decision: Decision = end.value
            return decision

    def stands(self, decision: Decision, known: Known) -> bool:
        """Whether a decision needs none of the members that are not known, although it was made as if they had failed.

        They could not turn a vote. In a cascade, a later member's reply is as good as theirs would have been.
        """
        absent = [seat for seat, member in enumerate(self.members) if member not in known]
        if all(seat >= len(decision.asked) for seat in absent):
            return True
        if self.kind == "cascade" and decision.member:
            return all(seat < self.members.index(decision.member) or seat >= len(decision.asked) for seat in absent)
        if self.kind != "vote":
            return False
        totals: dict[str, int] = {}
        for member, weight in zip(self.members, self.weights, strict=True):
            if ballot := known.get(member):
                totals[ballot] = totals.get(ballot, 0) + weight
        lead = totals.pop(decision.answer or "", 0) - max([0, *totals.values()])
        return lead > sum(abs(self.weights[seat]) for seat in absent)

    def is_final(self, member: str, known: Known) -> bool:
        """Whether this member's reply will be the one, whatever it says. It can then be passed on as it is written."""
        others = [each for each in self.members if each != member]
        if self.kind != "cascade":
            return all(each in known and not known[each] for each in others)
        guesses: dict[Any, Any] = {each: each for each in self.members} | {Read(member): None}
        outcome = self.resume(guesses | {Read(each): math.inf for each in others} | dict(known))
        return isinstance(outcome, Decision) and outcome.member == member

    def _vote(self) -> Play:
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

    def _cascade(self) -> Play:
        """Members are asked together up to the next that could end it. A signal is read only if it could matter."""
        stops, asked = [*self.stops, None], 0
        replies: dict[int, Ballot] = {}
        signals: dict[int, float | None] = {}
        while asked < len(stops):
            seat = next((seat for seat in range(asked, len(stops)) if stops[seat] is not None), len(stops) - 1)
            ballots = yield self.members[asked : seat + 1]
            replies |= {each: ballot for each, ballot in enumerate(ballots, asked) if ballot}
            asked = seat + 1
            if (stop := stops[seat]) is not None and seat in replies:
                signals[seat] = signal = yield Read(self.members[seat])
                if signal is not None and signal >= stop:
                    return Decision(replies[seat], self.members[seat], self.members[:asked])
        if not replies:
            return Decision(None, None, self.members)
        seat = max(replies)
        if self.scales and len(replies) > 1:
            for each in replies:
                if each not in signals:
                    signals[each] = yield Read(self.members[each])
            seat = max(replies, key=lambda each: self.scales[each].sureness(np.array(signals[each], dtype=float)))
        return Decision(replies[seat], self.members[seat], self.members)

    def _knockout(self) -> Play:
        """Each reply meets the best before it. A tie keeps the earlier."""
        ballots = dict(zip(self.members, (yield self.members), strict=True))
        holder = None
        for member in filter(ballots.get, self.members):
            if holder is None or (yield Compare(member, holder)):
                holder = member
        return Decision(None if holder is None else ballots[holder], holder, self.members)


@dataclass(frozen=True)
class Policy:
    """Which members to ask, and which answer to return."""

    default: Route
    by_group: list[Route] = field(default_factory=list)
    format_version: Literal[1, 2] = field(default=2, compare=False)
    by_text: list[Route] = field(default_factory=list)
    router: Router | None = None  # it picks one of `routes`

    @classmethod
    def vote(cls, members: Sequence[str]) -> "Policy":
        """With equal weights. This is the vote that a report shows for a committee chosen for coverage."""
        return cls(Route(list(members), [1] * len(members)))

    @property
    def routes(self) -> list[Route]:
        return [self.default, *self.by_group, *self.by_text]

    @property
    def members(self) -> list[str]:
        """The name of every candidate that it may ask."""
        return list(dict.fromkeys(member for route in self.routes for member in route.members))

    @property
    def needs_text(self) -> bool:
        return self.router is not None

    @property
    def needs_signal(self) -> bool:
        return any(route.kind == "cascade" for route in self.routes)

    @property
    def counted_against(self) -> list[str]:
        """The members with a negative weight."""
        seats = (seat for route in self.routes for seat in zip(route.members, route.weights, strict=False))
        return list(dict.fromkeys(member for member, weight in seats if weight < 0))

    def route(self, group: str | None = None, text: str | None = None) -> Route:
        """Text decides for a policy that was measured by text, and a named group for any other. Each stands in for
        the other where that is missing.
        """
        named = next((route for route in self.routes if group in route.groups), None)
        if self.router and text and (self.by_text or not named):
            return self.routes[self.router.pick(text)]
        return named or self.default

    def play(self, group: str | None = None, text: str | None = None) -> Play:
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
        return self.route(group, text).play()

    def decide(
        self,
        ballot_of: Callable[[str], Ballot],
        group: str | None = None,
        text: str | None = None,
        signal_of: Callable[[str], float | None] | None = None,
    ) -> Decision:
        """Play it against functions that give a member's ballot and its signal, by name."""
        play = self.play(group, text)
        reply: object = None
        try:
            while True:
                if isinstance(step := play.send(reply), list):
                    reply = list(map(ballot_of, step))
                elif isinstance(step, Read) and signal_of:
                    reply = signal_of(step.member)
                else:
                    raise ValueError("this policy needs more than answers; play it with policy.choose or esel serve")
        except StopIteration as end:
            decision: Decision = end.value
            return decision

    def choose(self, ask: Callable[[Any], Reply | None], text: str | None = None, group: object = None) -> Any:
        """Ask the members that are needed, and return the one whose reply goes to the user, or None if none replies.

        `ask` is given a candidate, as `committee` has it, and returns a `Reply`, or None if the call failed.

        >>> cascade = Policy(Route(["a", "b"], kind="cascade", stops=[0.5]))
        >>> cascade.choose(lambda name: Reply(signal=0.9)), cascade.choose(lambda name: Reply(signal=0.1))
        ('a', 'b')
        """
        objects: Mapping[str, Any] = vars(self).get("_objects", {})
        route = self.route(None if group is None else str(group), text)
        replies: dict[str, Reply] = {}

        def ballot_of(name: str) -> Ballot:
            if (reply := ask(objects.get(name, name))) is None:
                return None
            if not isinstance(reply, Reply):
                raise TypeError(f"the callback returned {reply!r:.80}; return esel.Reply(...), or None if a call fails")
            replies[name] = reply
            return as_ballot(reply.answer) if route.compares_answers else name

        def signal_of(name: str) -> float | None:
            return signal() if callable(signal := replies[name].signal) else signal

        # With no answer in any reply, a reply is still of more use than none.
        name = Policy(route).decide(ballot_of, signal_of=signal_of).member or next(iter(replies), None)
        return None if name is None else objects.get(name, name)

    def answer(self, callback: Callable[[Any], Any], group: object = None, text: str | None = None) -> Any:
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

        return given.get(self.decide(ask, None if group is None else str(group), text).member)

    def with_objects(self, objects: Mapping[str, Any]) -> "Policy":
        """A copy that deals in the caller's own candidates. They are no part of the stored form."""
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
