"""Reads YAML 1.2 strictly, and remembers which line each key was on."""

import io
import itertools
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from ruamel import yaml
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from esel.core.errors import InputError
from esel.core.inputs.text import read_text
from esel.core.inputs.validation import Location

_LINE_END = re.compile("[\n\x85\u2028\u2029]")  # as YAML counts lines
MAX_DEPTH = 450  # Python's stack gives out a little beyond this
MAX_GROWTH = 20_000_000  # values and characters that aliases may add


_TEXT, _BOOLEAN = "tag:yaml.org,2002:str", "tag:yaml.org,2002:bool"
_SWITCHES = {
    spelling: value
    for word, value in (("yes", True), ("on", True), ("no", False), ("off", False))
    for spelling in (word, word.title(), word.upper())
}
_PASSED_ON = ("sampling", "engine")  # no schema says which of their values are switches
_PADDED = re.compile(r"[-+]?0[0-9o]")
_SEXAGESIMAL_OR_OCTAL = re.compile(r"[-+]?([1-9][0-9_]*(:[0-5]?[0-9])+(\.[0-9_]*)?|0[0-7_]+)")


def _processor() -> yaml.YAML:
    processor = yaml.YAML(typ="safe", pure=True)
    processor.default_flow_style, processor.allow_unicode, processor.width = False, False, 1 << 30
    processor.representer.sort_base_mapping_type_on_output = False
    return processor


def _kind(node: yaml.Node) -> str:
    return str(node.tag).rpartition(":")[2]


def _number(node: yaml.Node) -> object:
    return _processor().constructor.construct_object(node) if _kind(node) in ("int", "float") else None


def _as_released(node: yaml.ScalarNode) -> object:
    """What the releases, which read YAML 1.1, made of a scalar that is now text; None if that was text too."""
    if node.style is not None:
        return None
    if _SEXAGESIMAL_OR_OCTAL.fullmatch(node.value):
        return yaml.YAML(typ="safe", pure=True).load(f"%YAML 1.1\n---\n{node.value}")
    return _SWITCHES.get(node.value, None if _PADDED.match(node.value) and _kind(node) == "int" else _number(node))


def _is_never_a_number(node: yaml.Node) -> bool:
    """JSON has no dates, and a zero in front is part of a code."""
    return _kind(node) in ("timestamp", "value") or (_kind(node) == "int" and bool(_PADDED.match(node.value)))


def _check_keys(node: yaml.MappingNode) -> None:
    seen = set()
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _fault("a value that starts with {{ must be in quotes", key)
        if key.value in seen:
            raise _fault(f"the key {key.value!r} appears twice; remove or rename one", key)
        if key.value == "budget" and value.value == "":
            raise _fault("budget has no value; give one, or write null for no cap", key)
        seen.add(key.value)
        if _kind(key) != "merge" and str(_number(key) if _kind(key) == "int" else None) != key.value:
            key.tag = _TEXT  # 3.10 is a name


def _fault(problem: str, node: yaml.Node) -> YAMLError:
    return MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def _measure(node: yaml.Node, level: int, known: dict[int, tuple[int, int]]) -> tuple[int, int]:
    """Its size and depth with every alias written out. Raises RecursionError if that is too deep."""
    if isinstance(node, yaml.ScalarNode):
        return 1 + len(node.value), 0
    if id(node) not in known and level < MAX_DEPTH:
        size, depth = 1, 1
        for child in node.value if isinstance(node, yaml.SequenceNode) else itertools.chain(*node.value):
            inner = _measure(child, level + 1, known)
            size, depth = size + inner[0], max(depth, inner[1] + 1)
        known[id(node)] = size, depth
    if id(node) not in known or level + known[id(node)][1] > MAX_DEPTH:
        raise RecursionError
    return known[id(node)]


def dump_yaml(values: Any) -> str:
    """Text that `YamlFile` reads back as these values."""

    def quoted_if_ambiguous(representer: Any, text: str) -> Any:
        is_plain = text not in _SWITCHES and not _SEXAGESIMAL_OR_OCTAL.fullmatch(text) and text.isprintable()
        return representer.represent_scalar(_TEXT, text, None if is_plain else '"')

    processor, out = _processor(), io.StringIO()
    processor.representer.yaml_representers = {**processor.representer.yaml_representers, str: quoted_if_ambiguous}
    processor.dump(values, out)
    return out.getvalue()


def _as_text(values: Mapping[str, Any], path: Path) -> str:
    def plain(value: Any) -> Any:
        return (
            dict(value)
            if isinstance(value, Mapping)
            else value.tolist()
            if hasattr(value, "tolist")
            else os.fspath(value)
        )

    try:
        return dump_yaml(json.loads(json.dumps(values, default=plain)))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: give only what YAML can hold: text, numbers, lists and dicts ({error}).") from None


