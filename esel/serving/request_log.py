"""Appends each request and its reply to a file. A thread does the work, so no request waits for the disk."""

import os
import stat
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from esel.core.errors import InputError, describe, plural
from esel.core.files import PRIVATE_FILE
from esel.core.inputs.gateways.shapes import OWN_LOG_VERSION
from esel.core.inputs.request_settings import REQUEST_SETTINGS
from esel.core.redaction import Redactor
from esel.models.backends.wire import encoded
from esel.serving.guards import KEY_VARIABLE
from esel.serving.protocol import ChatRequest
from esel.serving.system import System
from esel.serving.writers import Served, finish_reason, new_id

PAUSE_SECONDS = 0.1  # between two writes
CLOSE_SECONDS = 5
MOST_WAITING = 1 << 26  # bytes of requests that are not yet written
ENTRY_BYTES = 2000  # allowed for the rest of an entry
START = b'{"esel_log":'


class _Exchange(NamedTuple):
    ended: float
    seconds: float
    request: ChatRequest
    outcome: Served | int  # or the status of its failure


class RequestLog:
    """Owns the entries that wait. The file is opened anew for each write, so it may be moved or emptied at any time."""

    def __init__(self, path: Path, system: System, warn: Callable[[str, str], None]) -> None:
        self._path, self._setup, self._baseline, self._warn = path.absolute(), system.setup, system.baseline, warn
        self._redactor = Redactor([*system.setup.key_variables, KEY_VARIABLE])
        self._waiting: deque[tuple[_Exchange, int]] = deque()
        self._added = self._taken = 0  # bytes. Each thread changes only one of the two.
        self._dropped = self._unwritten = 0  # entries, likewise
        self._closing = threading.Event()
        try:
            self._append(b"")
        except OSError as error:
            raise InputError(f"--log: cannot write {path} ({error.strerror or error}).") from None
        self._thread = threading.Thread(target=self._work, name="request log", daemon=True)
        self._thread.start()

    def add(self, request: ChatRequest, outcome: Served | int, seconds: float) -> None:
        if self._added - self._taken > MOST_WAITING:
            self._dropped += 1
            self._warn("the log", f"Warning: {self._path} is too slow to write, so requests are left out of it.")
            return
        self._added += (size := request.size + ENTRY_BYTES)
        self._waiting.append((_Exchange(time.time(), seconds, request, outcome), size))

    def close(self) -> None:
        self._closing.set()
        self._thread.join(CLOSE_SECONDS)
        if lost := self._dropped + self._unwritten + len(self._waiting):
            self._warn("the log's end", f"Warning: {self._path} lacks {plural(lost, 'request')}.")

    def _work(self) -> None:
        is_last = False
        while not is_last:
            is_last = self._closing.wait(PAUSE_SECONDS)
            batch = [self._waiting.popleft() for _ in range(len(self._waiting))]
            lines = [line for exchange, _ in batch if (line := self._line(exchange))]
            try:
                if lines:
                    self._append(b"".join(lines))
            except OSError as error:
                self._unwritten += len(lines)
                self._warn("the log", f"Warning: cannot write {self._path} ({error.strerror or error}).")
            self._taken += sum(size for _, size in batch)

    def _line(self, exchange: _Exchange) -> bytes | None:
        time.sleep(0)  # lets the server's thread run
        try:
            return encoded(self._redactor.data(self._entry(exchange))) + b"\n"
        except Exception as error:
            self._unwritten += 1
            self._warn("the log", f"Warning: a request is left out of {self._path}: {describe(error)}")
            return None

    def _entry(self, exchange: _Exchange) -> dict[str, Any]:
        request, served, seconds = exchange.request, exchange.outcome, round(exchange.seconds, 4)
        options = {key: value for key, value in request.options.items() if key in REQUEST_SETTINGS or key == "tools"}
        body = {"messages": request.messages, **options, **({"fields": request.fields} if request.fields else {})}
        entry = {"esel_log": OWN_LOG_VERSION, "id": new_id("req-"), "time": round(exchange.ended - seconds, 3)}
        if isinstance(served, int):
            return entry | {"status": served, "request": body, "response": None}
        answer, member = served.answer, served.record["member"]
        prompt = self._setup.pairings[member].prompt
        said = {"content": answer.text, "refusal": answer.refusal, "tool_calls": list(answer.tool_calls)}
        message = {"role": "assistant", **{key: value for key, value in said.items() if value}}
        return entry | {
            "status": 200,
            "model": self._setup.model_of(member).model,
            "baseline": self._baseline,
            "prompted": bool(prompt.system or prompt.user or prompt.examples),
            "request": body,
            "response": {
                "choices": [{"message": message, "finish_reason": finish_reason(answer)}],
                "usage": {"prompt_tokens": answer.input_tokens, "completion_tokens": answer.output_tokens},
            },
            "seconds": seconds,
            "cost": served.record["cost"],
            "member": member,
            "calls": served.record["calls"],
        }

    def _append(self, lines: bytes) -> None:
        """In one write, so that servers can share a file."""
        file = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, PRIVATE_FILE)
        try:
            about = os.fstat(file)
            if not (stat.S_ISREG(about.st_mode) and START.startswith(os.pread(file, len(START), 0))):
                raise OSError("it is not a log of esel's, and was left as it is")
            if about.st_mode & 0o077:
                os.fchmod(file, PRIVATE_FILE)
            if lines and about.st_size and os.pread(file, 1, about.st_size - 1) not in (b"\n", b""):
                lines = b"\n" + lines  # a crash or a full disk cut the last line
            while lines:
                lines = lines[os.write(file, lines) :]
        finally:
            os.close(file)
