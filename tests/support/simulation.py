"""A simulated cluster on a scaled clock, under esel's real selectors, ledger and scheduler.

Only the cluster is simulated. The clock jumps over every wait, so hours pass in seconds and a run repeats exactly.
"""

import asyncio
import random
import selectors
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar
from unittest import mock

from esel.core.calls import Answer, CallId, Output, Request, Response
from esel.core.result import Result
from esel.live.supervisor import Supervisor
from esel.live.workloads.base import Workload
from esel.models.backends.vllm_options import EnginePlan, memory_share
from esel.models.backends.vllm_process import Abilities
from esel.models.config.models import VllmConfig
from esel.models.replicas.cluster import FreeMemory, ModelFiles, Reservation
from esel.models.replicas.placement import Node, Resources, weights_key
from esel.models.workers import ReplicaDied, TaskPool
from esel.store.ledger import Ledger
from tests.support.batching import BatchingEngine
from tests.support.engine import TimedEngine

T = TypeVar("T")


class _Clock(selectors.SelectSelector):
    now = 0.0

    def read(self) -> float:
        return self.now

    def select(self, timeout: float | None = None) -> list[Any]:
        assert timeout is not None, "nothing will ever happen"
        self.now += max(timeout, 1e-6)
        return []


class _Loop(asyncio.SelectorEventLoop):
    def run_in_executor(self, executor: Any, func: Callable[..., T], *args: Any) -> asyncio.Future[T]:  # type: ignore[override]
        """A thread's work takes no simulated time."""
        future = self.create_future()
        future.set_result(func(*args))
        return future


def on_scaled_clock(work: Coroutine[Any, Any, T], start: float = 1000.0) -> T:
    clock = _Clock()
    clock.now = start
    random.seed(start)
    with (
        mock.patch.object(time, "monotonic", clock.read),
        asyncio.Runner(loop_factory=lambda: _Loop(clock)) as runner,
    ):
        return runner.run(work)


@dataclass(frozen=True)
class Hardware:
    """Seconds and sizes. The defaults are those measured for an 8B model on an H100 with a host of 1 TB."""

    imports: float = 24
    weights: float = 6.2  # of a start, from the page cache
    rest_of_a_start: float = 12.8
    compiling: float = 42  # with graphs and the kernels' warm-up, all of which an eager engine skips
    first_sleep: float = 6.9
    sleep: float = 0.32
    wake: float = 0.36
    reload: float = 2.1  # with the sleep and wake around it, from the page cache
    read: float = 8  # weights that are not in memory, at 2 GB a second
    ending: float = 1
    round_trip: float = 0.004  # of an exchange through Ray
    weight_bytes: int = 16 * 10**9
    process_bytes: int = 5 * 10**9  # assumed
    host_bytes: int = 10**12
    gpu_bytes: int = 80 << 30
    sleeper_share: float = 782 / 81_920

    @classmethod
    def loading_in(cls, seconds: float) -> "Hardware":
        """For tests, where every start takes this long."""
        return cls(imports=0, weights=0, rest_of_a_start=seconds, compiling=0, read=0, first_sleep=0.32, round_trip=0)

    @property
    def plain_start(self) -> float:
        return self.imports + max(self.weights, self.read) + self.rest_of_a_start + self.compiling


class Gpus:
    """A `Reservation`. Like an actor, it waits until its node has the GPUs, and holds them until it is released."""

    def __init__(self, cluster: "Simulation", node: str, resources: Resources) -> None:
        self._cluster, self.node, self.resources = cluster, node, resources
        self.devices: tuple[int, ...] = ()
        self.lost = asyncio.Event()
        self._disk_free_at = 0.0

    async def granted(self) -> object:
        cluster = self._cluster
        while not self.devices:
            if self.node not in cluster.machines:
                raise ReplicaDied("its node is gone")
            self.devices = cluster.allot(self.node, self.resources.gpus)
            await asyncio.sleep(0 if self.devices else 0.5)
        cluster.peak = max(cluster.peak, sum(each.resources.gpus for each in cluster.reserved if each.devices))
        return self.devices

    def free_share(self) -> float:
        here = [each for each in self._cluster.running if each.gpus and each.node == self.node]
        return 1 - sum(each.share for each in here if each.gpus and each.gpus.devices == self.devices)

    async def memory(self) -> FreeMemory:
        hardware, here = self._cluster.hardware, [each for each in self._cluster.running if each.node == self.node]
        used = sum(hardware.process_bytes + each.has_host_copy * hardware.weight_bytes for each in here)
        return FreeMemory(hardware.host_bytes - used, hardware.host_bytes, hardware.gpu_bytes, self.free_share())

    async def watch(self) -> None:
        await self.lost.wait()
        raise ReplicaDied("its process was killed")

    def read_ahead(self, model: str) -> None:
        """One model at a time."""
        if (self.node, model) not in self._cluster.cached_at:
            self._disk_free_at = max(self._disk_free_at, time.monotonic()) + self._cluster.hardware.read
            self._cluster.cached_at[self.node, model] = self._disk_free_at

    def release(self) -> None:
        self._cluster.reserved.remove(self)


