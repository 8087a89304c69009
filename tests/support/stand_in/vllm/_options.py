"""The stand-in's options. `_synthetic.py` says what its own ones mean."""

import dataclasses
from argparse import ArgumentParser
from types import SimpleNamespace as Bag


@dataclasses.dataclass
class AsyncEngineArgs:
    model: str = ""
    load_seconds: float = 0.0
    calls_a_second: float = 100.0
    sleeper_share: float = 0.01
    log: str = ""
    fails_with: str = ""
    enable_prefix_caching: bool = False
    disable_log_stats: bool = False
    tensor_parallel_size: int = 1
    distributed_executor_backend: str = ""
    gpu_memory_utilization: float = 0.92
    enforce_eager: bool = False
    enable_sleep_mode: bool = False
    worker_extension_cls: str = ""
    enable_lora: bool = False
    max_loras: int = 1
    max_cpu_loras: int = 1
    max_lora_rank: int = 16
    tool_parser_plugin: str = ""
    reasoning_parser_plugin: str = ""


class ServeSubcommand:
    def subparser_init(self, subparsers):
        parser = subparsers.add_parser("serve")
        for name, default in vars(AsyncEngineArgs()).items():
            kind = {"action": "store_true"} if default is False else {"type": type(default), "default": default}
            parser.add_argument(f"--{name.replace('_', '-')}", **kind)
        return parser


FlexibleArgumentParser, ToolParserManager, ReasoningParserManager = ArgumentParser, None, None
current_platform = Bag(is_sleep_mode_available=lambda: True, is_cumem_allocator_available=lambda: True, is_cpu=bool)
