"""Keys, headers, proxies and rate limits, against servers on loopback."""

import asyncio
import base64
import os
import re
import shutil
import ssl
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest
import yaml
from aiohttp import web

from esel import InputError, RunStopped
from esel.core.calls import Fault, Request
from esel.live import request_queue
from esel.models.backends import load_backend
from esel.models.config.models import OpenAIConfig
from tests.support.endpoint import completion, refusal, specialist

KEY, EXTRA, PASSWORD = "sk-very-secret-0123456789", "another-secret-0123456789", "pass%40word"
HOST = "provider.invalid"  # only the test's proxy is ever asked for it


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith(("_proxy", "_ca_bundle"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("MY_KEY", KEY)
    monkeypatch.setenv("MY_EXTRA", EXTRA)


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder = tmp_path_factory.mktemp("tls")
    command = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={HOST} -addext subjectAltName=DNS:{HOST}"
    subprocess.run([*command.split(), "-keyout", "key", "-out", "cert"], cwd=folder, check=True, capture_output=True)
    return folder


async def through_proxy(certificate, set_proxy, verdict=b"200 OK"):
    """One call to a TLS server behind a proxy. Returns the response, all that the proxy saw, and the server's view."""
    seen, heard = bytearray(), {}

    async def answer(request):
        heard.update(request.headers)
        return completion("Paris")

    async def copy(reader, writer):
        while chunk := await reader.read(1 << 16):
            seen.extend(chunk)
            writer.write(chunk)
        writer.close()

    async def tunnel(reader, writer):
        seen.extend(await reader.readuntil(b"\r\n\r\n"))
        writer.write(b"HTTP/1.1 " + verdict + b"\r\n\r\n")
        far_reader, far_writer = await asyncio.open_connection(*runner.addresses[0])
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer), return_exceptions=True)

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate / "cert", certificate / "key")
    runner = web.ServerRunner(web.Server(answer), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    proxy = await asyncio.start_server(tunnel, "127.0.0.1", 0)
    try:
        set_proxy(f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}")
        keys = {"api_key_env": "MY_KEY", "headers": {"api-key": "MY_EXTRA"}}
        backend = await load_backend(OpenAIConfig(backend="openai", model="m", base_url=f"https://{HOST}/v1", **keys))
        response = await backend.generate(Request([], {}))
        await backend.close()
    finally:
        proxy.close()
        await runner.cleanup()
    return response, bytes(seen), heard


@pytest.mark.parametrize(
    ("variable", "opening"), [("HTTPS_PROXY", "http://"), ("all_proxy", ""), ("https_proxy", f"http://me:{PASSWORD}@")]
)
def test_a_proxy_sees_no_key(certificate, monkeypatch, variable, opening):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate / "cert"))
    response, seen, heard = asyncio.run(
        through_proxy(certificate, lambda at: monkeypatch.setenv(variable, opening + at))
    )
    assert (response.text, heard["Authorization"], heard["api-key"]) == ("Paris", f"Bearer {KEY}", EXTRA)
    assert seen.startswith(f"CONNECT {HOST}:443".encode())
    assert not [secret for secret in (KEY, EXTRA) if secret.encode() in seen]
    assert (base64.b64encode(b"me:pass@word") in seen) == ("@" in opening)
    assert "Proxy-Authorization" not in heard


@pytest.mark.parametrize(("verdict", "fault"), [(b"407 No", Fault.MISUSE), (b"502 No", Fault.TRANSIENT), (b"?", None)])
def test_a_proxys_password_reaches_no_message(certificate, monkeypatch, verdict, fault):
    def set_proxy(address):
        monkeypatch.setenv("HTTPS_PROXY", f"http://me:{PASSWORD}@{address}")

    failure, _, _ = asyncio.run(through_proxy(certificate, set_proxy, verdict))
    assert not [form for form in (PASSWORD, "pass@word") if form in failure.message]
    assert fault is None or (failure.fault, failure.billed) == (fault, False)


@pytest.mark.parametrize("proxy", [f"socks5://me:{PASSWORD}@127.0.0.1:9", "http://me:pass/word@127.0.0.1:9"])
def test_a_proxy_that_cannot_be_used_is_refused_without_quoting_it(monkeypatch, proxy):
    monkeypatch.setenv("ALL_PROXY", proxy)
    with pytest.raises(InputError, match="ALL_PROXY is not an HTTP proxy") as raised:
        asyncio.run(load_backend(OpenAIConfig(backend="openai", model="m", base_url=f"https://{HOST}/v1")))
    assert "me:pass" not in str(raised.value)


@pytest.fixture
def model(project):
    """The only one, with 40 calls to make."""
    del project.tasks[20:], project.config["models"]["m1"], project.config["models"]["m2"]
    project.config |= {"k": 1, "holdout": 0}
    return project.config["models"]["m0"]


