"""What switching models costs on one real GPU, and whether woken, swapped and shared engines answer as fresh ones do.

    python scripts/benchmarks/gpu_switching.py --small FOLDER --large FOLDER --work FOLDER

It needs vLLM, and no network. Each model's folder needs only a Llama's config.json and a tokenizer with a chat
template: the weights are random, and are written under --work, which needs room for two of the large model and six of
the small. The grid is bare vLLM, in a process of its own for each model. The exit status is 1 if replies differ.
`--on-cpu` rehearses it on vLLM's CPU build, with a GPU that is only declared. Its times then mean nothing.
"""

import argparse
import asyncio
import json
import multiprocessing
import os
import shutil
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import Any

import esel
from esel.core.calls import Answer, Request
from esel.live.spending.cap import SpendingCap
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.backends import set_environment
from esel.models.replicas.replica_set import ReplicaSet
from esel.models.replicas.scheduler import ReplicaScheduler
from esel.store.ledger import Ledger, ledger_path
from tests.support.checkpoints import adapter, plain_weights_plugin, random_checkpoint

PARTS = ("turns", "fine-tunes", "adapters", "throughput")
ON_CPU = {"enforce_eager": True, "kv_cache_memory_bytes": 1 << 28, "gpu_memory_utilization": 0.1, "max_num_seqs": 16}
TWO_PROMPTS = {"bare": "{{ question }}", "other": "1 {{ question }}"}  # so that there is something to choose
AGREEMENT = 0.75  # of replies' first words. Rounding depends on the batch, and random weights leave many near ties.
Row = tuple[str, str, bool]  # what was measured, the figure, and whether the replies were right


def question(number: int) -> str:
    """About a hundred tokens, which differ from the first to the last."""
    return " ".join(str((number + 1) * 7919 * (place + 3) % 1000) for place in range(24)) + f" #{number}"


def sampling(tokens: int) -> dict[str, Any]:
    return {"temperature": 0, "max_tokens": tokens, "ignore_eos": True}


def bare_vllm(model: dict[str, Any], tasks: int, lengths: list[int]) -> list[tuple[float, list[str]]]:
    """For each length of reply, the seconds that all the tasks took, and the replies."""
    os.dup2(2, 1)  # vLLM logs to standard output
    from vllm import LLM, SamplingParams
    from vllm.lora.request import LoRARequest

    lora = LoRARequest("adapter", 1, model["lora"]) if "lora" in model else None
    options = {"max_num_batched_tokens": 8192, "max_num_seqs": 256, "enable_lora": bool(lora), **model["engine"]}
    engine, found = LLM(model["model"], **options), []
    chats = [[{"role": "user", "content": question(number)}] for number in range(tasks)]
    for tokens in lengths:
        engine.reset_prefix_cache()
        began = time.monotonic()
        outputs = engine.chat(chats, SamplingParams(**sampling(tokens)), use_tqdm=False, lora_request=lora)
        found.append((time.monotonic() - began, [each.outputs[0].text for each in outputs]))
    engine.llm_engine.engine_core.shutdown()
    return found


