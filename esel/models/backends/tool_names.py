"""Providers refuse a tool whose name has a dot, so such names are sent in an allowed form and restored in the reply."""

import re
from collections.abc import Mapping
from typing import Any

from esel.core.calls import Request
from esel.core.hashing import digest

MAX_LENGTH = 64
_REFUSED = re.compile(r"[^a-zA-Z0-9_-]")
_NAMING = ("function", "custom")  # the keys whose object has a tool's name


def with_allowed_names(request: Request) -> tuple[dict[str, Any], dict[str, str]]:
    """The request's body, and the real name of each tool that goes by another in it."""
    body = {"messages": request.messages, **request.sampling}
    calls = [each["tool_calls"] for each in request.messages if "tool_calls" in each]
    if not (calls or "tools" in body):
        return body, {}
    names = dict.fromkeys(_names([body.get("tools"), calls]))
    allowed: dict[str, str] = {}
    for name in names:
        if (plain := _REFUSED.sub("_", name)[:MAX_LENGTH]) != name:
            taken = plain in names or plain in allowed.values()
            allowed[name] = f"{plain[: MAX_LENGTH - 9]}_{digest(name)[:8]}" if taken else plain
    if allowed:
        body |= {key: renamed(body[key], allowed) for key in ("messages", "tools", "tool_choice") if key in body}
    return body, {sent: name for name, sent in allowed.items()}


def _names(value: Any) -> list[str]:
    if isinstance(value, list):
        return [name for each in value for name in _names(each)]
    named = (value.get(key) for key in _NAMING) if isinstance(value, dict) else ()
    return [each["name"] for each in named if isinstance(each, dict) and isinstance(each.get("name"), str)]


def renamed(value: Any, names: Mapping[str, str], key: str = "") -> Any:
    """A part of a request or a reply, with these tools' names replaced. Their parameters are left alone."""
    if isinstance(value, list):
        return [renamed(each, names) for each in value]
    if not isinstance(value, dict):
        return value
    if key in _NAMING or value.get("role") == "tool":
        return value | {"name": names[name]} if isinstance(name := value.get("name"), str) and name in names else value
    return {inner: renamed(each, names, inner) for inner, each in value.items()}
