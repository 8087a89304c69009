import gzip
import json
from collections import Counter
from dataclasses import replace

import pytest

from esel.core.errors import InputError
from esel.core.inputs.gateways import files
from esel.core.inputs.traffic import is_log, sample_log, sample_model
from tests.support import traffic
from tests.support.logs import write
from tests.support.traffic import Exchange, litellm, pair, user

TOOL = {"type": "function", "function": {"name": "fare", "parameters": {"type": "object", "properties": {}}}}
CALL = {"id": "c1", "type": "function", "function": {"name": "fare", "arguments": '{"to": "Kraków"}'}}
TURNS = [
    {"role": "system", "content": "Sell tickets."},
    user("To Kraków?"),
    {"role": "assistant", "content": None, "tool_calls": [CALL]},
    {"role": "tool", "content": "12", "tool_call_id": "c1"},
]
WHOLE = Exchange(
    "a", TURNS, "Let me look.", calls=[CALL], tools=[TOOL], settings={"temperature": 0.5, "max_tokens": 70}
)
GATEWAYS = [litellm, traffic.langfuse, traffic.langfuse_export, traffic.otlp, traffic.printed_span, pair]


def only(tmp_path, record):
    (request,) = sample_log(write(tmp_path / "log.jsonl", [record]), 10).requests
    return request


def ids(sample):
    return {each.id for each in sample.requests}


def plain(count, start=0):
    return [Exchange(f"r{n}", [user(f"Ask {n} é")]) for n in range(start, count)]


@pytest.mark.parametrize("shape", GATEWAYS)
def test_a_request_keeps_its_conversation_tools_settings_and_reply(tmp_path, shape):
    path = write(tmp_path / "log.jsonl", [shape(WHOLE), shape(replace(WHOLE, id="b", failed=True))])
    sample = sample_log(path, 10)
    (request,) = sample.requests
    assert request.task | {"cluster": ""} == {
        "id": "a",
        "cluster": "",
        "messages": TURNS,
        "tools": [TOOL],
        "settings": {"temperature": 0.5, "max_tokens": 70},
    }
    assert (request.model, request.reply) == ("big", f"Let me look.\n\n{json.dumps([CALL], ensure_ascii=False)}")
    answer = request.answer
    assert (answer.input_tokens, answer.output_tokens, answer.seconds) == (20, 5, pytest.approx(1.5))
    assert answer.cost == (None if shape in (traffic.otlp, traffic.printed_span) else WHOLE.cost)
    assert (is_log(path), +sample.left_out, sample.models["big"].first) == (True, {"failed": 1}, traffic.START)


def test_a_fine_tuning_file_keeps_its_last_turn_out_of_the_request(tmp_path):
    request = only(tmp_path, traffic.fine_tuning(replace(WHOLE, calls=[])))
    assert (request.task["messages"], request.task["tools"], request.reply) == (TURNS, [TOOL], "Let me look.")


@pytest.mark.parametrize(
    "task",
    [
        {"messages": TURNS[:2], "answer": "12"},
        {"messages": TURNS[:2], "response": "13", "answer": "12"},
        {"question": "Why?", "context": "Text", "attributes": {"hard": True}},
        {"question": "Why?", "call_type": "inbound", "type": "QA", "start_time": 3},
        {"custom_id": "a", "question": "Why?", "response": "So"},
    ],
)
def test_a_task_file_is_not_taken_for_a_log(tmp_path, task):
    assert not is_log(write(tmp_path / "tasks.jsonl", [task]))


def test_a_batchs_replies_are_found_in_any_order(tmp_path):
    calls = [replace(each, reply=f"To {each.id}", failed=each.id == "r1") for each in plain(4)]
    asked = write(tmp_path / "in.jsonl", list(map(traffic.batch_input, calls)))
    answered = write(tmp_path / "out.jsonl", list(map(traffic.batch_output, calls[:0:-1])))
    sample = sample_model([answered, asked], 10)
    assert {each.id: each.reply for each in sample.requests} == {"r0": None, "r2": "To r2", "r3": "To r3"}
    with pytest.raises(InputError, match="input file too"):
        sample_log(answered, 10)


