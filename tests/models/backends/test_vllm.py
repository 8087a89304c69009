"""The `vllm` backend beside `vllm serve`, on real engines. `docs/development.md` says how to run these."""

import asyncio
import json
import re
import socket
import subprocess
import sys

import pytest

from esel.core.calls import Answer, Fault, Request
from esel.core.hashing import digest
from esel.live.stored import with_stored_sources
from esel.models.backends import load_backend
from esel.models.backends.chat import check_system_text
from esel.models.backends.load_errors import cause_of
from esel.models.config.models import OpenAIConfig, VllmConfig
from tests.support.projects import wait_until
from tests.support.vllm import SMOL, vllm_model

# The model does not think by itself, so SHOWN shows it how. Like Qwen3's, this template can close the block at once.
TEMPLATE = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "<|im_start|>assistant\n<think>{% if not enable_thinking %}\n\n</think>\n\n{% endif %}"
)
FRANCE = [{"role": "user", "content": "What is the capital of France?"}]
SHOWN = [
    turn
    for country, capital in (("Italy", "Rome"), ("Japan", "Tokyo"), ("Spain", "Madrid"))
    for turn in (
        {"role": "user", "content": f"What is the capital of {country}?"},
        {"role": "assistant", "content": f"<think>I recall {country}.\n</think>{capital}"},
    )
]
SCHEMA = {"type": "object", "properties": {"city": {"enum": ["Paris", "Rome"]}}, "required": ["city"]}
TOOL = {
    "type": "function",
    "function": {"name": "visit", "strict": True, "parameters": SCHEMA | {"additionalProperties": False}},
}
NO_THINKING = {"reasoning_effort": "none"}
CASES = {
    "plain": (FRANCE, NO_THINKING),
    "not NFC": ([{"role": "system", "content": "\u0958 cafe\u0301"}, *FRANCE], NO_THINKING),
    "json": (
        FRANCE,
        NO_THINKING
        | {
            "response_format": {
                "type": "json_schema",
                "json_schema": {"name": "a", "schema": TOOL["function"]["parameters"]},
            }
        },
    ),
    "json object": (FRANCE, NO_THINKING | {"response_format": {"type": "json_object"}}),
    "tool": (
        FRANCE,
        NO_THINKING | {"tools": [TOOL], "tool_choice": {"type": "function", "function": {"name": "visit"}}},
    ),
    "text keys": (FRANCE, NO_THINKING | {"logit_bias": {"504": -100}}),
    "reasoning": ([*SHOWN, *FRANCE], {"reasoning_effort": "low"}),
}


@pytest.fixture(scope="module")
def config():
    model = vllm_model()
    model["engine"] |= {"reasoning_parser": "olmo3", "tool_call_parser": "hermes"}
    return VllmConfig(**model, chat_template=TEMPLATE)


async def answers(config, cases):
    backend = await load_backend(config)
    try:
        return {
            name: await backend.generate(Request(messages, {"temperature": 0, "max_tokens": 56, **sampling}, *rest))
            for name, (messages, sampling, *rest) in cases.items()
        }
    finally:
        await backend.close()


@pytest.fixture(scope="module")
def in_process(config):
    own = {
        "verdict": (FRANCE, NO_THINKING, ("A", "B")),
        "thought first": (FRANCE, {"reasoning_effort": "low", "max_tokens": 4}, ("A", "B")),
        "too long": ([{"role": "user", "content": "word " * 2000}], {}),
        "misspelt": (FRANCE, {"temprature": 1}),
    }
    return asyncio.run(answers(config, CASES | own))


@pytest.fixture(scope="module")
def served(config, in_process):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = [f"--{key}" if value is True else f"--{key}={value}" for key, value in config.engine.items()]
    module = "vllm.entrypoints.launchers.api_server.entry"  # what `vllm serve` runs
    command = [sys.executable, "-m", module, "--model", SMOL, *flags, "--enable-auto-tool-choice"]

    def listening():
        assert server.poll() is None
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([*command, "--chat-template", TEMPLATE, "--host=127.0.0.1", f"--port={port}"]) as server:
        try:
            wait_until(listening, 550)
            endpoint = OpenAIConfig(backend="openai", model=SMOL, base_url=f"http://127.0.0.1:{port}/v1")
            return asyncio.run(answers(endpoint, CASES))
        finally:
            server.terminate()


def essence(answer):
    """Each tool call has a random id."""
    assert isinstance(answer, Answer), answer
    return (
        re.sub(r'"id": "[^"]*"', "", answer.text or ""),
        answer.reasoning,
        answer.truncated,
        answer.input_tokens,
        answer.output_tokens,
    )


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("case", CASES)
def test_a_reply_is_that_of_the_server(in_process, served, case):
    assert essence(in_process[case]) == essence(served[case])


