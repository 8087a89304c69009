"""Live progress on standard error: one changing line on a terminal, and an occasional line in a log."""

import time
from collections.abc import Iterable
from typing import Self

from esel.budget import in_dollars, in_time
from esel.display import error_console, plain
from esel.errors import plural
from esel.live.progress import Progress
from esel.problem import Problem

LOG_SECONDS = 15
BUSIEST_SHOWN = 4
METHODS_IN_WORDS = {"erm": "by asking every candidate", "budgeted": "by asking mainly the promising ones"}


def describe_method(method: str) -> str:
    """How a choice is made, in words that follow "choose"."""
    return METHODS_IN_WORDS.get(method, f"with the {method} method")


def describe_problem(problem: Problem) -> str:
    settings, tasks = problem.settings, plural(problem.n_selection, "task")
    if problem.audited:
        return f"Auditing on {tasks}."
    size = f"{settings.min_k} to {settings.k}" if settings.min_k else str(settings.k)
    if problem.settings.for_policy:
        size = f"a policy that uses at most {size}"
    choice = f"{size} of {plural(len(problem.candidates), 'candidate')}"
    return f"Choosing {choice} {describe_method(problem.method)}, on {tasks} with {problem.n_holdout:,} held out."


def describe_spending(spent: float, cap: float | None) -> str:
    return in_dollars(spent) + ("" if cap is None else f" of {in_dollars(cap)}")


def _busy(progress: Progress) -> list[str]:
    """The share of each model's slots that hold a call."""
    shares = sorted(((each.in_flight / each.slots, name) for name, each in progress.traffic.items()), reverse=True)
    shown = [f"{name} {min(1, share):.0%}" for share, name in shares[:BUSIEST_SHOWN]]
    if others := shares[BUSIEST_SHOWN:]:
        shown.append(f"{len(others)} more {sum(share for share, _ in others) / len(others):.0%}")
    return [f"busy: {', '.join(shown)}"] if shares and shares[0][0] else []


class ProgressDisplay:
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

    def update(self, progress: Progress, stopping: bool) -> None:
        for note in progress.notes:
            self.note(note)
        self.warn(progress.warnings)
        if stopping:
            self.note("Stopping when the calls in flight are in. Press Ctrl-C again to abandon them.")
        cap, dollars = "" if progress.cap is None else f" of {progress.cap:,}", progress.dollars
        parts = [
            progress.stage,
            f"{plural(progress.contenders, 'candidate')} left",
            f"{progress.spent:,}{cap} calls",
            *([f"{describe_spending(dollars.spent, dollars.cap)} spent or reserved"] if dollars else []),
            f"waiting for {plural(progress.asked - progress.settled, 'query')}",
            *_busy(progress),
            *([] if progress.seconds_left is None else [f"about {in_time(progress.seconds_left)} left"]),
            f"errors: {progress.retried:,} retried, {progress.unknown:,} unknown",
            *progress.activity,
        ]
        topic = (progress.stage, progress.contenders, len(progress.activity))
        self.status(" | ".join(parts), topic)