@pytest.mark.parametrize(
    ("request_", "response"),
    [
        (
            {
                "system": [{"type": "text", "text": "Sell tickets."}],
                "messages": [
                    TURNS[1],
                    {
                        "role": "assistant",
                        "content": [{"type": "tool_use", "id": "c1", "name": "fare", "input": {"to": "Kraków"}}],
                    },
                    {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "c1", "content": "12"}]},
                ],
                "tools": [{"name": "fare", "input_schema": TOOL["function"]["parameters"]}],
                "tool_choice": {"type": "any"},
                "max_tokens": 9,
            },
            {"type": "message", "role": "assistant", "content": [{"type": "text", "text": "Twelve."}]},
        ),
        (
            {
                "instructions": "Sell tickets.",
                "input": [
                    {"role": "user", "content": [{"type": "input_text", "text": "To Kraków?"}]},
                    {"type": "reasoning", "summary": []},
                    {"type": "function_call", "id": "fc", "call_id": "c1", **CALL["function"]},
                    {"type": "function_call_output", "call_id": "c1", "output": "12"},
                ],
                "tools": [{"type": "function", **TOOL["function"]}],
                "tool_choice": "required",
                "max_output_tokens": 9,
            },
            {
                "object": "response",
                "output": [
                    {"type": "reasoning", "summary": []},
                    {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Twelve."}]},
                ],
            },
        ),
    ],
)
def test_other_protocols_are_read_as_chat_completions(tmp_path, request_, response):
    request = only(tmp_path, {"request": request_, "response": response})
    assert (request.task["messages"], request.task["tools"], request.reply) == (TURNS, [TOOL], "Twelve.")
    assert request.task["settings"] == {"max_tokens": 9, "tool_choice": "required"}


@pytest.mark.parametrize("reply", ['{"city":"Oslo"}', '[{"type":"fruit"}]', "[1,2]", "7"])
def test_a_reply_that_is_json_stays_as_it_was_written(tmp_path, reply):
    record = traffic.langfuse_export(plain(1)[0]) | {"output": reply}
    assert only(tmp_path, record).reply == reply


def test_what_is_left_out_is_counted(tmp_path):
    good, cached, hidden, linked = plain(4)
    image = [{"type": "image_url", "image_url": {"url": "https://example.com/a.png"}}]
    records = [
        litellm(good) | {"response_cost": float("nan")},
        litellm(replace(cached, cached=True)),
        litellm(replace(hidden, messages=[user("redacted-by-litellm")])),
        litellm(replace(linked, messages=[user(image)])),
        litellm(good) | {"call_type": "aembedding"},
    ]
    path = write(tmp_path / "log.jsonl", records)
    path.write_text('ed": 1}\n' + path.read_text())
    sample = sample_log(path, 10)
    assert (ids(sample), sample.left_out) == ({"r0"}, {"cached": 1, "unreadable": 2, "other": 1, "damaged": 1})
    with pytest.raises(InputError, match="not recorded"):
        sample_log(write(path, records[1:3]), 10)


def lines(records):
    return "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in records)


