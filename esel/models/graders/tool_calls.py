"""Reads tool calls in any provider's shape, and says whether they are the ones that a key asks for."""

import ast
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import regex

from esel.core.inputs.records import unpacked

NO_CALL = "[]"
OPTIONAL = ""  # among an argument's right values, it says that the argument may be left out
_ARGUMENTS = ("arguments", "parameters", "input", "args")
_BESIDE = ("name", "id", "type", "call_id", "index", "status")
_WRAPPERS = ("function", "function_call", "functionCall", "toolUse", "custom")
_NAME = regex.compile(r"[\w.-]++")
_WRITTEN = regex.compile(
    r"[\s`]*+(?:<\|python_(?:tag|start)\|>|python\n|tool_code\n)?\s*+(\[?\s*+[\w.]++\(.*\)[\s,]*+\]?)[\s`]*+(?:<\|\w++\|>)?",
    regex.S,
)
_CONSTANTS = {"true": True, "false": False, "null": None}


class ToolCall(NamedTuple):
    name: str
    arguments: Any  # an object, unless the model wrote something else


class WantedCall(NamedTuple):
    """A call that a key asks for."""

    name: str
    arguments: dict[str, Any]
    listed: bool = False  # each argument is a list of its right values, as BFCL has them


def canonical(value: Any) -> str:
    """As JSON, whatever the order of keys, and with 2.0 as 2."""
    plain = json.loads(json.dumps(value, default=str), parse_float=_whole_if_it_can_be)
    return json.dumps(plain, sort_keys=True, ensure_ascii=False)


def _whole_if_it_can_be(text: str) -> float:
    return int(number) if (number := float(text)).is_integer() else number


def calls_ballot(calls: Sequence[Any]) -> str:
    """One spelling for equal calls, in any order and any provider's shape. No call at all is `NO_CALL`."""
    return canonical(as_value(calls_in(list(calls)) or list(calls)))


def as_value(calls: Sequence[Any]) -> Any:
    """One call as an object with a name and arguments, and any other number of them as a list."""
    values = sorted((call._asdict() if isinstance(call, ToolCall) else call for call in calls), key=canonical)
    return values[0] if len(values) == 1 else values


def calls_in(value: Any, *, expected: bool = False) -> list[ToolCall] | None:
    """None if the value is not a call, a list of calls, or a message that has some.

    Where calls are `expected`, so are the shapes that other JSON has too: a bare name, and `{name: arguments}`.
    """
    if isinstance(value, dict):
        value = next((value[key] for key in ("tool_calls", "content") if isinstance(value.get(key), list)), [value])
    if not isinstance(value, list):
        return None
    parts = [part for part in value if not (isinstance(part, dict) and part.get("type") in ("text", "thinking"))]
    calls = [call for part in parts if (call := _call(part, expected))]
    return calls if len(calls) == len(parts) and (calls or not value) else None


def _call(value: Any, expected: bool) -> ToolCall | None:
    if isinstance(value, ToolCall):
        return value
    if isinstance(value, str) and expected:
        return next(iter(written_calls(value) or ()), None)
    if not isinstance(value, dict):
        return None
    if wrapped := next((value[key] for key in _WRAPPERS if isinstance(value.get(key), dict)), None):
        value, expected = wrapped, True
    keys = [key for key in value if key not in _BESIDE]
    if isinstance(value.get("name"), str) and len(keys) <= 1 and set(keys) <= set(_ARGUMENTS):
        arguments = _arguments(value[keys[0]] if keys else None)
        return ToolCall(value["name"], arguments) if expected or (keys and isinstance(arguments, dict)) else None
    if expected and len(value) == 1:
        ((name, given),) = value.items()
        if _NAME.fullmatch(name) and isinstance(arguments := _arguments(given), dict):
            return ToolCall(name, arguments)
    return None


def _arguments(given: Any) -> Any:
    """Providers send none as "", as null or as "{}"."""
    return {} if given is None or (isinstance(given, str) and given.strip() in ("", "null")) else unpacked(given, "{")


def written_calls(text: str) -> list[ToolCall] | None:
    """Those of a text that is nothing but calls in Python's syntax, such as `[book(port="Oban")]`."""
    if not (found := _WRITTEN.fullmatch(text)):
        return None
    try:
        node = ast.parse(f"[{found[1].removeprefix('[').removesuffix(']')}]", mode="eval").body
        nodes = node.elts if isinstance(node, ast.List) else []
        calls = [_written_call(each) for each in nodes if isinstance(each, ast.Call)]
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return None
    return calls if calls and len(calls) == len(nodes) else None


