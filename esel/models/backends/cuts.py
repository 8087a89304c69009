"""Tells from a reply's token counts that the server had no room for all of the prompt, or for all of the reply."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from esel.core.calls import Answer, Failure, Fault, Messages, Request, Response, reply_limit
from esel.core.inputs.conversations import text_in

SMALLEST_WINDOW = 256  # a request that is smaller than this fits any model
SLACK = 0.02  # of a limit, since a server's count of a reply can be a few tokens short
LETTERS_A_TOKEN = 8  # no tokenizer averages more
_NOT_LETTERS = re.compile(r"[\W_]+")


def checked_for_room(request: Request, response: Response, *, knows_window: bool = False) -> Response:
    """`knows_window` says that the context window is all that ends a reply with no limit."""
    if not isinstance(response, Answer):
        return response
    reason = prompt_cut(response, request.messages)
    if request.needs_whole_reply:
        reason = reason or reply_cut(response, request.sampling, knows_window=knows_window)
    if reason is None:
        return response
    counts = replace(response, text=None, reasoning=None, tool_calls=(), refusal=None)
    return Failure(Fault.TOO_LONG, reason, billed=True, discarded=counts)


def reply_cut(answer: Answer, sampling: Mapping[str, Any], *, knows_window: bool) -> str | None:
    """vLLM lowers `max_tokens` to the room that the prompt leaves, with no error."""
    read, written, limit = answer.input_tokens, answer.output_tokens, reply_limit(sampling)
    if not (answer.truncated and written) or "repetition_detection" in sampling:
        return None
    if read + (limit or written) < SMALLEST_WINDOW or not (written < limit * (1 - SLACK) if limit else knows_window):
        return None
    asked = f" of the {limit:,} that it may have" if limit else ""
    return f"a prompt of {read:,} tokens left the reply only {written:,}{asked}; raise the model's context window"


def prompt_cut(answer: Answer, messages: Messages) -> str | None:
    """Ollama shortens a prompt that does not fit, and only its count of tokens shows that."""
    if (read := answer.input_tokens) < SMALLEST_WINDOW:
        return None
    contents = [each.get("content") for each in messages if each["role"] != "assistant"]  # templates drop reasoning
    text = " ".join(map(text_in, contents))
    if len(text) <= read:
        return None
    fewest = max(len(_NOT_LETTERS.sub(" ", text).split()), len(_NOT_LETTERS.sub("", text)) // LETTERS_A_TOKEN)
    fills_a_window = min(read % 1024, -read % 1024) <= 8
    if read >= (fewest if fills_a_window else fewest / 2):
        return None
    return (
        f"the server read only {read:,} tokens of a prompt of {len(text):,} characters, so it shortened it; "
        "raise its context window"
    )
