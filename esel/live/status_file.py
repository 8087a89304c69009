"""`status.json`: a run's progress, for `esel status` to read without touching the run."""

import asyncio
import json
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import psutil

from esel.errors import EselError
from esel.files import claimed_since, replace_text
from esel.live.progress import Progress

STATUS_VERSION = 1
WRITE_SECONDS = 1.0
FRESH_SECONDS = 30  # which allows for a pause, and for two machines' clocks
SHOWN = (
    "stage",
    "contenders",
    "cap",
    "dollars",
    "seconds_left",
    "leaders",
    "errors",
    "unknown",
    "activity",
    "warnings",
)


def status_path(folder: Path) -> Path:
    return folder / "status.json"


def running_since(folder: Path) -> float | None:
    """A time since which a run has held this folder, if one does. Its lock may not show from another machine."""
    if since := claimed_since(folder):
        return since
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        told = json.loads(status_path(folder).read_bytes())
        has_ended = told["stopped_by"] or told.get("ended")
        has_died = told.get("host") == socket.gethostname() and not _is_alive(told["pid"])
        if abs(time.time() - told["written_at"]) < FRESH_SECONDS and not (has_ended or has_died):
            return float(told["written_at"])
    return None


def _is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return psutil.pid_exists(pid)


class StatusFile:
    """Owns the file while one selection runs. A failure to write it is no reason to stop that."""

    def __init__(self, folder: Path | None, progress: Callable[[], Progress]) -> None:
        self._folder, self._progress, self._due = folder, progress, 0.0

    def update(self) -> None:
        if self._folder and time.monotonic() >= self._due:
            self._write({"stopped_by": None, "host": socket.gethostname(), "pid": os.getpid()})

    async def keep_updating(self) -> None:
        while self._folder:
            self.update()
            await asyncio.sleep(WRITE_SECONDS / 4)

    def write(self, stopped_by: str | None) -> None:
        """The run's last news."""
        self._write({"stopped_by": stopped_by, "ended": True})

    def _write(self, state: dict[str, object]) -> None:
        if not self._folder:
            return
        progress = asdict(self._progress())
        status = {"format_version": STATUS_VERSION, "written_at": time.time(), **state}
        with suppress(EselError):
            text = json.dumps(status | {key: progress[key] for key in SHOWN})
            replace_text(status_path(self._folder), text + "\n", durable=False)
        self._due = time.monotonic() + WRITE_SECONDS
