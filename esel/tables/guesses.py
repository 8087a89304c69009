"""Finds a table's score and task where their headings are not the usual ones, from what the columns hold."""

import ast
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from esel.core.inputs.words import squeezed
from esel.tables.columns import direction_of, role_of
from esel.tables.frames import Frame
from esel.tables.values import as_names, is_score

SAMPLED = 200  # rows
_NAMES_A_TASK = re.compile(r"\w*id|name|key|idx|index|input|prompt|text")


def _opening(frame: Frame, place: int) -> list[str]:
    return [name for name in as_names(frame.columns[place][:SAMPLED])[0] if name]


def _items(cell: str) -> list[str]:
    return (
        [item.strip("'\"") for item in re.split(r"[,\s]+", cell[1:-1].strip())]
        if cell[:1] + cell[-1:] == "[]"
        else [cell]
    )


def holds_scores(frame: Frame, place: int) -> bool:
    """Whether most of its first cells are scores, or lists of them."""
    fitting = [all(map(is_score, _items(cell))) for cell in _opening(frame, place)]
    return 2 * sum(fitting) > len(fitting)


def possible_scores(frame: Frame) -> list[int]:
    roles = (None, "score")
    return [
        place
        for place, name in enumerate(frame.names)
        if name and role_of(name) in roles and holds_scores(frame, place)
    ]


def likely_score(frame: Frame) -> list[int]:
    """The one column of scores whose heading speaks of being right, such as `is_solved` or `metrics.accuracy`."""
    lasts = {place: frame.names[place].rpartition(".")[2] for place in possible_scores(frame)}
    found = [place for place, name in lasts.items() if role_of(name) == "score"]
    found = found or [place for place, name in lasts.items() if direction_of(name) == "higher"]
    return found if len(found) == 1 else []


def likely_task(frame: Frame) -> list[int]:
    """In a file of one candidate: the first column that is named like an id, and is different in every row."""
    named = (place for place, name in enumerate(frame.names) if _NAMES_A_TASK.fullmatch(squeezed(name)))
    return [place for place in named if len(as_names(frame.columns[place])[0]) == len(frame)][:1]


def advice(frame: Frame) -> str:
    """How to say which column is the score."""
    names = ", ".join(frame.names[place] for place in possible_scores(frame)[:20])
    return "If each row has one score, name its column with --score-column" + (f": {names}." if names else ".")


def with_a_row_for_each_sample(frame: Frame, score: int, answer: list[int]) -> Frame:
    """A score that is a list has the grades of several samples. They become rows, with a column of trials."""
    if not any(cell.startswith("[") for cell in _opening(frame, score)):
        return frame
    names, codes = as_names(frame.columns[score])
    lists = [_items(name) for name in names]
    sizes = np.array(list(map(len, lists)))[codes]
    rows = np.repeat(np.arange(len(frame)), sizes)
    columns = [column.take(rows) for column in frame.columns]
    columns[score] = pa.array([item for code in codes.tolist() for item in lists[code]], pa.string())
    for place in answer:
        texts, own = as_names(frame.columns[place])
        each = (_answers(texts[code], size) for code, size in zip(own.tolist(), sizes.tolist(), strict=True))
        columns[place] = pa.array([text for texts in each for text in texts], pa.string())
    trials = pa.array(np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes))
    lines = np.asarray(frame.lines or range(1, len(frame) + 1))[rows].tolist()
    return replace(frame, names=[*frame.names, "trial"], columns=[*columns, trials], lines=lines)


def _answers(cell: str, count: int) -> list[str]:
    listed: Any = None
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        listed = ast.literal_eval(cell) if cell.startswith("[") else None
    if isinstance(listed, list) and len(listed) == count:
        return ["" if each is None else str(each) for each in listed]
    return [cell if count == 1 else ""] * count
