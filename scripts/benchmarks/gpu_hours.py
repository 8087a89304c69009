"""Simulated GPU hours of `budgeted` at 10%, against the full grid on a fresh engine for each model.

    .venv/bin/python scripts/benchmarks/gpu_hours.py

The selector, the ledger and the placement are esel's own. The engines, the clock and the models' skills are synthetic.
"""

import argparse
import itertools
import json
import statistics
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import esel
from esel.core.calls import Answer, Request
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.replicas.placement import Node
from tests.support.batching import REPLIES, reply_tokens, seconds_for_all
from tests.support.simulation import Hardware, Simulation

K, PROMPTS, TASKS, GROUPS, GPUS = 3, 20, 2000, 10, 8
CASES = ("fine-tunes:short", "models:short", "models:long")
COLUMNS = ("Starts", "Switches", "Minutes", "Starting", "Answering", "Idle", "Grid", "esel")


def skills(models: int, seed: int) -> NDArray[np.bool_]:
    """Models x prompts x tasks. Models differ more than prompts do, and each is better at some groups of tasks."""
    normal, groups = np.random.default_rng(seed).normal, np.arange(TASKS) % GROUPS
    model = normal(0, 0.7, (models, 1, 1)) + normal(0, 1, (models, 1, GROUPS))[..., groups]
    prompt = normal(0, 0.3, (models, PROMPTS, 1)) + normal(0, 0.3, (models, PROMPTS, GROUPS))[..., groups]
    luck = normal(0, 1, (models, 1, TASKS)) + normal(0, 0.7, (models, PROMPTS, TASKS))
    return model + prompt + luck > normal(1, 1.5, TASKS)


def write_workload(folder: Path, kind: str, models: int, **settings: object) -> ConfigWorkload:
    (folder / "tasks.json").write_text(json.dumps([{"id": task, "gold": "yes"} for task in range(TASKS)]))
    names = [f"m{number}" for number in range(models)]
    weights = {name: {"model": "base", "lora": name} if kind == "adapters" else {"model": name} for name in names}
    config = {
        "tasks": "tasks.json",
        "k": K,
        "models": {name: {"backend": "vllm", **weights[name]} for name in names},
        "prompts": {f"p{number}": f"{number} {{{{ id }}}}" for number in range(PROMPTS)},
        "grader": {"type": "exact", "gold": "gold"},
    }
    (folder / "config.yaml").write_text(json.dumps(config | settings))
    return ConfigWorkload(folder / "config.yaml", {})


def simulate(kind: str, replies: str, models: int, seed: int, **settings: object) -> dict[str, float]:
    """`kind` says what the models are to one another: fine-tunes or adapters of one base, or just models."""
    solved = skills(models, seed)
    tokens, hardware = reply_tokens(solved, seed, replies), Hardware()

    def cell(model: str, request: Request) -> tuple[int, ...]:
        return int(model[1:]), *map(int, request.messages[0]["content"].split())

    with tempfile.TemporaryDirectory() as folder:
        sampling = {"max_tokens": REPLIES[replies][1]}
        workload = write_workload(Path(folder), kind, models, seed=seed, sampling=sampling, **settings)
    cluster = Simulation(
        workload, [Node("node", GPUS, GPUS)], lambda *call: Answer("yes" if solved[cell(*call)] else "no")
    )
    cluster.tokens, cluster.hardware = lambda *call: float(tokens[cell(*call)]), hardware
    cluster.families = dict.fromkeys(workload.roster.models, "base") if kind == "fine-tunes" else {}
    result = cluster.run()
    table = solved.reshape(-1, TASKS)
    rows = [PROMPTS * int(model[1:]) + int(prompt[1:]) for model, prompt in (n.split("/") for n in result.committee)]
    answering = sum(map(seconds_for_all, tokens))
    switch = {"fine-tunes": hardware.reload, "adapters": 0}.get(kind, hardware.plain_start - hardware.imports)
    return {
        "Starts": cluster.loads.total(),
        "Switches": sum(model.switches for model in result.models),
        "Minutes": cluster.seconds / 60,
        "Starting": sum(model.starting_seconds for model in result.models),
        "Answering": sum(model.answering_seconds for model in result.models),
        "Idle": sum(model.idle_seconds for model in result.models),
        "Grid": answering + models * hardware.plain_start,
        "esel": 3600 * sum(model.gpu_hours for model in result.models),
        "switching": answering + hardware.plain_start + (models - 1) * switch,
        "regret": 100 * (esel.optimum(table, K).value - esel.objectives.coverage(table, rows)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="+", default=CASES, help="fine-tunes, adapters or models, then :short or :long"
    )
    parser.add_argument("--models", type=int, nargs="+", default=[30])
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    parser.add_argument("--schedule", default="async")
    parser.add_argument("--budget", default="10%")
    parser.add_argument("--holdout", type=float, default=0)
    arguments = parser.parse_args()
    settings = {key: getattr(arguments, key) for key in ("schedule", "budget", "holdout")}
    print(f"Simulated, on {GPUS} GPUs, in GPU seconds; means over {len(arguments.seeds)} seeds.\n")
    heading = ["Models", "Replies", *COLUMNS, "Regret", "Times less", "Than a grid that switches"]
    print("|", " | ".join(heading), "|\n" + "| --- " * len(heading) + "|")
    for models, (kind, replies) in itertools.product(arguments.models, (each.split(":") for each in arguments.cases)):
        runs = [simulate(kind, replies, models, seed, **settings) for seed in arguments.seeds]
        mean = {key: statistics.fmean(run[key] for run in runs) for key in runs[0]}
        ratios = [mean["regret"], mean["Grid"] / mean["esel"], mean["switching"] / mean["esel"]]
        cells = [f"{models} {kind}", replies, *(f"{mean[key]:,.0f}" for key in COLUMNS), *(f"{x:.2f}" for x in ratios)]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
