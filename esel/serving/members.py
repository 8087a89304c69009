"""One member's calls, or the judge's: each is paid for, tried again if that may help, timed and counted."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from esel.core.budget import Money, as_dollars
from esel.core.calls import BYTES_A_TOKEN, Answer, Call, Delta, Failure, Fault, Key, OnDelta, Response
from esel.core.errors import describe
from esel.models.roster import Roster
from esel.models.workers import CANCELLED
from esel.serving.clients import MAX_RETRY_WAIT, TIMED_OUT, Client, timed_out
from esel.serving.errors import OVER_BUDGET, is_clients_fault
from esel.serving.metrics import MemberMetrics
from esel.serving.spending import Purse
from esel.serving.vitals import State, Vitals

RETRIES = {Fault.TRANSIENT: 1, Fault.LOST: 1, Fault.THROTTLED: 5}
THROTTLE_SECONDS = 0.05  # doubled with each 429 that names no wait
WATCHED_CALLS = 4


class MemberCall:
    """One member's part in one request, over all its attempts."""

    __slots__ = ("began", "cost", "is_out", "is_sent", "on_delta", "request", "seconds", "slowdown", "streamed")

    def __init__(self, request: Any, on_delta: OnDelta | None = None) -> None:
        self.request, self.on_delta, self.began = request, on_delta, time.monotonic()
        self.is_sent = self.is_out = False  # ever, and now
        self.streamed = 0  # characters that have been passed on
        self.seconds = self.slowdown = 0.0  # once it has ended; and that over the longest that is usual
        self.cost: Money | None = 0  # of the attempts that have ended; None if it is not known