class Process:
    """An `Engine`. It answers by the weights that it holds, and takes memory as vLLM does."""

    def __init__(self, cluster: "Simulation", model: str, plan: EnginePlan, gpus: Gpus | None) -> None:
        self.model, self.plan, self.gpus, self.node = model, plan, gpus, gpus and gpus.node
        self.dead = self.hung = self.has_host_copy = self.has_started = False
        self.has_weights, self.share = True, 0.0
        self._cluster, self._pools, self._imported_at = cluster, dict[str, TaskPool](), 0.0
        self._batching, self._timed = BatchingEngine(eager=plan.eager), TimedEngine(0, cluster.calls_a_second)

    async def start(self) -> None:
        if self.node and self.node not in self._cluster.machines:
            raise ReplicaDied("its node is gone")

    def prepare(self) -> None:
        self._imported_at = time.monotonic() + self._cluster.hardware.imports

    async def _step(self, step: str, seconds: float) -> None:
        self._cluster.steps.append((step, self.model))
        await asyncio.sleep(seconds)
        self._cluster.stepping(self, step)
        if self.dead:
            raise ReplicaDied("its process was killed")

    def _seconds_to_read(self, at_least: float) -> float:
        now, read = time.monotonic(), self._cluster.hardware.read
        cached_at = self._cluster.cached_at[self.node, self.model] = min(
            now + read, self._cluster.cached_at.get((self.node, self.model), now + read)
        )
        return max(at_least, cached_at - now)

    async def hold(self, model: str) -> Abilities:
        cluster, hardware, models = self._cluster, self._cluster.hardware, self._cluster.workload.roster.models
        is_same = weights_key(model, models[model]) == weights_key(self.model, models[self.model])
        assert is_same or cluster.families[model] == cluster.families[self.model]
        self.model, self._pools, config = model, {}, models[model]
        await asyncio.sleep(self._imported_at - time.monotonic())
        if self.gpus and isinstance(config, VllmConfig):
            share = memory_share(config, self.plan) or 0.92
            assert self.gpus.free_share() + self.share > share - 1e-9, "out of GPU memory"
            self.share = share
        cluster.turns[cluster.round(), model] += 1
        if not self.has_started:
            cluster.loads[cluster.round(), model] += 1
            seconds = hardware.rest_of_a_start + hardware.compiling * (not self.plan.eager)
            await self._step("start", seconds + self._seconds_to_read(hardware.weights))
            cluster.loading(self)
        elif is_same and self.has_weights:
            await self._step("wake", hardware.wake)
        else:
            await self._step("reload", self._seconds_to_read(hardware.reload))
        self.has_started = self.has_weights = True
        return Abilities(self.plan.takes_turns, self.plan.takes_turns and not self.plan.adapters, hardware.weight_bytes)

    async def load(self, model: str) -> None:
        is_adapter = model != self.model
        self._pools[model] = TaskPool(partial(self._answer, model) if is_adapter else self._generate)

    async def _generate(self, request: Request) -> Response:
        return await self._answer(self.model, request)

    async def _answer(self, model: str, request: Request) -> Response:
        tokens = self._cluster.tokens
        await (self._batching.generate(tokens(model, request)) if tokens else self._timed.generate())
        return self._cluster.reply(model, request)

    async def exchange(
        self, model: str, calls: Sequence[tuple[CallId, Any]], timeout: float
    ) -> Sequence[tuple[CallId, Output]]:
        finished = await self._pools[model].exchange(calls, timeout)
        if finished and self._cluster.hardware.round_trip:
            await asyncio.sleep(self._cluster.hardware.round_trip)
        if self.hung:
            await asyncio.Event().wait()
        if self.dead:
            raise ReplicaDied("its process was killed")
        return finished

    async def sleep(self, *, in_memory: bool) -> None:
        hardware, is_first, self._pools = self._cluster.hardware, in_memory and not self.has_host_copy, {}
        await self._step("sleep" if in_memory else "drop", hardware.first_sleep if is_first else hardware.sleep)
        self.has_host_copy |= in_memory
        self.has_weights, self.share = in_memory, hardware.sleeper_share

    async def end(self, *, gently: bool) -> None:
        for pool in self._pools.values():
            await pool.cancel()
        await asyncio.sleep(self._cluster.hardware.ending)
        self._cluster.running.remove(self)


