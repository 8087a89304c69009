"""What each provider's replies come to, over real HTTP.

The replies have the shapes that providers document or that their users report. The words and numbers are invented,
apart from the phrases that tell one kind from another.
"""

import asyncio
import json

import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from esel.core.budget import as_money
from esel.core.calls import Answer, Call, Failure, Fault, Key, Request
from esel.models.backends import load_backend
from esel.models.backends.replies import read_reply
from esel.models.config.models import OpenAIConfig
from esel.models.pricing import Pricing

PRICE = {"input": 2, "output": 10, "cached_input": 0.5}
USAGE = {"prompt_tokens": 100, "completion_tokens": 20}
USED, FREE, WORST = 400e-6, 0, "the worst case"
TOOL = [{"id": "c1", "type": "function", "function": {"name": "add", "arguments": '{"a": 1}'}}]
REQUEST = Request([{"role": "user", "content": "Hello"}], {"max_tokens": 500})


def said(content="Paris", finish="stop", usage=USAGE, **message):
    choice = {"message": {"role": "assistant", "content": content, **message}, "finish_reason": finish}
    return 200, {"choices": [choice], "usage": usage}, {}


def ended(finish):
    return 200, {"choices": [{"index": 0, "finish_reason": finish}], "usage": USAGE}, {}


def error(status, message, headers=None, **fields):
    return status, {"error": {"message": message, **fields}}, headers or {}


def google(status, message, *details):
    return status, [{"error": {"code": status, "message": message, "details": details}}], {}


def counted(**counts):
    return said(usage=USAGE | counts)


def whole(text="Paris"):
    return text, False


def cut(text):
    return text, True


