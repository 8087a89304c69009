"""The models' state and speed, for selectors and for progress."""

from collections.abc import Mapping

import numpy as np

from esel.live.request_queue import RequestQueue
from esel.live.spending.cap import SpendingCap
from esel.live.workloads.base import Workload
from esel.models.replicas.scheduler import ReplicaScheduler
from esel.selection.feedback.conditions import Conditions, ModelState


class Monitor:
    """Owns the number of each candidate's model."""

    def __init__(
        self,
        workload: Workload,
        cap: SpendingCap,
        queues: Mapping[str, RequestQueue],
        scheduler: ReplicaScheduler | None,
    ) -> None:
        self._workload, self._cap, self._queues, self._scheduler = workload, cap, queues, scheduler
        self.names = workload.queues_in_order()
        numbers = {name: number for number, name in enumerate(self.names)}
        rows = range(len(workload.problem.candidates))
        self.model_of = np.array([numbers[workload.queue_of(row)] for row in rows], dtype=np.intp)

    def state(self, name: str) -> ModelState:
        speed, slots = self._cap.speeds[name], self._workload.roster.limits[name].slots
        replica_set = self._scheduler.replica_sets.get(name) if self._scheduler else None
        timings = speed.seconds_per_call, speed.latency, self._queues[name].stragglers(self._cap)
        if replica_set is None:
            return ModelState(slots, False, True, None, *timings)
        replicas = len(replica_set.replicas)
        on_gpus, loaded = bool(replica_set.resources.gpus), bool(replicas or replica_set.backlog)
        return ModelState(slots * max(1, replicas), on_gpus, loaded, replica_set.load_seconds, *timings)

    def conditions(self) -> Conditions:
        fit = self._scheduler.models_that_fit() if self._scheduler else 0
        return Conditions(list(map(self.state, self.names)), self.model_of, fit)
