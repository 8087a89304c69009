"""Calls a second through `esel run`, beside a bare async client, against one synthetic endpoint.

    .venv/bin/python scripts/benchmarks/throughput.py

Both are timed by the server, from a batch's first request to its last reply, so start-up is left out.
"""

import argparse
import asyncio
import json
import statistics
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path

import aiohttp
from aiohttp import web

LATENCY, SLOTS = 0.2, 64
REPLY = {"choices": [{"message": {"content": "The answer is 4."}, "finish_reason": "stop"}]}
QUESTION = "A passage of ordinary length. " * 30


@asynccontextmanager
async def serving(handle: Callable[[web.Request], Awaitable[web.Response]]) -> AsyncIterator[str]:
    """A chat-completions route on loopback, and its base URL."""
    app = web.Application()
    app.router.add_post("/v1/chat/completions", handle)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}/v1"
    finally:
        await runner.cleanup()


class Server:
    def __init__(self) -> None:
        self.times: list[tuple[float, float]] = []
        self._slots = asyncio.Semaphore(SLOTS)

    async def handle(self, request: web.Request) -> web.Response:
        await request.read()
        start = time.perf_counter()
        async with self._slots:
            await asyncio.sleep(LATENCY)
        self.times.append((start, time.perf_counter()))
        return web.json_response(REPLY)

    async def rate(self, calls: int, *command: str) -> float:
        """The rate of the last `calls` calls that this Python command makes."""
        self.times.clear()
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(sys.executable, *command, stdout=pipe, stderr=pipe)
        _, errors = await process.communicate()
        if process.returncode or len(self.times) < calls:
            raise SystemExit(errors.decode())
        return calls / (self.times[-1][1] - min(start for start, _ in self.times[-calls:]))


async def bare_client(url: str, calls: int) -> None:
    """The least that a client can do: no retries, no record, no grading."""
    numbers = iter(range(calls))

    async def work(session: aiohttp.ClientSession) -> None:
        for number in numbers:
            body = {"model": "m", "messages": [{"role": "user", "content": f"{QUESTION}{number}"}]}
            async with session.post(f"{url}/chat/completions", json=body) as response:
                await response.json()

    async with aiohttp.ClientSession() as session:
        await asyncio.gather(*(work(session) for _ in range(SLOTS)))


def write_project(folder: Path, url: str, tasks: int) -> Path:
    """Eight candidates and no budget: after the warm-up on one task, the whole grid goes out as one batch."""
    rows = ({"id": number, "question": f"{QUESTION}{number}", "gold": 4} for number in range(tasks + 1))
    (folder / "tasks.json").write_text(json.dumps(list(rows)))
    config = {
        "tasks": "tasks.json",
        "k": 1,
        "method": "budgeted",
        "holdout": 0,
        "models": {"m": {"backend": "openai", "model": "m", "base_url": url, "concurrency": SLOTS}},
        "prompts": {f"p{number}": {"user": f"{number}: {{{{ question }}}}"} for number in range(8)},
        "grader": {"type": "contains", "gold": "gold"},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    return folder / "config.yaml"


async def compare(calls: int, repeats: int) -> None:
    server, ratios = Server(), []
    async with serving(server.handle) as url:
        for _ in range(repeats):
            bare = await server.rate(calls, __file__, "--calls", str(calls), "--bare", url)
            with tempfile.TemporaryDirectory() as folder:
                ours = await server.rate(calls, "-m", "esel", "run", str(write_project(Path(folder), url, calls // 8)))
            ratios.append(ours / bare)
            print(f"bare client {bare:.0f} calls/s, esel {ours:.0f} calls/s: {ours / bare:.1%}", flush=True)
    print(f"median {statistics.median(ratios):.1%} (the endpoint's limit is {SLOTS / LATENCY:.0f} calls/s)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=6400)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--bare", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    count = arguments.calls // 8 * 8
    asyncio.run(bare_client(arguments.bare, count) if arguments.bare else compare(count, arguments.repeats))
