"""Lays out the chart of accuracy against cost. Places are percentages, as in `curve.py`."""

import math
from dataclasses import dataclass

from esel.core.result import Result, Tradeoff
from esel.report.curve import share_ticks
from esel.report.figures import for_a_thousand
from esel.report.summary import baseline_point

SHOWN_BELOW = 0.15  # candidates this far behind the best single, and the choice, would flatten the rest
MAX_TICKS = 6


@dataclass(frozen=True)
class ChartMark:
    style: str
    label: str
    value: float
    cost: float
    cost_text: str


@dataclass(frozen=True)
class TradeoffChart:
    """Cost is on a logarithmic axis, and what is free stands at its left end."""

    marks: list[ChartMark]  # the important ones last, to be drawn on top
    left_out: int
    priced: bool  # otherwise the cost is in calls
    estimated: bool  # some candidates were seen on only some of the tasks
    ticks: list[float]
    cost_ticks: dict[float, str]
    ends: tuple[float, float]

    def share(self, cost: float) -> float:
        low, high = self.ends
        return math.log(max(cost, low) / low) / math.log(high / low)

    def x(self, cost: float) -> str:
        return f"{100 * self.share(cost):.2f}%"

    def y(self, value: float) -> str:
        return f"{100 * (self.ticks[-1] - value) / (self.ticks[-1] - self.ticks[0]):.2f}%"


def tradeoff_chart(result: Result) -> TradeoffChart | None:
    if len(points := result.tradeoffs) < 2:
        return None
    priced = points[0].cost is not None
    best = baseline_point(result) or points[0]
    least = min(best.value - SHOWN_BELOW, points[0].value)

    def text(cost: float) -> str:
        return for_a_thousand(cost, result.cost_unit) if priced else f"{cost:.3g}"

    def mark(point: Tradeoff) -> ChartMark:
        style = "policies" if len(point.members) > 1 else "other"
        style = "main" if point.chosen else "singles" if point is best else style
        cost = (point.cost or 0) if priced else point.calls
        return ChartMark(style, ", ".join(point.members), point.value, cost, text(cost))

    order = ["other", "policies", "singles", "main"]
    marks = sorted((mark(each) for each in points if each.value >= least), key=lambda each: order.index(each.style))
    costs, values = [each.cost for each in marks if each.cost] or [1.0], [each.value for each in marks]
    ends = min(costs) / (1.3 if len(costs) == len(marks) else 4), max(costs) * 1.3
    return TradeoffChart(
        marks,
        len(points) - len(marks),
        priced,
        len({each.tasks for each in points}) > 1,
        share_ticks(min(values), max(values)),
        {cost: text(cost) for cost in _round_costs(*ends)},
        ends,
    )


def _round_costs(low: float, high: float) -> list[float]:
    from matplotlib.ticker import LogLocator  # slow to import

    steps = (1, 2, 5) if high < 100 * low else (1,)
    ticks = [float(tick) for tick in LogLocator(subs=steps, numticks=99).tick_values(low, high) if low <= tick <= high]
    return ticks[:: max(1, math.ceil(len(ticks) / MAX_TICKS))]
