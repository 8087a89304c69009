"""What `budgeted` is measured against. Each takes a shuffled table, k and a budget, and returns a committee."""

import math

import numpy as np
from numpy.typing import NDArray

import esel
from esel.core.budget import sort_comparisons

Table = NDArray[np.float64]


def greedy(table: Table, k: int) -> list[int]:
    committee: list[int] = []
    for _ in range(k):
        gains = table[:, ~table[committee].any(axis=0)].sum(axis=1)
        gains[committee] = -1
        committee.append(int(gains.argmax()))
    return committee


def sample_then_solve(table: Table, k: int, budget: int, feedback: str) -> list[int]:
    """Everyone on the first tasks; then greedy, or for theta the exact optimum. A ranking costs ceil(log2 m!)."""
    if feedback == "binary":
        return greedy(table[:, : max(1, budget // len(table))], k)
    return _best(table[:, : max(1, budget // sort_comparisons(len(table)))], k)


def halving(table: Table, k: int, budget: int, feedback: str) -> list[int]:
    return _halve_each_seat(table, k, budget) if feedback == "binary" else _halve_the_pool(table, k, budget)


def _best(table: Table, k: int) -> list[int]:
    return list(esel.optimum(table, k, feedback="pairwise").committee)


def _halve_each_seat(table: Table, k: int, budget: int) -> list[int]:
    """For each seat in turn, try the survivors on tasks that the committee misses, and keep the better half."""
    (m, n), bought = table.shape, np.zeros(table.shape, dtype=np.bool_)
    committee: list[int] = []
    for seats in range(k, 0, -1):
        survivors, rescues, task = np.delete(np.arange(m), committee), np.zeros(m), 0
        keep_back = budget - budget / seats
        for stages in range(math.ceil(math.log2(m)), 0, -1):
            floor = budget - (budget - keep_back) / stages
            while task < n and len(survivors) > 1 and budget > floor:
                solvers = np.flatnonzero(table[committee, task])
                rows = committee[: solvers[0] + 1] if len(solvers) else [*committee, *survivors]
                if (cost := int((~bought[rows, task]).sum())) > budget:
                    break
                bought[rows, task], budget = True, budget - cost
                rescues[survivors] += 0 if len(solvers) else table[survivors, task]
                task += 1
            survivors = survivors[np.argsort(-rescues[survivors], kind="stable")][: math.ceil(len(survivors) / 2)]
        committee.append(int(survivors[0]))
    return committee


def _halve_the_pool(table: Table, k: int, budget: int) -> list[int]:
    """Rank a pool that halves down to 2k + 4, keeping the best committee and those who beat it most often."""
    sizes = [len(table)]
    while sizes[-1] > 2 * k + 4:
        sizes.append(max(2 * k + 4, math.ceil(sizes[-1] / 2)))
    pool, done = np.arange(len(table)), 0
    for size in sizes:
        pool, done = pool[:size], done + max(1, budget // len(sizes) // sort_comparisons(size))
        scores = table[pool, :done]
        members = _best(scores, k)
        threat = (scores > scores[members].max(axis=0)).sum(axis=1)
        threat[members] = done + 1
        pool = pool[np.lexsort((-scores.argsort(axis=0).argsort(axis=0).sum(axis=1), -threat))]
    return list(pool[:k].tolist())


def ucb_e(table: Table, budget: int, batch: int, seed: int) -> list[int]:
    """banditeval's own UCB-E, which picks one winner."""
    import torch
    from banditeval.bandits import upper_confidence_bound_exploration

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    truth = torch.tensor(table, dtype=torch.float32)
    seen = torch.full_like(truth, math.nan)
    while budget > 0:
        rows, tasks = upper_confidence_bound_exploration(seen, batch_size=min(batch, budget))
        seen[rows, tasks], budget = truth[rows, tasks], budget - len(rows)
    return [int(seen.nanmean(dim=1).nan_to_num(-1).argmax())]
