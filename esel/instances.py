"""Synthetic tables, as candidates x tasks arrays: the paper's examples and hard families, and specialist pools.

Where a family is a distribution, its `tasks` columns are independent draws from it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError

__all__ = ["cyclic", "hidden_best", "hidden_rival", "hidden_winner", "non_submodular", "rescue_gaps", "specialists"]

Array = NDArray[np.float64]


def _require_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name}: give a whole number above 0, not {count!r}.")


def _bits(rates: Array, tasks: int, seed: int, *, ranked: bool = False, given: str = "epsilon") -> Array:
    """With `ranked`, those with a 1 come first and each block is in random order."""
    _require_counts(tasks=tasks)
    if not ((rates >= 0) & (rates <= 1)).all():
        raise InputError(f"{given}: that puts a probability outside 0 to 1. Use less.")
    rng = np.random.default_rng(seed)
    bits = (rng.random((len(rates), tasks)) < rates[:, None]).astype(np.float64)
    return bits + rng.random(bits.shape) if ranked else bits


def _fair_except(m: int, row: int | None, rate: float, name: str = "best", first: int = 0) -> Array:
    _require_counts(m=m)
    if row is not None and row not in range(first, m):
        raise InputError(f"{name}: give a row that is at least {first} and below m, which is {m}, or None.")
    return np.where(np.arange(m) == row, rate, 0.5)


def hidden_best(m: int, tasks: int, epsilon: float, best: int | None = 0, seed: int = 0) -> Array:
    """The binary lower bound: fair coins, but `best` solves 1/2 + 2 epsilon. None gives the null instance."""
    return _bits(_fair_except(m, best, 0.5 + 2 * epsilon), tasks, seed)


def rescue_gaps(gaps: Sequence[float], tasks: int, seed: int = 0) -> Array:
    """The one-step lower bound: row 0 solves 1/2, and each further row 1/2 less its gap."""
    return _bits(0.5 - np.array([0, *gaps]), tasks, seed, given="gaps")


def hidden_rival(m: int, tasks: int, epsilon: float, rival: int | None = 1, seed: int = 0) -> Array:
    """The audit's lower bound: row 0 beats each other row half the time, but `rival` only 1/2 - 4 epsilon."""
    scores = _bits(_fair_except(m, rival, 0.5 + 4 * epsilon, "rival", 1), tasks, seed, ranked=True)
    scores[0] = 1
    return scores


def hidden_winner(m: int, tasks: int, epsilon: float, best: int | None = 0, seed: int = 0) -> Array:
    """The pairwise lower bound: `best` beats each other row 1/2 + 2 epsilon of the time."""
    return _bits(_fair_except(m, best, 0.5 + 4 * epsilon), tasks, seed, ranked=True)


def cyclic(m: int) -> Array:
    """Task i ranks i, i + 1, ... in a circle. Every committee loses to itself shifted down by one."""
    _require_counts(m=m)
    return -((np.arange(m)[:, None] - np.arange(m)) % m).astype(np.float64)


def non_submodular() -> Array:
    """Rows a, b, c, d. Two tasks rank b, a, d, c, and one ranks c, a, d, b."""
    return np.array([[2, 2, 2], [3, 3, 0], [0, 0, 3], [1, 1, 1]], dtype=np.float64)


def specialists(m: int, tasks: int, topics: int = 5, seed: int = 0, *, binary: bool = True) -> Array:
    """Row c is strong on the tasks t with t = c modulo `topics`, in a logistic model of skill and difficulty."""
    _require_counts(m=m, tasks=tasks, topics=topics)
    rng = np.random.default_rng(seed)
    skill, ease = rng.normal(0, 0.5, m), rng.normal(0, 1, tasks)
    scores = np.empty((m, tasks))
    for row in range(m):
        scores[row] = skill[row] + ease + np.where(np.arange(tasks) % topics == row % topics, 0.5, -2.5)
        scores[row] += rng.logistic(size=tasks)
    return np.greater(scores, 0, out=scores) if binary else scores
