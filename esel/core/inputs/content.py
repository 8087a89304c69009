"""What the caller's own candidates and tasks hold, in a form that is the same in every process.

Data is read: containers, dataclasses, Pydantic models, arrays, functions, and objects of the caller's own classes.
Machinery, such as a client or a lock, stands only for the model that it names. No `repr` is used, since
one may hold an address, and no property is run.
"""

import dataclasses
import datetime
import enum
import functools
import hashlib
import inspect
import numbers
import re
import sys
import sysconfig
import types
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import PurePath
from typing import Any, NamedTuple

from pydantic import BaseModel

from esel.core.inputs.names import canonical_name, canonical_text

FieldPath = tuple[str, ...]

LABELS = ("id", "cluster", "group", "weight")
MAX_DEPTH = 24
FEW_TEXTS = 5  # a field with fewer values than this is a preamble or a category, and not a task's own text
_QUESTION = re.compile(r"question|prompt|input|text|problem|query|instruction|messages", re.I)
_CONTEXT = re.compile(r"context|passage|document|choices|options|images?|system", re.I)
_INCIDENTAL = re.compile(r"api_?key$|(access|auth|api)_token$|^_*(created|started|loaded)(_at)?$", re.I)
_MACHINERY = re.compile(r"(^|_)(client|session|conn|connection|lock|logger|pool|executor)$", re.I)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+(?=>$)")
_VALUES = (PurePath, Decimal, uuid.UUID, datetime.date, datetime.time, datetime.timedelta, enum.Enum, range, complex)
_RECORDS = (BaseModel, types.SimpleNamespace, types.FunctionType, types.MethodType, functools.partial)
_MODEL_NAMES = ("model", "model_name", "model_id")


class Content(NamedTuple):
    digest: str
    parts: Mapping[str, "Content"] = {}
    is_open: bool = False  # a list or a mapping, whose parts come and go
    is_text: bool = False

    def without(self, paths: Collection[FieldPath]) -> str:
        """Its digest, had it none of these fields."""
        if not (paths and self.parts):
            return self.digest
        inner = {
            name: part.without([path[1:] for path in paths if path[0] == name])
            for name, part in self.parts.items()
            if (name,) not in paths
        }
        return _hash(sorted(inner.items()))


def changed_fields(before: Content, after: Content, path: FieldPath = ()) -> Iterator[FieldPath]:
    """The counters, caches and logs among the fields that differ.

    A text or a list that was there from the start may be a prompt or a conversation that a call has added to.
    """
    if before.digest == after.digest:
        return
    if path and (before.is_open or not (before.parts and after.parts)) and not _same_parts(before, after):
        if not (before.is_text or "[0]" in before.parts):
            yield path
        return
    for name in before.parts.keys() | after.parts.keys():
        if name in before.parts and name in after.parts:
            yield from changed_fields(before.parts[name], after.parts[name], (*path, name))
        else:
            yield (*path, name)


def _same_parts(before: Content, after: Content) -> bool:
    return bool(before.parts) and before.parts.keys() == after.parts.keys()


def contents_of(items: Sequence[Any]) -> list[Content]:
    """Without their labels. One that has a `fingerprint` holds just that."""
    reader, contents = _Reader(), []
    for item in items:
        fields = _own_fields(item)
        stated = fields.get("fingerprint") if isinstance(item, Mapping) else getattr(item, "fingerprint", None)
        reader.package = _package(type(item))
        contents.append(reader.whole(fields if stated is None or callable(stated) else {"fingerprint": stated}, 0))
    return contents


def texts_of(tasks: Sequence[Any]) -> list[str | None]:
    """What is equal for two tasks that ask the same: their questions and contexts, or else all that they hold."""
    reader, fields = _Reader(), list(map(_own_fields, tasks))

    def text(own: Mapping[str, Any]) -> str:
        plain = {name: canonical_text(value) if isinstance(value, str) else value for name, value in own.items()}
        return reader.whole(plain, 0).digest

    def question(own: Mapping[str, Any]) -> str | None:
        asked = {name: value for name, value in own.items() if _QUESTION.fullmatch(name) and _has_text(value)}
        return text(asked | {name: own[name] for name in own if _CONTEXT.fullmatch(name)}) if asked else None

    def everything(own: Mapping[str, Any]) -> str | None:
        return text(own) if any(isinstance(each, str) and len(each.split()) > 2 for each in own.values()) else None

    for read in (question, everything):
        if len(set(texts := list(map(read, fields))) - {None}) >= FEW_TEXTS:
            return texts
    return [task if isinstance(task, str) else None for task in tasks]


def _has_text(value: Any) -> bool:
    return bool(value.strip()) if isinstance(value, str) else isinstance(value, list | dict) and bool(value)


def _own_fields(item: Any) -> dict[str, Any]:
    if isinstance(item, str | numbers.Real):
        return {}
    return {name: value for name, value in _fields(item).items() if name not in LABELS}


def _hash(value: object) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else ascii(value).encode()).hexdigest()[:16]


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]


