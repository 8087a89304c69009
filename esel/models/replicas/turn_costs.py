"""What it would cost to give a model a turn, on each lease or on a new one, and how a new engine should be made."""

import math
import time
from collections.abc import Iterable, Mapping
from statistics import median
from typing import NamedTuple

from esel.models.backends.vllm_options import EnginePlan, may_skip_compiling
from esel.models.config.models import VllmConfig
from esel.models.replicas.engine_times import SwitchKind
from esel.models.replicas.fleet import MAX_FAILED_RELOADS, Fleet
from esel.models.replicas.gpu_meter import FiniteRun
from esel.models.replicas.leases import Lease, Tenant
from esel.models.replicas.replica_set import ReplicaSet


class TurnOption(NamedTuple):
    seconds: float
    switch: SwitchKind
    lease: Lease | None = None  # None for a new one
    tenant: Tenant | None = None  # None for a new engine


class TurnCosts:
    """Reads the fleet and the models' speeds, and changes nothing."""

    def __init__(self, models: Mapping[str, ReplicaSet], fleet: Fleet, run: FiniteRun | None) -> None:
        self._models, self._fleet, self._run = models.values(), fleet, run
        self.taking_turns = False
        self._with_weights: dict[str, list[ReplicaSet]] = {}
        for model in self._models:
            self._with_weights.setdefault(model.weights, []).append(model)

    def side_by_side(self, model: ReplicaSet) -> list[ReplicaSet]:
        """Itself, and the others that its engine answers as."""
        return self._with_weights[model.weights]

    def plan(self, model: ReplicaSet) -> EnginePlan:
        configs = (each.config for each in self.side_by_side(model))
        adapters = tuple(each for each in configs if isinstance(each, VllmConfig) and each.lora)
        return EnginePlan(adapters, self.taking_turns and bool(model.resources.gpus), self._is_eager(model))

    def _is_eager(self, model: ReplicaSet) -> bool:
        """A family's calls are shared among its engines. Those of a server never end."""
        if not (self._run and isinstance(model.config, VllmConfig) and may_skip_compiling(model.config)):
            return False
        family = [each for each in self._models if each.family == model.family]
        usual = self._run.calls_left() / len(self._models)
        engines = 1 + sum(tenant.model.family == model.family for tenant in self._fleet.tenants)
        return not model.reply_lengths.repay_compiling(sum(max(usual, each.backlog) for each in family) / engines)

    def start(self, model: ReplicaSet) -> TurnOption:
        return TurnOption(
            self._fleet.times.expected(model.family, SwitchKind.START, eager=self._is_eager(model)), SwitchKind.START
        )

    def without_a_start(self, model: ReplicaSet, leases: Iterable[Lease]) -> list[TurnOption]:
        """The quickest on each of these leases that has an engine for it, unless it is there already."""
        may_swap, options = self._fleet.failed_reloads[model.family] < MAX_FAILED_RELOADS, []
        for lease in leases:
            here = [
                TurnOption(self._fleet.times.expected(model.family, switch, eager=each.plan.eager), switch, lease, each)
                for each in lease.tenants
                if each.model.family == model.family
                and (switch := each.switch_to(model))
                and (may_swap or each.model.weights == model.weights)
            ]
            if here and not any(replica.model is model for replica in lease.replicas):
                options.append(min(here, key=lambda option: (option.seconds, option.tenant is not lease.active)))
        return options

    def quickest(self, model: ReplicaSet) -> float:
        """Seconds, if it had not to wait."""
        options = self.without_a_start(model, self._fleet.leases) or [self.start(model)]
        return min(option.seconds for option in options)

    def lease_numbers(self, model: ReplicaSet) -> list[int]:
        """Of those on which it has a replica, or else of those on which it needs no start."""
        leases = self._fleet.leases
        own = [lease for lease in leases if any(replica.model is model for replica in lease.replicas)]
        quick = (each.lease for each in self.without_a_start(model, leases) if not each.switch.is_start)
        return [leases.index(lease) for lease in own or quick if lease]

    def work(self, model: ReplicaSet) -> float:
        """Seconds of an engine's time for its pending calls. Until it is measured, it is as fast as the others."""
        if model.seconds_per_call:
            return model.backlog * model.seconds_per_call
        known = [each.seconds_per_call for each in self._models if each.resources.gpus and each.seconds_per_call]
        return model.backlog * median(known) if known else model.reply_lengths.seconds(model.backlog)

    def rest_of_the_run(self, model: ReplicaSet) -> float:
        """Seconds, on the leases that there are, if every call took as long as this model's."""
        calls = self._run.calls_left() if self._run else math.inf
        return calls * (model.seconds_per_call or 0) / max(1, len(self._fleet.leases))

    def until_free(self, lease: Lease) -> float:
        seconds = sum(self.work(each.model) / len(each.model.replicas) for each in lease.replicas)
        if (tenant := lease.active) and tenant.switch:
            expected = self._fleet.times.expected(tenant.model.family, tenant.switch, eager=tenant.plan.eager)
            seconds += max(0, tenant.switch_began + expected - time.monotonic())
        return seconds
