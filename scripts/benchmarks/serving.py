"""`esel serve` against synthetic members: its rate, its first token, a vote with a hung member, and its memory.

    .venv/bin/python scripts/benchmarks/serving.py [rate | first-token | hang | memory] [--litellm COMMAND]

The members, the load and each server are separate processes, and the servers take turns. So that a busy machine does
not decide a ratio, each rate is also given for a second of the server's own CPU time.
"""

import argparse
import asyncio
import itertools
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import aiohttp
import numpy as np
import psutil
import uvloop

import esel
from serving_peers import KEY, ROUTE, Conditions, Target, forwarder, litellm, members, started
from throughput import QUESTION

CLIENTS = 64
FAILING = 0.05
Ask = Callable[[aiohttp.ClientSession, int], Awaitable[Any]]


@contextmanager
def esel_serve(folder: Path, url: str, k: int, *flags: str) -> Iterator[tuple[Target, list[str]]]:
    """And its members, in the order of asking. It starts with no times of theirs."""
    run = folder / f"k{k}"
    esel.select(["a", "b", "c"], range(30), k, solves=lambda task, name: "abc"[task % 3] == name, holdout=0, out=run)
    model = {"backend": "openai", "base_url": url, "price": {"input": 1, "output": 2}}
    config = {
        "models": {name: {**model, "model": name} for name in "abc"},
        "prompts": {"p": {"system": "Answer with a number.", "user": "Question: {{ question }}"}},
        "sampling": {"max_tokens": 100},
        "grader": {"type": "numeric", "gold": "gold"},
    }
    (path := folder / "config.yaml").write_text(json.dumps(config))
    command = [sys.executable, "-m", "esel", "serve", str(run), "--config", str(path), "--port", "0", "--json", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, cwd=folder) as process:
        try:
            assert process.stdout
            about = json.loads(process.stdout.readline())
            yield Target(about["url"], psutil.Process(process.pid)), about["members"]
        finally:
            process.terminate()


def body(*, stream: bool) -> dict[str, Any]:
    """Every request has a text of its own."""
    return {"model": "any", "messages": [{"role": "user", "content": f"{QUESTION}{time.time_ns()}"}], "stream": stream}


def load(ask: Ask, requests: float, clients: int = CLIENTS, seconds: float = np.inf) -> list[Any]:
    """What each request came to. It ends at either limit."""
    numbers, ends, outcomes = itertools.count(), time.perf_counter() + seconds, []

    async def client(session: aiohttp.ClientSession) -> None:
        while (number := next(numbers)) < requests and time.perf_counter() < ends:
            outcomes.append(await ask(session, number))

    async def run() -> None:
        async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {KEY}"}) as session:
            await asyncio.gather(*(client(session) for _ in range(clients)))

    uvloop.run(run())
    return outcomes


async def timed(url: str, stream: bool, session: aiohttp.ClientSession, number: int) -> float:
    """Seconds to the reply, or to a stream's first token."""
    began = time.perf_counter()
    async with session.post(url + ROUTE, json=body(stream=stream), raise_for_status=True) as reply:
        while stream and b"word" not in (line := await reply.content.readline()):
            assert line, "the stream has no token"
        first = time.perf_counter()
        await reply.read()
    return (first if stream else time.perf_counter()) - began


def rate(target: Target, stream: bool, seconds: float) -> tuple[float, float]:
    """Requests for each second of the clock, and of the server's CPU."""
    load(partial(timed, target.url, stream), CLIENTS)  # its connections to the member may have lapsed since its turn
    clock, cpu = time.perf_counter(), sum(target.process.cpu_times()[:2])
    count = len(load(partial(timed, target.url, stream), np.inf, seconds=seconds))
    return count / (time.perf_counter() - clock), count / (sum(target.process.cpu_times()[:2]) - cpu)


def compare_rates(targets: dict[str, Target], seconds: float, repeats: int) -> None:
    for stream in (False, True):
        runs = np.array([[rate(each, stream, seconds) for each in targets.values()] for _ in range(repeats)])
        print("One model that streams:" if stream else "One model that answers at once:")
        for place, name in enumerate(targets):
            (clock, cpu), ratios = np.median(runs[:, place], axis=0), runs[:, 0] / runs[:, place]
            shown = [f"{np.median(each):.2f}x ({each.min():.2f} to {each.max():.2f})" for each in ratios.T]
            against = f"; esel has {shown[0]} and {shown[1]}" if place else ""
            print(f"  {name}: {clock:,.0f} requests a second, {cpu:,.0f} a CPU second{against}", flush=True)


