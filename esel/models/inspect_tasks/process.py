"""esel's side of the child process.

Inspect allows one evaluation in a process, and changes that process's folder, logging and signals. So it never runs in
the user's. The child ends by itself once its socket closes, even after a kill, so that it still completes its logs and
removes its sandboxes.
"""

import asyncio
import importlib.util
import pickle
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from esel.core.errors import EselError, InputError, RunStopped
from esel.core.files import PRIVATE_FILE
from esel.models.inspect_tasks.messages import Ask, Ended, Evaluation, Refusal, TaskInfo, TaskSpec, packed, received
from esel.models.processes import ending

OUTPUT = "output.txt"
_BOOT = "import sys; sys.path[:] = sys.argv[2:]; from esel.models.inspect_tasks.child import main; main(sys.argv[1])"


def _start(first: object, output: IO[bytes]) -> tuple["subprocess.Popen[bytes]", socket.socket]:
    ours, theirs = socket.socketpair()
    with theirs, tempfile.TemporaryFile() as given:
        pickle.dump(first, given)
        given.seek(0)
        command = [sys.executable, "-c", _BOOT, str(theirs.fileno()), *sys.path]
        streams: dict[str, Any] = {"stdin": given, "stdout": output, "stderr": output}
        return subprocess.Popen(command, pass_fds=[theirs.fileno()], start_new_session=True, **streams), ours


def describe_task(spec: TaskSpec, place: str) -> TaskInfo:
    """Load it, with its data set. No model is called."""
    if not all(map(importlib.util.find_spec, ("inspect_ai", "openai"))):
        raise InputError(f'{place}: this needs Inspect AI. Install esel with its extra: pip install ".[inspect]".')
    with tempfile.TemporaryFile() as output:
        child, connection = _start(spec, output)
        try:
            with connection, connection.makefile("rb") as file:
                raw = file.read()
        finally:
            child.kill()
            status = child.wait()
        if not raw:
            output.seek(0)
            last = output.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"{place}: loading {spec.name} {ending(status)}. {last}".strip())
    found: TaskInfo | Refusal = pickle.loads(raw)
    if isinstance(found, Refusal):
        raise InputError(f"{place}: {found.reason}")
    return found


class TaskProcess:
    """Owns the child that runs samples. `hear` gets what it says, and an error if it cannot go on."""

    def __init__(self, evaluation: Evaluation, place: str, hear: Callable[[Ask | Ended | EselError], None]) -> None:
        self._place, self._hear, self._output = place, hear, evaluation.logs / OUTPUT
        try:
            evaluation.logs.mkdir(mode=0o700, exist_ok=True)
            self._output.touch(PRIVATE_FILE)
            with self._output.open("ab") as output:
                self._child, self._socket = _start(evaluation, output)
        except OSError as error:
            raise RunStopped(f"Cannot write to {evaluation.logs} ({error.strerror}).") from None
        self._writer: asyncio.StreamWriter | None = None
        self._unsent: list[bytes] = []
        self.listening = asyncio.create_task(self._listen())

    def send(self, message: object) -> None:
        if self._writer is None:
            self._unsent.append(packed(message))
        elif not self._writer.is_closing():
            self._writer.write(packed(message))

    async def _listen(self) -> None:
        reader, self._writer = await asyncio.open_connection(sock=self._socket)
        self._writer.write(b"".join(self._unsent))
        while (message := await received(reader)) is not None:
            self._hear(InputError(f"{self._place}: {message.reason}") if isinstance(message, Refusal) else message)
        status = await asyncio.to_thread(self._child.wait)
        self._hear(RunStopped(f"The process of the Inspect task {ending(status)}. Its output is in {self._output}."))

    async def close(self) -> None:
        """Wait until its logs are complete."""
        self.listening.cancel()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        (self._writer or self._socket).close()
        await asyncio.to_thread(self._child.wait)


def logs_path(folder: Path) -> Path:
    return folder / "logs"
