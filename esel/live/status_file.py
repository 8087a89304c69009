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

from esel.core.errors import EselError
from esel.core.files import replace_text
from esel.live.display import gpu_seconds
from esel.live.progress import Progress
from esel.store.liveness import status_path

STATUS_VERSION = 1
WRITE_SECONDS = 1.0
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
        progress = asdict(latest := self._progress())
        status = {"format_version": STATUS_VERSION, "written_at": time.time(), **state}
        status["gpu_seconds"] = gpu_seconds(latest.usage)
        with suppress(EselError):
            text = json.dumps(status | {key: progress[key] for key in SHOWN})
            replace_text(status_path(self._folder), text + "\n", durable=False)
        self._due = time.monotonic() + WRITE_SECONDS
