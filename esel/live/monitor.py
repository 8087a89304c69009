"""Where a run stands: the models' state and speed for selectors, and its progress for people."""

import math
import time
from collections.abc import Mapping

import numpy as np

from esel.live.collector import Collector
from esel.live.grading import Grades
from esel.live.progress import RECENT_ERRORS, Progress, Traffic
from esel.live.records import OutcomeRecorder
from esel.live.request_queue import RequestQueue
from esel.live.spending.cap import SpendingCap
from esel.live.workloads.base import Workload
from esel.models.replicas.scheduler import ReplicaScheduler
from esel.selection.feedback.conditions import Conditions, ModelState
from esel.selection.stages import CHECKING, Selection


class Monitor:
    """Owns the number of each candidate's model, and the pace of the run."""

    def __init__(
        self,
        workload: Workload,
        cap: SpendingCap,
        queues: Mapping[str, RequestQueue],
        scheduler: ReplicaScheduler | None,
    ) -> None:
        self._workload, self._cap, self._queues, self._scheduler = workload, cap, queues, scheduler
        self.names = workload.queues_in_order()
        numbers = self._numbers = {name: number for number, name in enumerate(self.names)}
        rows = range(len(workload.problem.candidates))
        self.model_of = np.array([numbers[workload.queue_of(row)] for row in rows], dtype=np.intp)
        self._first_sent: tuple[float, int, int] | None = None  # when this process first had a reply, and what was left

    def state(self, name: str) -> ModelState:
        speed, slots = self._cap.speeds[name], self._workload.roster.limits[name].slots
        scheduler = self._scheduler
        replica_set = scheduler.replica_sets.get(name) if scheduler else None
        timings = speed.seconds_per_call, speed.latency, self._queues[name].stragglers(self._cap)
        if scheduler is None or replica_set is None:
            return ModelState(slots, False, True, None, *timings)
        replicas = len(replica_set.replicas)
        on_gpus, loaded = bool(replica_set.resources.gpus), bool(replicas or replica_set.backlog)
        state = ModelState(slots * max(1, replicas), on_gpus, loaded, replica_set.load_seconds, *timings)
        if not on_gpus:
            return state
        first = next(each.name for each in scheduler.costs.side_by_side(replica_set) if each.name in self._numbers)
        seconds, leases = scheduler.costs.quickest(replica_set), scheduler.costs.lease_numbers(replica_set)
        return state._replace(switch_seconds=seconds, engine=self._numbers[first], leases=leases)

    def conditions(self) -> Conditions:
        fit = self._scheduler.engines_that_fit() if self._scheduler else 0
        return Conditions(list(map(self.state, self.names)), self.model_of, fit)

    def gpu_seconds_per_call(self) -> dict[str, float]:
        return self._scheduler.gpu_seconds_per_call() if self._scheduler else {}

    def progress(
        self, selection: Selection, collector: Collector, recorder: OutcomeRecorder, grades: Grades, notes: list[str]
    ) -> Progress:
        cap, queues, scheduler = self._cap, self._queues, self._scheduler
        activity = [text for queue in queues.values() if (text := queue.activity)]
        errors = [error for queue in queues.values() for error in queue.recent_errors]
        return Progress(
            stage=selection.stage,
            contenders=selection.meter.contenders,
            rounds=selection.meter.rounds,
            spent=cap.calls,
            cap=cap.call_limit(),
            dollars=cap.dollars(),
            settled=collector.settled,
            asked=collector.asked,
            retried=sum(queue.retried for queue in queues.values()),
            unknown=recorder.unknown,
            activity=[*(scheduler.activity() if scheduler else ()), *activity, *grades.slow()],
            notes=[*notes, *(scheduler.notes if scheduler else ())],
            warnings=[*selection.warnings, *cap.overruns.values()],
            usage=cap.models(),
            traffic={
                name: Traffic(queue.errors, queue.backlog, cap.speeds[name].in_flight, self.state(name).slots)
                for name, queue in queues.items()
            },
            seconds_left=self._seconds_left(collector),
            replicas={name: len(each.replicas) for name, each in scheduler.replica_sets.items()} if scheduler else {},
            dropped=dict(self._workload.dropped),
            leaders=recorder.leaders(selection.leaders, fill=selection.stage != CHECKING),
            errors=sorted([*errors, *recorder.recent_errors])[-RECENT_ERRORS:],
        )

    def _seconds_left(self, collector: Collector) -> float | None:
        """At the pace so far, until the budget is spent or all is asked; with none, until this round is over."""
        cap = self._cap
        left = collector.asked - collector.settled if cap.remaining is None else max(0, cap.remaining - cap.reserve)
        if cap.clock:
            return left / 1000
        if not any(speed.latency for speed in cap.speeds.values()):
            return None
        if self._first_sent is None or (cap.remaining is None and left > self._first_sent[1]):
            self._first_sent = time.monotonic(), left, collector.paid
        since, had, paid = self._first_sent
        if had <= left:
            return None
        unasked = max(0, self._workload.problem.grid - collector.paid) / max(1, collector.paid - paid)
        return (time.monotonic() - since) * min(left / (had - left), math.inf if cap.remaining is None else unasked)
