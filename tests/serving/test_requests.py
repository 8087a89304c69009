"""How a request becomes each member's prompt."""

import pytest

from tests.support.endpoint import completion
from tests.support.reports import finish
from tests.support.serving import served

IMAGE = "data:image/png;base64,iVBORw0KGgo="


def user(content):
    return {"role": "user", "content": content}


@pytest.fixture
def serving(project, endpoint):
    def start(prompt, **fields):
        project.config |= {"prompts": {"p": prompt}, "k": 1, "vars": "vars.yaml"}
        (project.folder / "vars.yaml").write_text("style: {1: '1e3'}")
        project.tasks = [task | fields for task in project.tasks]
        endpoint.script = lambda call: "Fine."
        finish(project)
        endpoint.reset()
        return served(project.out)

    return start


def test_request_text_is_never_a_template(serving, endpoint):
    text = "{{ 7*7 }} {% for x in range(10**9) %} {{ style }} {0} %s \ud800"
    with serving("{{ style[1] }}: {{ task.question }}") as server:
        server.chat([system := {"role": "system", "content": text}, user(text), user(text)])
        assert endpoint.calls[-1].body["messages"] == [system, *[user(f"1e3: {text}")] * 2]
        server.chat([user([{"type": "text", "text": "a"}, {"type": "text", "text": "b"}])])
        assert endpoint.calls[-1].text == "1e3: a\nb"
        assert "both in vars" in server.chat("Hi", 400, fields={"style": "mine"})["error"]["message"]


def test_several_fields_come_under_fields(serving, endpoint):
    with serving("{{ passage }} / {{ ask }}{{ hint | default('') }}", passage="P", ask="A") as server:
        error = server.chat("Why?", 400)["error"]
        assert "lacks all but one of ask, hint, passage" in error["message"]
        assert (error["param"], endpoint.calls) == ("fields", [])
        server.chat("Why?", fields={"passage": "Text"})
        server.chat("Briefly.", fields={"passage": "Text", "ask": "How?", "hint": "!"})
        server.chat([], fields={"passage": "Text", "ask": "Who?"})
        assert [call.text for call in endpoint.calls] == ["Text / Why?", "Text / How?!\n\nBriefly.", "Text / Who?"]


def test_the_message_never_goes_to_an_optional_field_when_the_rest_are_given(serving, endpoint):
    with serving("{{ passage }} / {{ ask }}{{ hint | default('') }}", passage="P", ask="A") as server:
        server.chat("How?", fields={"passage": "Text", "ask": "How?"})
        assert endpoint.calls[0].text == "Text / How?"


@pytest.mark.parametrize("ending", [None, "Now: {{ question }}"])
def test_a_conversation_fills_a_messages_field(serving, endpoint, ending):
    turns = [user("Hi"), {"role": "assistant", "content": "Hello"}, user("Bye")]
    with serving({"system": "S", "messages": "talk", "user": ending}, talk=[user("x")]) as server:
        assert server.chat(turns)["esel"]["ignored"] == []
        last = user("Now: Bye") if ending else turns[2]
        assert endpoint.calls[0].body["messages"] == [{"role": "system", "content": "S"}, *turns[:2], last]
        fetching = [user([{"type": "video_url", "video_url": {"url": "file:///x"}}])]
        assert server.chat("Hi", 400, fields={"talk": fetching})["error"]["param"] == "fields.talk"


def test_images_come_as_data_and_never_from_a_path_or_an_address(serving, project, endpoint):
    (picture := project.folder / "private.png").write_bytes(b"\x89PNG")
    with serving({"user": "{{ question }}", "images": "picture"}, picture=IMAGE) as server:
        parts = [{"type": "text", "text": "What?"}, {"type": "image_url", "image_url": {"url": IMAGE}}]
        server.chat([user(parts)])
        for image in (str(picture), [str(picture)], {"path": str(picture)}, f'["{picture}"]', endpoint.url):
            server.chat("What?", 400, fields={"picture": image})
        server.chat([user([{"type": "image_url", "image_url": {"url": endpoint.url}}])], 400)
        assert [call.body["messages"] for call in endpoint.calls] == [[user(parts)]]


def test_tools_go_to_the_members_and_their_calls_come_back(serving, endpoint):
    tools = [{"type": "function", "function": {"name": "add"}}]
    calls = [{"id": "1", "type": "function", "function": {"name": "add", "arguments": "{}"}}]
    with serving({"user": "{{ question }}", "tools": "tools"}, tools=tools) as server:
        endpoint.script = lambda call: completion("Adding.", "tool_calls", tool_calls=calls)
        (choice,) = server.chat("1 + 1", tools=tools)["choices"]
        assert endpoint.calls[0].body["tools"] == tools
        assert choice["message"] == {"role": "assistant", "content": "Adding.", "tool_calls": calls}
        assert choice["finish_reason"] == "tool_calls"


def test_a_bad_request_gets_a_400_and_costs_nothing(serving, endpoint):
    bodies = [b"", b"{", b"[]", b"\xff", b"[" * 100_000, b'{"messages": NaN}', {}, {"messages": "Hi"}, {"fields": []}]
    messages = [1, {}, {"role": []}, user(None), user(" "), user(7), user([7]), user([{"type": "text"}])]
    bodies += [{"messages": [each]} for each in [*messages, {"role": "system", "content": "Hi"}]]
    bodies += [{"messages": [user("Hi")], key: "yes"} for key in ("stream", "stream_options", "n", "tools")]
    with serving("{{ question }}") as server:
        for body in [*bodies, {"fields": {"question": None}}]:
            status, reply = server.send(body)
            assert (status, reply["error"]["type"]) == (400, "invalid_request_error"), body
        assert server.send(b"no gzip", headers={"Content-Encoding": "gzip"})[0] == 400
        assert server.send(path="/v1/nothing")[1]["error"]["code"] == "unknown_route"
        assert (server.send(path="/v1/chat/completions")[0], server.send(path="/v1/models/x")[0]) == (405, 404)
    assert not endpoint.calls
