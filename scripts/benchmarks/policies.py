"""Policies on real answers, beside Dawid-Skene and the obvious choices. Needs ESEL_DATA, and the package crowd-kit.

Each is chosen on half of a table's tasks (at most 2,000) and played on the other half, without task groups. A figure
is its points of accuracy against the first half's best single candidate, and its cost as a share of that one's.
"""

import argparse
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

import esel
from common import read
from esel.core.outcomes import Floats, TaskLabel
from esel.core.policy import Policy
from esel.core.settings import Settings
from esel.selection.policy.proposals import cascade
from esel.tables.replay import select_on_table
from esel.tables.table import Table

PRICED = ("zeroeval-math-l5", "zeroeval-gsm8k", "medagents-models", "medagents-methods", "thrift-overruling")
TABLES = (*PRICED, "mmlu-pro-answers")
MOST_TASKS, TOLERANCE = 2000, 0.01

Score = tuple[float, float]  # accuracy, and the mean cost of a task


@dataclass(frozen=True)
class Split:
    seen: Table
    unseen: Table
    seed: int

    @cached_property
    def ranking(self) -> list[str]:
        return [self.seen.candidates[row] for row in np.argsort(-self.seen.scores.mean(axis=1), kind="stable")]

    def play(self, policy: Policy | None) -> Score:
        table, right, spent = self.unseen, 0.0, 0.0
        assert policy
        assert table.answers is not None
        rows, costs = {name: row for row, name in enumerate(table.candidates)}, costs_of(table)
        for task, answers in enumerate(table.answers.T):
            decision = policy.decide(dict(zip(table.candidates, answers, strict=True)).get)
            right += table.scores[rows[decision.member], task] if decision.member else 0
            spent += sum(costs[rows[name], task] for name in decision.asked)
        return right / len(table.tasks), spent / len(table.tasks)


def costs_of(table: Table) -> Floats:
    return np.ones(table.scores.shape) if table.costs is None else table.costs


def split(name: str, seed: int) -> Split:
    table, shuffle = read(name, "answers"), np.random.default_rng(seed).permutation
    table = replace(table, tasks=[TaskLabel(task.id) for task in table.tasks])
    rows, columns, half = shuffle(len(table.candidates)), shuffle(len(table.tasks)), len(table.tasks) // 2
    return Split(table.part(rows, columns[: min(half, MOST_TASKS)]), table.part(rows, columns[half:]), seed)


def on_table(data: Split, **settings: object) -> Score:
    chosen = Settings.model_validate({"holdout": 0, "seed": data.seed, **settings})
    return data.play(select_on_table(data.seen, chosen).policy)


def for_dollars(data: Split, share: float) -> Score:
    """Through `esel.select`, which is told no cost until it has paid it."""
    table, costs = data.seen, costs_of(data.seen)
    rows = {name: row for row, name in enumerate(table.candidates)}

    def solves(task: int, name: str) -> esel.Outcome:
        assert table.answers is not None
        cell = rows[name], task
        return esel.Outcome(bool(table.scores[cell]), costs[cell], table.answers[cell] or None)

    budget = share * costs.sum()
    result = esel.select(
        table.candidates,
        range(len(table.tasks)),
        3,
        solves=solves,
        objective="cost",
        budget=f"${budget:.9f}",
        max_call_cost=costs.max(),
        holdout=0,
        seed=data.seed,
    )
    assert result.dollars
    assert result.dollars.spent <= budget + 1e-8
    return data.play(result.policy)


def top_five(data: Split) -> Score:
    return data.play(Policy.vote(data.ranking[:5]))


def dawid_skene(data: Split) -> Score:
    """Over the best five, told the right answers of the first half. It may also learn from the second half's votes."""
    import pandas as pd
    from crowdkit.aggregation import DawidSkene

    rows = [data.seen.candidates.index(name) for name in data.ranking[:5]]
    votes, right = [], {}
    for table in (data.seen, data.unseen):
        assert table.answers is not None
        for row, (column, task) in itertools.product(rows, enumerate(table.tasks)):
            if answer := table.answers[row, column]:
                votes.append((task.id, row, answer))
                if table.scores[row, column]:
                    right[task.id] = answer
    known = pd.Series({task.id: right[task.id] for task in data.seen.tasks if task.id in right})
    labels = DawidSkene(n_iter=10).fit(pd.DataFrame(votes, columns=["task", "worker", "label"]), known).labels_
    correct = [task.id in right and labels.get(task.id) == right[task.id] for task in data.unseen.tasks]
    return float(np.mean(correct)), float(costs_of(data.unseen)[rows].sum(axis=0).mean())


