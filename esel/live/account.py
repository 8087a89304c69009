"""One selection's account in the ledger: which selection this is, and what the cap has left for it.

The cap covers every call ever sent from the folder. A selection plans with what was left when it began, less a
reserve, and plans the same way when it is replayed. Calls that bought nothing (lost in a crash, timed out, or
raised) thus come out of the reserve, then the held-out check, and only then alter the selector's decisions.
"""

import json
import math
from collections.abc import Sequence

from esel import __version__
from esel.budget import Allowance, divide, reserve_for
from esel.live.ledger import Ledger, SelectionRow
from esel.live.oracle import Oracle
from esel.result import Calls, Result, parse_result


def finished_result(ledger: Ledger, oracle: Oracle) -> Result | None:
    """This very selection's result, if the ledger has it."""
    wanted = (oracle.identity(), oracle.grader_identity)
    results = [row.result for row in ledger.selections() if (row.job, row.grader) == wanted and row.result]
    return parse_result(results[-1]) if results else None


class Account:
    def __init__(self, ledger: Ledger, oracle: Oracle, *, durable: bool) -> None:
        """Take up the unfinished selection that matches `oracle`, or begin a new one."""
        self._ledger, self._problem = ledger, oracle.problem
        self._judged = oracle.follower is not None  # a new judge has verdicts to buy
        self.cap = oracle.problem.cap
        self._reserve = reserve_for(self.cap) if durable and self.cap else 0
        job, rows = oracle.identity(), ledger.selections()
        self.spent = sum(row.spent for row in rows)
        row = _resumable(rows, job, oracle.grader_identity)
        self.resumed = row is not None
        if row is None:
            with ledger.transaction():
                ledger.add_selection(job, oracle.grader_identity, __version__, self._available(rows, job))
                ledger.add_sources(oracle.sources())
            row = ledger.selections()[-1]
        self.id, self.baseline = row.id, row.baseline
        self._planned = math.inf if row.available is None else row.available

    def _available(self, rows: Sequence[SelectionRow], job: str) -> int | None:
        if self.cap is None:
            return None
        # Only the grader has changed since a run that used up this cap: regrade, and leave its crumbs alone.
        if not self._judged and any(
            row.job == job and row.result and parse_result(row.result).stopped == "budget" for row in rows
        ):
            return 0
        return max(0, self.cap - self.spent - self._reserve)

    @property
    def room(self) -> float:
        return math.inf if self.cap is None else max(0, self.cap - self.spent)

    def allowance(self) -> Allowance:
        return divide(self._planned, self._problem.settings.holdout_budget, self._problem.holdout_calls)

    def charge(self, calls: int) -> None:
        """Inside a transaction, count calls about to be sent, less those that turned out to be free."""
        self._ledger.charge(self.id, calls)
        self.spent += calls

    def calls(self, reused: int) -> Calls:
        lost = self.spent - self._ledger.answer_count()
        return Calls(self._problem.grid, self.spent, lost, reused, self.cap, self._reserve)

    def finish(self, result: Result) -> None:
        with self._ledger.transaction():
            self._ledger.finish(self.id, json.dumps(result.to_dict()))


def _resumable(rows: Sequence[SelectionRow], job: str, grader: str) -> SelectionRow | None:
    """A replay is sound only under the same code, and if no later selection has used the money."""
    for row in reversed(rows):
        if (row.job, row.grader, row.esel_version, row.result) == (job, grader, __version__, None):
            return row
        if row.spent:
            break
    return None
