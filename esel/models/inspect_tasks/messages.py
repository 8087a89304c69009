"""What esel and the process that runs an Inspect task tell each other. None of it needs Inspect."""

import asyncio
import pickle
import struct
from pathlib import Path
from typing import Any, NamedTuple

from esel.core.calls import Messages, Response

_LENGTH = struct.Struct("!Q")


class TaskSpec(NamedTuple):
    name: str  # FILE@TASK, or one that an installed package has
    args: dict[str, Any]
    score: str | None
    folder: Path  # where a relative path starts
    aliases: dict[str, str]  # the config's model for each name that the task may ask for


class SampleInfo(NamedTuple):
    id: str
    messages: Messages  # its input, as text
    gold: str
    metadata: dict[str, Any]
    fingerprint: str


class TaskInfo(NamedTuple):
    fingerprint: str  # of its code and arguments
    epochs: int
    samples: list[SampleInfo]


class Evaluation(NamedTuple):
    """The first message to a process that is to run samples."""

    spec: TaskSpec
    slots: dict[str, int]  # how many samples each candidate may have under way
    roles: list[str]  # the models that are no candidates
    logs: Path


class Begin(NamedTuple):
    episode: str
    model: str
    sample: str
    messages: Messages


class Ask(NamedTuple):
    number: int
    episode: str
    epoch: int
    model: str
    messages: Messages
    sampling: dict[str, Any]
    is_scoring: bool


class Tell(NamedTuple):
    number: int
    response: Response | None  # None if the call will not be made


class Ended(NamedTuple):
    episode: str
    score: float | None = None
    text: str = ""
    error: str = ""  # why there is no score
    time_limit: float | None = None  # in seconds, if it ran out


class Refusal(NamedTuple):
    """The task cannot be run as the config has it."""

    reason: str


def packed(message: object) -> bytes:
    body = pickle.dumps(message)
    return _LENGTH.pack(len(body)) + body


async def received(reader: asyncio.StreamReader) -> Any:
    """None once the other side has gone."""
    try:
        (length,) = _LENGTH.unpack(await reader.readexactly(_LENGTH.size))
        return pickle.loads(await reader.readexactly(length))
    except (asyncio.IncompleteReadError, ConnectionError):
        return None
