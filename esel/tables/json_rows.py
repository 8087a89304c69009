"""Finds the rows in a JSON value, however it nests them, and makes each one flat."""

from collections.abc import Iterator
from typing import Any

from esel.core.inputs.records import flattened
from esel.tables.columns import role_of

MAX_DEPTH = 4


def rows_in(value: Any) -> list[Any]:
    """Of a file that is one JSON value."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    names, data = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(data, list) and all(isinstance(row, list) for row in data):
        return _split(list(map(str, names)), data, value.get("index"))
    lists = {} if "id" in value and any(role_of(key) == "score" for key in value) else dict(_lists(value, MAX_DEPTH))
    if len(lists) == len(value) > 1 and len({frozenset(rows[0]) for rows in lists.values()}) == 1:
        return [_named(row, path[0]) for path, rows in lists.items() for row in rows]  # a list for each candidate
    if lists:
        return max(lists.values(), key=lambda rows: (any(map(_is_score, flattened(rows[0]))), len(rows)))
    return _unnested(value)


def _split(names: list[str], data: list[list[Any]], index: Any) -> list[dict[str, Any]]:
    """As pandas and MLflow write a table. An index that only counts the rows is no column."""
    if uneven := [number for number, row in enumerate(data, 1) if len(row) != len(names)]:
        raise ValueError(f"row {uneven[0]} of `data` does not have a cell for each of the {len(names)} `columns`")
    if isinstance(index, list) and len(index) == len(data) and any(isinstance(each, str) for each in index):
        names, data = ["", *names], [[name, *row] for name, row in zip(index, data, strict=True)]
    return [dict(zip(names, row, strict=True)) for row in data]


def _lists(value: dict[str, Any], depth: int) -> Iterator[tuple[tuple[str, ...], list[dict[str, Any]]]]:
    for key, inner in value.items():
        if isinstance(inner, list) and inner and all(isinstance(item, dict) for item in inner):
            yield (key,), inner
        elif isinstance(inner, dict) and depth:
            yield from (((key, *path), rows) for path, rows in _lists(inner, depth - 1))


def _named(row: dict[str, Any], candidate: str) -> dict[str, Any]:
    return row if any(role_of(key) == "candidate" for key in row) else {"candidate": candidate, **row}


def _is_score(path: str) -> bool:
    return role_of(path.rpartition(".")[2]) == "score"


def _unnested(value: dict[str, Any]) -> list[Any]:
    """Rows from {name: {task: score}}, {name: [scores]}, {task: {"score": ...}}, or {column: [values]}."""
    if not all(isinstance(inner, dict | list) for inner in value.values()):
        return [value]
    inners = {key: dict(enumerate(inner)) if isinstance(inner, list) else inner for key, inner in value.items()}
    if any(role_of(key) in ("candidate", "task") for key in inners):
        index = dict.fromkeys(key for inner in inners.values() for key in inner)
        return [{name: inner.get(key) for name, inner in inners.items()} for key in index]
    by_task = all(len(inner) < 8 and any(_is_score(str(key)) for key in inner) for inner in inners.values())
    return [
        {"id" if by_task else "candidate": name, **{str(key): cell for key, cell in inner.items()}}
        for name, inner in inners.items()
    ]


def flat(row: dict[Any, Any]) -> dict[Any, Any]:
    """A name and one object are a row of a wide table. Otherwise the numbers in inner objects get dotted names."""
    inner = {key: value for key, value in row.items() if type(value) is dict}
    if len(row) == 2 and len(inner) == 1:
        return {key: value for key, value in row.items() if key not in inner} | next(iter(inner.values()))
    return row | {path: cell for path, cell in flattened(inner, 2).items() if isinstance(cell, int | float)}
