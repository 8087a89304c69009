"""The ledger: everything that was paid for, in one SQLite file. `docs/budgets.md` describes the format.

It uses a rollback journal, since WAL is unsafe on the network folders that clusters use. Opening it makes the
opener its only writer: every transaction of an earlier one fails from then on.
"""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esel.core.budget import in_dollars
from esel.core.calls import Answer, Entry, Failure, Fault, Key
from esel.core.errors import InputError, RunStopped
from esel.core.files import PRIVATE_FILE
from esel.core.outcomes import Cells
from esel.store.ledger_reading import copy_into, open_read_only, patiently, recover_into
from esel.store.ledger_rows import ENTRY, answer_columns, entry_of, storable
from esel.store.ledger_schema import APPLICATION_ID, LEDGER_VERSION, MIGRATIONS, SCHEMA


@dataclass(frozen=True)
class SelectionRow:
    id: int
    job: str  # the workload's identity
    grader: str
    esel_version: str
    baseline: int  # answers up to this id were there when it began, and are free to it
    available: int | None  # calls, or money, that it could plan with
    spent: int
    result: str | None
    least_for_check: int  # of what was available


@dataclass(frozen=True)
class Round:
    """What a selection was told after a round, beside the outcomes."""

    remaining: int | None  # what the cap had left
    time_cost: int  # since the round before: milliseconds under a budget in time, and otherwise money for GPUs
    gpu_seconds_per_call: dict[str, float]  # of each model whose GPUs have a price
    batch: str | None  # a hash of its queries; version 2 had none
    missing: Cells | None  # for each query that had no outcome to tell, the code that it was given; otherwise 0
    models: Any  # under `schedule: async`, their state, as JSON holds it


class Mark(NamedTuple):
    """How the latest selection to use an answer graded it."""

    answer: int
    task: str
    outcome: str
    score: float | None
    read: str | None  # the answer that the grader found in the reply
    reason: str | None  # why the outcome is unknown, or why it is wrong if the grader says


@dataclass
class Usage:
    """One model's, over the folder's life. Money is in billionths of a dollar; None if it never had a price."""

    calls: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    money: int | None = None
    gpu_seconds: float = 0
    loads: int = 0
    restarts: int = 0


