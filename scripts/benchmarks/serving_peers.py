"""What `serving.py` runs beside esel: synthetic members, a bare forwarder, and LiteLLM's proxy."""

import asyncio
import json
import multiprocessing
import os
import random
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
import psutil
import uvloop
from aiohttp import web

ROUTE = "/chat/completions"
KEY = "sk-only-for-this-benchmark"
TOKENS, TOKEN_SECONDS = 20, 0.005  # of a stream
USAGE = {"prompt_tokens": 200, "completion_tokens": TOKENS, "total_tokens": 200 + TOKENS}
HEADING = {"id": "chatcmpl-1", "created": 1, "model": "a"}
EVENTS = {"Content-Type": "text/event-stream"}
DOWNLOADS = ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES")


class Target(NamedTuple):
    url: str
    process: psutil.Process


class Conditions:
    """Shared with the members' process."""

    def __init__(self) -> None:
        self.calls = multiprocessing.RawValue("q")
        self.failing, self.seconds = multiprocessing.RawValue("d"), multiprocessing.RawValue("d")
        self.hung = multiprocessing.RawValue("c", b"-")  # a model's name


def _event(delta: dict[str, str], finish: str | None = None, **more: Any) -> bytes:
    choice = {"index": 0, "delta": delta, "finish_reason": finish}
    return (
        f"data: {json.dumps({**HEADING, 'object': 'chat.completion.chunk', 'choices': [choice], **more})}\n\n".encode()
    )


def members(listener: socket.socket, conditions: Conditions) -> None:
    """Two agree five times in eight. A call that fails gets an error, hangs, or has its connection closed."""
    chance = random.Random(0)
    token, ending = _event({"content": " word"}), _event({}, "stop", usage=USAGE) + b"data: [DONE]\n\n"

    async def handle(request: web.Request) -> web.StreamResponse:
        body = await request.json()
        conditions.calls.value += 1
        failure = chance.choice(["closed", "hung", 400, 429, 500]) if chance.random() < conditions.failing.value else 0
        if failure == "hung" or body["model"].encode() == conditions.hung.value:
            await asyncio.Future()
        if isinstance(failure, int) and failure:
            return web.json_response({"error": {"message": "Synthetic."}}, status=failure)
        if conditions.seconds.value:
            await asyncio.sleep(conditions.seconds.value * chance.lognormvariate(0, 0.25))
        response = web.StreamResponse(headers=EVENTS)
        if body.get("stream"):
            await response.prepare(request)
            for _ in range(TOKENS):
                await response.write(token)
                await asyncio.sleep(TOKEN_SECONDS)
        if failure and request.transport:
            request.transport.close()
        elif body.get("stream"):
            await response.write_eof(ending)
        else:
            message = {"role": "assistant", "content": f"The answer is {chance.choice('4445')}."}
            choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
            return web.json_response({**HEADING, "object": "chat.completion", "choices": choices, "usage": USAGE})
        return response

    _run(listener, handle, uvloop.new_event_loop)


def forwarder(listener: socket.socket, url: str, new_loop: Callable[[], asyncio.AbstractEventLoop]) -> None:
    """The least that a proxy can do: it passes the bytes on, and reads neither side's JSON."""
    sessions: list[aiohttp.ClientSession] = []

    async def handle(request: web.Request) -> web.StreamResponse:
        if not sessions:
            sessions.append(aiohttp.ClientSession())
        async with sessions[0].post(url + ROUTE, data=await request.read()) as reply:
            if reply.content_type != EVENTS["Content-Type"]:
                return web.Response(body=await reply.read(), status=reply.status, content_type="application/json")
            await (response := web.StreamResponse(headers=EVENTS)).prepare(request)
            async for data in reply.content.iter_any():
                await response.write(data)
            return response

    _run(listener, handle, new_loop)


def _run(listener: socket.socket, handle: Any, new_loop: Callable[[], asyncio.AbstractEventLoop]) -> None:
    app = web.Application()
    app.router.add_post(f"/v1{ROUTE}", handle)
    web.run_app(
        app, sock=listener, access_log=None, print=None, handler_cancellation=True, loop=new_loop(), backlog=2048
    )


@contextmanager
def started(target: Callable[..., None], *arguments: Any) -> Iterator[Target]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        process = multiprocessing.Process(target=target, args=(listener, *arguments))
        process.start()
        try:
            yield Target(f"http://127.0.0.1:{listener.getsockname()[1]}/v1", psutil.Process(process.pid))
        finally:
            process.kill()


@contextmanager
def litellm(command: str, folder: Path, url: str) -> Iterator[Target]:
    """With one worker, no database, no log of requests, and nothing that it would fetch or report."""
    model = {"model_name": "any", "litellm_params": {"model": "openai/a", "api_base": url, "api_key": "none"}}
    (config := folder / "litellm.yaml").write_text(json.dumps({"model_list": [model]}))
    environment = {
        **{f"LITELLM_LOCAL_{name}": "True" for name in DOWNLOADS},
        "LITELLM_TELEMETRY_DISABLED": "true",
        "DO_NOT_TRACK": "1",
        "HF_HUB_OFFLINE": "1",
        "LITELLM_LOG": "ERROR",
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "LITELLM_MASTER_KEY": KEY,
        "LITELLM_MODE": "PRODUCTION",
    }
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    arguments = [command, "--config", str(config), "--host", "127.0.0.1", "--port", str(port), "--num_workers", "1"]
    with subprocess.Popen(arguments, env=environment, cwd=folder, stdout=subprocess.DEVNULL) as process:
        try:
            while not _is_listening(port):
                if process.poll() is not None:
                    raise SystemExit("LiteLLM did not start.")
                time.sleep(0.2)
            yield Target(f"http://127.0.0.1:{port}/v1", psutil.Process(process.pid))
        finally:
            process.kill()


def _is_listening(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0
