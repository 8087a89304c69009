"""The paper's main claim, on synthetic tables: candidate reads fall with the gaps and with the miss rate.

One member is given, and misses a known share of the tasks. Twenty candidates compete for the second seat; on the
missed tasks the best solves half, and the rest are a known gap behind.
"""

import numpy as np

import esel
from esel.selection.selectors.erm import greedy_size

M, TASKS, EPSILON, DELTA, SEEDS = 20, 50_000, 0.02, 0.1, 5
GAPS, MISS_RATES = (0, 0.05, 0.1, 0.2, 0.4), (1, 0.25, 0.1, 0.05)


def reads(gap: float, miss_rate: float, seed: int) -> int:
    table = np.vstack([esel.instances.rescue_gaps([gap] * (M - 1), TASKS, seed), np.arange(TASKS) >= miss_rate * TASKS])
    result = esel.replay(
        table, 2, method="adaptive-greedy", epsilon=EPSILON, delta=DELTA, include=[M], holdout=0, seed=seed
    )
    return result.queries.candidate_reads


if __name__ == "__main__":
    print(f"| Miss rate | {' | '.join(f'gap {gap}' for gap in GAPS)} |\n" + "| --- " * (len(GAPS) + 1) + "|")
    for rate in MISS_RATES:
        means = [np.mean([reads(gap, rate, seed) for seed in range(SEEDS)]) for gap in GAPS]
        print(f"| {rate} | {' | '.join(f'{mean:,.0f}' for mean in means)} |", flush=True)
    print(f"Exhaustive elicitation with greedy, for the same guarantee: {M * greedy_size(M, 1, EPSILON, DELTA):,}")
