"""Starts a private Ray on loopback, or joins a cluster, with everything that calls home switched off."""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any
from unittest import mock

import ray
from ray._private import node, ray_constants, services
from ray.exceptions import AuthenticationError

from esel.errors import InputError, RunStopped, describe
from esel_actors.watchdog import watchdog

KNOCK_SECONDS = 10
ALWAYS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
}
EMBEDDED = {
    # Despite its name, this is what keeps Ray on 127.0.0.1, on Linux too.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
}


@contextmanager
def connected(address: str | None = None, **resources: float) -> Iterator[None]:
    """Ray, for the length of the block. A connection that the caller already has is used and left open."""
    if ray.is_initialized():
        yield
        return
    with nullcontext() if address else watchdog(under="raylet"):
        try:
            _start(address, resources)
            yield
        finally:
            ray.shutdown()


def _start(address: str | None, resources: dict[str, float]) -> None:
    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    # Ray reads some variables when it is imported, which may have been long ago; hence the constants too.
    with ExitStack() as patches:
        patches.enter_context(_environment(ALWAYS if address else ALWAYS | EMBEDDED))
        # Under `uv run`, Ray would upload the current folder and rebuild the environment in every worker.
        patches.enter_context(mock.patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        if address is None:
            patches.enter_context(mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
            # Even with no dashboard and no statistics, this process asks three clouds' metadata services.
            patches.enter_context(mock.patch.object(node.Node, "start_api_server"))
            options |= {"address": "local", "include_dashboard": False, "_node_ip_address": "127.0.0.1", **resources}
        else:
            options["address"] = _find_head(address)
            # Ray would swap 127.0.0.1 for the outward address, on which such a head may not listen.
            patches.enter_context(mock.patch.object(services, "resolve_ip_for_localhost", lambda host: host))
        try:
            ray.init(**options)
        except Exception as error:
            what = f"join the Ray cluster at {address}" if address else "start Ray"
            kind = InputError if isinstance(error, AuthenticationError) else RunStopped
            raise kind(f"Cannot {what}: {describe(error)}") from None


def _find_head(address: str) -> str:
    """HOST:PORT, checked to be listening. Left to itself, Ray retries a dead address for many minutes."""
    advice = "Run esel on a node of the cluster, and give the head's HOST:PORT (usually port 6379) or auto."
    try:
        found = services.get_ray_address_from_environment(address, None) if address == "auto" else address
    except ConnectionError:
        raise InputError(f"--address: no Ray cluster is running on this machine. {advice}") from None
    host, _, port = str(found).rpartition(":")
    if "/" in host or not (host and port.isdigit() and int(port) < 65536):
        raise InputError(f"--address: {found!r} is not a head's address. {advice}")
    try:
        socket.create_connection((host.strip("[]"), int(port)), KNOCK_SECONDS).close()
    except OSError as error:
        raise InputError(f"--address: nothing answers at {found} ({error}). {advice}") from None
    return f"{host}:{port}"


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
