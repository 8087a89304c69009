"""A reply's parts are fields, from the backend to the ledger."""

import json
from contextlib import closing
from dataclasses import asdict, replace

import pytest

from esel.core.calls import Answer, Key
from esel.live.request_queue import LoadPeaks
from esel.models.backends.replies import read_reply
from esel.store.ledger import Ledger


def read(finish="stop", logprobs=None, **message):
    return read_reply(200, {"choices": [{"message": message, "finish_reason": finish, "logprobs": logprobs}]}, {})


def call(arguments):
    return {"id": "c1", "type": "function", "function": {"name": "add", "arguments": arguments}}


def test_calls_and_refusals_are_not_text_but_graders_read_them_as_before():
    answer = read("tool_calls", content="Adding.", tool_calls=[call('{"a": 1}')])
    assert (answer.text, answer.tool_calls) == ("Adding.", (call('{"a": 1}'),))
    assert answer.as_text == "Adding.\n\n" + json.dumps([call('{"a": 1}')])
    assert read(content=answer.as_text).tool_calls == ()
    declined = read(content=None, refusal="No.")
    assert (declined.text, declined.refusal, declined.as_text) == (None, "No.", "No.")


@pytest.mark.parametrize(("given", "kept"), [("", "{}"), (None, "{}"), (" ", "{}"), ({"a": 1}, '{"a": 1}')])
def test_arguments_are_json_text(given, kept):
    assert read("tool_calls", tool_calls=[call(given)]).tool_calls == (call(kept),)


def test_a_call_that_was_cut_is_not_completed():
    answer = read("length", tool_calls=[call("")])
    assert (answer.truncated, answer.tool_calls) == (True, (call(""),))


def test_a_failure_keeps_what_a_client_needs():
    blocked = read("content_filter", content="Par")
    assert (blocked.discarded.text, blocked.discarded.filtered) == ("Par", True)
    refused = read_reply(422, {"error": {"message": "No.", "code": "bad_schema", "param": "tools[0]"}}, {})
    assert (refused.status, refused.code, refused.param) == (422, "bad_schema", "tools[0]")


@pytest.mark.parametrize(
    ("logprobs", "mean"),
    [
        ({"content": [{"token": "a", "logprob": -1}, {"token": "b", "logprob": -0.5}]}, -0.75),
        ({"content": None, "refusal": [{"logprob": -2.0}]}, -2),
        ({"tokens": ["a", "b"], "token_logprobs": [-3, -1]}, -2),
        ({"content": [{"logprob": float("-inf")}]}, -9999),
        ({"content": [{"logprob": float("nan")}]}, None),
        ({"content": [{"logprob": None}]}, None),
        ({"content": []}, None),
        ("none", None),
    ],
)
def test_the_log_probability_is_the_mean_over_the_tokens(logprobs, mean):
    assert read(content="ab", logprobs=logprobs).logprob == mean


def test_the_ledger_keeps_each_part(tmp_path):
    answer = Answer("Adding.", "Hm.", tool_calls=(call('{"a": "\u00e9"}'),), refusal="No.", logprob=-0.25)
    answer = replace(answer, signal=0.5, signal_cost=0.01, seconds=1.2345, load=7)
    with closing(Ledger(tmp_path / "ledger.sqlite")) as ledger, ledger.transaction():
        assert ledger.add_answer(Key("s", "i"), ("m", "t"), answer).answer == answer
    with closing(Ledger.reader(tmp_path / "ledger.sqlite")) as ledger:
        assert asdict(ledger.find(Key("s", "i")).answer) == asdict(answer)


def test_a_calls_load_is_the_peak_since_it_was_sent():
    peaks = LoadPeaks()
    numbers = [peaks.sent(load) for load in (1, 2, 3, 2, 1, 2, 1)]
    assert list(map(peaks.since, numbers)) == [3, 3, 3, 2, 2, 2, 1]
