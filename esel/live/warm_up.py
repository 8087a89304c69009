"""Trial requests, which show a broken candidate, grader or judge before much is spent."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np

from esel.core.calls import Failure, Fault
from esel.core.errors import InputError, RunStopped
from esel.live.collector import PASSING
from esel.live.records import OutcomeRecorder
from esel.live.workloads.base import Workload
from esel.selection.feedback.board import Board
from esel.selection.feedback.protocol import Asking, Batch
from esel.store.ledger import Ledger

TRIALS, PASSING_TRIALS = 2, 5  # that a candidate may fail; more if the cause may pass, and others do answer


class WarmUp:
    """Asks each candidate that has never answered, and stops the run if one of them cannot."""

    def __init__(self, workload: Workload, recorder: OutcomeRecorder, ledger: Ledger, selection: int) -> None:
        self._workload, self._recorder, self._ledger, self._selection = workload, recorder, ledger, selection
        self.tasks = workload.trial_tasks()

    def steps(self, board: Board) -> Asking[None]:
        recorder, conditions = self._recorder, board.meter.conditions
        for task in self.tasks:
            rows = np.array([row for row in range(board.m) if row not in recorder.heard], dtype=np.intp)
            if conditions:  # `review` hears the rest. A model on GPUs is not loaded for its trial requests alone.
                on_gpus = any(model.on_gpus for model in conditions.models)
                yield from board.submit(rows, board.trial_items(rows, task), len(rows) if on_gpus else len(rows) // 2)
                return
            yield from board.buy(rows, board.trial_items(rows, task))
        if recorder.heard:
            yield from board.wait(last=True)
        self._require_answers(sorted(row for row in recorder.failures if row is not None))
        self._require_verdicts()

    def review(self, failed_tasks: Mapping[int | None, Sequence[int]], pending: Batch) -> None:
        """Under `schedule: async`, after each round: the first requests to come back serve as the trial."""
        waiting = {*pending.candidates.tolist(), *([] if pending.rivals is None else pending.rivals.tolist())}
        failed = (row for row, tasks in failed_tasks.items() if row is not None and len(tasks) >= self._trials(row))
        self._require_answers(sorted(set(failed) - waiting))
        if self._recorder.unknown >= len(self._recorder.records):
            self._require_verdicts()

    def _trials(self, row: int) -> int:
        return PASSING_TRIALS if self._recorder.heard and self._recorder.failures[row].fault in PASSING else TRIALS

    def _require_answers(self, rows: list[int]) -> None:
        recorder = self._recorder
        for row in rows:
            if row not in recorder.heard:
                self._give_up(f"{recorder.records[row].name} failed its trial requests", recorder.failures[row])

    def _require_verdicts(self) -> None:
        recorder = self._recorder
        if recorder.last_error and not recorder.decided and self._workload.problem.settings.max_error_rate < 1:
            if self._workload.judge_queue:
                failure = recorder.failures.get(None) or Failure(Fault.REJECTED, recorder.last_error)
                self._give_up("The judge failed its trial requests", failure)
            self._give_up("grader", Failure(Fault.MISUSE, f"{recorder.last_error}. Fix it; regrading is free."))

    def require_some_reply(self) -> None:
        """For the end of a run, which may have had no trial requests."""
        errors = [failure for failure in self._recorder.failures.values() if failure.fault is not Fault.UNDECIDED]
        if errors and not (self._recorder.heard or self._recorder.decided):
            self._give_up("Every query failed", errors[-1])

    def _give_up(self, what: str, failure: Failure) -> NoReturn:
        """Stop, and forget the failures, so that the next attempt makes those calls again."""
        with self._ledger.transaction():
            self._ledger.clear_journal(self._selection)
        raise (RunStopped if failure.fault in PASSING else InputError)(f"{what}: {failure.message}")
