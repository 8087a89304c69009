"""The hard cap on what a run folder spends, in calls, dollars or time, and the record of what it has spent.

Invariant: nothing is spent before it is charged. A call is charged its worst case before it is sent and a GPU's time
is charged ahead; the difference comes back afterwards. So a crash can only make the record too high.

The cap covers every call ever sent from the folder. A selection plans with what was left when it began, less a
reserve, and plans the same way when it is replayed. Calls that bought nothing (lost in a crash, timed out, or raised)
come out of the reserve, and then out of the choice. The held-out check keeps its share: the choice cannot spend it, and
no more is in flight at once than could be lost without harming it.
"""

import math
from collections import defaultdict
from dataclasses import replace

from esel.core.budget import Money, as_dollars, in_dollars
from esel.core.calls import Answer, Call, Key, Response
from esel.core.result import Calls, ModelUsage, Spending
from esel.live.spending.clock import Clock
from esel.live.spending.estimates import usual_worst_cases
from esel.live.spending.gpu_use import GpuUse
from esel.live.spending.speeds import Speed
from esel.live.workloads.base import Workload
from esel.models.pricing import LEASE_SECONDS
from esel.selection.planner import AT_RISK
from esel.store.ledger import Ledger, Usage

MAX_RESERVE = 200  # calls
BEGUN = "begun"  # the kind of the ledger's pins that hold the episodes for which some call was bought
LARGE_SHARE = 0.25  # of the cap, for one call's worst case


