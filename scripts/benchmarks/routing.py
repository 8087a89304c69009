"""Routers and cascades on a signal, beside short programs written from their peers' papers. Needs ESEL_DATA.

Each is chosen on half of a table's tasks (at most 2,000), with no answers and no groups, and played on the other half.
A figure is its points against the first half's best single candidate, and its cost as a share of that one's.
"""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

import esel
from esel.core.outcomes import Floats, TaskLabel
from esel.core.policy import Policy
from esel.core.settings import Settings
from esel.tables.layout import Reading
from esel.tables.read import read_table
from esel.tables.replay import select_on_table
from esel.tables.table import Table
from routing_peers import Score, avengers_pro, frugal_gpt, nearest_neighbours

PRICED = ("paretobandit", "routerbench-three", "confident-qa")
ROUTED, SIGNALLED = (*PRICED, "routerdc-mix"), ("confident-qa", "mbpp-plus")
MOST_TASKS, SHARE = 2000, 0.25
K = {"accuracy": 5, "cost": 3}


@dataclass(frozen=True)
class Trial:
    seen: Table
    unseen: Table
    objective: str
    seed: int

    def play(self, policy: Policy | None) -> Score:
        assert policy
        table, rows = self.unseen, {name: row for row, name in enumerate(self.unseen.candidates)}
        texts, scores, spent = table.request_texts(), [], []

        def read(cell: tuple[int, int]) -> float:
            assert table.signals is not None
            spent.append(0 if table.signal_costs is None else table.signal_costs[cell])
            return float(table.signals[cell])

        def ask(column: int, name: str) -> esel.Reply:
            spent.append(costs_of(table)[rows[name], column])
            return esel.Reply(signal=partial(read, (rows[name], column)))

        for column, task in enumerate(table.tasks):
            scores.append(table.scores[rows[policy.choose(partial(ask, column), text=texts.get(task.id))], column])
        return float(np.mean(scores)), sum(spent) / len(scores)


def costs_of(table: Table) -> Floats:
    assert table.costs is not None
    return table.costs


@cache
def read(name: str) -> Table:
    """The tables under answers/ were not tuned on."""
    folder = Path(os.environ["ESEL_DATA"], "routed")
    folder = folder if (folder / f"{name}.parquet").exists() else folder.with_name("answers")
    table = read_table([folder / f"{name}.parquet"], Reading(tasks=folder / f"{name}-tasks.parquet"))
    costs = np.ones(table.scores.shape) if table.costs is None else table.costs
    return replace(table, tasks=[TaskLabel(task.id) for task in table.tasks], answers=None, costs=costs)


def trial(name: str, uses: str, objective: str, seed: int) -> Trial:
    table, shuffle = read(name), np.random.default_rng(seed).permutation
    table = table if "text" in uses else replace(table, requests={})
    table = table if "signal" in uses else replace(table, signals=None, signal_costs=None)
    rows, columns, half = shuffle(len(table.candidates)), shuffle(len(table.tasks)), len(table.tasks) // 2
    return Trial(table.part(rows, columns[: min(half, MOST_TASKS)]), table.part(rows, columns[half:]), objective, seed)


def on_table(data: Trial) -> Score:
    settings = Settings.model_validate({"k": K[data.objective], "objective": data.objective, "holdout": 0})
    feedback = "binary" if np.isin(data.seen.scores, (0, 1)).all() else "score"
    return data.play(select_on_table(data.seen, settings.model_copy(update={"seed": data.seed}), feedback).policy)


