"""Drives a selection against live workers, through the ledger.

There is no checkpoint. To resume, the selector runs again from its start and is told exactly what it was told
before: answers from the ledger, and from the journal the unknowns and what the cap had left after each round.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from esel.errors import EselError, InputError, RunStopped
from esel.live.account import Account
from esel.live.calls import Failure, Fault
from esel.live.lane import Lane
from esel.live.ledger import Key, Ledger, Unknown
from esel.live.marking import Marker
from esel.live.oracle import Cell, Oracle
from esel.live.purchase import Purchaser
from esel.result import Result
from esel.selection import Selection
from esel.selectors.board import UNASKED, Asking, Batch, Board, Cells, Reply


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
        self._purchaser = Purchaser(oracle, ledger, self._account, lanes)
        self._marker = Marker(oracle, ledger, self._account.id)
        self._rooms = ledger.rooms(self._account.id)
        self._last_failures: dict[int, Failure] = {}  # by row
        self._selection: Selection | None = None
        self._notes: list[str] = []

    def stop(self, error: EselError) -> None:
        """Have `run` raise this, once the calls in flight are recorded."""
        self._purchaser.stop(error)

    def progress(self) -> Progress:
        selection, purchaser = self._selection, self._purchaser
        return Progress(
            stage=selection.stage if selection else "reading the ledger",
            contenders=selection.meter.contenders if selection else 0,
            spent=self._account.spent,
            cap=self._account.cap,
            settled=purchaser.settled,
            ordered=purchaser.ordered,
            retried=sum(lane.retried for lane in self._lanes.values()),
            unknown=sum(record.unknown for record in self._marker.records),
            activity=[text for lane in self._lanes.values() if (text := lane.activity)],
            notes=list(self._notes),
            warnings=list(selection.warnings) if selection else [],
        )

    async def run(self) -> Result:
        cells = await self._free_cells()
        reused = int((cells != UNASKED).sum())
        warm_up = self._warm_up if self._oracle.trial_tasks() else None
        selection = self._selection = Selection(self._oracle.problem, cells, self._account.allowance(), warm_up)
        selection.warnings += self._marker.new_warnings()
        steps = selection.steps()
        try:
            batch = next(steps)
            while True:
                reply = await self._round(batch, selection.meter.rounds)
                selection.warnings += self._marker.new_warnings()
                batch = steps.send(reply)
        except StopIteration as end:
            return self._finish(end.value, reused)

    async def _free_cells(self) -> Cells:
        """The outcomes of imported answers, and of those that the ledger held when this selection began."""
        oracle, account = self._oracle, self._account
        cells = np.full((len(oracle.problem.candidates), len(oracle.problem.tasks)), UNASKED, dtype=np.int8)
        for cell, answer in oracle.imported().items():
            cells[cell] = await self._marker.mark(cell, answer)
        usable = 0
        for source in oracle.sources():
            for entry in self._ledger.entries(source, account.baseline):
                matches = list(oracle.cells(Key(source, entry.input)))
                usable += bool(matches)
                for cell in matches:
                    if cells[cell] == UNASKED:
                        cells[cell] = await self._marker.mark(cell, entry.answer)
        with self._ledger.transaction():
            self._marker.save()
        if account.resumed:
            self._notes.append(f"Resuming, with {self._ledger.answer_count():,} answers already paid for.")
        elif account.baseline:
            self._notes.append(
                f"Reusing {usable:,} of the ledger's {account.baseline:,} answers; "
                f"{account.baseline - usable:,} are for other models, prompts, settings or tasks."
            )
        return cells

    async def _round(self, batch: Batch, number: int) -> Reply:
        oracle, ledger, marker = self._oracle, self._ledger, self._marker
        cells = list(zip(batch.candidates.tolist(), batch.tasks.tolist(), strict=True))
        keys = [oracle.key(cell) for cell in cells]
        replaying = number < len(self._rooms)
        failures = await self._purchaser.buy({} if replaying else self._orders(cells, keys))

        outcomes = np.full(len(cells), UNASKED, dtype=np.int8)
        paid = 0
        for place, (cell, key) in enumerate(zip(cells, keys, strict=True)):
            if failure := failures.get(key):
                self._last_failures[cell[0]] = failure
            entry = ledger.find(key)
            if entry and not (entry.buyer != oracle.label(cell) and marker.journaled(cell)):
                outcomes[place] = await marker.mark(cell, entry.answer)
                paid += entry.buyer == oracle.label(cell)  # cells with the same content share one answer
            elif why := Unknown(failure.message, failure.billed) if failure else marker.journaled(cell):
                outcomes[place] = marker.unknown(cell, why)
                paid += why.billed
        if not replaying:
            self._rooms.append(None if self._account.cap is None else int(self._account.room))
            with ledger.transaction():
                marker.save()
                ledger.add_round(self._account.id, number, self._rooms[number])
        room = self._rooms[number]
        return Reply(outcomes, paid, math.inf if room is None else room)

    def _orders(self, cells: list[Cell], keys: list[Key]) -> dict[Key, Cell]:
        orders: dict[Key, Cell] = {}
        for cell, key in zip(cells, keys, strict=True):
            if self._ledger.find(key):
                self._lanes[self._oracle.lane(cell[0])].watch.succeeded()
            elif not self._marker.journaled(cell):
                orders.setdefault(key, cell)
        return orders

    def _warm_up(self, board: Board) -> Asking[None]:
        """A request for each candidate that has never answered, so that a broken one shows at once."""
        marker = self._marker
        for task in self._oracle.trial_tasks():
            unheard = [row for row in range(len(marker.records)) if row not in marker.heard]
            yield from board.buy_block(unheard, np.array([task]))
        for row, failure in self._last_failures.items():
            if row not in marker.heard:
                self._give_up(f"{marker.records[row].name} failed its trial requests", failure)
        if marker.grader_error and not any(record.answered for record in marker.records):
            self._give_up("grader", Failure(Fault.MISUSE, f"{marker.grader_error}. Fix it; regrading is free."))

    def _give_up(self, what: str, failure: Failure) -> NoReturn:
        """Stop, and forget the unknowns, so that the next attempt asks for them again."""
        with self._ledger.transaction():
            self._ledger.clear_journal(self._account.id)
        passing = failure.fault in (Fault.TRANSIENT, Fault.THROTTLED)
        raise (RunStopped if passing else InputError)(f"{what}: {failure.message}")

    def _finish(self, result: Result, reused: int) -> Result:
        errors = [failure for failure in self._last_failures.values() if failure.fault is not Fault.UNDECIDED]
        if errors and not self._marker.heard:
            self._give_up("Every query failed", errors[-1])
        records = sorted(self._marker.records, key=lambda record: record.name)
        warnings = result.warnings + self._marker.closing_warnings()
        result = replace(result, calls=self._account.calls(reused), candidates=records, warnings=warnings)
        self._account.finish(result)
        return result
