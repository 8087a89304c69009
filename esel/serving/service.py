"""Answers one chat request: renders it, lets the method ask members, and sums up what that took."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from esel.core.budget import as_dollars
from esel.core.calls import Answer, Failure, Fault, Response
from esel.models.judging.judge import JUDGE_QUEUE
from esel.models.roster import Roster
from esel.serving.clients import Client
from esel.serving.methods import Method
from esel.serving.metrics import Metrics
from esel.serving.protocol import ApiError, ChatRequest, choice_of, usage_of
from esel.serving.system import System
from esel.serving.tasks import ServedTask, TaskReader

LOG_SECONDS = 60  # between two lines about the same thing


class Reply(NamedTuple):
    choice: dict[str, Any]
    usage: dict[str, Any]
    record: dict[str, Any]


class Service:
    """Owns the method and the metrics. Its `clients`, by model, must be filled in before it answers."""

    def __init__(self, system: System, method: Method, log: Callable[[str], None]) -> None:
        self.system, self.method, self._log = system, method, log
        self.reader = TaskReader(system, method.fields)
        self.clients: dict[str, Client] = {}
        self.roster = Roster.of(system.setup, system.members, method.judge)
        self.metrics = Metrics(self.roster.callers)
        self._logged_at: dict[str, float] = {}

    @property
    def health(self) -> str:
        states = {client.state for client in self.clients.values()}
        if not states & {"ok", "failing"}:
            return "loading" if "loading" in states else "down"
        return "ok" if states == {"ok"} else "degraded"

    def warn(self, topic: str, text: str) -> None:
        if (now := time.monotonic()) > self._logged_at.get(topic, -LOG_SECONDS) + LOG_SECONDS:
            self._logged_at[topic] = now
            self._log(text)

    async def call(self, who: str, request: object) -> tuple[Response, float | None]:
        """And its cost in dollars, where that is known."""
        model, began = self.roster.callers[who].queue, time.monotonic()
        response, pricing = await self.clients[model].ask(request), self.roster.pricing[model]
        cost = None if pricing.gpu_second else pricing.cost(response, pricing.call)
        dollars = None if cost is None else as_dollars(cost)
        self.metrics.count(who, response, time.monotonic() - began, dollars)
        return response, dollars

    async def answer(self, request: ChatRequest) -> Reply:
        task = self.reader.read(request)
        calls = _Calls(self, task)
        member, about = await self.method.choose(task, calls)
        # With no answer in any reply, a reply is still of more use to the client than an error.
        if (member := member or next(iter(calls.replies), None)) is None:
            raise calls.error()
        self.metrics.members[member]["wins"].inc()
        record = {
            "method": self.method.name,
            "member": member,
            **about,
            "asked": calls.asked,
            "failed": calls.failures,
            "calls": calls.count,
            "cost": calls.cost and round(calls.cost, 9),
            "ignored": task.ignored,
        }
        choice = choice_of(calls.replies[member], may_call_tools=self.reader.uses_tools)
        return Reply(choice, usage_of(calls.answers), record)


class _Calls:
    """Owns the record of one request's calls."""

    def __init__(self, service: Service, task: ServedTask) -> None:
        self._service, self._task = service, task
        self.asked: list[str] = []
        self.replies: dict[str, Answer] = {}  # in the order of asking
        self.answers: list[Answer] = []  # with the judge's
        self.failures: list[dict[str, str]] = []
        self.count = 0
        self.cost: float | None = 0.0
        self._faults: set[Fault] = set()

    async def ask(self, members: Sequence[str]) -> list[Answer | None]:
        self.asked += members
        calls = [self._call(member, self._task.requests[member]) for member in members]
        responses = await asyncio.gather(*calls) if len(calls) > 1 else [await calls[0]]
        answers = [each if isinstance(each, Answer) else None for each in responses]
        self.replies.update((member, answer) for member, answer in zip(members, answers, strict=True) if answer)
        return answers

    async def ask_judge(self, request: object) -> Response:
        return await self._call(JUDGE_QUEUE, request)

    async def _call(self, who: str, request: object) -> Response:
        response, dollars = await self._service.call(who, request)
        self.count += 1
        if isinstance(response, Failure):
            self._faults.add(response.fault)
            self.failed(who, response.message)
        else:
            self.answers.append(response)
            if dollars is None:
                self.cost = None
        if dollars and self.cost is not None:
            self.cost += dollars
        return response

    def failed(self, who: str, message: str, detail: str = "") -> None:
        """`detail` is for the log alone."""
        self.failures.append({"member": who, "error": message})
        self._service.warn(who, f"Warning: {who} failed: {detail or message}")

    def error(self) -> ApiError:
        """When no member replied."""
        reasons = "; ".join(f"{each['member']}: {each['error']}" for each in self.failures)
        if self._faults == {Fault.TOO_LONG}:
            return ApiError(400, "context_length_exceeded", f"The request is too long for every member. {reasons}")
        if self._faults == {Fault.THROTTLED}:
            return ApiError(429, "rate_limit_exceeded", f"Every member is rate-limited. {reasons}")
        return ApiError(502, "members_failed", f"No member gave a reply. {reasons}")