def test_headers_and_a_query_are_sent_as_written(project, endpoint, model, monkeypatch):
    monkeypatch.setenv("MY_EXTRA", value := "$HOME {{ x }} ${MY_KEY} %s")
    model |= {"base_url": f"{endpoint.url}/chat/completions?api-version=2024-10-21", "headers": {"api-key": "MY_EXTRA"}}
    project.run()
    sent = {
        (call.request.query_string, call.headers["api-key"], "Authorization" in call.headers) for call in endpoint.calls
    }
    assert sent == {("api-version=2024-10-21", value, False)}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"headers": {"api-key": "UNSET_KEY"}}, "headers.api-key: the environment variable UNSET_KEY is not set"),
        ({"headers": {"api-key": KEY}}, "and not the key"),
        ({"headers": {"a b": "MY_KEY"}}, "the name of a header"),
        ({"headers": {"authorization": "MY_KEY"}, "api_key_env": "MY_KEY"}, "only one of"),
        ({"base_url": f"http://127.0.0.1:9/v1?key={KEY}"}, "no password and no key"),
        ({"api_key_command": "no-such-program --token"}, "cannot run no-such-program"),
        ({"api_key_command": [sys.executable, "-c", "exit('Log in first')"]}, "exited with 1: Log in first"),
        ({"api_key_command": ["printf", f"Welcome\\n{KEY}"]}, "on one line"),
    ],
)
def test_a_mistake_in_the_credentials_is_named_before_any_call(project, endpoint, model, keys, words):
    model |= keys
    with pytest.raises(InputError, match=words) as raised:
        project.run()
    assert KEY not in str(raised.value)
    assert not endpoint.calls


def test_a_token_is_renewed_once_each_time_that_it_expires(project, endpoint, model, tmp_path):
    issued, uses = tmp_path / "a file; $HOME", []
    model["api_key_command"] = ["sh", "-c", 'echo >> "$0"; echo token-number-$(wc -l < "$0")', str(issued)]

    def script(call):
        if call.headers["Authorization"] != f"Bearer token-number-{1 + len(uses) // 15}":
            return refusal(401, "Expired")
        uses.append(call)
        return specialist(call)

    endpoint.script = script
    assert (project.run().calls.spent, len(uses), issued.read_text()) == (40, 40, "\n" * 3)

    endpoint.script = lambda call: refusal(401, f"Unknown: {call.headers['Authorization']}")
    with pytest.raises(InputError, match=r"Unknown: Bearer \[key\]"):
        project.run(tmp_path / "again")
    assert issued.read_text() == "\n" * 4


def test_requests_keep_to_their_rate(project, endpoint, model, monkeypatch):
    sent, take = [], request_queue.RequestQueue._take

    def noting(queue, *arguments):
        taken = take(queue, *arguments)
        sent.extend([request_queue.time.monotonic()] * len(taken))
        return taken

    monkeypatch.setattr(request_queue.RequestQueue, "_take", noting)
    model["requests_per_minute"] = 2400
    project.run()
    assert len(sent) == len(endpoint.calls) == 40
    assert sum(later - earlier for earlier, later in pairwise(sent)) >= 39 / 40 - 2 * request_queue.CATCH_UP_SECONDS


def test_a_rate_limit_is_waited_out_and_costs_no_cell(project, endpoint, model, monkeypatch, tmp_path):
    model |= {"retries": 1, "concurrency": 1}
    endpoint.script = lambda call: refusal(429, "Slow") if 10 < len(endpoint.calls) < 16 else specialist(call)
    assert [record.answered for record in project.run().candidates] == [20, 20]

    monkeypatch.setattr(request_queue, "MAX_WAIT_SECONDS", 0.1)
    endpoint.script = lambda call: refusal(429, "Never")
    with pytest.raises(RunStopped, match=r"has been rate-limited for 0\.1 s: HTTP 429: Never"):
        project.run(tmp_path / "again")


def test_the_manuals_example_for_every_provider_runs(project, endpoint, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "models.md").read_text().partition("## Hosted providers")[2]
    models = yaml.safe_load("".join(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)))
    for model in models.values():
        for name in OpenAIConfig(**model).variables().values():
            monkeypatch.setenv(name, KEY)
        model["base_url"] = endpoint.url + "".join(model["base_url"].partition("?")[1:])
        model |= {"requests_per_minute": None} | (
            {"api_key_command": ["echo", KEY]} if "api_key_command" in model else {}
        )
    del project.tasks[2:], project.config["prompts"]["terse"]
    project.config |= {"models": models, "k": 1, "holdout": 0}
    endpoint.script = lambda call: "No idea."
    assert [record.answered for record in project.run().candidates] == [2] * 8
    reasoning = next(call.body for call in endpoint.calls if "reasoning_effort" in call.body)
    assert not {"temperature", "max_tokens"} & reasoning.keys()
