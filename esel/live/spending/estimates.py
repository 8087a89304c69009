"""What calls cost in dollars or in time, as learnt from those made so far."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from esel.core.budget import Money, as_money
from esel.core.calls import Answer, Response
from esel.core.outcomes import Floats
from esel.live.workloads.base import Workload
from esel.live.workloads.from_inspect import Episode
from esel.selection.feedback.conditions import Conditions
from esel.selection.planner import ASSUMED_OVERHEAD, CallCosts

ASSUMED_CALLS_A_SECOND = 5  # of a replica, until it has been measured
ASSUMED_LATENCY = 10  # seconds that a call takes, until that has been measured
LONGEST_ASSUMED = 0.01  # of a budget in time caps that, so that a short budget still sends calls to measure
STRAGGLING, CHECK_LATENCIES = 1.25, 3
SAMPLED_TASKS = 20  # to tell what an ordinary task's calls can cost


def costs_for(workload: Workload) -> CallCosts:
    if workload.problem.time_cap is not None:
        return TimeCosts(workload)
    if workload.problem.dollar_cap is not None:
        return EpisodeCosts(workload) if workload.has_episodes else DollarCosts(workload)
    budget = workload.problem.settings.budget
    if workload.has_episodes and budget and not budget.is_share:
        return EpisodeCalls(workload)
    return SharedCalls() if workload.problem.has_copies and budget else CallCosts()


def usual_worst_cases(workload: Workload) -> dict[int | None, Money]:
    """For each row and for a verdict, on a task that is longer than most. A rare long one must not set the plan."""
    problem, each = workload.problem, workload.problem.calls_per_query
    rows: list[int | None] = [*range(len(problem.candidates) * each.answer), *[None] * each.verdict]
    priciest = max(rows, key=lambda row: workload.worst(row, 0))
    columns = sorted(range(min(SAMPLED_TASKS, len(problem.tasks))), key=lambda column: workload.worst(priciest, column))
    return {row: workload.worst(row, columns[len(columns) * 3 // 4]) for row in rows}


class SharedCalls(CallCosts):
    """The copies of a task share its calls, so a count of calls buys more queries than that."""

    exact = False

    def __init__(self) -> None:
        self._used = self._paid = 1

    def observe(self, row: int | None, response: Response, *, paid: bool) -> None:
        self._used += 1
        self._paid += paid

    def typical(self, mix: Floats) -> float:
        return self._paid / self._used

    def worst(self, row: int | None, column: int | None = None) -> int:
        """Most of a batch may be free, so it goes out whole, and the cap stops what does not fit."""
        return 0


class DollarCosts(CallCosts):
    """Owns the running means of what each candidate's calls cost, and of each model's GPU time for a call."""

    exact = False

    def __init__(self, workload: Workload) -> None:
        self._workload, self._usual = workload, usual_worst_cases(workload)
        self.charges_time = workload.roster.charges_gpu_time
        self._totals: Counter[int | str | None] = Counter()  # of a row, a model, or the judge
        self._counts: Counter[int | str | None] = Counter()
        self._paid_calls: Counter[str] = Counter()
        self._gpu_seconds_per_call: dict[str, float] = {}
        self._gpu_cost: Money = 0
        stated = workload.problem.costs
        self._stated = stated.tolist() if stated is not None and not np.isnan(stated).any() and stated.any() else []

    def amount(self, response: Response) -> Money:
        return as_money(response.cost or 0)

    def observe(self, row: int | None, response: Response, *, paid: bool) -> None:
        model = self._workload.queue_of(row)
        self._paid_calls[model] += paid
        if isinstance(response, Answer) and self._is_measured(response):
            keys: list[int | str | None] = [None] if row is None else [row, model]
            for key in keys:
                self._totals[key] += self.amount(response)
                self._counts[key] += 1

    def _is_measured(self, answer: Answer) -> bool:
        return answer.cost is not None

    def observe_round(self, gpu_cost: Money, gpu_seconds_per_call: Mapping[str, float]) -> None:
        self._gpu_cost += gpu_cost
        self._gpu_seconds_per_call.update(gpu_seconds_per_call)

    def mean(self, row: int | None, *, with_gpus: bool = True) -> float:
        """As seen for this row, or else by `costs` or for its model; failing those, the worst case."""
        if row not in self._usual:
            return 0
        model = self._workload.queue_of(row)
        key = row if row is None or row in self._counts else model
        alone = self._totals[key] / self._counts[key] if key in self._counts else self._usual[row]
        if self._stated and row is not None and row not in self._counts:
            alone = min(self._usual[row], self._stated[row] * self._dollars_per_stated_cost())
        return with_gpus * self._gpu_cost_per_call(model) + alone

    def _dollars_per_stated_cost(self) -> float:
        rows = [key for key in self._counts if isinstance(key, int)]
        if stated := math.fsum(self._counts[row] * self._stated[row] for row in rows):
            return sum(self._totals[row] for row in rows) / stated
        return float(max(self._usual.values()) / max(self._stated))

    def typical(self, mix: Floats) -> float:
        """Its sum is exact, so that it is the same on any CPU."""
        answers = _share_of_answers(self._workload)
        answer = math.fsum(share * self.mean(row) for row, share in enumerate(mix.tolist()) if share)
        return answers * answer + (1 - answers) * self.mean(None)

    def worst(self, row: int | None, column: int | None = None) -> Money:
        return self._usual.get(row, 0) if column is None else self._workload.worst(row, column)

    def is_untried(self, row: int | None) -> bool:
        return bool(self._usual.get(row)) and self._workload.queue_of(row) not in self._paid_calls

    def overhead(self, spent: float) -> float:
        """GPUs cost money while they are idle or loading."""
        busy = math.fsum(count * self._gpu_cost_per_call(model) for model, count in self._paid_calls.items())
        if not busy:
            return ASSUMED_OVERHEAD if self.charges_time else 1
        return max(1, spent / max(busy, spent - self._gpu_cost + busy))

    def _gpu_cost_per_call(self, model: str) -> float:
        pricing = self._workload.pricing[model]
        return self._gpu_seconds_per_call.get(model, pricing.gpus / ASSUMED_CALLS_A_SECOND) * pricing.gpu_second


class EpisodeCosts(DollarCosts):
    """Nothing bounds an episode. Its worst case is taken to be the dearest so far, and room for one more call."""

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self._dearest: dict[int | None, int] = {}

    def observe(self, row: int | None, response: Response, *, paid: bool) -> None:
        super().observe(row, response, paid=paid)
        self._dearest[row] = max(self._dearest.get(row, 0), self.amount(response))

    def worst(self, row: int | None, column: int | None = None) -> Money:
        return (usual := self._usual.get(row, 0)) + self._dearest.get(row, usual)


class EpisodeCalls(EpisodeCosts):
    """Under a count of calls, an episode costs as many as it makes."""

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self._usual, self._stated, self.charges_time = dict.fromkeys(self._usual, 1), [], False

    def amount(self, response: Response) -> int:
        return response.calls if isinstance(response, Episode) else 1

    def _is_measured(self, answer: Answer) -> bool:
        return True

    def _gpu_cost_per_call(self, model: str) -> float:
        return 0


class TimeCosts(CallCosts):
    """Owns each model's latest speed. Models work side by side, so the slowest share of a mix sets its time.

    It learns of the models' slots from the journal, because a run may resume with another `concurrency`.
    """

    exact, charges_time = False, True

    def __init__(self, workload: Workload) -> None:
        self._workload, self._names = workload, workload.queues_in_order()
        self._latency = min(ASSUMED_LATENCY, LONGEST_ASSUMED * (workload.problem.time_cap or 0) / 1000)
        self._seconds_per_call = dict.fromkeys(self._names, self._latency)
        self._on_gpus: list[str] = []
        self._measured: dict[str, float] = {}
        self._turns: Conditions | None = None  # if the models take turns
        self._free_slots, self._slowest = 1.0, 0.0

    def amount(self, response: Response) -> int:
        return 0

    def observe_models(self, conditions: Conditions) -> None:
        models = dict(zip(self._names, conditions.models, strict=False))
        self._measured |= {name: model.seconds_per_call for name, model in models.items() if model.seconds_per_call}
        self._on_gpus = [name for name, model in models.items() if model.on_gpus]
        self._free_slots = min(1 - model.stragglers / model.slots for model in models.values())
        self._slowest = max(model.latency or 0 for model in models.values())
        self._turns = conditions if conditions.taking_turns else None
        self._seconds_per_call |= {name: self._latency / model.slots for name, model in models.items()}
        if self._turns:  # too fast a guess would give the first turns all the time
            speeds = [self._measured[name] for name in self._on_gpus if name in self._measured]
            self._seconds_per_call |= dict.fromkeys(self._on_gpus, max(speeds, default=1 / ASSUMED_CALLS_A_SECOND))
        self._seconds_per_call |= {name: self._measured[name] for name in models if name in self._measured}

    def loading(self) -> tuple[float, float]:
        if (turns := self._turns) is None:
            return 0, 0
        checked = min(2 * self._workload.problem.settings.k, len(self._on_gpus))  # the members, and the best singles
        loads = max(1, math.ceil(checked / max(1, turns.fit)) - 1)  # the first turn is loaded already
        return 1000 * turns.seconds_for_first_turns, 1000 * turns.switch_seconds * loads

    def beside_stragglers(self, share: float) -> float:
        """They hold slots, and more will. It also needs time for a few replies of the slowest model."""
        return max(share / max(0.1, self._free_slots) ** STRAGGLING, 1000 * CHECK_LATENCIES * self._slowest)

    def mean(self, row: int | None, *, with_gpus: bool = True) -> float:
        return 1000 * self._seconds_per_call.get(self._workload.queue_of(row), 0)

    def typical(self, mix: Floats) -> float:
        workload, answers = self._workload, _share_of_answers(self._workload)
        shares = dict.fromkeys(self._seconds_per_call, 0.0)
        for row, share in enumerate(mix.tolist()):
            shares[workload.queue_of(row)] += answers * share
        if answers < 1:
            shares[workload.queue_of(None)] += 1 - answers
        seconds = {name: share * self._seconds_per_call[name] for name, share in shares.items()}
        in_turns = math.fsum(seconds[name] for name in self._on_gpus) / max(1, self._turns.fit) if self._turns else 0
        return 1000 * max(1e-6, in_turns, *seconds.values())

    def worst(self, row: int | None, column: int | None = None) -> int:
        return 0

    def for_check(self, calls: int, rows: Sequence[int | None], spent: float) -> float:
        """However few its calls are, it waits for the slowest."""
        return math.inf if calls else 0


def _share_of_answers(workload: Workload) -> float:
    """Among the calls of the full grid; the others are verdicts."""
    problem = workload.problem
    return len(problem.candidates) * len(problem.columns) * problem.calls_per_query.answer / max(1, problem.grid)