class Ledger:
    """Owns the connection to one ledger, and is its only writer."""

    def __init__(self, path: Path | None, *, copy: bool = False, read_only: bool = False) -> None:
        """Open or create the ledger at `path`; with None, one that is gone when closed."""
        self._path, self.folder = path, path.parent if path and not copy else None
        self._is_shared = read_only  # the file may have a writer
        try:
            if path and not (copy or read_only):
                with suppress(OSError):  # SQLite says why, and gives its journal the same mode
                    os.close(os.open(path, os.O_CREAT | os.O_EXCL, PRIVATE_FILE))
            if path and read_only:
                self._db = open_read_only(path)
            else:
                self._db = sqlite3.connect("" if copy else path or "", isolation_level=None, timeout=30)
        except sqlite3.Error as error:
            raise InputError(f"{path}: cannot open the ledger ({error}).") from None
        try:
            self._db.text_factory = self._decode
            if read_only:
                return
            if copy and path and path.exists():
                patiently(path, lambda: copy_into(path, self._db), lambda: recover_into(path, self._db))
            self._prepare()
            self._check_against_results()
        except InputError:
            self._db.close()
            raise
        except sqlite3.Error as error:
            self._db.close()
            if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                raise self._unwritable(error) from None
            raise self._unusable(error) from None

    @classmethod
    def snapshot(cls, path: Path) -> "Ledger":
        """A private copy, which is empty if there is no such file. It fences off no writer."""
        return cls(path, copy=True)

    @classmethod
    def reader(cls, path: Path) -> "Ledger":
        """For `ask` and the other reads, beside a writer. Only one in another format is copied, to be migrated."""
        if path.exists():
            ledger = cls(path, read_only=True)
            if ledger.ask("SELECT * FROM pragma_application_id, pragma_user_version") == [
                (APPLICATION_ID, LEDGER_VERSION)
            ]:
                return ledger
            ledger.close()
        return cls.snapshot(path)

    def ask(self, query: str, values: Sequence[object] = ()) -> list[Any]:
        """All the rows at once, so that no lock is held when this returns."""

        def rows() -> list[Any]:
            return self._db.execute(query, values).fetchall()

        def from_a_copy() -> list[Any]:
            assert self._path
            self._db.close()
            self._db, self._is_shared = sqlite3.connect("", isolation_level=None), False
            self._db.text_factory = self._decode
            recover_into(self._path, self._db)
            return rows()

        try:
            return patiently(self._path, rows, from_a_copy) if self._path and self._is_shared else rows()
        except sqlite3.Error as error:
            raise self._unusable(error) from None

    def _unwritable(self, error: sqlite3.Error) -> RunStopped:
        lacks_locks = getattr(error, "sqlite_errorname", "").endswith("LOCK")  # SQLite says only "disk I/O error"
        why = "its file system has no locks; mount it with them, or choose another folder" if lacks_locks else error
        return RunStopped(f"{self._path}: cannot write to the ledger ({why}). What it held is intact.")

    def _unusable(self, reason: object) -> InputError:
        return InputError(
            f"{self._path}: cannot use this ledger ({reason}). It was left as it is; "
            "restore it from a copy, or choose another run folder."
        )

    def _decode(self, raw: bytes) -> str:
        try:
            return raw.decode()
        except UnicodeDecodeError:
            raise self._unusable("a text in it is damaged") from None

    def _check_against_results(self) -> None:
        """A ledger that was deleted, emptied or put back to an older copy would start the cap again."""
        recorded = self._one("SELECT coalesce(sum(spent), 0) FROM selections")
        if self._path and (most := max(_spending_in_results(self._path.parent), default=None)) and most[0] > recorded:
            calls, dollars, file = most
            raise InputError(
                f"{self._path} records {recorded:,} calls, but {file} says that {calls:,} were paid for"
                f"{f' ({in_dollars(dollars)})' if dollars else ''}. Without them the budget would be spent again. "
                "Restore the ledger from a copy. Or choose another run folder, and lower the budget by what was spent."
            )

    def _prepare(self) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            self._db.executescript(SCHEMA)
        if self._one("PRAGMA application_id") != APPLICATION_ID:
            raise sqlite3.DatabaseError("esel did not write it")
        if (version := self._one("PRAGMA user_version")) > LEDGER_VERSION:
            raise sqlite3.DatabaseError(f"its format, version {version}, needs a newer esel")
        if (finding := self._one("PRAGMA integrity_check(1)")) != "ok":
            raise sqlite3.DatabaseError(f"it is damaged: {finding.splitlines()[-1]}")
        self._db.execute("PRAGMA journal_mode = PERSIST")
        self._db.execute("PRAGMA synchronous = FULL")
        for migration in MIGRATIONS[version - 1 :]:
            self._db.executescript(migration)
        self._db.execute("BEGIN IMMEDIATE")
        self._db.execute("UPDATE writer SET epoch = epoch + 1")
        self._epoch = self._one("SELECT epoch FROM writer")
        self._db.execute("COMMIT")

    def close(self) -> None:
        self._db.close()

    def _one(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Every write goes inside one. All of it is on disk when the block ends, or none of it."""
        try:
            self._db.execute("BEGIN IMMEDIATE")
            if self._one("SELECT epoch FROM writer") != self._epoch:
                raise RunStopped(f"{self._path}: another esel process has taken over this ledger.")
            yield
            self._db.execute("COMMIT")
        except sqlite3.Error as error:
            raise self._unwritable(error) from None
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")

    # Answers and grades

    def add_answer(self, key: Key, buyer: tuple[str, str], answer: Answer) -> Entry:
        """Returns what is stored, which is the first answer that was recorded for this key."""
        row = (key.input, *buyer, *answer_columns(answer))
        cursor = self._db.execute(
            f"INSERT OR IGNORE INTO answers ({ENTRY}, source, served) VALUES (NULL{', ?' * (len(row) + 2)})",
            (*row, key.source, storable(answer.served)),
        )
        earlier = None if cursor.rowcount else self.find(key)
        return earlier or entry_of((cursor.lastrowid, *row))

    def refile(self, answers: Iterable[int], source: str) -> None:
        """Move the answers with these ids to another source, unless it has an answer to the same input."""
        self._db.executemany("UPDATE OR IGNORE answers SET source = ? WHERE id = ?", ((source, n) for n in answers))

    def pins(self, kind: str) -> dict[str, Any]:
        """What the folder has settled of this kind, by name."""
        return {name: json.loads(v) for name, v in self.ask("SELECT name, value FROM pins WHERE kind = ?", (kind,))}

    def set_pins(self, kind: str, values: Mapping[str, object]) -> None:
        rows = ((kind, storable(name), json.dumps(value)) for name, value in values.items())
        self._db.executemany("INSERT OR REPLACE INTO pins VALUES (?, ?, ?)", rows)

    def find(self, key: Key) -> Entry | None:
        row = self._db.execute(f"SELECT {ENTRY} FROM answers WHERE source = ? AND input = ?", key).fetchone()
        return entry_of(row) if row else None

    def entries(self, source: str, baseline: int) -> Iterator[Entry]:
        query = f"SELECT {ENTRY} FROM answers WHERE source = ? AND id <= ? ORDER BY id"
        return map(entry_of, self._db.execute(query, (source, baseline)))

    def answer_count(self) -> int:
        """Also the newest answer's id, since none is ever deleted."""
        return int(self.ask("SELECT coalesce(max(id), 0) FROM answers")[0][0])

    def add_sources(self, descriptions: Mapping[str, str]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO sources VALUES (?, ?)", descriptions.items())

    def sources(self) -> dict[str, str]:
        """Those that have an answer, with their descriptions, oldest first."""
        used = "EXISTS (SELECT 1 FROM answers WHERE answers.source = sources.source)"
        return dict(self._db.execute(f"SELECT source, description FROM sources WHERE {used} ORDER BY rowid"))

    def grade(self, key: str) -> str | None:
        row = self._db.execute("SELECT verdict FROM grades WHERE key = ?", (key,)).fetchone()
        return str(row[0]) if row else None

    def add_grades(self, grades: Mapping[str, str]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO grades VALUES (?, ?)", grades.items())

    def add_transcript(self, prompts: Mapping[str, str], marks: Iterable[Mark]) -> None:
        packed = ((key, zlib.compress(text.encode(errors="replace"), 1)) for key, text in prompts.items())
        self._db.executemany("INSERT OR IGNORE INTO prompts VALUES (?, ?)", packed)
        rows = ((*mark[:4], storable(mark.read), storable(mark.reason)) for mark in marks)
        self._db.executemany("INSERT OR REPLACE INTO marks VALUES (?, ?, ?, ?, ?, ?)", rows)

    def set_tasks(self, tasks: Iterable[tuple[str, str | None, bool, str | None]]) -> None:
        """Each one's id, group, whether it is held out, and right answer."""
        rows = ((task, storable(group), held_out, storable(gold)) for task, group, held_out, gold in tasks)
        self._db.executemany("INSERT OR REPLACE INTO tasks VALUES (?, ?, ?, ?)", rows)

    def usage(self) -> dict[str, Usage]:
        return {model: Usage(*row) for model, *row in self.ask("SELECT * FROM usage")}

    def set_usage(self, usage: Mapping[str, Usage]) -> None:
        rows = ((model, *vars(each).values()) for model, each in usage.items())
        self._db.executemany("INSERT OR REPLACE INTO usage VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def clock(self) -> tuple[float | None, int, int]:
        """When the latest command under a budget in time began, and the milliseconds used before it and in all."""
        started_at, before, total = self._db.execute("SELECT * FROM clock").fetchone()
        return started_at, before, total

    def set_clock(self, started_at: float, before: int, total: int) -> None:
        self._db.execute("UPDATE clock SET started_at = ?, before = ?, total = ?", (started_at, before, total))

    # Selections and their journals

    def selections(self) -> list[SelectionRow]:
        columns = "id, job, grader, esel_version, baseline, available, spent, result, least_for_check"
        return [SelectionRow(*row) for row in self.ask(f"SELECT {columns} FROM selections ORDER BY id")]

    def add_selection(
        self, job: str, grader: str, esel_version: str, available: int | None, least_for_check: int
    ) -> SelectionRow:
        self._db.execute(
            "INSERT INTO selections VALUES (NULL, ?, ?, ?, ?, ?, 0, NULL, 0, ?)",
            (job, grader, esel_version, self.answer_count(), available, least_for_check),
        )
        return self.selections()[-1]

    def charge(self, selection: int, calls: int) -> None:
        self._db.execute("UPDATE selections SET spent = spent + ? WHERE id = ?", (calls, selection))

    def finish(self, selection: int, result: str) -> None:
        self._db.execute("UPDATE selections SET result = ? WHERE id = ?", (result, selection))

    def choice(self, selection: int) -> Any:
        rows = self.ask("SELECT record FROM choices WHERE selection = ?", (selection,))
        return json.loads(rows[0][0]) if rows else None

    def set_choice(self, selection: int, record: object) -> None:
        self._db.execute("INSERT OR REPLACE INTO choices VALUES (?, ?)", (selection, json.dumps(record)))

    def rounds(self, selection: int) -> list[Round]:
        query = "SELECT room, rent, rates, batch, missing, models FROM rounds WHERE selection = ? ORDER BY number"
        return [_round(*row) for row in self._db.execute(query, (selection,))]

    def add_round(self, selection: int, number: int, told: Round) -> None:
        missing = zlib.compress(told.missing.tobytes()) if told.missing is not None and told.missing.any() else None
        row = (told.remaining, told.time_cost, json.dumps(told.gpu_seconds_per_call), told.batch, missing)
        models = told.models and json.dumps(told.models)
        self._db.execute("INSERT INTO rounds VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (selection, number, *row, models))

    def failures(self, selection: int) -> dict[Key, Failure]:
        query = "SELECT source, input, fault, message, billed, cost FROM failures WHERE selection = ?"
        return {
            Key(*key): Failure(Fault[fault], message, bool(billed), cost=cost)
            for *key, fault, message, billed, cost in self._db.execute(query, (selection,))
        }

    def add_failures(
        self, selection: int, failures: Mapping[Key, Failure], buyers: Mapping[Key, tuple[str, str]]
    ) -> None:
        self._db.executemany(
            "INSERT OR IGNORE INTO failures VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (
                (selection, *key, each.fault.name, storable(each.message), each.billed, each.cost, *buyer)
                for key, each in failures.items()
                for buyer in [buyers.get(key, (None, None))]
            ),
        )

    def clear_journal(self, selection: int) -> None:
        self._db.execute("DELETE FROM rounds WHERE selection = ?", (selection,))
        self._db.execute("DELETE FROM failures WHERE selection = ?", (selection,))


def _round(
    left: int | None, cost: int, rates: str, batch: str | None, missing: bytes | None, models: str | None
) -> Round:
    codes = np.frombuffer(zlib.decompress(missing), np.int8) if missing else None
    return Round(left, cost, json.loads(rates), batch, codes, models and json.loads(models))


def _spending_in_results(folder: Path) -> Iterator[tuple[int, float, Path]]:
    """The calls and dollars that each live result in this folder says had been spent from it."""
    for file in [folder / "result.json", folder / "audit.json", *folder.glob("results/*.json")]:
        with suppress(OSError, ValueError, LookupError, TypeError):  # as for a result from a table
            result = json.loads(file.read_bytes())
            yield int(result["calls"]["spent"]), float(result["dollars"]["spent"] if result.get("dollars") else 0), file


def unpacked_prompt(stored: bytes | None) -> str | None:
    return None if stored is None else zlib.decompress(stored).decode()


def ledger_path(folder: Path) -> Path:
    return folder / "ledger.sqlite"
