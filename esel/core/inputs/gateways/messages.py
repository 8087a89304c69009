"""Puts a logged request and its reply in the terms of chat completions.

Logs also hold OpenAI's Responses items, Anthropic's blocks and OpenTelemetry's parts. Whatever cannot be sent again
as it was raises ValueError.
"""

import math
from collections.abc import Iterator
from typing import Any

from esel.core.calls import LIMITS, Answer, Messages
from esel.core.inputs.conversations import as_tools
from esel.core.inputs.records import as_text, unpacked
from esel.core.inputs.request_settings import REQUEST_SETTINGS

TEXTS = ("text", "input_text", "output_text", "refusal")
THOUGHTS = ("reasoning", "thinking", "redacted_thinking")
CALLS = ("tool_call", "tool_use", "function_call")
RESULTS = ("tool_call_response", "tool_result", "function_call_output")
ROLES = {"developer": "system", "human": "user", "ai": "assistant", "model": "assistant"}
CUT_OFF = ("length", "max_tokens", "incomplete")
REDACTED = "redacted-by-litellm"
_ITEMS = (*TEXTS, *CALLS, *THOUGHTS)
_OTHER_NAMES = {"max_output_tokens": "max_tokens", "maxTokens": "max_tokens", "stop_sequences": "stop", "topP": "top_p"}
# Langfuse records these where a request did not give them, and some providers refuse them.
_DEFAULTS = {"top_p": 1, "frequency_penalty": 0, "presence_penalty": 0}


def first(fields: Any, *names: str) -> Any:
    """The first of these that is filled in."""
    if isinstance(fields, dict):
        for name in names:
            if (value := fields.get(name)) is not None and value != "":
                return value
    return None


def amount(value: Any) -> float | None:
    """A count, a time or a cost, which some exports write as text."""
    try:
        return number if not isinstance(value, bool) and 0 <= (number := float(value)) < math.inf else None
    except (TypeError, ValueError, OverflowError):
        return None


def turns_in(body: Any) -> Any:
    given = first(body, "messages", "input")
    return [{"role": "user", "content": given}] if isinstance(given, str) else given


def user_texts(body: Any) -> Iterator[str]:
    """Quickly, and whatever the request's form."""
    for turn in turns if isinstance(turns := turns_in(body), list) else ():
        if isinstance(turn, dict) and turn.get("role") == "user":
            content = turn.get("content") or turn.get("parts")
            if isinstance(content, list):
                content = "\n".join(str(first(part, "text", "content") or part) for part in content)
            yield str(content)


def request_of(body: dict[str, Any]) -> dict[str, Any]:
    """The `messages`, `tools`, `settings` and `fields` that it has."""
    if first(body, "previous_response_id", "conversation", "functions"):
        raise ValueError("it refers to what a provider stored, or has tools in a retired form")
    system = first(body, "system", "instructions")
    messages = _messages([*([{"role": "system", "content": system}] if system else []), *(turns_in(body) or ())])
    fields = body.get("fields") if isinstance(body.get("fields"), dict) else None
    contents = [each["content"] for each in messages]
    if not (any(contents) or fields) or REDACTED in contents:
        raise ValueError("its messages were not recorded")
    more = {"tools": _tools(unpacked(body.get("tools")) or []), "settings": _settings(body), "fields": fields}
    return {"messages": messages} | {key: value for key, value in more.items() if value}


def _messages(turns: list[Any]) -> Messages:
    messages: Messages = []
    for turn in turns:
        is_item = "role" not in turn and turn.get("type") in (*CALLS, *RESULTS, *THOUGHTS)
        for message in _turn({"role": "assistant", "content": [turn]} if is_item else turn):
            if is_item and "tool_calls" in message and messages and messages[-1]["role"] == "assistant":
                messages[-1]["tool_calls"] = [*messages[-1].get("tool_calls", ()), *message["tool_calls"]]
            else:
                messages.append(message)
    return messages


def _turn(turn: dict[str, Any]) -> Messages:
    """One message, after one for each tool's result that it holds."""
    role, content = ROLES.get(turn["role"], turn["role"]), first(turn, "content", "parts", "refusal")
    if role not in ("system", "user", "assistant", "tool") or turn.get("function_call"):
        raise ValueError(f"it has a turn of the role {role!r}, or a call in a retired form")
    calls, results, shown = [_call(each) for each in turn.get("tool_calls") or ()], [], []
    if not isinstance(content, list):
        content = [] if content is None else [as_text(content)]
    for part in ({"type": "text", "text": each} if isinstance(each, str) else each for each in content):
        if (kind := part.get("type")) in TEXTS:
            shown.append({"type": "text", "text": as_text(first(part, "text", "content", "refusal") or "")})
        elif kind in CALLS:
            calls.append(_call(part))
        elif kind in RESULTS:
            result, name = first(part, "response", "result", "content", "output"), _call_id(part)
            is_text = isinstance(result, list) and all(first(each, "type") in TEXTS for each in result)
            text = "\n".join(each["text"] for each in result) if is_text else as_text("" if result is None else result)
            results.append({"role": "tool", "tool_call_id": name, "content": text})
        elif kind not in THOUGHTS:
            shown.append(_image(part))
    if content and not (shown or calls):
        return results
    is_plain = all(part["type"] == "text" for part in shown)
    message = {"role": role, "content": "\n".join(part["text"] for part in shown) if is_plain else shown}
    message |= {key: turn[key] for key in ("name", "tool_call_id") if turn.get(key)}
    return [*results, message | {"content": message["content"] or None, "tool_calls": calls} if calls else message]


