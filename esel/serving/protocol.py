"""A request in OpenAI's chat completions protocol. Each key is passed on, refused by name, or a mere label."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from esel.core.calls import Messages
from esel.models.backends.replies import MAX_TOKENS
from esel.models.backends.wire import decoded
from esel.serving.errors import invalid, unsupported

ROLES = ("system", "developer", "user", "assistant", "tool")
TOOL_TYPES = ("function", "custom")
NOT_STORED = "this server stores nothing. Send the whole conversation with each request."
REFUSED = {
    "functions": "give `tools` in its place.",
    "function_call": "give `tool_choice` in its place.",
    "audio": "replies are text.",
    "web_search_options": "this server runs no tools of its own.",
}
# These may have only the values that ask for nothing.
ONLY: dict[str, tuple[list[Any], str]] = {
    "n": ([1], "a request gets one reply."),
    "store": ([False], NOT_STORED),
    "modalities": ([["text"]], "replies are text."),
    "service_tier": (["auto", "default"], "each member is called in the tier that it was priced in."),
}

Tokens = Annotated[int, Field(gt=0, le=MAX_TOKENS)]


class Options(BaseModel):
    """What a client may set for the members. Other keys could change what a call costs, or which model takes it."""

    model_config = ConfigDict(strict=True, extra="forbid")

    tools: list[dict[str, Any]] | None = None
    tool_choice: Literal["none", "auto", "required"] | dict[str, Any] | None = None
    parallel_tool_calls: bool | None = None
    response_format: dict[str, Any] | None = None
    stop: str | list[str] | None = None
    max_tokens: Tokens | None = None
    max_completion_tokens: Tokens | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    seed: int | None = None
    frequency_penalty: float | None = None
    presence_penalty: float | None = None
    repetition_penalty: float | None = None
    logit_bias: dict[str, float] | None = None
    logprobs: bool | None = None
    top_logprobs: int | None = None
    reasoning_effort: str | None = None
    verbosity: str | None = None
    user: str | None = None
    safety_identifier: str | None = None
    prompt_cache_key: str | None = None
    prompt_cache_retention: str | None = None


class _PlainBody(BaseModel):
    """Checked apart from the options, which most requests lack and whose defaults take time to fill in."""

    model_config = Options.model_config

    model: Any = None
    messages: Messages | None = None
    fields: dict[str, Any] | None = None
    stream: bool | None = None
    stream_options: dict[str, Any] | None = None
    metadata: Any = None


class _Body(_PlainBody, Options):
    pass


_OPTIONS = frozenset(Options.model_fields)


@dataclass(slots=True)
class ChatRequest:
    messages: Messages
    fields: dict[str, Any]
    options: dict[str, Any]
    stream: bool
    wants_usage: bool  # in a stream
    ignored: list[str]  # labels that no member is sent, and on which no reply depends
    size: int = 0  # of its body, in bytes


def read_body(raw: bytes) -> dict[str, Any]:
    """A null is as good as no key."""
    try:
        body = decoded(raw, finite=True)
    except (ValueError, RecursionError) as error:
        raise invalid(None, f"The body is not valid JSON in UTF-8 ({error}).") from None
    if not isinstance(body, dict):
        raise invalid(None, "The body must be a JSON object.")
    return {key: value for key, value in body.items() if value is not None}


def checked(body: dict[str, Any], shape: type[BaseModel], only: dict[str, tuple[list[Any], str]]) -> dict[str, Any]:
    """The body, less the keys that ask for nothing."""
    for key in only.keys() & body.keys():
        if body[key] not in only[key][0]:
            raise unsupported(key, only[key][1])
        body = {other: value for other, value in body.items() if other != key}
    try:
        shape.model_validate(body)
    except ValidationError as error:
        fault = error.errors()[0]
        first, *way = fault["loc"] or ("body",)
        param = "".join([str(first), *(f"[{step}]" for step in way if isinstance(step, int))])
        if fault["type"] == "extra_forbidden":
            why = REFUSED.get(param, "this server does not pass it on. If members take it, put it in their sampling.")
            raise unsupported(param, why) from None
        raise invalid(param, f"`{param}` {fault['msg'].removeprefix('Input ')}.") from None
    return body


def read_chat(body: dict[str, Any]) -> ChatRequest:
    body = checked(body, _PlainBody if _OPTIONS.isdisjoint(body) else _Body, ONLY)
    messages, fields = body.get("messages", []), body.get("fields", {})
    if not (messages or fields):
        raise invalid("messages", "Give at least one message, or the task's fields under `fields`.")
    for number, message in enumerate(messages):
        check_message(message, f"messages[{number}]")
    options = {key: value for key, value in body.items() if key in _OPTIONS and value not in ([], {})}
    for number, tool in enumerate(options.get("tools", ())):
        if (kind := tool.get("type")) not in TOOL_TYPES or not isinstance(tool.get(kind), dict):
            raise unsupported(f"tools[{number}]", 'give {"type": "function", "function": {...}}, or a custom tool.')
    wants_usage = bool(body.get("stream_options", {}).get("include_usage"))
    ignored = ["metadata"] if body.get("metadata") else []
    return ChatRequest(messages, fields, options, body.get("stream", False), wants_usage, ignored)


def check_message(message: dict[str, Any], param: str) -> None:
    if message.get("role") not in ROLES:
        raise invalid(param, f"Each message needs a role, one of: {', '.join(ROLES)}.")
    if (calls := message.get("tool_calls")) and not (isinstance(calls, list) and all(type(c) is dict for c in calls)):
        raise invalid(f"{param}.tool_calls", "A message's tool_calls must be a list of objects.")
    check_content(message.get("content"), param)


def check_content(content: Any, param: str) -> None:
    if content is None or isinstance(content, str):
        return
    for part in content if isinstance(content, list) else [{}]:
        kind = part.get("type") if isinstance(part, dict) else None
        if kind == "image_url" and isinstance(part.get("image_url"), dict):
            check_image(part["image_url"].get("url"), param)
        elif not (kind in ("text", "refusal") and isinstance(part.get(kind), str)):
            raise invalid(param, "A message's content must be text, or a list of text and image_url parts.")


def check_image(url: Any, param: str) -> None:
    """A path or an address would let a client have the server, or a model beside it, read what the client cannot."""
    if not (isinstance(url, str) and url.startswith("data:image/")):
        raise invalid(param, "Send an image as a data: URL. This server reads no files and fetches no addresses.")
