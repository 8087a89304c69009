"""Live minimax on 12 candidates x 100 tasks against a synthetic endpoint: its time, and how busy the judge is kept."""

import asyncio
import json
import re
import sys
import tempfile
import time
from pathlib import Path

from aiohttp import web

from esel import instances
from throughput import serving

SCORES = instances.specialists(12, 100, topics=3, binary=False)
SLOTS, LATENCY, LARGE = 64, 0.2, 10  # a round is large if it has this many verdicts a slot


async def run(latency: float) -> tuple[float, dict[str, int], list[tuple[float, float]]]:
    """The whole command's seconds, its queries, and when each verdict was being worked on."""
    spans = []

    async def handle(request: web.Request) -> web.Response:
        body, start = await request.json(), time.perf_counter()
        reply = body["messages"][0]["content"]
        await asyncio.sleep(latency)
        if body["model"] == "judge":
            first, second = (SCORES[int(row), int(task)] for row, task in re.findall(r"(\d+) on (\d+)", reply))
            reply = "A" if first > second else "B"
            spans.append((start, time.perf_counter()))
        return web.json_response({"choices": [{"message": {"content": reply}, "finish_reason": "stop"}]})

    async with serving(handle) as url:
        endpoint = {"backend": "openai", "base_url": url, "concurrency": SLOTS}
        config = {
            "tasks": "tasks.json",
            "k": 3,
            "method": "minimax",
            "schedule": "rounds",
            "models": {"m": {**endpoint, "model": "m"}},
            "prompts": {f"p{row}": f"{row} on {{{{ id }}}}" for row in range(12)},
            "judge": {**endpoint, "model": "judge"},
        }
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "tasks.json").write_text(json.dumps([{"id": n, "question": "Which?"} for n in range(100)]))
            Path(folder, "config.yaml").write_text(json.dumps(config))
            start, pipe = time.perf_counter(), asyncio.subprocess.PIPE
            command = (sys.executable, "-m", "esel", "run", "config.yaml", "--json")
            output, _ = await (
                await asyncio.create_subprocess_exec(*command, cwd=folder, stdout=pipe, stderr=pipe)
            ).communicate()
            return time.perf_counter() - start, json.loads(output)["queries"], sorted(spans)


def busy_in_large_rounds(spans: list[tuple[float, float]]) -> float:
    """A round lasts until the judge has nothing in hand."""
    rounds: list[list[tuple[float, float]]] = []
    end = 0.0
    for span in spans:
        if span[0] > end:
            rounds.append([])
        rounds[-1].append(span)
        end = max(end, span[1])
    large = [each for each in rounds if len(each) >= LARGE * SLOTS]
    worked = sum(end - start for each in large for start, end in each)
    return worked / (SLOTS * sum(max(end for _, end in each) - each[0][0] for each in large))


if __name__ == "__main__":
    seconds, queries, _ = asyncio.run(run(0))
    print(f"Instant endpoint: {seconds:.0f} s for {queries['distinct']:,} calls in {queries['rounds']} rounds")
    busy = busy_in_large_rounds(asyncio.run(run(LATENCY))[2])
    print(f"{SLOTS} slots at {LATENCY} s: the judge is {busy:.0%} busy in large rounds")
