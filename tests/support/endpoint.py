"""A scripted chat-completions server on loopback. Real HTTP; what it says is synthetic."""

import asyncio
import inspect
import json
import re
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web

from esel.core.hashing import uniform


@dataclass
class Call:
    body: dict
    headers: dict
    at: float
    request: web.Request

    @property
    def model(self):
        return self.body["model"]

    @property
    def text(self):
        return "\n".join(str(message["content"]) for message in self.body["messages"])

    @property
    def task(self):
        return int(re.search(r"#(\d+)", self.text)[1])

    @property
    def key(self):
        return json.dumps(self.body, sort_keys=True)


def completion(text, finish="stop", tokens=3, read=10, **message):
    choice = {"message": {"role": "assistant", "content": text, **message}, "finish_reason": finish}
    return web.json_response({"choices": [choice], "usage": {"prompt_tokens": read, "completion_tokens": tokens}})


def refusal(status, message, headers=None, **error):
    return web.json_response({"error": {"message": message, **error}}, status=status, headers=headers)


def chunk(finish=None, **delta):
    return {"choices": [{"index": 0, "delta": delta, "finish_reason": finish}]}


def chunks_of(response):
    """A whole completion as OpenAI would have streamed it, a few characters at a time."""
    body = json.loads(response.body)
    (choice,) = body["choices"]
    message = choice["message"]
    yield chunk(role="assistant", content="")
    for key in ("reasoning_content", "content", "refusal"):
        yield from (chunk(**{key: piece}) for piece in re.findall(".{1,3}", message.get(key) or "", re.S))
    for index, call in enumerate(message.get("tool_calls", ())):
        kind, key = ("custom", "input") if "custom" in call else ("function", "arguments")
        yield chunk(tool_calls=[call | {"index": index, kind: call[kind] | {key: ""}}])
        for piece in re.findall(".{1,3}", call[kind][key]):
            yield chunk(tool_calls=[{"index": index, kind: {key: piece}}])
    yield chunk(choice["finish_reason"])
    yield {"choices": [], "usage": body["usage"]}


async def stream(call, chunks):
    """Sends each of these. One that is a function is awaited in its place."""
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(call.request)
    with suppress(ConnectionError):
        for each in chunks:
            await (each() if callable(each) else response.write(f"data: {json.dumps(each)}\n\n".encode()))
        await response.write(b"data: [DONE]\n\n")
    return response


async def wait_for(event):
    """For a `threading.Event`."""
    while not event.is_set():
        await asyncio.sleep(0.005)


def specialist(call):
    """Model mN mostly solves the tasks whose number is N modulo 3, and now and then another."""
    strong = call.task % 3 == int(call.model[1:]) % 3
    return f"It is {call.task}." if uniform(0, call.model, call.text) < (0.85 if strong else 0.1) else "No idea."


class Endpoint:
    """`script(call)` returns a reply's text or a whole response. It may be async."""

    def __init__(self, script=specialist, latency=0.0):
        self.script, self.latency = script, latency
        self.calls, self.answered = [], Counter()
        self.busy = self.most_busy = 0
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.url = self._run(self._start())

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _start(self):
        app = web.Application(client_max_size=1 << 24)
        app.router.add_post("/v1/chat/completions", self._handle)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        return f"http://127.0.0.1:{self._runner.addresses[0][1]}/v1"

    async def _stop(self):
        await self._runner.cleanup()
        stalled = asyncio.all_tasks() - {asyncio.current_task()}
        for task in stalled:
            task.cancel()
        await asyncio.gather(*stalled, return_exceptions=True)

    async def _handle(self, request):
        call = Call(await request.json(), dict(request.headers), time.monotonic(), request)
        self.calls.append(call)
        self.busy += 1
        self.most_busy = max(self.most_busy, self.busy)
        try:
            await asyncio.sleep(self.latency)
            reply = self.script(call)
            reply = await reply if inspect.isawaitable(reply) else reply
        finally:
            self.busy -= 1
        response = completion(reply) if isinstance(reply, str) else reply
        self.answered[call.key] += response.status == 200
        if call.body.get("stream") and response.status == 200 and response.content_type == "application/json":
            return await stream(call, chunks_of(response))
        return response

    @property
    def paid(self):
        return self.answered.total()

    @property
    def paid_again(self):
        return sum(count - 1 for count in self.answered.values() if count)

    def reset(self):
        self.calls, self.answered = [], Counter()

    def close(self):
        if self._thread.is_alive():
            self._run(self._stop())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
