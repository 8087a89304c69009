"""Second chances for queries whose calls failed for a reason that may pass.

Such a query is unknown for now. One of a candidate's failed queries is asked again at once, and then at growing
intervals, as a probe. When a probe succeeds, all the others are asked again too. So a failure that passes leaves no
gap, and one that lasts costs only a few probes. The intervals are counted in calls, so a replay decides the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from esel.core.outcomes import MISSED, UNASKED, Cells, Indices
from esel.selection.feedback.protocol import FAILED, HUNG, TIMED_OUT, Batch, Meter

PROBES_WHILE_WORKING = 2  # for a candidate that answers other queries
PROBES_WHILE_DOWN, PROBES_SHARE = (4, 12), 0.015  # the fewest and the most, and otherwise this share of the calls
LONGEST_GAP = 0.25  # of the calls, between two probes
BY_CHANCE = 0.05  # a run of failures that is less likely than this is an outage
NOTABLE = 0.1  # the share of a candidate's outcomes which, if they come late, may have changed a decision


@dataclass
class _Trouble:
    """One candidate's failures."""

    waiting: dict[int, None] = field(default_factory=dict)  # in the order in which they serve as probes
    owed: set[int] = field(default_factory=set)  # to be asked again, since a probe has succeeded
    run: list[int] = field(default_factory=list)  # the failures since its last outcome
    outages: set[int] = field(default_factory=set)  # the queries of those that have ended
    failed: int = 0
    probes: int = 0  # that have failed in a row
    due_at: float = 0  # in calls paid for
    late: int = 0  # outcomes that a selector first took for unknown


