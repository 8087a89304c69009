"""A cap on what the server spends in each hour, day, week or month.

Invariant: a call's worst case is on disk before the call is sent. The server draws money from the file ahead of need,
and hands back what it has not used. So servers that share the file share the cap, and a crash loses only its draw.
"""

import asyncio
import os
import re
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from esel.core.budget import Budget, Money, as_dollars, in_dollars
from esel.core.calls import Failure, Fault
from esel.core.errors import InputError
from esel.core.files import PRIVATE_FILE
from esel.serving.errors import OVER_BUDGET

APPLICATION_ID, SPENDING_VERSION = int.from_bytes(b"esls"), 1
SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {SPENDING_VERSION}",
    "CREATE TABLE hours (began INTEGER PRIMARY KEY, money INTEGER NOT NULL)",
)
DRAWS = 200  # the server draws at least this fraction of the cap at a time
LOCK_SECONDS = 5


class Allowance(NamedTuple):
    money: Money
    period: str

    @classmethod
    def parse(cls, text: str) -> "Allowance":
        if found := re.fullmatch(r"\s*\$?(.+?)\s*(?:/|\sper\s|\san?\s)\s*(hour|day|week|month)\s*", text.lower()):
            with suppress(ValueError):
                if money := int(Budget.parse(f"${found[1]}").amount):
                    return cls(money, found[2])
        raise InputError(
            f"--budget: {text!r} is not a sum of dollars above 0 for an hour, a day, a week or a month. Write it as "
            "20/day, or as '$20/day' in single quotes."
        )

    def bounds(self, now: float) -> tuple[float, float]:
        """When the present period began and when it ends, by the calendar in UTC. A week begins on Monday."""
        hour = datetime.fromtimestamp(now, UTC).replace(minute=0, second=0, microsecond=0)
        day = hour.replace(hour=0)
        monday, first = day - timedelta(day.weekday()), day.replace(day=1)
        began, ends = {
            "hour": (hour, hour + timedelta(hours=1)),
            "day": (day, day + timedelta(1)),
            "week": (monday, monday + timedelta(7)),
            "month": (first, (first + timedelta(32)).replace(day=1)),
        }[self.period]
        return began.timestamp(), ends.timestamp()

    def __str__(self) -> str:
        return f"{in_dollars(as_dollars(self.money))} {'an' if self.period == 'hour' else 'a'} {self.period}"


class Hold(NamedTuple):
    money: Money
    period: float  # when that began


class Purse:
    """Owns the spending file's connection, and the money that this server has drawn from it."""

    def __init__(self, allowance: Allowance, path: Path, usual: Money = 0) -> None:
        """`usual` is the least that a call needs to be held for it, until one has been."""
        self.allowance, self._path = allowance, path
        self._drawn = self._held = 0  # free to use, and held for the calls in flight
        self._began, self._ends = allowance.bounds(time.time())
        self._usual, self._room = usual, allowance.money  # what the file had left when it was last read
        self._is_idle, self._settled = True, asyncio.Event()
        try:
            with suppress(OSError):  # SQLite says why
                os.close(os.open(path, os.O_CREAT | os.O_EXCL, PRIVATE_FILE))
            self._db = sqlite3.connect(path, isolation_level=None, timeout=LOCK_SECONDS)
        except sqlite3.Error as error:
            raise self._unusable(error) from None
        try:
            self._prepare()
            self._draw(0)
        except sqlite3.Error as error:
            self._db.close()
            raise self._unusable(error) from None

    def _unusable(self, error: sqlite3.Error) -> InputError:
        return InputError(f"{self._path}: cannot keep the spending here ({error}). Name another file in --budget-file.")

    def _prepare(self) -> None:
        with self._transaction():
            if not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
                for statement in SCHEMA:
                    self._db.execute(statement)
            owner, version = self._db.execute("SELECT * FROM pragma_application_id, pragma_user_version").fetchone()
            if owner != APPLICATION_ID or version > SPENDING_VERSION:
                raise sqlite3.DatabaseError(
                    "it needs a newer esel" if owner == APPLICATION_ID else "it is another file"
                )
            self._db.execute(f"PRAGMA user_version = {SPENDING_VERSION}")  # which shows that it can be written

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        with self._db:
            yield

    @property
    def spent(self) -> Money:
        """In this period, with what the calls in flight hold and other servers have drawn."""
        return self.allowance.money - self._room - self._drawn

    @property
    def is_empty(self) -> bool:
        """It could pay for no call like the last."""
        return self._usual > 0 and self._room + self._drawn + self._held < self._usual

    async def hold(self, worst: Money) -> Hold | Failure:
        """A call that would fit once those in flight have settled waits for them."""
        self._is_idle = False
        while True:
            self._turn_period()
            try:
                if worst and self._drawn < worst <= self._drawn + self._room:
                    self._draw(max(worst - self._drawn, self.allowance.money // DRAWS), worst - self._drawn)
            except sqlite3.Error as error:
                return Failure(Fault.FATAL, f"the server cannot record its spending ({error})", code=OVER_BUDGET)
            if not worst or worst <= self._drawn:
                self._drawn, self._held = self._drawn - worst, self._held + worst
                self._usual = self._usual and worst  # a member that is free can always answer
                return Hold(worst, self._began)
            if not self._held or worst > self._drawn + self._room + self._held:
                cost = in_dollars(as_dollars(worst))
                message = f"a call could cost {cost}, and less than that is left of the server's {self.allowance}"
                return Failure(Fault.THROTTLED, message, retry_after=self._ends - time.time(), code=OVER_BUDGET)
            self._settled.clear()
            await self._settled.wait()

    def settle(self, hold: Hold, cost: Money) -> None:
        """A call belongs to the period in which it was sent."""
        if hold.period == self._began:
            self._drawn, self._held = self._drawn + hold.money - cost, self._held - hold.money
        self._settled.set()

    def tidy(self) -> None:
        """Called now and then: hand back what is not needed, and see what other servers have left."""
        self._turn_period()
        keep = 0 if self._is_idle else self.allowance.money // DRAWS
        self._is_idle = True
        with suppress(sqlite3.Error):  # the money stays drawn, which errs on the safe side
            self._draw(keep - self._drawn if not 0 <= self._drawn <= 2 * keep else 0)

    def close(self) -> None:
        self._is_idle = True
        self.tidy()
        self._db.close()

    def _turn_period(self) -> None:
        if (now := time.time()) >= self._ends:
            self._began, self._ends = self.allowance.bounds(now)
            self._drawn, self._held, self._room = 0, 0, self.allowance.money

    def _draw(self, wanted: Money, needed: Money = 0) -> None:
        """Less than 0 hands money back. A call that cost more than its worst case is recorded even past the cap."""
        hours = "FROM hours WHERE began >= ?"
        with self._transaction():
            (spent,) = self._db.execute(f"SELECT coalesce(sum(money), 0) {hours}", (self._began,)).fetchone()
            room = self.allowance.money - spent
            amount = left = min(wanted, max(room if room >= needed else 0, -self._drawn, 0))
            if amount > 0:
                self._db.execute(
                    "INSERT INTO hours VALUES (?1, ?2) ON CONFLICT (began) DO UPDATE SET money = money + ?2",
                    (max(time.time() // 3600 * 3600, self._began), amount),
                )
            elif amount < 0:
                for hour, money in self._db.execute(f"SELECT * {hours} ORDER BY began DESC", (self._began,)).fetchall():
                    if back := min(money, -left):
                        self._db.execute("UPDATE hours SET money = money - ? WHERE began = ?", (back, hour))
                        left += back
        self._drawn, self._room = self._drawn + amount, room - amount
