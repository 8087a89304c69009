"""Reads a ledger's file without ever changing it.

On some network file systems, locks do not reach other machines. SQLite then takes a writer's journal for that of one
that has crashed, and a connection that may write rolls it back, and so erases answers. These connections may not.
They fail instead, or meet a write half done, and try again.
"""

import shutil
import sqlite3
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import TypeVar

PATIENCE_SECONDS = 30
QUIET_SECONDS = 0.5  # an error that outlasts this, with no change to the files, is not a writer's doing
RETRY_SECONDS = 0.003

T = TypeVar("T")


def open_read_only(path: Path) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode=ro"
    return sqlite3.connect(uri, uri=True, isolation_level=None, timeout=PATIENCE_SECONDS)


def patiently(path: Path, read: Callable[[], T], after_a_crash: Callable[[], T]) -> T:
    """`after_a_crash` reads instead, if a write was left half done."""
    began = changed = time.monotonic()
    seen = None
    while True:
        try:
            return read()
        except sqlite3.DatabaseError as error:
            if (state := _state(path)) != seen:
                seen, changed = state, time.monotonic()
            elif time.monotonic() > changed + QUIET_SECONDS:
                if getattr(error, "sqlite_errorname", "") == "SQLITE_READONLY_ROLLBACK":
                    return after_a_crash()
                raise
            if time.monotonic() > began + PATIENCE_SECONDS:
                raise
        time.sleep(RETRY_SECONDS)


def copy_into(path: Path, target: sqlite3.Connection) -> None:
    """The copy is checked if a writer was at work meanwhile."""
    before = _state(path)
    with closing(open_read_only(path)) as original:
        original.backup(target)
    if _state(path) != before and target.execute("PRAGMA integrity_check(1)").fetchone()[0] != "ok":
        raise sqlite3.DatabaseError("it changed while it was read")


def recover_into(path: Path, target: sqlite3.Connection) -> None:
    """Roll the write back in a copy of the files."""
    with tempfile.TemporaryDirectory(prefix="esel-ledger-") as folder:
        for file in _files(path):
            with suppress(FileNotFoundError):
                shutil.copyfile(file, Path(folder, file.name))
        with closing(sqlite3.connect(Path(folder, path.name))) as copy:
            copy.backup(target)


def _files(path: Path) -> tuple[Path, Path]:
    return path, path.with_name(f"{path.name}-journal")


def _state(path: Path) -> list[tuple[int, int]]:
    states = []
    for file in _files(path):
        with suppress(OSError):
            states.append(((about := file.stat()).st_mtime_ns, about.st_size))
    return states
