"""What a session needs to know about the things it evaluates. Models and a user's harness each provide it."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from esel.hashing import digest
from esel.live.calls import Answer
from esel.live.ledger import Key
from esel.problem import Problem

Cell: TypeAlias = tuple[int, int]  # a row and a column of the problem


class Verdict(enum.Enum):
    RIGHT = "right"
    WRONG = "wrong"
    UNPARSED = "unparsed"  # no answer could be found in the reply; a miss, but counted apart
    UNDECIDED = "undecided"  # unknown


class Oracle(ABC):
    problem: Problem
    grader_identity: str = ""

    @abstractmethod
    def key(self, cell: Cell) -> Key:
        """Where the ledger files this cell's answer."""

    @abstractmethod
    def cells(self, key: Key) -> Iterable[Cell]:
        """The inverse of `key`."""

    @abstractmethod
    def sources(self) -> Mapping[str, str]:
        """Every key's source, with a description for people who read the ledger."""

    @abstractmethod
    def lane(self, row: int) -> str: ...

    @abstractmethod
    def request(self, cell: Cell) -> object: ...

    async def grade(self, cell: Cell, answer: Answer) -> Verdict:
        return Verdict.RIGHT if answer.score else Verdict.WRONG

    def grade_key(self, cell: Cell, answer: Answer) -> str | None:
        """Where to file the verdict, if grading is too slow or too unsteady to repeat."""
        return None

    def imported(self) -> Mapping[Cell, Answer]:
        return {}

    def trial_tasks(self) -> list[int]:
        """Tasks on which to try each candidate before the real spend; the second only if the first fails."""
        return []

    def content(self) -> object:
        """Whatever decides the answers, beyond the names of the candidates and tasks."""
        return None

    def label(self, cell: Cell) -> tuple[str, str]:
        return self.problem.candidates[cell[0]], self.problem.tasks[cell[1]].id

    def identity(self) -> str:
        """Together with `grader_identity`, equal for two runs exactly when they are the same selection."""
        problem = self.problem
        tasks = [(task.id, task.cluster, task.group) for task in problem.tasks]
        return digest([problem.settings.decisive(), problem.candidates, tasks, self.content()])
