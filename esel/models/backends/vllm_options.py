"""The options that a vLLM engine starts with, and what `vllm serve` would make of them."""

import dataclasses
import json
import re
from argparse import Namespace
from dataclasses import dataclass
from typing import Any, NoReturn

from esel.core.errors import InputError, suggest
from esel.models.backends.checkpoints import adapter_rank
from esel.models.config.models import VllmConfig
from esel.models.config.vllm_keys import ADAPTER_ROOM

# Of a GPU's memory, for an engine that takes turns. The rest is for sleepers; left alone, vLLM 0.36 would take it all.
SHARE_WITH_TURNS = 0.92
SHARE_OF_A_FRACTION = 0.9
LORA_RANKS = (16, 32, 64, 128, 256, 320, 512)  # that vLLM takes, from its default up
ADAPTERS_A_BATCH = 16
ON_COMPILING = ("enforce_eager", "compilation_config", "optimization_level", "max_cudagraph_capture_size")
NO_CONFIG_FILE = "write the options of engine.config in engine itself, since they decide which stored answers apply"
WORKER_EXTENSION = "esel.models.backends.vllm_worker.WeightChecks"


@dataclass(frozen=True)
class EnginePlan:
    """What a run wants of an engine, beyond its first model's config. None of it changes a model's identity."""

    adapters: tuple[VllmConfig, ...] = ()
    takes_turns: bool = False
    eager: bool = False  # its work would not repay compiling and capturing graphs


def engine_options(config: VllmConfig) -> dict[str, Any]:
    """esel's choices for the engine, under the user's own."""
    options: dict[str, Any] = {
        "model": config.model,
        "enable_prefix_caching": True,
        "disable_log_stats": True,
    }
    if config.revision:
        options |= {"revision": config.revision, "tokenizer_revision": config.revision}
    if config.lora:
        options["enable_lora"] = True
    if config.engine.get("tool_call_parser"):
        options["enable_auto_tool_choice"] = True
    if config.gpus > 1:
        # The GPUs are reserved already, so vLLM must start its own processes on them and not ask Ray for more.
        tensor = int(config.gpus) // config.parallel_size("pipeline", "data")
        options |= {"tensor_parallel_size": tensor, "distributed_executor_backend": "mp"}
    elif 0 < config.gpus < 1:
        options["gpu_memory_utilization"] = SHARE_OF_A_FRACTION * config.gpus
    return options | config.engine


def memory_share(config: VllmConfig, plan: EnginePlan) -> float | None:
    """Of each of its GPUs. None leaves that to vLLM."""
    share = engine_options(config).get("gpu_memory_utilization", SHARE_WITH_TURNS if plan.takes_turns else None)
    return share if config.gpus and isinstance(share, int | float) and share <= 1 else None


def has_worker_checks(config: VllmConfig, plan: EnginePlan) -> bool:
    """Whether its workers have esel's extension, which also holds them back from the GPUs until their turn."""
    return plan.takes_turns and "worker_extension_cls" not in config.engine


def may_skip_compiling(config: VllmConfig) -> bool:
    return bool(config.gpus) and not config.engine.keys() & set(ON_COMPILING)


def stated_window(config: VllmConfig) -> int | None:
    """vLLM reads 8k as 8,000, and 8K as 8,192."""
    if not (found := re.fullmatch(r"(\d+(?:\.\d+)?)([kKmM]?)", str(config.engine.get("max_model_len")))):
        return None
    return int(float(found[1]) * {"": 1, "k": 10**3, "K": 2**10, "m": 10**6, "M": 2**20}[found[2]]) or None


def planned_options(config: VllmConfig, plan: EnginePlan, *, can_sleep: bool) -> dict[str, Any]:
    planned: dict[str, Any] = {"enforce_eager": True} if plan.eager and may_skip_compiling(config) else {}
    if plan.takes_turns:
        planned |= {"worker_extension_cls": WORKER_EXTENSION, "enable_sleep_mode": can_sleep}
    if share := memory_share(config, plan):
        planned["gpu_memory_utilization"] = share
    return planned | engine_options(config) | _room_for(plan.adapters)


def _room_for(adapters: tuple[VllmConfig, ...]) -> dict[str, Any]:
    """The most that any of them states, or else what they need."""
    if not adapters:
        return {}
    stated = {
        key: max(sizes)
        for key in ADAPTER_ROOM
        if (sizes := [size for each in adapters if isinstance(size := each.engine.get(key), int)])
    }
    names = {each.lora for each in adapters if each.lora}
    rank = max(stated.get("max_lora_rank", 0), *map(adapter_rank, names))
    at_once = stated.get("max_loras", min(len(names), ADAPTERS_A_BATCH))
    return {
        "enable_lora": True,
        "max_lora_rank": next((each for each in LORA_RANKS if each >= rank), LORA_RANKS[-1]),
        "max_loras": at_once,
        "max_cpu_loras": max(at_once, stated.get("max_cpu_loras", len(names))),
    }


def server_arguments(options: dict[str, Any]) -> Namespace:
    """Through the parser of `vllm serve`, which reads values such as 8k, and with the plugins that they name."""
    from vllm import AsyncEngineArgs
    from vllm.entrypoints.cli.serve import ServeSubcommand
    from vllm.reasoning import ReasoningParserManager
    from vllm.tool_parsers import ToolParserManager
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    def refuse(message: str) -> NoReturn:
        raise InputError(f"vLLM refuses an engine option: {message}")

    if "config" in options:
        raise InputError(NO_CONFIG_FILE)
    parser = ServeSubcommand().subparser_init(FlexibleArgumentParser().add_subparsers())
    parser.error = refuse
    known = {*vars(parser.parse_args([])), *(field.name for field in dataclasses.fields(AsyncEngineArgs))}
    if unknown := sorted(options.keys() - known):
        raise InputError(f"vLLM has no engine option {unknown[0]!r}. {suggest(unknown[0], sorted(known))}".rstrip("."))
    flags = {
        f"--{key.replace('_', '-')}={value if isinstance(value, str) else json.dumps(value)}": key
        for key, value in options.items()
        if not isinstance(value, bool | list | None)  # these are already what the parser would give
    }
    arguments: Namespace
    arguments, no_flag = parser.parse_known_args(list(flags))
    parsed = {key for flag, key in flags.items() if flag not in no_flag}
    vars(arguments).update({key: options[key] for key in options.keys() - parsed}, trust_request_chat_template=True)
    if arguments.tool_parser_plugin:
        ToolParserManager.import_tool_parser(arguments.tool_parser_plugin)
    if arguments.reasoning_parser_plugin:
        ReasoningParserManager.import_reasoning_parser(arguments.reasoning_parser_plugin)
    return arguments
