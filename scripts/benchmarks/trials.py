"""One selection on one public table, and a record of them that lets a long benchmark resume."""

import json
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import esel
import peers
from common import PAIRWISE, load, read
from esel import objectives
from esel.core.budget import sort_comparisons
from esel.core.settings import Settings
from esel.selection.objectives.registry import objective_for
from esel.tables.replay import select_on_table
from growth_inputs import World
from peers import Table


def _tumlu() -> Table:
    """The largest complete block, among those of the tasks that share their gaps."""
    scores = load("tumlu-sparse")
    patterns, counts = np.unique(~np.isnan(scores), axis=1, return_counts=True)
    block = scores[patterns[:, (patterns.sum(axis=0) * counts).argmax()]]
    return np.asarray(block[:, ~np.isnan(block).any(axis=0)])


def _cheapest_fix() -> Table:
    """A fix beats none, and a cheaper fix a more expensive one."""
    table = read("swebench-bash-only-cost")
    assert table.costs is not None
    return np.asarray(table.scores / (1 + np.nan_to_num(table.costs)))


# The constants of `budgeted` were not chosen on these.
UNSEEN: dict[str, tuple[str, Callable[[], Table]]] = {
    "TUMLU's largest complete block": ("binary", _tumlu),
    "AlpacaEval 2, wins over GPT-4": ("binary", lambda: (load("alpacaeval2") > 0.5).astype(np.float64)),
    "Tengu Bench, full marks": ("binary", lambda: (load("tengu-bench") == 1).astype(np.float64)),
    "RewardBench, the weaker half": ("binary", lambda: (t := load("rewardbench"))[t.mean(axis=1) < 0.7, ::3]),
    "Synthetic, 12 topics": ("binary", lambda: esel.instances.specialists(60, 1200, topics=12)),
    "Synthetic, 7 topics": ("binary", lambda: World(80, 800, Path()).solved),
    "SWE-bench, the cheapest fix": ("pairwise", _cheapest_fix),
    "Synthetic scores, 5 topics": ("pairwise", lambda: esel.instances.specialists(40, 600, binary=False)),
}


class Trial(NamedTuple):
    method: str  # one of esel's, or: sample, halving, ucb-e/BATCH, named, held-out
    table: str
    k: int
    percent: int
    seed: int
    rounds: int = 0  # for each member


@cache
def scores_of(name: str) -> tuple[Table, str]:
    if name in UNSEEN:
        return UNSEEN[name][1](), UNSEEN[name][0]
    return load(name), "pairwise" if name in PAIRWISE else "binary"


@cache
def _optimum(name: str, k: int) -> float:
    scores, feedback = scores_of(name)
    return esel.optimum(scores, k, feedback=feedback).value


def regret(trial: Trial) -> float:
    """In points. `named` is `budgeted` given the table's names and groups too."""
    method, name, k, percent, seed, rounds = trial
    (scores, feedback), budget = scores_of(name), f"{percent}%"
    (m, n), rng = scores.shape, np.random.default_rng(seed)
    table = scores[rng.permutation(m)][:, rng.permutation(n)]
    count = percent * n * (m if feedback == "binary" else sort_comparisons(m)) // 100
    if method == "named":
        result = select_on_table(
            read(name), Settings.model_validate({"k": k, "budget": budget, "holdout": 0, "seed": seed})
        )
        return 100 * (_optimum(name, k) - result.value)
    if method == "held-out":  # against greedy on the whole training grid, not the optimum
        train, test = table[:, n // 4 :], table[:, : n // 4]
        ours = esel.replay(train, k, budget=budget, holdout=0, seed=seed).committee
        return 100 * (objectives.coverage(test, peers.greedy(train, k)) - objectives.coverage(test, ours))
    if method.startswith("ucb-e/"):
        committee = peers.ucb_e(table, count, int(method.removeprefix("ucb-e/")), seed)
    elif method in ("sample", "halving"):
        committee = (peers.sample_then_solve if method == "sample" else peers.halving)(table, k, count, feedback)
    else:
        committee = esel.replay(
            table,
            k,
            feedback=feedback,
            method=method,
            budget=budget,
            holdout=0,
            seed=seed,
            max_rounds=k * rounds or None,
        ).committee
    return 100 * (_optimum(name, k) - objective_for(feedback).value(table, committee))


class Record:
    def __init__(self, path: Path, workers: int) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self._path, self._pool = path, ProcessPoolExecutor(workers)

    def regrets(self, trials: Sequence[Trial]) -> list[float]:
        rows = map(json.loads, self._path.read_text().splitlines())
        known = {Trial(*row[:-1]): float(row[-1]) for row in rows}
        missing = [trial for trial in trials if trial not in known]
        for trial, value in zip(missing, self._pool.map(regret, missing), strict=True):
            known[trial] = value
            with self._path.open("a") as lines:
                print(json.dumps([*trial, value]), file=lines)
        return [known[trial] for trial in trials]
