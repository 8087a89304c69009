"""Synthetic pools whose candidates give answers, and whose best policy is known by construction."""

from dataclasses import dataclass

import numpy as np

import esel
from esel.core.outcomes import TaskLabel
from esel.core.settings import Settings
from esel.tables.replay import select_on_table
from esel.tables.table import Table


@dataclass
class Pool:
    """The right answer is always "0". Empty text abstains."""

    names: list
    answers: np.ndarray
    costs: np.ndarray
    groups: list | None = None

    @property
    def tasks(self):
        return [{"id": f"t{n}", "group": self.groups and self.groups[n]} for n in range(self.answers.shape[1])]

    def table(self):
        labels = [TaskLabel(task["id"], group=task["group"]) for task in self.tasks]
        costs = np.broadcast_to(self.costs[:, None], self.answers.shape).copy()
        return Table(self.names, labels, (self.answers == "0") * 1.0, costs, answers=self.answers)

    def on_table(self, k, **settings):
        return select_on_table(self.table(), Settings(k=k, **settings))

    def answer(self, task, name):
        return self.answers[self.names.index(name), int(task["id"][1:])] or None

    def solves(self, task, name):
        answer = self.answer(task, name)
        return esel.Outcome(answer == "0", cost=self.costs[self.names.index(name)], answer=answer)

    def select(self, k, solves=None, **settings):
        return esel.select(self.names, self.tasks, k, solves=solves or self.solves, **settings)


def pool_of(seed, tasks, wrong_answers=9, **candidates):
    """Each candidate is its accuracy and its cost, and errs independently of the others."""
    draw = np.random.default_rng(seed)
    accuracies, costs = np.array(list(candidates.values())).T
    wrong = draw.integers(1, 1 + wrong_answers, (len(costs), tasks))
    answers = np.where(draw.random(wrong.shape) < accuracies[:, None], 0, wrong)
    return Pool(list(candidates), answers.astype(str).astype(object), costs)


def cascade_pool(seed=0, tasks=600):
    """Asking `a` and `b`, and `big` if they differ, beats `big` at under half of its cost."""
    junk = {f"junk{n}": (0.35, 0.002) for n in range(4)}
    return pool_of(seed, tasks, a=(0.8, 0.001), b=(0.8, 0.001), big=(0.93, 0.02), dear=(0.7, 0.05), **junk)
