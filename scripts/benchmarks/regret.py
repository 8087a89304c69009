"""Mean regret against the exact optimum, in points, of `budgeted` and of asking everyone on a sample.

Needs ESEL_DATA. Each table and k weighs the same. The seed shuffles the candidates and the tasks.
"""

import itertools

import numpy as np

import esel
from common import BINARY, PAIRWISE, load

CASES = (("binary", "5%"), ("binary", "10%"), ("pairwise", "10%"))


def regret(feedback: str, budget: str, method: str) -> float:
    means = []
    for name, k in itertools.product(*((BINARY, (1, 3, 5)) if feedback == "binary" else (PAIRWISE, (3, 5)))):
        scores = load(name)
        seeds = range(6 if scores.size > 300_000 else 20)
        values = [esel.replay(scores, k, method=method, budget=budget, holdout=0, seed=seed).value for seed in seeds]
        means.append(esel.optimum(scores, k).value - np.mean(values))
    return 100 * float(np.mean(means))


if __name__ == "__main__":
    print(f"| Method | {' | '.join(', '.join(case) for case in CASES)} |\n" + "| --- " * 4 + "|")
    for method in ("erm", "budgeted"):
        print(f"| `{method}` | {' | '.join(f'{regret(*case, method):.2f}' for case in CASES)} |", flush=True)
