import json

import pytest

from esel import InputError
from esel.models.graders.tool_calls import NO_CALL, calls_ballot
from tests.support.grading import grade, grader_for, verdicts


def call(name="book", **arguments):
    return {"name": name, "arguments": arguments}


def sent(*calls):
    """As OpenAI's API has them."""
    functions = [each | {"arguments": json.dumps(each["arguments"])} for each in calls]
    return json.dumps([{"id": f"c{at}", "type": "function", "function": each} for at, each in enumerate(functions)])


@pytest.mark.parametrize("arguments", ["", None, "{}", {}, " ", "null"])
def test_empty_arguments_are_one_thing(arguments):
    made = [{"id": "c1", "type": "function", "function": {"name": "ports", "arguments": arguments}}]
    assert [grade("json", call(name), json.dumps(made)) for name in ("ports", "book")] == ["right", "wrong"]
    assert calls_ballot(made) == calls_ballot([call("ports")])


def test_equal_calls_are_one_ballot_and_no_call_is_another():
    first, second = call(port="Oban", seats=2), call("pay")
    grader = grader_for({"type": "json", "gold": "gold"}, [{"gold": first}])
    ballot = calls_ballot([first, second])
    assert grader.ballot(0, sent(second, call(seats=2.0, port="Oban"))) == ballot != calls_ballot([first])
    assert grader.ballot(0, "From which port?") == calls_ballot([]) == NO_CALL


def test_no_call_may_be_the_right_answer():
    replies = ["From which port?", "See [1].", "[]", sent(call()), "[book(port='Oban')]", '<tool_call>{"name": "bo']
    assert [grade("json", [], reply) for reply in replies] == [*["right"] * 3, "wrong", "wrong", "unparsed"]
    assert grade("json", call(), "From which port?") == "wrong"


def test_an_empty_list_among_other_data_is_only_an_empty_list():
    grader = grader_for({"type": "json", "gold": "gold"}, [{"gold": []}, {"gold": ["Oban"]}])
    assert verdicts(grader, [(0, "[]"), (0, 'I found ["Mull"].'), (0, "Sorry.")]) == ["right", "wrong", "unparsed"]


@pytest.mark.parametrize(
    "reply",
    [
        '[ferry.book(port="Oban", bikes=[1, 2], open=True),]',
        "```python\nferry.book(port='Oban', bikes=(1, 2), open=true)\n```",
        '[{"ferry_book": "{\\"port\\": \\"Oban\\", \\"bikes\\": [1, 2], \\"open\\": true}"}]',
        '{"functionCall": {"name": "ferry.book", "args": {"port": "Oban", "bikes": [1, 2], "open": true}}}',
        '{"content": [{"type": "text", "text": "Yes."}, {"type": "tool_use", "id": "t", "name": "ferry.book", '
        '"input": {"port": "Oban", "bikes": [1, 2], "open": true}}]}',
    ],
)
@pytest.mark.parametrize(
    "gold",
    [call("ferry.book", port="Oban", bikes=[1, 2], open=True), ["ferry.book(port='Oban', bikes=[1, 2], open=True)"]],
)
def test_calls_may_be_written_in_many_ways(gold, reply):
    assert [grade("json", gold, each) for each in (reply, reply.replace("Oban", "Mull"))] == ["right", "wrong"]


def test_a_list_holds_calls_that_must_all_be_made_unless_they_are_alternatives():
    oban, mull, one = call(port="Oban"), call(port="Mull"), call(port="Oban", seats=1)

    def grades(gold, **options):
        return [grade("json", gold, sent(*made), **options) == "right" for made in ([oban], [mull, oban], [one])]

    assert grades([oban, mull]) == [False, True, False]
    assert grades([oban, mull], calls="any") == [True, False, False]
    assert grades([oban, one]) == [True, False, True]
    assert grades([oban, one], calls="all") == [False, False, False]
    assert grades([[oban, mull], [one]]) == [False, True, True]


@pytest.mark.parametrize(
    ("arguments", "verdict"),
    [
        ({"port": "St Ives"}, "right"),
        ({"port": "saint-ives", "seats": 1, "car": {"length": 4.0}}, "right"),
        ({"port": "St Ives", "seats": True}, "wrong"),
        ({"port": "St Ives", "seats": 3}, "wrong"),
        ({"port": "St Ives", "car": {}}, "wrong"),
        ({"port": "St Ives", "dog": 1}, "wrong"),
        ({"seats": 1}, "wrong"),
    ],
)
def test_an_argument_may_have_several_right_values(arguments, verdict):
    gold = [{"book": {"port": ["St Ives", "Saint Ives"], "seats": [1, ""], "car": ["", {"length": [4, 5]}]}}]
    assert grade("json", gold, sent(call(**arguments))) == verdict


def test_calls_are_paired_off_even_where_one_fits_two():
    gold = [{"book": {"port": ["Oban", "Mull"]}}, {"book": {"port": ["Oban"]}}]
    replies = [sent(call(port=first), call(port="Mull")) for first in ("Oban", "Mull")]
    assert [grade("json", gold, reply) for reply in replies] == ["right", "wrong"]


@pytest.mark.parametrize("gold", [[{"book": {"port": []}}], {"function": {"name": "book", "arguments": '{"port": '}}])
def test_a_gold_that_no_call_could_match_is_refused(gold):
    with pytest.raises(InputError, match="no call could match"):
        grade("json", gold, "")
