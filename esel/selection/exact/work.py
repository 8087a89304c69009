"""Work cut into numbered shards, which may be solved in any order, anywhere, and more than once."""

import json
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from esel.core.errors import InputError
from esel.core.files import replace_text
from esel.core.hashing import digest

CHECKPOINT_VERSION = 1
SAVE_SECONDS = 2.0


class Work(ABC):
    """Owns which shards are done, and their merged outcome."""

    solver: Callable[[Any], Any]  # picklable; turns `shard(number)` into an outcome
    largest_batch = sys.maxsize  # the most shards that a worker may be sent at once

    def __init__(self) -> None:
        self._below = 0  # every shard below this is done
        self._above: set[int] = set()

    @property
    @abstractmethod
    def n_shards(self) -> int: ...

    @abstractmethod
    def shard(self, number: int) -> Any: ...

    def progress(self) -> tuple[int, int, int | None]:
        """Done, out of how much, and a search's best count so far."""
        return self._below + len(self._above), self.n_shards, None

    @abstractmethod
    def _merge(self, number: int, outcome: Any) -> None: ...

    @property
    def finished(self) -> bool:
        return self._below >= self.n_shards

    def is_done(self, number: int) -> bool:
        return number < self._below or number in self._above

    def open_shards(self) -> Iterator[int]:
        return (number for number in range(self._below, self.n_shards) if not self.is_done(number))

    def accept(self, number: int, outcome: Any) -> None:
        """Count a shard, once."""
        if not self.is_done(number):
            self._merge(number, outcome)
            self._above.add(number)
            while self._below in self._above:
                self._above.remove(self._below)
                self._below += 1


class ResumableWork(Work):
    """Work that a checkpoint can hold."""

    @abstractmethod
    def plan(self) -> object:
        """Whatever, beside the question, gives the shards their meaning."""

    @abstractmethod
    def _state(self) -> Any: ...

    @abstractmethod
    def _restore(self, state: Any) -> None: ...

    def dump(self) -> dict[str, Any]:
        return {"done_below": self._below, "done_above": sorted(self._above), "state": self._state()}

    def load(self, saved: dict[str, Any]) -> None:
        self._below, self._above = saved["done_below"], set(saved["done_above"])
        self._restore(saved["state"])


class Checkpoint:
    """`checkpoint.json` in a folder. It is replaced whole, so a kill at any moment leaves a good one."""

    def __init__(self, folder: Path, job: dict[str, object]) -> None:
        self._path, self._job = folder / "checkpoint.json", job
        self._searches: dict[str, Any] = {}
        self._saved_at = time.monotonic()
        if not self._path.exists():
            return
        try:
            saved = json.loads(self._path.read_bytes())
            if saved["format_version"] > CHECKPOINT_VERSION:
                raise InputError(f"{self._path}: a newer esel wrote this checkpoint. Upgrade to resume it.")
            intact = saved["checksum"] == digest(saved["searches"])
            differences = [key for key, value in job.items() if saved["job"].get(key) != value]
        except (json.JSONDecodeError, UnicodeError, LookupError, TypeError, AttributeError, OSError):
            intact, differences = False, []
        if not intact:
            raise InputError(f"{self._path}: the checkpoint is damaged. Delete it to start again.")
        if differences:
            raise InputError(
                f"{self._path}: this checkpoint was made with another {differences[0]}. Choose another folder."
            )
        self._searches = saved["searches"]

    def resume(self, name: str, work: ResumableWork) -> None:
        if (saved := self._searches.get(name)) and saved["plan"] == digest(work.plan()):
            work.load(saved)

    def save(self, name: str, work: ResumableWork, *, now: bool) -> None:
        if now or time.monotonic() > self._saved_at + SAVE_SECONDS:
            self._searches[name] = {"plan": digest(work.plan()), **work.dump()}
            content = {"job": self._job, "searches": self._searches, "checksum": digest(self._searches)}
            replace_text(self._path, json.dumps({"format_version": CHECKPOINT_VERSION, **content}))
            self._saved_at = time.monotonic()
