"""Which of vLLM's options are part of a model's identity."""

from collections.abc import Mapping
from typing import Any

# vLLM options that decide where and how fast a model runs, but not what it says.
PLACEMENT_OPTIONS = frozenset(
    [
        "cpu_offload_gb",
        "data_parallel_size",
        "disable_log_stats",
        "distributed_executor_backend",
        "download_dir",
        "enable_chunked_prefill",
        "enable_prefix_caching",
        "enable_sleep_mode",
        "enforce_eager",
        "gpu_memory_utilization",
        "kv_cache_memory_bytes",
        "max_model_len",
        "max_num_batched_tokens",
        "max_num_seqs",
        "max_parallel_loading_workers",
        "pipeline_parallel_size",
        "safetensors_load_strategy",
        "tensor_parallel_size",
        "trust_remote_code",
        "use_tqdm_on_load",
    ]
)
# These read the checkpoint's own weights. Others, such as dummy and bitsandbytes, give another model.
PLAIN_LOAD_FORMATS = ("auto", "safetensors", "fastsafetensors", "instanttensor", "runai_streamer", "pt", "npcache")
# The room that an engine has for adapters.
ADAPTER_ROOM = frozenset(["max_cpu_loras", "max_lora_rank", "max_loras"])
# Options of the same kind, which some stored hashes include.
ONCE_DECISIVE = ADAPTER_ROOM | {
    "cudagraph_capture_sizes",
    "max_cudagraph_capture_size",
    "safetensors_prefetch_block_size",
    "safetensors_prefetch_num_threads",
    "sleep_mode_offload_cudagraph",
}
FROM_MEMORY = "ipc_cache"  # a load format that takes the checkpoint's weights from `vllm preload`


def decisive_options(engine: Mapping[str, Any], *, as_before: bool = False) -> dict[str, Any]:
    """Those of vLLM's options that can change what a model says. `as_before` adds the ones once taken for such."""
    left_out = {*PLACEMENT_OPTIONS, *(() if as_before else ONCE_DECISIVE)}
    if engine.get("load_format", "auto") in (*PLAIN_LOAD_FORMATS, *(() if as_before else [FROM_MEMORY])):
        left_out |= {"load_format", "model_loader_extra_config"}
    return {key: value for key, value in engine.items() if key not in left_out}
