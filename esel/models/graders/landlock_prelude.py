"""What a reply's process runs first, to take on the rules of `landlock.py`. It imports nothing of esel's."""

from __future__ import annotations

import _multiprocessing  # type: ignore[import-not-found]
import ctypes
import mmap
import os
import sys
import time

OWN_PID = 0x7E5E1D00  # stands in the filter for the process's id
SET_NO_NEW_PRIVS, SET_SECCOMP, MODE_FILTER, RESTRICT_SELF = 38, 22, 2, 446


class _Filter(ctypes.Structure):
    _fields_ = [("instructions", ctypes.c_ushort), ("program", ctypes.c_char_p)]


def confine(ruleset: int, channel: int, program: bytes) -> None:
    libc, word = ctypes.CDLL(None, use_errno=True), ctypes.c_ulong
    program = program.replace(OWN_PID.to_bytes(4, sys.byteorder), os.getpid().to_bytes(4, sys.byteorder))
    if (
        libc.prctl(SET_NO_NEW_PRIVS, word(1), word(0), word(0), word(0))
        or libc.syscall(word(RESTRICT_SELF), word(ruleset), word(0))
        or libc.prctl(SET_SECCOMP, word(MODE_FILTER), ctypes.byref(_Filter(len(program) // 8, program)))
    ):
        raise SystemExit(os.strerror(ctypes.get_errno()))
    os.close(ruleset)
    _ask_for_changes(channel)
    _keep_semaphores_in_memory(libc)


def _ask_for_changes(channel: int) -> None:
    """The filter cannot tell whose file is changed, or on older kernels whose process is signalled. The parent can."""
    own_kill = os.kill

    def request(*words: object) -> None:
        import json

        os.write(channel, json.dumps(words).encode())
        if error := os.read(channel, 1)[0]:
            raise OSError(error, os.strerror(error), words[1])

    def kill(process: int, number: int, /) -> None:
        try:
            own_kill(process, number)
        except ProcessLookupError:
            request("signal", process, number)

    def ask(path: str | int, folder: int | None, mode: int | None, times: list[int] | None) -> None:
        own = f"/proc/{os.getpid()}"
        start = f"{own}/cwd" if folder is None else f"{own}/fd/{folder}"
        whole = f"{own}/fd/{path}" if isinstance(path, int) else os.path.join(start, os.fsdecode(path))
        request("change", whole, mode, times)

    def chmod(path: str | int, mode: int, *, dir_fd: int | None = None, follow_symlinks: bool = True) -> None:
        ask(path, dir_fd, mode, None)

    def utime(
        path: str | int,
        times: tuple[float, float] | None = None,
        *,
        ns: tuple[int, int] | None = None,
        dir_fd: int | None = None,
        follow_symlinks: bool = True,
    ) -> None:
        ask(path, dir_fd, None, list(ns or (round(each * 10**9) for each in times or [time.time()] * 2)))

    vars(os).update(chmod=chmod, fchmod=chmod, utime=utime, kill=kill)


def _keep_semaphores_in_memory(libc: ctypes.CDLL) -> None:
    """Those of `multiprocessing` would be files in /dev/shm, beside other programs' data. A fork shares these."""
    named, pages = vars(_multiprocessing)["SemLock"], []

    class SemLock:
        SEM_VALUE_MAX = named.SEM_VALUE_MAX

        def __new__(cls, kind: int, value: int, most: int, name: str, unlink: bool) -> SemLock:
            pages.append(mmap.mmap(-1, mmap.PAGESIZE))
            address = ctypes.addressof(ctypes.c_char.from_buffer(pages[-1]))
            libc.sem_init(ctypes.c_void_p(address), 1, value)
            semaphore: SemLock = named._rebuild(address, kind, most, None)
            return semaphore

    vars(_multiprocessing)["SemLock"] = SemLock
    if sys.version_info >= (3, 14):  # whose default, a fork server, listens on a socket
        import multiprocessing

        multiprocessing.context._default_context._default_context = multiprocessing.get_context("fork")
