"""A table's one split into training and test tasks, with and without its strongest candidates."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError
from esel.core.hashing import digest, uniform
from esel.core.outcomes import Scores, TaskLabel
from esel.core.result import Result
from esel.core.settings import Settings
from esel.selection.problem import arrange
from esel.tables.battles_to_scores import cycles
from esel.tables.driver import run_problem
from esel.tables.scored import record_of
from esel.tables.sweeps.spec import TableSpec
from esel.tables.table import Table


@dataclass(frozen=True)
class SplitTable:
    """Rows and columns are in the order of their names, so the order of the user's file decides nothing."""

    table: str
    feedback: str
    candidates: list[str]
    train: Scores
    test: Scores
    masked: tuple[str, ...] = ()

    @cached_property
    def fingerprint(self) -> str:
        halves = [[half.shape, hashlib.sha256(half.tobytes()).hexdigest()] for half in (self.train, self.test)]
        return digest([self.feedback, self.candidates, halves])

    def rows(self, names: Sequence[str]) -> list[int]:
        return [self.candidates.index(name) for name in names]

    def select(self, settings: Settings) -> Result:
        """Run a method on the training tasks. It is shown no others."""
        settings = settings.model_copy(update={"holdout": 0})
        problem = arrange(self.candidates, _numbered(self.train.shape[1]), settings, self.feedback)
        columns = [int(task.id) for task in problem.tasks]
        scores = self.train[self.rows(problem.candidates)].take(columns, axis=1)
        return run_problem(problem, record_of(scores, problem))

    def without_best(self, count: int) -> "SplitTable":
        """The paper's mask. The best in training, by accuracy or mean rank, are neither members nor rivals."""
        best = self.select(Settings(k=count, method="top-k")).committee
        kept = [name for name in self.candidates if name not in best]
        rows = self.rows(kept)
        return replace(self, candidates=kept, train=self.train[rows], test=self.test[rows], masked=tuple(best))


@lru_cache(maxsize=8)
def _numbered(count: int) -> list[TaskLabel]:
    return [TaskLabel(str(column)) for column in range(count)]


def held_out(tasks: Sequence[TaskLabel], share: float, seed: int, *, stratified: bool) -> NDArray[np.bool_]:
    """Which tasks are for testing: this share of the clusters (or lone tasks), rounded up; and of each group's."""
    groups: dict[str, set[str | None]] = defaultdict(set)
    for task in tasks:
        groups[task.unit].add(task.group if stratified else None)
    shuffled = sorted(groups, key=lambda unit: uniform(seed, "split", unit))
    strata = defaultdict(list)
    for unit in shuffled:
        strata[frozenset(groups[unit])].append(unit)
    # Each stratum gets the whole part of its share, and those with the largest remainders get one more.
    quotas = [round(share * len(units), 9) for units in strata.values()]
    spare = math.ceil(round(share * len(shuffled), 9)) - sum(map(int, quotas))
    favoured = set(sorted(range(len(quotas)), key=lambda index: -(quotas[index] % 1))[:spare])
    test = {
        unit
        for index, units in enumerate(strata.values())
        for unit in units[: int(quotas[index]) + (index in favoured)]
    }
    return np.array([task.unit in test for task in tasks])


def split_table(name: str, table: Table, spec: TableSpec) -> SplitTable:
    if gaps := table.gaps():
        raise InputError(f"{gaps} A sweep needs a full table: set missing to drop-tasks, drop-candidates or miss.")
    if cyclic := cycles(table):
        raise InputError(f"{cyclic} A sweep needs a ranking on every task, or one rival to score by: set against.")
    if spec.split == "stratified" and all(task.group is None for task in table.tasks):
        raise InputError("a stratified split needs each task's group. Set group_column, or split: plain.")
    rows = sorted(range(len(table.candidates)), key=table.candidates.__getitem__)
    columns = sorted(range(len(table.tasks)), key=lambda column: table.tasks[column].id)
    table = table.part(np.array(rows), np.array(columns))
    test = held_out(table.tasks, spec.holdout, spec.split_seed, stratified=spec.split == "stratified")
    if test.all() or not test.any():
        raise InputError("the split leaves one side with no tasks. Add tasks (or clusters), or change holdout.")
    feedback = table.feedback(spec.feedback)
    scores = table.scores.astype(np.int8) if feedback == "binary" else table.scores
    return SplitTable(name, feedback, table.candidates, scores.compress(~test, axis=1), scores.compress(test, axis=1))
