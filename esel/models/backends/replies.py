"""Reads a reply of the chat completions protocol, as each provider writes it, as an answer or a failure."""

import json
import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from email.utils import parsedate_to_datetime
from typing import Any

from esel.core.calls import Answer, Failure, Fault, Response
from esel.models.backends.tool_names import renamed
from esel.models.backends.wire import decoded

MAX_TOKENS = 10**7  # no context window is larger, so a count above this is the server's mistake
MAX_COST = 10**4  # dollars for one call, above which a reported cost is the server's mistake
MAX_NAME = 200
LEAST_LOGPROB = -9999.0  # what OpenAI and vLLM write for a token that has no chance
MESSAGE_LISTS = ("annotations", "reasoning_details", "thinking_blocks")  # a client may have to send them back
CACHE_WRITES = ("cache_write_tokens", "cache_creation_tokens", "cache_creation_input_tokens")

# Values of `finish_reason`, in lower case and up to any colon.
WHOLE = {"stop", "tool_calls", "function_call", "eos", "eos_token", "end_turn", "stop_sequence", "tool_use", "complete"}
CUT_OFF = {"length", "max_tokens", "model_length", "model_context_window_exceeded", "repetition"}
BLOCKED = {
    "content_filter",
    "content_filtered",
    "guardrail_intervened",
    "prohibited_content",
    "recitation",
    "refusal",
    "safety",
    "sensitive",
}

NO_CREDIT = re.compile(
    r"insufficient[_ ](quota|credits?|balance|funds)|credit balance|out of credits?|billing_hard_limit|"
    r"budget[_ ](has been |limit )?exceeded|spend(ing)?[_ ]limit|key limit exceeded|api usage limits",
    re.IGNORECASE,
)
TOO_LONG = re.compile(
    r"context[_ ](length|window|size)|maximum (model )?length|max_model_len|too long|too many tokens|"
    r"input token count|tokens \+ `?max_new_tokens",
    re.IGNORECASE,
)
ABOVE_RATE_LIMIT = re.compile(r"request too large", re.IGNORECASE)  # than a whole minute's tokens
BAD_KEY = re.compile(r"api key not valid|valid api key", re.IGNORECASE)  # Gemini's comes with a 400
BAD_SETTING = re.compile(r"unsupported (?:parameter|value): '(\w+)'", re.IGNORECASE)
WAIT = re.compile(r'retryDelay\\*":\s*\\*"(\d{1,9}(?:\.\d+)?)s')


def read_http(status: int, raw: bytes, headers: Mapping[str, str], real_names: Mapping[str, str] = {}) -> Response:
    """`real_names` has those of the tools that were sent under others."""
    try:
        body = renamed(decoded(raw), real_names) if real_names else decoded(raw)
    except (ValueError, RecursionError):
        body = raw.decode(errors="replace")
    return read_reply(status, body, headers)


def read_reply(status: int, body: Any, headers: Mapping[str, str]) -> Response:
    if isinstance(body, list) and len(body) == 1:  # as Gemini wraps its errors
        body = body[0]
    if status >= 300:
        return _refusal(status, _part(body, "error") or body, headers, f"HTTP {status}")
    choice = _mapping(_part(body, "choices", 0))
    if not (error := _mapping(body).get("error") or choice.get("error")):
        return _completion(body, choice)
    code = str(_part(error, "code"))
    known = re.fullmatch("[45][0-9][0-9]", code)
    failure = _refusal(int(code) if known else 500, error, headers, f"HTTP {status} with an error")
    if not known and NO_CREDIT.search(_words(error)):
        failure = replace(failure, fault=Fault.FATAL)
    worked = _part(choice, "message", "content") or any(_tokens(_part(body, "usage"), wrote=False))
    return replace(failure, billed=bool(worked or (not known and failure.fault is not Fault.FATAL)))


