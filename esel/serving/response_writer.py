"""Writes a reply of `/v1/responses`. A whole reply is built by the same steps as a stream."""

import time
from typing import Any

from esel.core.calls import Delta
from esel.models.backends.streams import input_of
from esel.models.backends.wire import encoded
from esel.serving.errors import ApiError
from esel.serving.protocol import ChatRequest
from esel.serving.writers import Served, Writer, new_id

# The request's keys that a response repeats, with their defaults.
ECHOED: dict[str, Any] = {
    **dict.fromkeys(("instructions", "max_output_tokens", "temperature", "top_p", "reasoning", "previous_response_id")),
    "metadata": {},
    "parallel_tool_calls": True,
    "tool_choice": "auto",
    "tools": [],
    "store": False,
    "text": {"format": {"type": "text"}},
    "truncation": "disabled",
}
CALL_ITEMS = {"function": ("function_call", "fc_"), "custom": ("custom_tool_call", "ctc_")}


class _Item:
    """One of a response's outputs. It has one text, which is in its one part of content or else in itself."""

    def __init__(self, index: int, item: dict[str, Any], part: dict[str, Any] | None, key: str) -> None:
        self.index, self.item, self.part, self.key = index, item | {"status": "in_progress"}, part, key
        self.topic = f"response.{part['type']}" if part else f"response.{item['type']}_{key}"
        self.place = {"item_id": item["id"], "output_index": index} | ({"content_index": 0} if part else {})
        self.pieces: list[str] = []


class ResponseWriter(Writer):
    def __init__(self, request: ChatRequest, model: str, body: dict[str, Any]) -> None:
        super().__init__(request, model)
        self._response = {
            "id": new_id("resp_"),
            "object": "response",
            "created_at": int(time.time()),
            "model": model,
            "status": "in_progress",
            "output": [],
            "error": None,
            "incomplete_details": None,
            "usage": None,
            **{key: body.get(key, default) for key, default in ECHOED.items()},
        }
        self._items: list[_Item] = []
        self._calls: list[_Item] = []  # which stay open to the end, since their pieces may be interleaved
        self._writing: _Item | None = None
        self._number, self._unsent = 0, list[bytes]()
        self._emit("response.created", response=self._response)
        self._emit("response.in_progress", response=self._response)

    def whole(self, served: Served) -> bytes:
        self.ending(served)
        return encoded(self._response)

    def failure(self, error: ApiError) -> bytes:
        """OpenAI's clients raise on an event that has an `error`."""
        self._finish("failed", error={"code": "server_error", "message": str(error)})
        self._emit("error", code=error.code, message=str(error), param=error.param, **error.body())
        self._emit("response.failed", response=self._response)
        return self._flush()

    def _events(self, delta: Delta) -> bytes:
        if delta.reasoning:
            self._write(self._item_for("reasoning_text"), delta.reasoning)
        if delta.text:
            self._write(self._item_for("output_text"), delta.text, delta.extras.get("logprobs", ()))
        if delta.refusal:
            self._write(self._item_for("refusal"), delta.refusal)
        for piece in delta.tool_calls:
            kind, key = input_of(piece)
            body = piece.get(kind) or {}
            if piece["index"] >= len(self._calls):
                name, prefix = CALL_ITEMS[kind]
                item = {"type": name, "id": new_id(prefix), "call_id": piece["id"], "name": body.get("name", "")}
                self._calls.append(self._open(item | {key: ""}, None, key))
            call = self._calls[piece["index"]]
            call.item["name"] = call.item["name"] or body.get("name", "")
            if body.get(key):
                self._write(call, body[key])
        return self._flush()

    def _last_events(self, served: Served) -> bytes:
        answer, (read, written, cached) = served.answer, served.tokens()
        reason = "content_filter" if answer.filtered else "max_output_tokens" if answer.truncated else None
        if not (self._items or reason):
            self._item_for("output_text")
        usage = {
            "input_tokens": read,
            "output_tokens": written,
            "total_tokens": read + written,
            "input_tokens_details": {
                "cached_tokens": cached,
                "cache_write_tokens": sum(each.cache_write_tokens for each in served.paid_for),
            },
            "output_tokens_details": {"reasoning_tokens": sum(each.reasoning_tokens for each in served.paid_for)},
        }
        status = "incomplete" if reason else "completed"
        self._finish(status, incomplete_details=reason and {"reason": reason}, usage=usage, esel=served.record)
        self._emit(f"response.{status}", response=self._response)
        return self._flush()

    def _item_for(self, kind: str) -> _Item:
        if self._writing and self._writing.part and self._writing.part["type"] == kind:
            return self._writing
        key = "refusal" if kind == "refusal" else "text"
        part: dict[str, Any] = {"type": kind, key: ""}
        item: dict[str, Any] = {"type": "message", "id": new_id("msg_"), "role": "assistant"}
        if kind == "output_text":
            part |= {"annotations": [], "logprobs": []}
        elif kind == "reasoning_text":
            item = {"type": "reasoning", "id": new_id("rs_"), "summary": []}
        self._writing = self._open(item | {"content": []}, part, key)
        return self._writing

    def _open(self, item: dict[str, Any], part: dict[str, Any] | None, key: str) -> _Item:
        if self._writing:
            self._close(self._writing, "completed")
            self._writing = None
        self._items.append(opened := _Item(len(self._items), item, part, key))
        self._emit("response.output_item.added", output_index=opened.index, item=opened.item)
        if part:
            self._emit("response.content_part.added", **opened.place, part=part)
        return opened

    def _write(self, item: _Item, text: str, logprobs: Any = None) -> None:
        item.pieces.append(text)
        if item.part and logprobs is not None:
            item.part["logprobs"] += (each | {"bytes": each.get("bytes") or []} for each in logprobs)
        self._emit(
            f"{item.topic}.delta", **item.place, delta=text, **{} if logprobs is None else {"logprobs": logprobs}
        )

    def _close(self, item: _Item, status: str) -> None:
        holder = item.part or item.item
        holder[item.key], item.item["status"] = "".join(item.pieces), status
        self._emit(
            f"{item.topic}.done",
            **item.place,
            **{key: holder[key] for key in (item.key, "name", "logprobs") if key in holder},
        )
        if item.part:
            item.item["content"] = [item.part]
            self._emit("response.content_part.done", **item.place, part=item.part)
        self._emit("response.output_item.done", output_index=item.index, item=item.item)

    def _finish(self, status: str, **more: Any) -> None:
        for item in self._items:
            if item.item["status"] == "in_progress":
                self._close(item, "completed" if status == "completed" else "incomplete")
        self._response |= {"status": status, "output": [each.item for each in self._items], **more}

    def _emit(self, kind: str, /, **fields: Any) -> None:
        if self._request.stream:
            event = encoded({"type": kind, "sequence_number": self._number, **fields})
            self._unsent.append(b"event: %b\ndata: %b\n\n" % (kind.encode(), event))
            self._number += 1

    def _flush(self) -> bytes:
        events, self._unsent = b"".join(self._unsent), []
        return events