def for_dollars(data: Trial) -> Score:
    """Through `esel.select`, which is told no cost until it has paid it."""
    table, texts = data.seen, data.seen.request_texts()
    rows, reading = {name: row for row, name in enumerate(table.candidates)}, table.signal_costs

    def solves(task: int, name: str) -> esel.Outcome:
        cell = rows[name], task
        signal, signal_cost = (None if each is None else each[cell] for each in (table.signals, reading))
        return esel.Outcome(table.scores[cell], costs_of(table)[cell], signal=signal, signal_cost=signal_cost)

    whole = costs_of(table) + (0 if reading is None else reading)
    result = esel.select(
        table.candidates,
        range(len(table.tasks)),
        K[data.objective],
        solves=solves,
        objective=data.objective,
        feedback="binary" if np.isin(table.scores, (0, 1)).all() else "score",
        text=(lambda task: texts[table.tasks[task].id]) if texts else None,
        budget=f"${SHARE * whole.sum():.9f}",
        max_call_cost=whole.max(),
        holdout=0,
        seed=data.seed,
    )
    assert result.dollars
    assert result.dollars.spent <= SHARE * whole.sum() + 1e-8
    return data.play(result.policy)


def peer(method: Callable[[Table, Table, int, bool], Score], share: float, data: Trial) -> Score:
    """For a share of the dollars, it asks everyone on that share of the tasks."""
    seen = data.seen.part(np.arange(len(data.seen.candidates)), np.arange(int(share * len(data.seen.tasks))))
    return method(seen, data.unseen, K[data.objective], data.objective == "cost")


def methods(uses: str, share: float) -> dict[str, Callable[[Trial], Score]]:
    peers = {"text": {"Avengers-Pro": avengers_pro, "kNN": nearest_neighbours}, "signal": {"FrugalGPT": frugal_gpt}}
    others = {name: partial(peer, each, share) for name, each in peers.get(uses, {}).items()}
    return {"esel": on_table if share == 1 else for_dollars, **others}


# What a policy may read, its objective, the share of the dollars, and the tables.
PARTS: dict[str, list[tuple[str, str, float, Sequence[str]]]] = {
    "routing": [("text", "accuracy", 1, ROUTED), ("text", "cost", 1, PRICED)],
    "routing-budget": [("text", "accuracy", SHARE, ROUTED), ("text", "cost", SHARE, PRICED)],
    "signals": [("signal", objective, 1, SIGNALLED) for objective in K],
    "both": [("signal and text", "cost", 1, ["confident-qa"])],
    "signals-budget": [("signal", objective, SHARE, SIGNALLED) for objective in K],
    "declining": [
        ("text", "accuracy", 1, ["mbpp-plus", "swebench-tests"]),
        ("signal", "accuracy", 1, ["swebench-tests"]),
    ],
    "untuned": [("text", objective, 1, ["medagents-models", "zeroeval-gsm8k", "zeroeval-math-l5"]) for objective in K],
}


def against_best(method: Callable[[Trial], Score], data: Trial) -> tuple[float, float]:
    """In points, and as the logarithm of the share of its cost."""
    best, (score, cost) = data.seen.scores.mean(axis=1).argmax(), method(data)
    return 100 * (score - data.unseen.scores[best].mean()), math.log(cost / costs_of(data.unseen)[best].mean())


def show(uses: str, objective: str, share: float, tables: Sequence[str], seeds: Sequence[int], peers: bool) -> None:
    def cell(points: float, log_share: float, error: str = "") -> str:
        return f"{points:+.2f}{error}" + (f" at {math.exp(log_share):.2f}" if objective == "cost" else "")

    title = f"By {uses}, `{objective}`" + (f", for {share:.0%} of the dollars" if share < 1 else "")
    print(f"\n| {title} | {' | '.join(tables)} | Mean |\n" + "| --- " * (len(tables) + 2) + "|")
    for label, method in list(methods(uses, share).items())[: None if peers else 1]:
        runs = np.array(
            [[against_best(method, trial(name, uses, objective, seed)) for seed in seeds] for name in tables]
        )
        error = math.sqrt(runs[:, :, 0].var(axis=1, ddof=1).sum() / len(seeds)) / len(tables)
        points, log_share = runs.mean(axis=(0, 1))
        cells = [*(cell(*each) for each in runs.mean(axis=1)), cell(points, log_share, f" ± {error:.2f}")]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    for part in arguments.parts:
        seeds = range(arguments.first_seed, arguments.first_seed + (12 if part == "signals-budget" else 6))
        for terms in PARTS[part]:
            show(*terms, seeds, not arguments.no_peers)


if __name__ == "__main__":
    main()
