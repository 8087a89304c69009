"""Posterior samples of a partly known table of successes.

The model is multidimensional item response theory: a candidate's log-odds on a task are the product of their latent
factors. How much candidates differ in each factor is learnt too, so it covers both a leaderboard, where one ability
explains nearly everything, and a pool of specialists. Several MCMC chains sample its posterior.

The prompts of one model share a group effect, which is added to their own factors. So do the tasks of one group.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, Cells, Indices
from esel.selection.problem import Problem
from esel.selection.selectors import irt_kernel as kernels
from esel.selection.selectors.draws import random_words
from esel.selection.selectors.irt_kernel import FACTORS, PRIOR_MEAN, SPREAD, Reals

CHAINS = 8
BURN_IN = 60
THINNING = 3  # steps between two samples of a chain
GROUP_SPREAD = 0.7  # of what the prompts of a model share, against a candidate's own factors

Labels = Sequence[str | None]


class IrtModel:
    """Owns the MCMC chains, and the outcomes that they are fitted to."""

    def __init__(self, cells: Cells, seed: int, models: Labels, task_groups: Labels) -> None:
        self._m, self._seed, self._keys_made = len(cells), seed, 0
        self._keys: list[int] = []
        m, own = self._m, sum(cells.shape)
        families = _number_groups(models, own)
        first_group = max(own, families.max() + 1)
        self._groups = np.concatenate([families, _number_groups(task_groups, first_group)])
        spreads = np.ones((max(own, self._groups.max() + 1), FACTORS), dtype=np.float32)
        spreads[:, 0] = 0  # a task's first factor is the constant 1
        spreads[:m], spreads[own:first_group] = SPREAD, GROUP_SPREAD * SPREAD
        with np.errstate(divide="ignore"):
            self._precisions = 1 / (spreads * spreads)
        states = kernels.normals(self._key(), CHAINS * spreads.size).reshape(CHAINS, -1, FACTORS) * spreads
        states[:, :m] += PRIOR_MEAN
        states[:, m:own, 0] = 1
        self._chains = [(state, np.zeros_like(state), np.array([PRIOR_MEAN, self._precisions[0]])) for state in states]
        self.learn(cells, BURN_IN)

    @classmethod
    def of(cls, problem: Problem, cells: Cells) -> "IrtModel":
        """For the outcomes of this problem's candidates on its first tasks."""
        models = [name.rpartition("/")[0] for name in problem.candidates]
        return cls(cells, problem.settings.seed, models, [task.group for task in problem.tasks[: cells.shape[1]]])

    def learn(self, cells: Cells, steps: int) -> None:
        """Adjust to the table as it now stands."""
        rows, tasks = np.divmod(np.flatnonzero(cells >= MISSED), cells.shape[1])
        self.cells, self._seen = cells, (rows, self._m + tasks, (cells[rows, tasks] == MISSED).astype(np.float32))
        for chain in range(CHAINS):
            self._mcmc_steps(chain, steps)

    def tables(self, count: int, rows: Indices, bias: float = 0) -> Iterator[NDArray[np.bool_]]:
        """These rows of so many complete tables. `bias` is added to the log-odds of every cell not yet seen."""
        for factors, loadings in self._samples(count):
            yield kernels.draw(factors, loadings, self.cells, rows, float(bias), self._key())

    def miss_chances(self, count: int, rows: Indices) -> Iterator[Reals]:
        """Each one's chance of missing each task, in so many posterior samples."""
        for factors, loadings in self._samples(count):
            yield kernels.miss_chances(factors, loadings, self.cells, rows)

    def _samples(self, count: int) -> Iterator[tuple[Reals, Reals]]:
        for number in range(count):
            self._mcmc_steps(number % CHAINS, THINNING)
            factors = np.empty((len(self._groups), FACTORS), dtype=np.float32)
            kernels.with_group_effects(self._chains[number % CHAINS][0], self._groups, factors)
            yield factors[: self._m], np.ascontiguousarray(factors[self._m :].T)

    def _mcmc_steps(self, chain: int, steps: int) -> None:
        kernels.mcmc_steps(self._chains[chain], self._m, self._groups, self._precisions, self._seen, steps, self._key())

    def _key(self) -> int:
        if not self._keys:
            self._keys = (random_words(self._seed, "guesses", self._keys_made, 256) >> 32).tolist()
            self._keys_made += 256
        return self._keys.pop()


def _number_groups(labels: Labels, first: int) -> Indices:
    """From `first` on, for each label that some share and some do not; otherwise 0."""
    shared = [label for label, count in Counter(labels).items() if label and 1 < count < len(labels)]
    numbers = {label: number for number, label in enumerate(shared, first)}
    return np.array([numbers.get(label or "", 0) for label in labels], dtype=np.intp)