class Simulation:
    """A `Cluster`, with a record of what happened on it."""

    def __init__(
        self,
        workload: Workload,
        nodes: Sequence[Node],
        reply: Callable[[str, Request], Answer],
        load_seconds: float = 120,
        calls_a_second: float = 5,
    ) -> None:
        self.workload, self.reply, self.calls_a_second = workload, reply, calls_a_second
        self.hardware = Hardware.loading_in(load_seconds)
        self.families: dict[str, str] = {}  # of the models that are fine-tunes of one base
        self.machines = {node.id: node for node in nodes}  # `free` is what other jobs leave
        self.reserved: list[Gpus] = []
        self.running: list[Process] = []
        self.cached_at: dict[tuple[str | None, str], float] = {}  # when a model's weights are in a node's memory
        self.loading: Callable[[Process], None] = lambda process: None  # may raise, as may the next
        self.stepping: Callable[[Process, str], None] = lambda process, step: None
        self.tokens: Callable[[str, Request], float] | None = None  # of each reply, which makes the engines batch
        self.loads: Counter[tuple[int, str]] = Counter()  # starts, by round and model
        self.turns: Counter[tuple[int, str]] = Counter()  # also wakes and reloads
        self.steps: list[tuple[str, str]] = []
        self.asked: Sequence[Resources] = ()
        self.peak = self.seconds = 0.0

    def nodes(self) -> list[Node]:
        held = [(each.node, each.resources.gpus) for each in self.reserved if each.devices]
        return [
            replace(node, free=node.free - sum(gpus for place, gpus in held if place == node.id))
            for node in self.machines.values()
        ]

    def reserve(self, node: str, resources: Resources) -> Gpus:
        self.reserved.append(Gpus(self, node, resources))
        return self.reserved[-1]

    def engine(self, model: str, plan: EnginePlan, reservation: Reservation | None) -> Process:
        assert isinstance(reservation, Gpus | None)
        self.running.append(Process(self, model, plan, reservation))
        return self.running[-1]

    def files(self) -> dict[str, ModelFiles]:
        size = self.hardware.weight_bytes
        return {name: ModelFiles(self.families.get(name), size) for name in self.workload.roster.models}

    def ask_for(self, needs: Sequence[Resources]) -> None:
        self.asked = needs

    def allot(self, node: str, gpus: float) -> tuple[int, ...]:
        used = dict.fromkeys(range(int(self.machines[node].free)), 0.0)
        for each in self.reserved:
            for device in each.devices if each.node == node else ():
                used[device] += min(1, each.resources.gpus)
        roomy = sorted((device for device in used if used[device] + min(1, gpus) < 1.0001), key=lambda d: -used[d])
        return tuple(roomy[: max(1, int(gpus))]) if len(roomy) >= gpus else ()

    def round(self) -> int:
        return self.supervisor.progress().rounds

    def run(self, ledger: Ledger | None = None, meanwhile: Coroutine[Any, Any, None] | None = None) -> Result:
        async def whole() -> Result:
            self.workload.started_at = time.monotonic()
            self.supervisor, began = Supervisor(self.workload, ledger or Ledger(None), self, 0.25), time.monotonic()
            beside = asyncio.create_task(meanwhile or asyncio.sleep(0))
            try:
                return await self.supervisor.run()
            finally:
                self.seconds = time.monotonic() - began
                if beside.done():
                    beside.result()

        return on_scaled_clock(whole())
