"""An answer as a row of the ledger, and back."""

import json
from typing import Any

from esel.core.calls import Answer, Entry

ENTRY = (
    "id, input, candidate, task, text, reasoning, truncated, input_tokens, output_tokens, score, cost, "
    "cache_write_tokens, tool_calls, refusal, logprob"
)


def answer_columns(answer: Answer) -> tuple[Any, ...]:
    """Those of `ENTRY`, from `text` on."""
    calls = json.dumps(answer.tool_calls, ensure_ascii=False) if answer.tool_calls else None
    return (
        *(storable(answer.text), storable(answer.reasoning), answer.truncated),
        *(answer.input_tokens, answer.output_tokens, answer.score, answer.cost, answer.cache_write_tokens),
        *(storable(calls), storable(answer.refusal), answer.logprob),
    )


def entry_of(row: tuple[Any, ...]) -> Entry:
    number, asked, candidate, task, text, reasoning, truncated, *counts, cache_writes, calls, refusal, logprob = row
    parts = {"tool_calls": tool_calls_of(calls), "refusal": refusal, "logprob": logprob}
    answer = Answer(text, reasoning, bool(truncated), *counts, **parts | {"cache_write_tokens": cache_writes})
    return Entry(number, asked, (candidate, task), answer)


def tool_calls_of(stored: str | None) -> tuple[dict[str, Any], ...]:
    return tuple(json.loads(stored)) if stored else ()


def storable(text: str | None) -> str | None:
    """JSON can carry half of a surrogate pair, as when a reply is cut inside an emoji. UTF-8 cannot."""
    return text and text.encode(errors="replace").decode()
