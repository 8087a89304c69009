"""Keys that some providers want and others refuse: labels of a request, and another model's notes in a conversation."""

import re
from collections.abc import Set
from typing import Any

from esel.core.calls import Failure, Fault
from esel.models.backends.replies import MESSAGE_LISTS

LABELS = ("user", "safety_identifier", "prompt_cache_key", "prompt_cache_retention")
_OF_REQUESTS = {"stream_options", *LABELS}
_OF_TURNS = {"reasoning_content", "reasoning", "extra_content", *MESSAGE_LISTS}  # and of their tool calls
_NAMED = re.compile(r"""(?:['"`.]|: )(\w+)\b|\b(\w+_\w+)""")  # a plain word counts only where it is set apart


def refused_keys(body: dict[str, Any], failure: Failure) -> set[str]:
    """Those of them that the request has, and that its error names."""
    if failure.fault is not Fault.REJECTED or failure.status not in (400, 422):
        return set()
    named = {failure.param, *(quoted or joined for quoted, joined in _NAMED.findall(failure.message))}
    turns = [turn for turn in body["messages"] if turn.get("role") == "assistant"]
    inner = {key for turn in turns for part in (turn, *_calls(turn)) for key in part}
    return {key for key in (_OF_REQUESTS & body.keys()) | (_OF_TURNS & inner) if key in named}


def without_keys(body: dict[str, Any], keys: Set[str]) -> dict[str, Any]:
    if not keys:
        return body

    def less(part: dict[str, Any], optional: Set[str] = _OF_TURNS) -> dict[str, Any]:
        kept = {key: value for key, value in part.items() if not (key in keys and key in optional)}
        return kept | {"tool_calls": list(map(less, calls))} if (calls := _calls(part)) else kept

    return less(body, _OF_REQUESTS) | {"messages": list(map(less, body["messages"]))}


def _calls(turn: dict[str, Any]) -> list[dict[str, Any]]:
    calls = turn.get("tool_calls")
    return calls if isinstance(calls, list) and all(isinstance(call, dict) for call in calls) else []