def test_each_setting_takes_effect(in_process):
    assert "Paris" in in_process["plain"].text
    assert json.loads(in_process["json"].text).keys() == {"city"}
    assert in_process["json object"].text.startswith("{")
    assert json.loads(in_process["tool"].text.splitlines()[-1])[0]["function"]["name"] == "visit"
    assert (in_process["reasoning"].text.strip(), "France" in in_process["reasoning"].reasoning) == ("Paris", True)
    assert in_process["verdict"].text in ("A", "B")
    assert (in_process["thought first"].output_tokens, in_process["thought first"].truncated) == (4, True)
    assert (in_process["too long"].fault, in_process["misspelt"].fault) == (Fault.TOO_LONG, Fault.REJECTED)


def test_a_lora_adapter_is_what_answers(config, in_process, tmp_path):
    import torch
    from safetensors.torch import save_file

    torch.manual_seed(0)
    shapes = {"A": (8, 576), "B": (576, 8)}
    names = {
        f"base_model.model.model.layers.{n}.self_attn.o_proj.lora_{m}.weight": m for n in range(30) for m in shapes
    }
    save_file({name: torch.randn(shapes[m]) / 4 for name, m in names.items()}, tmp_path / "adapter_model.safetensors")
    (tmp_path / "adapter_config.json").write_text(json.dumps({"r": 8, "lora_alpha": 8, "target_modules": ["o_proj"]}))
    adapted = config.model_copy(update={"lora": str(tmp_path), "engine": config.engine | {"dtype": "bfloat16"}})
    scrambled = asyncio.run(answers(adapted, {"plain": CASES["plain"]}))["plain"]
    assert scrambled.output_tokens > 0
    assert "Paris" not in scrambled.text


@pytest.mark.parametrize(
    ("logged", "lasting"),
    [
        ("ValueError: The context needs more KV cache than there is", True),
        ("huggingface_hub.errors.GatedRepoError: 403 Client Error", True),
        ("ValueError: Free memory on device is less than desired", False),
        ("torch.distributed.DistBackendError: NCCL error", False),
    ],
)
def test_a_failed_load_is_traced_to_the_last_real_error_in_the_log(logged, lasting):
    lines = [
        "KeyError: 'an earlier one'",
        '  raise ValueError("x")',
        logged,
        "Exception: WorkerProc initialization failed",
    ]
    log = "".join(f"(EngineCore pid=7) ERROR 01-01 00:00:00 [core.py:1] {line}\n" for line in lines)
    assert cause_of(RuntimeError("Engine core initialization failed. See root cause above."), log) == (logged, lasting)


@pytest.mark.parametrize(
    ("keys", "limit"),
    [({}, 16), ({"engine": {"reasoning_parser": "qwen3"}}, 4096), ({"model": "openai/gpt-oss-20b"}, 4096)],
)
def test_a_judge_that_thinks_has_room_to(project, keys, limit):
    project.config |= {"grader": None, "judge": {"backend": "vllm", "model": "org/judge", **keys}}
    assert project.workload().judge.sampling["max_tokens"] == limit


@pytest.mark.parametrize(("stated", "queue"), [({}, "plain"), ({"lora": "org/tuned"}, "tuned")])
def test_a_judge_is_a_candidates_adapter_only_if_it_names_that(project, stated, queue):
    base = {"backend": "vllm", "model": "org/base"}
    project.config |= {"grader": None, "judge": base | stated}
    project.config["models"] = {"tuned": base | {"lora": "org/tuned"}, "plain": base}
    judge = project.workload().judge
    assert (judge.queue, judge.description.get("lora")) == (queue, stated.get("lora"))


@pytest.mark.parametrize(("system", "is_dropped"), [("\n", False), (" ", False), ("Be brief.\n", True)])
def test_a_blank_system_message_cannot_be_dropped(system, is_dropped):
    assert bool(check_system_text([{"role": "system", "content": system}, *FRANCE], FRANCE[0]["content"])) == is_dropped


def test_a_renamed_copy_of_gpt_oss_is_known_by_its_architecture(project):
    (project.folder / "mine").mkdir()
    (project.folder / "mine" / "config.json").write_text('{"model_type": "gpt_oss"}')
    project.config |= {"grader": None, "judge": {"backend": "vllm", "model": "./mine"}}
    assert project.workload().judge.sampling["max_tokens"] == 4096


def test_options_for_loading_keep_a_models_answers_even_those_that_the_release_bought(project):
    def source(stored, **engine):
        project.config |= {"k": 1, "models": {"a": {"backend": "vllm", "model": "org/a", "engine": engine}}}
        return with_stored_sources(project.workload(), stored, {}).candidates[0].source

    fast = {"load_format": "runai_streamer", "safetensors_load_strategy": "eager", "enable_sleep_mode": True}
    assert source({}) == source({}, **fast) != source({}, load_format="dummy")

    released = {"model": "org/a", "backend": "vllm", "engine": fast, "sampling": project.config["sampling"]}
    stored = {digest(released): json.dumps(released)}
    assert source(stored, **fast) == source(stored) == digest(released)
    assert digest(released) not in (source(stored, load_format="dummy"), source(stored, **fast, dtype="half"))
