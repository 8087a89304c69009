"""Labels tasks, and reads the answers that are already known."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from esel.core.calls import Answer
from esel.core.errors import InputError
from esel.core.hashing import digest
from esel.core.inputs.records import Record, as_name, is_blank, read_records, unpacked
from esel.core.inputs.templates import Template
from esel.core.inputs.words import WORDS
from esel.core.outcomes import TaskLabel

Labeller = Callable[[Record], str | None]


@dataclass(frozen=True)
class Task:
    label: TaskLabel
    record: Record


@dataclass(frozen=True, slots=True)
class KnownAnswer(Answer):
    """One that the user already has. A cost that they give for it stands, whatever its model's price."""


def label_tasks(records: Sequence[Record], parts: dict[str, str | Template | None]) -> list[Task]:
    """`parts` says which field, or template, gives the id, the cluster and the group."""
    name, cluster, group = (_labeller(part, parts[part], records) for part in ("id", "cluster", "group"))
    tasks: dict[str, Task] = {}
    for record in records:
        label = TaskLabel(name(record) or digest(record.fields)[:16], cluster(record), group(record))
        if earlier := tasks.get(label.id):
            what = f"the id {label.id!r} is also" if name(record) else "this task has no id and repeats the one"
            raise InputError(f"{record.place}: {what} at {earlier.record.place}. Give each task its own id.")
        tasks[label.id] = Task(label, record)
    return list(tasks.values())


def _labeller(part: str, source: str | Template | None, records: Sequence[Record]) -> Labeller:
    """Unless told otherwise, a field called `id`, `cluster` or `group`, in any case, plays that part."""
    if isinstance(source, Template):
        return lambda record: as_name(source.render(record))
    if source is not None:
        return lambda record: as_name(record.require(source, f"fields.{part}"))
    names = {name for record in records for name in record.fields if name.strip().lower() == part}
    if not names:
        return lambda record: None
    field = part if part in names else min(names)
    if part == "id":
        return lambda record: as_name(record.require(field, "other tasks have one"))
    return lambda record: None if is_blank(record.fields.get(field)) else as_name(record.fields[field])


def read_known(
    paths: Sequence[Path], encoding: str | None = None, *, scored: bool = False
) -> dict[tuple[str, str], Answer]:
    """Answers or scores, by candidate name and task id. Programs write JSON, so `encoding` is only for CSV."""
    known: dict[tuple[str, str], tuple[Answer, str]] = {}
    for record in (
        record for path in paths for record in read_records(path, None if "json" in path.suffix.lower() else encoding)
    ):
        candidate, task = (as_name(record.require(name, "needed in known")) for name in ("candidate", "task"))
        answer = _known_answer(record, scored)
        first, place = known.setdefault((candidate, task), (answer, record.place))
        if first != answer:
            raise InputError(f"{record.place}: {candidate} on {task!r} has another value at {place}. Keep one.")
    return {cell: answer for cell, (answer, _) in known.items()}


def _known_answer(record: Record, scored: bool) -> Answer:
    score, text, calls = (record.fields.get(name) for name in ("score", "answer", "tool_calls"))
    figures = KnownAnswer(
        cost=_figure(record, "cost", "dollars"),
        seconds=_figure(record, "seconds", "seconds"),
        input_tokens=int(_figure(record, "input_tokens", "tokens") or 0),
        output_tokens=int(_figure(record, "output_tokens", "tokens") or 0),
    )
    if not is_blank(score):
        if not ((value := _mark(score)) in (0, 1) or (scored and 0 < value < 1)):
            allowed = "from 0 to 1" if scored else "0 or 1"
            raise InputError(f"{record.place}: the score {score!r} is not {allowed} (or true or false).")
        return replace(figures, score=value)
    calls = [] if is_blank(calls) else unpacked(calls)
    if not (isinstance(calls, list) and all(isinstance(call, dict) for call in calls)):
        raise InputError(f"{record.place}: tool_calls must be a list of calls, as chat completions has them.")
    if is_blank(text) and not calls:
        raise InputError(f"{record.place}: give an 'answer' or a 'score', or remove the row.")
    truncated = _mark(record.fields.get("truncated")) == 1
    return replace(figures, text=None if is_blank(text) else str(text), tool_calls=tuple(calls), truncated=truncated)


def _mark(written: object) -> float:
    """A number, or a word such as yes or failed. NaN for anything else."""
    text = str(written).strip().lower()
    with suppress(ValueError):
        return float(text.replace(",", "."))
    return WORDS.get(text, math.nan)


def _figure(record: Record, name: str, unit: str) -> float | None:
    if is_blank(written := record.fields.get(name)):
        return None
    text = str(written).strip().removeprefix("$")
    with suppress(ValueError):
        if 0 <= (figure := float(text.replace(",", "" if unit == "tokens" else "."))) < math.inf:
            return figure
    raise InputError(f"{record.place}: the {name} {written!r} is not a number of {unit}, 0 or more.")