def compare_first_tokens(targets: dict[str, Target], direct: str) -> None:
    urls = {"direct": direct} | {name: each.url for name, each in targets.items()}

    async def ask_each(session: aiohttp.ClientSession, number: int) -> list[float]:
        return [await timed(url, True, session, number) for url in urls.values()]

    times = 1000 * np.median(load(ask_each, 45, clients=1)[5:], axis=0)
    print(f"Median time that is added before the first token, which takes {times[0]:.1f} ms from the member itself:")
    for name, each in zip(targets, times[1:], strict=True):
        print(f"  {name}: {each - times[0]:.1f} ms", flush=True)


def compare_hanging(folder: Path, url: str, conditions: Conditions, requests: int, repeats: int) -> None:
    """Each count begins at the moment of the hang, so it has the requests that find it out."""
    for seconds in (0.2, 0):
        conditions.seconds.value, runs = seconds, []
        for _ in range(repeats):
            with esel_serve(folder, url, 3) as (target, order):
                ask = partial(timed, target.url, False)
                load(ask, 5 * CLIENTS)
                healthy = np.quantile(load(ask, requests), 0.99)
                conditions.hung.value = order[0].encode()
                runs.append((healthy, np.quantile(load(ask, requests), 0.99)))
                conditions.hung.value = b"-"
        healthy, hanging = 1000 * np.median(runs, axis=0)
        ratios = [second / first for first, second in runs]
        print(
            f"99th percentile of {requests:,} votes, with members that take {seconds:g} s: {healthy:,.0f} ms, and "
            f"{hanging:,.0f} ms while the first hangs; {statistics.median(ratios):.2f}x ({min(ratios):.2f} to "
            f"{max(ratios):.2f})",
            flush=True,
        )


async def unruly(url: str, session: aiohttp.ClientSession, number: int) -> str:
    """Of twenty clients, three stream to the end, one reads slowly and one leaves after the first token."""
    kind, route, asked = number % 20, ROUTE, body(stream=number % 20 < 5)
    if number % 3 == 0:
        route, asked["input"] = "/responses", asked.pop("messages")
    async with session.post(url + route, json=asked) as reply:
        if kind == 0 and reply.ok:
            await reply.content.readline()
            reply.close()
            return "left"
        while await reply.content.read(512 if kind == 1 else -1):
            await asyncio.sleep(0.02 if kind == 1 else 0)
        return str(reply.status)


def soak(folder: Path, url: str, conditions: Conditions, requests: int) -> None:
    """Through one model, whose tokens pass through as they come, and through a vote."""
    flags = ("--timeout", "1", "--budget", "1000/day")
    with esel_serve(folder, url, 1, *flags) as (one, _), esel_serve(folder, url, 3, *flags) as (vote, _):
        conditions.failing.value, outcomes = FAILING, Counter[str]()
        for part in range(1, 11):
            for name, (served, process) in {"one model": one, "a vote": vote}.items():
                outcomes.update(load(partial(unruly, served), requests // 10))
                memory = f"{process.memory_info().rss / 2**20:.1f} MiB, {process.num_fds()} open files"
                print(f"{name}, after {part * requests // 10:,} requests: {memory}", flush=True)
    print(f"outcomes: {dict(outcomes)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="rate, first-token, hang or memory; by default all")
    parser.add_argument("--litellm", help="the litellm command, from a venv of its own")
    parser.add_argument("--seconds", type=float, default=2, help="for each rate")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--votes", type=int, default=2000, help="for each percentile")
    parser.add_argument("--soak", type=int, default=100_000, help="requests to each server, for memory")
    arguments, conditions = parser.parse_args(), Conditions()
    parts = set(arguments.parts or ["rate", "first-token", "hang", "memory"])
    with tempfile.TemporaryDirectory() as scratch, started(members, conditions) as (url, _):
        folder = Path(scratch)
        with ExitStack() as stack:
            if parts & {"rate", "first-token"}:
                targets = {
                    "esel": stack.enter_context(esel_serve(folder, url, 1))[0],
                    "the forwarder": stack.enter_context(started(forwarder, url, asyncio.new_event_loop)),
                    "the forwarder on uvloop": stack.enter_context(started(forwarder, url, uvloop.new_event_loop)),
                }
                if arguments.litellm:
                    targets["LiteLLM"] = stack.enter_context(litellm(arguments.litellm, folder, url))
            if "rate" in parts:
                compare_rates(targets, arguments.seconds, arguments.repeats)
            if "first-token" in parts:
                compare_first_tokens(targets, url)
        if "hang" in parts:
            compare_hanging(folder, url, conditions, arguments.votes, arguments.repeats)
        if "memory" in parts:
            soak(folder, url, conditions, arguments.soak)


if __name__ == "__main__":
    main()
