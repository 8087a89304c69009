"""A recorded table, and the checks on what it can be used for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError, plural
from esel.core.outcomes import TaskLabel
from esel.selection.problem import Problem
from esel.tables.arrays import feedback_of, is_binary
from esel.tables.battles import Battles
from esel.tables.listing import FIGURES


@dataclass(frozen=True)
class Texts:
    """What a log holds beside its scores, by candidate's name and task's id. Any of it may be absent."""

    calls: dict[str, dict[str, Any]] = field(default_factory=dict)  # model, prompt, sampling and base_url
    questions: dict[str, str] = field(default_factory=dict)
    golds: dict[str, str] = field(default_factory=dict)  # each task's right answer, to show
    replies: dict[tuple[str, str], str] = field(default_factory=dict)  # by candidate and task; long ones are cut
    answers: dict[tuple[str, str], str] = field(default_factory=dict)  # what the scorer took from a reply


@dataclass(frozen=True)
class Table:
    """Owns recorded scores by candidate and task, with their costs and texts."""

    candidates: list[str]
    tasks: list[TaskLabel]
    scores: NDArray[np.float64]  # NaN where a cell is missing
    costs: NDArray[np.float64] | None = None  # NaN where a cost is missing
    notes: list[str] = field(default_factory=list)
    texts: Texts = field(default_factory=Texts)
    battles: Battles | None = None  # comparisons that no scores could express; `scores` is then all NaN
    from_battles: str = ""  # what a score means, where it is a win against a rival; such scores give no theta
    miss_score: float | None = None  # what the missing cells were given
    # What each cell votes for, as plain text. "" abstains, and None is an answer that was not stored.
    answers: NDArray[np.object_] | None = None
    seconds: NDArray[np.float64] | None = None
    signals: NDArray[np.float64] | None = None  # on which a cascade may stop
    signal_costs: NDArray[np.float64] | None = None
    requests: Mapping[str, str] = field(default_factory=dict)  # by task, the text that a router may read
    tokens: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)  # input_tokens and output_tokens
    weights: NDArray[np.float64] | None = None  # of each task, until they are made into copies
    originals: Mapping[str, str] = field(default_factory=dict)  # by the id of a task's copy, the task's own
    repeats: float = 1  # how many of its cells stand for one that was recorded
    taken_from: int | None = None  # where lower was better, each score is this less the recorded one

    def feedback(self, asked: str | None) -> str:
        if self.from_battles and asked == "pairwise":
            raise InputError(
                "feedback: theta needs the candidates to have met each other, and these scores are only wins against "
                "given rivals. Leave the flag out."
            )
        if self.battles is not None and asked in ("binary", "score"):
            raise InputError("feedback: battles are pairwise. --against NAME makes them binary, against one rival.")
        return feedback_of(
            self.under(asked).scores,
            asked if self.battles is None else asked or "pairwise",
            lambda row, column: f"{self.candidates[row]!r} on the task {self.tasks[column].id!r}",
            self.taken_from,
        )

    def part(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> "Table":
        cells, keys = np.ix_(rows, columns), ("scores", "answers", *FIGURES)
        arrays = {key: values[cells] for key in keys if (values := getattr(self, key)) is not None}
        return replace(
            self,
            candidates=[self.candidates[row] for row in rows],
            tasks=[self.tasks[column] for column in columns],
            tokens={key: values[cells] for key, values in self.tokens.items()},
            weights=None if self.weights is None else self.weights[columns],
            battles=None if self.battles is None else self.battles.part(rows, columns),
            **arrays,
        )

    def places(self, problem: Problem) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The rows of the problem's candidates and the columns of its tasks, in its order."""
        rows = {name: row for row, name in enumerate(self.candidates)}
        columns = {task.id: column for column, task in enumerate(self.tasks)}
        return (
            np.array([rows[name] for name in problem.candidates]),
            np.array([columns[task.id] for task in problem.tasks]),
        )

    def excluding(self, names: Sequence[str]) -> "Table":
        return self.part(np.flatnonzero([name not in names for name in self.candidates]), np.arange(len(self.tasks)))

    def without_gaps(self, rows: NDArray[np.intp], columns: NDArray[np.intp], missing: str) -> "Table":
        """The part that `--missing` keeps, with a note."""
        what, gaps = missing.removeprefix("drop-"), self.gaps()
        if not (len(rows) and len(columns)):
            raise InputError(f"--missing {missing}: none of the {what} is complete. {gaps}")
        left = f"{plural(len(rows), 'candidate')} x {plural(len(columns), 'task')}"
        note = f"{gaps} Without those {what}, {left} are left."
        return replace(self.part(rows, columns), notes=[*self.notes, note])

    def with_gaps_as_misses(self) -> "Table":
        """A missing cell becomes 0 in a binary table, and otherwise a score below all others."""
        if self.battles is not None:
            raise InputError("on_error: a missing battle cannot count as a miss, since it has two sides.")
        lowest = float(np.nanmin(self.scores))
        worst = 0 if is_binary(self.scores) else lowest - max(1, abs(lowest))
        return replace(self, scores=np.nan_to_num(self.scores, nan=worst), miss_score=worst)

    def under(self, feedback: str | None) -> "Table":
        """Under score feedback, a cell that was counted as a miss has no credit."""
        if feedback != "score" or not self.miss_score:
            return self
        return replace(self, scores=np.where(self.scores == self.miss_score, 0, self.scores), miss_score=0)

    def request_texts(self) -> dict[str, str]:
        """By task, from a column, a task file or a log."""
        texts = {**self.texts.questions, **self.requests}
        return {task.id: text for task in self.tasks if (text := texts.get(self.originals.get(task.id, task.id)))}

    def mean_costs(self) -> NDArray[np.float64] | None:
        """Each candidate's cost for one task; NaN if none was recorded."""
        if self.costs is None:
            return None
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(self.costs, axis=1) / np.isfinite(self.costs).sum(axis=1))

    def gaps(self) -> str | None:
        """How many cells are missing, and where."""
        if self.battles is not None:
            return self._missing_battles(self.battles)
        missing = np.isnan(self.scores)
        if not (count := int(missing.sum())):
            return None
        by_row = missing.sum(axis=1)
        worst = np.argsort(-by_row, kind="stable")[:3]
        rows = ", ".join(f"{self.candidates[row]} lacks {by_row[row]:,}" for row in worst if by_row[row])
        return (
            f"{count:,} of {missing.size:,} cells ({count / missing.size:.1%}) are missing, in "
            f"{int((by_row > 0).sum()):,} of {len(by_row):,} candidates and {int(missing.any(axis=0).sum()):,} of "
            f"{len(self.tasks):,} tasks: {rows}; one such task is {self.tasks[missing[worst[0]].argmax()].id!r}."
        )

    def _missing_battles(self, battles: Battles) -> str | None:
        if not battles.missing:
            return None
        (m, n), possible, tally = battles.shape, battles.missing + len(battles), battles.tally()
        row = int(tally.argmin())
        unknown = battles.covers(row) < 0
        rival = int(unknown.sum(axis=1).argmax())
        name, other = self.candidates[row], self.candidates[rival]
        return (
            f"{battles.missing:,} of the {possible:,} comparisons among {m:,} candidates on {n:,} tasks "
            f"({battles.missing / possible:.1%}) are missing, and {battles.pairs - len(battles.meetings()):,} of the "
            f"{battles.pairs:,} pairs never met. {name} lacks the most, {n * (m - 1) - tally[row]:,}, such as with "
            f"{other} on the task {self.tasks[unknown[rival].argmax()].id!r}."
        )
