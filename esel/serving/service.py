"""Answers one request, in either protocol: renders it, has its route played, and keeps the members' state."""

import time
from collections.abc import Callable

from esel.core.budget import Money
from esel.core.calls import OnDelta, Request
from esel.models.judging.judge import JUDGE_QUEUE
from esel.models.roster import Roster
from esel.serving.errors import ApiError
from esel.serving.members import ServedMember
from esel.serving.metrics import Metrics
from esel.serving.player import RoutePlayer
from esel.serving.protocol import ChatRequest
from esel.serving.referee import Referee
from esel.serving.request_log import RequestLog
from esel.serving.spending import Purse
from esel.serving.system import System
from esel.serving.tasks import TaskReader
from esel.serving.writers import Served

LOG_SECONDS = 60  # between two lines about the same thing
ABANDONED = 499  # the usual status in a log for a request whose client left


class Service:
    """Owns the referee, the members and the metrics. Each member must be given its client before it answers."""

    def __init__(self, system: System, referee: Referee, log: Callable[[str], None]) -> None:
        self.system, self.referee, self._log = system, referee, log
        self.reader = TaskReader(system, referee.fields)
        self.roster = Roster.of(system.setup, system.members, referee.judge)
        self.metrics = Metrics(self.roster.callers)
        self.members = {
            name: ServedMember(name, self.roster, self.metrics.members[name], system.times.get(name, ()))
            for name in self.roster.callers
        }
        self.purse: Purse | None = None
        self.request_log: RequestLog | None = None
        self._logged_at: dict[str, float] = {}

    @property
    def health(self) -> str:
        states = {name: member.state for name, member in self.members.items()}
        answering = {state for name, state in states.items() if name != JUDGE_QUEUE}
        if not answering & {"ok", "failing"}:
            return "loading" if "loading" in answering else "down"
        if self.purse and self.purse.is_empty:
            return "over_budget"
        return "ok" if set(states.values()) == {"ok"} else "degraded"

    @property
    def cheapest_call(self) -> Money:
        """What would be held for a request with nothing in it."""
        callers = self.roster.callers
        return min(self.members[name].worst(Request([], callers[name].sampling)) for name in self.system.members)

    def warn(self, topic: str, text: str) -> None:
        if (now := time.monotonic()) > self._logged_at.get(topic, -LOG_SECONDS) + LOG_SECONDS:
            self._logged_at[topic] = now
            self._log(text)

    async def answer(self, request: ChatRequest, on_delta: OnDelta | None = None) -> Served:
        """Every request ends here with its whole reply, also one that was streamed. Raises ApiError."""
        began = time.monotonic()
        outcome: Served | int = ABANDONED
        try:
            outcome = await self._play(request, on_delta)
            return outcome
        except Exception as error:
            outcome = error.status if isinstance(error, ApiError) else 500
            raise
        finally:
            if self.request_log:
                self.request_log.add(request, outcome, time.monotonic() - began)

    async def _play(self, request: ChatRequest, on_delta: OnDelta | None) -> Served:
        task = self.reader.read(request)
        if request.ignored:
            self.warn("labels", f"Warning: no member is sent a request's {', '.join(request.ignored)}.")
        served = await RoutePlayer(task, self.members, self.referee, on_delta, self.warn).play()
        self.metrics.members[served.record["member"]].wins += 1
        return served
