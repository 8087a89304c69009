"""Starts a private Ray on loopback, or joins a cluster, with everything that calls home switched off."""

import logging
import os
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import psutil
import ray
from ray.exceptions import AuthenticationError

from esel.core.errors import InputError, RunStopped, describe
from esel.core.native_output import STDERR, redirected
from esel_actors import ray_compat
from esel_actors.quiet import ALWAYS, NO_ROUTE_LOOKUP
from esel_actors.version_check import VersionCheck
from esel_actors.watchdog import watchdog

CONNECT_SECONDS = 10
START_SECONDS = 300
EMBEDDED = {
    **NO_ROUTE_LOOKUP,
    "RAY_gcs_server_port_wait_time_s": str(START_SECONDS),
    "RAY_enable_metrics_collection": "0",
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
}

_versions: VersionCheck | None = None  # of the connection that `connected` has made


@contextmanager
def connected(address: str | None = None, **resources: float) -> Iterator[VersionCheck]:
    """Ray, for the length of the block. A connection that the caller already has is used and left open."""
    global _versions
    if ray.is_initialized():
        yield _versions or VersionCheck.of_cluster()
        return
    with nullcontext() if address else watchdog(under="raylet"):
        try:
            _start(address, resources)
            _versions = VersionCheck.of_cluster() if address else VersionCheck(alone=True)
            yield _versions
        finally:
            _versions = None
            ray.shutdown()


def _start(address: str | None, resources: dict[str, float]) -> None:
    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    with ExitStack() as patches:
        patches.enter_context(_environment(ALWAYS if address else ALWAYS | EMBEDDED))
        patches.enter_context(ray_compat.without_uv_hook())
        if address is None:
            patches.enter_context(ray_compat.minimal_nodes())
            # Ray's processes inherit this mask. A closing terminal would end them with the calls in flight.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
            patches.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            options |= {"address": "local", "include_dashboard": False, **ray_compat.LOOPBACK_OPTIONS, **resources}
        else:
            patches.enter_context(ray_compat.keeping_localhost())
            options["address"] = _find_head(address)
        try:
            if address is None:
                with open(os.devnull, "wb") as nowhere, redirected(STDERR, nowhere.fileno()):  # Ray logs that it did
                    ray_compat.make_token()
            _init(options, time.monotonic() + (0 if address else START_SECONDS))
        except Exception as error:
            what = f"join the Ray cluster at {address}" if address else "start Ray"
            raise RunStopped(f"Cannot {what}: {describe(error)}") from None


def _init(options: dict[str, Any], deadline: float) -> None:
    """On a busy machine, Ray's processes give up on one another after times that no setting raises."""
    earlier = set(psutil.Process().children(recursive=True))
    while True:
        try:
            ray.init(**options)
            return
        except Exception as error:
            ray.shutdown()
            for process in set(psutil.Process().children(recursive=True)) - earlier:
                with suppress(psutil.Error):
                    process.kill()
            if "timed out" not in str(error).lower() or time.monotonic() > deadline:
                raise


def _find_head(address: str) -> str:
    """HOST:PORT, checked to be a head that we can join. Left to itself, Ray retries any other for many minutes."""
    advice = "Run esel on a node of the cluster, and give the head's HOST:PORT (usually port 6379) or auto."
    try:
        found = ray_compat.auto_address() if address == "auto" else address
    except ConnectionError:
        raise InputError(f"--address: no Ray cluster is running on this machine. {advice}") from None
    host, _, port = found.rpartition(":")
    if "/" in host or not (host and port.isdigit() and int(port) < 65536):
        raise InputError(f"--address: {found!r} is not a head's address. {advice}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS) as link:
            is_grpc = os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true") or _speaks_grpc(link)
    except OSError as error:
        raise InputError(f"--address: nothing answers at {found} ({error}). {advice}") from None
    if not is_grpc:
        raise InputError(f"--address: what answers at {found} is not a Ray head (8265 is the dashboard's). {advice}")
    _check_membership(found, advice)
    return found


def _speaks_grpc(link: socket.socket) -> bool:
    """An HTTP/2 server meets a client's greeting with a frame of settings."""
    try:
        link.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes(3) + b"\x04" + bytes(5))
        return link.recv(9)[3:4] == b"\x04"
    except OSError:
        return False


def _check_membership(address: str, advice: str) -> None:
    try:
        nodes = ray_compat.node_ids_at(address, CONNECT_SECONDS)
    except AuthenticationError:
        raise InputError(
            f"--address: the cluster at {address} did not accept this process's token, or it has none. "
            "Put the cluster's token in RAY_AUTH_TOKEN or ~/.ray/auth_token, and set RAY_AUTH_MODE=token."
        ) from None
    except Exception as error:
        raise InputError(f"--address: no Ray head answers at {address} ({describe(error)[:200]}). {advice}") from None
    if not nodes & ray_compat.local_node_ids():
        raise InputError(
            f"--address: this machine is not a node of the cluster at {address}. Run esel on one, send it with "
            f"`ray job submit`, or join this one first: ray start --address={address} --num-cpus=0"
        )


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    """Unlike `mock.patch.dict`, this leaves alone what Ray sets meanwhile."""
    previous = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in previous.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
