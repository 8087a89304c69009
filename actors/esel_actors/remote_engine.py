"""The coordinator's handles on model actors."""

import asyncio
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import ray
from ray.exceptions import RayError

from esel.core.calls import CallId, Output
from esel.models.backends.vllm_options import EnginePlan
from esel.models.backends.vllm_process import Abilities
from esel.models.config.models import VllmConfig
from esel.models.workers import ReplicaDied
from esel_actors.handles import ModelSpec, reply
from esel_actors.model import BESIDE, ModelActor

CLOSE_SECONDS = 20
MAX_OPEN_CALLS = 100_000  # to one actor; each replica in it has a few waiting

_REMOTE = ray.remote(concurrency_groups={BESIDE: 1})(ModelActor)  # type: ignore[call-overload]


class Process:
    """Owns one model actor, which ends with the last of its engines or with the process that started it."""

    def __init__(self, **options: Any) -> None:
        # CPUs are not reserved: a laptop must be able to hold more models than it has cores.
        self.actor: Any = _REMOTE.options(num_cpus=0, max_concurrency=MAX_OPEN_CALLS, **options).remote()
        self.alive = True
        self.engines: set[RemoteEngine] = set()  # more than one only if they are clients of endpoints
        self.numbers = itertools.count()

    async def reply(self, reference: Any) -> Any:
        """Raises the error that the actor returns."""
        try:
            found = await reply(reference)
        except ReplicaDied:
            self.alive = False
            raise
        if isinstance(found, Exception):
            raise found
        return found

    async def remove(self, engine: "RemoteEngine", replicas: list[int], *, gently: bool) -> None:
        if gently or len(self.engines) > 1:
            try:
                await asyncio.wait_for(self.actor.close.remote(replicas), CLOSE_SECONDS)
            except (RayError, TimeoutError):
                self.engines.clear()  # it is of no more use to the others
        self.engines.discard(engine)
        if not self.engines:
            self.alive = False
            ray.kill(self.actor)


class RemoteEngine:
    """An `Engine` in a Ray actor. Each turn of each model has its own number there, so no call can reach another's.

    One actor call carries every request that is ready and brings back every answer that is, so the groups
    grow with the load and Ray's few hundred calls a second are never the limit.
    """

    def __init__(
        self, specs: Mapping[str, ModelSpec], first: str, plan: EnginePlan, process: Process, devices: Mapping[str, str]
    ) -> None:
        self._specs, self._first, self._plan, self._devices = specs, specs[first], plan, devices
        self._process, self._actor = process, process.actor
        self._replicas: dict[str, int] = {}
        self._starting: Any = None
        self._has_started = False
        process.engines.add(self)

    async def start(self) -> None:
        await self._process.reply(self._actor.begin.remote(self._devices, bool(self._devices)))

    def prepare(self) -> None:
        if isinstance(self._first.config, VllmConfig):
            self._starting = self._actor.start_vllm.remote(self._first, self._first.is_local_folder, self._plan)

    async def hold(self, model: str) -> Abilities:
        if self._starting is None:
            return Abilities()
        self._replicas.clear()
        if self._devices and not self._has_started:
            await self._process.reply(self._actor.open_gate.remote(self._first.config, self._plan))
        holding = self._actor.hold.remote(self._specs[model]) if self._has_started else self._starting
        abilities: Abilities = await self._process.reply(holding)
        self._has_started = True
        return abilities

    async def load(self, model: str) -> None:
        spec, number = self._specs[model], next(self._process.numbers)
        self._replicas[model] = number
        await self._process.reply(self._actor.load.remote(number, spec, spec.is_local_folder))

    async def exchange(
        self, model: str, calls: Sequence[tuple[CallId, Any]], timeout: float
    ) -> Sequence[tuple[CallId, Output]]:
        exchanging = self._actor.exchange.remote(self._replicas[model], calls, timeout)
        finished: Sequence[tuple[CallId, Output]] = await self._process.reply(exchanging)
        return finished

    async def sleep(self, *, in_memory: bool) -> None:
        self._replicas.clear()
        await self._process.reply(self._actor.sleep.remote(in_memory))

    async def end(self, *, gently: bool) -> None:
        await self._process.remove(self, list(self._replicas.values()), gently=gently)