BROKEN_OFF = {"message": {"content": "Par"}, "finish_reason": "error", "error": {"code": 502, "message": "Gone"}}
REPLIES = {
    "OpenAI: an answer": (said(), whole(), USED),
    "OpenAI: cached input": (counted(prompt_tokens_details={"cached_tokens": 80}), whole(), 280e-6),
    "OpenAI: all tokens spent on reasoning": (said("", "length"), cut(None), USED),
    "OpenAI: a refusal": (said(None, refusal="I will not."), whole("I will not."), USED),
    "OpenAI: a tool call": (said(None, "tool_calls", tool_calls=TOOL), whole(json.dumps(TOOL)), USED),
    "OpenAI: no credit": (error(429, "Check your plan", code="insufficient_quota"), Fault.FATAL, FREE),
    "OpenAI: a rate limit": (error(429, "Slow", {"retry-after-ms": "1500"}), (Fault.THROTTLED, 1.5), FREE),
    "OpenAI: above a minute's tokens": (error(429, "Request too large for m"), Fault.TOO_LONG, FREE),
    "OpenAI: a long prompt": (error(400, "Shorten it", code="context_length_exceeded"), Fault.TOO_LONG, FREE),
    "OpenAI: a reasoning model's settings": (
        error(400, "Unsupported parameter: 'max_tokens' is not for this model"),
        (Fault.REJECTED, "put `max_tokens: null`"),
        FREE,
    ),
    "Azure: a filtered prompt": (error(400, "It was filtered", code="content_filter"), Fault.REJECTED, FREE),
    "Azure: a filtered reply": (said("Par", "content_filter"), Fault.REJECTED, USED),
    "Azure: no such deployment": (error(404, "None here", code="DeploymentNotFound"), Fault.MISUSE, FREE),
    "Anthropic: text and a tool call": (
        said("Adding.", "tool_calls", tool_calls=TOOL),
        whole(f"Adding.\n\n{json.dumps(TOOL)}"),
        USED,
    ),
    "Anthropic: overloaded": (error(529, "Overloaded"), Fault.TRANSIENT, FREE),
    "Anthropic: a low balance": (error(400, "The credit balance is low"), Fault.FATAL, FREE),
    "Anthropic: the user's own limit": (error(400, "You reached your API usage limits"), Fault.FATAL, FREE),
    "Anthropic: the tier's limit": (
        error(429, "Come back next month", details={"error_code": "enforced_spend_limit_reached"}),
        Fault.FATAL,
        FREE,
    ),
    "Gemini: thinking only in the total": (counted(total_tokens=200), whole(), 1200e-6),
    "Gemini: a block with no message": (ended("content_filter: PROHIBITED_CONTENT"), Fault.REJECTED, USED),
    "Gemini: cut off with no message": (ended("length"), cut(None), USED),
    "Gemini: a broken tool call": (ended("function_call_filter: MALFORMED_FUNCTION_CALL"), Fault.TRANSIENT, WORST),
    "Gemini: a wait in the body": (
        google(429, "You exceeded your current quota", {"@type": "RetryInfo", "retryDelay": "41s"}),
        (Fault.THROTTLED, 41),
        FREE,
    ),
    "Gemini: a long prompt": (google(400, "The input token count (9) exceeds 8"), Fault.TOO_LONG, FREE),
    "Gemini: a bad key": (google(400, "API key not valid"), Fault.MISUSE, FREE),
    "OpenRouter: a higher cost": (counted(cost=0.002), whole(), 0.002),
    "OpenRouter: only its fee, on the user's own key": (counted(cost=0.00002), whole(), USED),
    "OpenRouter: a rate limit in a 200": (error(200, "Busy", code=429), Fault.THROTTLED, FREE),
    "OpenRouter: no credit in a 200": (error(200, "Top up", code=402), Fault.FATAL, FREE),
    "OpenRouter: a long prompt in a 200": (error(200, "Over the context length", code=400), Fault.TOO_LONG, FREE),
    "OpenRouter: an error in mid-reply": ((200, {"choices": [BROKEN_OFF]}, {}), Fault.TRANSIENT, WORST),
    "OpenRouter: nothing generated": (said("", None), Fault.TRANSIENT, WORST),
    "OpenRouter: text with no ending": (said("Par", None), Fault.TRANSIENT, WORST),
    "OpenRouter: too much in flight": (error(402, "Wait", {"Retry-After": "3"}), (Fault.THROTTLED, 3), FREE),
    "OpenRouter: a spent key": (error(403, "Key limit exceeded"), Fault.FATAL, FREE),
    "OpenRouter: a flagged prompt about money": (
        error(403, "Flagged", metadata={"reasons": ["fraud"], "flagged_input": "my credit balance"}),
        (Fault.REJECTED, "fraud"),
        FREE,
    ),
    "OpenRouter: the provider's reason": (
        error(400, "Provider returned error", metadata={"raw": "the prompt is too long"}),
        (Fault.TOO_LONG, "the prompt is too long"),
        FREE,
    ),
    "DeepSeek: out of resources": (said("Par", "insufficient_system_resource"), Fault.TRANSIENT, WORST),
    "DeepSeek: aborted": (said("Par", "aborted"), Fault.TRANSIENT, WORST),
    "DeepSeek: cached input": (counted(prompt_cache_hit_tokens=80), whole(), 280e-6),
    "Mistral: the window is full": (said("Par", "model_length"), cut("Par"), USED),
    "Mistral: content in parts": (said([{"type": "thinking"}, {"type": "text", "text": "Paris"}]), whole(), USED),
    "Together: its own ending": (said(finish="eos"), whole(), USED),
    "Together: a long prompt": (error(400, "`inputs` tokens + `max_new_tokens` must be <= 9"), Fault.TOO_LONG, FREE),
    "Groq: no spare capacity": (error(498, "Try later"), Fault.THROTTLED, FREE),
    "Ollama: a model that is not pulled": ((404, {"error": "no such model"}, {}), Fault.MISUSE, FREE),
    "LiteLLM: a spent budget": (error(400, "Over", type="budget_exceeded"), Fault.FATAL, FREE),
    "vLLM: blank text and a tool call": (said("\n\n", "tool_calls", tool_calls=TOOL), whole(json.dumps(TOOL)), USED),
    "vLLM: aborted": (said("Par", "abort"), Fault.TRANSIENT, WORST),
    "any: no field for the ending": ((200, {"choices": [{"message": {"content": "Paris"}}]}, {}), whole(), WORST),
    "any: an unknown ending": (said("Par", "paused"), Fault.TRANSIENT, WORST),
    "any: an error with no code in a 200": (error(200, "Oops"), Fault.TRANSIENT, WORST),
    "any: a negative count": (counted(completion_tokens=-5000), whole(), WORST),
    "any: an absurd count": (counted(prompt_tokens=10**30), whole(), WORST),
    "any: an infinite count": (counted(completion_tokens=float("inf")), whole(), WORST),
    "any: a count that is text": (counted(prompt_tokens="many"), whole(), WORST),
    "any: no count of the output": (counted(completion_tokens=None), whole(), WORST),
    "any: more cached than read": (counted(prompt_tokens_details={"cached_tokens": 101}), whole(), WORST),
    "any: a negative cost": (counted(cost=-1), whole(), USED),
    "any: endless nesting": ((200, b"[" * 100_000, {}), Fault.TRANSIENT, WORST),
    "any: not what it is said to be": ((200, b"{}", {"Content-Encoding": "gzip"}), Fault.TRANSIENT, WORST),
    "any: half a character": (error(400, "Bad \ud83d"), (Fault.REJECTED, "Bad ?"), FREE),
    "any: an impossible date": (error(429, "", {"Retry-After": f"1 Jan {'9' * 30} 0:0"}), Fault.THROTTLED, FREE),
}


