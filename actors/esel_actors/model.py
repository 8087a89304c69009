"""The model actor, and the coordinator's handles on it."""

import asyncio
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from pydantic import SecretStr
from ray.exceptions import ActorUnavailableError, ActorUnschedulableError, RayError

from esel.core.calls import CallId, Output
from esel.core.errors import InputError, describe
from esel.core.inputs.masking import masked
from esel.models.backends import Backend, check_installed, load_backend
from esel.models.backends.gpus import await_free_memory
from esel.models.backends.load_errors import cause_of
from esel.models.config.models import LocalModelConfig, ModelConfig, VllmConfig
from esel.models.workers import ReplicaDied, TaskPool
from esel_actors import ray_compat
from esel_actors.watchdog import watchdog

CLOSE_SECONDS = 20
HUB_TOKEN = "HF_TOKEN"
MAX_OPEN_CALLS = 100_000  # to one actor; each replica in it has a few waiting


@dataclass(frozen=True)
class ModelSpec:
    """All that an actor needs to load a model. It travels as a call's argument, which Ray neither logs nor keeps."""

    config: ModelConfig
    place: str
    folder: Path
    environment: Mapping[str, SecretStr]

    @property
    def is_local_folder(self) -> bool:
        return isinstance(self.config, LocalModelConfig) and os.path.isdir(self.folder / self.config.model)


class ModelActor:
    """Holds replicas, by number: that of one local model, with its GPUs, or the clients of many endpoints."""

    def __init__(self) -> None:
        self._replicas: dict[int, tuple[Backend, TaskPool]] = {}
        self._guards = ExitStack()

    async def gpus(self) -> tuple[str, ...]:
        return tuple(map(str, ray.get_gpu_ids()))

    async def load(self, replica: int, spec: ModelSpec, is_folder: bool) -> InputError | ReplicaDied | None:
        """Returns the error, if any: raising it would wrap it in Ray's own, with a traceback."""
        config, place = spec.config, spec.place
        os.environ.update({name: value.get_secret_value() for name, value in spec.environment.items()})
        with suppress(OSError):
            os.chdir(spec.folder)  # for a model given by a relative path; other nodes may lack the folder
        if is_folder and not spec.is_local_folder:
            return InputError(
                f"{place}: {config.model} is a folder on the driver's node but not on {_host()}. "
                "Put it on storage that every node has, or give a hub name."
            )
        try:
            check_installed(config, place)
        except InputError as error:
            return error
        if isinstance(config, VllmConfig):
            if shortfall := await await_free_memory(config):
                return ReplicaDied(f"on {_host()}, {shortfall}")
            self._guards.enter_context(watchdog())
            if config.gpus and os.environ.get("OMP_NUM_THREADS") == "1":
                del os.environ["OMP_NUM_THREADS"]  # Ray's default, under which vLLM loads weights on one thread
        try:
            backend = await load_backend(config)
        except InputError as error:
            return InputError(f"{place}: {error}.")
        except Exception as error:
            cause, lasting = cause_of(error, ray_compat.own_log())
            log = f"Its log is on {_host()}, under {ray.get_runtime_context().get_session_name()} in Ray's temp folder."
            text = masked(f"cannot load {config.model}: {cause}. {log}", {os.environ.get(HUB_TOKEN, "")}, 1)
            return InputError(f"{place}: {text}") if lasting else ReplicaDied(text)
        self._replicas[replica] = backend, TaskPool(backend.generate)
        return None

    async def exchange(
        self, replica: int, calls: Sequence[tuple[CallId, Any]], timeout: float
    ) -> Sequence[tuple[CallId, Output]]:
        return await self._replicas[replica][1].exchange(calls, timeout)

    async def close(self, replica: int) -> None:
        if replica in self._replicas:
            backend, pool = self._replicas.pop(replica)
            await pool.cancel()
            await backend.close()
        self._guards.close()


def _host() -> str:
    return str(ray.util.get_node_ip_address())


_REMOTE = ray.remote(ModelActor)


class GpuTurns:
    """Lets one engine at a time load or end on each of a node's GPUs.

    While it loads, vLLM takes every change in the whole device's free memory for its own doing.
    """

    def __init__(self) -> None:
        self._locks: defaultdict[object, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._holders: dict[object, object] = {}

    async def take(self, gpus: object, holder: object) -> None:
        if gpus and self._holders.get(gpus) is not holder:
            await self._locks[gpus].acquire()
            self._holders[gpus] = holder

    def release(self, gpus: object) -> None:
        if self._holders.pop(gpus, None):
            self._locks[gpus].release()


class Process:
    """Owns one model actor, which ends with the last of its replicas or with the process that started it."""

    def __init__(self, **options: Any) -> None:
        # CPUs are not reserved: a laptop must be able to hold more models than it has cores.
        self.actor: Any = _REMOTE.options(num_cpus=0, max_concurrency=MAX_OPEN_CALLS, **options).remote()
        self.alive = True
        self._replicas: set[int] = set()
        self._numbers = itertools.count()

    def add(self) -> int:
        self._replicas.add(replica := next(self._numbers))
        return replica

    async def reply(self, reference: Any) -> Any:
        try:
            return await reference
        except RayError as error:
            self.alive = False
            raise ReplicaDied(gist(error)) from None

    async def remove(self, replica: int, *, gently: bool) -> None:
        if gently or len(self._replicas) > 1:
            try:
                await asyncio.wait_for(self.actor.close.remote(replica), CLOSE_SECONDS)
            except (RayError, TimeoutError):
                self._replicas.clear()  # it is of no more use to the others
        self._replicas.discard(replica)
        if not self._replicas:
            self.alive = False
            ray.kill(self.actor)


class RemoteEngine:
    """An `Engine` that is a replica in a Ray actor.

    One actor call carries every request that is ready and brings back every answer that is, so the groups
    grow with the load and Ray's few hundred calls a second are never the limit.
    """

    def __init__(self, spec: ModelSpec, process: Process, turns: GpuTurns | None = None) -> None:
        self._spec, self._process, self._actor, self._replica = spec, process, process.actor, process.add()
        self._turns = turns or GpuTurns()
        self._gpus: object = ()

    async def start(self) -> object:
        self._gpus = await self._process.reply(self._actor.gpus.remote())
        return self._gpus

    async def load(self) -> None:
        """If it fails or is cancelled, it keeps its turn until it has been ended."""
        await self._turns.take(self._gpus, self)
        loading = self._actor.load.remote(self._replica, self._spec, self._spec.is_local_folder)
        if error := await self._process.reply(loading):
            raise error
        self._turns.release(self._gpus)

    async def exchange(self, calls: Sequence[tuple[CallId, Any]], timeout: float) -> Sequence[tuple[CallId, Output]]:
        exchanging = self._actor.exchange.remote(self._replica, calls, timeout)
        finished: Sequence[tuple[CallId, Output]] = await self._process.reply(exchanging)
        return finished

    async def end(self, *, gently: bool) -> None:
        await self._turns.take(self._gpus, self)
        try:
            await self._process.remove(self._replica, gently=gently)
        finally:
            self._turns.release(self._gpus)


def gist(error: RayError) -> str:
    """Ray's accounts of a death run to a page."""
    text = describe(error)
    if isinstance(error, ActorUnavailableError):
        return "its process or its node cannot be reached"
    if isinstance(error, ActorUnschedulableError) or re.search(r"node (has died|was terminated)", text):
        return "its node is gone"
    detail = re.search(r"Worker exit detail: (.*?)(\. |$)", text)
    return f"its process died ({detail[1][:200] if detail else text[-200:].rstrip('.')})"
