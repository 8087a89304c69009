"""Buys one round's answers: hands the calls to their lanes and writes down what comes back."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping, Sequence

from esel.errors import EselError
from esel.live.account import Account
from esel.live.calls import Answer, Failure, Fault, Response, Ticket
from esel.live.lane import Lane
from esel.live.ledger import Key, Ledger, Unknown
from esel.live.oracle import Cell, Oracle


class Purchaser:
    """The lanes' `Till`."""

    def __init__(self, oracle: Oracle, ledger: Ledger, account: Account, lanes: Mapping[str, Lane]) -> None:
        self._oracle, self._ledger, self._account, self._lanes = oracle, ledger, account, lanes
        self._orders: list[tuple[Key, Cell]] = []
        self._failures: dict[Key, Failure] = {}
        self.error: EselError | None = None
        self.settled = 0

    @property
    def ordered(self) -> int:
        return len(self._orders)

    async def buy(self, orders: Mapping[Key, Cell]) -> dict[Key, Failure]:
        """Put these answers in the ledger, as far as the cap allows. Returns the calls that failed."""
        self._orders = list(orders.items())[: int(min(self.room, len(orders)))]
        self._failures, self.settled = {}, 0
        tickets = defaultdict(list)
        for ticket, (_, cell) in enumerate(self._orders):
            tickets[self._oracle.lane(cell[0])].append(ticket)
        runs = [self._lanes[name].run(share, self) for name, share in tickets.items()]
        if len(runs) == 1:
            await runs[0]  # needs no event loop, which lets a plain function run outside one
        elif runs:
            await asyncio.gather(*runs)
        if self.error:
            raise self.error
        return self._failures

    @property
    def room(self) -> float:
        return self._account.room

    @property
    def stopping(self) -> bool:
        return self.error is not None

    def stop(self, error: EselError) -> None:
        """Send nothing more, record the calls in flight as they end, and then raise the first such error."""
        self.error = self.error or error

    def request(self, ticket: Ticket) -> object:
        return self._oracle.request(self._orders[ticket][1])

    def task(self, ticket: Ticket) -> int:
        return self._orders[ticket][1][1]

    def commit(self, settled: Sequence[tuple[Ticket, Response]], charge: int) -> None:
        if not settled and not charge:
            return
        with self._ledger.transaction():
            self._account.charge(charge)
            for ticket, response in settled:
                key, cell = self._orders[ticket]
                label = self._oracle.label(cell)
                if isinstance(response, Answer):
                    self._ledger.add_answer(key, label, response)
                    continue
                self._failures[key] = response
                if response.fault is Fault.UNDECIDED:  # paid for, so not to be repeated after a crash
                    self._ledger.add_unknowns(self._account.id, {label: Unknown(response.message, billed=True)})
        self.settled += len(settled)
