"""The record of which GPUs a run holds, and of the engines that take turns on them."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field

from esel.models.backends.vllm_options import EnginePlan
from esel.models.backends.vllm_process import Abilities
from esel.models.replicas.cluster import Engine, Reservation
from esel.models.replicas.engine_times import SwitchKind
from esel.models.replicas.placement import Allocation, Resources
from esel.models.replicas.replica_set import Replica, ReplicaSet


@dataclass(eq=False)
class Lease:
    """GPUs, with the engines that are bound to them. Only the `active` one may be awake."""

    allocation: Allocation
    resources: Resources
    reservation: Reservation | None = None
    is_granted: asyncio.Event = field(default_factory=asyncio.Event)
    granted_at: float | None = None
    keeping: asyncio.Task[None] | None = None  # gets the reservation, and then watches it
    host_bytes: int = 0
    tenants: list["Tenant"] = field(default_factory=list)
    active: "Tenant | None" = None
    idle: float = 0  # seconds since it had calls to answer

    @property
    def replicas(self) -> list[Replica]:
        return self.active.replicas if self.active else []

    @property
    def is_busy(self) -> bool:
        return any(replica.model.backlog or replica.call_ids for replica in self.replicas)

    @property
    def is_free(self) -> bool:
        """For another model's turn."""
        return not (self.is_busy or (self.active and self.active.switch))

    @property
    def sleepers(self) -> list["Tenant"]:
        """Also those that have only been prepared."""
        return [tenant for tenant in self.tenants if tenant is not self.active]


@dataclass(eq=False)
class Tenant:
    """An engine, and what is known of its state. One that needs no GPU has no lease, and is always awake."""

    model: ReplicaSet  # whose weights it has, or is taking
    plan: EnginePlan
    lease: Lease | None
    engine: Engine | None = None
    is_running: bool = False  # its process
    abilities: Abilities | None = None  # once it has started
    replicas: list[Replica] = field(default_factory=list)
    switch: SwitchKind | None = None  # with which its turn is beginning
    switch_began: float = 0
    start_seconds: float = 0
    turns: int = 0
    has_weights: bool = True  # False in a sleep that dropped them
    has_host_copy: bool = False  # its process keeps that memory after it has woken
    freed_share: float | None = None  # of the GPU's memory by its sleep, which it needs back
    steps: list[asyncio.Task[None]] = field(default_factory=list)  # those to come, which run in order

    def switch_to(self, model: ReplicaSet) -> SwitchKind | None:
        """How this model's turn would begin on it. One that is still starting is expected to be able to reload."""
        has_started = self.abilities is not None or self.switch is not None
        if model.needs_fresh_start:
            return None
        if model.weights == self.model.weights:
            return (
                SwitchKind.PREPARED_START
                if not has_started
                else SwitchKind.WAKE
                if self.has_weights
                else SwitchKind.RELOAD
            )
        reloads = self.abilities.reloads if self.abilities else has_started and self.plan.takes_turns
        return SwitchKind.RELOAD if reloads and model.family == self.model.family else None


class GpuLocks:
    """Lets one engine at a time load, sleep, wake or end on each GPU, also where fractions share it.

    While it loads, vLLM takes every change in the whole device's free memory for its own doing.
    """

    def __init__(self) -> None:
        self._locks: defaultdict[object, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._held: dict[Tenant, asyncio.Lock] = {}

    async def take(self, tenant: Tenant) -> None:
        """One whose step fails keeps the lock until it has been ended."""
        if tenant.lease and tenant not in self._held:
            await (lock := self._locks[device_of(tenant.lease)]).acquire()
            self._held[tenant] = lock

    def release(self, tenant: Tenant) -> None:
        if lock := self._held.pop(tenant, None):
            lock.release()


def device_of(lease: Lease) -> object:
    return lease.allocation.node, lease.allocation.device
