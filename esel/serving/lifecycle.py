"""A server from start to finish: opens the models' clients, serves until it is told to stop, and closes them."""

import asyncio
import socket
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any

from esel.core.errors import InputError, plural
from esel.models.backends import load_backend
from esel.models.config.models import OpenAIConfig
from esel.models.pricing import Pricing
from esel.models.replicas.cluster import Cluster
from esel.models.replicas.scheduler import ReplicaScheduler
from esel.models.roster import Roster
from esel.models.workers import Worker
from esel.serving.clients import Client, EndpointClient, WorkerClient
from esel.serving.guards import Callers
from esel.serving.server import Server, ServerLimits
from esel.serving.service import Service

FUNCTION_SECONDS = 600
NOTE_SECONDS = 0.5


@dataclass(frozen=True)
class ServerOptions:
    limits: ServerLimits
    callers: Callers
    timeout: float | None  # for one member; by default its model's own
    log: Callable[[str], None]
    on_ready: Callable[[], None]


class _Unmetered:
    """An `Account` with no cap. A server holds its GPUs for as long as it runs."""

    pricing: Mapping[str, Pricing] = {}

    def affords_gpus(self, model: str, gpu_seconds: float) -> bool:
        return True

    def charge_gpus(self, model: str, gpu_seconds: float) -> None:
        """Nothing is recorded."""

    def count(self, model: str, *, loads: int = 0, restarts: int = 0) -> None:
        """Nothing is recorded."""

    def flush(self) -> None:
        """Nothing is recorded."""


async def run_server(
    service: Service,
    listener: socket.socket,
    cluster: Cluster | None,
    options: ServerOptions,
    stops: asyncio.Queue[None],
) -> None:
    """The first item in `stops` lets open requests finish, and a second abandons them."""
    async with AsyncExitStack() as stack:
        stack.callback(service.referee.close)
        scheduler = None
        if cluster:
            scheduler = ReplicaScheduler(service.roster.local(), cluster, _Unmetered())
            scheduler.open()
            stack.push_async_callback(scheduler.close)
        functions = service.roster.function_workers()
        for worker in functions.values():
            stack.push_async_callback(worker.close)
        workers: dict[str, Worker] = {**functions, **(scheduler.replica_sets if scheduler else {})}
        for name in service.roster.limits:
            client = await _client(service.roster, name, workers)
            stack.push_async_callback(client.close)
            for member in service.members.values():
                if member.model == name:
                    member.client, member.purse, member.timeout = client, service.purse, options.timeout
                    stack.push_async_callback(member.close)
        server = Server(service, options.limits, options.callers)
        await server.start(listener)
        stack.push_async_callback(server.close)
        await _until(stops, _watch(service, server, scheduler, options))
        if server.open_requests:
            options.log(
                f"Stopping after {plural(server.open_requests, 'open request')}, or in "
                f"{options.limits.stop_seconds:g} s. Ctrl-C again abandons them."
            )
        await _until(stops, server.drain())


async def _until(stops: asyncio.Queue[None], work: Coroutine[Any, Any, None]) -> None:
    tasks = [asyncio.create_task(work), asyncio.create_task(stops.get())]
    try:
        for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()
    finally:
        for task in tasks:
            task.cancel()


async def _client(roster: Roster, name: str, workers: Mapping[str, Worker]) -> Client:
    model, limits = roster.models.get(name), roster.limits[name]
    if not isinstance(model, OpenAIConfig):
        seconds = model.timeout if model else FUNCTION_SECONDS
        return WorkerClient(workers[name], limits.slots, seconds, cancels=bool(model))
    try:
        untimed = model.model_copy(update={"timeout": 0})  # the client keeps the time
        return EndpointClient(await load_backend(untimed), model)
    except InputError as error:
        raise InputError(f"{roster.places[name]}: {error}.") from None


async def _watch(service: Service, server: Server, scheduler: ReplicaScheduler | None, options: ServerOptions) -> None:
    """Announce the server once its models have loaded, and tell of restarts. It ends only if one does not load."""
    loading = asyncio.gather(*(member.client.loaded() for member in service.members.values()))
    try:
        while True:
            await (asyncio.sleep(NOTE_SECONDS) if server.loaded else asyncio.wait([loading], timeout=NOTE_SECONDS))
            if service.purse:
                service.purse.tidy()
            while scheduler and scheduler.notes:
                options.log(scheduler.notes.pop(0))
            if loading.done() and not server.loaded:
                loading.result()
                server.loaded = True
                options.on_ready()
    finally:
        loading.cancel()
