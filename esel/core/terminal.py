"""What the terminal shows. Names and servers' messages are printed as text, never as markup or escapes."""

import re
import time
from collections.abc import Iterable
from typing import Self

from rich.console import Console
from rich.text import Text

LOG_SECONDS = 15
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def plain(text: str, style: str = "") -> Text:
    return Text(_CONTROLS.sub(lambda control: ascii(control[0])[1:-1], text), style)


def error_console() -> Console:
    return Console(stderr=True, highlight=False, soft_wrap=True)


def tell(text: str, style: str = "") -> None:
    """Print a line on standard error."""
    error_console().print(plain(text, style))


class StatusLine:
    """Owns the status line, and remembers the notes that it has printed."""

    def __init__(self) -> None:
        self._console = error_console()
        self._spinner = self._console.status("") if self._console.is_terminal else None
        self._said: set[str] = set()
        self._logged: tuple[object, float] = (None, 0.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._spinner:
            self._spinner.stop()

    def note(self, text: str, style: str = "") -> None:
        """Print a line that stays, once."""
        if text not in self._said:
            self._said.add(text)
            self._console.print(plain(text, style))

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.note(f"Warning: {warning}", "yellow")

    def status(self, text: str, topic: object = None) -> None:
        """Replace the changing line. A log gets it when the topic changes, or after a while."""
        if self._spinner:
            self._spinner.update(plain(text))
            self._spinner.start()
        elif (topic or text) != self._logged[0] or time.monotonic() > self._logged[1] + LOG_SECONDS:
            self._logged = (topic or text, time.monotonic())
            self._console.print(plain(text))
