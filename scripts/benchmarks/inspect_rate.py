"""Samples a second through `esel run`, beside `inspect eval`, on one tool-using task and one synthetic endpoint.

    .venv/bin/python scripts/benchmarks/inspect_rate.py

Both run every model on every sample, with as many calls at once. The server times them, from the first request to
the last reply, so start-up is left out of the rate. The whole command's time is given too.
"""

import argparse
import asyncio
import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from aiohttp import web

from throughput import serving

LATENCY = 0.3
TASK = '''
from inspect_ai import Task, task
from inspect_ai.dataset import Sample
from inspect_ai.scorer import includes
from inspect_ai.solver import generate, use_tools
from inspect_ai.tool import tool

@tool
def look():
    async def execute():
        """Look the answer up."""
        return "four"
    return execute

@task
def lookups():
    samples = [Sample(f"Question {n}?", target="four", id=n + 1) for n in range(SAMPLES)]
    return Task(samples, solver=[use_tools(look()), generate()], scorer=includes())
'''


class Agent:
    """It calls the tool, and then repeats what that said."""

    def __init__(self) -> None:
        self.first, self.last, self.samples = 0.0, 0.0, 0

    async def handle(self, request: web.Request) -> web.Response:
        body = await request.json()
        self.first = self.first or time.perf_counter()
        await asyncio.sleep(LATENCY)
        message: dict[str, Any] = {"role": "assistant", "content": body["messages"][-1]["content"]}
        if ends := body["messages"][-1]["role"] == "tool":
            self.samples, self.last = self.samples + 1, time.perf_counter()
        else:
            use = {"id": "use", "type": "function", "function": {"name": "look", "arguments": "{}"}}
            message |= {"content": None, "tool_calls": [use]}
        choice = {"index": 0, "message": message, "finish_reason": "stop" if ends else "tool_calls"}
        usage = {"prompt_tokens": 100, "completion_tokens": 10, "total_tokens": 110}
        return web.json_response({"id": "a", "model": body["model"], "choices": [choice], "usage": usage})


async def measure(tool: str, options: argparse.Namespace) -> tuple[float, float]:
    """Samples a second, and the command's seconds."""
    agent, names = Agent(), [f"m{number}" for number in range(options.models)]
    async with serving(agent.handle) as url:
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "task.py").write_text(TASK.replace("SAMPLES", str(options.samples)))
            section = {"backend": "openai", "base_url": url, "concurrency": options.concurrency}
            config = {"inspect": "task.py@lookups", "k": 1, "holdout": 0, "budget": options.budget}
            config["models"] = {name: {**section, "model": name} for name in names}
            (Path(folder) / "config.yaml").write_text(json.dumps(config))
            command = ["-m", "esel", "run", "config.yaml"]
            if tool == "inspect":
                command = ["-m", "inspect_ai._cli.main", "eval", "task.py@lookups", "--display", "none"]
                command += ["--model", ",".join(f"openai-api/mock/{name}" for name in names)]
                command += ["--max-connections", str(options.concurrency), "--max-tasks", str(options.models)]
            environment = {**os.environ, "MOCK_BASE_URL": url, "MOCK_API_KEY": "none", "XDG_DATA_HOME": folder}
            began, pipe = time.perf_counter(), asyncio.subprocess.PIPE
            process = await asyncio.create_subprocess_exec(
                sys.executable, *command, cwd=folder, env=environment, stdout=pipe, stderr=pipe
            )
            output = await process.communicate()
    if process.returncode or not agent.samples:
        raise SystemExit(b"\n".join(output).decode())
    return agent.samples / (agent.last - agent.first), time.perf_counter() - began


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=6)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--concurrency", type=int, default=16, help="for each model")
    parser.add_argument("--budget", help="for esel, such as 25%%; it then runs only the samples that it chooses")
    parser.add_argument("--repeats", type=int, default=3)
    options, ratios = parser.parse_args(), []
    for _ in range(options.repeats):
        (ours, our_time), (theirs, their_time) = [await measure(tool, options) for tool in ("esel", "inspect")]
        ratios.append(ours / theirs)
        print(
            f"esel {ours:.1f} a second ({our_time:.0f} s), inspect eval {theirs:.1f} ({their_time:.0f} s)", flush=True
        )
    print(f"median ratio {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    asyncio.run(main())