def _completion(body: Any, choice: Any) -> Response:
    message, finish = choice.get("message"), choice.get("finish_reason")
    ending = str(finish).partition(":")[0].lower()
    try:
        text, refusal = text_of(message.get("content")) or None, text_of(message.get("refusal")) or None
        reasoning = text_of(message.get("reasoning_content") or message.get("reasoning"))
        calls = tuple([_tool_call(each, whole=ending not in CUT_OFF) for each in message.get("tool_calls") or ()])
    except (LookupError, TypeError, AttributeError):
        if ending not in BLOCKED and (ending not in CUT_OFF or message is not None):
            return Failure(Fault.TRANSIENT, f"the reply is not a chat completion: {_words(body)}", billed=True)
        text, refusal, reasoning, calls = None, None, None, ()  # Gemini sends no message if thinking took every token
    said = bool(text or refusal or calls)
    never_says = "finish_reason" not in choice and said  # a server that lacks the field, unlike one that gives null
    if not (ending in WHOLE or ending in CUT_OFF or ending in BLOCKED or never_says):
        return Failure(Fault.TRANSIENT, f"the server ended the reply with {finish!r}", billed=True)
    usage, served = _mapping(body.get("usage")), body.get("model")
    read, written, cached, writes = _tokens(usage, wrote=bool(said or reasoning))
    cost, thought = usage.get("cost"), _mapping(usage.get("completion_tokens_details")).get("reasoning_tokens")
    answer = Answer(
        text,
        reasoning,
        ending in CUT_OFF,
        read,
        written,
        cost=cost if type(cost) in (int, float) and 0 <= cost <= MAX_COST else None,
        cached_tokens=cached,
        cache_write_tokens=writes,
        reasoning_tokens=thought if type(thought) is int and 0 <= thought <= written else 0,
        served=served[:MAX_NAME] if isinstance(served, str) else "",
        tool_calls=calls,
        refusal=refusal,
        logprob=_mean_logprob(choice.get("logprobs")),
        filtered=ending in BLOCKED,
        extras=_extras(choice, message),
    )
    if answer.filtered:
        return Failure(Fault.REJECTED, f"the server ended the reply with {finish!r}", billed=True, discarded=answer)
    return answer


def _extras(choice: dict[str, Any], message: Any) -> dict[str, Any]:
    lists = {key: message[key] for key in MESSAGE_LISTS if key in message} if isinstance(message, dict) else {}
    if choice.get("logprobs"):
        lists["logprobs"] = _part(choice, "logprobs", "content")
    return {key: values for key, values in lists.items() if values and isinstance(values, list)}


def _tool_call(call: dict[str, Any], *, whole: bool) -> dict[str, Any]:
    """A function's arguments are JSON text. Some providers give an object, or nothing where there are none."""
    if not isinstance(function := call.get("function"), dict):
        return call
    arguments = function.get("arguments")
    if not isinstance(arguments, str | None):
        arguments = json.dumps(arguments, ensure_ascii=False)
    elif not (arguments and arguments.strip()):
        arguments = "{}" if whole else ""
    return call | {"function": function | {"arguments": arguments}}


def _mean_logprob(logprobs: Any) -> float | None:
    """Together lists the numbers alone, as `token_logprobs`."""
    if not logprobs:
        return None
    tokens = _part(logprobs, "content") or _part(logprobs, "refusal")
    values = [_part(each, "logprob") for each in tokens] if isinstance(tokens, list) else None
    values = values or _part(logprobs, "token_logprobs")
    if not (isinstance(values, list) and values and all(type(each) in (int, float) for each in values)):
        return None
    mean: float = sum(max(min(each, 0), LEAST_LOGPROB) for each in values) / len(values)
    return None if math.isnan(mean) else mean


