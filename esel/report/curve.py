"""Lays out the chart of value against k. Places are percentages, so that it fits any width with its text unscaled."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from esel.store.runs import FinishedRun

MAX_LABELS = 8


@dataclass(frozen=True)
class Series:
    style: str
    label: str
    values: dict[int, float]  # by k


@dataclass(frozen=True)
class Curve:
    series: list[Series]
    sizes: int
    ticks: list[float]

    def x(self, k: int) -> str:
        return f"{100 * (k - 0.5) / self.sizes:.2f}%"

    def y(self, value: float) -> str:
        return f"{depth_of(value, self.ticks):.2%}"

    def labelled(self, k: int) -> bool:
        return (k - 1) % math.ceil(self.sizes / MAX_LABELS) == 0


def running(adds: Sequence[float | None]) -> list[float]:
    """The value after each member; empty unless it is known for all."""
    known = [each for each in adds if each is not None]
    return list(itertools.accumulate(known)) if len(known) == len(adds) else []


def curve_of(run: FinishedRun) -> Curve | None:
    members, details = run.result.members, run.details
    held_out, chosen_on = running([each.holdout_adds for each in members]), running([each.adds for each in members])
    if not (main := held_out or chosen_on):
        return None
    steps = [step.holdout_value if held_out else step.value for step in (details.further if details else ())]
    further = [value for value in steps if value is not None]
    where = "held out" if held_out else "on the selection tasks"
    series = [
        Series("other", "Committee, on the selection tasks", dict(enumerate(chosen_on if held_out else (), 1))),
        Series(
            "singles",
            "The models that are best alone, held out",
            dict(enumerate(details.singles if details else (), 1)),
        ),
        Series("further", "With more seats", dict(enumerate([main[-1], *further] if further else (), len(main)))),
        Series("main", f"Committee, {where}", dict(enumerate(main, 1))),
    ]
    series = [each for each in series if each.values]
    values = [value for each in series for value in each.values.values()]
    sizes = len(main) + len(further)
    return Curve(series, sizes, share_ticks(min(values), max(values))) if sizes > 1 else None


def depth_of(value: float, ticks: Sequence[float]) -> float:
    """How far down a chart it lies, from 0 to 1."""
    return (ticks[-1] - value) / (ticks[-1] - ticks[0])


def share_ticks(low: float, high: float) -> list[float]:
    """Whole percentages around these shares, with a margin."""
    from matplotlib.ticker import MaxNLocator  # slow to import

    locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=True)
    return [float(tick) / 100 for tick in locator.tick_values(max(0, 100 * low - 1), min(100, 100 * high + 1))]
