"""The places of a pool on the tasks ranked so far, whether by this selection or by an earlier one."""

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Floats, Indices, Scores
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.selectors.draws import random_shares
from esel.selection.selectors.sorting import KnownComparisons, Ranking, as_scores


class Standings:
    """Only a task on which the whole pool was ranked counts. So dropping candidates can bring tasks in."""

    def __init__(self, board: PairBoard, paid: KnownComparisons, seed: int) -> None:
        self._n_tasks, self._paid, self._seed = board.n_tasks, paid, seed
        self.pool, self._tasks = np.arange(board.m), np.unique(paid.tasks)
        ranking = Ranking(board, self.pool, self._tasks, paid)
        ranking.retrace()
        self._places = with_guesses(ranking, np.empty((0, board.m)), seed) if len(self._tasks) else ranking.places()
        self._absent = np.isnan(self._places)

    @property
    def complete(self) -> int:
        return int((~self._absent.any(axis=1)).sum())

    def tasks_ranked(self) -> Indices:
        return np.asarray((~self._absent).sum(axis=0))

    def scores(self) -> Scores:
        return as_scores(self._complete_places())

    def _complete_places(self) -> Floats:
        return np.asarray(self._places[~self._absent.any(axis=1)])

    def keep(self, places: Indices) -> None:
        """These of the pool, in this order."""
        self.pool, self._places, self._absent = self.pool[places], self._places[:, places], self._absent[:, places]

    def next_tasks(self, money: float, each: float, *, at_least: bool) -> Indices:
        """The cheapest that do not count yet. `money` is in new tasks, which take `each` comparisons a candidate."""
        size, costs = len(self.pool), np.ones(self._n_tasks)
        free = np.bincount(self._paid.among(self.pool, self._tasks)[0] // size, minlength=len(self._tasks))
        absent = self._absent.mean(axis=1)
        costs[self._tasks] = np.where(absent > 0, np.maximum(absent, 1 - free / (each * size)), np.inf)
        tasks = np.argsort(costs, kind="stable")
        return np.sort(tasks[: max(at_least, int((costs[tasks].cumsum() <= min(money, self._n_tasks)).sum()))])

    def add(self, tasks: Indices, ranking: Ranking, kept: NDArray[np.bool_]) -> None:
        """Of the ranking's tasks, those that are `kept`."""
        tasks, places = tasks[kept], with_guesses(ranking, self._complete_places(), self._seed)[kept]
        others = ~np.isin(self._tasks, tasks)
        self._tasks = np.concatenate([self._tasks[others], tasks])
        self._places = np.vstack([self._places[others], places])
        self._absent = np.vstack([self._absent[others], np.zeros(places.shape, dtype=np.bool_)])


def with_guesses(ranking: Ranking, earlier: Floats, seed: int) -> Floats:
    """Its places. Left level, those not yet told apart would all count as winners; so they go by record and by lot."""
    places = ranking.places()
    record = (-as_scores(np.vstack([earlier, places])).mean(axis=1)).argsort(kind="stable").argsort() / places.shape[1]
    lot = random_shares(seed, ["places", len(earlier)], places.size).reshape(places.shape)
    return np.asarray(places + ranking.unsettled() * (record + lot) / 2)
