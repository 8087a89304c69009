"""The page's figures as text, and its opening: the decision, and how sure it is."""

import math
from dataclasses import dataclass

from esel.core.budget import in_dollars
from esel.core.errors import joined, plural
from esel.core.result import Comparison, Holdout, Result
from esel.report.decision import meaning_of_value, reservation
from esel.report.terminal.summary import ALTERNATIVES, measure_of
from esel.selection.previous import PREVIOUS
from esel.selection.stages import FEW_HELD_OUT
from esel.store.details import Span
from esel.store.runs import FinishedRun

NOTHING = "–"
VAGUE = 0.5  # an interval wider than this makes the headline, in place of its estimate


def percent(value: float | Span | None) -> str:
    if isinstance(value, Span):
        return percent(value.low) if value.exact else f"{100 * value.low:.1f}–{value.high:.1%}"
    return NOTHING if value is None else f"{value:.1%}"


def share(value: float | None, value_range: list[float] | None) -> str:
    """One figure, or a range where unknown outcomes could move it."""
    return percent(Span(low=value_range[0], high=value_range[1]) if value_range else value)


def points(value: float | None) -> str:
    return NOTHING if value is None else f"{round(100 * value, 1) + 0:+.1f}".replace("-", "−")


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


@dataclass(frozen=True)
class Tile:
    label: str
    figure: str
    remark: str


def checked(result: Result) -> bool:
    return result.holdout is not None and result.holdout.value is not None


def _is_vague(holdout: Holdout) -> bool:
    return holdout.interval[1] - holdout.interval[0] > VAGUE


def _is_committee(result: Result, other: Comparison) -> bool:
    return set(other.committee) == set(result.committee)


def comparisons(result: Result) -> list[Comparison]:
    """With the obvious choices, where they differ from the committee."""
    against = result.holdout.against if result.holdout else []
    return [
        other for other in against if other.name not in ("best-single", PREVIOUS) and not _is_committee(result, other)
    ]


def _unmeasured(result: Result) -> bool:
    """A run that learnt nothing still has a `value`, of 0."""
    if result.audits:
        return result.interval == [0, 1]
    return not checked(result) and not result.value and all(member.adds is None for member in result.members)


def headline(run: FinishedRun) -> str:
    result, k = run.result, len(run.result.members)
    pool = run.details.candidates if run.details else len(result.candidates)
    if result.audits:
        who = "This committee" if len(result.audits) == 1 else f"The best of {len(result.audits)} committees"
    else:
        who = ("This one" if k == 1 else f"These {k:,}") + (f" of {plural(pool, 'candidate')}" if pool else "")
    if reservation(result):  # which the page puts in front
        who = who[0].lower() + who[1:]
    if _unmeasured(result):
        return f"{who} could not be measured"
    s = "s" if k == 1 or result.audits else ""
    does = f"cover{s}" if result.feedback == "binary" else f"beat{s} or tie{s} the toughest rival on"
    if result.feedback == "score":
        does = f"earn{s} partial credit worth"
    if result.holdout and checked(result):
        return f"{who} {does} {held_out_share(result.holdout)} of held-out tasks"
    tasks = "audited" if result.audits else "selection"
    return f"{who} {does} {share(result.value, result.value_range)} of the {tasks} tasks"


def held_out_share(holdout: Holdout) -> str:
    low, high = holdout.interval
    return f"anywhere from {low:.0%} to {high:.0%}" if _is_vague(holdout) else share(holdout.value, holdout.value_range)


def tiles(run: FinishedRun) -> list[Tile]:
    result, shown = run.result, [value_tile(run.result)]
    if shipped := result.shipped:
        alone = percent(Span(low=shipped.best_single_value[0], high=shipped.best_single_value[1]))
        if shipped.vote:
            vote = percent(Span(low=shipped.vote[0], high=shipped.vote[1]))
            shown.append(Tile("Their vote, with no checker", vote, "The answer that most of them give"))
        shown.append(Tile("The best single model", alone, shipped.best_single))
    if result.holdout and checked(result):
        shown += [lead_tile(result, other) for other in result.holdout.against[:1] if other.name != PREVIOUS]
    return [*shown, effort_tile(run)]


