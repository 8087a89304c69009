"""An answer as a row of the ledger, and back."""

import json
from typing import Any

from esel.core.calls import Answer, Entry

_TEXTS = ("text", "reasoning", "refusal")
_NUMBERS = (
    *("input_tokens", "output_tokens", "cache_write_tokens", "score", "cost"),
    *("logprob", "signal", "signal_cost", "seconds", "load"),
)
_PLAIN = (*_TEXTS, *_NUMBERS)
ENTRY = f"id, input, candidate, task, truncated, tool_calls, {', '.join(_PLAIN)}"


def answer_columns(answer: Answer) -> tuple[Any, ...]:
    """Those of `ENTRY` that follow the task."""
    calls = json.dumps(answer.tool_calls, ensure_ascii=False) if answer.tool_calls else None
    texts = (storable(getattr(answer, name)) for name in _TEXTS)
    return answer.truncated, storable(calls), *texts, *(getattr(answer, name) for name in _NUMBERS)


def entry_of(row: tuple[Any, ...]) -> Entry:
    number, asked, candidate, task, truncated, calls, *plain = row
    answer = Answer(truncated=bool(truncated), tool_calls=tool_calls_of(calls), **dict(zip(_PLAIN, plain, strict=True)))
    return Entry(number, asked, (candidate, task), answer)


def tool_calls_of(stored: str | None) -> tuple[dict[str, Any], ...]:
    return tuple(json.loads(stored)) if stored else ()


def storable(text: str | None) -> str | None:
    """JSON can carry half of a surrogate pair, as when a reply is cut inside an emoji. UTF-8 cannot."""
    return text and text.encode(errors="replace").decode()
