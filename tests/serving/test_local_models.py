"""A stream from a real model, through its Ray actor."""

import pytest

from tests.support.projects import wait_until
from tests.support.serving import served
from tests.support.vllm import SMOL, vllm_model

ASKED = {"model": "any", "messages": [{"role": "user", "content": "Tell a long story about a lighthouse."}]}


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("backend", ["transformers", "vllm"])
def test_the_first_token_comes_before_the_last_is_made(project, trio, backend):
    model = vllm_model() if backend == "vllm" else {"backend": backend, "model": SMOL}
    project.config |= {"k": 1, "holdout": 0}
    trio()
    project.config["models"] = dict.fromkeys(project.config["models"], model)
    with served(project.out, config=project.write()) as server, server.openai as client:
        chunks = client.chat.completions.create(**ASKED, max_tokens=24, logprobs=True, stream=True)
        pieces = [next(chunks)]
        assert server.metric("member_calls") == 0  # which counts those that have ended
        pieces += chunks
        whole = client.chat.completions.create(**ASKED, max_tokens=24, logprobs=True).choices[0]
        assert "".join(each.choices[0].delta.content or "" for each in pieces) == whole.message.content
        assert (len(pieces) > 12, pieces[-1].choices[0].finish_reason) == (True, "length")
        assert len(whole.logprobs.content) == 24
        stop = whole.message.content[20:30]
        cut = client.responses.create(model="any", input=ASKED["messages"], max_output_tokens=2)
        assert whole.message.content.startswith(cut.output_text)
        chunks = client.chat.completions.create(**ASKED, max_tokens=24, stop=stop, stream=True)
        assert "".join(each.choices[0].delta.content or "" for each in chunks) == whole.message.content[:20]
        with client.chat.completions.create(**ASKED, max_tokens=900, stream=True) as chunks:
            next(chunks)
        wait_until(lambda: server.metric("member_abandoned"))
        assert client.chat.completions.create(**ASKED, max_tokens=1, timeout=45).usage.completion_tokens == 1
        if backend == "transformers":
            error = server.chat("Hi", 400, response_format={"type": "json_object"})["error"]
            assert "response_format" in error["message"]
