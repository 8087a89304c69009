"""Whether a run holds a folder, by its lock and by its `status.json`."""

import json
import socket
import time
from contextlib import suppress
from pathlib import Path

import psutil

from esel.core.files import claimed_since

FRESH_SECONDS = 30  # which allows for a pause, and for two machines' clocks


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
