"""Backends turn a request into a response, in one attempt, and never raise while doing so.

An exception that crossed Ray would make the coordinator import the backend's libraries.
"""

import importlib.util
import os
import pkgutil
from typing import Protocol

from esel.core.calls import OnDelta, Request, Response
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
GATE = "ESEL_ENGINE_GATE"  # names a file that exists for as long as an engine must wait for its GPUs


class Backend(Protocol):
    """Its class also has `async def open(cls, config)`, which loads the model and may raise."""

    async def generate(self, request: Request, on_delta: OnDelta | None = None) -> Response:
        """`on_delta` is given the reply's pieces as they come. The response has them all, and may have more."""

    async def close(self) -> None: ...


def check_installed(config: ModelConfig, place: str) -> None:
    for package in config.packages:
        if importlib.util.find_spec(package) is None:
            raise InputError(
                f"{place}: the {config.backend} backend needs {package}, which is not installed. "
                f"Install esel's {config.extra} extra: in its checkout, pip install '.[{config.extra}]'"
            )


def set_environment() -> None:
    """Left alone, Triton has one cache when vLLM compiles, and another when vLLM finds that it need not."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    triton = os.path.join(os.environ.get("VLLM_CACHE_ROOT") or os.path.join(cache, "vllm"), "triton")
    for name, value in (QUIET | {"TRITON_CACHE_DIR": triton}).items():
        os.environ.setdefault(name, value)


async def load_backend(config: ModelConfig) -> Backend:
    """A local model holds up the event loop while it loads."""
    set_environment()
    backend: Backend = await pkgutil.resolve_name(config.implementation).open(config)
    return backend
