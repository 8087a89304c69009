"""The run folder: its lock, and the result files beside the ledger."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from esel.errors import InputError, RunStopped
from esel.hashing import digest
from esel.result import Result


def ledger_path(folder: Path) -> Path:
    return folder / "ledger.sqlite"


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold the folder against other runs. The system lets go of it if the process dies."""
    lock = FileLock(folder / "lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another esel run is using this folder. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"{folder}: cannot use this as the run folder ({error.strerror}).") from None
    try:
        yield
    finally:
        lock.release()


def write_result(folder: Path, result: Result) -> None:
    """Write `result.json`, and a copy under `results/` that no later selection replaces."""
    text = json.dumps(result.to_dict(), indent=2, ensure_ascii=False) + "\n"
    try:
        (folder / "results").mkdir(exist_ok=True)
        _replace(folder / "results" / f"{digest(text)[:12]}.json", text)
        _replace(folder / "result.json", text)
    except OSError as error:
        raise RunStopped(f"{folder}: cannot write the result ({error.strerror}); the ledger has it.") from None


def _replace(path: Path, text: str) -> None:
    draft = path.with_suffix(".tmp")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
