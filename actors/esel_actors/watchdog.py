"""A small process that ends what its parent started, once the parent is gone, however it went.

After a SIGKILL, Ray's agents linger for a minute or more, and an engine's children can keep their GPU for ever.
"""

import os
import select
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil

POLL_INTERVAL = 0.5
# An Inspect task's process ends by itself, once it has completed its logs and removed its sandboxes.
TIDY, TIDY_SECONDS = "esel.models.inspect_tasks.child", 120


@contextmanager
def watchdog(under: str = "") -> Iterator[None]:
    """Watch the processes that this one starts from now on; with `under`, only children so named, and theirs."""
    parent = psutil.Process()
    earlier = [str(child.pid) for child in parent.children()]
    command = [sys.executable, "-P", __file__, str(parent.pid), under, *earlier]
    # In a session of its own, so that a signal to the parent's group spares it.
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True):
        yield


def _watch(parent: psutil.Process, under: str, spared: set[int]) -> None:
    seen: set[psutil.Process] = set()
    while os.getppid() == parent.pid:
        with suppress(psutil.Error):
            for child in parent.children():
                if child.pid not in spared and under in child.name():
                    seen.update([child, *child.children(recursive=True)])
        if select.select([sys.stdin], [], [], POLL_INTERVAL)[0]:  # the parent has closed its end
            break
        seen = {process for process in seen if process.is_running()}
    tidy = list(filter(_is_tidy, seen))
    theirs = _families(tidy)
    _kill(_families(seen) - theirs)
    psutil.wait_procs(tidy, TIDY_SECONDS)
    _kill(theirs | _families(tidy))


def _is_tidy(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return TIDY in " ".join(process.cmdline())
    return False


def _families(processes: Iterable[psutil.Process]) -> set[psutil.Process]:
    found = set()
    for process in processes:
        with suppress(psutil.Error):
            found.update([process, *process.children(recursive=True)])
    return found


def _kill(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()  # psutil makes sure that the id is still this process's


if __name__ == "__main__":
    _watch(psutil.Process(int(sys.argv[1])), sys.argv[2], {os.getpid(), *map(int, sys.argv[3:])})