@functools.cache
def _is_library(module: str) -> bool:
    if module.partition(".")[0] in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return file.startswith((sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))) or "-packages/" in file


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Mapping):
        return {_key(name): each for name, each in list(value.items())}
    if isinstance(value, types.FunctionType):
        cells = {}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                cells[name] = cell.cell_contents
        return {**cells, **vars(value), "()": [_code(value), value.__defaults__, value.__kwdefaults__]}
    if isinstance(value, functools.partial):
        return {**value.keywords, **vars(value), "()": [value.func, value.args]}
    if isinstance(value, types.MethodType):
        return {"()": value.__func__, "self": value.__self__}
    kind = type(value)
    if _package(kind) == "pandas" and hasattr(value, "to_dict"):
        return _fields(value.to_dict())
    fields: dict[str, Any] = {} if kind is types.SimpleNamespace else {"__class__": kind.__name__}
    if isinstance(value, BaseModel):
        return fields | dict(value)
    if isinstance(value, tuple):
        return fields | dict(zip(getattr(value, "_fields", map(str, range(len(value)))), value, strict=True))
    for base in reversed(kind.__mro__):
        for name, each in vars(base).items():
            if isinstance(each, types.MemberDescriptorType) and not name.startswith("__") and hasattr(value, name):
                fields[name] = getattr(value, name)
            elif isinstance(each, str | int | float) and not (name.startswith("__") or _is_library(base.__module__)):
                fields[name] = each
    fields |= getattr(value, "__dict__", {})
    declared = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    ignored = {each.name for each in declared if not each.compare}
    return {name: each for name, each in fields.items() if name not in ignored}


def _key(name: object) -> str:
    return name if isinstance(name, str) else _Reader().read(name, MAX_DEPTH - 2).digest


def _code(function: types.FunctionType) -> object:
    """The source outlasts an upgrade of Python, but that of a lambda is the whole line that it is on."""
    if function.__name__ != "<lambda>":
        with suppress(OSError, TypeError, SyntaxError):
            return inspect.getsource(function)
    return function.__code__


class _Reader:
    """Reads each object once, however many refer to it."""

    def __init__(self) -> None:
        self.package = ""  # that of the item being read, whose classes count as the caller's own
        self._known: dict[int, tuple[Any, Content]] = {}  # the object is kept so that its id is not used again
        self._open: set[int] = set()

    def whole(self, fields: Mapping[str, Any], depth: int, *, is_open: bool = False) -> Content:
        parts = {
            name: self.read(value, depth + 1, is_machinery=bool(_MACHINERY.search(name)))
            for name, value in fields.items()
            if not _INCIDENTAL.search(name)
        }
        return Content(_hash(sorted((name, part.digest) for name, part in parts.items())), parts, is_open)

    def read(self, value: Any, depth: int, *, is_machinery: bool = False) -> Content:
        if isinstance(value, str):
            return Content(_hash(_ADDRESS.sub("", value)), is_text=bool(value))
        if value is None or isinstance(value, numbers.Real):
            return Content(canonical_name(value))
        if id(value) in self._known:
            return self._known[id(value)][1]
        if depth > MAX_DEPTH or id(value) in self._open:
            return Content(type(value).__name__)
        self._open.add(id(value))
        content = self._compound(value, depth, is_machinery)
        self._open.remove(id(value))
        self._known[id(value)] = value, content
        return content

    def _compound(self, value: Any, depth: int, is_machinery: bool) -> Content:
        kind = type(value)
        if isinstance(value, bytes | bytearray):
            return Content(_hash(bytes(value)))
        if isinstance(value, _VALUES):
            return Content(_hash(str(value)))
        if isinstance(value, re.Pattern):
            return Content(_hash([value.pattern, value.flags]))
        if isinstance(value, type | types.ModuleType | types.BuiltinFunctionType):
            return Content(value.__name__)
        if isinstance(value, types.CodeType):
            return self.read([value.co_code, value.co_consts, value.co_names], depth)
        if isinstance(value, set | frozenset):
            return Content(_hash(sorted(self.read(each, depth + 1).digest for each in list(value))))
        if isinstance(value, list | tuple):
            return self.whole({f"[{place}]": each for place, each in enumerate(list(value))}, depth, is_open=True)
        if isinstance(value, dict | types.MappingProxyType):
            return self.whole(_fields(value), depth, is_open=True)
        if hasattr(kind, "tolist") and _package(kind) != "pandas":  # an array
            if getattr(value, "nbytes", 0) > 1000 and hasattr(kind, "tobytes") and getattr(value, "dtype", "") != "O":
                return Content(_hash(value.tobytes()))
            return self.read(value.tolist(), depth + 1)
        if hasattr(kind, "tobytes"):  # an image
            with suppress(OSError, ValueError):
                return Content(_hash(value.tobytes()))
        is_data = dataclasses.is_dataclass(kind) or isinstance(value, _RECORDS) or hasattr(kind, "__attrs_attrs__")
        is_own = not _is_library(kind.__module__) or _package(kind) in ("pandas", self.package)
        if (is_data or is_own) and not is_machinery:
            return self.whole(_fields(value), depth)
        named = {name: each for name, each in getattr(value, "__dict__", {}).items() if name in _MODEL_NAMES}
        return self.whole({name: each for name, each in named.items() if isinstance(each, str)}, depth)