def _tokens(usage: Any, *, wrote: bool) -> tuple[int, int, int, int]:
    """Read, written, read from a cache and put in one. All are 0, and charged as the worst, unless they make sense."""
    usage = _mapping(usage)
    details = _mapping(usage.get("prompt_tokens_details"))
    counts: list[Any] = [
        *map(usage.get, ("prompt_tokens", "completion_tokens", "total_tokens")),
        details.get("cached_tokens") or usage.get("prompt_cache_hit_tokens"),
        next(filter(None, [*map(details.get, CACHE_WRITES), *map(usage.get, CACHE_WRITES)]), None),
    ]
    for place, count in enumerate(counts):
        if not (count is None or (type(count) in (int, float) and 0 <= count <= MAX_TOKENS)):
            return 0, 0, 0, 0
        counts[place] = math.ceil(count or 0)
    read, written, total, cached, writes = counts
    if writes and cached + writes > read:  # some gateways count these beside the prompt's tokens, as Anthropic does
        read += writes + cached
    written = max(written, total - read)  # some services count reasoning only in the total
    return (read, written, cached, writes) if 0 < read >= cached and (written or not wrote) else (0, 0, 0, 0)


def _refusal(status: int, error: Any, headers: Mapping[str, str], opening: str) -> Failure:
    named = (_part(error, key) for key in ("code", "param"))
    code, param = (each[:MAX_NAME] if isinstance(each, str) else None for each in named)
    return replace(_classified(status, error, headers, opening), status=status, code=code, param=param)


def _classified(status: int, error: Any, headers: Mapping[str, str], opening: str) -> Failure:
    words = _words(error)
    message, wait = f"{opening}: {words}", _retry_after(headers, error)
    codes = (_part(error, *path) for path in (["code"], ["type"], ["details", "error_code"]))
    signs = " ".join([words, *map(str, codes)])  # and not the rest, which may quote the prompt
    if status == 402 and wait is not None:  # OpenRouter, while too much is in flight for the credit
        return Failure(Fault.THROTTLED, message, retry_after=wait)
    if status == 402 or (status < 500 and NO_CREDIT.search(signs)):
        return Failure(Fault.FATAL, message)
    if status == 401 or (status == 400 and BAD_KEY.search(signs)):
        return Failure(Fault.MISUSE, f"{message} (check the key that api_key_env, api_key_command or headers gives)")
    if status == 407:
        return Failure(Fault.MISUSE, f"{message} (check the user and password in the proxy's address)")
    if status in (404, 405) or status < 400:
        return Failure(Fault.MISUSE, f"{message} (check model and base_url, which usually ends in /v1)")
    if status == 413 or (status == 429 and ABOVE_RATE_LIMIT.search(signs)):
        return Failure(Fault.TOO_LONG, message)
    if status in (429, 498) or (status == 503 and wait):
        return Failure(Fault.THROTTLED, message, retry_after=wait)
    if status >= 500 or status in (408, 409, 425):
        return Failure(Fault.TRANSIENT, message, retry_after=wait)
    if setting := BAD_SETTING.search(words):
        return Failure(Fault.REJECTED, f"{message} (to leave it out, put `{setting[1]}: null` in its sampling)")
    return Failure(Fault.TOO_LONG if TOO_LONG.search(signs) else Fault.REJECTED, message)


def _mapping(value: Any) -> Any:
    return value if isinstance(value, dict) else {}


def _part(value: Any, *path: str | int) -> Any:
    """What lies at this path in a JSON value, or None."""
    try:
        for step in path:
            value = value[step]
    except (LookupError, TypeError):
        return None
    return value


def text_of(content: Any) -> str | None:
    if isinstance(content, list):
        return "".join(part["text"] for part in content if part.get("type") == "text")
    if not isinstance(content, str | None):
        raise TypeError(content)
    return content


def _words(error: Any) -> str:
    """A router gives the provider's own reason apart from its message."""
    said = _part(error, "message") or _part(error, "detail") or error
    reason = _part(error, "metadata", "raw") or _part(error, "metadata", "reasons")
    return f"{said} ({reason})" if reason else str(said)


def _retry_after(headers: Mapping[str, str], error: Any) -> float | None:
    """Seconds to wait, from a count of milliseconds, a count of seconds, a date, or the body."""
    for name, unit in (("retry-after-ms", 0.001), ("retry-after", 1)):
        with suppress(KeyError, ValueError):
            if math.isfinite(wait := float(headers[name]) * unit):
                return max(wait, 0)
    with suppress(KeyError, ValueError, OverflowError):
        return max(parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time(), 0)
    return float(found[1]) if (found := WAIT.search(json.dumps(error))) else None
