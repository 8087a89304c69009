"""LiveBench's `model_judgment` table, and the paper's filter for it."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa

from esel.core.errors import InputError, some
from esel.tables.frames import Frame
from esel.tables.layout import Reading, list_cells
from esel.tables.listing import Listing
from esel.tables.values import as_names, as_scores

COLUMNS = {"question_id", "task", "model", "score", "category"}
UNJUDGED = -1
ERRORS = ("api_error", "eval_error")  # in `eval_status`; LiveBench gives these a score of 0
MIN_SHARE = 0.8  # of the questions, for a model to pass the paper's filter


def holds_judgments(frame: Frame, reading: Reading) -> bool:
    """Someone's own table could have the other columns, but hardly `tstamp`."""
    return set(frame.names) >= COLUMNS and ("tstamp" in frame.names or reading.paper_filter)


def read_judgments(frames: list[Frame], reading: Reading) -> list[Listing]:
    """The files are read together, since a judgment may be replaced in another and the filter looks at all."""
    spellings: dict[str, str] = {}
    latest: dict[tuple[str, str], tuple[float, int, int]] = {}
    kinds: dict[str, str] = {}
    scores, models = [], []
    for number, frame in enumerate(frames):
        if not len(frame):
            raise InputError(f"{frame.path}: the file holds no rows.")
        own = _numbers(frame, "score", reading)
        scores.append(np.where((own == UNJUDGED) | np.isin(_names(frame, "eval_status"), ERRORS), np.nan, own))
        models.append([spellings.setdefault(name.casefold(), name) for name in _names(frame, "model")])
        questions, times = _names(frame, "question_id"), np.nan_to_num(_numbers(frame, "tstamp", reading)).tolist()
        kinds.update(zip(questions, _names(frame, "task"), strict=True))
        for row, (cell, time) in enumerate(zip(zip(models[-1], questions, strict=True), times, strict=True)):
            latest[cell] = max(latest.get(cell, (time, number, row)), (time, number, row))

    notes = []
    if replaced := sum(map(len, frames)) - len(latest):
        notes.append(f"LiveBench: {replaced:,} judgments were replaced by later ones of the same model and question.")
    cells = {cell: float(scores[number][row]) for cell, (_, number, row) in latest.items()}
    if unjudged := int(np.isnan(list(cells.values())).sum()):
        notes.append(f"LiveBench: {unjudged:,} judgments record an error or no score. They are not misses.")
    kept = defaultdict(list)
    for cell in _paper_filter(cells, kinds, notes) if reading.paper_filter else cells:
        kept[latest[cell][1]].append(latest[cell][2])
    listings = []
    for number, rows in sorted(kept.items()):
        frame, rows = frames[number], sorted(rows)
        tidied = {"score": pa.array(scores[number]), "model": pa.array(models[number], pa.string())}
        columns = [tidied.get(name, column).take(rows) for name, column in zip(frame.names, frame.columns, strict=True)]
        lines = [frame.lines[row] if frame.lines else row + 1 for row in rows]
        listings.append(
            list_cells(Frame(frame.path, frame.names, columns, lines, frame.unit), frame.path, reading, alone=True)
        )
    listings[0].notes += notes
    return listings


def _column(frame: Frame, name: str) -> Any:
    return frame.columns[frame.names.index(name)] if name in frame.names else pa.nulls(len(frame), pa.string())


def _names(frame: Frame, name: str) -> list[str]:
    names, codes = as_names(_column(frame, name))
    return [names[code] for code in codes.tolist()]


def _numbers(frame: Frame, name: str, reading: Reading) -> Any:
    if pa.types.is_timestamp((column := _column(frame, name)).type):
        column = column.cast(pa.int64())
    return as_scores(column, reading.decimal, lambda row: frame.place(row, frame.names.index(name)))


def _paper_filter(
    cells: dict[tuple[str, str], float], kinds: dict[str, str], notes: list[str]
) -> list[tuple[str, str]]:
    """No kinds of task that score only 0 or 1; the models with 80% of the rest; the questions that all those have."""
    known = [cell for cell, score in cells.items() if not np.isnan(score)]
    graded = {kinds[cell[1]] for cell in known if cells[cell] not in (0, 1)}
    answered = defaultdict(set)
    for model, question in known:
        if kinds[question] in graded:
            answered[model].add(question)
    questions = set().union(*answered.values())
    models = {model for model, own in answered.items() if len(own) >= MIN_SHARE * len(questions)}
    if not (shared := questions.intersection(*(answered[model] for model in models)) if models else set()):
        cause = (
            "every kind of task is scored only 0 or 1"
            if not graded
            else f"no model has {MIN_SHARE:.0%} of the {len(questions):,} questions"
            if not models
            else f"no question was answered by all of the {len(models):,} models that it keeps"
        )
        raise InputError(f"--paper-filter: it leaves nothing, since {cause}.")
    binary = sorted(set(kinds.values()) - graded)
    notes.append(
        f"The paper's filter keeps {len(models):,} of {len({model for model, _ in cells}):,} models and "
        f"{len(shared):,} of {len(kinds):,} questions."
        + (f" Scored only 0 or 1, and left out: {some(binary, 8)}." if binary else "")
    )
    return [(model, question) for model, question in known if model in models and question in shared]