@pytest.mark.parametrize(
    "save",
    [
        lambda records: json.dumps(records).encode(),
        lambda records: json.dumps(records, indent=2, ensure_ascii=False).encode(),
        lambda records: json.dumps({"data": records, "meta": {"page": 1}}).encode(),
        lambda records: "".join(json.dumps(each, indent=4) + "\n" for each in records).encode(),
        lambda records: lines(records).replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        lambda records: lines(records).replace("\n", "\r").encode(),
        lambda records: lines(records).encode("utf-16"),
        lambda records: lines(records).rstrip().encode(),
        lambda records: (lines(records) + lines(records)[:170]).encode(),
        lambda records: json.dumps([*records, records[0]]).encode()[:-170],
        lambda records: gzip.compress(lines(records).encode()),
        lambda records: gzip.compress(json.dumps(records).encode())[:-8],
        lambda records: lines(records[::-1] + records).encode(),
    ],
)
def test_the_sample_is_the_same_however_the_log_was_saved(tmp_path, monkeypatch, save):
    monkeypatch.setattr(files, "CHUNK", 2048)
    records = list(map(litellm, plain(60)))
    (path := tmp_path / "saved").write_bytes(save(records))
    sample = sample_log(path, 20)
    assert sample.requests == sample_log(write(tmp_path / "log.jsonl", records), 20).requests
    assert (len(sample.requests), sample.omissions) == (20, "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no request yet"),
        (b'{"question": "Why?"}\n', "not a log"),
        (b'[{"a": 1},\n {"a" 2}, {"a": 3}, {"a": 4}]', "line 2: not valid JSON"),
        (b"\x1f\x8bnot really zipped", "damaged"),
        (b'{"esel_log": 9, "request": {}}\n', "newer esel"),
        (None, "cannot read"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(tmp_path, content, message):
    if content is not None:
        (tmp_path / "log").write_bytes(content)
    with pytest.raises(InputError, match=message):
        sample_log(tmp_path / "log", 10)


def test_a_longer_log_only_gives_places_to_its_new_requests(tmp_path):
    short, long = (write(tmp_path / f"{count}.jsonl", list(map(pair, plain(count)))) for count in (3000, 3300))
    before, after, new = (
        ids(sample_log(short, 200)),
        ids(sample_log(long, 200)),
        {each.id for each in plain(3300, 3000)},
    )
    assert (len(after), after - new <= before, 5 < len(after & new) < 35) == (200, True, True)
    assert len(before & ids(sample_log(short, 200, seed=1))) < 40
    assert ids(sample_log(long, 100, newest=300)) <= new


def conversations(opening, named):
    """Of three turns each, mixed in time. An id starts with its conversation's number."""
    for turn in range(3):
        for n in range(300):
            said = [
                each
                for at in range(turn + 1)
                for each in (user(f"Ask {n}, {at}"), WHOLE.message | {"tool_calls": None})
            ]
            yield Exchange(f"{n}-{turn}", [*opening, *(said[-2:-1] if named else said[:-1])], session=named and f"s{n}")


@pytest.mark.parametrize("shape", [litellm, traffic.langfuse_export, traffic.otlp])
@pytest.mark.parametrize(
    ("opening", "named"), [([], True), ([], None), ([user("An example"), {"role": "assistant", "content": "So"}], None)]
)
def test_sessions_are_sampled_whole_and_are_clusters(tmp_path, shape, opening, named):
    records = [
        shape(replace(each, messages=[{k: v for k, v in m.items() if v} for m in each.messages]))
        for each in conversations(opening, named)
    ]
    requests = sample_log(write(tmp_path / "log.jsonl", records), 90).requests
    sessions = Counter((each.id.partition("-")[0], each.task["cluster"]) for each in requests)
    assert (len(sessions), set(sessions.values()), len({cluster for _, cluster in sessions})) == (30, {3}, 30)


def test_one_session_id_for_everything_and_one_request_id_mark_nothing(tmp_path):
    records = [litellm(replace(each, id="same", session="default")) for each in plain(400)]
    requests = sample_log(write(tmp_path / "log.jsonl", records), 200).requests
    assert len({each.id for each in requests}) == len({each.task["cluster"] for each in requests}) == 200


def test_the_most_used_model_is_taken_even_if_the_log_begins_with_another(tmp_path):
    calls = [replace(each, model="old" if n < 1200 else "new") for n, each in enumerate(plain(2600))]
    path = write(tmp_path / "log.jsonl", list(map(pair, calls)))
    for asked, model in ((None, "new"), ("old", "old")):
        assert Counter(each.model for each in sample_model([path], 50, asked).requests) == {model: 50}
    with pytest.raises(InputError, match="no request is to 'nwe'"):
        sample_model([path], 50, "nwe")
