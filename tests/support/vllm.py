import os

import pytest

SMOL = "HuggingFaceTB/SmolLM2-135M-Instruct"


def vllm_model():
    """A small model on a real vLLM engine, if the tests were asked to start one."""
    where = os.environ.get("ESEL_TEST_VLLM")
    if where not in ("gpu", "cpu"):
        pytest.skip("set ESEL_TEST_VLLM to gpu or cpu to run a real vLLM engine")
    engine = {"max_model_len": 1024, "enforce_eager": True, "max_num_seqs": 16, "gpu_memory_utilization": 0.2}
    if where == "cpu":
        engine |= {"dtype": "float32", "kv_cache_memory_bytes": 1 << 30}
    gpus = int(os.environ.get("ESEL_TEST_GPUS", 1)) if where == "gpu" else 0
    return {"backend": "vllm", "model": SMOL, "gpus": gpus, "engine": engine}
