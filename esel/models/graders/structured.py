"""The `json` grader: a reply's JSON must fit a schema, and equal the gold: whole, in some fields or as a tool call."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, NoReturn, Self

import regex
from pydantic import Field, field_validator, model_validator

from esel.core.errors import InputError
from esel.core.inputs.records import ABSENT, Record, at_path, unpacked
from esel.core.settings import Names
from esel.models.graders.builtin import Rule
from esel.models.graders.tool_calls import (
    WantedCall,
    answers,
    are_variants,
    as_value,
    calls_in,
    canonical,
    example,
    wanted_in,
    written_calls,
)

MAX_ATTEMPTS = 200  # at finding where a value starts
_START = regex.compile(r"[{\[]")
_BEGUN = regex.compile(r'[{\[]\s*+["{]')
_STRUCTURE = regex.compile(r'"(?:[^"\\\n]|\\.)*+"|[{}\[\]]|(?P<break>```|~~~|\n\s*?\n(?=\p{L})|\n(?=\p{L}))')
_FENCED = regex.compile(r"(?<=(?:```|~~~) ?(?i:json[c5]?)?\s*|<tool_call>\s*)[{\[]")
_BETWEEN_CALLS = regex.compile(r"[\s,;]*+")
# A call that is broken or cut short is not a choice to make none.
_ATTEMPT = regex.compile(r'<tool_call>|<function=|\[TOOL_CALLS\]|"name":[^{}]{0,200}"(?:arguments|parameters)":')


class Json(Rule):
    version = 1
    type: Literal["json"]
    gold: str | None = None
    json_schema: dict[str, Any] | None = Field(None, alias="schema")
    fields: Names = ()
    calls: Literal["all", "any"] | bool | None = None  # whether the gold is tool calls, and how a list of them is read

    @field_validator("json_schema")
    @classmethod
    def _is_schema(cls, schema: dict[str, Any] | None) -> dict[str, Any] | None:
        from jsonschema import SchemaError

        try:
            if schema is not None:
                _validator(json.dumps(schema, default=str))
        except SchemaError as error:
            raise ValueError(f"not a valid JSON Schema: {error.message}") from None
        return schema

    @model_validator(mode="after")
    def _checks_something(self) -> Self:
        if self.gold is None and (self.fields or self.json_schema is None):
            raise ValueError("give gold, the field with the right value" + ("" if self.fields else ", or a schema"))
        return self

    def fitted(self, tasks: Sequence[Record]) -> Self:
        """The tasks are about tool calls if every right answer is some number of those."""
        if self.calls is not None or self.gold is None:
            return self
        with suppress(ValueError):  # of a call that `targets` will refuse
            if any(_ways(unpacked(task.get(self.gold), "[{"), expected=False) is None for task in tasks):
                return self
        return self.model_copy(update={"calls": True})

    def targets(self, task: Record) -> list[Any]:
        if self.gold is None:
            return [None]
        gold = task.get(self.gold)
        gold = unpacked(gold if gold == [] else task.require(self.gold, "the grader's gold"), "[{")
        if self.calls:
            return self._wanted(gold, f"{task.place}: the right answer in {self.gold!r}")
        if not isinstance(gold, dict | list):
            raise InputError(f"{task.place}: {self.gold!r} must be a JSON object or list, or the text of one.")
        return [self._key(_as_calls(gold), f"{task.place}: the right answer in {self.gold!r}")]

    def _wanted(self, gold: Any, place: str) -> list[Any]:
        """Each way to be right, as the calls that must all be made."""
        try:
            ways = _ways(gold, expected=True)
        except ValueError as error:
            raise InputError(f"{place} {error}, so no call could match it.") from None
        if ways is None:
            raise InputError(f'{place} is not a tool call, such as {{"name": "f", "arguments": {{}}}}, or a list.')
        if (
            len(ways) == 1
            and len(ways[0]) > 1
            and (self.calls == "any" or (self.calls is True and are_variants(ways[0])))
        ):
            ways = [[call] for call in ways[0]]
        if self.fields:
            return [self._key(as_value(list(map(example, way))), place) for way in ways]
        return ways

    def _key(self, gold: Any, place: str) -> str:
        for field in self.fields:
            if at_path(gold, field) is ABSENT:
                raise InputError(f"{place} has no field {field!r}.")
        return self._compared(gold)

    def extract(self, answer: str) -> str | bool | None:
        """What is compared, in one spelling; False if it does not fit the schema."""
        try:
            values = [] if self.calls and (written := written_calls(answer)) else _values_in(answer)
            value = values[0] if len(values) == 1 else values
            if self.calls:
                if not (calls := written or calls_in(value, expected=True)):
                    return None if _ATTEMPT.search(answer) else self._compared([])
                read = as_value(calls)
            elif values:
                read = _as_calls(value)
            else:
                return None
            if self.json_schema is not None:
                validator = _validator(json.dumps(self.json_schema, default=str))
                if not (validator.is_valid(value) or (read != value and validator.is_valid(read))):
                    return False
            return self._compared(read)
        except (RecursionError, OverflowError):
            return None

    def matches(self, extracted: str | bool, target: str | list[WantedCall] | None) -> bool:
        if isinstance(extracted, str) and isinstance(target, list):
            return answers(calls_in(json.loads(extracted), expected=True) or [], target)
        return extracted is not False and target in (None, extracted)

    def right_reply(self, task: Record) -> str | None:
        if self.gold is None or (self.fields and self.json_schema):  # whose gold need not be a whole reply
            return None
        gold = unpacked(task.get(self.gold), "[{")
        if self.calls and not self.fields:
            gold = as_value(list(map(example, self.targets(task)[0])))
        return canonical(gold)

    def stating(self, gold: str) -> str:
        return canonical({"name": gold, "arguments": {}})

    def _compared(self, value: Any) -> str:
        if self.fields:
            value = {field: found for field in self.fields if (found := at_path(value, field)) is not ABSENT}
        return canonical(value)


def _ways(gold: Any, *, expected: bool) -> list[list[WantedCall]] | None:
    """A list of lists gives several ways to be right."""
    several = isinstance(gold, list) and gold and all(isinstance(way, list) for way in gold)
    ways = [wanted_in(way, expected=expected) for way in (gold if several else [gold])]
    return None if None in ways else [way for way in ways if way is not None]


def _as_calls(value: Any) -> Any:
    return as_value(calls) if (calls := calls_in(value)) else value


@lru_cache(maxsize=8)
def _validator(text: str) -> Any:
    """With an empty registry, so that a `$ref` never fetches anything."""
    from jsonschema import Draft202012Validator, validators
    from referencing import Registry

    kind = validators.validator_for(schema := json.loads(text), Draft202012Validator)
    kind.check_schema(schema)
    for reference in _leading_nowhere(schema, kind):
        raise ValueError(f"the $ref {reference!r} leads nowhere. Put what it names in the schema, under $defs")
    return kind(schema, registry=Registry())


def _leading_nowhere(schema: Any, kind: Any) -> Iterator[str]:
    from referencing import Registry, Resource
    from referencing.exceptions import Unresolvable
    from referencing.jsonschema import specification_with

    def search(resource: Resource[Any], resolver: Any) -> Iterator[str]:
        resolver = resolver.in_subresource(resource)
        if isinstance(resource.contents, dict) and isinstance(reference := resource.contents.get("$ref"), str):
            try:
                resolver.lookup(reference)
            except Unresolvable:
                if kind.ID_OF(kind.META_SCHEMA).rstrip("#") != reference.partition("#")[0]:
                    yield reference
        for inner in resource.subresources():
            yield from search(inner, resolver)

    root = specification_with(kind.ID_OF(kind.META_SCHEMA)).create_resource(schema)
    return search(root, Registry().resolver_with_root(root))


def _not_json(word: str) -> NoReturn:
    raise json.JSONDecodeError(f"{word} is not JSON", "", 0)


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _not_json(text)


def _values_in(reply: str) -> list[Any]:
    """The last value in a code block, or else the longest. There are several only if each is a tool call."""
    decoder, at = json.JSONDecoder(parse_constant=_not_json, parse_float=_finite), 0
    found: list[tuple[int, int, Any]] = []
    for _ in range(MAX_ATTEMPTS):
        if not (start := _START.search(reply, at)):
            break
        try:
            value, at = decoder.raw_decode(reply, start.start())
            found.append((start.start(), at, value))
        except json.JSONDecodeError:
            at = start.end()
            if _BEGUN.match(reply, start.start()):  # what is inside a broken value is not the answer
                at = _end_of_broken(reply, start.start())
        except (ValueError, RecursionError):
            break
    fenced = [value for start, _, value in found if _FENCED.match(reply, start)]
    if len(fenced) > 1 and "<tool_call>" in reply:
        return fenced
    if len(found) > 1 and all(
        calls_in(value) and _BETWEEN_CALLS.fullmatch(reply, end, following[0])
        for (_, end, value), following in pairwise(found)
    ):
        return [value for _, _, value in found]
    return fenced[-1:] or [each[2] for each in sorted(found, key=lambda each: (each[1] - each[0], each[0]))[-1:]]


def _end_of_broken(reply: str, start: int) -> int:
    """Where its brackets close, or a code block or a paragraph begins."""
    depth = 0
    for mark in _STRUCTURE.finditer(reply, start):
        depth += (mark[0] in "{[") - (mark[0] in "}]")
        if mark["break"] or not depth:
            return mark.end()
    return len(reply)
