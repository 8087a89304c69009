import json

import pytest
from pydantic import ValidationError

from esel import InputError
from tests.support.grading import grade, grader_for, verdicts

GOLD = {"city": "Lima", "days": 2, "sure": True}
CALL = {"name": "weather", "arguments": {"city": "Lima"}}


@pytest.mark.parametrize(
    ("reply", "options", "verdict"),
    [
        ('See [1]:\n```json\n{"sure": true, "days": 2.0, "city": "Lima"}\n```', {}, "right"),
        ('See [1]: {"sure": true, "days": 2, "city": "Lima"}.', {}, "right"),
        ('{"city": "Lima", "days": 2, "sure": 1}', {}, "wrong"),
        ('{"city": "Lima", "days": 3}', {"fields": "city"}, "right"),
        ('{"days": 2}', {"fields": ["city", "days"]}, "wrong"),
        ('{"city": "Lima"}', {"fields": "city", "schema": {"required": ["days"]}}, "wrong"),
        ('{"broken": {"city": "Lima"}', {"fields": "city"}, "unparsed"),
        ("Lima", {}, "unparsed"),
        ("[" * 100_000, {}, "unparsed"),
    ],
    ids=lambda value: str(value)[:20],
)
@pytest.mark.parametrize("gold", [GOLD, json.dumps(GOLD)])
def test_a_value_or_its_fields_must_equal_the_gold(gold, reply, options, verdict):
    assert grade("json", gold, reply, **options) == verdict


@pytest.mark.parametrize(
    "reply",
    [
        json.dumps(
            [{"id": "c1", "type": "function", "function": {"name": "weather", "arguments": '{"city": "Lima"}'}}]
        ),
        f"<tool_call>\n{json.dumps(CALL)}\n</tool_call>",
        '{"name": "weather", "parameters": {"city": "Lima"}}',
    ],
)
def test_a_tool_call_is_the_same_in_every_providers_shape(reply):
    assert [grade("json", CALL, each) for each in (reply, reply.replace("Lima", "Quito"))] == ["right", "wrong"]
    assert grade("json", [CALL, CALL], reply) == "wrong"


def test_a_schema_alone_is_enough():
    grader = grader_for({"type": "json", "schema": {"properties": {"days": {"type": "integer"}}}}, [{}])
    assert verdicts(grader, [(0, '{"days": 2}'), (0, '{"days": "2"}')]) == ["right", "wrong"]


def test_a_grader_that_could_not_work_is_refused():
    for section, message in (({}, "give gold"), ({"schema": {"type": "text"}}, "not a valid JSON Schema")):
        with pytest.raises(ValidationError, match=message):
            grader_for({"type": "json", **section}, [{}])
    with pytest.raises(InputError, match="has no field 'town'"):
        grade("json", GOLD, "{}", fields="town")


@pytest.mark.parametrize(
    "reply",
    [
        'The format is {"x": <n>}, so:\n```json\n{"x": 2}\n```',
        'The format is {"x": <n>}, so {"x": 2}.',
        'A draft: {"x": [1,\nNo, again:\n{"x": 2}',
        '```json\n{"x": 1,\n```\n```json\n{"x": 2}\n```',
        'Not {"x": 1, "y": "a longer value"}, but\n```JSON\n{"x": 2}\n```',
        'Not {"x": 1, "y": "a longer value"}, but\n~~~ json\n{"x": 2}\n~~~',
    ],
)
def test_what_comes_before_the_answer_does_not_hide_it(reply):
    assert grade("json", {"x": 2}, reply) == "right"


@pytest.mark.parametrize("number", ["NaN", "Infinity", "1e999", "9" * 400])
def test_a_number_that_no_float_holds_is_a_miss(number):
    grader = grader_for({"type": "json", "schema": {"properties": {"x": {"multipleOf": 0.7}}}}, [{}])
    assert verdicts(grader, [(0, f'{{"x": {number}}}')])[0] in ("unparsed", "wrong")


@pytest.mark.parametrize("reference", ["#/$defs/town", "other.json", "#city"])
def test_a_reference_that_leads_nowhere_is_refused(reference):
    def section(reference):
        return {"type": "json", "schema": {"$defs": {"city": {"type": "string"}}, "items": {"$ref": reference}}}

    assert verdicts(grader_for(section("#/$defs/city"), [{}]), [(0, '["Lima"]'), (0, "[1]")]) == ["right", "wrong"]
    with pytest.raises(ValidationError, match="leads nowhere"):
        grader_for(section(reference), [{}])
