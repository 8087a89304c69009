"""Simulated speed against the full grid and regret under each schedule, and regret under a budget in dollars.

    .venv/bin/python scripts/benchmarks/schedules.py

Needs ESEL_DATA. The engines, the reply lengths and the clock are synthetic.
"""

import argparse
import time
from collections.abc import Callable
from statistics import fmean, geometric_mean
from typing import Any

import numpy as np

import esel
from common import read
from esel import objectives
from tests.support.batching import MAX_BATCH, BatchingEngine, reply_tokens, seconds_for_all
from tests.support.simulation import on_scaled_clock
from trials import scores_of

K, ENGINES = 3, 5
TIMED = ("swebench-verified", "aslib-sat12-hand-solved", "synthetic-specialists")
COMPARED = {  # under both schedules
    "hard": ("TUMLU's largest complete block", "RewardBench, the weaker half", "Synthetic, 7 topics"),
    "untuned": ("MMLU-Pro, every sixth task", "GSM8K", "RouterBench"),
}
OTHERS: dict[str, Callable[[], Any]] = {
    "MMLU-Pro, every sixth task": lambda: read("mmlu-pro").scores[:, ::6],
    "GSM8K": lambda: read("zeroeval-gsm8k", "answers").scores,
    "RouterBench": lambda: read("routerbench-three", "routed").scores,
}
PRICED = ("zeroeval-math-l5", "zeroeval-gsm8k", "medagents-methods")
RUNS: dict[str, dict[str, Any]] = {
    "async": {"budget": "10%", "schedule": "async"},
    "rounds": {"budget": "10%", "schedule": "rounds"},
    "greedy-async": {"method": "adaptive-greedy", "epsilon": 1, "schedule": "async"},
    "greedy-rounds": {"method": "adaptive-greedy", "epsilon": 1, "schedule": "rounds"},
}


def regret(table: Any, committee: list[int]) -> float:
    return 100 * (esel.optimum(table, K).value - objectives.coverage(table, committee))


def shuffled(name: str, seed: int) -> Any:
    rng, scores = np.random.default_rng(seed), OTHERS[name]() if name in OTHERS else scores_of(name)[0]
    return scores[rng.permutation(len(scores))][:, rng.permutation(scores.shape[1])] > 0


def summary(regrets: Any) -> str:
    """Of tables x seeds."""
    error = np.sqrt(np.var(regrets, axis=1, ddof=1).sum() / len(regrets[0])) / len(regrets)
    return f"regret {np.mean(regrets):.2f} ± {error:.2f} {np.mean(regrets, axis=1).round(2)}"


def in_rounds(name: str, seed: int) -> float:
    """The regret, which under `rounds` does not depend on the clock."""
    table = shuffled(name, seed)
    return regret(table, esel.replay(table, K, budget="10%", holdout=0, seed=seed).committee)


def against_the_grid(name: str, seed: int, settings: dict[str, Any]) -> tuple[float, float, float]:
    """How many times faster than the grid, the regret, and the share of the grid's calls."""
    table = shuffled(name, seed)
    tokens = reply_tokens(table, seed)

    async def select() -> tuple[esel.Result, float]:
        engines, began = [BatchingEngine() for _ in range(ENGINES)], time.monotonic()

        async def solves(task: int, row: int) -> bool:
            await engines[row % ENGINES].generate(tokens[row, task])
            return bool(table[row, task])

        options = {"holdout": 0, "seed": seed, "concurrency": ENGINES * MAX_BATCH, **settings}
        result = await esel.aselect(range(len(table)), range(table.shape[1]), K, solves=solves, **options)
        return result, time.monotonic() - began

    result, seconds = on_scaled_clock(select())
    grid = max(seconds_for_all(tokens[engine::ENGINES]) for engine in range(ENGINES))
    assert result.calls
    return grid / seconds, regret(table, result.committee), result.calls.spent / table.size


def for_dollars(name: str, seed: int) -> float:
    """At 5% of the grid's dollars, with each call at its candidate's mean cost."""
    stored = read(name, "answers")
    rng, means = np.random.default_rng(seed), stored.mean_costs()
    assert means is not None
    rows = rng.permutation(len(means))
    table, costs = stored.scores[rows][:, rng.permutation(len(stored.tasks))], means[rows].tolist()
    result = esel.select(
        range(len(table)),
        range(table.shape[1]),
        K,
        solves=lambda task, row: esel.Outcome(float(table[row, task]), cost=costs[row]),
        budget=f"${0.05 * sum(costs) * table.shape[1]:.6f}",
        max_call_cost=max(costs),
        holdout=0,
        seed=seed,
    )
    return regret(table, result.committee)


def timed(label: str, names: tuple[str, ...], seeds: range, settings: dict[str, Any]) -> None:
    runs = np.array([[against_the_grid(name, seed, settings) for seed in seeds] for name in names])
    speeds = [geometric_mean(table[:, 0]) for table in runs]
    print(
        f"{label}: {geometric_mean(speeds):.2f}x the grid {np.round(speeds, 2)}, {summary(runs[..., 1])}, "
        f"{fmean(runs[..., 2].ravel()):.0%} of the calls",
        flush=True,
    )


def main() -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), [*RUNS, *COMPARED, "dollars"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for part in arguments.parts:
        if part == "dollars":
            print(f"dollars: {summary([[for_dollars(name, seed) for seed in seeds] for name in PRICED])}")
        elif names := COMPARED.get(part):
            timed(f"{part}, async", names, seeds, RUNS["async"])
            print(f"{part}, rounds: {summary([[in_rounds(name, seed) for seed in seeds] for name in names])}")
        else:
            timed(part, TIMED, seeds, RUNS[part])


if __name__ == "__main__":
    main()
