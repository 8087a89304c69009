"""What `esel challenge` costs and how well it decides, with public tables replayed as models.

    .venv/bin/python scripts/benchmarks/challenge.py

A committee of 3 is chosen on a tenth of the grid, from the weaker half of a table's candidates. It is then challenged
by a stronger model (the best of all) or by one of its own kind (the median, which is left out at first).
"""

import argparse
import json
import statistics
import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import esel
from common import load
from esel.core.budget import Budget
from esel.core.calls import Answer, Request
from esel.live.history import as_challenge
from esel.live.workloads.from_config import ConfigWorkload
from esel.objectives import coverage
from esel.store.ledger import Ledger
from tests.support.simulation import Simulation

K, MOST_TASKS = 3, 2000
TABLES = ("swebench-verified", "aslib-sat12-hand-solved", "mmlu-pro", "synthetic-specialists")


def workload_of(folder: Path, rows: list[int], tasks: int, seed: int) -> ConfigWorkload:
    (folder / "tasks.json").write_text(json.dumps([{"id": task, "gold": "yes"} for task in range(tasks)]))
    model = {"backend": "openai", "base_url": "http://simulated.invalid/v1", "concurrency": 256}
    config = {
        "tasks": "tasks.json",
        "k": K,
        "seed": seed,
        "budget": "10%",
        "models": {str(row): {**model, "model": str(row)} for row in rows},
        "prompts": {"p": "{{ id }}"},
        "grader": {"type": "exact", "gold": "gold"},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    return ConfigWorkload(folder / "config.yaml", {})


def trial(table: NDArray[np.float64], pool: list[int], new: int, budget: str, seed: int) -> dict[str, float]:
    calls, tasks = Counter[int](), table.shape[1]

    def reply(model: str, request: Request) -> Answer:
        calls[int(model)] += 1
        return Answer("yes" if table[int(model), int(request.messages[0]["content"])] == 1 else "no")

    def choose(workload: ConfigWorkload) -> tuple[list[int], esel.Result]:
        calls.clear()
        result = Simulation(workload, [], reply, 0, 1e6).run(ledger)
        return [int(name.partition("/")[0]) for name in result.committee], result

    with tempfile.TemporaryDirectory() as scratch, closing(Ledger(None)) as ledger:
        old, _ = choose(workload_of(Path(scratch), pool, tasks, seed))
        first, whole = calls.total(), workload_of(Path(scratch), [*pool, new], tasks, seed)
        chosen, result = choose(as_challenge(ledger, whole, [str(new)], Budget.parse(budget)))
    switched, before = bool(result.switch and result.switch.advised), coverage(table, old)
    best = max(coverage(table, [new if row == out else row for row in old]) for out in old)
    gain = switched * (coverage(table, chosen) - before)
    return {
        "first": first,
        "calls": calls.total(),
        "own": calls[new],
        "switched": switched,
        "harmed": gain < 0,
        "gain": 100 * gain,
        "possible": 100 * max(0, best - before),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=TABLES)
    parser.add_argument("--budget", default="100%")
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    arguments = parser.parse_args()
    print(
        "| Table | Challenger | First run's calls | Challenge's calls | To the challenger | Switched | Gain, of best |"
    )
    print("| --- " * 7 + "|")
    harmed = 0.0
    for name in arguments.tables:
        table = load(name)
        table = table[:, np.random.default_rng(0).permutation(table.shape[1])[:MOST_TASKS]]
        order = np.argsort(np.nansum(table, axis=1), kind="stable").tolist()
        for kind, new in (("best", order[-1]), ("median", order[len(order) // 2])):
            runs = [trial(table, order[: len(order) // 2], new, arguments.budget, seed) for seed in arguments.seeds]
            mean = {key: statistics.fmean(run[key] for run in runs) for key in runs[0]}
            harmed += sum(run["harmed"] for run in runs)
            print(
                f"| {name} | {kind} | {mean['first']:,.0f} | {mean['calls']:,.0f} | {mean['own'] / mean['calls']:.0%} "
                f"| {mean['switched'] * len(runs):.0f} of {len(runs)} | {mean['gain']:.1f} of {mean['possible']:.1f} |",
                flush=True,
            )
    print(f"Switches that lowered the coverage: {harmed:.0f}")


if __name__ == "__main__":
    main()
