"""Short selections on real models, and the chat-template traps that only real tokenizers show."""

import asyncio
import json
import os
import signal
from pathlib import Path

import openai
import pytest
import yaml

import esel
from esel.core.calls import Fault, Request
from esel.models.backends import load_backend
from esel.models.config.models import TransformersConfig
from tests.support.projects import family, survivors
from tests.support.serving import served
from tests.support.vllm import SMOL, vllm_model

DEMO = Path(__file__).parents[2] / "examples" / "demo"


@pytest.fixture
def demo(project):
    project.config = yaml.safe_load((DEMO / "demo.yaml").read_text()) | {"k": 2, "budget": 120}
    tasks = map(json.loads, (DEMO / "tasks.jsonl").read_text().splitlines())
    project.tasks = [task for task in tasks if task["group"] in ("reading", "geography", "inference")]
    return project


def test_the_demo_has_twelve_candidates(demo):
    assert len(demo.workload().problem.candidates) == 12


def test_a_short_demo(demo, cluster):
    demo.config["models"] = {"t5-small": demo.config["models"]["t5-small"] | {"threads": 1}}  # beside other tests
    result = esel.run(demo.write())
    assert result.value > 0.25
    assert 60 < sum(record.answered for record in result.candidates) == result.calls.spent <= 120


@pytest.mark.slow
def test_a_short_demo_is_served(demo, cluster):
    demo.config["models"] = {"t5-small": demo.config["models"]["t5-small"]}
    esel.run(demo.write())
    with served(demo.folder / "runs" / "config") as server, openai.OpenAI(base_url=server.url, api_key="-") as client:
        asked = {"model": "config", "messages": [{"role": "user", "content": demo.tasks[0]["question"]}]}
        whole = client.chat.completions.create(**asked).choices[0].message.content
        pieces = [
            chunk.choices[0].delta.content or "" for chunk in client.chat.completions.create(**asked, stream=True)
        ]
    assert "friday" in whole.lower()
    assert "".join(pieces) == whole


@pytest.mark.slow
def test_a_short_judged_demo(demo, cluster):
    demo.config = yaml.safe_load((DEMO / "judge.yaml").read_text()) | {"k": 1, "budget": 40}
    del demo.config["models"]["t5-base"]
    result = esel.run(demo.write())
    assert (result.feedback, result.judge.unknown_rate) == ("pairwise", 0)
    assert result.calls.spent > sum(record.answered for record in result.candidates) > 0


@pytest.mark.timeout(1800)
def test_a_selection_on_vllm_survives_a_kill_and_leaves_no_engine(demo):
    demo.config["models"] = {"smol": vllm_model()}
    first = demo.start()
    for line in first.stderr:
        if line.startswith("choosing"):
            break
    processes = family(first)
    assert any("EngineCore" in " ".join(process.cmdline()) for process in processes)
    os.kill(first.pid, signal.SIGKILL)
    first.wait()
    assert not survivors(processes)
    resumed = json.loads(demo.cli("--json").stdout)
    assert resumed["value"] > 0.5
    assert not any(record["unknown"] for record in resumed["candidates"])


def ask(model, *conversations, **config):
    async def run():
        backend = await load_backend(TransformersConfig(backend="transformers", model=model, **config))
        requests = [Request(messages, {"max_tokens": 8}) for messages in conversations]
        return await asyncio.gather(*map(backend.generate, requests))

    return asyncio.run(run())


HELLO = [{"role": "system", "content": "Be kind."}, {"role": "user", "content": "Hello"}]


@pytest.mark.parametrize(
    ("template", "words"),
    [
        ("{{ raise_exception('No system role') if messages[1:] else messages[0].content }}", "No system role"),
        ("{{ messages[-1].content }}", "drops the system message"),
    ],
)
def test_system_text_is_never_dropped_silently(template, words):
    failure, answer = ask(SMOL, HELLO, HELLO[1:], chat_template=template)
    assert failure.fault is Fault.REJECTED
    assert words in failure.message
    assert "system_prompt: merge" in failure.message
    assert answer.input_tokens == 1


def test_a_base_model_needs_to_be_given_a_template(tmp_path):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(SMOL, add_bos_token=True)
    tokenizer.chat_template = None
    tokenizer.save_pretrained(tmp_path)
    AutoModelForCausalLM.from_pretrained(SMOL).save_pretrained(tmp_path)
    with pytest.raises(esel.InputError, match="no chat template"):
        ask(str(tmp_path), HELLO)
    # This tokenizer adds a start token and so does the template, but the model sees only one.
    assert (
        ask(str(tmp_path), HELLO[1:], chat_template="plain")[0].input_tokens == len(tokenizer("Hello").input_ids) == 2
    )


def test_an_encoder_decoder_reads_the_system_text_and_keeps_to_its_window():
    system = {"role": "system", "content": "Translate to German:"}
    long = [{"role": "user", "content": "word " * 600}]
    answer, failure = ask("google/flan-t5-small", [system, {"role": "user", "content": "The house is old."}], long)
    assert "Haus" in answer.text
    assert failure.fault is Fault.TOO_LONG
