"""`esel serve`: checks what it can at once, starts Ray if a member is local, and runs the server until a signal."""

import asyncio
import gc
import resource
import signal
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Annotated, Any

import uvloop
from pydantic import Field

from esel.core.budget import as_dollars, in_dollars
from esel.core.errors import InputError
from esel.core.settings import Count, Names, Number, Strict, Whole
from esel.core.terminal import tell
from esel.models.backends.credentials import check_credentials
from esel.models.config.models import Seconds
from esel.models.replicas.cluster import Cluster
from esel.serving.checker import CheckerFlags
from esel.serving.guards import Callers, listen, server_key
from esel.serving.lifecycle import ServerOptions, run_server
from esel.serving.plan import open_system
from esel.serving.referee import Referee
from esel.serving.request_log import RequestLog
from esel.serving.server import ServerLimits
from esel.serving.service import Service
from esel.serving.spending import Allowance, Purse

MOST_FILES = 1 << 16
YOUNG_OBJECTS = 50_000  # between collections; the usual 700 is less than a few open requests hold


class ServeSettings(Strict):
    host: str = "127.0.0.1"
    port: Annotated[Whole, Field(ge=0, le=65535)] = 8400
    config: Path | None = None
    address: str | None = None
    checker: str | None = None
    checker_concurrency: Count | None = None
    checker_timeout: Seconds | None = None
    timeout: Seconds | None = None
    max_requests: Count = 512
    max_request_mb: Annotated[Number, Field(gt=0, le=1024)] = 4
    budget: str | None = None
    budget_file: Path | None = None
    log: Path | None = None
    allow_origin: Names = ()
    stop_timeout: Annotated[Number, Field(ge=0)] = 20


def serve(path: Path, settings: ServeSettings, on_ready: Callable[[dict[str, Any]], None]) -> None:
    """Returns once a signal has stopped the server."""
    host = settings.host.strip("[]")
    callers, allowance = (
        Callers(server_key(host), settings.allow_origin),
        None if settings.budget is None else Allowance.parse(settings.budget),
    )
    if settings.budget_file and not allowance:
        raise InputError("--budget-file is only for --budget.")
    flags = CheckerFlags(settings.checker, settings.checker_concurrency, settings.checker_timeout)
    system, signals = open_system(path, settings.config, flags)
    service = Service(system, Referee(system, signals), _log)
    for name, model in service.roster.models.items():
        check_credentials(model, service.roster.places[name])
    with ExitStack() as stack:
        listener = stack.enter_context(listen(host, settings.port))
        if allowance:
            if gaps := service.roster.price_gaps():
                raise InputError("\n".join(f"{gap} --budget needs it." for gap in gaps))
            file = settings.budget_file or system.folder / "spending.sqlite"
            service.purse = stack.enter_context(closing(Purse(allowance, file, service.cheapest_call)))
        notes = [system.description, *system.notes]
        if settings.log:
            service.request_log = stack.enter_context(closing(RequestLog(settings.log, system, service.warn)))
            notes.append(f"It adds each request and its reply to {settings.log}, which only you can read.")
        for text in (*notes, spending := _about_spending(service)):
            _log(text)
        cluster = None
        if (local := service.roster.local()).models:
            from esel_actors.serving import cluster_for

            _log(f"Loading {', '.join(local.models)}.")
            cluster = stack.enter_context(cluster_for(local, settings.address))
        about = {
            "url": f"http://{f'[{host}]' if ':' in host else host or '0.0.0.0'}:{listener.getsockname()[1]}/v1",
            "model": system.name,
            "method": system.method,
            "members": system.members,
            "fields": service.reader.text_fields,
            "needs_key": bool(callers.key),
            "budget": allowance and {"dollars": as_dollars(allowance.money), "period": allowance.period},
            "spending": spending,
            "stop_timeout": settings.stop_timeout,
            "notes": notes,
        }
        limits = ServerLimits(settings.max_requests, int(settings.max_request_mb * 2**20), settings.stop_timeout)
        _allow_many_connections()
        uvloop.run(
            _run(
                service,
                listener,
                cluster,
                ServerOptions(limits, callers, settings.timeout, _log, lambda: on_ready(about)),
            )
        )


def _about_spending(service: Service) -> str:
    if not (purse := service.purse):
        return "Its spending has no cap. To set one, give --budget, such as --budget 20/day."
    gpus = " GPU time is not counted." if service.roster.charges_gpu_time else ""
    return f"It spends at most {purse.allowance}, of which {in_dollars(as_dollars(purse.spent))} is gone.{gpus}"


async def _run(service: Service, listener: socket.socket, cluster: Cluster | None, options: ServerOptions) -> None:
    stops: asyncio.Queue[None] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stops.put_nowait, None)
    gc.freeze()  # or the collector would walk all that was imported, over and over
    gc.set_threshold(YOUNG_OBJECTS)
    await run_server(service, listener, cluster, options, stops)


def _log(text: str) -> None:
    with suppress(OSError):
        tell(text)


def _allow_many_connections() -> None:
    """The usual limit of 1,024 open files is less than the open requests and their calls can take."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, MOST_FILES if hard < 0 else min(hard, MOST_FILES)), hard))
