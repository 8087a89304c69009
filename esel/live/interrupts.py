"""Lets a run finish its calls in flight on Ctrl-C, instead of dropping what it has paid for."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from esel.errors import RunStopped


class Interrupted(RunStopped):
    """The user asked the run to stop. Callers of the public functions see a KeyboardInterrupt instead."""


@contextmanager
def interrupts(*signals: signal.Signals) -> Iterator[threading.Event]:
    """Within the block, the first of these signals only sets the event. A second raises KeyboardInterrupt."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def handle(number: int, frame: FrameType | None) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    previous = {number: signal.signal(number, handle) for number in signals}
    try:
        yield asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
