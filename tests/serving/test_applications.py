"""OpenAI's own client, unchanged, against each kind of policy. The members obey a request as a provider does."""

import json
import re

import openai
import pytest
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import BaseModel, TypeAdapter

from tests.support.endpoint import completion, refusal
from tests.support.serving import routed, served, text_of

STOCK = {"name": "stock", "parameters": {"type": "object", "properties": {"shelf": {"type": "integer"}}}}
TOOLS = [{"type": "function", "function": STOCK}]


class Count(BaseModel):
    total: int


def user(content):
    return {"role": "user", "content": content}


def call_of(arguments, name="call_1"):
    return {"id": name, "type": "function", "function": {"name": "stock", "arguments": arguments}}


def clerk(call):
    """It looks at three shelves, one a turn, and adds them up. Model m1 is as strict as Mistral."""
    body = call.body
    made = [each["id"] for turn in body["messages"] for each in turn.get("tool_calls", ())]
    results = [turn for turn in body["messages"] if turn["role"] == "tool"]
    if made != [each["tool_call_id"] for each in results] or len(set(made)) < len(made):
        return refusal(400, "Each call needs its result")
    known = {"role", "content", "tool_calls", "tool_call_id"}
    if any(turn["role"] == "developer" or not turn.keys() <= known for turn in body["messages"]):
        return refusal(422, "Extra inputs")
    if call.model == "m1" and not all(re.fullmatch("[a-zA-Z0-9]{9}", each) for each in made):
        return refusal(400, "Tool call id must be a-z, A-Z, 0-9, with a length of 9")
    if "tools" in body and len(made) < 3:
        arguments = json.dumps({"shelf": len(made) + 1}, indent=int(call.model[1]))
        name = f"abcdefgh{len(made)}" if call.model == "m1" else f"call_{call.model}_{len(made)}"
        return completion(None, "tool_calls", tool_calls=[call_of(arguments, name)])
    total = sum(int(each["content"]) for each in results)
    if "response_format" in body:
        assert body["response_format"]["json_schema"]["schema"]["required"] == ["total"]
        return json.dumps({"total": total})
    return f"{'Summe' if 'German' in body['messages'][0]['content'] else 'Total'}: {total}"


@pytest.fixture(params=["one model", "router", "cascade", "vote"])
def application(request, project, endpoint, trio, with_policy):
    project.config |= {"k": 1, "holdout": 0} if request.param == "one model" else {}
    members, _ = trio()
    if request.param == "router":
        with_policy(routed(dict(zip(members, ["apples pears", "count shelves stock", "total sum"], strict=True))))
    (project.folder / "checks.py").write_text("def passes(answer, task): return 'shelf' in answer")
    endpoint.script = clerk
    with served(project.out, **{"checker": "checks:passes"} if request.param == "cascade" else {}) as server:
        with server.openai as client:
            yield client
        assert server.metric("member_failures") == 0
    if request.param == "router":
        assert len({call.model for call in endpoint.calls}) == 1


def test_chat_completions(application, endpoint):
    chat = application.chat.completions
    opening = [{"role": "developer", "content": "Reply in German."}, user("Count the stock on the shelves.")]
    assert chat.parse(model="gpt", messages=opening, response_format=Count).choices[0].message.parsed == Count(total=0)
    for streams in (False, True):
        endpoint.reset()
        turns = list(opening)
        for shelf in (1, 2, 3, None):
            if streams:
                with chat.stream(model="gpt", messages=turns, tools=TOOLS) as events:
                    (choice,) = events.get_final_completion().choices
            else:
                (choice,) = chat.create(model="gpt", messages=turns, tools=TOOLS).choices
            turns.append(choice.message if streams else choice.message.model_dump())
            if shelf:
                (call,) = choice.message.tool_calls
                assert (choice.finish_reason, json.loads(call.function.arguments)) == ("tool_calls", {"shelf": shelf})
                turns.append({"role": "tool", "tool_call_id": call.id, "content": str(10 * shelf)})
        assert (choice.message.content, choice.finish_reason) == ("Summe: 60", "stop")
        turns.append(user("And the total sum of that?"))
        chat.create(model="gpt", messages=turns, tools=TOOLS)
        sent = [call.body["messages"] for call in endpoint.calls if call.model == endpoint.calls[0].model]
        assert sent[0][0] == {"role": "system", "content": "Be brief.\n\nReply in German."}
        assert all(each == sent[-1][: len(each)] for each in sent)  # which is what a provider's cache needs


def test_responses(application):
    responses, tools = application.responses, [{"type": "function", **STOCK, "strict": False}]
    question = "Count the stock on the shelves."
    assert responses.parse(model="gpt", input=question, text_format=Count).output_parsed == Count(total=0)
    for streams in (False, True):
        items = [user([{"type": "input_text", "text": question}])]
        for shelf in (1, 2, 3, None):
            asked = {"model": "gpt", "input": items, "tools": tools, "instructions": "Reply in German.", "store": False}
            if streams:
                with responses.stream(**asked) as events:
                    response = events.get_final_response()
            else:
                Response.model_validate((response := responses.create(**asked)).to_dict())
            items += response.output
            if shelf:
                (call,) = response.output
                assert json.loads(call.arguments) == {"shelf": shelf}
                items.append({"type": "function_call_output", "call_id": call.call_id, "output": str(10 * shelf)})
        assert (response.output_text, response.status) == ("Summe: 60", "completed")


