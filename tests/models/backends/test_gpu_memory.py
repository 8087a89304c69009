import asyncio

import pynvml

from esel.models.backends import gpus
from esel.models.backends.vllm_options import EnginePlan, memory_share
from esel.models.config.models import VllmConfig


def shortfall(takes_turns=True, **keys):
    config = VllmConfig(backend="vllm", model="m", gpus=2, **keys)
    return asyncio.run(gpus.await_free_memory(memory_share(config, EnginePlan(takes_turns=takes_turns))))


def test_a_gpu_whose_memory_is_taken_is_named_before_loading(monkeypatch):
    free = {0: 0, 2: 79, "GPU-3f": 20}
    for name, function in {
        "nvmlInit": lambda: None,
        "nvmlShutdown": lambda: None,
        "nvmlDeviceGetHandleByIndex": int,
        "nvmlDeviceGetHandleByUUID": str,
        "nvmlDeviceGetMemoryInfo": lambda gpu: pynvml.c_nvmlMemory_t(total=80 << 30, free=free[gpu] << 30),
    }.items():
        monkeypatch.setattr(pynvml, name, function)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,GPU-3f")
    monkeypatch.setattr(gpus, "WAIT_SECONDS", 0)
    assert shortfall().startswith("GPU GPU-3f has 20.0 GiB free and the engine needs 73.6.")
    assert shortfall(takes_turns=False) is None  # vLLM may make do with what is free
    assert shortfall(engine={"gpu_memory_utilization": 0.2}) is None
    free["GPU-3f"] = 79  # idle, less what the driver keeps
    assert shortfall(engine={"gpu_memory_utilization": 1}) is None


def test_without_a_driver_or_such_a_gpu_the_engine_is_left_to_tell(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "998,999")
    assert shortfall() is None