class YamlFile:
    """Owns a file's values, and the line that each is on."""

    def __init__(self, path: Path, values: Mapping[str, Any] | None = None, *, is_vars: bool = False) -> None:
        """With `values`, as if the file held them. `is_vars` says that all of it is what a config has under `vars`."""
        self.numbers: dict[str, str] = {}  # each `revision` that a release took for a number, and that number
        self.reread: dict[str, object] = {}  # each text in `vars` that a release took for something else
        self.path, self._has_lines = path, values is None
        text = read_text(path) if values is None else _as_text(values, path)
        try:
            self._root = _processor().compose(text)
            if self._root and _measure(self._root, 0, {})[0] > len(text) + MAX_GROWTH:
                raise InputError(f"{path}: its aliases expand past the limit of {MAX_GROWTH:,} values and characters.")
            self._settle(self._root, "vars" if is_vars else "", set())
            data = _processor().constructor.construct_document(self._root) if self._root else None
        except InputError:
            raise
        except RecursionError:
            raise InputError(f"{path}: its values are nested past the limit of {MAX_DEPTH} levels.") from None
        except MarkedYAMLError as error:
            line = error.problem_mark.line if error.problem_mark else 0
            unquoted = re.search(r":\s*\{\{", _LINE_END.split(text)[line]) and "quotes" not in str(error.problem)
            hint = " A value that starts with {{ must be in quotes." if unquoted else ""
            problem = ", ".join(filter(None, (error.context, error.problem)))
            raise InputError(f"{path}, line {line + 1}: not valid YAML: {problem}.{hint}") from None
        except (YAMLError, ValueError) as error:
            raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}.") from None
        if not isinstance(data, dict):
            raise InputError(f"{path}: expected lines of the form 'key: value'.")
        self.data: dict[Any, Any] = data
        self._kept_text = False

    def _settle(self, node: yaml.Node | None, section: str, seen: set[tuple[int, str]]) -> None:
        """Check the keys, and make text of each scalar that would otherwise not come out as it was written."""
        if (id(node), section) in seen:
            return
        seen.add((id(node), section))
        if isinstance(node, yaml.SequenceNode):
            for item in node.value:
                self._settle(item, section, seen)
        elif isinstance(node, yaml.MappingNode):
            _check_keys(node)
            for key, value in node.value:
                inner = key.value if key.value in _PASSED_ON or (key.value == "vars" and node is self._root) else ""
                if isinstance(value, yaml.ScalarNode) and value.style is None:
                    if section in _PASSED_ON and value.value in _SWITCHES:
                        value.tag = _BOOLEAN
                    elif key.value == "revision" and (number := _as_released(value)) is not None:
                        self.numbers |= {value.value: str(number)} if str(number) != value.value else {}
                self._settle(value, section or inner, seen)
        elif isinstance(node, yaml.ScalarNode):
            # An earlier release's stored configs have 1e-05 as 1.0e-05.
            altered = section == "vars" and str(_number(node)) not in ("None", node.value.replace(".0e", "e"))
            is_text = altered or _is_never_a_number(node)
            if section == "vars" and (is_text or _kind(node) == "str") and (earlier := _as_released(node)) is not None:
                self.reread[node.value] = earlier
            if is_text:
                node.tag = _TEXT

    def keep_text(self, checked: BaseModel) -> bool:
        """Where the schema took a number as text, put what was written into `data`: `1.10` is not `1.1`.

        Returns whether that changed anything.
        """
        self._keep_text(checked, self.data, self._root)
        return self._kept_text

    def _keep_text(self, checked: Any, data: Any, node: yaml.Node | None) -> Any:
        if isinstance(node, yaml.ScalarNode) and type(data) in (int, float):
            if isinstance(checked, str | list) and checked in (str(data), [str(data)]) and node.value != str(data):
                self._kept_text = True
                return node.value
        elif isinstance(node, yaml.SequenceNode) and isinstance(checked, list) and len(checked) == len(data):
            data[:] = [self._keep_text(*each) for each in zip(checked, data, node.value, strict=True)]
        elif isinstance(node, yaml.MappingNode) and isinstance(data, dict) and isinstance(checked, BaseModel | dict):
            fields = dict(checked)
            for key, value in {key.value: value for key, value in node.value}.items():
                if key in data and key in fields:
                    data[key] = self._keep_text(fields[key], data[key], value)
        return data

    def place(self, *location: str | int) -> str:
        """As in `config.yaml, line 7, models.tiny`. The line is the nearest enclosing key's."""
        line = self._line(location) if self._has_lines else None
        keys = ".".join(map(str, location))
        return ", ".join(filter(None, (str(self.path), f"line {line}" if line else "", keys)))

    def _line(self, location: Location) -> int | None:
        node, line = self._root, None
        for part in location:
            pairs = node.value if isinstance(node, yaml.MappingNode) else []
            found = [(key, value) for key, value in pairs if key.value == str(part)]
            if not found:
                break
            line, node = found[-1][0].start_mark.line + 1, found[-1][1]
        return line