class ServedMember:
    """Owns a member's vitals, and the late calls that are left running to show whether it is slow or hung."""

    client: Client

    def __init__(self, name: str, roster: Roster, metrics: MemberMetrics, earlier_times: Iterable[float] = ()) -> None:
        self.name, self.model, self.metrics, self.vitals = (
            name,
            roster.callers[name].queue,
            metrics,
            Vitals(earlier_times),
        )
        self._pricing, self._retries = roster.pricing[self.model], roster.limits[self.model].retries
        self.purse: Purse | None = None
        self.timeout: float | None = None  # covers the wait for a slot, and every attempt
        self._watched = deque[asyncio.Task[Response]]()

    @property
    def state(self) -> State:
        return self.vitals.state if self.client.state == "ok" else self.client.state

    async def ask(self, call: MemberCall) -> Response:
        """It raises only if it is cancelled."""
        response: Response | None = None
        self.vitals.sent(call.began)
        try:
            if self.timeout is None:
                response = await self._with_retries(call)
            else:
                async with asyncio.timeout(self.timeout):
                    response = await self._with_retries(call)
        except TimeoutError:
            response = timed_out(self.timeout or 0)
        except Exception as error:  # or a request would wait for this call for ever
            response = Failure(Fault.REJECTED, f"the request cannot be sent: {describe(error)}")
        finally:
            self._count(call, response)
        return response

    async def ask_unless_hopeless(self, call: MemberCall) -> Response:
        """For the judge, for whom nobody can stand in, and without whom there is still a reply."""
        task, deadlines = asyncio.create_task(self.ask(call)), self.vitals.whole.deadlines(call.began, ())
        try:
            await asyncio.wait([task], timeout=deadlines.hopeless - call.began)
        except asyncio.CancelledError:
            task.cancel()
            raise
        return task.result() if task.done() else self.leave_behind(call, task, deadlines.overdue)

    async def _with_retries(self, call: MemberCall) -> Response:
        tries = dict.fromkeys(RETRIES, 0)
        while isinstance(response := await self._attempt(call), Failure):
            fault, wait = response.fault, response.retry_after
            if fault not in RETRIES or response.code in (TIMED_OUT, OVER_BUDGET) or call.streamed:
                break
            if tries[fault] >= min(RETRIES[fault], self._retries) or (wait or 0) > MAX_RETRY_WAIT:
                break
            await asyncio.sleep(wait or (THROTTLE_SECONDS * 2 ** tries[fault] if fault is Fault.THROTTLED else 0))
            tries[fault] += 1
        return response

    async def _attempt(self, call: MemberCall) -> Response:
        if failure := await self.client.admit():
            return failure
        response = hold = None
        try:
            if self.purse and isinstance(hold := await self.purse.hold(self.worst(call.request)), Failure):
                return hold
            call.is_sent = call.is_out = True
            response = await self.client.send(call.request, call.on_delta and self._relay(call, call.on_delta))
            return response
        finally:
            self.client.release(response)
            if call.is_out:
                cost, call.is_out = self._cost(call, response), False
                self.metrics.dollars += as_dollars(cost or 0)
                is_known = not self._pricing.gpu_second and (cost is not None or not isinstance(response, Answer))
                call.cost = call.cost + (cost or 0) if is_known and call.cost is not None else None
                if self.purse and hold and not isinstance(hold, Failure):
                    self.purse.settle(hold, cost or 0)

    def _relay(self, call: MemberCall, on_delta: OnDelta) -> Callable[[Delta], None]:
        def relay(delta: Delta) -> None:
            if not call.streamed:
                self.vitals.ended()
                self.vitals.first.add((now := time.monotonic()) - call.began)
                self.vitals.answered(now)
            call.streamed += len(delta.text) + len(delta.reasoning) or 1
            on_delta(delta)

        return relay

    def worst(self, request: Any, streamed: int = 0) -> Money:
        """Where the reply has no limit, that is only its prompt and the characters that it is known to have written."""
        worst = self._pricing.worst(Call(Key("", ""), self.model, lambda: request, ("", ""), 0))
        if streamed and not self._pricing.most_written(request.sampling):
            worst += int(self._pricing.output * streamed / BYTES_A_TOKEN)
        return worst

    def _cost(self, call: MemberCall, response: Response | None) -> Money | None:
        """An abandoned call may be billed in full, so it counts as its worst case."""
        is_told = isinstance(response, Answer) and response.input_tokens
        return self._pricing.cost(response or CANCELLED, 0 if is_told else self.worst(call.request, call.streamed))

    def cost_so_far(self, call: MemberCall) -> Money | None:
        """As it will be if the call is abandoned now."""
        return call.cost + (self._cost(call, None) or 0) if call.is_out and call.cost is not None else call.cost

    def _count(self, call: MemberCall, response: Response | None) -> None:
        now, vitals = time.monotonic(), self.vitals
        call.seconds = now - call.began
        if not call.streamed:
            vitals.ended()
        if call.is_sent:
            self.metrics.count(response, call.seconds)
        if response is None:
            if not call.streamed and now > vitals.whole.deadlines(call.began, ()).hopeless:
                vitals.failed(counts=False)
        elif isinstance(response, Answer):
            call.slowdown = call.seconds / (vitals.whole.tail or 1)
            vitals.whole.add(call.seconds)
            vitals.answered(now)
        elif is_clients_fault(response) or response.discarded or response.fault is Fault.UNDECIDED:
            vitals.answered(now)
        elif response.code != OVER_BUDGET:
            vitals.failed(counts=response.fault is not Fault.THROTTLED)

    def leave_behind(self, call: MemberCall, task: asyncio.Task[Response], overdue_at: float) -> Failure:
        """The oldest such call goes on, which may show that the member is only slow, and so do the newest few."""
        self.vitals.was_late(overdue_at)
        self.metrics.late += 1
        self._watched = deque(each for each in (*self._watched, task) if not each.done())
        if len(self._watched) > WATCHED_CALLS:
            self._watched[1].cancel()
            del self._watched[1]
        return Failure(Fault.TRANSIENT, f"it was late, after {time.monotonic() - call.began:.2f} s")

    async def close(self) -> None:
        for task in self._watched:
            task.cancel()
        await asyncio.gather(*self._watched, return_exceptions=True)
