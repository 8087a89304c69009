"""Which kind of right answer the tasks have, by the majority of their keys."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from string import ascii_uppercase
from typing import Any

from esel.core.inputs.records import as_name, is_blank, unpacked
from esel.models.graders.announcements import boxes
from esel.models.graders.number_answers import key_of, one_number

SHORT_WORDS = 8  # a longer right answer is seldom repeated word for word
MOST_LABELS, TASKS_A_LABEL = 6, 3
USUAL_LETTERS = 10
_NUMBER = re.compile(r"[-+−$€£]{0,2}\.?\d[\d,./ ]*(?:[eE][-+]?\d+)?%?")
_FORMULA = re.compile(
    r".*\\[a-zA-Z$%{]|\$.*\$$|(?!.*[^\W\d]{3}).*(?:[=^√π]|\d ?[+*]|[(\[].*\d.*,.*[)\]]|\d[a-z] ?[-+])"
)


@dataclass
class Keys:
    kind: str  # letter, option, index, number, math, label, short or long
    strays: list[int] = field(default_factory=list)  # the tasks whose keys are of another kind
    labels: list[str] = field(default_factory=list)  # the few answers that a task can have
    first_index: int = 0
    doubt: str = ""


def listed(value: Any) -> list[Any]:
    """A task's right answers. The text "[1, 2]" is one."""
    items = unpacked(value)
    is_list = isinstance(items, list) and (items is value or all(isinstance(item, str) for item in items))
    return items if is_list else [value]


def kind_of_keys(golds: Sequence[Any], options: Sequence[list[str]] | None) -> Keys:
    """`options` has each task's, where they are known. Tasks without a key have no say."""
    keys = {task: list(map(as_name, listed(gold))) for task, gold in enumerate(golds) if not is_blank(gold)}
    letters = set(ascii_uppercase[: max([USUAL_LETTERS, *map(len, options or ())])])
    if {own[0].upper() for own in keys.values()} == {"T", "F"}:
        letters = set()
    kinds = {task: Counter(_kind(key, letters) for key in own).most_common(1)[0][0] for task, own in keys.items()}

    def most(fitting: set[int], kind: str, **more: Any) -> Keys | None:
        return Keys(kind, sorted(keys.keys() - fitting), **more) if 2 * len(fitting) > len(keys) else None

    def of_kind(*wanted: str) -> set[int]:
        return {task for task, kind in kinds.items() if kind in wanted}

    if options and all(len(own) == 1 and own[0] in options[task] for task, own in keys.items()):
        if all(ascii_uppercase[options[task].index(own[0])] == own[0] for task, own in keys.items()):
            return Keys("letter")
        # Keys such as 2 may be both an option's text and its place.
        as_places = _as_places(keys, options)
        doubt = "The keys were read as the options' texts, but they could be their numbers."
        return Keys("option", doubt=doubt if as_places and not as_places.strays else "")
    if lettered := most(of_kind("letter"), "letter"):
        return lettered
    if options and (places := _as_places(keys, options)):
        return places
    if options and (texts := most({task for task, own in keys.items() if own[0] in options[task]}, "option")):
        return texts
    if numbers := most(of_kind("number", "math"), "number" if of_kind("number") == keys.keys() else "math"):
        numbers.strays = [task for task in numbers.strays if re.search(r"[^\W\d]{3}", keys[task][0])]
        return numbers
    every = [key for own in keys.values() for key in own]
    if fmean(max(len(key.split()), len(key) / 10) for key in every) > SHORT_WORDS:  # some scripts have no spaces
        return Keys("long")
    labels = sorted({key.casefold(): key for key in every}.values(), key=str.casefold)
    if 1 < len(labels) <= min(MOST_LABELS, len(keys) / TASKS_A_LABEL) and len(every) == len(keys):
        return Keys("label", labels=labels)
    return Keys("short", sorted(task for task, own in keys.items() if len(own[0].split()) > 3 * SHORT_WORDS))


def _kind(key: str, letters: set[str]) -> str:
    if key.strip("().").upper() in letters:
        return "letter"
    final = key_of(key)
    if _NUMBER.fullmatch(final) and one_number(final, ".") is not None:
        return "number"
    return "math" if boxes(key) or (len(final) < 200 and _FORMULA.match(final)) else "text"


def _as_places(keys: dict[int, list[str]], options: Sequence[list[str]]) -> Keys | None:
    """If most keys are places in the list of options, from where they count."""
    places = {task: int(own[0]) for task, own in keys.items() if re.fullmatch(r"\d{1,2}", own[0])}
    fitting = [{task for task, place in places.items() if 0 <= place - first < len(options[task])} for first in (0, 1)]
    first = int(len(fitting[1]) > len(fitting[0]))
    if 2 * len(fitting[first]) <= len(keys):
        return None
    doubt = "The keys were taken to count the options from 0, but they could count from 1."
    return Keys("index", sorted(keys.keys() - fitting[first]), [], first, doubt if fitting[0] == fitting[1] else "")
