"""One contract for the three backends, each inside its Ray actor. `docs/development.md` has the opt-in settings."""

import asyncio
import os
from contextlib import closing
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from esel import InputError
from esel.core.calls import Answer, Fault, Request
from esel.models.backends.vllm_options import EnginePlan, engine_options
from esel.models.config.models import ModelConfig
from esel.models.replicas.placement import Resources
from esel_actors.handles import ModelSpec
from esel_actors.remote_engine import Process, RemoteEngine
from tests.support.endpoint import Endpoint, completion, refusal
from tests.support.vllm import SMOL, vllm_model

CAPITALS = {"France": "Paris", "Italy": "Rome", "Japan": "Tokyo"}


class Loaded:
    def __init__(self, config):
        self._runner, config = asyncio.Runner(), TypeAdapter(ModelConfig).validate_python(config)
        process = Process(num_gpus=Resources.of(config).gpus)
        self._model = RemoteEngine({"m": ModelSpec(config, "model", Path.cwd(), {})}, "m", EnginePlan(), process, {})

    def __enter__(self):
        try:
            self._model.prepare()
            self._runner.run(self._model.hold("m"))
            self._runner.run(self._model.load("m"))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        self._runner.run(self._model.end(gently=True))
        self._runner.close()

    def ask(self, *prompts, system=None, choices=(), **sampling):
        opening = [{"role": "system", "content": system}] if system else []
        sampling = {"temperature": 0, "max_tokens": 16, **sampling}
        calls = [
            (n, Request([*opening, {"role": "user", "content": p}], sampling, choices)) for n, p in enumerate(prompts)
        ]
        responses = {}
        while len(responses) < len(prompts):
            responses.update(self._runner.run(self._model.exchange("m", calls, 1)))
            calls = []
        return [responses[ticket] for ticket in range(len(prompts))]


def geographer(call):
    """Stands in for a model behind HTTP, where no real server is named."""
    words = call.text.split()
    if len(words) > 1000:
        return refusal(400, "This model's maximum context length is 1024 tokens.")
    if "no_such_option" in call.body:
        return refusal(400, "Unknown parameter: no_such_option")
    country = words[-1].strip("?")
    reply = f"The capital of {country} is {CAPITALS[country]}.".partition(call.body.get("stop", "\0"))[0].split()
    limit = call.body["max_tokens"]
    return completion(
        " ".join(reply[:limit]), "length" if len(reply) > limit else "stop", len(reply[:limit]), len(words)
    )


@pytest.fixture(scope="module", params=["openai", "transformers", "vllm"])
def model(request, cluster):
    config = vllm_model() if request.param == "vllm" else {"backend": request.param, "model": SMOL}
    with closing(Endpoint(geographer)) as server:
        if request.param == "openai":
            config["base_url"] = os.environ.get("ESEL_TEST_BASE_URL", server.url)
        with Loaded(config) as loaded:
            yield loaded


def question(country):
    return f"What is the capital of {country}?"


def test_each_request_of_a_batch_gets_its_own_answer(model):
    answers = model.ask(question("France"), f"Please tell me, if you would. {question('Italy')}", question("Japan"))
    for answer, capital in zip(answers, CAPITALS.values(), strict=True):
        assert capital in answer.text
        assert "<|" not in answer.text
    assert answers[1].input_tokens > answers[0].input_tokens > 0


def test_a_reply_that_ends_is_told_from_one_that_is_cut_off(model):
    (cut,) = model.ask(question("France"), max_tokens=2)
    (stopped,) = model.ask(question("France"), stop=" is")
    assert (cut.truncated, cut.output_tokens, cut.text) == (True, 2, "The capital")
    assert (stopped.truncated, stopped.text) == (False, "The capital of France")


def test_a_prompt_that_is_too_long_fails_alone(model):
    failure, answer = model.ask("word " * 9000 + question("France"), question("Italy"))
    assert failure.fault is Fault.TOO_LONG
    assert "Rome" in answer.text


def test_the_system_text_is_sent(model):
    (short,), (long,) = (model.ask(question("France"), system="Be brief." * count) for count in (1, 20))
    assert long.input_tokens >= short.input_tokens + 19


def test_a_bad_option_is_a_failure_and_not_an_exception(model):
    assert model.ask(question("France"), top_p="high", temperature=0.5, no_such_option=1)[0].fault is Fault.REJECTED
    assert isinstance(model.ask(question("France"))[0], Answer)


@pytest.mark.parametrize("model", ["transformers", "vllm"], indirect=True)
def test_the_chat_template_is_applied_once(model):
    from transformers import AutoTokenizer

    messages = [{"role": "user", "content": question("France")}]
    expected = AutoTokenizer.from_pretrained(SMOL).apply_chat_template(messages, add_generation_prompt=True)
    assert model.ask(question("France"))[0].input_tokens == len(expected["input_ids"])


@pytest.mark.parametrize("model", ["transformers", "vllm"], indirect=True)
def test_a_verdict_is_constrained_to_its_choices(model):
    answers = model.ask(*map(question, CAPITALS), choices=("A", "B", "TIE"))
    assert {(answer.text, answer.truncated) for answer in answers} <= {("A", False), ("B", False), ("TIE", False)}


def test_vllm_is_told_to_use_the_gpus_that_its_actor_holds():
    def options(**config):
        return engine_options(TypeAdapter(ModelConfig).validate_python({"backend": "vllm", "model": "m", **config}))

    wide = options(gpus=4)
    assert (wide["tensor_parallel_size"], wide["distributed_executor_backend"]) == (4, "mp")
    assert wide["enable_prefix_caching"]
    assert options(gpus=0.5)["gpu_memory_utilization"] == 0.45
    assert options(gpus=0.5, engine={"gpu_memory_utilization": 0.3})["gpu_memory_utilization"] == 0.3
    with pytest.raises(ValueError, match="set gpus to 2"):
        options(engine={"tensor_parallel_size": 2})


def test_a_model_that_does_not_exist_is_the_users_to_fix(cluster, tmp_path):
    with (
        pytest.raises(InputError, match="model: cannot load"),
        Loaded({"backend": "transformers", "model": str(tmp_path)}),
    ):
        pass
