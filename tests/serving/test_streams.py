"""Tokens reach the client as they are written. Members wait for the client to have one before they write the next."""

import asyncio
import json
import threading
from types import SimpleNamespace

import openai
import pytest

from esel.core.calls import Answer, Delta, Request
from esel.core.policy import Policy, Route
from esel.models.backends.streams import StreamReader
from esel.serving import streaming
from esel.serving.clients import WorkerClient
from tests.support.endpoint import chunk, completion, refusal, stream, wait_for
from tests.support.projects import wait_until
from tests.support.serving import served, text_of

HI = {"model": "any", "messages": [{"role": "user", "content": "yes"}]}
KEY = "sk-a-key-for-members-0123456789"


def gated(gate, *rest):
    return lambda call: stream(call, [chunk(content="One"), lambda: wait_for(gate), *rest])


def texts(chunks):
    return [each.choices[0].delta.content for each in chunks if each.choices and each.choices[0].delta.content]


@pytest.mark.parametrize("kind", ["one model", "a route", "a fallback", "a cascade"])
def test_the_first_token_comes_before_the_last_is_made(project, trio, with_policy, kind):
    (project.folder / "checks.py").write_text("def passes(answer, task): return False")
    project.config["checker"] = {"type": "python", "function": "checks:passes"}
    (a, b, c), replies = trio()
    routes = {"one model": [Route([c], [1])], "a fallback": [Route([a, c], [2, 1])]}
    routes["a route"] = [Route([a], [1]), [Route([c], [1], groups=["Thai"])]]
    routes["a cascade"] = [Route([a, b, c], kind="cascade", stops=[1, 1])]
    with_policy(Policy(*routes[kind]))
    gate = threading.Event()
    last = gated(gate, chunk(content=" two"), chunk("stop"))
    replies(*[lambda call: last(call) if call.body.get("stream") else "" if kind == "a fallback" else "No."] * 3)
    with served(project.out) as server, server.openai as client:
        asked = {"stream": True, "extra_body": {"fields": {"group": "thai"}}, "timeout": 30}
        chunks = client.chat.completions.create(**HI, **asked)
        assert next(chunks).choices[0].delta.content == "One"
        gate.set()
        rest = list(chunks)
        assert (texts(rest), rest[-1].choices[0].finish_reason) == ([" two"], "stop")
        assert len(rest[-1].esel["asked"]) == {"a fallback": 2, "a cascade": 3}.get(kind, 1)
        gate.clear()
        events = client.responses.create(model="any", input="yes", **asked)
        assert next(each for each in events if each.type.endswith(".delta")).delta == "One"
        gate.set()
        assert list(events)[-1].response.output_text == "One two"


@pytest.fixture
def single(project, trio):
    project.config |= {"k": 1, "holdout": 0}
    return trio


def test_a_stream_that_breaks_is_an_error_and_is_not_sent_again(project, endpoint, single):
    single()
    with served(project.out) as server, server.openai as client:
        for ending in ([], [{"error": {"message": "Overloaded", "code": 503}}]):
            endpoint.reset()
            endpoint.script = lambda call, ending=ending: stream(call, [chunk(content="Par"), *ending])
            with pytest.raises(openai.APIError, match="Overloaded" if ending else "ended the reply"):
                list(client.chat.completions.create(**HI, stream=True))
            assert len(endpoint.calls) == 1
        with pytest.raises(openai.APIError, match="Overloaded"):
            list(client.responses.create(model="any", input="Hi", stream=True))
        endpoint.script = lambda call: stream(call, [chunk(content="Par"), chunk("content_filter")])
        chunks = list(client.chat.completions.create(**HI, stream=True))
        assert (texts(chunks), chunks[-1].choices[0].finish_reason) == (["Par"], "content_filter")
        endpoint.script = lambda call: refusal(400, "No such tool", param="tools")
        assert server.chat("Hi", 400, stream=True)["error"]["param"] == "tools"


def test_a_member_that_refuses_an_optional_key_is_not_sent_it_again(project, endpoint, single):
    def strict(call):
        turn = call.body["messages"][2]
        if extra := next(
            (key for key in ("stream_options", "user", "reasoning_content") if key in call.body | turn), 0
        ):
            return refusal(422, f"Extra inputs are not permitted: '{extra}'")
        return "Fine."

    single()
    endpoint.script = strict
    turns = [*HI["messages"], {"role": "assistant", "content": "Hi", "reasoning_content": "Hm"}, *HI["messages"]]
    with served(project.out) as server, server.openai as client:
        for _ in range(2):
            chunks = client.chat.completions.create(model="any", messages=turns, user="u", stream=True)
            assert "".join(texts(chunks)) == "Fine."
        assert len(endpoint.calls) == 5
        endpoint.script = lambda call: refusal(400, "The last message must be from the user")
        server.chat("Hi", 400, user="u")
        assert len(endpoint.calls) == 6


