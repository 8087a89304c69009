"""Finds the options of multiple-choice tasks, in whichever shape the file has them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from esel.core.inputs.records import Record, as_name, is_blank, shuffled, unpacked
from esel.core.inputs.words import squeezed

NAMES = ("choices", "options", "endings", "answerchoices", "candidates", "alternatives")
MOST = 26
_COLUMN = re.compile(r"(?P<stem>|(?:options?|choices?|answer|ending|opt?|sol)(?=.))(?P<mark>[a-j]|\d)")
RIGHT = ("correctanswer", "bestanswer", "rightanswer", "answer", "correct", "correctoption", "ideal")
_WRONG = re.compile(r"(?:(?:incorrect|wrong)(?:answers?|options?|choices?)?|distractors?)\d*")
_MARKED = re.compile(r"\s*\(?[Aa]\s*[).:]")


@dataclass
class AnswerOptions:
    shape: str  # list, objects (a list of them), mapping, columns (a field each), text, or apart (the right one first)
    paths: list[str]  # the fields that hold them
    texts: list[list[str]] | None  # each task's
    labels: str | None = None  # the field that lists their labels
    item: str = ""  # which field of an object is its text

    @property
    def are_marked(self) -> bool:
        """Whether their texts begin with their letters."""
        return bool(self.texts) and all(own and _MARKED.match(own[0]) for own in self.texts or ())


def find_options(records: Sequence[Record], columns: Mapping[str, list[Any]]) -> AnswerOptions | None:
    """`columns` has each free field's values, by its dotted path."""
    holders = dict.fromkeys(path for each in columns for path in (each, each.rpartition(".")[0]) if path)
    for path in (path for path in holders if squeezed(path.rpartition(".")[2]) in NAMES):
        values = [record.get(path) for record in records]
        if not any(map(is_blank, values)) and (options := _in_one_field(records, path, values)):
            return options
    wrong = [path for path in columns if _WRONG.fullmatch(squeezed(path))]
    if wrong and (right := next((path for path in columns if squeezed(path) in RIGHT), None)):
        paths = [right, *wrong]
        return AnswerOptions(
            "apart", paths, [shuffled(row) for row in zip(*(columns[path] for path in paths), strict=True)]
        )
    marks = {path: found for path in columns if (found := _COLUMN.fullmatch(squeezed(path)))}
    for stem in dict.fromkeys(found["stem"] for found in marks.values()):
        paths = sorted((path for path in marks if marks[path]["stem"] == stem), key=lambda path: marks[path]["mark"])
        if len(paths) > 1 and marks[paths[0]]["mark"] in "a01":
            texts = [[as_name(each) for each in row] for row in zip(*(columns[path] for path in paths), strict=True)]
            return AnswerOptions("columns", paths, texts)
    return None


def _in_one_field(records: Sequence[Record], path: str, values: list[Any]) -> AnswerOptions | None:
    def texts(lists: list[Any]) -> list[list[str]] | None:
        plain = all(isinstance(own, list) and len(own) <= MOST for own in lists)
        plain = plain and not any(isinstance(each, dict | list) for own in lists for each in own)
        return [list(map(as_name, own)) for own in lists] if plain else None

    if all(isinstance(value, str) for value in values):
        return AnswerOptions("text", [path], texts(list(map(unpacked, values))))
    if found := texts(values):
        return AnswerOptions("list", [path], found)
    labels = f"{path}.label" if texts([record.get(f"{path}.label") for record in records]) else None
    for item in ("text", "content", "value"):
        if found := texts([record.get(f"{path}.{item}") for record in records]):
            if isinstance(values[0], list):
                return AnswerOptions("objects", [path], found, labels, item)
            return AnswerOptions("list", [f"{path}.{item}", *filter(None, [labels])], found, labels)
    if all(isinstance(value, dict) for value in values) and (found := texts([list(each.values()) for each in values])):
        return AnswerOptions("mapping", [path], found)
    return None
