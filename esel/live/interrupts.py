"""Lets a run finish its calls in flight on Ctrl-C, instead of dropping what it has paid for."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from esel.core.errors import RunStopped


class Interrupted(RunStopped):
    """The user asked the run to stop. Callers of the public functions see a KeyboardInterrupt instead."""


@contextmanager
def interrupts(*signals: signal.Signals) -> Iterator[threading.Event]:
    """Within the block, the first of these signals only sets the event. A second raises KeyboardInterrupt.

    SIGHUP never counts as the second, since a closing terminal sends several. Under `nohup` it stays ignored.
    """
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def handle(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGHUP:
            _leave_closed_terminal()
        elif asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    wanted = (number for number in signals if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN)
    previous = {number: signal.signal(number, handle) for number in wanted}
    try:
        yield asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _leave_closed_terminal() -> None:
    """Writing to it would raise, and end the run before the calls in flight have come back."""
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
