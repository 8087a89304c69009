"""Picks tasks to show. Tasks are in random order, so the first of each kind are a fair draw."""

from collections.abc import Sequence

import numpy as np

from esel.core.outcomes import MISSED, SOLVED, Indices
from esel.core.redaction import Redactor
from esel.report.sources import Rows, Source
from esel.store.details import ShownReply, ShownTask

EACH, MISSES = 2, 4
MAX_MEMBERS = 8
MAX_TEXT = 1500
STRIDE = 250  # tasks looked up at a time, until there are enough samples


class Sampler:
    def __init__(self, source: Source, members: Rows, redactor: Redactor) -> None:
        self._source, self._members, self._redactor = source, members, redactor

    def of_coverage(self, pools: Sequence[Indices]) -> list[ShownTask]:
        """Tasks that one member alone solves, and that all miss. Earlier pools are preferred."""
        members, columns = self._members, np.concatenate(pools)
        wanted: dict[int | None, int] = {**dict.fromkeys(members[:MAX_MEMBERS], EACH), None: MISSES}
        found: dict[int | None, list[int]] = {solver: [] for solver in wanted}
        for start in range(0, len(columns), STRIDE):
            some = columns[start : start + STRIDE]
            cells = self._source.outcomes(members, some)
            missed = (cells == MISSED).sum(axis=0)
            found[None] += some[missed == len(members)].tolist()
            for row, own in zip(members[:MAX_MEMBERS], cells, strict=False):
                found[row] += some[(own == SOLVED) & (missed == len(members) - 1)].tolist()
            if all(len(found[solver]) >= count for solver, count in wanted.items()):
                break
        return [
            self._sample(column, solver, {row: "right" if row == solver else "wrong" for row in members[:MAX_MEMBERS]})
            for solver, count in wanted.items()
            for column in found[solver][:count]
        ]

    def of_losses(self, rivals: Rows, champions: Indices, columns: Indices) -> list[ShownTask]:
        """Tasks on which a rival beats the committee's best member."""
        columns, champions = columns[champions >= 0], champions[champions >= 0]
        samples = []
        for rival in rivals:
            lost = self._source.compare(champions, np.full(len(columns), rival), columns) == MISSED
            for column, champion in zip(columns[lost][:MISSES].tolist(), champions[lost].tolist(), strict=False):
                samples.append(self._sample(column, None, {rival: "better", champion: "worse"}))
        return samples

    def _sample(self, column: int, solver: int | None, verdicts: dict[int, str]) -> ShownTask:
        source, problem = self._source, self._source.problem
        return ShownTask(
            task=problem.tasks[column].id,
            group=problem.tasks[column].group,
            held_out=column >= problem.n_selection,
            solver=None if solver is None else problem.candidates[solver],
            question=self._shown(source.question(self._members[0] if solver is None else solver, column)),
            gold=self._shown(source.gold(column)),
            replies=[
                ShownReply(name=problem.candidates[row], verdict=verdict, text=self._shown(source.reply(row, column)))
                for row, verdict in verdicts.items()
            ],
        )

    def _shown(self, text: str | None) -> str | None:
        """Without its middle, if it is long. Keys go first, since half of one would not be recognised."""
        if text is None:
            return None
        text, half = self._redactor.text(text).replace("\r\n", "\n").strip(), MAX_TEXT // 2
        if len(text) <= MAX_TEXT + 100:
            return text
        return f"{text[:half]}\n[… {len(text) - 2 * half:,} characters left out …]\n{text[-half:]}"
