"""Where each kind of log keeps the parts of a call. These run on every record, so they copy and check little."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypedDict

from msgspec.json import Decoder

from esel.core.errors import InputError
from esel.core.inputs.gateways.messages import amount, first
from esel.core.inputs.records import unpacked

OWN_LOG_VERSION = 1
LITELLM, LANGFUSE, OPENTELEMETRY = "LiteLLM", "Langfuse", "OpenTelemetry"
BATCH, BATCH_OUTPUT, PAIRS, CHATS, OWN = "OpenAI batch", "OpenAI batch output", "request and response", "chat", "esel"
FAILED, CACHED, OTHER = "failed", "cached", "other"
SESSIONS = ("session_id", "sessionId", "conversation_id", "thread_id", "litellm_session_id", "session")
TIMES = ("time", "timestamp", "created_at", "created", "start_time", "startTime", "ts")
_SECONDS, _MILLISECONDS = ("seconds", "latency", "latency_s", "duration"), ("latency_ms", "duration_ms")
_COSTS = ("cost", "cost_usd", "response_cost", "total_cost")
_CHAT_CALLS = ("completion", "acompletion", "responses", "aresponses", "anthropic_messages")
_OBSERVATIONS = ("GENERATION", "SPAN", "EVENT", "AGENT", "TOOL", "CHAIN", "RETRIEVER", "EMBEDDING", "GUARDRAIL")
_GLANCED = (
    *("id", "request_id", "custom_id", "trace_id", "traceId", "span_id", "spanId", "context", *SESSIONS, *TIMES),
    *("model", "provided_model_name", "providedModelName", "type", "call_type", "url", "esel_log", "baseline"),
    *("status", "status_code", "level", "error", "cache_hit", "cached"),
    *("messages", "input", "body", "request", "response", "attributes", "resourceSpans", "data"),
    "standard_logging_object",
)
_Labels = TypedDict("_Labels", dict.fromkeys((*SESSIONS, "requester_metadata", "cache_hit"), Any), total=False)  # type: ignore[misc]
_Glanced = TypedDict("_Glanced", dict.fromkeys(_GLANCED, Any) | {"metadata": _Labels | str | None}, total=False)  # type: ignore[misc]
# It skips the keys that do not say whether a record is sampled, which are most of a gateway's.
glance = Decoder(_Glanced).decode


@dataclass(slots=True)
class LoggedCall:
    """Its values are still as the log has them."""

    shape: str
    left_out: str | None = None
    id: Any = None
    model: Any = None
    session: Any = None
    trace: Any = None  # which may stand for a session, or for this call alone
    time: float | None = None
    body: Any = None
    reply: Any = None
    usage: Any = None
    cost: Any = None
    seconds: Any = None
    prompted: bool = False
    baseline: Any = None  # the model that esel's served policy stands in for


def calls_in(record: dict[str, Any]) -> list[LoggedCall]:
    """Empty if it is not from a log."""
    try:
        if "resourceSpans" in record:
            return list(map(_span, _spans(record)))
        if isinstance(page := record.get("data"), list):
            return [call for each in page if isinstance(each, dict) for call in calls_in(each)]
        call = _call(record.get("standard_logging_object") or record)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        return []
    return [call] if call else []


def _call(record: dict[str, Any]) -> LoggedCall | None:
    if "startTime" in record and ("call_type" in record or "messages" in record):
        return _litellm(record)
    if record.get("type") in _OBSERVATIONS and first(record, "startTime", "start_time", "traceId", "trace_id"):
        return _langfuse(record)
    if "attributes" in record and first(record.get("context") or record, "spanId", "span_id"):
        return _span(record)
    if (
        "custom_id" in record
        and "request" not in record
        and (record.keys() & {"body", "error"} or first(record.get("response"), "body"))
    ):
        return _batch(record)
    if isinstance(body := unpacked(first(record, "request", "body"), "{"), dict):
        return _pair(record, unpacked(body.get("body"), "{") or body)
    if isinstance(record.get("messages"), list):
        return _pair(record, record) if "response" in record else _chat(record)
    return None


def moment(value: Any) -> float | None:
    """In seconds, from ISO text or from seconds, milliseconds, microseconds or nanoseconds since 1970."""
    if isinstance(value, str) and "-" in value:
        try:
            time = datetime.fromisoformat(value)
        except ValueError:
            return None
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    number = amount(value)
    while number and number > 1e11:
        number /= 1000
    return number or None


def _between(start: float | None, end: Any) -> float | None:
    return ended - start if start and end and (ended := moment(end)) else None


def _session(record: Any) -> Any:
    labels = first(record, "metadata")
    return first(record, *SESSIONS) or first(labels, *SESSIONS) or first(first(labels, "requester_metadata"), *SESSIONS)


def _litellm(record: dict[str, Any]) -> LoggedCall:
    if record.get("call_type", _CHAT_CALLS[0]) not in _CHAT_CALLS and record.get("status") != "failure":
        return LoggedCall(LITELLM, OTHER)
    left_out = FAILED if record.get("status") == "failure" else CACHED if _is_set(record.get("cache_hit")) else None
    start, body = moment(record.get("startTime")), record.get("model_parameters") or {}
    return LoggedCall(
        LITELLM,
        left_out,
        id=first(record, "id", "request_id"),
        model=record.get("model"),
        session=_session(record),
        trace=record.get("trace_id"),
        time=start,
        body=body | {"messages": record.get("messages")},
        reply=record.get("response"),
        usage=record,
        cost=record.get("response_cost"),
        seconds=_between(start, record.get("endTime")),  # a stream's `response_time` ends at its first token
    )


def _is_set(flag: Any) -> bool:
    return flag in (True, "True", "true")


def _langfuse(record: dict[str, Any]) -> LoggedCall:
    """The API's names are in camel case. Those of exports are not, and there JSON is kept as text."""
    if record["type"] != "GENERATION":
        return LoggedCall(LANGFUSE, OTHER)
    asked, labels = unpacked(record.get("input"), "[{"), unpacked(record.get("metadata"), "{")
    left_out = FAILED if record.get("level") == "ERROR" else CACHED if _is_set(first(labels, "cache_hit")) else None
    body = unpacked(first(record, "modelParameters", "model_parameters"), "{") or {}
    body = {"response_format": first(labels, "response_format")} | body
    body |= asked if isinstance(asked, dict) else {"messages": asked}
    start, reply = moment(first(record, "startTime", "start_time")), record.get("output")
    inner = unpacked(reply, "[{")
    is_message = first(inner[0] if isinstance(inner, list) and inner else inner, "role", "choices", "tool_calls")
    is_items = isinstance(inner, list) and inner and first(inner[0], "type") in ("reasoning", "function_call")
    return LoggedCall(
        LANGFUSE,
        left_out,
        id=record.get("id"),
        model=first(record, "model", "provided_model_name", "providedModelName"),
        session=_session(record),
        trace=first(record, "traceId", "trace_id"),
        time=start,
        body=body,
        reply=inner if is_message or is_items or first(inner, "call_id") else reply,
        usage=unpacked(first(record, "usageDetails", "usage_details"), "{") or record.get("usage"),
        cost=first(record, "totalCost", "total_cost", "calculatedTotalCost")
        or first(first(record, "costDetails", "cost_details"), "total"),
        seconds=_between(start, first(record, "endTime", "end_time")) or record.get("latency"),
    )


