"""Joins the cells of several files into one table, and checks that they belong together."""

import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError
from esel.core.inputs.names import join_twins
from esel.core.outcomes import TaskLabel
from esel.tables.arrays import check_filled, check_size, is_binary
from esel.tables.copies import with_trials
from esel.tables.layout import Reading
from esel.tables.listing import FIGURES, TASK_LABELS, TOKENS, Listing, numbered
from esel.tables.table import Table

COMMON_TEXT = 0.2  # of the tasks; a text that more of them share is an instruction, and not their own
# For one listing: where each of its cells is in the flattened table, and which of them have a score.
CellPlaces = tuple[NDArray[np.intp], NDArray[np.bool_]]


def name_after_files(listings: list[Listing]) -> None:
    """A candidate goes by its file's name; or by its folder's, where the files' names cannot tell them apart."""
    parts = [(part, Path(os.path.abspath(part.named_after))) for part in listings if part.named_after]
    if len({path.stem for _, path in parts}) == len(parts):
        return
    for by_folder in (False, True):
        names = [path.parent.name if by_folder else path.stem for _, path in parts]
        cells = {
            (name, part.tasks[column], score)
            for name, (part, _) in zip(names, parts, strict=True)
            for column, score in zip(part.columns.tolist(), part.scores.tolist(), strict=True)
            if not math.isnan(score)
        }
        if len({cell[:2] for cell in cells}) == len(cells) and len(set(names)) + len(listings) - len(parts) > 1:
            for name, (part, _) in zip(names, parts, strict=True):
                part.candidates = [name]
                if by_folder:
                    part.notes.append("Files share a name, so each candidate is named after its folder.")
            return
    raise InputError(
        f"{parts[0][1]}: files of one name score the same task ids differently, and so do those of one folder. If they "
        "are different candidates, rename the files. If they are different tasks, give those their own ids."
    )


def joined(listings: list[Listing], reading: Reading) -> Table:
    given, originals = listings, dict[str, str]()
    if any(part.trials is not None for part in listings):
        # One call gets one trial, so right-or-wrong trials are kept apart. Their mean is another kind of feedback.
        right_or_wrong = reading.threshold is not None or all(is_binary(part.scores) for part in listings)
        listings, originals = with_trials(listings, each=reading.trials == "each" if reading.trials else right_or_wrong)
    candidates: dict[str, int] = {}
    tasks: dict[str, int] = {}
    numbers = [(numbered(part.candidates, candidates), numbered(part.tasks, tasks)) for part in listings]
    check_size(len(candidates), len(tasks), "The table")
    check_filled(len(candidates), len(tasks), sum(part.scores.size for part in listings), "The table")
    scores = np.full((len(candidates), len(tasks)), np.nan)
    extras: dict[str, Any] = {
        key: np.full(scores.shape, blank)
        for key, blank in (*((key, np.nan) for key in (*FIGURES, *TOKENS)), ("answers", None))
        if any(getattr(part, key) is not None for part in listings)
    }
    labels = {role: np.full(len(tasks), None, dtype=object) for role in TASK_LABELS}
    cells = []
    for part, (rows, columns) in zip(listings, numbers, strict=True):
        flat = np.broadcast_to(columns[part.columns], part.scores.shape).copy()
        flat += (rows * len(tasks))[part.rows]
        filled = ~np.isnan(part.scores)
        listed = ... if filled.all() else filled  # which spares two copies
        scores.ravel()[flat[listed]] = part.scores[listed]
        cells.append((flat, filled))
        # A row with no score, such as that of a call that failed, tells only of a cell that has none.
        told = ... if listed is ... else filled | np.isnan(scores.ravel()[flat])
        for key, values in extras.items():
            if (own := getattr(part, key)) is not None:
                values.ravel()[flat[told]] = np.broadcast_to(own, flat.shape)[told]
        for role, names in part.labels.items():
            named = np.array([bool(name) for name in names])
            labels[role][columns[named]] = np.array(names, dtype=object)[named]
    _check_agreement(listings, cells, scores, list(candidates), list(tasks))
    if np.isnan(scores).all():
        raise InputError(f"{listings[0].place(0)}: every score is blank.")
    task_labels = _task_labels(list(tasks), labels, originals)
    notes = [note for part in listings for note in part.notes]
    if np.isnan(scores).any():
        if twins := _twins(list(candidates), ~np.isnan(scores), given):
            said = [f"{name!r} was taken to be {other!r}." for name, other in twins.items()]
            renamed = [_renamed(part, twins) for part in given]
            return replace(table := joined(renamed, reading), notes=[*table.notes, *said])
        notes += [*look_alikes(candidates), *look_alikes(tasks)]
    answers = extras.pop("answers", None)
    answers = answers if answers is not None and _are_own_answers(answers, scores) else None
    weights = _weights(labels["weight"], task_labels)
    requests = {task: text for task, text in zip(tasks, labels["text"].tolist(), strict=True) if text}
    table = Table(list(candidates), task_labels, scores, notes=notes, answers=answers, requests=requests)
    tokens = {key: extras.pop(key) for key in TOKENS if key in extras}
    return replace(table, weights=weights, originals=originals, tokens=tokens, **extras)


