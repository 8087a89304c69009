"""Checks that the GPUs given to an engine have the memory that it will ask for."""

import asyncio
import os
import time

import pynvml

from esel.models.backends.vllm_options import engine_options
from esel.models.config.models import VllmConfig

WAIT_SECONDS = 30  # an engine that has just been ended takes a moment to let go
USUAL_SHARE = 0.9  # just under vLLM's default
LARGEST_SHARE = 0.95  # that is asked to be free, since the driver always keeps some


async def await_free_memory(config: VllmConfig) -> str | None:
    """What is short, if memory does not come free. Where the driver cannot tell, the engine is left to."""
    share = engine_options(config).get("gpu_memory_utilization", USUAL_SHARE)
    if not (config.gpus and isinstance(share, int | float) and share <= 1):
        return None
    share = min(share, LARGEST_SHARE)
    deadline = time.monotonic() + WAIT_SECONDS
    while short := [(name, free, total) for name, free, total in _memory() if free < share * total]:
        if time.monotonic() > deadline:
            name, free, total = short[0]
            return (
                f"GPU {name} has {free / 2**30:.1f} GiB free and the engine needs {share * total / 2**30:.1f}. "
                "A process outside Ray's accounting holds the rest: end it, or lower gpu_memory_utilization"
            )
        await asyncio.sleep(1)
    return None


def _memory() -> list[tuple[str, int, int]]:
    """Each visible GPU's index or UUID, and its free and total bytes."""
    names = os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(",", " ").split()
    try:
        pynvml.nvmlInit()
        by_index, by_uuid = pynvml.nvmlDeviceGetHandleByIndex, pynvml.nvmlDeviceGetHandleByUUID
        found = [pynvml.nvmlDeviceGetMemoryInfo(by_index(int(n)) if n.isdigit() else by_uuid(n)) for n in names]
        pynvml.nvmlShutdown()
    except pynvml.NVMLError:
        return []
    return [(name, memory.free, memory.total) for name, memory in zip(names, found, strict=True)]
