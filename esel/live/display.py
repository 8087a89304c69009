"""Live progress on standard error: one changing line on a terminal, and an occasional line in a log."""

from collections.abc import Iterable, Mapping

from esel.core.budget import in_dollars, in_time
from esel.core.errors import plural
from esel.core.result import ModelUsage
from esel.core.terminal import StatusLine
from esel.live.progress import Progress
from esel.selection.problem import Problem

BUSIEST_SHOWN = 4
METHODS_IN_WORDS = {"erm": "by asking every candidate", "budgeted": "by asking mainly the promising ones"}


def describe_method(method: str) -> str:
    """How a choice is made, in words that follow "choose"."""
    return METHODS_IN_WORDS.get(method, f"with the {method} method")


def describe_problem(problem: Problem) -> str:
    settings, tasks = problem.settings, plural(len(problem.own_tasks(0, problem.n_selection)), "task")
    if problem.promise:
        return f"Checking the policy afresh, on up to {plural(len(problem.tasks), 'task')}."
    if problem.audited:
        return f"Auditing on {tasks}."
    size = f"{settings.min_k} to {settings.k}" if settings.min_k else str(settings.k)
    if problem.settings.for_policy:
        size = f"a policy that uses at most {size}"
    choice = f"{size} of {plural(len(problem.candidates), 'candidate')}"
    held_out = len(problem.own_tasks(problem.n_selection))
    weighed = " Each counts in proportion to its weight." if problem.has_copies else ""
    return f"Choosing {choice} {describe_method(problem.method)}, on {tasks} with {held_out:,} held out.{weighed}"


def describe_spending(spent: float, cap: float | None) -> str:
    return in_dollars(spent) + ("" if cap is None else f" of {in_dollars(cap)}")


def gpu_seconds(models: Iterable[ModelUsage]) -> dict[str, float]:
    """What the GPUs' time went on. Starting includes sleeping, waking and reloading."""
    rows = [(model.starting_seconds, model.answering_seconds, model.idle_seconds) for model in models]
    return {kind: round(sum(row[n] for row in rows), 2) for n, kind in enumerate(("starting", "answering", "idle"))}


def describe_gpu_seconds(seconds: Mapping[str, float]) -> str:
    """Empty if there were none."""
    parts = ", ".join(f"{count:,.0f} {kind}" for kind, count in seconds.items())
    return f"GPU seconds: {parts}" if any(seconds.values()) else ""


def _busy(progress: Progress) -> list[str]:
    """The share of each model's slots that hold a call."""
    shares = sorted(((each.in_flight / each.slots, name) for name, each in progress.traffic.items()), reverse=True)
    shown = [f"{name} {min(1, share):.0%}" for share, name in shares[:BUSIEST_SHOWN]]
    if others := shares[BUSIEST_SHOWN:]:
        shown.append(f"{len(others)} more {sum(share for share, _ in others) / len(others):.0%}")
    return [f"busy: {', '.join(shown)}"] if shares and shares[0][0] else []


class ProgressDisplay(StatusLine):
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
            *filter(None, [describe_gpu_seconds(gpu_seconds(progress.usage))]),
            *([] if progress.seconds_left is None else [f"about {in_time(progress.seconds_left)} left"]),
            f"errors: {progress.retried:,} retried, {progress.unknown:,} unknown",
            *progress.activity,
        ]
        topic = (progress.stage, progress.contenders, len(progress.activity))
        self.status(" | ".join(parts), topic)
