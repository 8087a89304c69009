"""The actor that holds GPUs in Ray's accounts, for the engines that take turns on them, and the handle on it."""

import asyncio
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import ray

from esel.models.backends import set_environment
from esel.models.backends.checkpoints import fetch, read_ahead
from esel.models.backends.gpus import gpu_memory
from esel.models.config.models import VllmConfig
from esel.models.replicas.cluster import FreeMemory
from esel_actors import ray_compat
from esel_actors.handles import ModelSpec, reply


class GpuHolder:
    """It never touches its GPUs. Ray's count of them must not depend on which engine is awake."""

    def __init__(self) -> None:
        self._reading = asyncio.Lock()

    async def devices(self) -> dict[str, str]:
        """The variables by which Ray has named them."""
        return {name: value for name, value in os.environ.items() if name.endswith("_VISIBLE_DEVICES")}

    async def memory(self) -> FreeMemory:
        gpus = gpu_memory()
        share = min((free / total for _, free, total in gpus), default=None)
        return FreeMemory(*ray_compat.host_memory(), sum(total for _, _, total in gpus), share)

    async def hold(self) -> None:
        await asyncio.Event().wait()

    async def read_ahead(self, spec: ModelSpec) -> None:
        """One model at a time, so that the next in line is the first to be ready."""
        assert isinstance(spec.config, VllmConfig)
        spec.adopt()
        set_environment()
        async with self._reading:
            with suppress(OSError):
                if folder := await asyncio.to_thread(fetch, spec.config, weights=True):
                    await asyncio.to_thread(read_ahead, folder)


_REMOTE = ray.remote(GpuHolder)


class RayReservation:
    """A `Reservation`. Its actor ends with the process that made it."""

    def __init__(self, specs: Mapping[str, ModelSpec], node: str, **options: Any) -> None:
        self._specs, self.node = specs, node
        self._actor: Any = _REMOTE.options(num_cpus=0, **options).remote()
        self.devices: dict[str, str] = {}

    async def granted(self) -> object:
        self.devices = await reply(self._actor.devices.remote())
        return tuple(sorted(self.devices.items()))

    async def memory(self) -> FreeMemory:
        free: FreeMemory = await reply(self._actor.memory.remote())
        return free

    async def watch(self) -> None:
        await reply(self._actor.hold.remote())

    def read_ahead(self, model: str) -> None:
        self._actor.read_ahead.remote(self._specs[model])

    def release(self) -> None:
        ray.kill(self._actor)
