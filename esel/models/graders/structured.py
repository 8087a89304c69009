"""The `json` grader: a reply's JSON must fit a schema, and equal the gold: whole, in some fields or as a tool call."""

import json
from functools import lru_cache
from typing import Any, Literal, Self

import regex
from pydantic import Field, field_validator, model_validator

from esel.core.errors import InputError
from esel.core.inputs.records import ABSENT, Record, at_path, unpacked
from esel.core.settings import Names
from esel.models.graders.builtin import Rule

MAX_ATTEMPTS = 200  # at finding where a value starts
_START = regex.compile(r"[{\[]")
_FENCED = regex.compile(r"(?<=```(?:json)?\s*\n|<tool_call>\s*)[{\[]")
_ARGUMENTS = ("arguments", "parameters", "input", "args")


class Json(Rule):
    type: Literal["json"]
    gold: str | None = None
    json_schema: dict[str, Any] | None = Field(None, alias="schema")
    fields: Names = ()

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

    def targets(self, task: Record) -> list[Any]:
        if self.gold is None:
            return [None]
        gold = task.get(self.gold)
        gold = unpacked(gold if gold == [] else task.require(self.gold, "the grader's gold"), "[{")
        if not isinstance(gold, dict | list):
            raise InputError(f"{task.place}: {self.gold!r} must be a JSON object or list, or the text of one.")
        for field in self.fields:
            if at_path(_as_calls(gold), field) is ABSENT:
                raise InputError(f"{task.place}: the right answer in {self.gold!r} has no field {field!r}.")
        return [self._compared(gold)]

    def extract(self, answer: str) -> str | bool | None:
        """What is compared, in one spelling; False if it does not fit the schema."""
        if (value := _value_in(answer)) is None:
            return None
        try:
            if self.json_schema is not None:
                validator = _validator(json.dumps(self.json_schema, default=str))
                if not (
                    validator.is_valid(value) or ((calls := _as_calls(value)) != value and validator.is_valid(calls))
                ):
                    return False
            return self._compared(value)
        except RecursionError:
            return None

    def matches(self, extracted: str | bool, target: str | None) -> bool:
        return extracted is not False and target in (None, extracted)

    def _compared(self, value: Any) -> str:
        value = _as_calls(value)
        if self.fields:
            value = {field: found for field in self.fields if (found := at_path(value, field)) is not ABSENT}
        plain = json.loads(json.dumps(value, default=str), parse_float=_whole_if_it_can_be)
        return json.dumps(plain, sort_keys=True, ensure_ascii=False)


def _whole_if_it_can_be(text: str) -> float:
    return int(number) if (number := float(text)).is_integer() else number


@lru_cache(maxsize=8)
def _validator(text: str) -> Any:
    """With an empty registry, so that a `$ref` never fetches anything."""
    from jsonschema import Draft202012Validator, validators
    from referencing import Registry

    kind = validators.validator_for(schema := json.loads(text), Draft202012Validator)
    kind.check_schema(schema)
    return kind(schema, registry=Registry())


def _value_in(reply: str) -> Any:
    """The last value in a code block, or else the longest. Several tool calls make a list."""
    decoder, found, at = json.JSONDecoder(), [], 0
    for _ in range(MAX_ATTEMPTS):
        if not (start := _START.search(reply, at)):
            break
        try:
            value, at = decoder.raw_decode(reply, start.start())
            found.append((bool(_FENCED.match(reply, start.start())), start.start(), at, value))
        except json.JSONDecodeError as error:
            at = max(error.pos, start.end())
            if reply[start.end() : error.pos].strip()[:1] in ('"', "{"):
                break  # what is inside a broken value is not the answer
        except (ValueError, RecursionError):
            break
    fenced = [value for is_fenced, _, _, value in found if is_fenced]
    if len(fenced) > 1 and "<tool_call>" in reply:
        return fenced
    return fenced[-1] if fenced else max(found, key=lambda each: (each[2] - each[1], each[1]))[3] if found else None


def _as_calls(value: Any) -> Any:
    """A tool call, in any provider's shape, as its name and arguments; several as a list. Other values as they are."""
    listed = value.get("tool_calls", [value]) if isinstance(value, dict) else value
    calls = [_as_call(each) for each in listed] if isinstance(listed, list) else []
    if not calls or None in calls:
        return value
    return (
        calls[0] if len(calls) == 1 else sorted(calls, key=lambda call: json.dumps(call, sort_keys=True, default=str))
    )


def _as_call(value: Any) -> dict[str, Any] | None:
    if isinstance(value, dict) and isinstance(value.get("function"), dict):
        value = value["function"]
    if not isinstance(value, dict) or not isinstance(value.get("name"), str):
        return None
    keys = [key for key in value if key not in ("name", "id", "type", "call_id", "index")]
    if len(keys) == 1 and keys[0] in _ARGUMENTS and isinstance(arguments := unpacked(value[keys[0]], "{"), dict):
        return {"name": value["name"], "arguments": arguments}
    return None