def value_tile(result: Result) -> Tile:
    name, holdout = measure_of(result), result.holdout
    ceiling = ", a ceiling" if result.feedback == "binary" and len(result.members) > 1 and not result.policy else ""
    if holdout and checked(result):
        spread = f"95% interval {_between(holdout.interval)}, on {plural(holdout.tasks, 'task')}"
        return Tile(
            f"Held-out {name}{ceiling}",
            "Not known" if _is_vague(holdout) else share(holdout.value, holdout.value_range),
            spread,
        )
    if _unmeasured(result):
        return Tile(name.capitalize(), NOTHING, "No outcome was obtained")
    if result.audits and result.interval:
        return Tile(f"Audited {name}{ceiling}", percent(result.value), f"Interval {_between(result.interval)}")
    label = f"{name.capitalize()} on the selection tasks{ceiling}"
    return Tile(label, share(result.value, result.value_range), "Biased upward by the choice")


def effort_tile(run: FinishedRun) -> Tile:
    result = run.result
    paid = result.calls.spent if result.calls else result.queries.distinct
    grid = result.calls.grid if result.calls else run.details and run.details.grid
    remark = f"{percent(paid / grid)} of evaluating everything" if grid else "Distinct queries"
    if result.dollars and result.dollars.spent:
        label = "Spent, where priced" if any(model.dollars is None for model in result.models) else "Spent"
        return Tile(label, in_dollars(result.dollars.spent), f"{plural(paid, 'call')}, {remark}")
    return Tile("Calls paid" if result.calls else "Queries used", count(paid), remark)


def _between(interval: list[float]) -> str:
    return " to ".join(map(percent, interval))


def lead_tile(result: Result, other: Comparison) -> Tile:
    label = f"Against {ALTERNATIVES.get(other.name, other.name)}"
    if other.name == "top-k" and result.calls is None and result.stopped == "budget":
        label = f"{label} in the full table"  # which the budget did not limit
    if _is_committee(result, other) and not result.policy:
        return Tile(label, "The same", "Choosing together changed nothing")
    spread = " to ".join(map(points, other.interval))
    verdict = "could be noise" if other.could_be_noise else "is unlikely to be noise"
    return Tile(label, f"{points(other.lead)} points", f"{spread}, so it {verdict}")


def held_out_lines(result: Result) -> list[str]:
    holdout, lines = result.holdout, []
    if holdout and checked(result):
        loose = _is_vague(holdout) or holdout.unknown > holdout.tasks / 10
        advice = "but quote the interval, not one figure" if loose else "so this is the figure to quote"
        lines.append(f"The choice never saw the {plural(holdout.tasks, 'held-out task')}, {advice}.")
        if holdout.tasks < FEW_HELD_OUT:
            lines[0] += " They are too few to tell much."
        if holdout.unknown:
            lines[0] += f" {holdout.unknown:,} of them stayed undecided, and the interval allows for either outcome."
        lines += [
            f"On those tasks, {ALTERNATIVES.get(other.name, other.name)} did clearly better. Consider them instead."
            for other in holdout.against
            if other.lead < 0 and not (other.could_be_noise or result.policy or other.name == PREVIOUS)
        ]
    elif not result.audits:
        lines.append("No held-out task was checked. Expect less on new tasks than on those that made the choice.")
    return lines


def assurances(run: FinishedRun) -> list[str]:
    result, lines = run.result, [*held_out_lines(run.result), meaning_of_value(run.result)]
    doubtful = [member.separated is False and member.runner_up not in result.committee for member in result.members]
    close = [str(seat) for seat, in_doubt in enumerate(doubtful, 1) if in_doubt]
    if close and not _unmeasured(result):
        seats = f"{'seat' if len(close) == 1 else 'seats'} {joined(close)}"
        lines.append(f"For {seats}, the outcomes do not rule out that another candidate would serve as well.")
    return [*lines, result.guarantee.statement]
