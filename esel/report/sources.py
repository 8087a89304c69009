"""One view of what a finished run knows about its cells, whether a table or a ledger holds them. It buys nothing."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

from esel.core.outcomes import UNKNOWN, Cells, Floats, Indices
from esel.selection.feedback.protocol import Batch
from esel.selection.problem import Problem
from esel.store.details import Deployment, Origin
from esel.tables.scored import Rankings
from esel.tables.table import Table

Rows = Sequence[int]


class Source(ABC):
    """Rows and columns are the problem's."""

    origin: Origin
    problem: Problem
    cost_unit: Literal["dollars", "cost"] = "cost"
    has_answers = False
    checkable = True  # a 1 means a right answer, and not a win over some rival
    notes: Sequence[str] = ()
    key_variables: Sequence[str] = ()
    copies: Collection[str] = ()  # the ids of a table's tasks that repeat another. A live run's copies share an id.

    def own(self, columns: Indices) -> Indices:
        """The columns that are tasks of the user's, and not copies."""
        named = ((column, self.problem.tasks[column].id) for column in columns.tolist())
        return columns[[name not in self.copies and self.problem.columns[name][0] == column for column, name in named]]

    @abstractmethod
    def outcomes(self, rows: Rows, columns: Indices) -> Cells:
        """Binary feedback, as rows x columns."""

    @abstractmethod
    def compare(self, rows: Indices, rivals: Indices, columns: Indices) -> Cells:
        """Pairwise feedback, for parallel arrays."""

    @abstractmethod
    def costs(self, rows: Rows, columns: Indices) -> Floats:
        """Rows x columns, with NaN where none was recorded."""

    @abstractmethod
    def reply(self, row: int, column: int) -> str | None: ...

    @abstractmethod
    def ballot(self, row: int, column: int) -> str | None:
        """What a reply votes for, spelt so that equal answers are equal. None if no answer is stored."""

    @abstractmethod
    def question(self, row: int, column: int) -> str | None: ...

    @abstractmethod
    def gold(self, column: int) -> str | None: ...

    @abstractmethod
    def deployment(self, row: int) -> Deployment: ...


class TableSource(Source):
    origin = "table"

    def __init__(self, table: Table, problem: Problem) -> None:
        self.problem, self.notes, self.has_answers = problem, table.notes, table.answers is not None
        self._table, self._texts, self.checkable = table, table.texts, not table.from_battles
        self._rows, self._columns = table.places(problem)
        self.copies = table.originals

    def scores(self, rows: Rows, columns: Indices) -> Floats:
        return self._table.scores[np.ix_(self._rows[list(rows)], self._columns[columns])]

    def outcomes(self, rows: Rows, columns: Indices) -> Cells:
        return np.nan_to_num(self.scores(rows, columns), nan=UNKNOWN).astype(np.int8)

    def compare(self, rows: Indices, rivals: Indices, columns: Indices) -> Cells:
        record = Rankings(self._table.scores) if self._table.battles is None else self._table.battles
        return record.answer(Batch(self._rows[rows], self._columns[columns], self._rows[rivals]))

    def costs(self, rows: Rows, columns: Indices) -> Floats:
        if self._table.costs is None:
            return np.full((len(rows), len(columns)), np.nan)
        return self._table.costs[np.ix_(self._rows[list(rows)], self._columns[columns])]

    def _cell(self, row: int, column: int) -> tuple[str, str]:
        return self.problem.candidates[row], self.problem.tasks[column].id

    def reply(self, row: int, column: int) -> str | None:
        cell = self._cell(row, column)
        return self._texts.replies.get(cell) or self._texts.answers.get(cell) or self.ballot(row, column) or None

    def ballot(self, row: int, column: int) -> str | None:
        return None if self._table.answers is None else self._table.answers[self._rows[row], self._columns[column]]

    def question(self, row: int, column: int) -> str | None:
        return self._texts.questions.get(self.problem.tasks[column].id)

    def gold(self, column: int) -> str | None:
        return self._texts.golds.get(self.problem.tasks[column].id)

    def deployment(self, row: int) -> Deployment:
        name = self.problem.candidates[row]
        return Deployment(name=name, **self._texts.calls.get(name, {}))
