"""What a certificate costs, and how often it is false. The part `cost` needs ESEL_DATA."""

import argparse
import time

import numpy as np

import esel
from common import BINARY, PAIRWISE
from esel.core.budget import sort_comparisons
from tests.support.hard_tables import close_race, hidden_lead
from trials import UNSEEN, scores_of

FIRST_SEED = 1000  # the constants were chosen on smaller ones
ERROR_RUNS = 400


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _runs(name: str, k: int, tolerance: float, seeds: int, budget: str | None = None) -> list[float]:
    """The means of: the share of the grid, the rounds, the certified gap and the CPU seconds."""
    scores, feedback = scores_of(name)
    (m, n), rows = scores.shape, []
    for seed in range(FIRST_SEED, FIRST_SEED + (2 if scores.size > 150_000 else seeds)):
        start = time.process_time()
        result = esel.replay(
            scores, k, feedback=feedback, tolerance=tolerance, delta=0.05, budget=budget, holdout=0, seed=seed
        )
        share = result.queries.distinct / n / (m if feedback == "binary" else sort_comparisons(m))
        gap = result.certificate.gap if result.certificate else 1
        rows.append((share, result.queries.rounds, gap, time.process_time() - start))
    return list(np.mean(rows, axis=0).tolist())


def cost(seeds: int) -> None:
    _row("Table", "Share of the grid", "Rounds", "CPU seconds")
    for name in (*BINARY, *PAIRWISE, *UNSEEN):
        share, rounds, _, seconds = _runs(name, 3, 0.01, seeds)
        _row(name, f"{share:.1%}", f"{rounds:.0f}", f"{seconds:.1f}")


def other_settings(seeds: int) -> None:
    _row("Table", "k", "Tolerance", "Budget", "Share of the grid", "Certified gap", "CPU seconds")
    cases = [("swebench-verified", k, 0.01, None) for k in (5, 7)] + [("tengu-bench", 5, 0.01, None)]
    for name, k, tolerance, budget in [
        *cases,
        ("swebench-verified", 3, 0.03, None),
        ("swebench-verified", 3, 0.01, "10%"),
    ]:
        share, _, gap, seconds = _runs(name, k, tolerance, max(1, seeds // 3), budget)
        _row(name, k, tolerance, budget or "none", f"{share:.1%}", f"{100 * gap:.1f}", f"{seconds:.1f}")


def errors(seeds: int) -> None:
    """On synthetic tables whose best committee is just beyond the tolerance, with the default delta of 0.1."""
    _row("Table", "False certificates", "Runs")
    for feedback, make, k, tolerance in (("binary", hidden_lead, 3, 0.05), ("pairwise", close_race, 1, 0.2)):
        false = 0
        for seed in range(FIRST_SEED, FIRST_SEED + ERROR_RUNS):
            result = esel.replay(table := make(seed), k, feedback=feedback, tolerance=tolerance, holdout=0, seed=seed)
            gap = esel.optimum(table, k, feedback=feedback).value - result.value
            false += result.guarantee.holds and gap > tolerance + 1e-9
        _row(make.__name__, false, ERROR_RUNS)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, other_settings, errors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=6)
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.seeds)
