"""The time that a run folder has used under budgets in time."""

import time

from esel.store.ledger import Ledger

SAVE_SECONDS, SAVE_SHARE = 1.0, 0.005  # of the budget, if that is less


class Clock:
    """Owns the folder's milliseconds. It writes them down a little ahead, so that a crash cannot give time back."""

    def __init__(self, ledger: Ledger, started_at: float, limit: int) -> None:
        """`started_at` is when the command began, by `time.monotonic`. A coordinator may be its second or third."""
        self._ledger, self._started_at = ledger, started_at
        last_started_at, before, total = ledger.clock()
        self._before = before if last_started_at == started_at else total
        self._ahead = min(SAVE_SECONDS, SAVE_SHARE * limit / 1000)
        self._saved_at = -SAVE_SECONDS

    @property
    def used(self) -> int:
        return self._before + int(1000 * (time.monotonic() - self._started_at))

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._saved_at + self._ahead / 2

    def save(self) -> None:
        """Inside a transaction."""
        self._saved_at = time.monotonic()
        self._ledger.set_clock(self._started_at, self._before, self.used + int(1000 * self._ahead))
