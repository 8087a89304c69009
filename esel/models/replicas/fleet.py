"""Carries out the scheduler's decisions: it reserves GPUs, and starts, switches and ends the engines on them.

Invariant: a replica is admitted only once its engine has reported that it holds the model's weights, and every replica
of the turn before has been removed by then. An engine whose step fails is ended. If that step was a sleep, a wake or a
reload, no call was in flight and no restart is counted: the model gets a fresh start.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from functools import partial

from esel.models.backends.vllm_options import EnginePlan
from esel.models.replicas.cluster import Cluster
from esel.models.replicas.engine_times import SwitchKind, SwitchTimes
from esel.models.replicas.gpu_meter import GpuMeter
from esel.models.replicas.leases import GpuLocks, Lease, Tenant
from esel.models.replicas.memory import host_bytes_for, host_has_room, sleeper_to_end
from esel.models.replicas.placement import Allocation, Resources
from esel.models.replicas.replica_set import GRANT_SECONDS, Replica, ReplicaSet
from esel.models.workers import ReplicaDied

COPY_SECONDS = 600  # for a sleep or a wake that reads no file
SETTLE_SECONDS = 1  # for the memory of an engine that has ended to show as free
MAX_FAILED_RELOADS = 2  # of a family, before each of its models gets an engine of its own
READ_AHEAD_SHARE = 0.5  # of a host's memory, for weights that wait in its page cache


class Fleet:
    """Owns the leases, the engines, and the tasks that change them."""

    def __init__(self, cluster: Cluster, meter: GpuMeter, wake: Callable[[], None]) -> None:
        self._cluster, self._meter, self.wake = cluster, meter, wake
        self.leases: list[Lease] = []
        self.tenants: list[Tenant] = []
        self.times = SwitchTimes()
        self.notes: list[str] = []
        self.kept: Collection[str] | None = None  # the models that a selector expects to ask again
        self.is_opening = False  # it is giving every model one turn, and most will have no other
        self.changed_at: dict[str, float] = {}  # when GPUs were last reserved or released, by node
        self.failed_at: dict[str, float] = {}  # when an engine last died there
        self.releasing: dict[asyncio.Task[None], str] = {}  # and their nodes
        self.failed_reloads: Counter[str] = Counter()  # by family
        self._endings: dict[asyncio.Task[None], Lease | None] = {}
        self._locks = GpuLocks()
        self._promised: Counter[str] = Counter()  # bytes of each host, to sleeps that are under way
        self._read_ahead: dict[tuple[str, ReplicaSet], int] = {}  # bytes, by node and model

    async def close(self) -> None:
        for lease in list(self.leases):
            self.release(lease, gently=True)
        for tenant in list(self.tenants):
            self.end(tenant, gently=True)
        await asyncio.gather(*self._endings, *self.releasing)

    # GPUs

    def reserve(self, allocation: Allocation, resources: Resources) -> Lease:
        self.leases.append(lease := Lease(allocation, resources))
        before = [task for task, node in self.releasing.items() if node == allocation.node]
        lease.keeping = asyncio.create_task(self._keep(lease, before))
        return lease

    async def _keep(self, lease: Lease, before: list[asyncio.Task[None]]) -> None:
        if before:
            await asyncio.wait(before)
        try:
            reservation = lease.reservation = self._cluster.reserve(lease.allocation.node, lease.resources)
            device = await asyncio.wait_for(reservation.granted(), GRANT_SECONDS)
            lease.host_bytes = (await reservation.memory()).host_total
            self._granted(lease, device)
            await reservation.watch()
        except Exception as error:
            if lease.active:
                self._failed(lease.active, error)
            self.release(lease, gently=False)

    def _granted(self, lease: Lease, device: object) -> None:
        lease.granted_at = self.changed_at[lease.allocation.node] = time.monotonic()
        expected = lease.allocation.device
        for other in self.leases:  # the cluster may have chosen another GPU than we foresaw
            alike = (other.allocation.node, other.allocation.device) == (lease.allocation.node, expected)
            if alike and (other is lease or other.granted_at is None):
                other.allocation.device = device
        lease.is_granted.set()
        self.wake()

    def release(self, lease: Lease, *, gently: bool) -> None:
        """With its sleepers, which would otherwise keep memory on GPUs that others are given."""
        if lease not in self.leases:
            return
        self.leases.remove(lease)
        if lease.keeping and lease.keeping is not asyncio.current_task():
            lease.keeping.cancel()
        for tenant in list(lease.tenants):
            self.end(tenant, gently=gently)
        task = asyncio.create_task(self._release(lease))
        self.releasing[task] = lease.allocation.node
        task.add_done_callback(self.releasing.pop)

    async def _release(self, lease: Lease) -> None:
        await self._endings_on(lease)
        if lease.reservation:
            lease.reservation.release()
        self.changed_at[lease.allocation.node] = time.monotonic()
        self._meter.close(lease)
        self.wake()

    async def _endings_on(self, lease: Lease) -> None:
        if endings := [task for task, each in self._endings.items() if each is lease]:
            await asyncio.wait(endings)

    # Turns

    def add(self, model: ReplicaSet, plan: EnginePlan, lease: Lease | None) -> Tenant:
        """A new engine. Unless it is given a turn at once, it does all that it can without the GPUs."""
        self.tenants.append(tenant := Tenant(model, plan, lease))
        if lease:
            lease.tenants.append(tenant)
        self._then(tenant, self._launch)
        return tenant

    async def _launch(self, tenant: Tenant) -> None:
        if lease := tenant.lease:
            await lease.is_granted.wait()
        reservation = lease.reservation if lease else None
        engine = tenant.engine = self._cluster.engine(tenant.model.name, tenant.plan, reservation)
        await asyncio.wait_for(engine.start(), GRANT_SECONDS)
        tenant.is_running = True
        engine.prepare()

    def read_ahead(self, model: ReplicaSet, lease: Lease) -> None:
        node, size = lease.allocation.node, model.files.weight_bytes or 0
        waiting = sum(each for (place, other), each in self._read_ahead.items() if place == node and other.is_waiting)
        fits = waiting + size <= READ_AHEAD_SHARE * lease.host_bytes
        if lease.reservation and lease.granted_at and (node, model) not in self._read_ahead and fits:
            self._read_ahead[node, model] = size
            lease.reservation.read_ahead(model.name)

    def give_turn(self, tenant: Tenant, model: ReplicaSet, switch: SwitchKind) -> None:
        """Its lease must be free."""
        sleeping = None
        if lease := tenant.lease:
            self._read_ahead.pop((lease.allocation.node, model), None)
            if previous := lease.active:
                self._remove_replicas(previous)
                sleeping = None if previous is tenant else self._then(previous, self._sleep)
            lease.active, lease.idle = tenant, 0
        tenant.model, tenant.switch, tenant.switch_began = model, switch, time.monotonic()
        self.join(tenant, model)
        self._then(tenant, partial(self._begin_turn, sleeping))

    def join(self, tenant: Tenant, model: ReplicaSet) -> None:
        """The tenant has this model's weights, or is taking them."""
        tenant.replicas.append(replica := model.add_replica())
        if tenant.engine and not tenant.switch:
            model.admit(replica, tenant.engine, tenant.start_seconds)

    async def _sleep(self, tenant: Tenant) -> None:
        lease, abilities = tenant.lease, tenant.abilities
        assert lease and lease.reservation and tenant.engine and abilities  # noqa: PT018
        await self._locks.take(tenant)
        before, node = await lease.reservation.memory(), lease.allocation.node
        needed = host_bytes_for(tenant, before)
        # The first copy to the host takes longer than a reload, so it is not made for a model that may never wake.
        may_drop = abilities.reloads and self.is_opening and tenant.turns == 1
        in_memory = tenant.has_host_copy or (not may_drop and host_has_room(needed + self._promised[node], before))
        if not (abilities.sleeps and (in_memory or abilities.reloads)):
            self.end(tenant, gently=True)
            return
        self._promised[node] += (promised := needed * in_memory)
        tenant.has_weights = tenant.has_host_copy = in_memory
        try:
            await asyncio.wait_for(tenant.engine.sleep(in_memory=in_memory), COPY_SECONDS)
        finally:
            self._promised[node] -= promised
        after = (await lease.reservation.memory()).gpu_share
        tenant.freed_share = None if after is None or before.gpu_share is None else after - before.gpu_share
        self._locks.release(tenant)

    async def _begin_turn(self, sleeping: asyncio.Task[None] | None, tenant: Tenant) -> None:
        model, switch, engine = tenant.model, tenant.switch, tenant.engine
        assert switch and engine  # noqa: PT018
        if sleeping:
            await asyncio.wait([sleeping])
        await self._make_room(tenant)
        await self._locks.take(tenant)
        began, limit = time.monotonic(), min(model.load_timeout, COPY_SECONDS if switch is SwitchKind.WAKE else 1e9)
        tenant.abilities = await asyncio.wait_for(engine.hold(model.name), limit)
        self._locks.release(tenant)
        if tenant.lease:
            self.times.record(model.family, switch, time.monotonic() - began, eager=tenant.plan.eager)
            tenant.start_seconds = self.times.expected(model.family, SwitchKind.START, eager=tenant.plan.eager)
        else:
            tenant.start_seconds = time.monotonic() - began
        tenant.switch, tenant.has_weights, tenant.freed_share = None, True, None
        tenant.turns += 1
        self._meter.count_turn(model, switch)
        for replica in tenant.replicas:
            replica.model.admit(replica, engine, tenant.start_seconds)
        self.wake()

    async def _make_room(self, tenant: Tenant) -> None:
        if not ((lease := tenant.lease) and lease.reservation):
            return
        await self._endings_on(lease)
        while any(each.sleepers for each in self.leases):
            if not (sleeper := sleeper_to_end(tenant, self.leases, await lease.reservation.memory(), self.kept)):
                return
            self.end(sleeper, gently=True)
            await self._endings_on(sleeper.lease or lease)
            await asyncio.sleep(SETTLE_SECONDS)

    def _then(self, tenant: Tenant, step: Callable[[Tenant], Awaitable[None]]) -> asyncio.Task[None]:
        async def in_order(earlier: list[asyncio.Task[None]]) -> None:
            if earlier:
                await asyncio.wait(earlier)
            try:
                await step(tenant)
            except Exception as error:
                self._failed(tenant, error)

        tenant.steps.append(task := asyncio.create_task(in_order(list(tenant.steps))))
        task.add_done_callback(tenant.steps.remove)
        return task

    # Endings

    def _failed(self, tenant: Tenant, error: Exception) -> None:
        model, replicas = tenant.model, list(tenant.replicas)
        is_start = tenant.switch is SwitchKind.START
        if not tenant.is_running and isinstance(error, ReplicaDied | TimeoutError):  # someone else may have the room
            if isinstance(error, ReplicaDied):
                model.did_not_start(error)
        elif is_start or any(replica.engine for replica in replicas):
            for replica in replicas:
                replica.model.lose(replica, error)
        else:
            doing = tenant.switch.value if tenant.switch else "going to sleep"
            cause = str(error).rstrip(".") or "it took too long"
            self.notes.append(f"An engine for {model.name} failed while {doing}, so it will start afresh: {cause}.")
            model.needs_fresh_start = tenant.switch is not None
            self.failed_reloads[model.family] += tenant.switch is SwitchKind.RELOAD
        self.end(tenant, gently=False)

    def restarted(self, model: ReplicaSet, note: str) -> None:
        self._meter.count_restart(model)
        self.notes.append(note)

    def end_replica(self, replica: Replica, *, with_engine: bool) -> None:
        if tenant := next((each for each in self.tenants if replica in each.replicas), None):
            tenant.replicas.remove(replica)
            replica.model.remove(replica)
            if with_engine or not tenant.replicas:
                self.end(tenant, gently=False)

    def _remove_replicas(self, tenant: Tenant) -> None:
        while tenant.replicas:
            (replica := tenant.replicas.pop()).model.remove(replica)

    def end(self, tenant: Tenant, *, gently: bool) -> None:
        """Its lease is released if it has no other engine."""
        if tenant not in self.tenants:
            return
        self.tenants.remove(tenant)
        self._remove_replicas(tenant)
        others = [step for step in tenant.steps if step is not asyncio.current_task()]
        for step in others:
            step.cancel()
        task = asyncio.create_task(self._end(tenant, gently and bool(tenant.abilities) and not others))
        self._endings[task] = lease = tenant.lease
        task.add_done_callback(self._endings.pop)
        if lease:
            lease.tenants.remove(tenant)
            lease.active = None if lease.active is tenant else lease.active
            if not gently:
                self.failed_at[lease.allocation.node] = time.monotonic()
            if not lease.tenants:
                self.release(lease, gently=gently)
        self.wake()

    async def _end(self, tenant: Tenant, gently: bool) -> None:
        try:
            if tenant.engine:
                may_disturb = tenant.lease and (tenant.lease in self.leases or tenant.lease.allocation.gpus < 1)
                if may_disturb and (tenant.abilities or tenant.switch):
                    await self._locks.take(tenant)
                await tenant.engine.end(gently=gently)
        finally:
            self._locks.release(tenant)
