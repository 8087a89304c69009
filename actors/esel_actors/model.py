"""The model actor: one local engine with the models that it answers as, or the clients of many endpoints."""

import asyncio
import os
import tempfile
from collections.abc import Awaitable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import ray

from esel.core.calls import CallId, Output
from esel.core.errors import InputError, describe
from esel.core.inputs.masking import masked
from esel.models.backends import GATE, Backend, check_installed, load_backend, set_environment
from esel.models.backends.gpus import await_free_memory
from esel.models.backends.load_errors import cause_of
from esel.models.backends.vllm_engine import VllmBackend
from esel.models.backends.vllm_options import EnginePlan, has_worker_checks, memory_share
from esel.models.backends.vllm_process import Abilities, VllmProcess
from esel.models.config.models import VllmConfig
from esel.models.workers import ReplicaDied, TaskPool
from esel_actors import ray_compat
from esel_actors.handles import HUB_TOKEN, ModelSpec
from esel_actors.watchdog import watchdog

T = TypeVar("T")
Trouble = InputError | ReplicaDied
BESIDE = "beside"  # a concurrency group, whose methods run while a start holds up the actor's event loop


class ModelActor:
    """Holds replicas, by number. Its methods return their errors: raising one would wrap it in Ray's own."""

    def __init__(self) -> None:
        self._replicas: dict[int, tuple[Backend, TaskPool]] = {}
        self._guards = ExitStack()
        self._vllm: VllmProcess | None = None
        self._gate: Path | None = None

    async def begin(self, devices: Mapping[str, str], gated: bool) -> None:
        """Its GPUs are held by another actor. If it is `gated`, an engine may not touch them until `open_gate`."""
        os.environ.update(devices)
        if gated:
            handle, os.environ[GATE] = tempfile.mkstemp(prefix="gate-", dir=ray_compat.session_folder())
            os.close(handle)
            self._gate = Path(os.environ[GATE])

    async def start_vllm(self, spec: ModelSpec, is_folder: bool, plan: EnginePlan) -> Abilities | Trouble:
        config = spec.config
        assert isinstance(config, VllmConfig)

        async def start() -> Abilities:
            self._guards.enter_context(watchdog())
            if config.gpus and os.environ.get("OMP_NUM_THREADS") == "1":
                del os.environ["OMP_NUM_THREADS"]  # Ray's default, under which vLLM loads weights on one thread
            set_environment()
            while self._gate and self._gate.exists() and not has_worker_checks(config, plan):
                await asyncio.sleep(0.02)
            self._vllm = await VllmProcess.start(config, plan)
            return self._vllm.abilities

        return _unfit(spec, is_folder) or await _explained(spec, start())

    @ray.method(concurrency_group=BESIDE)
    async def open_gate(self, config: VllmConfig, plan: EnginePlan) -> Trouble | None:
        if shortfall := await await_free_memory(memory_share(config, plan)):
            return ReplicaDied(f"on {_host()}, {shortfall}")
        if self._gate:
            self._gate.unlink(missing_ok=True)
        return None

    async def sleep(self, in_memory: bool) -> Trouble | None:
        assert self._vllm
        await self._close_replicas()
        return await _switched(self._vllm.sleep(in_memory=in_memory))

    async def hold(self, spec: ModelSpec) -> Abilities | Trouble:
        assert self._vllm
        assert isinstance(spec.config, VllmConfig)
        await self._close_replicas()
        return await _switched(self._vllm.hold(spec.config)) or self._vllm.abilities

    async def load(self, replica: int, spec: ModelSpec, is_folder: bool) -> Trouble | None:
        async def load() -> None:
            backend: Backend
            if self._vllm and isinstance(spec.config, VllmConfig):
                backend = await VllmBackend.on(self._vllm, spec.config)
            else:
                backend = await load_backend(spec.config)
            self._replicas[replica] = backend, TaskPool(backend.generate)

        return _unfit(spec, is_folder) or await _explained(spec, load())

    async def exchange(
        self, replica: int, calls: Sequence[tuple[CallId, Any]], timeout: float
    ) -> Sequence[tuple[CallId, Output]]:
        return await self._replicas[replica][1].exchange(calls, timeout)

    async def _close_replicas(self, replicas: Sequence[int] | None = None) -> None:
        for replica in self._replicas.keys() & (self._replicas if replicas is None else replicas):
            backend, pool = self._replicas.pop(replica)
            await pool.cancel()
            await backend.close()

    async def close(self, replicas: Sequence[int]) -> None:
        await self._close_replicas(replicas)
        if self._vllm:
            await self._vllm.close()
        self._guards.close()


def _unfit(spec: ModelSpec, is_folder: bool) -> InputError | None:
    """Why this node cannot load it, once it has the model's environment."""
    spec.adopt()
    if is_folder and not spec.is_local_folder:
        return InputError(
            f"{spec.place}: {spec.config.model} is a folder on the driver's node but not on {_host()}. "
            "Put it on storage that every node has, or give a hub name."
        )
    try:
        check_installed(spec.config, spec.place)
    except InputError as error:
        return error
    return None


async def _explained(spec: ModelSpec, loading: Awaitable[T]) -> T | Trouble:
    try:
        return await loading
    except InputError as error:
        return InputError(f"{spec.place}: {_masked(str(error))}.")
    except Exception as error:
        cause, lasting = cause_of(error, ray_compat.own_log())
        log = f"Its log is on {_host()}, under {ray.get_runtime_context().get_session_name()} in Ray's temp folder."
        text = _masked(f"cannot load {spec.config.model}: {cause}. {log}")
        return InputError(f"{spec.place}: {text}") if lasting else ReplicaDied(text)


async def _switched(step: Awaitable[None]) -> ReplicaDied | None:
    try:
        await step
    except Exception as error:
        return ReplicaDied(_masked(describe(error)[:300]))
    return None


def _masked(text: str) -> str:
    return masked(text, {os.environ.get(HUB_TOKEN, "")}, 1)


def _host() -> str:
    return str(ray.util.get_node_ip_address())
