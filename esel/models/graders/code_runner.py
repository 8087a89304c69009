"""The program that the `code` grader gives to Python on its standard input. It imports nothing of esel's."""

from __future__ import annotations

import os
import random
import resource
import signal
import sys
import traceback
import types
from contextlib import suppress

MAX_FILE_BYTES = 1 << 28
MAX_QUOTED = 150  # characters of an error, or of a line of code
TIMED_OUT = 124  # an exit status


def run(programs: list[list[str]], tests: str, memory: int, seconds: float, started: str, passed: str) -> None:
    """Prints one line: `started`, and then `passed` if the tests run to their end, or else what was raised.

    An answer that exits prints neither, and so has not passed. Nor does a process that it forks print anything.
    """
    limits = {resource.RLIMIT_AS: memory, resource.RLIMIT_FSIZE: MAX_FILE_BYTES, resource.RLIMIT_CORE: 0}
    for kind, limit in limits.items():
        with suppress(ValueError, OSError):  # a lower limit is in force, or the system has none of this kind
            resource.setrlimit(kind, (limit, limit))
    report, nowhere = os.dup(1), os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1, 2):
        os.dup2(nowhere, stream)
    write, leave, pid, own = os.write, os._exit, os.getpid, os.getpid()
    write(report, started.encode())
    # The parent keeps the time too, but it cannot reach into a container.
    signal.signal(signal.SIGALRM, lambda *_: leave(TIMED_OUT))
    signal.setitimer(signal.ITIMER_REAL, seconds)
    module = sys.modules["solution"] = types.ModuleType("solution")
    random.seed(0)
    try:
        for source in _first_that_compiles(programs):
            exec(source, vars(module))
        module.__name__ = "__main__" if "unittest" not in tests else "solution"
        exec(compile(tests, "tests", "exec", dont_inherit=True), vars(module))
        if pid() == own:
            write(report, f"{passed}\n".encode())
    except BaseException as error:
        if pid() != own:
            raise
        write(report, f"{_reason(error, tests)}\n".encode(errors="replace"))
    finally:
        if pid() == own:
            leave(0)


class _NotPython(Exception):
    pass


def _first_that_compiles(programs: list[list[str]]) -> list[types.CodeType]:
    why = "no Python code was found"
    for sources in programs:
        try:
            return [compile(source, "solution", "exec", dont_inherit=True) for source in sources]
        except (SyntaxError, ValueError) as error:
            line = _short(getattr(error, "text", None) or "")
            why = f"no valid Python was found: {_short(getattr(error, 'msg', error))}" + (line and f", in: {line}")
    raise _NotPython(why)


def _reason(error: BaseException, tests: str) -> str:
    """The error, and the line of the tests that led to it."""
    if isinstance(error, _NotPython):
        return str(error)
    raised = f"{type(error).__name__}: {_short(error)}".removesuffix(": ")
    lines = [line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == "tests"]
    if not lines:
        return f"{raised}, before the tests began"
    return f"{raised}, in the test: {_short(tests.split(chr(10))[lines[-1] - 1])}"


def _short(value: object) -> str:
    text = " ".join(str(value).split())
    return text if len(text) <= MAX_QUOTED else f"{text[:MAX_QUOTED]}..."
