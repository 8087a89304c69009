"""Chat templates, for the backends that load a model themselves."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from esel.core.calls import Failure, Fault, Messages, Request
from esel.core.errors import describe

# `chat_template: plain`: the texts with blank lines between them, and speakers named only in a dialogue.
PLAIN_TEMPLATE = (
    "{%- set dialogue = messages | selectattr('role', 'equalto', 'assistant') | list -%}"
    "{{ bos_token or '' }}{% for message in messages %}"
    "{% if dialogue and message.role != 'system' %}{{ message.role | capitalize }}: {% endif %}"
    "{{ message.content }}{% if not loop.last %}{{ '\\n\\n' }}{% endif %}"
    "{% endfor %}{% if dialogue %}{{ '\\n\\nAssistant:' }}{% endif %}"
)
NO_TEMPLATE = (
    "it has no chat template, so it is probably a base model. Set chat_template on it: plain, or a Jinja template"
)
MERGE_HINT = "To put the system text in the first user message, set system_prompt: merge on the model."
MARKERS_DROPPED = "the markers around its reasoning were dropped, so the reasoning would be graded as its answer."
_MARKER = re.compile(r"[<\[][^\s]*(think|thought|reason|channel)[^\s]*[>\]]", re.IGNORECASE)


def thinking_markers(tokenizer: Any) -> dict[int, str]:
    """The tokens that begin or end a model's reasoning, by id."""
    return {number: token for token, number in tokenizer.get_vocab().items() if _MARKER.fullmatch(token)}


def drops_markers(markers: Mapping[int, str], tokens: Iterable[int], text: str) -> bool:
    """Whether a reply had such tokens, and its text does not show them. Decoding leaves special tokens out."""
    return any(markers[token] not in text for token in markers.keys() & set(tokens))


def template_named(setting: str | None) -> str | None:
    return PLAIN_TEMPLATE if setting == "plain" else setting


def template_failure(error: Exception, messages: Messages) -> Failure:
    hint = f" {MERGE_HINT}" if any(message["role"] == "system" for message in messages) else ""
    return Failure(Fault.REJECTED, f"the chat template refused the messages ({describe(error)}).{hint}")


def check_system_text(messages: Messages, prompt: str) -> Failure | None:
    for message in messages:
        text = message.get("content")
        lines = text.strip().splitlines() if message["role"] == "system" and isinstance(text, str) else []
        if lines and not any(line.strip() in prompt for line in lines if line.strip()):
            return Failure(Fault.REJECTED, f"the chat template drops the system message. {MERGE_HINT}")
    return None


def check_length(tokens: int, reply_tokens: int, window: int) -> Failure | None:
    """Refuse a prompt that leaves too little room. It is never shortened."""
    if tokens + reply_tokens > window:
        reply = f" and {reply_tokens} for the reply" if reply_tokens else ""
        return Failure(Fault.TOO_LONG, f"a prompt of {tokens} tokens{reply} exceeds the context window of {window}")
    return None


def open_thought(prompt: str, request: Request) -> str:
    """Some templates open the thinking block themselves. The reply needs the tag for it to be recognised."""
    return "<think>" if prompt.rstrip().endswith("<think>") and not request.choices else ""


def split_sampling(sampling: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read an endpoint's request keys: those for the sampler, and those for the chat template."""
    options = dict(sampling)
    for_template = dict(options.pop("chat_template_kwargs", {}))
    if "reasoning_effort" in options:
        for_template["reasoning_effort"] = options.pop("reasoning_effort")
    if "max_completion_tokens" in options:
        options["max_tokens"] = options.pop("max_completion_tokens")
    options.pop("n", None)
    return options, {"add_generation_prompt": True, **for_template}
