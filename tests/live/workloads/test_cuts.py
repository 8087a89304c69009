"""What a server cuts for lack of room, or sends in another form, is not graded as the model's answer."""

import asyncio
import re
import sqlite3
import sys
from contextlib import AsyncExitStack, closing
from types import SimpleNamespace

import pytest

import esel
from esel.core.calls import Answer, Fault, Request
from esel.models.backends import endpoint as endpoint_backend
from esel.models.backends import load_backend
from esel.models.backends.cuts import prompt_cut
from esel.models.backends.vllm_engine import VllmBackend
from esel.models.backends.vllm_process import VllmProcess
from esel.models.config.models import OpenAIConfig, VllmConfig
from tests.support.endpoint import completion, refusal
from tests.support.projects import InProcessEngine, Project


@pytest.fixture
def project(tmp_path, endpoint):
    """Every fifth task has a prompt of 501 tokens, and a whole reply has 40."""

    def script(call):
        read = 501 if call.task % 5 == 4 else 20
        if read + 40 > project.window:
            return completion("Let me", "length", project.window - read, read)
        return completion(str(call.task), "stop", 40, read)

    project = Project(tmp_path, endpoint.url, models=1, tasks=40)
    project.config |= {"k": 1, "method": "erm", "holdout": 0, "prompts": {"p": "{{ question }}"}}
    project.config["sampling"]["max_tokens"] = 256
    project.config["models"]["m0"]["price"] = {"input": 1, "output": 1}
    endpoint.script, project.window = script, 512
    return project


def counts(result):
    (record,) = result.candidates
    return record.solved, record.answered, record.unknown


def as_released(project, monkeypatch):
    """Run it as a release did that stored every cut reply, and no served model."""
    with monkeypatch.context() as patch:
        patch.setattr(endpoint_backend, "checked_for_room", lambda request, response: response)
        assert counts(project.run()) == (32, 40, 0)
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger, ledger:
        ledger.executescript("UPDATE answers SET served = NULL; DELETE FROM pins WHERE kind = 'window'")


def test_a_cut_below_max_tokens_is_unknown_and_is_asked_again_by_the_next_selection(project, endpoint):
    result = project.run()
    assert counts(result) == (32, 32, 8)
    assert result.dollars.spent == pytest.approx((32 * 60 + 8 * 512) / 1e6)
    project.window, project.config["seed"] = 2048, 1
    assert counts(project.run()) == (40, 40, 0)
    assert endpoint.paid == 48


def test_a_cut_at_max_tokens_is_still_graded(project):
    project.config["sampling"]["max_tokens"] = 11
    assert counts(project.run()) == (32, 40, 0)


def test_a_stored_cut_reply_is_asked_again_by_a_new_selection_only(project, endpoint, monkeypatch):
    as_released(project, monkeypatch)
    project.run()
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE selections SET result = NULL")
    assert counts(project.run()) == (32, 32, 8)
    assert endpoint.paid == 40
    project.window, project.config["seed"] = 2048, 1
    assert counts(project.run()) == (40, 40, 0)


@pytest.mark.parametrize("released", [False, True])
def test_raising_max_model_len_asks_for_what_was_too_long(project, endpoint, monkeypatch, released):
    def through_the_endpoint(self, name, config):
        start(self, name, OpenAIConfig(backend="openai", model="m0", base_url=endpoint.url))

    start = InProcessEngine.__init__
    monkeypatch.setattr(InProcessEngine, "__init__", through_the_endpoint)
    model = project.config["models"]["m0"] = {"backend": "vllm", "model": "m0", "gpus": 0}
    model["engine"] = {"max_model_len": 512}
    as_released(project, monkeypatch) if released else project.run()
    project.window = model["engine"]["max_model_len"] = 2048
    assert counts(project.run()) == counts(project.run()) == (40, 40, 0)
    assert endpoint.paid == 48


def test_a_prompt_that_the_server_shortened_is_unknown(project, endpoint):
    for task in project.tasks[4::5]:
        task["question"] += " and so forth" * 3700
    endpoint.script = lambda call: completion("no", read=2048) if len(call.text) > 48_000 else str(call.task)
    assert counts(project.run()) == (32, 32, 8)