def worst_case(config, request):
    return Pricing.of_model(config).worst(Call(Key("", ""), "m", lambda: request, ("", ""), 0))


@pytest.mark.parametrize("name", REPLIES)
def test_a_reply_has_its_outcome_and_its_charge(endpoint, name):
    (status, body, headers), outcome, charge = REPLIES[name]
    raw = body if isinstance(body, bytes) else json.dumps(body).encode()
    endpoint.script = lambda call: web.Response(status=status, body=raw, headers=headers)
    config = OpenAIConfig(backend="openai", model="m", base_url=endpoint.url, price=PRICE)

    async def ask():
        backend = await load_backend(config)
        response = await backend.generate(REQUEST)
        await backend.close()
        return response

    response, worst = asyncio.run(ask()), worst_case(config, REQUEST)
    kind, detail = outcome if isinstance(outcome, tuple) else (outcome, None)
    if not isinstance(kind, Fault):
        assert (response.as_text, response.truncated) == outcome
    else:
        assert response.fault is kind
        assert detail in response.message if isinstance(detail, str) else response.retry_after == detail
    assert Pricing.of_model(config).cost(response, worst) == (worst if charge is WORST else as_money(charge))


NAMES = "choices message content finish_reason error code usage prompt_tokens completion_tokens cost type text"
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "stop", "length", "text", "429"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(NAMES.split()), inner, max_size=4),
    max_leaves=8,
)


@given(st.sampled_from([200, 400]), VALUES, VALUES, VALUES, VALUES)
def test_no_malformed_reply_raises_or_earns_a_refund(status, anything, content, finish, usage):
    pricing = Pricing.of_model(OpenAIConfig(backend="openai", model="m", base_url="http://127.0.0.1:9", price=PRICE))
    for body in (anything, {"choices": [anything]}, {"error": anything}, said(content, finish, usage)[1]):
        response = read_reply(status, body, {})
        assert isinstance(response, Answer | Failure)
        assert 0 <= pricing.cost(response, 1) < 2**63


def test_an_image_is_reserved_by_its_tokens_and_not_by_its_bytes():
    def reserved(size, **keys):
        image = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * size}}
        config = OpenAIConfig(backend="openai", model="m", base_url="http://127.0.0.1:9", price=PRICE, **keys)
        return worst_case(config, Request([{"role": "user", "content": [image, image]}], {"max_tokens": 1}))

    assert reserved(4_000_000) == reserved(4) < as_money(0.09)
    assert reserved(4, image_tokens=1001) - reserved(4, image_tokens=1) == as_money(2 * 1000 * 2e-6 * 1.25)
