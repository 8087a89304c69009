"""Predicts a figure of each task from its text, by ridge regression with the penalty that the data favour."""

from typing import NamedTuple

import numpy as np

from esel.core.outcomes import Flags, Floats
from esel.selection.policy.embedding import Embedded
from esel.selection.selectors.draws import random_shares

PENALTIES = np.array([1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e9])  # the last says that the text tells nothing
FEWEST = 8  # tasks to learn from
REMEMBERED = 100_000  # tasks, over all the decompositions that are kept


class Fit(NamedTuple):
    weights: Floats  # figures x features
    predicted: Floats  # figures x tasks, each as if that task had been left out


class TextModel:
    """Owns the tasks' features, and their decomposition for each set of tasks that has been learnt from lately."""

    def __init__(self, embedded: Embedded, seed: int) -> None:
        self.embedding, self.features = embedded.embedding, embedded.features
        self._decomposed: dict[bytes, tuple[Floats, ...]] = {}
        self._seed, self._draws = seed, 0

    def forget(self) -> None:
        self._decomposed.clear()

    def fit(self, figures: Floats, known: Flags | None = None, *, drawn: bool = False) -> Fit:
        """Each figure is learnt from its own known tasks, and predicted about its mean there.

        `drawn` predicts from weights that are drawn from the posterior, so that what is in doubt gets its chance.
        """
        fit = Fit(np.zeros((len(figures), self.features.shape[1])), np.zeros(figures.shape))
        alike: dict[bytes, list[int]] = {}
        for row, own in enumerate(np.ones(figures.shape, dtype=np.bool_) if known is None else known):
            alike.setdefault(own.tobytes(), []).append(row)
        for key, rows in alike.items():
            if (tasks := np.frombuffer(key, dtype=np.bool_)).sum() < FEWEST:
                continue
            means, spreads, axes, seen, squares = self._decomposition(tasks)
            given = figures[rows][:, tasks]
            given = given - given.mean(axis=1, keepdims=True)
            products = given @ seen.T
            shrunk = 1 / (spreads + PENALTIES[:, None])
            left = np.maximum((given**2).sum(axis=1, keepdims=True) - products**2 @ shrunk.T, 1e-30)
            evidence = (np.log(shrunk * PENALTIES[:, None]).sum(axis=1) - tasks.sum() * np.log(left)) / 2
            odds = np.exp(evidence - evidence.max(axis=1, keepdims=True))
            shrunk = odds @ shrunk / odds.sum(axis=1, keepdims=True)
            weights = (products * shrunk) @ axes.T
            predicted = self._predicted(weights, means, len(tasks))
            leverage = np.minimum(shrunk @ squares, 0.9)
            predicted[:, tasks] = (predicted[:, tasks] - leverage * given) / (1 - leverage)
            if drawn:
                noise = self._noise(shrunk.shape) * np.sqrt(shrunk * given.var(axis=1, keepdims=True))
                predicted += self._predicted(noise @ axes.T, means, len(tasks))
            fit.predicted[rows], fit.weights[rows] = predicted, weights
            fit.weights[rows, 0] = -weights @ means
        return fit

    def _predicted(self, weights: Floats, means: Floats, count: int) -> Floats:
        return np.asarray(weights @ self.features[:count].T - (weights @ means)[:, None])

    def _decomposition(self, tasks: Flags) -> tuple[Floats, ...]:
        """The principal axes of these tasks' features, and where they lie along them."""
        if found := self._decomposed.get(key := tasks.tobytes()):
            return found
        features = self.features[: len(tasks)][tasks]
        centred = features - (means := features.mean(axis=0))
        spreads, axes = np.linalg.eigh(centred.T @ centred)
        seen = (centred @ axes).T
        found = means, np.maximum(spreads, 0), axes, seen, seen**2
        if sum(each[-1].shape[1] for each in self._decomposed.values()) < REMEMBERED:
            self._decomposed[key] = found
        return found

    def _noise(self, shape: tuple[int, ...]) -> Floats:
        self._draws += 1
        return normals(self._seed, ["texts", self._draws], shape)


def normals(seed: int, stream: object, shape: tuple[int, ...]) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri(random_shares(seed, stream, int(np.prod(shape)))).reshape(shape))
