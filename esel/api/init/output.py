"""What every starter config is written and checked with."""

import math
from pathlib import Path

import yaml

from esel.core.errors import InputError

ENDPOINT = '{backend: openai, model: name, base_url: "http://127.0.0.1:8000/v1"}'


def quoted(text: str | list[str]) -> str:
    """On one line, whatever it holds."""
    return yaml.safe_dump(text, default_style='"', default_flow_style=True, allow_unicode=True, width=math.inf).strip()


def require_new(*paths: Path) -> None:
    for path in paths:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path}: this file exists, and was left as it is. Choose another name with --out.")


def obstacles(config: Path, overrides: dict[str, object]) -> list[str]:
    """What would stop a run."""
    from esel.live.workloads.from_config import ConfigWorkload

    try:
        ConfigWorkload(config, overrides)
    except InputError as error:
        return [f"Before it can run: {error}"]
    return []
