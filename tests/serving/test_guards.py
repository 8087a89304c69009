"""Keys, limits and stopping, on servers that the tests start on loopback."""

import gzip
import json
import math
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from esel.serving import server as http
from esel.serving.vitals import Deadlines, Pace
from tests.support.commands import invoke
from tests.support.endpoint import refusal, wait_for
from tests.support.projects import wait_until
from tests.support.serving import command, served, text_of

HI = {"messages": [{"role": "user", "content": "Hi"}]}
KEY = "a-key-for-members-0123456789"


def held(replies):
    """Members wait for the event that this returns."""
    release = threading.Event()

    async def wait(call):
        await wait_for(release)
        return "Done"

    replies(wait, wait, wait)
    return release


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "example.invalid"])
def test_any_host_but_loopback_needs_a_key(host, tmp_path, monkeypatch):
    monkeypatch.setenv("ESEL_API_KEY", " ")
    assert "ESEL_API_KEY" in invoke("serve", tmp_path, "--host", host, code=2).stderr


def test_a_key_guards_all_but_health_and_no_key_is_shown_or_passed_on(project, endpoint, trio, monkeypatch, capfd):
    monkeypatch.setenv("MEMBERS", KEY)
    for model in project.config["models"].values():
        model["api_key_env"] = "MEMBERS"
    _, replies = trio()
    replies(*[lambda call: refusal(401, f"Bad key {call.headers['Authorization']}")] * 3)
    monkeypatch.setenv("ESEL_API_KEY", "for-clients")
    with served(project.out) as server:
        for given in ("", "Bearer wrong", "Bearer for-client", "for-clients", "Bearer é"):
            status, reply = server.send(HI, headers={"Authorization": given})
            assert (status, reply["error"]["code"]) == (401, "invalid_api_key")
        assert [server.send(path=path)[0] for path in ("/v1/models", "/metrics", "/health")] == [401, 401, 200]
        assert not endpoint.calls
        status, reply = server.send(HI, headers={"Authorization": "Bearer for-clients", "Host": "proxy.invalid"})
    assert (status, "Bad key Bearer [key]" in reply["error"]["message"]) == (502, True)
    assert {call.headers["Authorization"] for call in endpoint.calls} == {f"Bearer {KEY}"}
    assert KEY not in json.dumps(reply) + capfd.readouterr().err


def test_without_a_key_web_pages_cannot_spend(project, endpoint, trio):
    trio()[1]("a", "a", "a")
    with served(project.out) as server:
        for headers in (
            {"Origin": "https://page.invalid"},
            {"Origin": "null"},
            {"Host": "page.invalid"},
            {"Host": "["},
        ):
            assert server.send(HI, headers=headers)[0] == 403
        assert not endpoint.calls
        assert server.send(HI, headers={"Host": "localhost:1", "Origin": "http://[::1]:3000"})[0] == 200


def test_pages_may_call_only_from_the_origins_that_are_named(project, trio):
    def ask(method, origin, body=None):
        with server.connect() as connection:
            headers = {"Origin": origin, "Access-Control-Request-Headers": "authorization, x-stainless-os"}
            connection.request(method, "/v1/chat/completions", body and json.dumps(body), headers)
            with connection.getresponse() as reply:
                return reply.status, *(reply.headers[f"Access-Control-Allow-{key}"] for key in ("Origin", "Headers"))

    trio()[1]("a", "a", "a")
    page = "https://page.invalid"
    with served(project.out, allow_origin="http://localhost:5173, HTTPS://Page.invalid:443/") as server:
        assert ask("OPTIONS", page) == (204, page, "authorization, x-stainless-os")
        assert [ask("POST", page, body) for body in (HI, HI | {"stream": True})] == [(200, page, None)] * 2
        assert ask("POST", page, HI | {"n": 2}) == (400, page, None)
        assert ask("OPTIONS", "http://localhost:5173")[0] == 204
        assert [ask(method, f"{page}.example", HI) for method in ("OPTIONS", "POST")] == [(403, None, None)] * 2


def test_a_large_or_slow_request_is_refused(project, endpoint, trio, monkeypatch):
    trio()[1]("a", "a", "a")
    monkeypatch.setattr(http, "BODY_SECONDS", 0.2)
    fitting = json.dumps(HI).encode().ljust(2**20)
    with served(project.out, max_request_mb=1) as server:
        for length, status in ((10**12, 413), (100, 408)):  # and no body follows
            assert server.send(b"", headers={"Content-Length": str(length)})[0] == status
        assert server.send(iter([fitting, b" "]))[1]["error"]["code"] == "request_too_large"
        assert server.send(gzip.compress(fitting * 20), headers={"Content-Encoding": "gzip"})[0] == 413
        assert not endpoint.calls
        assert server.send(fitting)[0] == 200


