"""Keeps API keys out of whatever is made to be shared."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

from esel.core.inputs.masking import MASK, masked

SHORTEST_SHARED = 8  # a placeholder that is masked in what is shared changes no grade

_VARIABLE = re.compile(r"(KEY|TOKEN|SECRET|PASSWORD)$", re.IGNORECASE)
_KEY_LIKE = re.compile(r"[\w.+/=:-]{12,}")
_SETTING = re.compile(
    r"(api|access|auth|bearer|hf|private|secret|subscription)[-_]?(key|token)$|authorization$|password$|secret$|^token$",
    re.IGNORECASE,
)
_SHAPES = re.compile(
    r"\bsk-[\w-]{0,80}?[A-Za-z0-9]{20}[\w-]*"
    r"|\b(?:hf_|gsk_|xai-)[A-Za-z0-9]{30,}"
    r"|\bAIza[\w-]{35}"
    r"|(?<=Bearer )[\w.+/=-]{20,}"
)
_IN_EVERY_SHAPE = ("sk-", "hf_", "gsk_", "xai-", "AIza", "Bearer ")  # one of them, which is far quicker to look for
_TEMPLATE_CODE = re.compile(r"\{\{.*?\}\}|\{%.*?%\}", re.DOTALL)

Place = list[str | int]  # the keys and positions that lead to a part of a JSON value


class Redactor:
    """Masks the values of these variables and of any named like a key, and text or settings shaped like one."""

    def __init__(self, variables: Iterable[str | None] = ()) -> None:
        keys = {os.environ.get(name, "").strip() for name in variables if name}
        keys |= {value for name, value in os.environ.items() if _VARIABLE.search(name) and _KEY_LIKE.fullmatch(value)}
        self._keys = keys - {""}

    def text(self, text: str) -> str:
        if not any(map(text.__contains__, (*self._keys, *_IN_EVERY_SHAPE))):
            return text
        return _SHAPES.sub(MASK, masked(text, self._keys, SHORTEST_SHARED))

    def data(self, value: Any) -> Any:
        """A copy of a JSON value."""
        if isinstance(value, dict):
            return {
                key: MASK if isinstance(item, str) and _SETTING.search(str(key)) else self.data(item)
                for key, item in value.items()
            }
        if isinstance(value, list):
            return [self.data(item) for item in value]
        return self.text(value) if isinstance(value, str) else value


def texts_in(value: Any) -> Iterator[tuple[Place, str]]:
    if isinstance(value, str):
        yield [], value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from (([key, *place], text) for place, text in texts_in(item))


def masked_places(kept: Any, original: Any) -> list[Place]:
    """Where a redacted value differs from the original. A user's own text may look like the mask."""
    texts = {tuple(place): text for place, text in texts_in(original)}
    return [place for place, text in texts_in(kept) if text != texts.get(tuple(place))]


def seemingly_masked(kept: Any) -> list[Place]:
    """For what was stored with no record of its masks. In a template's code, `options[key]` is the user's own."""
    return [place for place, text in texts_in(kept) if MASK in _TEMPLATE_CODE.sub("", text)]
