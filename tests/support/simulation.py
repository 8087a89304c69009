"""A simulated cluster on a scaled clock, under esel's real selectors, ledger and scheduler.

Only the cluster is simulated. The clock jumps over every wait, so hours pass in seconds and a run repeats exactly.
"""

import asyncio
import random
import selectors
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any, TypeVar
from unittest import mock

from esel.core.calls import Answer, CallId, Request, Response
from esel.core.result import Result
from esel.live.supervisor import Supervisor
from esel.live.workloads.base import Workload
from esel.models.replicas.placement import Node, Resources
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


class Process:
    """An `Engine`. Like an actor, it waits until its node has the GPUs, and holds them until it is ended."""

    def __init__(self, cluster: "Simulation", model: str, node: str | None) -> None:
        self.model, self.node, self.resources = model, node, Resources.of(cluster.workload.roster.models[model])
        self.devices: tuple[int, ...] = ()
        self.dead = self.hung = False
        self._cluster, self._pool = cluster, TaskPool(self._generate)
        self._batching = BatchingEngine()
        self._timed = TimedEngine(cluster.load_seconds, cluster.calls_a_second)

    async def start(self) -> object:
        while self.node is not None and not self.devices:
            if self.node not in self._cluster.machines:
                raise ReplicaDied("its node is gone")
            self.devices = self._cluster.allot(self.node, self.resources.gpus)
            await asyncio.sleep(0 if self.devices else 0.5)
        self._cluster.peak = max(
            self._cluster.peak, sum(each.resources.gpus for each in self._cluster.running if each.devices)
        )
        return self.devices

    async def load(self) -> None:
        self._cluster.loads[self._cluster.round(), self.model] += 1
        await asyncio.sleep(self._timed.load_seconds)
        self._cluster.loading(self)

    async def _generate(self, request: Request) -> Response:
        tokens = self._cluster.tokens
        await (self._batching.generate(tokens(self.model, request)) if tokens else self._timed.generate())
        return self._cluster.reply(self.model, request)

    async def exchange(self, calls: Sequence[tuple[CallId, Any]], timeout: float) -> list[tuple[CallId, Response]]:
        finished = await self._pool.exchange(calls, timeout)
        if self.hung:
            await asyncio.Event().wait()
        if self.dead:
            raise ReplicaDied("its process was killed")
        return finished

    async def end(self, *, gently: bool) -> None:
        await self._pool.cancel()
        await asyncio.sleep(1)
        self._cluster.running.remove(self)


class Simulation:
    """A `Site`, with a record of what happened on it."""

    def __init__(
        self,
        workload: Workload,
        nodes: Sequence[Node],
        reply: Callable[[str, Request], Answer],
        load_seconds: float = 120,
        calls_a_second: float = 5,
    ) -> None:
        self.workload, self.reply, self.load_seconds, self.calls_a_second = (
            workload,
            reply,
            load_seconds,
            calls_a_second,
        )
        self.machines = {node.id: node for node in nodes}  # `free` is what other jobs leave
        self.running: list[Process] = []
        self.loading: Callable[[Process], None] = lambda process: None  # may raise
        self.tokens: Callable[[str, Request], float] | None = None  # of each reply, which makes the engines batch
        self.loads: Counter[tuple[int, str]] = Counter()  # by round and model
        self.asked: Sequence[Resources] = ()
        self.peak = self.seconds = 0.0

    def nodes(self) -> list[Node]:
        held = [(each.node, each.resources.gpus) for each in self.running if each.devices]
        return [
            replace(node, free=node.free - sum(gpus for place, gpus in held if place == node.id))
            for node in self.machines.values()
        ]

    def engine(self, model: str, node: str | None) -> Process:
        self.running.append(Process(self, model, node))
        return self.running[-1]

    def ask_for(self, needs: Sequence[Resources]) -> None:
        self.asked = needs

    def allot(self, node: str, gpus: float) -> tuple[int, ...]:
        used = dict.fromkeys(range(int(self.machines[node].free)), 0.0)
        for each in self.running:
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
