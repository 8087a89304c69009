"""Stands in for vLLM, around the synthetic engine, in Ray workers that have this folder on their path.

The modules beside this one have the paths and names that vLLM 0.32 has, and no others.
Its engine options are `load_seconds`, `calls_a_second`, `log` (a folder in which each process notes what it does),
and `fails_with` (an error that its engine's process logs while loading).
Model mN mostly solves the tasks whose number is N modulo 3, as the scripted endpoint's does.
"""

import dataclasses
import json
import os
import re
import subprocess
import time
from argparse import ArgumentParser
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace as Bag

import ray

from esel.core.hashing import uniform
from tests.support.engine import TimedEngine


@dataclasses.dataclass
class AsyncEngineArgs:
    model: str
    load_seconds: float
    calls_a_second: float
    log: str
    fails_with: str
    enable_prefix_caching: bool
    disable_log_stats: bool
    tensor_parallel_size: int
    distributed_executor_backend: str
    gpu_memory_utilization: float


class Engine:
    """Also the chat layer."""

    def __init__(self, arguments):
        self._arguments, self._timed = arguments, TimedEngine(arguments.load_seconds, arguments.calls_a_second)
        self.vllm_config = Bag(structured_outputs_config=Bag(reasoning_parser=""))
        self._core = subprocess.Popen(["sleep", "3600"])  # vLLM's engine is a child process too
        self._note("load", core=self._core.pid, token=os.environ.get("HF_TOKEN", "")[-4:], options=vars(arguments))
        time.sleep(self._timed.load_seconds)
        if cause := getattr(arguments, "fails_with", None):
            subprocess.run(["echo", f"(EngineCore pid=1) ERROR 01-01 00:00:00 [core.py:1] {cause}"])
            raise RuntimeError("Engine core initialization failed. See root cause above. Failed core proc(s): {}")
        self._note("loaded")

    async def get_supported_tasks(self):
        return ("generate",)

    @property
    def errored(self):
        return self._core.poll() is not None

    def _note(self, event, **details):
        where = {"node": ray.get_runtime_context().get_node_id(), "host": ray.util.get_node_ip_address()}
        line = {"event": event, "at": time.time(), "model": self._arguments.model, "gpus": ray.get_gpu_ids(), **where}
        with Path(self._arguments.log, f"{where['host']}-{os.getpid()}.jsonl").open("a") as file:
            print(json.dumps(line | details | {"pid": os.getpid()}), file=file)

    async def create_chat_completion(self, request):
        await self._timed.generate()
        if self.errored:
            raise RuntimeError("EngineCore encountered an issue")
        self._note("answer")
        model, prompt = self._arguments.model, "\n".join(message["content"] for message in request.messages)
        task = int(re.search(r"#(\d+)", prompt)[1])
        solved = uniform(0, model, prompt) < (0.85 if task % 3 == int(model[1:]) % 3 else 0.1)
        choice = {"message": {"content": f"It is {task}." if solved else "No idea."}, "finish_reason": "stop"}
        usage = {"prompt_tokens": len(prompt.split()), "completion_tokens": 3}
        return Bag(model_dump=lambda: {"choices": [choice], "usage": usage, "prompt_text": prompt})

    def shutdown(self):
        self._note("end")
        self._core.kill()


@asynccontextmanager
async def build_async_engine_client(arguments):
    engine = Engine(arguments)
    yield engine
    engine.shutdown()


async def init_app_state(engine, state, arguments, tasks):
    state.openai_serving_chat = engine


def create_error_response(error):
    return Bag(model_dump=lambda: {"error": {"message": str(error), "code": 500}})


def make_arg_parser(parser):
    return parser


class ChatCompletionRequest(Bag):
    model_extra = None


FlexibleArgumentParser, LoRAModulePath = ArgumentParser, Bag