class SpendingCap:
    """Owns each model's usage, and decides whether a call or a GPU can still be paid for.

    `limit`, `reserve`, `remaining`, `in_flight`, `set_aside`, `floor` and `at_risk` are in the budget's unit.
    """

    def __init__(self, ledger: Ledger, workload: Workload, *, durable: bool) -> None:
        """Only a `durable` run can resume, so only that keeps a reserve. One in time is for ending the run."""
        self._ledger, self._durable, self.pricing = ledger, durable, workload.pricing
        self._stored_names = workload.stored_models
        present = {stored: name for name, stored in self._stored_names.items()}
        self.usage = defaultdict(Usage, {present.get(name, name): each for name, each in ledger.usage().items()})
        self.calls = sum(row.spent for row in ledger.selections())
        self.money = sum(usage.money or 0 for usage in self.usage.values())
        self._gpu_cost: Money = 0  # the part of it that this process has paid for GPU time
        self.selection = 0  # the ledger's row that calls are charged to
        self.set_aside = 0.0  # for the held-out check; time for the choice may not come out of it
        self.floor = 0.0  # the part of that which not even lost calls may take
        self.at_risk: float | None = None  # in the check, the most that may be in flight
        self.holds_back = False  # some call waits for those in flight
        self.in_flight = 0  # what has been charged for the calls that are out
        self.overruns: dict[str, str] = {}  # a warning for each model
        self._excess: dict[str, Money] = {}  # the most by which a call has passed its worst case
        self._changed: set[str] = set()
        self._unsaved_calls = 0
        self._begun, self._unsaved_begun = ledger.pins(BEGUN), dict[str, bool]()
        self.speeds = {name: Speed() for name in workload.pricing}
        self.gpu_use = GpuUse(ledger, self._stored_names, self._calls_left)
        time_cap = workload.problem.time_cap
        self.clock = None if time_cap is None else Clock(ledger, workload.started_at, time_cap)
        self.limit_to(workload)

    def limit_to(self, workload: Workload) -> None:
        """A share of the grid is fewer calls once a model has been dropped."""
        problem = workload.problem
        self._grid = problem.grid
        self.is_money = problem.dollar_cap is not None
        budget = problem.settings.budget
        self.counts_episodes = workload.has_episodes and bool(budget and budget.is_share)
        self.limit = problem.time_cap if self.clock else problem.dollar_cap if self.is_money else problem.cap
        self.warnings: list[str] = []
        worst: float = 1
        if self.is_money:
            row, worst = max(usual_worst_cases(workload).items(), key=lambda each: each[1])
            self.warnings = [*self._unpriced_calls(), *self._large_worst_case(workload.queue_of(row), worst)]
        # It does not depend on the calls in flight: if concurrency mattered, so would the size of the cluster.
        most = math.inf if self.clock or (self.is_money and workload.roster.charges_gpu_time) else MAX_RESERVE * worst
        most *= not self.counts_episodes  # one that is taken up again is not counted again
        own = (self.limit or 0) - (problem.challenge.spent_before if problem.challenge else 0)
        self.reserve = int(min(own // 20, most)) if self._durable or self.clock else 0

    @property
    def remaining(self) -> int | None:
        used = self.clock.used if self.clock else self.money if self.is_money else self.spent
        return None if self.limit is None else max(0, self.limit - used)

    @property
    def spent(self) -> int:
        """What a count is a cap on. A share of a grid of episodes counts those, however many calls they make."""
        return len(self._begun) if self.counts_episodes else self.calls

    def _calls_left(self) -> float:
        """At most. A budget in dollars or in time may buy the whole grid."""
        left = None if self.is_money or self.clock else self.remaining
        return self._grid if left is None else min(self._grid, left)

    @property
    def seconds_left(self) -> float:
        """Of the present phase."""
        return ((self.remaining or 0) - self.reserve - self.set_aside) / 1000 if self.clock else math.inf

    @property
    def time_cost(self) -> int:
        """What has been charged for time and not for calls. Only its growth means anything."""
        return self.clock.used if self.clock else self._gpu_cost

    @property
    def money_left(self) -> float:
        return self.remaining or 0 if self.is_money else math.inf

    # Episodes

    def admits(self, episode: Key) -> bool:
        """Whether calls may be bought for it. It is counted the first time."""
        if not self.has_begun(episode):
            if self.counts_episodes and (self.remaining or 0) <= self.floor:
                return False
            self._begun[episode.input] = self._unsaved_begun[episode.input] = True
        return True

    def has_begun(self, episode: Key) -> bool:
        return episode.input in self._begun

    # Calls

    def affords(self, call: Call) -> bool:
        if self.counts_episodes:
            return True
        if self.clock:
            return self.seconds_left > self.speeds[call.queue].slow_latency
        if not self.is_money:
            return (left := self.remaining) is None or left > self.floor
        pricing = self.pricing[call.queue]
        lease = pricing.gpu_second * pricing.gpus * LEASE_SECONDS
        needed = (worst := self._worst(call)) + (max(lease, self.reserve + self.set_aside) if lease else 0)
        return self.money_left >= needed and (not worst or self.money_left + self.in_flight > self.floor)

    def can_risk(self, call: Call) -> bool:
        """Whether it may join the calls in flight, whose whole charges a crash would lose."""
        if not (self._durable and self.in_flight) or (self.at_risk is None and not self.is_money):
            return True
        most = AT_RISK * (self.money_left + self.in_flight - self.floor) if self.at_risk is None else self.at_risk
        fits = not (charge := self._in_unit(self._worst(call))) or self.in_flight + charge <= most
        self.holds_back |= not fits
        return fits

    def usual_latency(self, model: str) -> float:
        """Until it has been measured, that of the slowest model that has been."""
        known = (each.usual_latency for each in self.speeds.values())
        return self.speeds[model].usual_latency or max(filter(None, known), default=math.inf)

    def charge(self, call: Call) -> Money:
        """Count a call that is about to be sent, and charge its worst case, which is returned."""
        worst = self._worst(call)
        self.speeds[call.queue].sent(call.key)
        self.in_flight += self._in_unit(worst)
        self._add(call.queue, worst if self.pricing[call.queue].priced else None, calls=1)
        return worst

    def settle(self, call: Call, charged: Money, response: Response) -> Response:
        """Correct that charge. Returns the response, with its cost and its latency."""
        model, pricing = call.queue, self.pricing[call.queue]
        self.in_flight -= self._in_unit(charged)
        seconds = self.speeds[model].ended(call.key, answered=isinstance(response, Answer))
        cost, free = pricing.cost(response, charged), not (isinstance(response, Answer) or response.billed)
        usage = self._add(model, None if cost is None else cost - charged, calls=-free)
        if isinstance(response, Answer):
            usage.input_tokens += response.input_tokens
            usage.output_tokens += response.output_tokens
            response = replace(response, seconds=round(seconds, 4))
        if cost is None or (pricing.gpu_second and not cost):
            return response
        if self.is_money and cost > charged:
            self._excess[model] = max(self._excess.get(model, 0), cost - pricing.worst(call))
            self.overruns.setdefault(
                model,
                f"A call to {model} cost {in_dollars(as_dollars(cost))}, though at most "
                f"{in_dollars(as_dollars(charged))} was thought possible. More is reserved from now on, "
                "but such calls can take the bill past the cap.",
            )
        return replace(response, cost=as_dollars(cost))

    def _in_unit(self, charged: Money) -> int:
        return 0 if self.clock or self.counts_episodes else charged if self.is_money else 1

    def _worst(self, call: Call) -> Money:
        return self.pricing[call.queue].worst(call) + self._excess.get(call.queue, 0)

    # GPUs

    def affords_gpus(self, model: str, gpu_seconds: float) -> bool:
        return self.pricing[model].gpu_second * gpu_seconds <= self.money_left

    def charge_gpus(self, model: str, gpu_seconds: float) -> None:
        """A negative number gives time back."""
        pricing = self.pricing[model]
        money = round(pricing.gpu_second * gpu_seconds)
        self._gpu_cost += money
        self._add(model, money if pricing.priced else None).gpu_seconds += gpu_seconds

    def count(self, model: str, *, loads: int = 0, restarts: int = 0) -> None:
        usage = self._add(model, None)
        usage.loads += loads
        usage.restarts += restarts

    # The record

    def _add(self, model: str, money: Money | None, calls: int = 0) -> Usage:
        usage = self.usage[model]
        self._changed.add(model)
        usage.calls += calls
        self.calls += calls
        self._unsaved_calls += calls
        if money is not None:
            usage.money = (usage.money or 0) + money
            self.money += money
        return usage

    @property
    def changed(self) -> bool:
        return bool(self._changed or (self.clock and self.clock.is_due))

    def save(self) -> None:
        """Inside a transaction, write down what has changed."""
        self._ledger.charge(self.selection, self._unsaved_calls)
        self._ledger.set_usage({self._stored_names.get(model, model): self.usage[model] for model in self._changed})
        self._ledger.set_pins(BEGUN, self._unsaved_begun)
        self._unsaved_begun = {}
        self.gpu_use.save()
        self._changed.clear()
        self._unsaved_calls = 0
        if self.clock and self.clock.is_due:
            self.clock.save()

    def flush(self) -> None:
        if self.changed:
            with self._ledger.transaction():
                self.save()

    def call_totals(self, grid: int, reused: int) -> Calls:
        lost, limit = self.calls - self._ledger.answer_count(), self.call_limit()
        reserve = 0 if limit is None else self.reserve
        return Calls(self._as_calls(grid), self.calls, lost, self._as_calls(reused), limit, reserve)

    def call_limit(self) -> int | None:
        if self.is_money or self.clock or self.limit is None:
            return None
        return self._as_calls(self.limit) if self.counts_episodes else self.limit

    def _as_calls(self, queries: int) -> int:
        """Episodes are taken to make as many calls as those that have begun."""
        return queries * max(self.calls, len(self._begun)) // len(self._begun) if self._begun else queries

    def dollars(self) -> Spending | None:
        if self.is_money:
            return Spending(as_dollars(self.money), as_dollars(self.limit or 0), as_dollars(self.reserve))
        priced = any(usage.money is not None for usage in self.usage.values())
        return Spending(as_dollars(self.money), None, 0) if priced else None

    def models(self) -> list[ModelUsage]:
        return [
            ModelUsage(
                name,
                usage.calls,
                usage.input_tokens,
                usage.output_tokens,
                None if usage.money is None else as_dollars(usage.money),
                round(usage.gpu_seconds / 3600, 6),
                usage.loads,
                usage.restarts,
                *self.gpu_use.of(name),
            )
            for name, usage in sorted(self.usage.items())
        ]

    def _unpriced_calls(self) -> list[str]:
        names = ", ".join(sorted(model for model, usage in self.usage.items() if usage.calls and usage.money is None))
        return [f"Earlier calls to {names} had no price, so they do not count against the cap."] if names else []

    def _large_worst_case(self, model: str, worst: float) -> list[str]:
        """A warning, if much of the cap has to stay unspent for one call's worst case."""
        if not self.limit or worst <= LARGE_SHARE * self.limit:
            return []
        fix = "max_tokens" if self.pricing[model].output else "the most that a call can cost"
        return [
            f"One call to {model} could cost {in_dollars(as_dollars(worst))} of the "
            f"{in_dollars(as_dollars(self.limit))} budget, and none goes out without room for that. "
            f"Lower {fix}, or raise the budget."
        ]
