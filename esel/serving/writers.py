"""Writes a reply for the client, whole or as server-sent events. This file has the chat completions protocol."""

import random
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from esel.core.calls import Answer, Delta
from esel.models.backends.streams import input_of
from esel.models.backends.wire import encoded
from esel.serving.errors import ApiError
from esel.serving.protocol import ChatRequest


class Served(NamedTuple):
    """How a request was answered."""

    answer: Answer
    paid_for: Sequence[Answer]  # the reply of every call, including the judge's
    record: dict[str, Any]  # what the client is told of the choice

    def tokens(self) -> tuple[int, int, int]:
        """Read, written, and read from a cache."""
        read = written = cached = 0
        for each in self.paid_for:
            read, written, cached = read + each.input_tokens, written + each.output_tokens, cached + each.cached_tokens
        return read, written, cached


def new_id(prefix: str) -> str:
    return f"{prefix}{random.getrandbits(96):024x}"


def named_call(call: dict[str, Any]) -> dict[str, Any]:
    """Some providers leave out a call's id or its type, which clients need."""
    return call | {"id": call.get("id") or new_id("call_"), "type": input_of(call)[0]}


class Writer(ABC):
    """Owns what one client has been sent. It is given each delta, and at the end sends what the deltas lacked."""

    def __init__(self, request: ChatRequest, model: str) -> None:
        self._request, self._model = request, model
        self._lengths = [0, 0, 0]  # of the text, the reasoning and the refusal
        self._inputs: list[int] = []  # the length of each call's
        self._extras: set[str] = set()

    @abstractmethod
    def whole(self, served: Served) -> bytes: ...

    @abstractmethod
    def failure(self, error: ApiError) -> bytes:
        """The last events of a stream that broke off."""

    @abstractmethod
    def _events(self, delta: Delta) -> bytes: ...

    @abstractmethod
    def _last_events(self, served: Served) -> bytes: ...

    def piece(self, delta: Delta) -> bytes:
        self._lengths[0] += len(delta.text)
        if any(delta[1:]):
            self._lengths[1] += len(delta.reasoning)
            self._lengths[2] += len(delta.refusal)
            self._extras |= delta.extras.keys()
            delta = delta._replace(tool_calls=tuple(map(self._noted, delta.tool_calls)), extras=self._wanted(delta))
        return self._events(delta) if any(delta) else b""

    def ending(self, served: Served) -> bytes:
        answer = served.answer
        texts = zip((answer.text, answer.reasoning, answer.refusal), self._lengths, strict=True)
        text, reasoning, refusal = ((whole or "")[sent:] for whole, sent in texts)
        calls = []
        for index, call in enumerate(answer.tool_calls):
            kind, key = input_of(call)
            if index >= len(self._inputs):
                calls.append(call | {"index": index})
            elif rest := call[kind][key][self._inputs[index] :]:
                calls.append({"index": index, kind: {key: rest}})
        extras = {key: value for key, value in answer.extras.items() if key not in self._extras}
        return self.piece(Delta(text, reasoning, refusal, tuple(calls), extras)) + self._last_events(served)

    def _noted(self, piece: dict[str, Any]) -> dict[str, Any]:
        if piece["index"] >= len(self._inputs):
            self._inputs.append(0)
            piece = named_call(piece)
        kind, key = input_of(piece)
        self._inputs[piece["index"]] += len(piece.get(kind, {}).get(key) or "")
        return piece

    def _wanted(self, reply: Answer | Delta) -> dict[str, Any]:
        """A policy may ask for log-probabilities that the client did not."""
        return {key: each for key, each in reply.extras.items() if key != "logprobs" or self._request.options.get(key)}


class ChatWriter(Writer):
    def __init__(self, request: ChatRequest, model: str) -> None:
        super().__init__(request, model)
        kind = "chat.completion.chunk" if request.stream else "chat.completion"
        self._heading = {"id": new_id("chatcmpl-"), "object": kind, "created": int(time.time()), "model": model}
        self._around_text: list[bytes] = []  # a chunk before its text and after it, once the first has gone

    def whole(self, served: Served) -> bytes:
        answer = served.answer
        message: dict[str, Any] = {"role": "assistant", "content": answer.text or None}
        if answer.reasoning:
            message["reasoning_content"] = answer.reasoning
        if answer.refusal:
            message["refusal"] = answer.refusal
        if answer.tool_calls:
            message["tool_calls"] = list(map(named_call, answer.tool_calls))
        elif not (answer.text or answer.refusal):
            message["content"] = ""
        choice = _choice("message", message | self._wanted(answer), finish_reason(answer))
        return encoded(self._heading | {"choices": [choice], "usage": _usage(served), "esel": served.record})

    def failure(self, error: ApiError) -> bytes:
        return b"data: %b\n\n" % encoded(error.body())

    def _events(self, delta: Delta) -> bytes:
        if self._around_text and not any(delta[1:]):  # text alone, as nearly every piece is
            return encoded(delta.text).join(self._around_text)
        parts = zip(("content", "reasoning_content", "refusal", "tool_calls"), delta, strict=False)
        return self._chunk({key: value for key, value in parts if value} | dict(delta.extras))

    def _last_events(self, served: Served) -> bytes:
        last = self._chunk({}, finish_reason(served.answer), esel=served.record)
        if self._request.wants_usage:
            last += self._event(choices=[], usage=_usage(served))
        return last + b"data: [DONE]\n\n"

    def _chunk(self, delta: dict[str, Any], finish: str | None = None, **more: Any) -> bytes:
        if not self._around_text:
            self._around_text = self._event(choices=[_choice("delta", {"content": "?"}, None)]).rsplit(b'"?"', 1)
            delta = {"role": "assistant", **delta}
        return self._event(choices=[_choice("delta", delta, finish)], **more)

    def _event(self, **fields: Any) -> bytes:
        return b"data: %b\n\n" % encoded(self._heading | fields)


def _choice(key: str, message: dict[str, Any], finish: str | None) -> dict[str, Any]:
    logprobs = {"content": message.pop("logprobs"), "refusal": None} if "logprobs" in message else None
    return {"index": 0, key: message, "logprobs": logprobs, "finish_reason": finish}


def finish_reason(answer: Answer) -> str:
    if answer.filtered:
        return "content_filter"
    return "length" if answer.truncated else "tool_calls" if answer.tool_calls else "stop"


def _usage(served: Served) -> dict[str, Any]:
    read, written, cached = served.tokens()
    counts: dict[str, Any] = {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
    if thought := sum(each.reasoning_tokens for each in served.paid_for):
        counts["completion_tokens_details"] = {"reasoning_tokens": thought}
    return counts | {"prompt_tokens_details": {"cached_tokens": cached}}
