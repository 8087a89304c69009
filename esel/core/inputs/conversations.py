"""Reads conversations and tools, in the shapes that data sets and providers give them, as the chat protocol's."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

Turn = dict[str, Any]

_SPEAKERS, _TEXTS = ("role", "from", "speaker"), ("content", "value", "text", "parts")
_ROLES = {
    **dict.fromkeys(("human", "prompter", "customer"), "user"),
    **dict.fromkeys(("gpt", "chatgpt", "model", "bot", "ai"), "assistant"),
}
_PROTOCOL = ("name", "tool_calls", "tool_call_id")
# BFCL and others write Python's names for types, which JSON Schema does not have.
_TYPES = {
    "dict": "object",
    "float": "number",
    "tuple": "array",
    "list": "array",
    "int": "integer",
    "str": "string",
    "bool": "boolean",
}


def turns_of(value: Any) -> list[Turn] | None:
    """With a `role` and a `content` each. None if the value is not a conversation."""
    if not (isinstance(value, list) and value and all(isinstance(each, dict) for each in value)):
        return None
    turns = [turn for each in value if (turn := _turn(each))]
    return _with_calls(turns) if len(turns) == len(value) else None


def _turn(given: dict[str, Any]) -> Turn | None:
    speaker, content = (
        next((given[key] for key in keys if given.get(key) is not None), None) for keys in (_SPEAKERS, _TEXTS)
    )
    if not isinstance(speaker, str) or (content is None and not given.get("tool_calls")):
        return None
    if isinstance(content, list) and all(isinstance(part, dict) and part.keys() == {"text"} for part in content):
        content = "".join(str(part["text"]) for part in content)
    turn = {"role": _ROLES.get(speaker.lower(), speaker.lower()), "content": content}
    return {
        key: value for key, value in (turn | {key: given.get(key) for key in _PROTOCOL}).items() if value is not None
    }


def _with_calls(turns: list[Turn]) -> list[Turn]:
    """ShareGPT gives a tool call and its result roles of their own, and no ids."""
    for at, turn in enumerate(turns):
        if turn["role"] == "function_call":
            with suppress(ValueError, TypeError, LookupError):
                call = json.loads(turn["content"])
                function = {"name": call["name"], "arguments": json.dumps(call["arguments"], ensure_ascii=False)}
                turn = {"tool_calls": [{"id": f"call{at:05}", "type": "function", "function": function}]}
            turns[at] = turn | {"role": "assistant"}
        elif turn["role"] == "observation":
            calls = turns[at - 1].get("tool_calls")
            turns[at] = turn | ({"role": "tool", "tool_call_id": calls[0].get("id")} if calls else {"role": "user"})
    return turns


def text_in(content: Any) -> str:
    """A message's words, without its images or other parts."""
    parts = content if isinstance(content, list) else [content]
    texts = (part.get("text") if isinstance(part, dict) else part for part in parts)
    return "\n".join(text for text in texts if text and isinstance(text, str))


def _last_request(turns: list[Turn]) -> int:
    return max((at + 1 for at, turn in enumerate(turns) if turn["role"] != "assistant"), default=0)


def asked(value: Any) -> list[Turn] | None:
    """The conversation without the reply that ends it, if one does."""
    return turns[: _last_request(turns)] if (turns := turns_of(value)) else None


def reply(value: Any) -> Any:
    """The tool calls or the text of the reply that ends it."""
    last = turns[_last_request(turns) :][-1:] if (turns := turns_of(value)) else []
    return (last[0].get("tool_calls") or last[0].get("content")) if last else None


def transcript(value: Any) -> str | None:
    """As a judge reads it, with its tool calls, and with a mark in the place of each image."""
    return "\n\n".join(f"{turn['role']}: {_said(turn)}" for turn in turns) if (turns := turns_of(value)) else None


def _said(turn: Turn) -> str:
    content = turn.get("content")
    parts = [*(content if isinstance(content, list) else [content]), turn.get("tool_calls")]
    shown = (part.get("text", f"[{part.get('type')}]") if isinstance(part, dict) else part for part in parts)
    return "\n".join(each if isinstance(each, str) else json.dumps(each, ensure_ascii=False) for each in shown if each)


def as_tools(value: Any) -> list[dict[str, Any]] | None:
    """Each with a JSON Schema in `parameters`. None if the value is not a list of tools."""
    if not (isinstance(value, list) and all(isinstance(each, dict) for each in value)):
        return None
    functions = [each["function"] if isinstance(each.get("function"), dict) else each for each in value]
    if not all(
        isinstance(each.get("name"), str) and {"description", "parameters", "input_schema"} & each.keys()
        for each in functions
    ):
        return None
    return [{"type": "function", "function": _function(each)} for each in functions]


def _function(given: dict[str, Any]) -> dict[str, Any]:
    schema = given.get("parameters") or given.get("input_schema")
    if (
        isinstance(schema, dict)
        and all(isinstance(each, dict) for each in schema.values())
        and "properties" not in schema
    ):
        schema = {"type": "object", "properties": schema}  # only the parameters, by name
    kept = {key: given.get(key) for key in ("name", "description", "strict")} | {"parameters": _schema(schema)}
    return {key: value for key, value in kept.items() if value is not None}


def _schema(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    schema = dict(value)
    if isinstance(kind := schema.get("type"), str):
        schema["type"] = _TYPES.get(kind, kind)
        if kind == "any":
            del schema["type"]
    if isinstance(schema.get("properties"), dict):
        schema["properties"] = {name: _schema(each) for name, each in schema["properties"].items() if each is not None}
    return schema | ({"items": _schema(schema["items"])} if "items" in schema else {})


# What may end a field's dotted path, as in `messages.asked`.
VIEWS: dict[str, Callable[[Any], Any]] = {view.__name__: view for view in (asked, reply, transcript, as_tools)}
