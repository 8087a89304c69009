"""OpenAI's chat completions, as a server reads and writes them."""

import json
import random
import time
from collections.abc import Sequence
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from esel.core.calls import Answer, Messages

ROLES = ("system", "developer", "user", "assistant", "tool")
ERROR_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


class ApiError(Exception):
    """A reply other than a completion. Its message goes to the client."""

    def __init__(self, status: int, code: str, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code, self.param = status, code, param

    def body(self) -> dict[str, Any]:
        kind = ERROR_TYPES.get(self.status, "server_error" if self.status >= 500 else "invalid_request_error")
        return {"error": {"message": str(self), "type": kind, "param": self.param, "code": self.code}}


def invalid(param: str | None, message: str) -> ApiError:
    return ApiError(400, "invalid_request", message, param)


class ChatRequest(BaseModel):
    model_config = ConfigDict(strict=True, extra="allow")

    messages: Messages = []
    fields: dict[str, Any] = {}
    tools: list[Any] = []
    stream: bool = False
    stream_options: dict[str, Any] = {}
    n: Literal[1] = 1

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, body: Any) -> Any:
        return {key: value for key, value in body.items() if value is not None} if isinstance(body, dict) else body

    @property
    def ignored(self) -> list[str]:
        """The parts of it that no member is sent."""
        return [key for key in self.model_extra or () if key not in ("model", "user")]


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number")


_DECODER = json.JSONDecoder(parse_constant=_refuse_constant)


def read_request(raw: bytes) -> ChatRequest:
    try:
        request = ChatRequest.model_validate(_DECODER.decode(raw.decode("utf-8-sig")))
    except ValidationError as error:
        fault = error.errors()[0]
        if not (param := "".join(f"[{key}]" if isinstance(key, int) else key for key in fault["loc"])):
            raise invalid(None, "The body must be a JSON object.") from None
        raise invalid(param, f"`{param}` {fault['msg'].removeprefix('Input ')}.") from None
    except (ValueError, RecursionError) as error:
        raise invalid(None, f"The body is not valid JSON in UTF-8 ({error}).") from None
    if not (request.messages or request.fields):
        raise invalid("messages", "Give at least one message, or the task's fields under `fields`.")
    for number, message in enumerate(request.messages):
        if message.get("role") not in ROLES:
            raise invalid(f"messages[{number}]", f"Each message needs a role, one of: {', '.join(ROLES)}.")
        check_content(message.get("content"), f"messages[{number}].content")
    return request


def check_content(content: Any, param: str) -> None:
    if content is None or isinstance(content, str):
        return
    for part in content if isinstance(content, list) else [{}]:
        kind = part.get("type") if isinstance(part, dict) else None
        if kind == "image_url" and isinstance(part.get("image_url"), dict):
            check_image(part["image_url"].get("url"), param)
        elif not (kind == "text" and isinstance(part.get("text"), str)):
            raise invalid(param, "A message's content must be text, or a list of text and image_url parts.")


def check_image(url: Any, param: str) -> None:
    """A path or an address would let a client have the server, or a model beside it, read what the client cannot."""
    if not (isinstance(url, str) and url.startswith("data:image/")):
        raise invalid(param, "Send an image as a data: URL. This server reads no files and fetches no addresses.")


def usage_of(answers: Sequence[Answer]) -> dict[str, Any]:
    read = written = cached = 0
    for answer in answers:
        read, written, cached = (
            read + answer.input_tokens,
            written + answer.output_tokens,
            cached + answer.cached_tokens,
        )
    counts = {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
    return {**counts, "prompt_tokens_details": {"cached_tokens": cached}}


def choice_of(answer: Answer, *, may_call_tools: bool) -> dict[str, Any]:
    message: dict[str, Any] = {"role": "assistant", "content": answer.as_text or ""}
    if answer.reasoning:
        message["reasoning_content"] = answer.reasoning
    finish = "length" if answer.truncated else "stop"
    text, _, last_line = message["content"].rpartition("\n")
    if may_call_tools and (calls := _tool_calls(last_line)):
        message |= {"content": text.removesuffix("\n") or None, "tool_calls": calls}
        finish = "tool_calls"
    return {"index": 0, "message": message, "logprobs": None, "finish_reason": finish}


def _tool_calls(line: str) -> list[dict[str, Any]]:
    """A backend gives them as the last line of a reply's text."""
    try:
        calls = json.loads(line)
    except (ValueError, RecursionError):
        return []
    return calls if isinstance(calls, list) and all(isinstance(c, dict) and "function" in c for c in calls) else []


def _heading(kind: str, model: str) -> dict[str, Any]:
    return {
        "id": f"chatcmpl-{random.getrandbits(96):024x}",
        "object": kind,
        "created": int(time.time()),
        "model": model,
    }


def completion(model: str, choice: dict[str, Any], usage: dict[str, Any], record: dict[str, Any]) -> bytes:
    return json.dumps(
        {**_heading("chat.completion", model), "choices": [choice], "usage": usage, "esel": record}
    ).encode()


def events(model: str, choice: dict[str, Any], usage: dict[str, Any] | None, record: dict[str, Any]) -> bytes:
    """The same reply as server-sent events. No reply can begin before the winner is known, so it is one piece."""
    heading, delta = _heading("chat.completion.chunk", model), dict(choice["message"])
    if "tool_calls" in delta:
        delta["tool_calls"] = [{**call, "index": index} for index, call in enumerate(delta["tool_calls"])]
    chunks: list[dict[str, Any]] = [
        {"choices": [{"index": 0, "delta": delta, "finish_reason": None}]},
        {"choices": [{"index": 0, "delta": {}, "finish_reason": choice["finish_reason"]}], "esel": record},
        *([{"choices": [], "usage": usage}] if usage else []),
    ]
    return "".join([*(f"data: {json.dumps(heading | chunk)}\n\n" for chunk in chunks), "data: [DONE]\n\n"]).encode()