class SecondChances:
    """Owns a board's failed queries, by their numbers, and says which of them to ask again."""

    def __init__(self, m: int, meter: Meter) -> None:
        self._meter, self._troubles = meter, dict[int, _Trouble]()
        self._answered, self._failed = np.zeros((2, m), dtype=np.intp)
        self._unseen: set[int] = set()  # failed since the selector last had control
        self._owed_before: set[int] = set()
        self._calls = 0.0  # that the whole phase may take
        self.hung = np.zeros(m, dtype=np.bool_)  # its latest calls had no reply for far longer than usual
        self.returned: set[int] = set()  # the candidates whose outcomes came notably late

    def note(self, queries: Indices, batch: Batch, outcomes: Cells, calls_to_finish: Callable[[], int]) -> None:
        """Hear what came of these queries. A failed comparison goes against the side that has failed more."""
        rows, rivals = batch.candidates, batch.candidates if batch.rivals is None else batch.rivals
        if batch.rivals is None:
            self.hung[rows[outcomes >= MISSED]] = False
            self.hung[rows[(outcomes == HUNG) | (outcomes == TIMED_OUT)]] = True
        outcomes = np.where(outcomes == TIMED_OUT, FAILED, outcomes)
        failed, answered = outcomes == FAILED, outcomes >= MISSED
        sides = [rows] if batch.rivals is None else [rows, rivals]
        if failed.any():
            self._failed += sum(np.bincount(side[failed], minlength=len(self._failed)) for side in sides)
            self._calls = self._calls or self._meter.distinct + min(self._meter.budget, calls_to_finish())
        blamed = np.where(self._failed[rivals] > self._failed[rows], rivals, rows) if failed.any() else rows
        for row in np.unique(blamed[failed]).tolist():
            self._troubles.setdefault(row, _Trouble())
        if not self._troubles:
            self._answered += sum(np.bincount(side[answered], minlength=len(self._failed)) for side in sides)
            return
        asked = outcomes != UNASKED
        columns = (each[asked].tolist() for each in (queries, outcomes, blamed, rows, rivals))
        for query, outcome, row, *pair in zip(*columns, strict=True):
            again = next((each for each in pair if self._is_open(each, query)), None)
            if again is not None:
                self._asked_again(self._troubles[again], query, outcome)
            elif outcome == FAILED:
                trouble = self._troubles[row]
                trouble.waiting[query], trouble.failed = None, trouble.failed + 1
                trouble.run.append(query)
                self._unseen.add(query)
            for each in set(pair) if outcome >= MISSED else ():
                self._answers(each)

    def _is_open(self, row: int, query: int) -> bool:
        return (trouble := self._troubles.get(row)) is not None and (query in trouble.waiting or query in trouble.owed)

    def _asked_again(self, trouble: _Trouble, query: int, outcome: int) -> None:
        trouble.late += outcome >= MISSED and query not in self._unseen
        if query in trouble.owed:
            trouble.owed.remove(query)
            if outcome == FAILED and query not in self._owed_before:  # this may be a second outage
                trouble.waiting[query] = None
            self._owed_before.add(query)
            return
        del trouble.waiting[query]
        if outcome >= MISSED:
            trouble.owed.update(trouble.waiting)
            trouble.waiting, trouble.probes, trouble.due_at = {}, 0, 0
        elif outcome == FAILED:
            trouble.waiting[query], trouble.probes = None, trouble.probes + 1
            gap = min(LONGEST_GAP, 2.0 ** (trouble.probes - self._most_probes()))
            trouble.due_at = self._meter.distinct + gap * self._calls

    def _answers(self, row: int) -> None:
        if (trouble := self._troubles.get(row)) and trouble.run:
            asked = trouble.failed + self._answered[row] + 1
            usual = (trouble.failed - len(trouble.run) + 1) / (asked - len(trouble.run) + 1)
            if not self._answered[row] or asked * usual ** len(trouble.run) < BY_CHANCE:
                trouble.outages.update(trouble.run)
                trouble.probes = trouble.due_at = 0
            trouble.run = []
        self._answered[row] += 1

    def _is_down(self, row: int) -> bool:
        return len(self._troubles[row].run) > bool(self._answered[row])

    def _most_probes(self) -> int:
        down = max(1, sum(map(self._is_down, self._troubles)))
        return int(np.clip(PROBES_SHARE * self._calls / down, *PROBES_WHILE_DOWN))

    def due(self, pending: Indices, fails_for_all: Callable[[int], bool], *, last: bool) -> Indices:
        """The queries to ask again now. If this is the `last` chance, no probe waits for its turn."""
        queries: list[int] = []
        out, most = (set(pending.tolist()), self._most_probes()) if self._troubles else (set(), 0)
        for row, trouble in sorted(self._troubles.items()):
            queries += sorted(trouble.owed - out)
            down = self._is_down(row)
            allowed = most + last if down else PROBES_WHILE_WORKING
            if trouble.probes < allowed and (last or trouble.due_at <= self._meter.distinct):
                probes = (
                    each for each in trouble.waiting if down or each in trouble.outages or not fails_for_all(each)
                )
                if not any(each in trouble.waiting for each in out) and (probe := next(probes, None)) is not None:
                    queries.append(probe)
        return np.array(queries, dtype=np.intp)

    @property
    def is_urgent(self) -> bool:
        """Whether what is due is worth a round of its own. Later probes can go with other queries."""
        return any(each.owed or (each.waiting and not each.probes) for each in self._troubles.values())

    def seen(self) -> None:
        """The selector now sees the board."""
        self._unseen.clear()

    def came_late(self, share: float = NOTABLE) -> bool:
        """Whether a candidate has caught up on this share of its outcomes, since this was last true."""
        rows = [
            row
            for row, trouble in self._troubles.items()
            if trouble.late and trouble.late >= share * self._answered[row] and not trouble.owed
        ]
        self.returned.update(rows)
        for trouble in self._troubles.values() if rows else ():
            trouble.late = 0
        return bool(rows)

    def give_up_outages(self) -> Indices:
        """The queries lost to an outage that has ended, when nothing is left to ask them again with."""
        lost: list[int] = []
        for row, trouble in self._troubles.items():
            own = {query for query in trouble.outages if self._is_open(row, query)}
            if own and not trouble.probes:
                lost += own
                trouble.owed -= own
                trouble.waiting = dict.fromkeys(query for query in trouble.waiting if query not in own)
        return np.array(sorted(lost), dtype=np.intp)
