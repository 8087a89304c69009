"""What a model's files say of it: its size, its adapter's rank, and which other checkpoints could share its engine."""

import hashlib
import importlib.util
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from esel.core.hashing import digest
from esel.models.config.models import VllmConfig
from esel.models.config.vllm_keys import ADAPTER_ROOM

INDEX, SINGLE_FILE, ADAPTER_CONFIG = "model.safetensors.index.json", "model.safetensors", "adapter_config.json"
# All that an engine reads once, at its start: configs, the tokenizer, templates and sampling defaults.
SETTINGS = (
    "config.json",
    "params.json",
    "generation_config.json",
    "*processor_config.json",
    "*quant*config.json",
    "*token*.json",
    "tekken.json",
    "vocab.*",
    "merges.txt",
    "*.model",
    "*.model.v*",
    "*.tiktoken",
    "*.jinja",
    "chat_template.json",
    "additional_chat_templates/*",
)
# Keys of those files that record how they were saved.
INCIDENTAL = ("_name_or_path", "name_or_path", "transformers_version", "_from_model_config", "use_cache")
# With one of these keys, an engine holds something that reloading the checkpoint would not restore, or not check.
CONFIG_BARS_RELOAD = ("quantization_config", "compression_config", "auto_map")
OPTIONS_BAR_RELOAD = (
    "cpu_offload_gb",
    "data_parallel_size",
    "enable_eplb",
    "enable_lora",
    "hf_config_path",
    "hf_overrides",
    "kv_offloading_size",
    "kv_transfer_config",
    "model",
    "model_weights",
    "quantization",
    "revision",
    "speculative_config",
    "worker_cls",
    "worker_extension_cls",
)


def base_key(config: VllmConfig) -> str:
    """Equal for models that can answer side by side on one engine: a model and its adapters."""
    return digest([config.model, config.revision, _engine_key(config)])


def _engine_key(config: VllmConfig) -> list[object]:
    engine = {key: value for key, value in config.engine.items() if key not in ADAPTER_ROOM}
    return [config.gpus, config.accelerator, engine]


def find(name: str, revision: str | None = None, start: Path = Path(), cache: object = None) -> Path | None:
    """The folder with that name, or what the hub's cache on this machine has of that model."""
    return _snapshot(name, revision, start, cache, None)


def fetch(config: VllmConfig, start: Path = Path(), *, weights: bool) -> Path | None:
    """Download its small files, and perhaps its weights. On any failure vLLM is left to try, and to say why."""
    where = config.model, config.revision, start, config.engine.get("download_dir")
    folder = _snapshot(*where, [*SETTINGS, INDEX])
    if folder and weights and _reads_plain_files(config) and not (folder / "params.json").exists():
        return _snapshot(*where, [path.name for path in _weight_files(folder)])
    return folder


def _snapshot(name: str, revision: str | None, start: Path, cache: object, wanted: list[str] | None) -> Path | None:
    with suppress(Exception):  # the hub's client has errors of many kinds
        if (start / name).is_dir():
            return (start / name).absolute()
        if name.count("/") == 1 and importlib.util.find_spec("huggingface_hub"):
            from huggingface_hub import snapshot_download, try_to_load_from_cache

            place: dict[str, Any] = {"revision": revision, "cache_dir": cache}
            if wanted:
                return Path(snapshot_download(name, allow_patterns=wanted, **place))
            return (
                Path(str(cached)).parent if (cached := try_to_load_from_cache(name, "config.json", **place)) else None
            )
    return None


def _reads_plain_files(config: VllmConfig) -> bool:
    return config.engine.get("load_format", "auto") in ("auto", "safetensors")


def _json_in(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(found := json.loads(path.read_bytes()), dict):
            return found
    return {}


def _weight_files(folder: Path) -> list[Path]:
    shards = _json_in(folder / INDEX).get("weight_map")
    return [folder / str(name) for name in (sorted({*shards.values()}) if isinstance(shards, dict) else [SINGLE_FILE])]


def weight_bytes(folder: Path) -> int | None:
    """From the files, or from their index if they have not been downloaded."""
    with suppress(OSError):
        return sum(path.stat().st_size for path in _weight_files(folder))
    with suppress(LookupError, TypeError, ValueError):
        return int(_json_in(folder / INDEX)["metadata"]["total_size"])
    return None


def config_of(folder: Path) -> dict[str, Any]:
    return _json_in(folder / "config.json")


def is_gpt_oss(folder: Path) -> bool:
    """vLLM knows it by its architecture, whatever a copy is called, and lets it reason with no parser named."""
    return config_of(folder).get("model_type") == "gpt_oss"


def adapter_rank(name: str) -> int:
    """0 if it cannot be read, which vLLM reports when the adapter is added."""
    with suppress(TypeError, ValueError, AttributeError):
        if folder := _snapshot(name, None, Path(), None, [ADAPTER_CONFIG]):
            stated = _json_in(folder / ADAPTER_CONFIG)
            return max(map(int, [stated.get("r", 0), *(stated.get("rank_pattern") or {}).values()]))
    return 0


def family_of(config: VllmConfig, folder: Path | None) -> str | None:
    """Equal for models whose engines would differ only in the values of their weights. None if it must not reload."""
    if folder is None or config.lora or not _reads_plain_files(config) or (folder / "params.json").exists():
        return None
    stated = config_of(folder)
    barred = [*map(stated.get, CONFIG_BARS_RELOAD), *map(config.engine.get, OPTIONS_BAR_RELOAD)]
    if not stated or any(barred) or (config.engine.get("trust_remote_code") and any(folder.glob("*.py"))):
        return None
    try:
        files = {path.relative_to(folder).as_posix(): _essence(path) for each in SETTINGS for path in folder.glob(each)}
    except OSError:
        return None
    return digest([_engine_key(config), files])


def _essence(path: Path) -> str:
    """The order of a file's keys counts, since it can decide a token's number."""
    content = path.read_bytes()
    if path.name.endswith("config.json") and (stated := _json_in(path)):
        content = json.dumps({key: stated[key] for key in sorted(stated) if key not in INCIDENTAL}).encode()
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class ReloadableWeights:
    """A checkpoint that an engine may reload."""

    folder: Path
    family: str
    tensors: dict[str, tuple[str, tuple[int, ...]]]  # the type and shape of each
    files: tuple[Path, ...]

    @classmethod
    def of(cls, config: VllmConfig, folder: Path | None) -> "ReloadableWeights | None":
        if folder is None or (family := family_of(config, folder)) is None:
            return None
        files, tensors = _weight_files(folder), dict[str, tuple[str, tuple[int, ...]]]()
        if not (folder / INDEX).exists() and len(list(folder.glob("*.safetensors"))) > 1:  # vLLM would read them all
            return None
        try:
            for path in files:
                with path.open("rb") as file:
                    header = json.loads(file.read(min(int.from_bytes(file.read(8), "little"), 1 << 27)))
                header.pop("__metadata__", None)
                tensors |= {name: (each["dtype"], tuple(each["shape"])) for name, each in header.items()}
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None
        return cls(folder, family, tensors, tuple(files))

    def can_replace(self, other: "ReloadableWeights") -> bool:
        return (self.family, self.tensors) == (other.family, other.tensors)


def read_ahead(folder: Path) -> None:
    """Bring its weights into the page cache."""
    buffer = bytearray(1 << 24)
    for path in _weight_files(folder):
        with suppress(OSError), path.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
