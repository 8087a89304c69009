"""Plays one request's route against members that may be slow or down, and streams the reply that is sure to be it.

`core/policy.py` says whom to ask and which reply wins. A late member is played as if it had failed, so that the next
is asked, and the request then waits for it only while it could change the decision.
"""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from esel.core.budget import as_dollars
from esel.core.calls import Answer, Delta, Failure, Fault, OnDelta, Response
from esel.core.policy import Ballot, Compare, Decision, Read, Route
from esel.models.graders.tool_calls import NO_CALL
from esel.models.judging.judge import JUDGE_QUEUE
from esel.serving.errors import OVER_BUDGET, error_of, is_clients_fault
from esel.serving.members import MemberCall, ServedMember
from esel.serving.referee import Referee
from esel.serving.tasks import ServedTask
from esel.serving.vitals import Deadlines, Peer
from esel.serving.writers import Served

LOOK_SECONDS = 0.25  # while a call is late, since other requests may find its member down
STALL_SECONDS = 0.02  # an alarm that rings this late was held up, and so perhaps was the reply
DOWN = Failure(Fault.TRANSIENT, "it is down, and was not asked")


@dataclass(slots=True)
class _Open:
    """A call that has not ended."""

    call: MemberCall
    task: asyncio.Task[Response]
    is_late: bool


