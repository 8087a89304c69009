"""Writing files safely: never over a user's own, by one process to a folder, and whole or not at all."""

import fcntl
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from esel.core.errors import InputError, RunStopped
from esel.core.ownership import is_replaceable

GLANCE_SECONDS = 1  # a run waits this long for the lock, which `claimed_since` holds for an instant
PRIVATE_FILE, PRIVATE_FOLDER = 0o600, 0o700
RUN_FILES = (
    *(f"{stem}.{kind}" for stem in ("audit", "challenge") for kind in ("json", "html")),
    *("result.json", "report.html", "previous.json", "status.json"),
)
RUN_FOLDERS = ("results", "details", "export")
_LEFT_BY_A_KILL = re.compile(r"\.workload|.+\.\d+\.tmp")


def require_replaceable(*paths: Path) -> None:
    for path in paths:
        if not (path.is_dir() or is_replaceable(path)):  # writing over a folder fails by itself
            raise InputError(
                f"{path}: this file exists, and is not as esel wrote it, so it was left as it is. "
                "Move it, or choose another place to write."
            )


@contextmanager
def replacing(path: Path, *, durable: bool = True, private: bool = True) -> Iterator[Path]:
    """A draft to write, which takes the path's place when the block ends, unless a file of the user's is there.

    Only a `durable` one outlasts a power cut, and only its owner can read a `private` one.
    """
    draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        require_replaceable(path)
        path.parent.mkdir(PRIVATE_FOLDER if private else 0o777, parents=True, exist_ok=True)
        draft.touch(PRIVATE_FILE if private else 0o666)
        yield draft
        if durable:
            with draft.open("rb") as file:
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise RunStopped(f"{path}: cannot write this file ({error.strerror or error}).") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def replace_text(path: Path, text: str, *, durable: bool = True, private: bool = True) -> None:
    with replacing(path, durable=durable, private=private) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def lock_path(folder: Path) -> Path:
    return folder / "lock"


def claimed_since(folder: Path) -> float | None:
    """When a process that still holds this folder took it. This writes nothing."""
    with suppress(OSError), lock_path(folder).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return os.fstat(file.fileno()).st_mtime
    return None


@contextmanager
def claim(folder: Path, names: Collection[str] = RUN_FILES) -> Iterator[None]:
    """Hold the folder against other runs, and close it to other users. The system lets go if the process dies.

    `names` are the files that will be written in it. If a user's own has such a name, nothing is touched.
    """
    lock = FileLock(lock_path(folder), timeout=GLANCE_SECONDS)
    try:
        require_replaceable(lock_path(folder), *(folder / name for name in names))
        folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
        lock.acquire()
        lock_path(folder).touch()
    except Timeout:
        raise InputError(
            f"{folder}: another esel run is using this folder. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"{folder}: cannot use this as the run folder ({error.strerror}).") from None
    try:
        _make_private(folder, {*names, "lock", "ledger.sqlite", "ledger.sqlite-journal"})
        yield
    finally:
        lock.release()


def _make_private(folder: Path, names: Collection[str] | None = None) -> bool:
    """Close esel's files here, and the folder if it holds no others. Returns whether that is so."""
    with suppress(OSError):  # it is another user's, or the file system has no modes
        others = False
        for path in folder.iterdir():
            if path.is_symlink():
                others = True
            elif path.is_dir():
                others |= not (names and path.name in RUN_FOLDERS and _make_private(path))
            elif _LEFT_BY_A_KILL.fullmatch(path.name):
                continue
            elif (names is None or path.name in names) and is_replaceable(path):
                path.chmod(path.stat().st_mode & PRIVATE_FILE)
            else:
                others = True
        if not others:
            folder.chmod(folder.stat().st_mode & PRIVATE_FOLDER)
            return True
    return False