def _spans(export: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for resource in export["resourceSpans"]:
        for scope in resource.get("scopeSpans", ()):
            yield from scope.get("spans", ())


def _plain(value: Any) -> Any:
    """OTLP wraps each value in the name of its type."""
    if isinstance(value, list):
        return {each["key"]: _plain(each.get("value")) for each in value}
    for kind, inner in (value or {}).items():
        if kind == "arrayValue":
            return list(map(_plain, inner.get("values", ())))
        return _plain(inner.get("values", [])) if kind == "kvlistValue" else int(inner) if kind == "intValue" else inner
    return None


def _span(span: dict[str, Any]) -> LoggedCall:
    """From OTLP's JSON, or as the SDKs print it."""
    given = span.get("attributes") or {}
    given = given if isinstance(given, dict) else _plain(given)
    ours = {key[7:]: value for key, value in given.items() if key.startswith("gen_ai.")}
    if not ours or ours.get("operation.name", "chat") not in ("chat", "generate_content"):
        return LoggedCall(OPENTELEMETRY, OTHER)
    failed = "error.type" in given or first(span.get("status"), "code", "status_code") in (
        2,
        "ERROR",
        "STATUS_CODE_ERROR",
    )
    body = {key[8:]: value for key, value in ours.items() if key.startswith("request.")} | {
        "system": unpacked(ours.get("system_instructions")),
        "messages": unpacked(ours.get("input.messages")) or _numbered(ours, "prompt"),
        "tools": ours.get("tool.definitions"),
        "response_format": {"type": "json_object"} if ours.get("output.type") == "json" else None,
    }
    ids, start = span.get("context") or span, moment(first(span, "startTimeUnixNano", "start_time"))
    return LoggedCall(
        OPENTELEMETRY,
        FAILED if failed else None,
        id=first(ids, "spanId", "span_id"),
        model=first(ours, "request.model", "response.model"),
        session=ours.get("conversation.id") or given.get("session.id"),
        trace=first(ids, "traceId", "trace_id"),
        time=start,
        body=body,
        reply=unpacked(ours.get("output.messages")) or _numbered(ours, "completion"),
        usage={key[6:]: value for key, value in ours.items() if key.startswith("usage.")},
        cost=ours.get("usage.cost"),
        seconds=_between(start, first(span, "endTimeUnixNano", "end_time")),
    )


def _numbered(attributes: dict[str, Any], name: str) -> Any:
    """Older instrumentations write `prompt.0.role`, `prompt.0.content` and so on, or one attribute of JSON."""
    turns: list[dict[str, Any]] = []
    while f"{(turn := f'{name}.{len(turns)}')}.role" in attributes:
        calls: list[dict[str, Any]] = []
        while f"{(call := f'{turn}.tool_calls.{len(calls)}')}.name" in attributes:
            calls.append({key: attributes.get(f"{call}.{key}") for key in ("id", "name", "arguments")})
        keys = ("role", "content", "tool_call_id", "finish_reason")
        turns.append({key: attributes.get(f"{turn}.{key}") for key in keys} | {"tool_calls": calls})
    return turns or unpacked(attributes.get(name))


def _has_failed(holder: Any) -> bool:
    status = first(holder, "status_code", "status")
    return bool(first(holder, "error")) or status in ("error", "failure", "failed") or (amount(status) or 0) >= 400


def _batch(record: dict[str, Any]) -> LoggedCall:
    """A batch's requests are in one file and its replies in another, unless somebody has joined them."""
    if "body" not in record:
        failed = _has_failed(record) or _has_failed(record.get("response"))
        reply = first(record.get("response"), "body")
        return LoggedCall(BATCH_OUTPUT, FAILED if failed else None, record["custom_id"], reply=reply)
    if not str(record.get("url", "/responses")).endswith(("/chat/completions", "/responses")):
        return LoggedCall(BATCH, OTHER)
    call = _pair(record, record["body"])
    call.shape, call.time = BATCH, None
    return call


def _pair(record: dict[str, Any], body: dict[str, Any]) -> LoggedCall:
    if (version := record.get("esel_log", 0)) > OWN_LOG_VERSION:
        raise InputError(f"This log's format, version {version}, needs a newer esel.")
    response = record.get("response")
    if isinstance(response, str) and ('"choices"' in response or '"error"' in response or '"usage"' in response):
        response = unpacked(response, "{")
    reply = unpacked(first(response, "body"), "{") or response
    failed = _has_failed(record) or _has_failed(response) or _has_failed(reply) or record.get("response", "") is None
    left_out = FAILED if failed else CACHED if _is_set(first(record, "cache_hit", "cached")) else None
    if not left_out and "messages" not in body and ("input" not in body or first(reply, "object") == "list"):
        left_out = OTHER
    figures = {} if version and record.get("calls") != 1 else record  # which are then not one model's
    milliseconds = amount(first(figures, *_MILLISECONDS))
    return LoggedCall(
        OWN if version else PAIRS,
        left_out,
        id=first(record, "custom_id", "id", "request_id") or first(reply, "id"),
        model=body.get("model") or record.get("model") or first(reply, "model"),
        session=_session(record) or _session(body),
        trace=record.get("trace_id"),
        time=moment(first(record, *TIMES) or first(reply, "created", "created_at")),
        body=body,
        reply=reply,
        usage=record.get("usage"),
        cost=first(figures, *_COSTS),
        seconds=milliseconds / 1000 if milliseconds else first(figures, *_SECONDS),
        prompted=bool(record.get("prompted")),
        baseline=record.get("baseline") if version else None,
    )


def _chat(record: dict[str, Any]) -> LoggedCall:
    """A conversation for fine-tuning, whose last turn is the reply."""
    *asked, last = record["messages"]
    is_answered = asked and last.get("role") == "assistant"
    return LoggedCall(
        CHATS,
        id=record.get("id"),
        model=record.get("model"),
        session=_session(record),
        time=moment(first(record, *TIMES)),
        body=record | {"messages": asked} if is_answered else record,
        reply=last if is_answered else None,
    )
