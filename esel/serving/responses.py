"""Reads a request to `/v1/responses` as the chat request that means the same."""

from typing import Any

from pydantic import BaseModel, ConfigDict

from esel.core.calls import Messages
from esel.models.backends.optional_keys import LABELS
from esel.serving.errors import invalid, unsupported
from esel.serving.protocol import NOT_STORED, ONLY, TOOL_TYPES, ChatRequest, Tokens, checked, read_chat

SAME = ("fields", "stream", "temperature", "top_p", "top_logprobs", "parallel_tool_calls", "metadata", *LABELS)
STATELESS: dict[str, tuple[list[Any], str]] = ONLY | {
    "previous_response_id": ([], NOT_STORED),
    "conversation": ([], NOT_STORED),
    "prompt": ([], NOT_STORED),
    "background": ([False], NOT_STORED),
    "truncation": (["disabled"], "a conversation is never shortened."),
}
LOGPROBS = "message.output_text.logprobs"
CALLS = {"function_call": ("function", "arguments"), "custom_tool_call": ("custom", "input")}


class _ResponsesBody(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    model: Any = None
    input: str | list[dict[str, Any]] = ""
    instructions: str = ""
    tools: list[dict[str, Any]] = []
    tool_choice: str | dict[str, Any] = ""
    max_output_tokens: Tokens = 1
    text: dict[str, Any] = {}
    reasoning: dict[str, Any] = {}
    include: list[str] = []
    stream_options: dict[str, Any] = {}


def read_responses(body: dict[str, Any]) -> ChatRequest:
    chat = {key: body[key] for key in SAME if key in body}
    checked({key: value for key, value in body.items() if key not in chat}, _ResponsesBody, STATELESS)
    given, text, reasoning = body.get("input", []), body.get("text", {}), body.get("reasoning", {})
    if not (given or chat.get("fields")):
        raise invalid("input", "Give `input`, or the task's fields under `fields`.")
    system = [{"role": "system", "content": body["instructions"]}] if body.get("instructions") else []
    chat |= {
        "messages": system + _messages([{"role": "user", "content": given}] if isinstance(given, str) else given),
        "tools": [_tool(tool, f"tools[{number}]") for number, tool in enumerate(body.get("tools", ()))],
        "tool_choice": _tool_choice(body.get("tool_choice")),
        "max_tokens": body.get("max_output_tokens"),
        "response_format": _response_format(text.get("format")),
        "verbosity": text.get("verbosity"),
        "reasoning_effort": reasoning.get("effort"),
        "logprobs": LOGPROBS in body.get("include", ()) or bool(chat.get("top_logprobs")) or None,
    }
    request = read_chat({key: value for key, value in chat.items() if value is not None})
    for name, taken in {"reasoning": ("effort",), "text": ("format", "verbosity")}.items():
        for key in (key for key, value in body.get(name, {}).items() if value is not None and key not in taken):
            if key not in ("summary", "generate_summary"):  # the reasoning itself is given in its place
                raise unsupported(f"{name}.{key}", "chat completions, which the members speak, have no such setting.")
            request.ignored.append(f"{name}.{key}")
    return request


def _messages(items: list[dict[str, Any]]) -> Messages:
    """The reasoning, text and calls of one turn are separate items, and become one message."""
    messages: Messages = []
    is_open = False  # the last message is the assistant's, and its turn may go on

    def turn() -> dict[str, Any]:
        if not is_open:
            messages.append({"role": "assistant", "content": None})
        return messages[-1]

    for number, item in enumerate(items):
        kind, param = str(item.get("type") or "message"), f"input[{number}]"
        if kind in CALLS:
            form, key = CALLS[kind]
            call = {"id": item.get("call_id"), "type": form, form: {"name": item.get("name"), key: item.get(key)}}
            turn().setdefault("tool_calls", []).append(call)
        elif kind.removesuffix("_output") in CALLS:
            output = _content(item.get("output"), f"{param}.output")
            messages.append({"role": "tool", "tool_call_id": item.get("call_id"), "content": output})
        elif kind == "reasoning":
            parts = _content(item.get("content") or [], f"{param}.content")
            turn()["reasoning_content"] = "".join(part.get("text") or "" for part in parts if isinstance(part, dict))
        elif kind != "message":
            raise unsupported(param, NOT_STORED if kind == "item_reference" else f"no member takes a {kind!r:.80}.")
        elif item.get("role") == "assistant" and not (is_open and messages[-1]["content"]):
            turn()["content"] = _content(item.get("content"), f"{param}.content")
        else:
            messages.append({"role": item.get("role"), "content": _content(item.get("content"), f"{param}.content")})
        is_open = messages[-1]["role"] == "assistant"
    return messages


def _content(content: Any, param: str) -> Any:
    if isinstance(content, str):
        return content
    if not (isinstance(content, list) and all(isinstance(part, dict) for part in content)):
        raise invalid(param, f"`{param}` must be text, or a list of parts.")
    return [_part(part, param) for part in content]


def _part(part: dict[str, Any], param: str) -> dict[str, Any]:
    if (kind := part.get("type")) == "input_image":
        detail = {"detail": part["detail"]} if part.get("detail") else {}
        return {"type": "image_url", "image_url": {"url": part.get("image_url"), **detail}}
    text = part.get("refusal" if kind == "refusal" else "text")
    if kind not in ("input_text", "output_text", "reasoning_text", "text", "refusal") or not isinstance(text, str):
        raise unsupported(param, f"members take text and images, and this part is {kind!r:.80}.")
    return {"type": "text", "text": text}


def _tool(tool: Any, param: str) -> dict[str, Any]:
    if not isinstance(tool, dict) or (kind := tool.get("type")) not in TOOL_TYPES:
        raise unsupported(param, "this server runs no tools of its own, so give a function or a custom tool.")
    about = {key: value for key, value in tool.items() if key != "type" and value is not None}
    if isinstance(form := about.get("format"), dict) and form.get("type") == "grammar":
        about["format"] = _nested(form)
    return {"type": kind, kind: about}


def _tool_choice(choice: Any) -> Any:
    if not isinstance(choice, dict):
        return choice
    if choice.get("type") == "allowed_tools" and isinstance(tools := choice.get("tools"), list):
        return _nested(choice | {"tools": [_tool(tool, "tool_choice") for tool in tools]})
    return _tool(choice, "tool_choice")


def _response_format(form: Any) -> Any:
    kind = form.get("type") if isinstance(form, dict) else None
    return None if kind == "text" else _nested(form) if kind == "json_schema" else form


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    """Chat completions keep an object's other keys under the name of its type."""
    return {"type": flat["type"], flat["type"]: {key: value for key, value in flat.items() if key != "type"}}