def test_a_key_is_masked_across_pieces(project, endpoint, single, monkeypatch):
    monkeypatch.setenv("MEMBERS", KEY)
    for model in project.config["models"].values():
        model["api_key_env"] = "MEMBERS"
    single()
    endpoint.script = lambda call: f"It is {KEY}, not sk-a"
    with served(project.out) as server, server.openai as client:
        assert "".join(texts(client.chat.completions.create(**HI, stream=True))) == "It is [key], not sk-a"


def test_a_client_that_leaves_or_stops_reading_ends_its_call(project, endpoint, single, monkeypatch):
    monkeypatch.setattr(streaming, "READER_SECONDS", 0.1)
    single()
    never = threading.Event()
    with served(project.out) as server:
        for count, pieces in enumerate(([], [chunk(content="x" * 2**20)] * 16), 1):
            endpoint.script = lambda call, pieces=pieces: stream(
                call, [chunk(content="One"), *pieces, lambda: wait_for(never)]
            )
            with server.connect() as connection:
                connection.request("POST", "/v1/chat/completions", json.dumps(HI | {"stream": True}))
                with connection.getresponse() as reply:
                    assert b"One" in reply.readline()
                    wait_until(lambda pieces=pieces: not pieces or not server.metric("open_requests"), 30)
            wait_until(lambda count=count: server.metric("member_abandoned") == count, 30)
        assert (server.metric("open_requests"), server.health()) == (0, "ok")


def test_log_probabilities_reach_only_a_client_that_asks(project, endpoint, single):
    project.config["sampling"]["logprobs"] = True
    single()
    logprobs = {"content": [{"token": "Hi", "logprob": -1.0, "bytes": None, "top_logprobs": []}], "refusal": None}

    def script(call):
        assert call.body["logprobs"]
        choice = {"message": {"content": "Hi"}, "delta": {"content": "Hi"}, "finish_reason": "stop"}
        return (
            stream(call, [{"choices": [choice | {"logprobs": logprobs}]}]) if "stream" in call.body else whole(choice)
        )

    def whole(choice):
        response = completion("")
        response.text = json.dumps({"choices": [choice | {"logprobs": logprobs}]})
        return response

    endpoint.script = script
    with served(project.out) as server:
        assert server.chat("Hi", logprobs=True)["choices"][0]["logprobs"] == logprobs
        assert (reply := server.chat("Hi", logprobs=False))["choices"][0]["logprobs"] is None
        assert text_of(reply) == "Hi"
        assert [server.chat("Hi", stream=True, logprobs=asks).count('"token"') for asks in (True, False)] == [1, 0]


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_events_are_read_however_they_are_cut_and_however_calls_are_numbered(size):
    def call(name, arguments, **more):
        return {"id": name, "type": "function", "function": {"name": name, "arguments": arguments}, **more}

    chunks = [
        {"choices": [], "model": "m"},
        chunk(reasoning="Hm \u4e8c"),
        chunk(tool_calls=[call("a_b", '{"x"', index=0)]),
        chunk(tool_calls=[call("a_b", ": 1}", index=0)]),  # with its id and name again
        chunk("tool_calls", tool_calls=[call("c", {"y": 2}, index=0, extra_content={"signature": "s"})]),
    ]
    raw = "".join(f": ping\r\n\r\ndata:{json.dumps(each, ensure_ascii=False)}\r\n\r\n" for each in chunks).encode()
    reader = StreamReader((deltas := []).append, {"a_b": "a.b"})
    for start in range(0, len(raw), size):
        reader.feed(raw[start : start + size])
    message = reader.whole()["choices"][0]["message"]
    first = call("a.b", '{"x": 1}') | {"id": "a_b"}
    assert message["tool_calls"] == [first, call("c", '{"y": 2}', extra_content={"signature": "s"})]
    assert (message["reasoning_content"], deltas[0].reasoning) == ("Hm \u4e8c",) * 2
    assert deltas[2].tool_calls == ({"index": 0, "function": {"arguments": ": 1}"}},)
    assert deltas[3].tool_calls[0]["index"] == 1


def test_a_local_models_pieces_are_put_in_order_if_exchanges_overtake_each_other():
    pieces = [Delta(text, number=number) for number, text in enumerate("abcde")]
    outputs = [pieces[1], pieces[0], pieces[2], pieces[4], Answer("abcde"), pieces[3]]

    async def exchange(calls, timeout):
        await asyncio.sleep(0)
        return [(number, each) for number, _ in calls for each in outputs]

    async def ask():
        worker = SimpleNamespace(set_backlog=lambda backlog: 1, wake=lambda: None, exchange=exchange)
        client, deltas = WorkerClient(worker, 1, 30, cancels=True), []
        answer = await client.send(Request([], {}, streams=True), deltas.append)
        assert (deltas, answer.text, client.state) == (list(map(Delta, "abc")), "abcde", "ok")
        await client.close()

    asyncio.run(ask())