def fresh(model: dict[str, Any], tasks: int, lengths: list[int]) -> list[tuple[float, list[str]]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(bare_vllm, model, tasks, lengths).result()


class Bench:
    """Owns the work folder, and the settings that every model shares."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments, self._work, self._tasks = arguments, Path(arguments.work).resolve(), arguments.tasks
        self._engine = {"max_model_len": 1024, **(ON_CPU if arguments.on_cpu else {})}

    def _model(self, size: str, seed: int, **keys: object) -> dict[str, Any]:
        if not (folder := self._work / f"{size}-{seed}").exists():
            random_checkpoint(getattr(self._arguments, size), folder, seed)
        return {"backend": "vllm", "model": str(folder), "engine": self._engine, "replicas": 1, **keys}

    def _config(self, name: str, models: list[dict[str, Any]], tokens: int, **settings: object) -> Path:
        shutil.rmtree(folder := self._work / name, ignore_errors=True)
        folder.mkdir(parents=True)
        tasks = [{"id": number, "question": question(number), "answer": "1"} for number in range(self._tasks)]
        (folder / "tasks.json").write_text(json.dumps(tasks))
        config = {
            "tasks": "tasks.json",
            "k": 1,
            "holdout": 0,
            "models": {f"m{number}": model for number, model in enumerate(models)},
            "prompts": {"bare": "{{ question }}"},
            "sampling": sampling(tokens),
            "grader": {"type": "contains", "gold": "answer"},
        }
        (folder / "config.yaml").write_text(json.dumps(config | settings))
        return folder / "config.yaml"

    def turns(self) -> Iterator[Row]:
        """Two compiled engines on one GPU, under esel's scheduler. Each one's first turn is that of a fresh engine."""
        from esel_actors.cluster import connected
        from esel_actors.coordinator import Driver

        keys = {"share_engine": False, "engine": {"enforce_eager": False} | self._engine}
        workload = ConfigWorkload(self._config("turns", [self._model("large", n, **keys) for n in (0, 1)], 16), {})

        async def take_turns() -> tuple[list[float], list[str | None], list[str]]:
            with connected() as versions:
                cap, roster = SpendingCap(Ledger(None), workload, durable=False), workload.roster
                scheduler = ReplicaScheduler(roster, Driver.of(roster).cluster(roster, versions), cap, cap.gpu_use)
                scheduler.open()
                times, replies = [], []
                try:
                    for turn in range(8):
                        replies.append(await reply_of(scheduler.replica_sets[f"m{turn % 2}"], turn))
                        times.append(time.monotonic())
                finally:
                    await scheduler.close()
                return [after - before for before, after in pairwise(times)], replies, scheduler.notes

        gaps, replies, notes = asyncio.run(take_turns())
        are_right = replies == replies[:2] * 4 and replies[0] != replies[1] and not notes
        yield "From one model's last reply to the next one's first: the other's start", f"{gaps[0]:.1f} s", True
        yield "The same, for a second turn after the other's first sleep", f"{gaps[1]:.2f} s", True
        yield "The same, for later turns, at most", f"{max(gaps[2:]):.2f} s", True
        yield "Woken engines' replies equal their first ones", " ".join([str(are_right), *notes]), are_right

    def fine_tunes(self) -> Iterator[Row]:
        yield from self._whole_run("fine-tunes", [self._model("small", n) for n in range(self._arguments.fine_tunes)])

    def adapters(self) -> Iterator[Row]:
        base, models = self._model("small", 0), []
        for seed in range(self._arguments.adapters):
            shutil.rmtree(folder := self._work / f"adapter-{seed}", ignore_errors=True)
            models.append(base | {"lora": adapter(Path(base["model"]), folder, seed, scale=0.2)})
        yield from self._whole_run("adapters", models)

    def _whole_run(self, name: str, models: list[dict[str, Any]]) -> Iterator[Row]:
        """The grid may be timed on only the last models, and scaled."""
        config = self._config(name, models, 16, budget=self._arguments.budget)
        result, began = esel.run(config, out=config.parent / "out"), time.monotonic()
        sampled = range(len(models))[-self._arguments.grid_models :]
        own = {f"m{number}/bare": fresh(models[number], self._tasks, [16])[0][1] for number in sampled}
        grid = (time.monotonic() - began) * len(models) / len(sampled)
        ours, starts = (sum(getattr(model, key) for model in result.models) for key in ("gpu_hours", "loads"))
        figure = f"{3600 * ours:.0f} s, in {starts} starts, against {grid:.0f} s: {grid / 3600 / ours:.1f} times less"
        yield f"{len(models)} {name}, with the grid timed on {len(sampled)}", figure, True
        with closing(Ledger.snapshot(ledger_path(config.parent / "out"))) as ledger:
            stored = ledger.ask("SELECT candidate, task, text FROM answers")
        for candidate in own:
            replies = [(int(task), text) for each, task, text in stored if each == candidate]
            alike = {each: sum(text.split()[:1] == own[each][n].split()[:1] for n, text in replies) for each in own}
            whole, mine = sum(text == own[candidate][n] for n, text in replies), alike.pop(candidate)
            others = max(alike.values(), default=0)
            figure = f"of {len(replies)}, {whole} are equal and {mine} begin alike; {others} begin as another model's"
            is_right = mine >= AGREEMENT * len(replies) and mine > others
            yield f"Replies of {candidate} against a fresh engine's", figure, is_right

    def throughput(self) -> Iterator[Row]:
        model, lengths = (
            self._model("large", 0, engine={"enforce_eager": False} | self._engine),
            self._arguments.lengths,
        )
        for tokens, (seconds, _) in zip(lengths, fresh(model, self._tasks, lengths), strict=True):
            config = self._config("throughput", [model], tokens, method="erm", prompts=TWO_PROMPTS)
            (usage,) = esel.run(config, out=config.parent / "out").models
            ours, bare = usage.calls / (usage.answering_seconds + usage.idle_seconds), self._tasks / seconds
            figure = f"{ours:.1f} against {bare:.1f}: {ours / bare:.0%}, over {usage.calls} calls"
            yield f"Requests a second with replies of {tokens} tokens, esel against bare vLLM", figure, True


async def reply_of(model: ReplicaSet, call: int) -> str | None:
    calls = [(call, Request([{"role": "user", "content": question(0)}], sampling(16)))]
    while not model.set_backlog(1):
        await model.exchange([], 0.5)
    while not (finished := await model.exchange(calls, 0.5)):
        calls = []
    model.set_backlog(0)
    ((_, answer),) = finished
    assert isinstance(answer, Answer), answer
    return answer.text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("small", "large", "work"):
        parser.add_argument(f"--{name}", type=Path, required=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    for name, default in {"tasks": 4000, "fine-tunes": 6, "adapters": 12, "grid-models": 12}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--lengths", type=int, nargs="+", default=[16, 400])
    parser.add_argument("--budget", default="10%")
    parser.add_argument("--on-cpu", action="store_true")
    arguments = parser.parse_args()
    set_environment()
    if arguments.on_cpu:
        shutil.rmtree(plugin := arguments.work.resolve() / "plugin", ignore_errors=True)
        os.environ["PYTHONPATH"] = os.pathsep.join([str(plain_weights_plugin(plugin)), *sys.path])
        sys.path.append(str(plugin))
    import torch

    from esel_actors.cluster import connected

    print("A rehearsal on a CPU." if arguments.on_cpu else f"On {torch.cuda.get_device_name()}.", end="\n\n")
    print("| Measure | Result |\n| --- | --- |")
    bench, are_right = Bench(arguments), True
    with connected(num_gpus=1):
        for part in arguments.parts:
            for what, figure, is_right in getattr(bench, part.replace("-", "_"))():
                print(f"| {what} | {figure}{'' if is_right else ' (WRONG)'} |", flush=True)
                are_right &= is_right
    sys.exit(not are_right)


if __name__ == "__main__":
    main()
