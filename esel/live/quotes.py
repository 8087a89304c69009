"""Keeps tasks and replies out of the errors that a result reports. A server or a function may repeat them there."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby

LEFT_OUT = "[…]"
PASSAGE = 12  # characters; a shorter likeness may be chance, unless it is in quotes or holds a digit or an @
_TELLING = re.compile(r"""(?<!\w)(['"])(?P<text>[^'"]{4,})\1|(?P<word>(?=[\w.+-]*[\d@])[\w.@+-]{4,}\w)""")


def texts_of(value: object, depth: int = 6) -> Iterator[str]:
    """What a task or a reply holds, without the names of its fields."""
    if isinstance(value, str | int | float) or not depth:
        yield str(value)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from texts_of(item, depth - 1)
    elif value is not None:
        yield from texts_of(getattr(value, "__dict__", None) or repr(value), depth - 1)


def without_quotes(message: str, texts: Iterable[str]) -> str:
    """The message, less the passages that are in these texts, also where Python or JSON has escaped them."""
    forms = (form for text in texts for form in {text, " ".join(text.split()), repr(text), json.dumps(text)})
    private, hidden = "\0".join(forms), set[int]()
    spans = [(start, start + PASSAGE) for start in range(len(message) - PASSAGE + 1)]
    spans += (found.span("text" if found["text"] else "word") for found in _TELLING.finditer(message))
    for start, end in spans:
        if message[start:end] in private:
            hidden.update(range(start, end))
    runs = groupby(range(len(message)), hidden.__contains__)
    return "".join(LEFT_OUT if is_hidden else "".join(message[at] for at in run) for is_hidden, run in runs)
