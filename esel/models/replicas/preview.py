"""For a dry run: the cluster that it plans for, and what the files on this machine show to be wrong with a model."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from esel.models.backends.checkpoints import ADAPTER_CONFIG, config_of, find, weight_bytes
from esel.models.backends.vllm_options import NO_CONFIG_FILE, SHARE_WITH_TURNS, engine_options
from esel.models.config.models import VllmConfig
from esel.models.replicas.placement import USUAL_NODE_GPUS, Node, needs_of
from esel.models.roster import Roster

# By Ray's names for them. Where a name covers several cards, this is the largest.
GPU_GIB = {
    "T4": 16,
    "A10G": 24,
    "L4": 24,
    "V100": 32,
    "A100-40G": 40,
    "L40S": 48,
    "A100": 80,
    "A100-80G": 80,
    "H100": 94,
    "H20": 141,
    "H200": 141,
    "B200": 192,
}
USUAL_GPU_GIB = 80


def planned_nodes(roster: Roster, gpus: int) -> list[Node]:
    """Nodes of 8 GPUs, or of more if a model needs more, with every accelerator that the models ask for."""
    needs = needs_of(roster).values()
    size, kinds = max(USUAL_NODE_GPUS, fewest_gpus(roster)), frozenset(filter(None, (n.accelerator for n in needs)))
    return [Node(str(first), count := min(size, gpus - first), count, kinds) for first in range(0, gpus, size)]


def fewest_gpus(roster: Roster) -> int:
    return math.ceil(max((need.gpus for need in needs_of(roster).values()), default=0))


def files_of(roster: Roster, config: VllmConfig) -> Path | None:
    return find(config.model, config.revision, roster.folder, config.engine.get("download_dir"))


def file_warnings(roster: Roster, nodes: Sequence[Node]) -> Iterator[str]:
    kinds = {kind for node in nodes for kind in node.accelerators}
    for name, config in roster.models.items():
        if not isinstance(config, VllmConfig):
            continue
        place = roster.places[name]
        if "config" in config.engine:
            yield f"{place}: {NO_CONFIG_FILE}."
        if _is_missing(roster.folder, config.model, is_path=config.model.startswith((".", "/"))):
            yield f"{place}: there is no folder {config.model} on this machine."
        if config.lora and _is_missing(roster.folder, config.lora, is_path=config.lora.count("/") != 1):
            yield f"{place}: there is no adapter at {config.lora} on this machine."
        elif (
            config.lora and (folder := roster.folder / config.lora).is_dir() and not (folder / ADAPTER_CONFIG).exists()
        ):
            yield f"{place}: {config.lora} is no adapter, since it has no {ADAPTER_CONFIG}."
        if config.gpus and (files := files_of(roster, config)) and (excess := _too_large(config, files, kinds)):
            yield f"{place}: {excess}"


def _is_missing(start: Path, name: str, *, is_path: bool) -> bool:
    """A name with one slash is taken for the hub's, unless its first part is a folder."""
    is_path |= name.startswith((".", "/")) or name.count("/") > 1 or ("/" in name and (start / name).parent.is_dir())
    return is_path and "://" not in name and not (start / name).exists()


def _too_large(config: VllmConfig, files: Path, kinds: set[str]) -> str | None:
    """By its weights alone. vLLM loads a checkpoint of 32 bits in 16, unless it is told not to."""
    options, stated = engine_options(config), config_of(files)
    if (size := weight_bytes(files)) is None or options.keys() & {"quantization", "cpu_offload_gb"}:
        return None
    if "float32" in (stated.get("dtype"), stated.get("torch_dtype")) and options.get("dtype") not in (
        "float",
        "float32",
    ):
        size //= 2
    known = [GPU_GIB.get(kind) for kind in ([config.accelerator] if config.accelerator else kinds)]
    if config.accelerator and None in known:
        return None
    card = max(filter(None, known), default=USUAL_GPU_GIB)
    share = options.get("gpu_memory_utilization", SHARE_WITH_TURNS)
    room = card * float(share) * max(1, config.gpus) / config.parallel_size("data")
    if size / 2**30 <= room:
        return None
    return (
        f"its weights take {size / 2**30:,.0f} GiB, and with gpus: {config.gpus:g} it has {room:,.0f} GiB "
        f"on GPUs of {card} GiB. Raise gpus, or name a larger accelerator."
    )