def test_each_part_of_a_reply_reaches_the_client_in_both_protocols(project, endpoint, trio):
    project.config |= {"k": 1, "holdout": 0}
    trio()
    custom = {"id": "c2", "type": "custom", "custom": {"name": "sql", "input": "SELECT 1"}}
    prose = f"Like so:\n{json.dumps([call_of('{}')])}"
    cases = [
        ({"text": "So.", "reasoning_content": "Hm."}, "stop", ["reasoning", "message"]),
        ({"text": prose}, "stop", ["message"]),
        ({"text": None, "refusal": "I will not."}, "stop", ["message"]),
        ({"text": "Par"}, "content_filter", ["message"]),
        ({"text": None, "tool_calls": [call_of('{"shelf": ')]}, "length", ["function_call"]),
        (
            {"text": "So.", "tool_calls": [call_of("{}"), custom]},
            "tool_calls",
            ["message", "function_call", "custom_tool_call"],
        ),
    ]
    reasons = {"length": "max_output_tokens", "content_filter": "content_filter"}
    with served(project.out) as server, server.openai as client:
        for parts, finish, outputs in cases:
            endpoint.script = lambda call, parts=parts, finish=finish: completion(finish=finish, **parts)
            (choice,) = server.chat("Hi", tools=TOOLS)["choices"]
            message = {"role": "assistant", "content": parts["text"]} | {k: v for k, v in parts.items() if k != "text"}
            assert (choice["message"], choice["finish_reason"]) == (message, finish)
            events = list(client.responses.create(model="gpt", input="Hi", stream=True))
            for number, event in enumerate(events):
                assert TypeAdapter(ResponseStreamEvent).validate_python(event.to_dict()).sequence_number == number
            for response in (events[-1].response, client.responses.create(model="gpt", input="Hi")):
                assert [item.type for item in response.output] == outputs
                assert (response.output_text, response.usage.total_tokens) == (parts["text"] or "", 13)
                assert getattr(response.incomplete_details, "reason", None) == reasons.get(finish)
        endpoint.script = lambda call: completion(None, "tool_calls", tool_calls=[call_of("", name=None)])
        with client.chat.completions.stream(model="gpt", messages=[user("Hi")]) as events:
            (call,) = events.get_final_completion().choices[0].message.tool_calls
        assert (call.function.arguments, call.id[:5]) == ("{}", "call_")


def test_votes_with_tools_and_formats(project, trio):
    project.config["grader"] = {"type": "math", "gold": "gold"}
    (_, b, c), replies = trio()

    def calls(arguments):
        return lambda call: completion(None, "tool_calls", tool_calls=[call_of(arguments, call.model)])

    def winner(*said, **asked):
        replies(*said)
        return server.chat("Hi", **asked)["esel"]["member"]

    with served(project.out) as server:
        assert winner(calls("{}"), "Which shelf?", "I cannot tell.", tools=TOOLS) == b
        assert winner(calls("{}"), "It is 3.", "It is 4.", tools=TOOLS) == b
        assert winner("7", "0.25", r"\boxed{\frac{1}{4}}", tools=TOOLS) == b
        assert winner(calls('{"shelf": 1}'), calls(""), calls("{}"), tools=TOOLS) == b
        assert winner("Hello.", calls('{"a": 1, "b": 2}'), calls('{"b": 2.0, "a": 1}'), tools=TOOLS) == b
        assert winner("Hello.", "Hello.", calls("{}"), tools=TOOLS, tool_choice="required") == c
        assert winner(calls("{}"), calls("{}"), "Hello.", tools=TOOLS, tool_choice="none") == c
        assert winner("So 3.", "So 3.", '{"a": "b"}', response_format={"type": "json_object"}) == c
        replies(*[lambda call: completion(None, "content_filter")] * 2, "Fine.")
        assert text_of(server.chat("Hi")) == "Fine."
        replies(*[lambda call: completion(None, "content_filter")] * 3)
        assert server.chat("Hi")["choices"][0]["finish_reason"] == "content_filter"


def test_settings_are_passed_on_over_the_measured_ones_or_refused_by_name(project, endpoint, trio):
    project.config |= {"k": 1, "holdout": 0}
    for model in project.config["models"].values():
        model["system_prompt"] = "merge"
    trio()[1]("Fine.")
    with served(project.out) as server, server.openai as client:
        passed = {"stop": ["\n"], "seed": 1, "tools": TOOLS, "tool_choice": "none", "response_format": {"type": "text"}}
        turns = [{"role": "developer", "content": "Be kind."}, user("Hi")]
        reply = server.chat(turns, **passed, max_completion_tokens=99, n=1, store=False, metadata={"a": "b"})
        expected = {"messages": [user("Be brief.\n\nBe kind.\n\nQ: Hi")], "temperature": 0, "max_tokens": 99}
        assert endpoint.calls[0].body == {"model": endpoint.calls[0].model, **expected, **passed}
        assert reply["esel"]["ignored"] == ["metadata"]
        client.responses.create(model="gpt", input="Hi", max_output_tokens=20, temperature=1, tool_choice="auto")
        assert [endpoint.calls[1].body.get(key) for key in ("max_tokens", "temperature", "tool_choice")] == [
            20,
            1,
            None,
        ]
        refused = {"n": 2, "store": True, "audio": {}, "functions": [], "service_tier": "priority", "models": ["dear"]}
        for key, value in refused.items():
            assert server.chat("Hi", 400, **{key: value})["error"]["param"] == key
        for param, asked in {
            "previous_response_id": {"previous_response_id": "resp_1"},
            "reasoning.mode": {"reasoning": {"mode": "pro"}},
            "background": {"background": True},
            "tools[0]": {"tools": [{"type": "web_search"}]},
            "input[0]": {"input": [{"type": "item_reference", "id": "msg_1"}]},
            "input[0].content": {"input": [user([{"type": "input_file", "file_id": "f"}])]},
        }.items():
            with pytest.raises(openai.BadRequestError) as error:
                client.responses.create(**{"model": "gpt", "input": "Hi"} | asked)
            assert error.value.param == param
        assert len(endpoint.calls) == 2
