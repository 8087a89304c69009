"""Progress of an exact search: the rate, the best so far and the time left."""

import time
from datetime import timedelta

from esel.core.terminal import StatusLine
from esel.selection.exact.scan import Scan
from esel.selection.exact.work import Work

QUIET_SECONDS = 0.5


class SearchDisplay(StatusLine):
    def __init__(self, n_tasks: int) -> None:
        super().__init__()
        self._n_tasks = n_tasks
        self._work: Work | None = None
        self._began, self._done_before, self._shown = 0.0, 0, 0.0

    def watch(self, work: Work, workers: str) -> None:
        now = time.monotonic()
        if work is self._work and now < self._shown + QUIET_SECONDS:
            return
        done, total, best = work.progress()
        if work is not self._work or done == self._done_before:
            if work is not self._work and done:
                self.note(f"Resuming from the checkpoint, {done / total:.1%} done.")
            self._work, self._began, self._done_before = work, now, done
        self._shown = now
        parts = [workers] if workers else []
        if done > self._done_before:
            rate, unit = (
                (done - self._done_before) / (now - self._began),
                "committees" if isinstance(work, Scan) else "branches",
            )
            left = timedelta(seconds=min(round((total - done) / rate), 10**9))
            parts += [f"{done / total:.1%} of {total:,} {unit}", f"{rate:.3g} a second", f"{left} left"]
            parts += [] if best is None else [f"best {best / self._n_tasks:.2%}"]
        if parts:
            self.status(" | ".join(parts), (workers.partition(",")[0], done > self._done_before))
