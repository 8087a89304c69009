"""Lays out a summary's main figures as the tiles at the top of the page."""

from typing import NamedTuple

from esel.core.errors import plural
from esel.core.result import Comparison
from esel.report.figures import NOTHING, in_money, percent, points, seconds, share
from esel.report.summary import ALTERNATIVES, ResultSummary
from esel.selection.results.phrases import span


class Tile(NamedTuple):
    label: str
    figure: str
    remark: str


def tiles(summary: ResultSummary) -> list[Tile]:
    result, shown = summary.result, [_value(summary)]
    if shipped := result.shipped:
        if shipped.vote:
            vote = share(None, shipped.vote)
            shown.append(Tile("Their vote, with no checker", vote, "The answer that most of them give"))
        if shipped.checked:
            shown.append(Tile("With the real checker", share(None, shipped.checked), "Asked in turn until it accepts"))
        shown.append(Tile("The best single model", share(None, shipped.best_single_value), shipped.best_single))
    shown += [_lead(summary, other) for other in summary.against[:1] if summary.differs(other)]
    if not summary.sides:
        return shown
    ours, *theirs = summary.sides
    if ours.cost is not None:
        count = result.volume or 1000
        cost, *other = (in_money(count * (side.cost or 0), result.cost_unit) for side in summary.sides)
        remark = f"Against {other[0]} for {summary.yardstick}" if other else "At the prices that this run knew"
        shown.append(Tile("Cost for a month" if result.volume else "Cost for 1,000 tasks", cost, remark))
    if latency := ours.latency:
        against = [f". Against {seconds(side.latency.p95)} for {summary.yardstick}" for side in theirs if side.latency]
        remark = f"Median {seconds(latency.median)}"
        shown.append(Tile("Latency, 95th percentile", seconds(latency.p95), "".join([remark, *against])))
    return shown


def _value(summary: ResultSummary) -> Tile:
    result, name, ceiling = summary.result, summary.measure, ", a ceiling" if summary.is_ceiling else ""
    if holdout := summary.holdout:
        figure = "Not known" if summary.is_vague else share(holdout.value, holdout.value_range)
        spread = f"95% interval {span(holdout.interval)}, on {plural(holdout.tasks, 'task')}"
        return Tile(f"Held-out {name}{ceiling}", figure, spread)
    if not summary.is_measured:
        return Tile(name.capitalize(), NOTHING, "No outcome was obtained")
    if result.audits and result.interval:
        return Tile(f"Audited {name}{ceiling}", percent(result.value), f"Interval {span(result.interval)}")
    label = f"{name.capitalize()} on the selection tasks{ceiling}"
    return Tile(label, share(result.value, result.value_range), "Biased upward by the choice")


def _lead(summary: ResultSummary, other: Comparison) -> Tile:
    result, label = summary.result, f"Against {ALTERNATIVES[other.name]}"
    if other.name == "top-k" and result.calls is None and result.stopped == "budget":
        label = f"{label} in the full table"  # which the budget did not limit
    spread = " to ".join(map(points, other.interval))
    verdict = "could be noise" if other.could_be_noise else "is unlikely to be noise"
    return Tile(label, f"{points(other.lead)} points", f"{spread}, so it {verdict}")
