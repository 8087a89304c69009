import asyncio

import pynvml

from esel.models.backends import gpus
from esel.models.config.models import VllmConfig


def shortfall(**keys):
    return asyncio.run(gpus.await_free_memory(VllmConfig(backend="vllm", model="m", gpus=2, **keys)))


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
    assert shortfall().startswith("GPU GPU-3f has 20.0 GiB free and the engine needs 72.0.")
    assert shortfall(engine={"gpu_memory_utilization": 0.2}) is None
    free["GPU-3f"] = 79  # idle, less what the driver keeps
    assert shortfall(engine={"gpu_memory_utilization": 1}) is None


def test_without_a_driver_or_such_a_gpu_the_engine_is_left_to_tell(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "998,999")
    assert shortfall() is None
