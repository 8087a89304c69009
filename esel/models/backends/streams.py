"""Reads a streamed chat completion: passes each piece on as it comes, and puts the whole reply together."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from esel.core.calls import Delta, OnDelta
from esel.core.inputs.masking import MIN_SECRET, masked
from esel.models.backends.replies import MESSAGE_LISTS, text_of
from esel.models.backends.tool_names import renamed
from esel.models.backends.wire import decoded

STREAMING = {"stream": True, "stream_options": {"include_usage": True}}


def unfinished(text: str, words: Iterable[str]) -> int:
    """How many of its last characters could be the start of one of these words."""
    longest = 0
    for word in words:
        at = text.find(word[:1], max(0, len(text) - len(word) + 1))
        while 0 <= at < len(text) and not word.startswith(text[at:]):
            at = text.find(word[0], at + 1)
        longest = max(longest, len(text) - at if at >= 0 else 0)
    return longest


class _Text:
    """One part of a reply. What could be the start of a key is held back, and is in the whole reply if it was none."""

    def __init__(self, secrets: Collection[str]) -> None:
        self._secrets, self._held = secrets, ""
        self._pieces: list[str] = []

    def add(self, piece: str) -> str:
        """Returns what can be passed on."""
        self._pieces.append(piece)
        if not self._secrets:
            return piece
        text = masked(self._held + piece, self._secrets)
        end = len(text) - unfinished(text, self._secrets)
        self._held = text[end:]
        return text[:end]

    def __str__(self) -> str:
        return "".join(self._pieces)


class StreamReader:
    """Owns one stream's events. `feed` may raise if they are malformed."""

    def __init__(self, on_delta: OnDelta, real_names: Mapping[str, str] = {}, secrets: Collection[str] = ()) -> None:
        self._on_delta, self._real_names = on_delta, real_names
        self._secrets = [each for each in secrets if len(each) >= MIN_SECRET]
        self._line, self._data = bytearray(), list[bytes]()
        self._text, self._reasoning, self._refusal = (_Text(self._secrets) for _ in range(3))
        self._calls: list[tuple[dict[str, Any], _Text]] = []
        self._places: dict[object, int] = {}  # among the calls, by the provider's index
        self._lists: dict[str, list[Any]] = {}
        self._choice: dict[str, Any] = {"finish_reason": None}
        self.heading: dict[str, Any] = {}  # what the chunks have beside their choices

    def feed(self, raw: bytes) -> None:
        lines, newline, rest = raw.rpartition(b"\n")
        if not newline:
            self._line += rest
            return
        text, self._line = bytes(self._line + lines), bytearray(rest)
        for line in text.split(b"\n"):
            if line[:5] == b"data:":
                self._data.append(line[5:])
            elif self._data and line in (b"", b"\r"):
                data, self._data = b"\n".join(self._data).strip(), []
                if data and data != b"[DONE]":
                    self._add(decoded(data))

    def whole(self) -> dict[str, Any]:
        """As if it had not been streamed. A stream that broke off has no `finish_reason`."""
        self.feed(b"\n\n")
        calls = [_with_input(call, str(text)) for call, text in self._calls]
        texts = {"content": self._text, "reasoning_content": self._reasoning, "refusal": self._refusal}
        message = {key: str(text) or None for key, text in texts.items()} | self._lists | {"tool_calls": calls}
        logprobs = {"content": self._lists["logprobs"]} if "logprobs" in self._lists else None
        choice = self._choice | {"message": message, "logprobs": logprobs, "token_ids": self._lists.get("token_ids")}
        return self.heading | {"choices": [choice]}

    def _add(self, chunk: dict[str, Any]) -> None:
        choice = chunk["choices"][0] if chunk.get("choices") else {}
        delta = choice.get("delta") or {}
        has_more = choice.get("finish_reason") or choice.get("logprobs") or choice.get("token_ids")
        is_usual = (
            self.heading
            and len(delta) == 1
            and not (has_more or chunk.get("usage") or "error" in chunk or "error" in choice)
        )
        if is_usual and isinstance(text := delta.get("content"), str):  # as nearly all are
            if text := self._text.add(text):
                self._on_delta(Delta(text))
            return
        self.heading |= {key: value for key, value in chunk.items() if value}
        self._choice |= {key: choice[key] for key in ("finish_reason", "error") if choice.get(key)}
        extras = {key: delta[key] for key in MESSAGE_LISTS if delta.get(key)}
        if logprobs := (choice.get("logprobs") or {}).get("content"):
            extras["logprobs"] = logprobs
        for key, values in (*extras.items(), ("token_ids", choice.get("token_ids"))):
            if values:
                self._lists.setdefault(key, []).extend(values)
        piece = Delta(
            _passed(self._text.add, delta.get("content")),
            _passed(self._reasoning.add, delta.get("reasoning_content") or delta.get("reasoning")),
            _passed(self._refusal.add, delta.get("refusal")),
            tuple(map(self._add_call, delta.get("tool_calls") or ())),
            extras,
        )
        if any(piece):
            self._on_delta(piece)

    def _add_call(self, piece: dict[str, Any]) -> dict[str, Any]:
        """Returns what is new in it. Some providers repeat a call's id and name, and Gemini gives all one index."""
        piece = renamed(piece, self._real_names)
        place, name = self._places.get(index := piece.get("index")), piece.get("id")
        if place is None or (name and name != self._calls[place][0].get("id", name)):
            place = self._places[index] = len(self._calls)
            self._calls.append(({}, _Text(self._secrets)))
        call, text = self._calls[place]
        kind, key = input_of(call or piece)
        inner, known = piece.get(kind) or {}, call.setdefault(kind, {})
        news = {each: value for each, value in piece.items() if value and each != "index" and each not in call}
        named = {each: value for each, value in inner.items() if value and each != key and each not in known}
        call |= news
        known |= named
        given = inner.get(key) or ""
        written = text.add(given if isinstance(given, str) else json.dumps(given, ensure_ascii=False))
        return {"index": place, **news, kind: named | {key: written}}


def input_of(call: Mapping[str, Any]) -> tuple[str, str]:
    """The key of a tool call's body, and within that the key of what the tool is given."""
    return ("custom", "input") if call.get("custom") else ("function", "arguments")


def _with_input(call: dict[str, Any], text: str) -> dict[str, Any]:
    kind, key = input_of(call)
    return call | {kind: call[kind] | {key: text}}


def _passed(add: Callable[[str], str], content: Any) -> str:
    return add(text) if content and (text := text_of(content)) else ""
