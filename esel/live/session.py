"""Drives a selection against live workers, through the ledger.

There is no checkpoint. To resume, the selector runs again from its start and is told exactly what it was told
before: answers from the ledger, and from the journal the failures and what the cap had left after each round.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from esel.errors import EselError, InputError, RunStopped
from esel.live.account import Account
from esel.live.calls import Answer, Failure, Fault
from esel.live.lane import Lane
from esel.live.ledger import Key, Ledger
from esel.live.marking import Marker
from esel.live.oracle import Oracle, Query
from esel.live.purchase import Errand, Purchaser
from esel.result import Result
from esel.selection import Selection
from esel.selectors.board import Board
from esel.selectors.pair_board import PairBoard
from esel.selectors.protocol import UNASKED, Asking, Batch, Cells, Reply

CHUNK = 50_000  # queries in hand at once; bounds memory


@dataclass(frozen=True)
class Progress:
    stage: str
    contenders: int
    spent: int
    cap: int | None
    settled: int  # of this round's calls
    ordered: int
    retried: int
    unknown: int
    activity: list[str]
    notes: list[str]  # these two only grow
    warnings: list[str]


class Session:
    def __init__(self, oracle: Oracle, ledger: Ledger, lanes: Mapping[str, Lane], *, durable: bool) -> None:
        self._oracle, self._ledger, self._lanes = oracle, ledger, lanes
        self._account = Account(ledger, oracle, durable=durable)
        self._purchaser = Purchaser(ledger, self._account, lanes, oracle.follower)
        self._marker = Marker(oracle, ledger, self._purchaser)
        self._selection = Selection(oracle.problem, self._account.allowance())
        self._rooms = ledger.rooms(self._account.id)
        self._counted = bytearray()  # for each answer newer than the baseline, whether a query has paid for it
        self._counted_failures: set[Key] = set()
        self._last_failures: dict[int | None, Failure] = {}  # by row
        self._notes: list[str] = []

    def stop(self, error: EselError) -> None:
        """Have `run` raise this, once the calls in flight are recorded."""
        self._purchaser.stop(error)

    def progress(self) -> Progress:
        return Progress(
            stage=self._selection.stage,
            contenders=self._selection.meter.contenders,
            spent=self._account.spent,
            cap=self._account.cap,
            settled=self._purchaser.settled,
            ordered=self._purchaser.ordered,
            retried=sum(lane.retried for lane in self._lanes.values()),
            unknown=self._marker.unknown,
            activity=[text for lane in self._lanes.values() if (text := lane.activity)],
            notes=list(self._notes),
            warnings=list(self._selection.warnings),
        )

    async def run(self) -> Result:
        selection = self._selection
        reused = await self._load_free_outcomes()
        selection.warnings += self._marker.new_warnings()
        steps = selection.steps(self._warm_up if self._oracle.trial_tasks() else None)
        try:
            batch = next(steps)
            while True:
                reply = await self._round(batch, selection.meter.rounds)
                selection.warnings += self._marker.new_warnings()
                batch = steps.send(reply)
        except StopIteration as end:
            return self._finish(end.value, reused)

    async def _load_free_outcomes(self) -> int:
        """Those that follow from imported answers, and from what the ledger held when this selection began."""
        oracle, account = self._oracle, self._account
        found, usable = dict.fromkeys(oracle.imported()), 0
        for source in oracle.sources():
            for entry in self._ledger.entries(source, account.baseline):
                served = dict.fromkeys(oracle.served_by(source, entry))
                found |= served
                usable += bool(served)
        pairwise = oracle.problem.feedback == "pairwise"
        queries = [query for query in found if (query.rival is not None) == pairwise]
        outcomes, _ = await self._settle(queries, free_only=True)
        if (free := outcomes != UNASKED).any():
            rows, columns, *rivals = np.array([query[: 2 + pairwise] for query in queries])[free].T
            self._selection.learn(Batch(rows, columns, *rivals), outcomes[free])
        if pairwise:
            self._selection.have_answers([query[:2] for query in found if query.rival is None])
        with self._ledger.transaction():
            self._save()
        if account.resumed:
            self._notes.append(f"Resuming, with {self._ledger.answer_count():,} answers already paid for.")
        elif account.baseline:
            self._notes.append(
                f"Reusing {usable:,} of the ledger's {account.baseline:,} answers; "
                f"{account.baseline - usable:,} are for other models, prompts, settings or tasks."
            )
        return int(free.sum())

    async def _round(self, batch: Batch, number: int) -> Reply:
        rivals = itertools.repeat(None) if batch.rivals is None else batch.rivals.tolist()
        spent = self._account.spent
        outcomes, paid = await self._settle(list(map(Query, batch.candidates.tolist(), batch.tasks.tolist(), rivals)))
        # A replay that had to buy has left the journal's path, as it may on a CPU that rounds differently.
        if number >= len(self._rooms) or self._account.spent != spent:
            self._rooms[number:] = [None if self._account.cap is None else int(self._account.room)]
            with self._ledger.transaction():
                self._save()
                self._ledger.add_round(self._account.id, number, self._rooms[number])
        room = self._rooms[number]
        return Reply(outcomes, paid, math.inf if room is None else room)

    def _save(self) -> None:
        self._purchaser.save()
        self._marker.save()

    async def _settle(self, queries: list[Query], *, free_only: bool = False) -> tuple[Cells, int]:
        """Their outcomes, and the calls paid for them. Both are the same on a replay."""
        outcomes, paid = np.full(len(queries), UNASKED, dtype=np.int8), 0
        for start in range(0, len(queries), CHUNK):
            chunk = queries[start : start + CHUNK]
            errands = await self._purchaser.carry_out(map(self._oracle.plan, chunk), free_only=free_only)
            for place, (query, errand) in enumerate(zip(chunk, errands, strict=True), start):
                paid += self._count(errand)
                if errand.finding is not None:
                    outcomes[place] = await self._marker.mark(query, errand.finding)
        return outcomes, paid

    def _count(self, errand: Errand) -> int:
        """The calls that this errand is the first to use. Queries share answers, and only one pays."""
        paid = 0
        for call, number, response in errand.used:
            if isinstance(response, Failure):
                self._last_failures[call.row] = response
                paid += response.billed and call.key not in self._counted_failures
                self._counted_failures.add(call.key)
            elif number is not None and (place := number - self._account.baseline) > 0:
                self._counted.extend(bytes(max(0, place - len(self._counted))))
                paid += not self._counted[place - 1]
                self._counted[place - 1] = True
            if isinstance(response, Answer) and call.row is not None:
                self._marker.saw(call.row, call.column, response)
        return paid

    def _warm_up(self, board: Board) -> Asking[None]:
        """A request for each candidate that has never answered, so that a broken one shows at once."""
        marker = self._marker
        for task in self._oracle.trial_tasks():
            rows = np.array([row for row in range(board.m) if row not in marker.heard], dtype=np.intp)
            items = np.full(len(rows), task)
            if isinstance(board, PairBoard):
                items = board.items(items, np.where(rows ^ 1 < board.m, rows ^ 1, 0))
            yield from board.buy(rows, items)
        for row, failure in self._last_failures.items():
            if row is not None and row not in marker.heard:
                self._give_up(f"{marker.records[row].name} failed its trial requests", failure)
        if marker.last_error and not marker.decided and self._oracle.problem.settings.max_error_rate < 1:
            if self._oracle.follower:
                failure = self._last_failures.get(None) or Failure(Fault.REJECTED, marker.last_error)
                self._give_up("The judge failed its trial requests", failure)
            self._give_up("grader", Failure(Fault.MISUSE, f"{marker.last_error}. Fix it; regrading is free."))

    def _give_up(self, what: str, failure: Failure) -> NoReturn:
        """Stop, and forget the failures, so that the next attempt makes those calls again."""
        with self._ledger.transaction():
            self._ledger.clear_journal(self._account.id)
        passing = failure.fault in (Fault.TRANSIENT, Fault.THROTTLED)
        raise (RunStopped if passing else InputError)(f"{what}: {failure.message}")

    def _finish(self, result: Result, reused: int) -> Result:
        marker = self._marker
        errors = [failure for failure in self._last_failures.values() if failure.fault is not Fault.UNDECIDED]
        if errors and not (marker.heard or marker.decided):
            self._give_up("Every query failed", errors[-1])
        result = replace(
            result,
            calls=self._account.calls(reused),
            candidates=sorted(marker.records, key=lambda record: record.name),
            judge=marker.judging(),
            warnings=result.warnings + marker.closing_warnings(),
        )
        self._account.finish(result)
        return result