def _written_call(node: ast.Call) -> ToolCall:
    """An argument that has no name is known by its position."""
    given = [*enumerate(node.args), *((keyword.arg, keyword.value) for keyword in node.keywords)]
    return ToolCall(ast.unparse(node.func), {str(name): _literal(value) for name, value in given})


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_literal(item) for item in node.elts]
    if isinstance(node, ast.Dict):
        return {str(key and _literal(key)): _literal(value) for key, value in zip(node.keys, node.values, strict=True)}
    try:
        return ast.literal_eval(node)
    except ValueError:
        return _CONSTANTS.get(text := ast.unparse(node), text)


def wanted_in(gold: Any, *, expected: bool) -> list[WantedCall] | None:
    """The calls that a key lists, or None if it is no such key. Raises ValueError if no call could match one."""
    items = gold if isinstance(gold, list) else [gold]
    if items and (expected or isinstance(gold, list)) and all(map(_lists_values, items)):
        wanted = [
            WantedCall(name, _without_nulls(values), True)
            for item in items
            for name, values in _without_nulls(item).items()
        ]
        for call in wanted:
            if empty := [name for name, values in call.arguments.items() if not values]:
                raise ValueError(f"gives no right value for the argument {empty[0]!r} of {call.name}")
        return wanted
    written = all(isinstance(item, str) for item in items)
    if (calls := calls_in(items if written else gold, expected=expected or written)) is None:
        return None
    if broken := [call.name for call in calls if not isinstance(call.arguments, dict)]:
        raise ValueError(f"has arguments for {broken[0]} that are not a JSON object")
    return [WantedCall(*call) for call in calls]


def _without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    """Parquet gives each object the fields of all the others, as nulls."""
    return {name: value for name, value in fields.items() if value is not None}


def _lists_values(item: Any) -> bool:
    if not isinstance(item, dict) or len(item := _without_nulls(item)) != 1:
        return False
    ((name, values),) = item.items()
    return bool(_NAME.fullmatch(name)) and isinstance(values, dict) and _is_listed(_without_nulls(values))


def _is_listed(arguments: dict[str, Any]) -> bool:
    return all(isinstance(values, list) for values in arguments.values())


def are_variants(wanted: Sequence[WantedCall]) -> bool:
    """Whether these are one call, with and without some optional arguments."""
    fewest = min(wanted, key=lambda call: len(call.arguments), default=None)
    return fewest is not None and all(
        call.name == fewest.name
        and not call.listed
        and len(call.arguments) > len(fewest.arguments)
        and all(name in call.arguments and call.arguments[name] == value for name, value in fewest.arguments.items())
        for call in wanted
        if call is not fewest
    )


def answers(calls: Sequence[ToolCall], wanted: Sequence[WantedCall]) -> bool:
    """Whether the calls can be paired off with the wanted ones, in any order."""
    if len(calls) != len(wanted):
        return False
    fitting = [[at for at, call in enumerate(calls) if _fits(call, each)] for each in wanted]
    taken: dict[int, int] = {}

    def place(want: int, tried: set[int]) -> bool:
        for at in fitting[want]:
            if at not in tried:
                tried.add(at)
                if at not in taken or place(taken[at], tried):
                    taken[at] = want
                    return True
        return False

    return all(place(want, set()) for want in range(len(wanted)))


def _fits(call: ToolCall, wanted: WantedCall) -> bool:
    # Most providers allow no dot in a name, so it is sent as an underscore.
    if call.name.replace(".", "_") != wanted.name.replace(".", "_") or not isinstance(call.arguments, dict):
        return False
    if wanted.listed:
        return _is_right(call.arguments, wanted.arguments)
    return canonical(call.arguments) == canonical(wanted.arguments)


def _is_right(given: Any, right: Any) -> bool:
    """By BFCL's rule: an object lists the right values of each field, and text is compared loosely."""
    if isinstance(right, dict) and isinstance(given, dict):
        listed = {name: values if isinstance(values, list) else [values] for name, values in right.items()}
        return given.keys() <= listed.keys() and all(
            any(_is_right(given[name], value) for value in values) if name in given else OPTIONAL in values
            for name, values in listed.items()
        )
    if isinstance(given, list):
        right = [] if right == OPTIONAL else right
        return isinstance(right, list) and len(given) == len(right) and all(map(_is_right, given, right))
    if isinstance(right, str) and isinstance(given, str):
        return _loosely(given) == _loosely(right)
    return bool(given == right) and isinstance(given, bool) == isinstance(right, bool)


def _loosely(text: str) -> str:
    return regex.sub(r"[ ,./_*^-]", "", text).lower().replace("'", '"')


def example(wanted: WantedCall) -> ToolCall:
    """A call that is right."""
    return ToolCall(wanted.name, _first_right(wanted.arguments) if wanted.listed else wanted.arguments)


def _first_right(right: Any) -> Any:
    if isinstance(right, dict):
        listed = {name: values if isinstance(values, list) else [values] for name, values in right.items()}
        return {name: _first_right(values[0]) for name, values in listed.items() if values and OPTIONAL not in values}
    return list(map(_first_right, right)) if isinstance(right, list) else right
