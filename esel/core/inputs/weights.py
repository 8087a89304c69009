"""Reads how much each task counts."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from esel.core.errors import InputError
from esel.core.inputs.records import Record
from esel.core.inputs.templates import Template

WEIGHT = "weight"
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


def weights_of_records(records: Sequence[Record], source: str | Template | None) -> list[float] | None:
    """Unless told otherwise, from a field called `weight`, in any case."""
    if isinstance(source, Template):
        values: list[Any] = list(map(source.render, records))
    elif source is not None:
        values = [record.require(source, "fields.weight") for record in records]
    else:
        names = sorted({name for record in records for name in record.fields if name.strip().lower() == WEIGHT})
        values = [
            next((each.fields[name] for name in reversed(names) if name in each.fields), None) for each in records
        ]
    return _checked(values, [record.place for record in records], "set fields.weight to false")


def weights_of_objects(tasks: Sequence[Any], weight: object) -> list[float] | None:
    """`weight` is a function of a task, False for none, or None for each task's key or attribute."""
    if weight is False:
        return None
    if callable(weight):
        values = list(map(weight, tasks))
    elif weight is None:
        own = (task.get(WEIGHT) if isinstance(task, Mapping) else getattr(task, WEIGHT, None) for task in tasks)
        values = [None if callable(each) else each for each in own]
    else:
        raise InputError("weight: give a function of a task, such as lambda task: task.requests, or False.")
    return _checked(values, [f"tasks[{place}]" for place in range(len(tasks))], "pass weight=False")


def _checked(values: Sequence[Any], places: Sequence[str], way_out: str) -> list[float] | None:
    if all(map(_is_absent, values)):
        return None
    with_commas = [each.strip() for each in values if isinstance(each, str) and "," in each]
    comma = "" if all(map(_GROUPED.fullmatch, with_commas)) else "."
    weights = []
    for value, place in zip(values, places, strict=True):
        weight = math.nan
        with suppress(TypeError, ValueError, OverflowError):
            text = value.strip().replace(",", comma) if isinstance(value, str) else None
            weight = float(value) if text is None else float(text[:-1]) / 100 if text.endswith("%") else float(text)
        if not 0 <= weight < math.inf:
            fault = (
                "other tasks have a weight"
                if _is_absent(value)
                else f"the weight {value!r:.60} is not a number, 0 or more"
            )
            raise InputError(f"{place}: {fault}. Give this task one. If that is not how much a task counts, {way_out}.")
        weights.append(weight)
    if not (most := max(weights)):
        raise InputError(f"Every task has a weight of 0. Give some a weight above 0, or {way_out}.")
    return [weight / most for weight in weights]


def _is_absent(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())
