"""Which kind of right answer the tasks have, by the majority of their keys."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from statistics import fmean
from string import ascii_uppercase
from typing import Any

from esel.core.inputs.records import as_name, is_blank, unpacked
from esel.models.graders.announcements import boxes
from esel.models.graders.number_answers import key_of, one_number
from esel.models.graders.tool_calls import wanted_in

SHORT_WORDS = 8  # a longer right answer is seldom repeated word for word
MOST_LABELS, TASKS_A_LABEL = 6, 3
USUAL_LETTERS = 10
SHARE_WITH_BARS = 10  # one key in this many
PLACEHOLDERS = {"n/a", "na", "#n/a", "nan", "null", "tbd", "todo", "-", "–", "—", "?"}
_BAR = re.compile(r"[^|\s]\s*\|+\s*[^|\s]")
_NUMBER = re.compile(r"[-+−$€£]{0,2}\.?\d[\d,./ ]*(?:[eE][-+]?\d+)?%?")
_FORMULA = re.compile(
    r".*\\[a-zA-Z$%{]|\$.*\$$|(?!.*[^\W\d]{3}).*(?:[=^√π]|\d ?[+*]|[(\[].*\d.*,.*[)\]]|\d[a-z] ?[-+])"
)


@dataclass
class Keys:
    kind: str  # letter, option, index, number, math, label, short, long, json or calls
    strays: list[int] = field(default_factory=list)  # the tasks whose keys are of another kind
    labels: list[str] = field(default_factory=list)  # the few answers that a task can have
    first_index: int = 0
    doubt: str = ""
    settings: dict[str, Any] = field(default_factory=dict)  # of the grader, which say how the keys are written


def listed(value: Any) -> list[Any]:
    """A task's right answers. The text "[1, 2]" is one."""
    items = unpacked(value)
    is_list = isinstance(items, list) and (items is value or all(isinstance(item, str) for item in items))
    return items if is_list else [value]


def kind_of_keys(golds: Sequence[Any], options: Sequence[list[str]] | None) -> Keys:
    """`options` has each task's, where they are known. Tasks without a key have no say."""
    keys = {task: list(map(as_name, listed(gold))) for task, gold in enumerate(golds) if not is_blank(gold)}
    if _have_decimal_commas([key for own in keys.values() for key in own]):
        strays = [task for task, own in keys.items() if not _NUMBER.fullmatch(own[0])]
        return Keys("number", strays, settings={"decimal": ","})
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
        if any(len(re.findall("[A-Za-z]", "".join(keys[task]))) > 1 for task in of_kind("letter")):
            lettered.settings = {"select_all": True}
            lettered.doubt = (
                "Some keys have several letters, which were taken to mean that all must be chosen. If any one of "
                "them is right, set the grader's select_all to false."
            )
        return lettered
    if options and (places := _as_places(keys, options)):
        return places
    if options and (texts := most({task for task, own in keys.items() if own[0] in options[task]}, "option")):
        return texts
    absent = {task for task, own in keys.items() if own[0].casefold() in PLACEHOLDERS}
    if numbers := most(of_kind("number", "math"), "number" if of_kind("number") | absent == keys.keys() else "math"):
        numbers.strays = [task for task in numbers.strays if task in absent or re.search(r"[^\W\d]{3}", keys[task][0])]
        return numbers
    every = [key for own in keys.values() for key in own]
    if len(every) == len(keys) and SHARE_WITH_BARS * sum(bool(_BAR.search(key)) for key in every) >= len(every):
        parts = [
            [part for part in as_name(gold).split("|") if part.strip()] if not is_blank(gold) else gold
            for gold in golds
        ]
        if (split := kind_of_keys(parts, None)).kind != "long":
            return replace(split, settings=split.settings | {"separator": "|"})
    if fmean(max(len(key.split()), len(key) / 10) for key in every) > SHORT_WORDS:  # some scripts have no spaces
        return Keys("long")
    labels = sorted({key.casefold(): key for key in every}.values(), key=str.casefold)
    if 1 < len(labels) <= min(MOST_LABELS, len(keys) / TASKS_A_LABEL) and len(every) == len(keys):
        return Keys("label", labels=labels)
    return Keys("short", sorted(task for task, own in keys.items() if len(own[0].split()) > 3 * SHORT_WORDS))


def _have_decimal_commas(keys: list[str]) -> bool:
    """Most are numbers, some have a comma that cannot set off thousands, and none has such a point."""
    numbers = [key for key in keys if _NUMBER.fullmatch(key)]
    commas, points = (any(re.search(rf"\d[{mark}](?!\d{{3}}\b)\d+%?$", key) for key in numbers) for mark in ",.")
    readable = commas and not points and all(one_number(key, ",") is not None for key in numbers)
    return readable and not any(map(_FORMULA.match, keys)) and 10 * len(numbers) > 9 * len(keys)


def structured_keys(golds: Sequence[Any]) -> Keys | None:
    """If they are all tool calls, or else all JSON objects or lists of those."""
    values = [unpacked(gold, "[{") for gold in golds]
    with suppress(ValueError):  # of calls that the grader will refuse
        if not all(isinstance(value, dict | list) and wanted_in(value, expected=False) is not None for value in values):
            objects = (each for value in values for each in (value if isinstance(value, list) else [value]))
            return Keys("json") if all(isinstance(each, dict) for each in objects) else None
    return Keys("calls")


def _kind(key: str, letters: set[str]) -> str:
    several = re.sub(r"[,; ]", "", key)
    if key.strip("().").upper() in letters or (several and list(several) == sorted(letters & set(several))):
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
