"""Finds the conversation in a task, with the tools that it offers and the reply that ends it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from esel.core.inputs.conversations import as_tools, asked, turns_of
from esel.core.inputs.records import Record, is_blank, unpacked
from esel.core.inputs.words import squeezed

NAMES = ("messages", "turns", "conversation", "conversations", "input", "prompt", "question", "contents")
TOOL_NAMES = ("tools", "functions", "function")


class Chat(NamedTuple):
    field: str
    messages: str  # the path of what a candidate is sent
    reply: str | None  # the path of the reply, if every conversation ends in one
    has_later_parts: bool  # which only a harness that plays the other side could ask


def find_chat(records: Sequence[Record], paths: Iterable[str]) -> Chat | None:
    """Any field may hold it, at any depth. Of several, the one with the most usual name is taken."""
    for field in sorted(paths, key=lambda path: (*NAMES, _last(path)).index(_last(path))):
        for path in (field, f"{field}.0"):
            if not all(asked(unpacked(record.get(path))) for record in records):
                continue
            given = [unpacked(record.get(path)) for record in records]
            answered = [len(asked(turns) or ()) < len(turns_of(turns) or ()) for turns in given]
            is_ready = not any(answered) and all(_is_protocol(turn) for turns in given for turn in turns)
            later = path != field and any(record.get(f"{field}.1") for record in records)
            return Chat(field, path if is_ready else f"{path}.asked", f"{path}.reply" if all(answered) else None, later)
    return None


def find_tools(records: Sequence[Record], paths: Iterable[str]) -> tuple[str, str] | None:
    """The field, and the path that gives its tools as the protocol has them."""
    for field in (path for path in paths if _last(path) in TOOL_NAMES):
        given = [tools for record in records if not is_blank(tools := unpacked(record.get(field)))]
        if given and all(map(as_tools, given)):
            is_ready = all(as_tools(tools) == [_wrapped(tool) for tool in tools] for tools in given)
            return field, field if is_ready else f"{field}.as_tools"
    return None


def _last(path: str) -> str:
    return squeezed(path.rpartition(".")[2])


def _is_protocol(turn: dict[str, Any]) -> bool:
    return turn.get("role") in ("system", "developer", "user", "assistant", "tool") and bool(
        {"content", "tool_calls"} & turn.keys()
    )


def _wrapped(tool: dict[str, Any]) -> dict[str, Any]:
    return tool if "type" in tool else {"type": "function", "function": tool}
