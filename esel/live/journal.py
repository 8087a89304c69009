"""What a selector was told after each round, so that a resumed one can be told the same.

Answers are in the ledger, so the journal has the rest: the failures, and what the cap had left. Under `schedule: async`
it also says which queries were still out, and what state the models were in.
"""

import hashlib
from collections.abc import Callable

import numpy as np

from esel.core.outcomes import PENDING, UNASKED, UNKNOWN, Cells, Indices
from esel.live.collector import Collector, queries_at
from esel.live.monitor import Monitor
from esel.live.spending.cap import SpendingCap
from esel.selection.feedback.protocol import FAILED, TIMED_OUT, Batch
from esel.store.ledger import Ledger, Round


class LeftJournal(Exception):
    """A replay asks for something else than the journal records, as it may on a CPU that rounds differently."""


class RoundJournal:
    """Owns the rounds of the selection that the cap is charging."""

    def __init__(
        self, ledger: Ledger, cap: SpendingCap, collector: Collector, monitor: Monitor, save: Callable[[], None]
    ) -> None:
        """`save` writes a round's answers and grades, in the same transaction as the round."""
        self._ledger, self._cap, self._collector, self._monitor, self._save = ledger, cap, collector, monitor, save
        self._rounds = ledger.rounds(cap.selection)
        self._time_cost = cap.time_cost  # as of the last round written

    def told(self, number: int, batch: Batch) -> Round | None:
        """None for a round that has not been run before."""
        told = self._rounds[number] if number < len(self._rounds) else None
        if told and told.batch != _fingerprint(batch):
            raise LeftJournal
        return told

    async def replay(self, batch: Batch, places: Indices, outcomes: Cells, told: Round) -> None:
        if told.missing is not None:
            outcomes[places] = codes = told.missing[places]
            await self._collector.look_up(queries_at(batch, places[np.isin(codes, (FAILED, TIMED_OUT))]), failed=True)
            places = places[codes == 0]
        found = await self._collector.look_up(queries_at(batch, places))
        if (found == UNASKED).any():
            raise LeftJournal
        outcomes[places] = np.maximum(found, UNKNOWN)

    def write(self, number: int, batch: Batch, outcomes: Cells, *, is_async: bool) -> Round:
        cap, before = self._cap, self._time_cost
        self._time_cost, rates = cap.time_cost, self._monitor.gpu_seconds_per_call()
        conditions = self._monitor.conditions() if is_async else None
        missing, models = np.where(outcomes < UNKNOWN, outcomes, 0), conditions and (conditions.fit, conditions.models)
        remaining = cap.remaining
        if remaining is not None and (outcomes == PENDING).any():  # the planner counts their calls separately
            remaining += cap.in_flight + self._collector.not_yet_paid()
        told = Round(remaining, self._time_cost - before, rates, _fingerprint(batch), missing, models)
        with self._ledger.transaction():
            self._save()
            self._ledger.add_round(cap.selection, number, told)
        return told


def _fingerprint(batch: Batch) -> str:
    return hashlib.sha256(np.array(batch.sides, dtype="<i8").tobytes()).hexdigest()[:16]