def _call_id(part: dict[str, Any]) -> str:
    return str(first(part, "call_id", "tool_use_id", "id") or "call00000")


def _call(call: dict[str, Any]) -> dict[str, Any]:
    if call.get("type") == "custom":
        return {key: call[key] for key in ("id", "type", "custom")}
    function = call.get("function") or call
    arguments = as_text(first(function, "arguments", "input", "args") or {})
    return {"id": _call_id(call), "type": "function", "function": {"name": function["name"], "arguments": arguments}}


def _image(part: dict[str, Any]) -> dict[str, Any]:
    """Only one that the log itself holds. An address may have expired, and no model should fetch it now."""
    image, source = part.get("image_url"), part.get("source") or part
    if image is None and (data := first(source, "data", "content")):
        image = f"data:{first(source, 'media_type', 'mime_type')};base64,{data}"
    image = image if isinstance(image, dict) else {"url": image}
    if not str(image.get("url")).startswith("data:image/"):
        raise ValueError(f"it has a part of the type {part.get('type')!r} that is not an image inside the log")
    return {"type": "image_url", "image_url": image}


def _tools(tools: list[dict[str, Any]]) -> list[dict[str, Any]]:
    wrapped = []
    for tool in tools:
        if (kind := tool.get("type") or "function") not in ("function", "custom"):
            raise ValueError(f"it uses a provider's own tool, {kind!r}")
        if isinstance(tool.get(kind), dict):
            wrapped.append({"type": kind, kind: tool[kind]})
        else:
            wrapped += as_tools([tool]) or [{"type": "function", "function": {"name": tool["name"]}}]
    return wrapped


def _settings(body: dict[str, Any]) -> dict[str, Any]:
    given = {_OTHER_NAMES.get(key, key): value for key, value in body.items()}
    form = first(body.get("text"), "format")
    if first(form, "type") == "json_schema":
        form = {"type": "json_schema", "json_schema": {key: each for key, each in form.items() if key != "type"}}
    given = {"response_format": form, "reasoning_effort": first(body.get("reasoning"), "effort")} | given
    settings: dict[str, Any] = {}
    for key, kinds in REQUEST_SETTINGS.items():
        value: Any = given.get(key)
        if isinstance(value, str):  # Langfuse keeps many of them as text
            value = amount(value) if int in kinds else unpacked(value, "[{")
        if isinstance(value, float):
            value = int(value) if value.is_integer() else value if math.isfinite(value) else None
        if type(value) in kinds and value not in (_DEFAULTS.get(key), "", [], {}) and (key not in LIMITS or value > 0):
            settings[key] = value
    if isinstance(choice := settings.get("tool_choice"), dict) and "function" not in choice:
        if "name" in choice:
            settings["tool_choice"] = {"type": "function", "function": {"name": choice["name"]}}
        elif choice.get("type") in ("auto", "any", "none"):
            settings["tool_choice"] = choice["type"].replace("any", "required")
    if settings.get("response_format", {}).get("type") in (None, "text"):
        settings.pop("response_format", None)
    return settings


def answer_of(reply: Any, usage: Any, cost: Any, seconds: Any) -> Answer | None:
    """`reply` is a whole response, a message, a list of messages or of parts, or text. None if it says nothing."""
    usage, ending = first(reply, "usage") or usage, first(reply, "stop_reason", "status")
    if isinstance(choices := first(reply, "choices"), list) and choices:
        reply, ending = choices[0].get("message"), choices[0].get("finish_reason")
    elif first(reply, "object") == "response":
        reply = reply.get("output")
    if first(reply, "role") or first(reply, "type") in CALLS or first(reply, "tool_calls"):
        reply = [reply if "type" in reply else {"role": "assistant"} | reply]
    if not (isinstance(reply, list) and all(first(each, "role") or first(each, "type") in _ITEMS for each in reply)):
        reply = [{"role": "assistant", "content": None if reply in (None, {}) else as_text(reply)}]
    elif all(each.get("type") in _ITEMS for each in reply):
        reply = [{"role": "assistant", "content": reply}]
    if not (messages := _messages(reply)):
        return None
    text, calls = messages[0]["content"], tuple(messages[0].get("tool_calls", ()))
    if isinstance(text, list) or text == REDACTED or not (calls or text.strip()):
        return None
    return Answer(
        text,
        truncated=(ending or reply[0].get("finish_reason")) in CUT_OFF,
        input_tokens=_tokens(usage, "prompt_tokens", "input_tokens", "input"),
        output_tokens=_tokens(usage, "completion_tokens", "output_tokens", "output"),
        cost=amount(cost) or amount(first(usage, "cost")) or None,  # gateways write 0 for a model with no price
        seconds=round(amount(seconds) or 0, 4) or None,
        tool_calls=calls,
    )


def _tokens(usage: Any, *names: str) -> int:
    return int(amount(first(usage, *names)) or 0)
