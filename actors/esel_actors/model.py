"""The model actor, and the coordinator's handle on it."""

import asyncio
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import ray
from pydantic import SecretStr
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from esel.backends import Backend, check_installed, load_backend
from esel.errors import EselError, InputError, RunStopped, describe
from esel.inputs.models import LocalModelConfig, ModelConfig, OpenAIConfig, VllmConfig
from esel.live.calls import Response, TaskPool, Ticket
from esel_actors.watchdog import watchdog

CLOSE_SECONDS = 20


def on_this_node() -> NodeAffinitySchedulingStrategy:
    return NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)


class ModelActor:
    """Holds one model, and its GPUs, for all of its prompts."""

    _backend: Backend
    _pool: TaskPool

    async def load(self, config: ModelConfig, api_key: SecretStr | None, place: str, folder: Path) -> EselError | None:
        """Returns the error, if any: raising it would wrap it in Ray's own, with a traceback."""
        with suppress(OSError):
            os.chdir(folder)  # for a model given by a relative path; other nodes may lack the folder
        try:
            check_installed(config, place)
        except InputError as error:
            return error
        self._guards = ExitStack()
        if isinstance(config, VllmConfig):
            self._guards.enter_context(watchdog())
        try:
            self._backend = load_backend(config, api_key)
        except InputError as error:
            return InputError(f"{place}: {error}.")
        except Exception as error:
            # transformers and vLLM raise these two for a name that is no model and for a bad option.
            kind = InputError if isinstance(error, OSError | ValueError) else RunStopped
            return kind(f"{place}: cannot load {config.model}: {describe(error)} {_log_hint()}")
        self._pool = TaskPool(self._backend.generate)
        return None

    async def exchange(self, calls: Sequence[tuple[Ticket, Any]], timeout: float) -> list[tuple[Ticket, Response]]:
        return await self._pool.exchange(calls, timeout)

    async def close(self) -> None:
        await self._pool.cancel()
        await self._backend.close()
        self._guards.close()


def _log_hint() -> str:
    return f"(The model's own log is under {ray.get_runtime_context().get_session_name()} in Ray's temp folder.)"


class RemoteModel:
    """A `Worker` whose actor starts when the first call needs it, and dies with the process that started it.

    One actor call carries every request that is ready and brings back every answer that is, so the groups
    grow with the load and Ray's few hundred calls a second are never the limit.
    """

    def __init__(self, config: ModelConfig, api_key: SecretStr | None, place: str, folder: Path) -> None:
        self._config, self._place = config, place
        self._arguments = (config, api_key, place, folder)
        self._actor: Any = None
        self._loading: asyncio.Future[EselError | None] | None = None
        self._loaded = False
        self._started = 0.0

    async def ready(self, timeout: float) -> bool:
        config = self._config
        if self._loading is None:
            # CPUs are not reserved: a laptop must be able to hold more models than it has cores.
            options: dict[str, Any] = {
                "num_cpus": 0,
                "num_gpus": config.gpus if isinstance(config, VllmConfig) else 0,
            }
            if isinstance(config, OpenAIConfig):
                options["scheduling_strategy"] = on_this_node()  # where the user's 127.0.0.1 is
            self._actor = ray.remote(ModelActor).options(**options).remote()
            self._loading = asyncio.ensure_future(self._call(self._actor.load.remote(*self._arguments)))
            self._started = time.monotonic()
        if not self._loading.done():
            await asyncio.wait([self._loading], timeout=timeout)
        if self._loading.done():
            if error := self._loading.result():
                raise error
            self._loaded = True
        elif isinstance(config, LocalModelConfig) and time.monotonic() > self._started + config.load_timeout:
            raise RunStopped(
                f"{self._place}: not loaded after {config.load_timeout:g} s. Check that its GPUs are free, "
                "or raise load_timeout."
            )
        return self._loaded

    async def exchange(self, calls: Sequence[tuple[Ticket, Any]], timeout: float) -> list[tuple[Ticket, Response]]:
        finished: list[tuple[Ticket, Response]] = await self._call(self._actor.exchange.remote(calls, timeout))
        return finished

    async def close(self) -> None:
        if self._loaded:
            with suppress(RayError, TimeoutError):
                await asyncio.wait_for(self._actor.close.remote(), CLOSE_SECONDS)
        if self._loading is not None:
            self._loading.cancel()
            ray.kill(self._actor)

    async def _call(self, reference: Any) -> Any:
        try:
            return await reference
        except RayError as error:
            raise RunStopped(f"{self._place}: the model's process died. {describe(error)}") from None