class RoutePlayer:
    """Owns one request's calls. `warn` takes a topic and a line for the log."""

    def __init__(
        self,
        task: ServedTask,
        members: Mapping[str, ServedMember],
        referee: Referee,
        on_delta: OnDelta | None,
        warn: Callable[[str, str], None],
    ) -> None:
        self._task, self._members, self._referee, self._on_delta, self._warn = task, members, referee, on_delta, warn
        self._route = referee.route(task)
        self._calls: list[tuple[ServedMember, MemberCall]] = []  # with the judge's
        self._asked: list[str] = []
        self._open: dict[str, _Open] = {}
        self._replies: dict[str, Answer] = {}
        self._failures: dict[str, Failure] = {}
        self._paid_for: list[Answer] = []
        self._failed: list[dict[str, str]] = []
        self._peers: list[Peer] = []
        self._steps: dict[Read | Compare, Any] = {}
        self._streaming: str | None = None  # the member whose reply the client has begun to get
        self._news: asyncio.Future[None] | None = None
        self._is_stalled = False

    async def play(self) -> Served:
        """Raises ApiError if there is no reply."""
        member: str | None
        about: dict[str, Any]
        try:
            if len(self._referee.members) == 1 and self._route.kind == "vote":
                member, about = await self._ask_alone(self._route.members[0]), {}
            else:
                member, about = await self._choose()
        finally:
            self._on_delta = None
            if self._open:
                self._leave()
        failure = self._failures.get(member or "")
        if not (answer := self._replies.get(member or "") or _filtered(failure)):
            failures = {member: failure} if member and failure else self._failures
            raise error_of({name: each for name, each in failures.items() if each is not DOWN})
        costs = [who.cost_so_far(call) for who, call in self._calls]
        record = {
            "method": self._referee.method,
            "member": member,
            **about,
            "asked": self._asked,
            "failed": self._failed,
            "calls": sum(call.is_sent for _, call in self._calls),
            "cost": None if None in costs else round(as_dollars(sum(filter(None, costs))), 9),
            "ignored": self._task.chat.ignored,
        }
        return Served(answer, self._paid_for, record)

    async def _ask_alone(self, name: str) -> str:
        """With nobody else to ask, there is no need for a task or an alarm."""
        call = self._call(name, self._on_delta)
        self._take(name, await self._members[name].ask(call))
        return name

    async def _choose(self) -> tuple[str | None, dict[str, Any]]:
        route, referee = self._route, self._referee
        down = [name for name in route.members if self._members[name].vitals.is_down]
        if down and any(not self._members[name].vitals.is_down for name in referee.members):
            for name in down:
                if not self._members[name].vitals.takes_probe():
                    self._failures[name] = DOWN
        decision = await self._decide(route, partial(referee.first_ballot, self._task, route))
        if decision.answer == NO_CALL and route.compares_answers:  # and now, what is said instead
            decision = await self._decide(route, partial(referee.ballot_without_call, self._task))
        for name in decision.asked:
            if self._failures.get(name) is DOWN:
                self._failed.append({"member": name, "error": DOWN.message})
        if not (self._replies or self._streaming):
            await self._ask_spares()
        if self._streaming:
            self._leave(but=self._streaming)
            while self._open:
                await self._wait()
            return self._streaming, {}
        # With no answer in any reply, a reply is still of more use to the client than an error.
        blocked = (name for name, each in self._failures.items() if _filtered(each))
        member = decision.member or next((name for name in self._asked if name in self._replies), next(blocked, None))
        return member, referee.about(route, decision, self._steps)

    async def _decide(self, route: Route, read: Callable[[Answer], Ballot]) -> Decision:
        ballots: dict[str, Ballot] = {}
        while not self._streaming:
            ballots |= {name: read(answer) for name, answer in self._replies.items() if name not in ballots}
            known: dict[Any, Any] = {**dict.fromkeys(self._failures), **ballots, **self._steps}
            hoped = {name: None for name, each in self._open.items() if each.is_late} | known
            step = route.resume(hoped)
            if isinstance(step, Decision):
                if route.stands(step, known) or (not self._replies and self._is_for_spares()):
                    return step
            elif isinstance(step, Read):
                self._steps[step] = await self._referee.signal(self._task, self._replies[step.member], self)
                continue
            elif isinstance(step, Compare):
                challenger, holder = self._replies[step.challenger], self._replies[step.holder]
                self._steps[step] = await self._referee.is_better(self._task, challenger, holder, self)
                continue
            elif fresh := [name for name in step if name not in known and name not in self._open]:
                for name in fresh:
                    sure = self._on_delta and route.is_final(name, hoped if route.kind == "cascade" else known)
                    self._start(name, streams=bool(sure))
                if any(self._open[name].is_late for name in fresh):
                    continue
            await self._wait()
        return Decision(None, None, [])

    def _spares(self) -> list[str]:
        """Who may answer when the route gives nothing: the members of other routes, and then those that were down."""
        failures = self._failures.values()
        if any(each.code == OVER_BUDGET or (each.fault is Fault.REJECTED and each.status != 403) for each in failures):
            return []
        unasked = [name for name in self._referee.members if name not in self._asked]
        able = [name for name in unasked if not self._members[name].vitals.is_hung]
        return sorted(able, key=lambda name: self._members[name].vitals.is_down)

    def _is_for_spares(self) -> bool:
        """Whether a spare is to be asked, although calls are open."""
        now = time.monotonic()
        overdue = (self._members[name].vitals.is_down or now >= self._deadlines(name).overdue for name in self._open)
        return all(overdue) and bool(self._spares())

    async def _ask_spares(self) -> None:
        while not (self._replies or self._streaming):
            if self._is_for_spares():
                self._failures.pop(name := self._spares()[0], None)
                self._start(name, streams=bool(self._on_delta))
            if not self._open:
                return
            await self._wait()
        own = set(self._route.members)  # a spare that was slow too shows that the request is long, and they have longer
        while own & self._open.keys() and not (own & self._replies.keys() or self._streaming):
            await self._wait()

    def _call(self, name: str, on_delta: OnDelta | None) -> MemberCall:
        call = MemberCall(self._task.request(name, streams=bool(on_delta)), on_delta)
        self._asked.append(name)
        self._calls.append((self._members[name], call))
        return call

    def _start(self, name: str, *, streams: bool) -> None:
        member, call = self._members[name], self._call(name, partial(self._pass_on, name) if streams else None)
        self._open[name] = _Open(call, asyncio.create_task(self._ask(member, call)), member.vitals.is_suspect)

    async def _ask(self, member: ServedMember, call: MemberCall) -> Response:
        response = await member.ask(call)
        if self._open.pop(member.name, None):
            self._take(member.name, response)
            if isinstance(response, Answer):
                self._peers.append(Peer(call.seconds, call.began + call.seconds, call.slowdown))
            self._wake()
        return response

    def _pass_on(self, name: str, delta: Delta) -> None:
        if self._on_delta and name in self._open and self._streaming in (None, name):
            self._on_delta(delta)
            if not self._streaming:
                self._streaming = name
                self._wake()

    def _take(self, name: str, response: Response) -> None:
        if isinstance(response, Answer):
            self._replies[name] = response
        else:
            self._failures[name] = response
        self._note(name, response)

    def _note(self, who: str, response: Response) -> None:
        if paid := response if isinstance(response, Answer) else response.discarded:
            self._paid_for.append(paid)
        if isinstance(response, Failure):
            self.failed(who, response.message, logs=not is_clients_fault(response))

    def _deadlines(self, name: str) -> Deadlines:
        call, vitals = self._open[name].call, self._members[name].vitals
        pace = vitals.first if call.on_delta and vitals.first.tail < math.inf else vitals.whole
        return pace.deadlines(call.began, self._peers)

    def _give_up_at(self, name: str) -> float:
        """A request with no reply in hand waits for as long as the member's timeout allows."""
        if not self._replies:
            return math.inf
        if self._members[name].vitals.is_down:
            return 0
        order = self._route.members
        earlier = order[: order.index(name)] if name in order and self._route.kind != "knockout" else []
        deadlines = self._deadlines(name)
        return deadlines.overdue if self._replies.keys() - earlier else deadlines.hopeless

    async def _wait(self) -> None:
        """Until a call ends, begins to stream, becomes late or is given up."""
        loop, now = asyncio.get_running_loop(), time.monotonic()
        due = math.inf
        for name, each in () if self._streaming else self._open.items():
            due = min(
                due, min(self._give_up_at(name), now + LOOK_SECONDS) if each.is_late else self._deadlines(name).late
            )
        self._news = loop.create_future()
        alarm = loop.call_later(max(due - now, 0.001), self._ring, max(due, now)) if due < math.inf else None
        try:
            await self._news
        finally:
            if alarm:
                alarm.cancel()

    def _ring(self, due: float) -> None:
        if (now := time.monotonic()) > due + STALL_SECONDS and not self._is_stalled:
            self._is_stalled = True
            asyncio.get_running_loop().call_later(now - due, self._ring, due)
            return
        self._is_stalled = False
        for name, each in () if self._streaming else list(self._open.items()):
            if not each.is_late:
                each.is_late = now >= self._deadlines(name).late
            elif now >= self._give_up_at(name):
                self._go_on_without(name)
        self._wake()

    def _wake(self) -> None:
        if self._news and not self._news.done():
            self._news.set_result(None)

    def _go_on_without(self, name: str) -> None:
        overdue, late = self._deadlines(name).overdue, self._open.pop(name)
        self._take(name, self._members[name].leave_behind(late.call, late.task, overdue))

    def _leave(self, but: str | None = None) -> None:
        for name in [name for name in self._open if name != but]:
            if self._open[name].is_late and name != self._streaming and (self._replies or self._streaming):
                self._go_on_without(name)
            else:
                self._open.pop(name).task.cancel()

    # For the referee

    async def ask_judge(self, request: object) -> Response:
        self._calls.append((judge := self._members[JUDGE_QUEUE], call := MemberCall(request)))
        if judge.vitals.is_down and not judge.vitals.takes_probe():
            response: Response = DOWN
        else:
            response = await judge.ask_unless_hopeless(call)
        self._note(JUDGE_QUEUE, response)
        return response

    def failed(self, who: str, message: str, detail: str = "", *, logs: bool = True) -> None:
        """`detail` is for the log alone."""
        self._failed.append({"member": who, "error": message})
        if logs:
            self._warn(who, f"Warning: {who} failed: {detail or message}")


def _filtered(failure: Failure | None) -> Answer | None:
    return failure.discarded if failure and failure.discarded and failure.discarded.filtered else None
