"""Simulated GPU hours of `budgeted` at 10%, against the full grid with each model loaded once.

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
from tests.support.simulation import Simulation

K, PROMPTS, TASKS, GROUPS, GPUS, LOAD_SECONDS = 3, 20, 2000, 10, 8, 120


def skills(models: int, seed: int) -> NDArray[np.bool_]:
    """Models x prompts x tasks. Models differ more than prompts do, and each is better at some groups of tasks."""
    normal, groups = np.random.default_rng(seed).normal, np.arange(TASKS) % GROUPS
    model = normal(0, 0.7, (models, 1, 1)) + normal(0, 1, (models, 1, GROUPS))[..., groups]
    prompt = normal(0, 0.3, (models, PROMPTS, 1)) + normal(0, 0.3, (models, PROMPTS, GROUPS))[..., groups]
    luck = normal(0, 1, (models, 1, TASKS)) + normal(0, 0.7, (models, PROMPTS, TASKS))
    return model + prompt + luck > normal(1, 1.5, TASKS)


def write_workload(folder: Path, models: int, **settings: object) -> ConfigWorkload:
    (folder / "tasks.json").write_text(json.dumps([{"id": task, "gold": "yes"} for task in range(TASKS)]))
    config = {
        "tasks": "tasks.json",
        "k": K,
        "budget": "10%",
        "models": {f"m{number}": {"backend": "vllm", "model": f"m{number}"} for number in range(models)},
        "prompts": {f"p{number}": f"{number} {{{{ id }}}}" for number in range(PROMPTS)},
        "grader": {"type": "exact", "gold": "gold"},
    }
    (folder / "config.yaml").write_text(json.dumps(config | settings))
    return ConfigWorkload(folder / "config.yaml", {})


def simulate(models: int, replies: str, schedule: str, holdout: float, seed: int) -> dict[str, float]:
    solved = skills(models, seed)
    tokens = reply_tokens(solved, seed, replies)

    def cell(model: str, request: Request) -> tuple[int, ...]:
        return int(model[1:]), *map(int, request.messages[0]["content"].split())

    with tempfile.TemporaryDirectory() as folder:
        workload = write_workload(Path(folder), models, schedule=schedule, holdout=holdout, seed=seed)
    node = Node("node", GPUS, GPUS)
    cluster = Simulation(workload, [node], lambda *call: Answer("yes" if solved[cell(*call)] else "no"), LOAD_SECONDS)
    cluster.tokens = lambda *call: float(tokens[cell(*call)])
    result = cluster.run()
    table = solved.reshape(-1, TASKS)
    rows = [PROMPTS * int(model[1:]) + int(prompt[1:]) for model, prompt in (n.split("/") for n in result.committee)]
    return {
        "grid": sum(LOAD_SECONDS + seconds_for_all(own) for own in tokens) / 3600,
        "held": sum(model.gpu_hours for model in result.models),
        "minutes": cluster.seconds / 60,
        "loads": cluster.loads.total(),
        "regret": 100 * (esel.optimum(table, K).value - esel.objectives.coverage(table, rows)),
        "checked": result.holdout.tasks if result.holdout else 0,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, nargs="+", default=[5, 30])
    parser.add_argument("--replies", nargs="+", choices=REPLIES, default=list(REPLIES))
    parser.add_argument("--schedules", nargs="+", default=["async", "rounds"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    parser.add_argument("--holdout", type=float, default=0)
    arguments = parser.parse_args()
    print(f"Simulated, on {GPUS} GPUs; means over {len(arguments.seeds)} seeds.\n")
    print("| Models | Replies | Schedule | Loads | Minutes | Held out | Regret | GPU hours: grid, esel | Times fewer |")
    print("| --- " * 9 + "|")
    for schedule, models, replies in itertools.product(arguments.schedules, arguments.models, arguments.replies):
        runs = [simulate(models, replies, schedule, arguments.holdout, seed) for seed in arguments.seeds]
        mean = {key: statistics.fmean(run[key] for run in runs) for key in runs[0]}
        effort = [f"{mean[key]:.0f}" for key in ("loads", "minutes", "checked")]
        hours = [f"{mean['grid']:.2f}, {mean['held']:.2f}", f"{mean['grid'] / mean['held']:.2f}"]
        print(
            "|", " | ".join([str(models), replies, schedule, *effort, f"{mean['regret']:.2f}", *hours]), "|", flush=True
        )


if __name__ == "__main__":
    main()
