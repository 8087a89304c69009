"""Stands in for vLLM, around the synthetic engine, in Ray workers that have this folder on their path.

The modules beside this one have the paths and names that vLLM 0.32 has, and no others.
Its engine options are `load_seconds`, `calls_a_second`, `sleeper_share` (of a GPU's memory, which a sleeper keeps),
`log` (a folder in which each process notes what it does), and `fails_with` (an error that it logs while loading).

It answers by the weights that it holds, or by those that filled its prefix cache for that prompt. They are mN, either
by the model's name or by what its folder or adapter holds. A file in `log` named fault-STEP makes that step go wrong
once: it says `raise`, `die`, or `ignore` for a step that does nothing and reports success.
"""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from types import SimpleNamespace as Bag

import pynvml
import ray

from esel.core.hashing import uniform
from tests.support.engine import TimedEngine, reply_of, weights_at

SPOILT = "NaN"


class Engine:
    """Also the layers that serve chats, completions and adapters."""

    def __init__(self, arguments):
        self._arguments, self._timed = arguments, TimedEngine(arguments.load_seconds, arguments.calls_a_second)
        self.vllm_config = Bag(structured_outputs_config=Bag(reasoning_parser=""))
        self._gpus = os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(",", " ").split()
        self._weights, self._asleep, self._adapters, self._prefixes = weights_at(arguments.model), set(), {}, {}
        self._core = subprocess.Popen(["sleep", "3600"])  # vLLM's engine is a child process too
        if extension := arguments.worker_extension_cls.rpartition(".")[0]:
            self._step("import")
            subprocess.run([sys.executable, "-c", f"import {extension}"], check=True)
        self._step("load", token=os.environ.get("HF_TOKEN", "")[-4:], options=vars(arguments))
        self._take_memory(arguments.gpu_memory_utilization, ValueError("Free memory on device is less than desired"))
        time.sleep(self._timed.load_seconds)
        if cause := arguments.fails_with:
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
        line = {"event": event, "at": time.time(), "model": self._weights, "gpus": self._gpus, **where}
        with Path(self._arguments.log, f"{where['host']}-{os.getpid()}.jsonl").open("a") as file:
            print(json.dumps(line | details | {"pid": os.getpid(), "core": self._core.pid}), file=file)

    def _step(self, step, **details):
        """Whether to carry it out."""
        fault, path = None, Path(self._arguments.log, f"fault-{step}")
        with suppress(OSError):
            fault = path.rename(path.with_name(f"used-{step}")).read_text()
        self._note(step, fault=fault, **details)
        if fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "raise" or self.errored:
            raise RuntimeError(f"CUDA error in {step}")
        return not fault

    def _take_memory(self, share, error):
        if not all(pynvml.hold(gpu, self._core.pid, share) for gpu in self._gpus):
            self._note("out of memory")
            raise error

    async def sleep(self, level):
        if self._asleep or not self._step("sleep", level=level):
            return
        self._asleep, self._prefixes = {"weights", "kv_cache"}, {}
        if self._arguments.enable_sleep_mode:
            self._take_memory(self._arguments.sleeper_share, None)
            self._weights = self._weights if level == 1 else SPOILT

    async def wake_up(self, tags=None):
        if "weights" in self._asleep and not self._step("wake"):
            self._weights = SPOILT
        self._take_memory(self._arguments.gpu_memory_utilization, RuntimeError("CUDA error: out of memory"))
        self._asleep -= set(tags or self._asleep)

    async def is_sleeping(self):
        return bool(self._asleep)

    async def reset_prefix_cache(self):
        self._prefixes = {}
        return True

    async def collective_rpc(self, method, args=(), kwargs=None):
        assert "weights" not in self._asleep
        assert self._arguments.worker_extension_cls or not method.startswith("esel")
        if method == "reload_weights" and self._step("reload", to=(new := weights_at(kwargs["weights_path"]))):
            self._weights = new
        if method == "esel_spoil_weights" and self._step("spoil"):
            self._weights = SPOILT
        if method == "esel_missing_weights":
            return [[] if weights_at(Path(args[0][0]).parent) == self._weights else ["the start of weight"]]
        return [
            {"esel_spoilt_weights": ["weight"] * (self._weights == SPOILT), "esel_weight_bytes": 16}.get(method, True)
        ]

    async def load_lora_adapter(self, request):
        config = Path(request.lora_path, "adapter_config.json")
        if not (self._arguments.enable_lora and config.exists()):
            return Bag(error=Bag(message=f"No adapter found for {request.lora_path}"))
        if (rank := json.loads(config.read_text())["r"]) > self._arguments.max_lora_rank:
            return Bag(error=Bag(message=f"LoRA rank {rank} is greater than max_lora_rank"))
        self._adapters[request.lora_name] = weights_at(request.lora_path)
        return "Success"

    async def create_completion(self, request):
        value = float(SPOILT) if self._weights == SPOILT else -9 * uniform(0, self._weights, request.prompt)
        return Bag(choices=[Bag(logprobs=Bag(token_logprobs=[None, value]))])

    async def create_chat_completion(self, request):
        assert not self._asleep, "vLLM would hold this request until it woke"
        await self._timed.generate()
        if self.errored:
            raise RuntimeError("EngineCore encountered an issue")
        prompt = "\n".join(message["content"] for message in request.messages)
        weights = self._adapters[request.model] if request.model else self._weights
        weights = self._prefixes.setdefault((request.model, request.cache_salt, prompt), weights)
        self._note("answer", model=weights)
        choice = {"message": {"content": reply_of(weights, prompt)}, "finish_reason": "stop"}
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
    state.openai_serving_chat = state.openai_serving_completion = state.openai_serving_models = engine


def create_error_response(error):
    return Bag(model_dump=lambda: {"error": {"message": str(error), "code": 500}})


class ChatCompletionRequest(Bag):
    model_extra = cache_salt = None


CompletionRequest = LoadLoRAAdapterRequest = Bag
