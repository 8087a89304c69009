"""Mean regret against the exact optimum, in points, of `budgeted`, the paper's methods and their peers.

Needs ESEL_DATA, and for the part `bandit` the package banditeval. Each table and k weighs the same, and the seed
shuffles the candidates and the tasks. Finished trials are kept in --record; delete it after a change to esel. The part
`curve` draws a picture beside it.
"""

import argparse
import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from common import BINARY, PAIRWISE
from trials import UNSEEN, Record, Trial, scores_of

CASES = ((BINARY, 5), (BINARY, 10), (PAIRWISE, 10))
PERCENTS = (1, 2, 5, 10, 20, 100)
MANY, FULL, QUICK = (60, 6), (20, 6), (6, 2)  # seeds on most tables, and on the two largest
NAMES = {"budgeted": "`budgeted`", "sample": "Sample, then solve", "halving": "Successive halving"}


def mean_regret(
    method: str, tables: Iterable[str], percent: int, seeds: tuple[int, int], sizes: Sequence[int] = (), rounds: int = 0
) -> tuple[float, float]:
    """And its standard error."""
    cells = []
    for name in tables:
        scores, feedback = scores_of(name)
        for k in sizes or ((1, 3, 5) if feedback == "binary" else (3, 5)):
            count = seeds[scores.size > 300_000]
            cells.append([Trial(method, name, k, percent, seed, rounds) for seed in range(count)])
    RECORD.regrets(list(itertools.chain(*cells)))
    values = [np.array(RECORD.regrets(cell)) for cell in cells]
    error = np.sqrt(sum(each.var(ddof=1) / len(each) for each in values)) / len(values)
    return float(np.mean([each.mean() for each in values])), float(error)


def show(head: Sequence[object], rows: Iterable[tuple[object, Iterable[tuple[float, float] | None]]]) -> None:
    print(f"\n| {' | '.join(map(str, head))} |\n" + "| --- " * len(head) + "|")
    for name, cells in rows:
        texts = ("-" if cell is None else f"{cell[0]:.2f} ± {cell[1]:.2f}" for cell in cells)
        print(f"| {name} | {' | '.join(texts)} |", flush=True)


def table() -> None:
    def row(
        method: str, kinds: Sequence[Sequence[str]], seeds: tuple[int, int]
    ) -> Iterable[tuple[float, float] | None]:
        return (mean_regret(method, tables, percent, seeds) if tables in kinds else None for tables, percent in CASES)

    both = (BINARY, PAIRWISE)
    rows = [(NAMES[method], row(method, both, FULL)) for method in NAMES]
    rows += [(f"`{method}`", row(method, both, FULL)) for method in ("erm", "top-k")]
    rows += [
        (f"`{method}`", row(method, [BINARY], FULL)) for method in ("adaptive-greedy", "uniform-greedy", "ucb-greedy")
    ]
    rows += [(f"`{method}`", row(method, [PAIRWISE], FULL)) for method in ("weighted-greedy", "minimax")]
    show(["Method", "binary, 5%", "binary, 10%", "pairwise, 10%"], rows)


def halving() -> None:
    """The paper's greedy methods, on the tables that their constants were chosen on and on others."""
    rows = []
    for method, tables, percent in (
        ("adaptive-greedy", BINARY, 5),
        ("weighted-greedy", PAIRWISE, 10),
        ("minimax", PAIRWISE, 10),
    ):
        others = [name for name, (feedback, _) in UNSEEN.items() if feedback == scores_of(tables[0])[1]]
        rows.append((f"`{method}`", [mean_regret(method, each, percent, FULL) for each in (tables, others)]))
    show(["Method", "The public tables", "The others"], rows)


def more_seeds() -> None:
    show(["Seeds", "binary, 5%"], [(MANY[0], [mean_regret("budgeted", BINARY, 5, MANY)])])


def by_table() -> None:
    cases = [(name, 5 if scores_of(name)[1] == "binary" else 10) for name in (*BINARY, *PAIRWISE, *UNSEEN)]
    rows = ((name, (mean_regret(method, [name], percent, FULL) for method in NAMES)) for name, percent in cases)
    show(["Table", *NAMES.values()], rows)


def bandit() -> None:
    """banditeval looks at the whole table for every batch, so small batches on the two largest would take hours."""
    small = [name for name in BINARY if scores_of(name)[0].size < 300_000]
    methods = ["budgeted", *(f"ucb-e/{batch}" for batch in (32, 8, 4, 1))]
    rows = (
        (NAMES.get(method, method), (mean_regret(method, small, percent, (10, 0), [1]) for percent in (5, 10)))
        for method in methods
    )
    show(["k = 1", "5%", "10%"], rows)


def rounds() -> None:
    def row(limit: int) -> Iterable[tuple[float, float]]:
        yield mean_regret("budgeted", BINARY, 5, QUICK if limit else FULL, rounds=limit)
        yield mean_regret("budgeted", PAIRWISE, 10, FULL, rounds=limit)

    show(
        ["Rounds a member", "binary, 5%", "pairwise, 10%"], ((each or "no limit", row(each)) for each in (3, 6, 12, 0))
    )


def held_out() -> None:
    show(["Held out", "10%"], [("Behind greedy on the whole grid", [mean_regret("held-out", BINARY, 10, QUICK)])])


def group_effects() -> None:
    names = ["synthetic-specialists", "swebench-verified"]
    rows = ((name, (mean_regret(method, [name], 5, (10, 3)) for method in ("budgeted", "named"))) for name in names)
    show(["Table", "Without names", "With names and groups"], rows)


def curve() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    styles = {"sample": ("#777777", "s"), "halving": ("#0072b2", "^"), "budgeted": ("#d55e00", "o")}
    for axes, tables in zip(figure.subplots(1, 2, sharey=True), (BINARY, PAIRWISE), strict=True):
        rows = []
        for method, (colour, marker) in styles.items():
            points = [
                mean_regret("budgeted", tables, percent, QUICK if tables is BINARY else FULL)
                if method == "budgeted" and (tables, percent) not in CASES
                else mean_regret(method, tables, percent, FULL)
                for percent in PERCENTS
            ]
            label = "esel" if method == "budgeted" else NAMES[method]
            axes.errorbar(PERCENTS, *np.transpose(points), color=colour, marker=marker, markersize=5, label=label)
            rows.append((NAMES[method], points))
        show([scores_of(tables[0])[1], *(f"{percent}%" for percent in PERCENTS)], rows)
        title = f"{'Right or wrong' if tables is BINARY else 'Pairwise'}: mean of {len(tables)} tables"
        axes.set(xscale="log", xlabel="Budget, as a share of evaluating everything", title=title)
        axes.set_xticks(PERCENTS, [f"{percent}%" for percent in PERCENTS])
        axes.minorticks_off()
        axes.grid(axis="y", alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set(ylabel="Points below the best committee", ylim=0)
    figure.axes[0].legend(frameon=False)
    figure.savefig(arguments.record.with_suffix(".png"), dpi=130)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (table, halving, more_seeds, by_table, rounds, held_out, group_effects, curve, bandit)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--record", type=Path, default=Path("runs/regret.jsonl"))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    RECORD = Record(arguments.record, arguments.workers)
    for name in arguments.parts:
        parts[name]()