def _task_labels(ids: list[str], labels: dict[str, NDArray[np.object_]], originals: dict[str, str]) -> list[TaskLabel]:
    """A task's copies are one cluster, and so are tasks of equal text."""
    clusters = labels["cluster"].tolist()
    if originals:
        clusters = [cluster or originals.get(task, task) for task, cluster in zip(ids, clusters, strict=True)]
    tasks = list(map(TaskLabel, ids, clusters, labels["group"]))
    texts = [content or text for content, text in zip(labels["content"].tolist(), labels["text"].tolist(), strict=True)]
    if not (counts := Counter(filter(None, texts))):
        return tasks
    most = max(2, COMMON_TEXT * len(tasks))
    return join_twins(tasks, [text if counts[text] <= most else None for text in texts])


def _weights(weights: NDArray[np.object_], tasks: list[TaskLabel]) -> NDArray[np.float64] | None:
    if not (given := weights.astype(np.bool_)).any():
        return None
    if not given.all():
        raise InputError(f"The task {tasks[int(given.argmin())].id!r} has no weight, and others have. Give it one.")
    return weights.astype(np.float64)


def _are_own_answers(answers: NDArray[np.object_], scores: NDArray[np.float64]) -> bool:
    """A column called `answer` often holds the right one. It is then the same for all, however they were scored."""
    known, columns = ~np.isnan(scores), np.arange(scores.shape[1])
    first = known.argmax(axis=0), columns
    differ = (known & (answers != answers[first])).any() or not (known & (scores != scores[first])).any()
    return bool(differ and answers.astype(np.bool_).any())


def _check_agreement(
    listings: list[Listing],
    cells: list[CellPlaces],
    scores: NDArray[np.float64],
    candidates: list[str],
    tasks: list[str],
) -> None:
    """A cell may be listed twice, but only with one score. `scores` holds the last that was listed."""
    for part, (flat, filled) in zip(listings, cells, strict=True):
        if (clash := filled & (scores.ravel()[flat] != part.scores)).any():
            index = int(clash.argmax())
            cell = flat.ravel()[index]
            other, same = next(
                (other, same)
                for other, (places, _) in zip(listings, cells, strict=True)
                if (same := (places == cell) & (other.scores == scores.ravel()[cell])).any()
            )
            row, column = divmod(int(cell), len(tasks))
            raise InputError(
                f"{part.place(index)}: {candidates[row]!r} on task {tasks[column]!r} has the score "
                f"{part.scores.ravel()[index]:g} here and {scores[row, column]:g} at "
                f"{other.place(int(same.argmax()))}. "
                "Keep one; or, if another column tells them apart, add it: --candidate-column model,prompt."
            )


def check_linked(table: Table, listings: list[Listing]) -> None:
    """Candidates can be compared only through tasks that they share, directly or by way of others."""
    known = ~np.isnan(table.scores)
    scored = known.any(axis=1)
    linked = np.arange(len(known)) == scored.argmax()
    while ((reached := known[:, known[linked].any(axis=0)].any(axis=1)) != linked).any():
        linked = reached
    if (apart := scored & ~linked).any():

        def described(row: int) -> str:
            listing = next(each for each in listings if table.candidates[row] in each.candidates)
            task = table.tasks[known[row].argmax()].id
            return f"{listing.place(0)} ({table.candidates[row]}, on tasks such as {task!r})"

        raise InputError(
            f"{described(int(apart.argmax()))} shares no tasks with {described(int(linked.argmax()))}, so their "
            "candidates cannot be compared. Give logs of the same tasks."
        )


def _roughly(name: str) -> str:
    """Without case, a last full stop, a terminal's colour codes or control characters."""
    return unicodedata.normalize("NFKC", re.sub(r"\x1b\[[\d;]*m|[\0-\x1f]", "", name)).casefold().rstrip(".")


def _twins(names: list[str], known: NDArray[np.bool_], listings: list[Listing]) -> dict[str, str]:
    """A name that is another's but for its case, and shares no trial of a task with it, is that one mistyped."""
    usual: dict[str, int] = {}
    twins = {}
    for row in np.lexsort((names, -known.sum(axis=1))).tolist():
        other = usual.setdefault(_roughly(names[row]), row)
        if other != row and not _trials_of(names[row], listings) & _trials_of(names[other], listings):
            twins[names[row]] = names[other]
    return twins


def _renamed(part: Listing, names: dict[str, str]) -> Listing:
    distinct: dict[str, int] = {}
    rows = numbered([names.get(each, each) for each in part.candidates], distinct)
    return replace(part, candidates=list(distinct), rows=rows[part.rows])


def _trials_of(name: str, listings: list[Listing]) -> set[tuple[str, int]]:
    found: set[tuple[str, int]] = set()
    for part in listings:
        own = np.array([each == name for each in part.candidates])[part.rows] & ~np.isnan(part.scores)
        tasks, trials = (
            np.broadcast_to(each, own.shape)[own] for each in (part.columns, 0 if part.trials is None else part.trials)
        )
        found.update((part.tasks[task], trial) for task, trial in zip(tasks.tolist(), trials.tolist(), strict=True))
    return found


def look_alikes(names: Iterable[str]) -> list[str]:
    """One name typed in two ways is a usual cause of missing cells."""
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(_roughly(name), name)) != name:
            return [f"{other!r} and {name!r} were read as two names. If they are one, spell them alike."]
    return []
