"""Child processes that can be killed with all that they started, and a function that runs in one."""

import asyncio
import inspect
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NamedTuple

from esel.core.errors import EselError, InputError, describe
from esel.core.inputs.functions import load_function

POLL_SECONDS = 0.1
_BOOT = "import sys; sys.path[:] = sys.argv[2:]; from esel.models.processes import serve; serve(int(sys.argv[1]))"


class CallFailed(Exception):
    """The message goes after the name of what was called: "exited with status 3", "timed out after 5 s"."""


class CallRaised(CallFailed):
    """An ordinary exception, which may be a fault in the function. An exit is more often that of what it ran."""


class Child:
    """Owns a process and its group. They end with `kill`, and also when this object or this process is gone."""

    def __init__(self, command: Sequence[str], **options: Any) -> None:
        self.process = subprocess.Popen(command, start_new_session=True, **options)
        # The guard's input closes however this process ends.
        guard = ["/bin/sh", "-c", f"read line; kill -s KILL -- -{self.process.pid} 2>/dev/null"]
        self.kill = weakref.finalize(
            self, _end, self.process, subprocess.Popen(guard, stdin=subprocess.PIPE, start_new_session=True, env={})
        )


def _end(process: "subprocess.Popen[bytes]", guard: "subprocess.Popen[bytes]") -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    guard.kill()
    guard.communicate()
    process.wait()


def ending(status: int) -> str:
    return f"exited with status {status}" if status >= 0 else f"crashed ({signal.strsignal(-status)})"


class NamedFunction(NamedTuple):
    """A function of an answer and a task, as `load_function` finds it."""

    name: str
    folder: Path
    place: str
    source: str | None = None  # the digest that its files must have

    def load(self) -> Any:
        function, source = load_function(self.name, self.folder, self.place)
        if self.source not in (None, source):
            raise InputError(f"{self.place}: a file of {self.name} has changed since the run began. Run it again.")
        return function


class FunctionProcess:
    """Calls a function on the main thread of a child process, one call at a time. A dead child is replaced."""

    def __init__(self, function: NamedFunction, timeout: float | None) -> None:
        self._function, self._timeout = function, timeout
        self._child: tuple[Child, Connection] | None = None
        self._busy, self._closed = threading.Lock(), False

    def call(self, *arguments: Any) -> Any:
        """Blocks. Importing the function does not count toward the timeout."""
        with self._busy:
            if self._child and self._child[0].process.poll() is not None:  # not this call's fault
                self._discard()
            if self._child is None:
                ours, theirs = Pipe()
                with theirs:
                    command = [sys.executable, "-c", _BOOT, str(theirs.fileno()), *sys.path]
                    self._child = Child(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()]), ours
                try:
                    self._exchange(self._function, None)
                except EselError:
                    self._discard()
                    raise
            return self._exchange(arguments, self._timeout)

    def close(self) -> None:
        """From any thread. A call that is under way fails."""
        self._closed = True
        if self._busy.acquire(blocking=False):
            self._discard()
            self._busy.release()

    def _exchange(self, message: Any, timeout: float | None) -> Any:
        assert self._child
        (child, connection), started = self._child, time.monotonic()
        try:
            connection.send(message)
            while not connection.poll(POLL_SECONDS):
                if self._closed or (timeout is not None and time.monotonic() > started + timeout):
                    self._discard()
                    raise CallFailed("was stopped" if self._closed else f"timed out after {timeout:g} s")
                if child.process.poll() is not None and not connection.poll():  # its own child holds the pipe open
                    raise EOFError
            returned = connection.recv()
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(1)
            self._discard()
            raise CallFailed(ending(child.process.returncode)) from None
        if isinstance(returned, CallFailed | EselError):
            raise returned
        return returned

    def _discard(self) -> None:
        if child := self._child:
            self._child = None
            child[0].kill()
            child[1].close()


def serve(descriptor: int) -> None:
    """The child's side."""
    os.set_inheritable(descriptor, False)
    sys.dont_write_bytecode = True  # for imports inside the function; see `load_function`
    own = os.getpid()

    def in_this_process(action: Callable[..., Any], *arguments: Any) -> Any:
        """A process that the action forks may return here too. It ends as a program would, and never answers."""
        status = 0
        try:
            return action(*arguments)
        except BaseException as error:
            code = error.code if isinstance(error, SystemExit) else 1
            status = code if isinstance(code, int) else int(code is not None)
            raise
        finally:
            for stream in (sys.stdout, sys.stderr):
                with suppress(Exception):
                    stream.flush()
            if os.getpid() != own:
                os._exit(status & 0xFF)

    def called(*arguments: Any) -> Any:
        returned = function(*arguments)
        return _portable(runner.run(awaited(returned)) if inspect.isawaitable(returned) else returned)

    with Connection(descriptor) as connection, asyncio.Runner() as runner, suppress(EOFError):
        try:
            function = in_this_process(connection.recv().load)
        except InputError as error:
            return connection.send(error)
        connection.send(None)
        while True:
            arguments = connection.recv()
            try:
                returned = in_this_process(called, *arguments)
            except BaseException as error:  # sys.exit too
                returned = (CallRaised if isinstance(error, Exception) else CallFailed)(f"raised {describe(error)}")
            connection.send(returned)


async def awaited(awaitable: Any) -> Any:
    """As the coroutine that a `Runner` needs."""
    return await awaitable


def _portable(value: Any) -> Any:
    """Nothing whose class the parent would have to import."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    return float(value) if hasattr(value, "__float__") and getattr(value, "ndim", 0) == 0 else repr(value)