def test_requests_queue_up_to_the_limit_and_the_next_gets_429_at_once(project, endpoint, trio, monkeypatch):
    for model in project.config["models"].values():
        model["concurrency"] = 16
    release = held(trio()[1])
    monkeypatch.setattr(Pace, "deadlines", lambda *_: Deadlines(math.inf, math.inf, math.inf))
    with served(project.out) as server, ExitStack() as stack:
        connections = [stack.enter_context(server.connect()) for _ in range(512)]
        for connection in connections:
            connection.request("POST", "/v1/chat/completions", json.dumps(HI))
        wait_until(lambda: server.metric("open_requests") == 512 and endpoint.busy == 32)
        assert server.chat("Hi", 429)["error"]["code"] == "too_many_requests"
        for connection in connections[400:]:  # clients that leave cost nothing more
            connection.close()
        wait_until(lambda: server.metric("open_requests") == 400)
        release.set()
        assert {connection.getresponse().status for connection in connections[:400]} == {200}
    assert (endpoint.most_busy, len(endpoint.calls)) == (32, 800)


def test_a_queue_is_not_held_against_a_models_timeout_but_a_hung_model_empties_it(project, endpoint, trio):
    project.config |= {"k": 1, "holdout": 0}
    trio()
    for model in project.config["models"].values():
        model |= {"concurrency": 1, "timeout": 1}
    with served(project.out, config=project.write()) as server, ThreadPoolExecutor(8) as threads:
        endpoint.latency = 0.15
        assert len(list(threads.map(server.chat, ["Say #1"] * 8))) == 8
        endpoint.latency = 30
        replies = list(threads.map(server.chat, ["Say #1"] * 8, [502] * 8))
    assert all("within 1 s" in reply["error"]["message"] for reply in replies)
    assert len(endpoint.calls) < 12


def test_a_models_rate_limit_is_kept(project, endpoint, trio):
    project.config |= {"k": 1, "holdout": 0}
    trio()
    for model in project.config["models"].values():
        model["requests_per_minute"] = 600
    with served(project.out, config=project.write()) as server, ThreadPoolExecutor(4) as threads:
        began = time.monotonic()
        list(threads.map(server.chat, ["Say #1"] * 4))
    assert endpoint.calls[3].at - began >= 0.3


@pytest.mark.parametrize("signals", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_sigterm_finishes_open_requests_and_a_second_abandons_them(project, endpoint, trio, signals):
    release = held(trio()[1])
    log = project.folder / "log"
    with (
        log.open("w") as errors,
        command(project.out, python=["-X", "importtime"], stderr=errors) as (process, server),
        ThreadPoolExecutor(1) as thread,
    ):
        listening = [each.laddr for each in psutil.Process(process.pid).net_connections() if each.status == "LISTEN"]
        assert listening == [("127.0.0.1", server.port)]
        reply = thread.submit(server.chat, "Hi")
        wait_until(lambda: endpoint.busy >= 2)
        process.send_signal(signal.SIGTERM)
        wait_until(lambda: "Stopping after 1 open request" in log.read_text())
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.2)
        with pytest.raises(ConnectionRefusedError):
            server.chat("Hi")
        if signals == 1:
            release.set()
            assert text_of(reply.result()) == "Done"
        else:
            process.send_signal(signal.SIGINT)
            assert isinstance(reply.exception(), ConnectionError)
        assert (process.wait(30), process.stdout.read()) == (0, "")
    imported = {line.rpartition("|")[2].strip() for line in log.read_text().splitlines()}
    assert imported & {"aiohttp", "ray", "torch"} == {"aiohttp"}
    assert "Traceback" not in log.read_text()


def test_mistakes_in_the_command_are_refused_at_once(project, trio, monkeypatch):
    monkeypatch.setenv("MEMBERS", KEY)
    project.config["models"]["m1"]["api_key_env"] = "MEMBERS"
    trio()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for flags, said in {
            ("--port", taken.getsockname()[1]): "already in use",
            ("--port", 70000): "--port",
            ("--max-requests", 0): "--max-requests",
            ("--checker", "checks"): "module:function",
            ("--checker", "absent:passes"): "cannot import absent",
            ("--checker-timeout", 1): "only for --checker",
            ("--allow-origin", "*"): "any web page",
            ("--allow-origin", "localhost:5173"): "is not an origin",
        }.items():
            assert said in invoke("serve", project.out, *flags, code=2).stderr
    monkeypatch.delenv("MEMBERS")
    assert "MEMBERS is not set" in invoke("serve", project.out, code=2).stderr