@pytest.mark.parametrize(
    ("text", "read"),
    [("word " * 2040, 2048), ("-" * 48_000, 760), (" " * 48_000, 400), ("x" * 16_000, 2048), ("\u4e2d" * 3000, 2048)],
    ids=["words", "dashes", "spaces", "one letter", "Chinese"],
)
def test_a_prompt_with_long_tokens_is_not_taken_for_shortened(text, read):
    assert prompt_cut(Answer("", input_tokens=read), [{"role": "user", "content": text}]) is None


def ask(config, request):
    async def once():
        backend = await load_backend(config)
        response = await backend.generate(request)
        await backend.close()
        return response

    return asyncio.run(once())


def test_a_tools_name_is_sent_in_an_allowed_form_and_restored(endpoint):
    def script(call):
        sent = [tool["function"]["name"] for tool in call.body["tools"]]
        earlier = call.body["messages"][0]["tool_calls"][0]["function"]["name"]
        forced = call.body["tool_choice"]["function"]["name"]
        if len(set(sent)) < 4 or not all(re.fullmatch(r"[\w-]{1,64}", name, re.A) for name in sent):
            return refusal(400, "Invalid tool name")
        assert earlier == forced == sent[0]
        return completion(None, "tool_calls", tool_calls=[tool(name) for name in sent])

    def tool(name):
        return {"type": "function", "function": {"name": name, "arguments": '{"name": "ferry_book"}'}}

    endpoint.script, tools = script, list(map(tool, ["ferry.book", "ferry_book", "ferry book", "\u00e9" * 70]))
    messages = [{"role": "assistant", "tool_calls": tools[:1]}, {"role": "user", "content": "Again"}]
    request = Request(messages, {"tools": tools, "tool_choice": tools[0]})
    assert ask(OpenAIConfig(backend="openai", model="m", base_url=endpoint.url), request).tool_calls == tuple(tools)


@pytest.mark.parametrize(
    ("tokens", "text", "parser", "stops"),
    [
        ([1, 9, 2, 9], "thought\nLyon? No.Paris", "", True),
        ([1, 9, 2, 9], "Paris", "gemma4", False),
        ([3, 9, 4, 9], "<think>Lyon? No.</think>Paris", "", False),
        ([9, 5], "Paris", "", False),
    ],
)
def test_vllm_stops_where_it_would_drop_the_markers_of_reasoning(monkeypatch, tokens, text, parser, stops):
    async def complete(request):
        ids = tokens if backend._fixed.get("return_token_ids") else None
        choice = {"message": {"content": text}, "finish_reason": "stop", "token_ids": ids}
        return SimpleNamespace(model_dump=lambda: {"choices": [choice]})

    vocabulary = {"<|channel>": 1, "<channel|>": 2, "<think>": 3, "</think>": 4, "<turn|>": 5, "thought": 9}
    settings = SimpleNamespace(structured_outputs_config=SimpleNamespace(reasoning_parser=parser))
    engine = SimpleNamespace(vllm_config=settings, tokenizer=SimpleNamespace(get_vocab=lambda: vocabulary))
    config = VllmConfig(backend="vllm", model="m")
    process = VllmProcess(config, engine, SimpleNamespace(openai_serving_chat=None), AsyncExitStack())
    process.turn = object()
    backend = VllmBackend(config, process, None)
    monkeypatch.setattr(backend, "_complete", complete)
    errors = "vllm.entrypoints.serve.exception_handling.error_response"
    monkeypatch.setitem(sys.modules, errors, SimpleNamespace(create_error_response=None))
    response = asyncio.run(backend.generate(Request([{"role": "user", "content": "Capital?"}], {})))
    assert response.fault is Fault.MISUSE and "reasoning_parser" in response.message if stops else response.text == text


def test_a_server_that_drops_them_stops_the_run_at_its_trial(project, endpoint):
    project.config["models"]["m0"]["model"] = "google/gemma-4-31b-it"
    endpoint.script = lambda call: "thought\nLyon? No.Paris"
    with pytest.raises(esel.InputError, match="--reasoning-parser"):
        project.run()
    assert endpoint.paid == 1
