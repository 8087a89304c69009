"""Names for the caller's own candidates and tasks, which may be any objects."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from esel.core.errors import InputError, describe
from esel.core.outcomes import TaskLabel

_SPACES = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)\.0+")


def _plain(text: str) -> str:
    if text.isascii():
        return text
    text = text.encode(errors="backslashreplace").decode()
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", text)))


def canonical_name(value: object) -> str:
    """An id or a name, the same however it was saved: 12, 12.0 and "12.0 " agree, but not "007" and 7."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral) and float(value).is_integer():
        return str(int(float(value)))
    text = _plain(str(value)).strip()
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def canonical_ids(written: Sequence[str]) -> list[str]:
    """Those of one list. Two that stand side by side in it, such as sections 1 and 1.0, stay as they are written."""
    names = list(map(canonical_name, written))
    counts = Counter(names)
    return [name if counts[name] == 1 else own for name, own in zip(names, written, strict=True)]


def canonical_text(text: str) -> str:
    """The same for texts that differ only in their white space or their Unicode form."""
    return " ".join(_plain(text).split())


def join_twins(
    tasks: Sequence[TaskLabel], texts: Iterable[str | None], age: Callable[[TaskLabel], float] = lambda task: 0
) -> list[TaskLabel]:
    """The tasks, with those of equal text in one cluster, along with the clusters that they were in.

    A joined cluster takes the name, and so the side of the split, of its task of the greatest `age`.
    """
    parents: dict[str, str] = {}

    def root(unit: str) -> str:
        while (parent := parents.get(unit, unit)) != unit:
            parents[unit] = parents.get(parent, parent)
            unit = parent
        return unit

    first: dict[str, str] = {}
    for task, text in zip(tasks, texts, strict=True):
        if text := canonical_text(text or ""):
            ours, theirs = root(task.unit), root(first.setdefault(text, task.unit))
            if ours != theirs:
                parents |= {ours: theirs, theirs: theirs}
    names: dict[str, str] = {}
    for task in sorted((task for task in tasks if task.unit in parents), key=lambda task: (-age(task), task.unit)):
        names.setdefault(root(task.unit), task.unit)
    return [replace(task, cluster=names[root(task.unit)]) if task.unit in parents else task for task in tasks]


def as_arrow(value: Any, what: str) -> Any:
    """A pandas or Polars DataFrame or an Arrow table as the last, and otherwise None. An index of names is `id`."""
    is_pandas = hasattr(value, "columns") and hasattr(value, "reset_index")
    if not (is_pandas or (hasattr(value, "columns") and hasattr(value, "__arrow_c_stream__"))):
        return None
    import pyarrow as pa

    try:
        if not is_pandas:
            return pa.table(value)
        if any(value.index.names):
            value = value.reset_index(drop=set(value.index.names) <= set(value.columns))
        elif value.index.dtype.kind not in "iu" and "id" not in value.columns:
            value = value.rename_axis("id").reset_index()
        return pa.Table.from_pandas(value.rename(columns=str), preserve_index=False)
    except (pa.ArrowException, ValueError) as error:
        raise InputError(f"{what}: this table's columns cannot be read ({describe(error)}).") from None


def listed(items: Iterable[Any], what: str) -> list[Any]:
    """A DataFrame or an Arrow table gives its rows, each as a dict."""
    if (table := as_arrow(items, what)) is not None:
        items = table.to_pylist()
    if isinstance(items, str | bytes) or not isinstance(items, Iterable):
        raise InputError(f"{what}: give a list, not {items!r:.60}.")
    if not (result := list(items)):
        raise InputError(f"{what}: the list is empty.")
    return result


def _field(item: Any, name: str) -> str | None:
    value = item.get(name) if isinstance(item, Mapping) else getattr(item, name, None)
    return None if value is None or callable(value) else str(value)


def own_name(item: Any) -> str | None:
    return str(item) if isinstance(item, str | numbers.Real) else _field(item, "id")


def names_of(items: Sequence[Any], what: str, *, durable: bool) -> list[str]:
    """Each item's value or `id`. Position will do only if nothing is stored, since lists get reordered."""
    own = [own_name(item) for item in items]
    if durable and None in own:
        place = own.index(None)
        raise InputError(
            f"{what}[{place}] ({items[place]!r:.60}) cannot be filed in a ledger. With out, use strings or "
            "numbers, or give each an 'id' key or attribute."
        )
    names = [f"#{place}" if name is None else name for place, name in enumerate(own)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{what}: {name!r} appears {count} times. Give each its own value or id.")
    return names


def task_labels(tasks: Sequence[Any], *, durable: bool) -> list[TaskLabel]:
    ids = names_of(tasks, "tasks", durable=durable)
    return [
        TaskLabel(name, _field(task, "cluster"), _field(task, "group")) for name, task in zip(ids, tasks, strict=True)
    ]


def resolve(wanted: Any, candidates: Sequence[Any], names: Sequence[str]) -> list[str]:
    """The names of `include` or `exclude`, given as candidates or as names."""
    if wanted is None:
        return []
    if isinstance(wanted, str | Mapping) or not isinstance(wanted, Iterable):
        wanted = [wanted]

    def name_of(item: Any) -> str:
        equal = (name for name, other in zip(names, candidates, strict=True) if other is item or other == item)
        name = own_name(item) or next(equal, repr(item))
        return name if name in names else spellings.get(canonical_name(name), name)

    spellings = dict(zip(canonical_ids(names), names, strict=True))
    return [name_of(item) for item in wanted]


def by_name(options: Mapping[str, Any], candidates: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """These settings, with candidates' names wherever the caller gave candidates or a value for each."""
    named = dict(options) | {key: resolve(options.get(key), candidates, names) for key in ("include", "exclude")}
    if options.get("baseline") is not None:
        (named["baseline"],) = resolve([options["baseline"]], candidates, names)
    for key in ("costs", "rival_weights"):
        if isinstance(amounts := options.get(key), Mapping):
            named[key] = dict(zip(resolve(list(amounts), candidates, names), amounts.values(), strict=True))
        elif amounts is not None:
            if len(amounts := listed(amounts, key)) != len(names):
                raise InputError(f"{key}: give one for each of the {len(names)} candidates, or a mapping.")
            named[key] = dict(zip(names, amounts, strict=True))
    return named
