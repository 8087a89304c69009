"""Backends turn a request into a response, in one attempt, and never raise while doing so.

An exception that crossed Ray would make the coordinator import the backend's libraries.
"""

import importlib.util
import os
import pkgutil
from typing import Protocol

from esel.core.calls import Request, Response
from esel.core.errors import InputError
from esel.models.config.models import ModelConfig

# Without these, vLLM and the Hugging Face libraries report usage, probe for an outward address, listen on
# it, or ask the hub to convert a model.
QUIET = {
    "VLLM_NO_USAGE_STATS": "1",
    "DO_NOT_TRACK": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "NCCL_SOCKET_IFNAME": "lo",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "DISABLE_SAFETENSORS_CONVERSION": "1",
}


class Backend(Protocol):
    """Its class also has `async def open(cls, config)`, which loads the model and may raise."""

    async def generate(self, request: Request) -> Response: ...
    async def close(self) -> None: ...


def check_installed(config: ModelConfig, place: str) -> None:
    for package in config.packages:
        if importlib.util.find_spec(package) is None:
            raise InputError(
                f"{place}: the {config.backend} backend needs {package}, which is not installed. "
                f"Install esel's {config.extra} extra: in its checkout, pip install '.[{config.extra}]'"
            )


async def load_backend(config: ModelConfig) -> Backend:
    """A local model holds up the event loop while it loads."""
    for name, value in QUIET.items():
        os.environ.setdefault(name, value)
    backend: Backend = await pkgutil.resolve_name(config.implementation).open(config)
    return backend
