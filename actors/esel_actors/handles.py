"""What every handle on a model's actors needs: the model's description, and Ray's errors as esel's own."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import SecretStr
from ray.exceptions import ActorUnavailableError, ActorUnschedulableError, RayError

from esel.core.errors import describe
from esel.models.config.models import LocalModelConfig, ModelConfig
from esel.models.workers import ReplicaDied

HUB_TOKEN = "HF_TOKEN"


@dataclass(frozen=True)
class ModelSpec:
    """All that an actor needs to load a model. It travels as a call's argument, which Ray neither logs nor keeps."""

    config: ModelConfig
    place: str
    folder: Path
    environment: Mapping[str, SecretStr]

    @property
    def is_local_folder(self) -> bool:
        return isinstance(self.config, LocalModelConfig) and os.path.isdir(self.folder / self.config.model)

    def adopt(self) -> None:
        os.environ.update({name: value.get_secret_value() for name, value in self.environment.items()})
        with suppress(OSError):
            os.chdir(self.folder)  # for a model given by a relative path; other nodes may lack the folder


async def reply(reference: Any) -> Any:
    try:
        return await reference
    except RayError as error:
        raise ReplicaDied(gist(error)) from None


def gist(error: RayError) -> str:
    """Ray's accounts of a death run to a page."""
    text = describe(error)
    if isinstance(error, ActorUnavailableError):
        return "its process or its node cannot be reached"
    if isinstance(error, ActorUnschedulableError) or re.search(r"node (has died|was terminated)", text):
        return "its node is gone"
    detail = re.search(r"Worker exit detail: (.*?)(\. |$)", text)
    return f"its process died ({detail[1][:200] if detail else text[-200:].rstrip('.')})"
