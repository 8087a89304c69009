"""Reads the GPUs' memory, and checks that an engine will find what it asks for."""

import asyncio
import os
import time

import pynvml

WAIT_SECONDS = 30  # an engine that has just been ended takes a moment to let go
STEADY_SECONDS = 3  # with no memory freed, after which none is thought to be coming
USUAL_SHARE = 0.9  # just under what vLLM 0.32 asks for by default
LARGEST_SHARE = 0.95  # that is asked to be free, since the driver always keeps some


async def await_free_memory(share: float | None) -> str | None:
    """What is short, if this share of each GPU does not come free.

    The engine is left to tell where the driver cannot, and where no share is stated: vLLM 0.36 then takes what is free.
    """
    needed = min(share or USUAL_SHARE, LARGEST_SHARE)
    began = changed_at = time.monotonic()
    before = None
    while short := [(name, free, total) for name, free, total in gpu_memory() if free < needed * total]:
        now = time.monotonic()
        changed_at, before = changed_at if short == before else now, short
        if share is None and (now >= changed_at + STEADY_SECONDS or now >= began + WAIT_SECONDS):
            return None
        if now >= began + WAIT_SECONDS:
            name, free, total = short[0]
            return (
                f"GPU {name} has {free / 2**30:.1f} GiB free and the engine needs {needed * total / 2**30:.1f}. "
                "A process outside Ray's accounting holds the rest: end it, or lower gpu_memory_utilization"
            )
        await asyncio.sleep(0.25)
    return None


def gpu_memory() -> list[tuple[str, int, int]]:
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
