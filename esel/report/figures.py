"""Figures as text."""

import math

from esel.core.budget import in_dollars
from esel.selection.results.phrases import signed
from esel.store.details import Span

NOTHING = "–"


def percent(value: float | Span | None) -> str:
    if isinstance(value, Span):
        return percent(value.low) if value.exact else f"{100 * value.low:.1f}–{value.high:.1%}"
    return NOTHING if value is None else f"{value:.1%}"


def share(value: float | None, value_range: list[float] | None) -> str:
    """One figure, or a range where unknown outcomes could move it."""
    return percent(Span(low=value_range[0], high=value_range[1]) if value_range else value)


def points(value: float | None) -> str:
    return NOTHING if value is None else signed(value).replace("-", "−")


def count(value: float | None) -> str:
    return NOTHING if value is None else f"{value:,.0f}"


def amount(value: float | Span | None, unit: str | None = None) -> str:
    """Never in scientific notation, and never rounded to nothing."""
    if isinstance(value, Span):
        return "–".join(dict.fromkeys(amount(end, unit) for end in (value.low, value.high)))
    if value is None or not math.isfinite(value):
        return NOTHING
    if unit == "dollars":
        return in_dollars(value)
    decimals = max(2, 2 - math.floor(math.log10(abs(value)))) if value else 2
    return f"{value:,.{min(decimals, 9)}f}"


def for_a_thousand(cost: float | None, unit: str | None) -> str:
    """What 1,000 tasks cost. A table's costs and the `costs` setting are in the user's own unit."""
    return "-" if cost is None else in_money(1000 * cost, unit)


def in_money(cost: float, unit: str | None) -> str:
    return in_dollars(cost).removeprefix("" if unit == "dollars" else "$")


def seconds(value: float | None) -> str:
    return NOTHING if value is None else f"{value:,.2f} s"