def cheapest_good_single(data: Split) -> Score:
    accuracies, costs = data.seen.scores.mean(axis=1), costs_of(data.seen).mean(axis=1)
    row = np.where(accuracies >= accuracies.max() - TOLERANCE, costs, np.inf).argmin()
    return data.play(Policy.vote([data.seen.candidates[row]]))


def plain_search(data: Split, share: float = 1) -> Score:
    """Ask everyone on this share of the tasks. Take the cheapest single or cascade of three that is good enough."""
    table = data.seen.part(np.arange(len(data.seen.candidates)), np.arange(int(share * len(data.seen.tasks))))
    assert table.answers is not None
    scores, costs, names, n = table.scores, costs_of(table), table.candidates, len(table.tasks)
    floor = scores.mean(axis=1).max() - TOLERANCE
    found = [(costs[row].mean(), [names[row]]) for row in range(len(names)) if scores[row].mean() >= floor]
    for a, b in itertools.combinations(range(len(names)), 2):
        agree = (table.answers[a] == table.answers[b]) & (table.answers[a] != "")
        accuracies = (scores[a, agree].sum() + scores[:, ~agree].sum(axis=1)) / n
        spent = (costs[a].sum() + costs[b].sum() + costs[:, ~agree].sum(axis=1)) / n
        thirds = set(np.flatnonzero(accuracies >= floor).tolist()) - {a, b}
        found += [(spent[c], [names[a], names[b], names[c]]) for c in thirds]
    members = min(found)[1]
    return data.play(Policy(cascade(members)) if len(members) > 1 else Policy.vote(members))


PARTS: dict[str, dict[str, Callable[[Split], Score]]] = {
    "accuracy": {
        "esel": partial(on_table, k=5, objective="accuracy"),
        "esel, `negative_weights: true`": partial(on_table, k=5, objective="accuracy", negative_weights=True),
        "esel, for 25% of the cells": partial(on_table, k=5, objective="accuracy", budget="25%"),
        "The best five vote": top_five,
    },
    "dawid-skene": {"Dawid-Skene on the best five": dawid_skene},
    "cost": {
        "esel": partial(on_table, k=3, objective="cost"),
        "The cheapest good single": cheapest_good_single,
        "Plain search": plain_search,
    },
    "dollars": {
        "esel, for 25%": partial(for_dollars, share=0.25),
        "Sample 25%, then search": partial(plain_search, share=0.25),
        "esel, for 10%": partial(for_dollars, share=0.1),
        "Sample 10%, then search": partial(plain_search, share=0.1),
    },
}


def against_best(method: Callable[[Split], Score], data: Split) -> tuple[float, float]:
    """In points, and as the logarithm of the share of its cost."""
    (accuracy, cost), (best_accuracy, best_cost) = method(data), data.play(Policy.vote(data.ranking[:1]))
    return 100 * (accuracy - best_accuracy), math.log(cost / best_cost)


def show(part: str, seeds: Sequence[int]) -> None:
    with_cost = part in ("cost", "dollars")
    tables = PRICED if with_cost else TABLES

    def cell(points: float, log_share: float, error: str = "") -> str:
        return f"{points:+.2f}{error}" + f" at {math.exp(log_share):.2f}" * with_cost

    print(f"\n| {part} | {' | '.join(tables)} | Mean |\n" + "| --- " * (len(tables) + 2) + "|")
    for label, method in PARTS[part].items():
        trials = np.array([[against_best(method, split(name, seed)) for seed in seeds] for name in tables])
        error = math.sqrt(trials[:, :, 0].var(axis=1, ddof=1).sum() / len(seeds)) / len(tables)
        points, log_share = trials.mean(axis=(0, 1))
        cells = [*(cell(*each) for each in trials.mean(axis=1)), cell(points, log_share, f" ± {error:.2f}")]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(8))
    arguments = parser.parse_args()
    for part in arguments.parts:
        show(part, arguments.seeds)


if __name__ == "__main__":
    main()
