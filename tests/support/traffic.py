"""Synthetic logs, in the shape that each maker's documentation or source gives."""

import json
from dataclasses import dataclass, field
from datetime import UTC, datetime

START = 1_780_000_000


@dataclass
class Exchange:
    id: str
    messages: list
    reply: str | None = "A reply."
    model: str = "big"
    session: str | None = None
    time: float = START
    seconds: float = 1.5
    tokens: tuple = (20, 5)
    calls: list = field(default_factory=list)
    tools: list = field(default_factory=list)
    settings: dict = field(default_factory=dict)
    failed: bool = False
    cached: bool = False

    @property
    def cost(self):
        return (10 * self.tokens[0] + 30 * self.tokens[1]) / 1e6

    @property
    def options(self):
        return self.settings | ({"tools": self.tools} if self.tools else {})

    @property
    def body(self):
        return {"model": self.model, "messages": self.messages, **self.options}

    @property
    def message(self):
        return {"role": "assistant", "content": self.reply} | ({"tool_calls": self.calls} if self.calls else {})

    @property
    def response(self):
        usage = {"prompt_tokens": self.tokens[0], "completion_tokens": self.tokens[1]}
        choice = {"index": 0, "finish_reason": "stop", "message": self.message}
        return {"id": self.id, "object": "chat.completion", "model": self.model, "choices": [choice], "usage": usage}

    def iso(self, later=0.0):
        return datetime.fromtimestamp(self.time + later, UTC).isoformat().replace("+00:00", "Z")


def user(text):
    return {"role": "user", "content": text}


def litellm(call):
    return {
        "id": call.id,
        "trace_id": call.session or f"trace-{call.id}",
        "call_type": "acompletion",
        "cache_hit": call.cached or None,
        "status": "failure" if call.failed else "success",
        "startTime": call.time,
        "endTime": call.time + call.seconds,
        "response_time": call.seconds / 5,  # a stream's first token
        "model": call.model,
        "metadata": {"user_api_key_hash": "0f" * 32, "requester_metadata": {}},
        "response_cost": call.cost,
        "prompt_tokens": call.tokens[0],
        "completion_tokens": call.tokens[1],
        "messages": call.messages,
        "response": {} if call.failed else call.response,
        "model_parameters": {"stream": True, "user": "someone", "extra_body": {}, **call.options},
    }


def langfuse(call):
    filled_in = {"max_tokens": "Infinity", "top_p": 1, "frequency_penalty": 0, "presence_penalty": 0}
    return {
        "id": call.id,
        "traceId": call.session or f"trace-{call.id}",
        "type": "GENERATION",
        "startTime": call.iso(),
        "endTime": call.iso(call.seconds),
        "model": call.model,
        "modelParameters": filled_in | call.settings,
        "input": {"tools": call.tools, "messages": call.messages} if call.tools else call.messages,
        "output": None if call.failed else call.message,
        "level": "ERROR" if call.failed else "DEFAULT",
        "usage": {"input": call.tokens[0], "output": call.tokens[1], "unit": "TOKENS"},
        "calculatedTotalCost": call.cost,
    }


def langfuse_export(call):
    same = langfuse(call)
    return {
        **{key: same[key] for key in ("id", "type", "level")},
        **{key: json.dumps(same[key]) for key in ("input", "output")},
        "trace_id": f"trace-{call.id}",
        "session_id": call.session or "",
        "start_time": call.iso().replace("T", " ").rstrip("Z"),
        "latency": call.seconds,
        "provided_model_name": call.model,
        "model_parameters": json.dumps(same["modelParameters"]),
        "usage_details": {"input": call.tokens[0], "output": call.tokens[1]},
        "total_cost": call.cost,
    }


def _parts(message):
    if message["role"] == "tool":
        parts = [{"type": "tool_call_response", "id": message["tool_call_id"], "response": message["content"]}]
    else:
        parts = [{"type": "text", "content": message["content"]}] if message["content"] else []
    for call in message.get("tool_calls", ()):
        name, arguments = call["function"]["name"], json.loads(call["function"]["arguments"])
        parts.append({"type": "tool_call", "id": call["id"], "name": name, "arguments": arguments})
    return {"role": message["role"], "parts": parts}


def _attributes(call):
    system = [part for each in call.messages if each["role"] == "system" for part in _parts(each)["parts"]]
    given = {
        "operation.name": "chat",
        "request.model": call.model,
        "conversation.id": call.session,
        "system_instructions": system and json.dumps(system),
        "input.messages": json.dumps([_parts(each) for each in call.messages if each["role"] != "system"]),
        "output.messages": json.dumps([_parts(call.message) | {"finish_reason": "stop"}]),
        "tool.definitions": call.tools and json.dumps([{"type": "function", **t["function"]} for t in call.tools]),
        "usage.input_tokens": call.tokens[0],
        "usage.output_tokens": call.tokens[1],
        **{f"request.{key}": value for key, value in call.settings.items()},
    }
    return {f"gen_ai.{key}": value for key, value in given.items() if value}


def otlp(call):
    def typed(value):
        if isinstance(value, int):
            return {"intValue": str(value)}
        return {"doubleValue" if isinstance(value, float) else "stringValue": value}

    span = {
        "traceId": f"trace-{call.id}",
        "spanId": call.id,
        "startTimeUnixNano": str(int(call.time * 1e9)),
        "endTimeUnixNano": str(int((call.time + call.seconds) * 1e9)),
        "attributes": [{"key": key, "value": typed(value)} for key, value in _attributes(call).items()],
        "status": {"code": 2} if call.failed else {},
    }
    return {"resourceSpans": [{"resource": {}, "scopeSpans": [{"spans": [span]}]}]}


def printed_span(call):
    return {
        "name": f"chat {call.model}",
        "context": {"trace_id": f"trace-{call.id}", "span_id": call.id},
        "start_time": call.iso(),
        "end_time": call.iso(call.seconds),
        "status": {"status_code": "ERROR" if call.failed else "UNSET"},
        "attributes": _attributes(call),
    }


def pair(call):
    response = {"error": {"message": "Overloaded"}} if call.failed else call.response
    about = {"timestamp": call.iso(), "latency_ms": 1000 * call.seconds, "cost": call.cost, "session_id": call.session}
    return about | {"request": call.body, "response": response}


def batch_input(call):
    return {"custom_id": call.id, "method": "POST", "url": "/v1/chat/completions", "body": call.body}


def batch_output(call):
    response = {"status_code": 500 if call.failed else 200, "body": {} if call.failed else call.response}
    return {"id": f"batch_req_{call.id}", "custom_id": call.id, "response": response, "error": None}


def fine_tuning(call):
    return {"messages": [*call.messages, call.message]} | ({"tools": call.tools} if call.tools else {})
