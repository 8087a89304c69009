"""Lays out the chart of accuracy against cost. Places are percentages, as in `curve.py`."""

import math
from dataclasses import dataclass, replace

from esel.core.result import Result, Tradeoff
from esel.report.curve import depth_of, share_ticks
from esel.report.figures import for_a_thousand
from esel.report.summary import baseline_point

SHOWN_BELOW = 0.15  # candidates this far behind the best single, and the choice, would flatten the rest
MAX_TICKS, MOST_SINGLES, MOST_POLICIES, LONGEST_NAME = 6, 14, 20, 30
WIDTH, HEIGHT, LETTER = 760, 260, 7  # in pixels, of the narrowest chart that shows names
PLACES = ((9, 4, "start"), (-9, 4, "end"), (0, 19, "middle"), (0, -10, "middle"))


@dataclass(frozen=True)
class ChartMark:
    style: str
    label: str
    value: float
    cost: float
    cost_text: str
    number: int = 0  # of a single model, in the key
    name_at: tuple[int, int, str] | None = None  # where a wide chart has room for its name: x, y and the anchor

    @property
    def short(self) -> str:
        return self.label if len(self.label) <= LONGEST_NAME else f"…{self.label[1 - LONGEST_NAME :]}"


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
        return f"{depth_of(value, self.ticks):.2%}"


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

    order = ["policies", "other", "singles", "main"]
    near = [each for each in points if each.value >= least]
    singles = [each for each in near if len(each.members) == 1 and not each.chosen and each is not best]

    def beaten(point: Tradeoff) -> int:
        return sum(each.value > point.value and (each.cost or 0) <= (point.cost or 0) for each in singles)

    crowd = sorted(singles, key=lambda each: (beaten(each), -each.value))[MOST_SINGLES:]
    policies = [each for each in near if len(each.members) > 1 and not each.chosen]
    crowd += [each for place, each in enumerate(policies) if place % math.ceil(len(policies) / MOST_POLICIES)]
    marks = sorted((mark(each) for each in near if each not in crowd), key=lambda each: order.index(each.style))
    costs, values = [each.cost for each in marks if each.cost] or [1.0], [each.value for each in marks]
    ends = min(costs) / (1.3 if len(costs) == len(marks) else 4), max(costs) * 1.3
    chart = TradeoffChart(
        marks,
        len(points) - len(marks),
        priced,
        len({each.tasks for each in points}) > 1,
        share_ticks(min(values), max(values)),
        {cost: text(cost) for cost in _round_costs(*ends)},
        ends,
    )
    return replace(chart, marks=_labelled(chart))


def _labelled(chart: TradeoffChart) -> list[ChartMark]:
    """Each single model has a number, and its name where that would cover no other name or mark."""
    spots = [(WIDTH * chart.share(each.cost), HEIGHT * depth_of(each.value, chart.ticks)) for each in chart.marks]
    taken, marks = [(x - 4, x + 4, y) for x, y in spots], list(chart.marks)
    taken += [(x - 70, x + 70, y - 18) for (x, y), each in zip(spots, marks, strict=True) if each.style == "main"]
    singles = [place for place, each in enumerate(marks) if each.style in ("singles", "other")]
    for number, place in enumerate(sorted(singles, key=lambda place: -marks[place].value), 1):
        (x, y), width, found = spots[place], LETTER * len(marks[place].short), None
        for across, down, anchor in PLACES:
            left, middle = x + across - width * {"start": 0, "middle": 0.5, "end": 1}[anchor], y + down - 4
            is_clear = all(left > end or left + width < start or abs(middle - at) > 11 for start, end, at in taken)
            if is_clear and 0 <= left <= WIDTH - width:
                found = across, down, anchor
                taken.append((left, left + width, middle))
                break
        marks[place] = replace(marks[place], number=number, name_at=found)
    return marks


def _round_costs(low: float, high: float) -> list[float]:
    from matplotlib.ticker import LogLocator  # slow to import

    steps = (1, 2, 5) if high < 100 * low else (1,)
    ticks = [float(tick) for tick in LogLocator(subs=steps, numticks=99).tick_values(low, high) if low <= tick <= high]
    return ticks[:: max(1, math.ceil(len(ticks) / MAX_TICKS))]
