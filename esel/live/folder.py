"""The run folder: its lock, and the result files beside the ledger."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from esel.errors import InputError
from esel.files import replace_text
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
    """Write `result.json` (or `audit.json`), and a copy under `results/` that no later selection replaces."""
    text = json.dumps(result.to_dict(), indent=2, ensure_ascii=False) + "\n"
    replace_text(folder / "results" / f"{digest(text)[:12]}.json", text)
    replace_text(folder / ("audit.json" if result.audits else "result.json"), text)
