"""The one verdict that a page and the terminal lead with: what to do, with its names, and the facts behind it."""

from esel.core.errors import joined, plural
from esel.core.result import Result
from esel.report.decision import advice, is_not_adopted, name_of
from esel.report.figures import in_money, seconds, share
from esel.report.summary import ResultSummary, Side, doubt_of
from esel.selection.previous import SAME_AGAIN
from esel.selection.results.phrases import standing

NAMED = 5  # members; more are counted


def headline(summary: ResultSummary) -> str:
    result = summary.result
    if is_not_adopted(result) and result.switch:
        return f"Stay with {_named(result.switch.previous)}"
    if result.policy:
        return _of_policy(summary)
    if result.switch and result.switch.advised:
        return advice(result).removesuffix(".")
    who = _named(summary.names)
    if result.audits and len(result.audits) > 1:
        who = f"The best of {len(result.audits)} committees: {who}"
    if not summary.is_measured:
        return f"{who} could not be measured"
    if not (holdout := summary.holdout):
        figure = f"{share(result.value, result.value_range)} of the {'audited' if result.audits else 'selection'}"
    elif summary.is_vague:
        figure = f"anywhere from {holdout.interval[0]:.0%} to {holdout.interval[1]:.0%} of held-out"
    else:
        figure = f"{share(holdout.value, holdout.value_range)} of held-out"
    s = "s" if len(summary.names) == 1 else ""
    does = {"binary": f"cover{s}", "score": f"earn{s} partial credit worth"}
    return f"{who} {does.get(result.feedback, f'beat{s} or tie{s} the toughest rival on')} {figure} tasks"


def _named(names: list[str]) -> str:
    return joined(names if len(names) <= NAMED else [*names[: NAMED - 1], f"{len(names) - NAMED + 1} more"])


def _of_policy(summary: ResultSummary) -> str:
    result = summary.result
    assert result.policy
    what, today = name_of(result.policy, _named(summary.names)), _today(result)
    if result.verdict == "contradicted":
        return f"Do not ship {what}"
    if today == summary.names and not (result.switch and result.switch.advised):
        return f"Stay with {what}"
    if result.verdict == "unconfirmed":
        return f"Stay with {_named(today)} for now: {what} is not confirmed" if today else f"Not yet confirmed: {what}"
    return f"Switch from {_named(today)} to {what}" if today and today != summary.names else f"Ship {what}"


def _today(result: Result) -> list[str]:
    """What the user runs, as far as esel knows."""
    if result.switch and result.switch.advised:
        return result.switch.previous
    return [result.baseline] if result.baseline else []


def facts(summary: ResultSummary) -> list[str]:
    """For a policy: its quality, its saving and its latency, each against what would otherwise run."""
    result, lines = summary.result, []
    if (switch := result.switch) and (switch.reason != SAME_AGAIN or result.challengers):
        lines.append(
            switch.reason
            if switch.advised and result.verdict != "contradicted"
            else f"{advice(result)} {switch.reason}"
        )
    if is_not_adopted(result) or not (result.policy and summary.holdout):
        return lines
    ours, *others = summary.sides
    if not others:
        return [*lines, f"{summary.why_single()}.", *_latency(ours, None)]
    other, tasks = summary.comparisons[0], plural(summary.holdout.tasks, "held-out task")
    whom = f"{others[0].label}, {'which you run today' if result.baseline else 'the best single model'}"
    lines.append(f"Quality: on {tasks}, its {summary.measure} is {standing(other, whom)}.{doubt_of(other)}")
    return [
        *lines,
        *_saving(result, ours, others[0]),
        *_latency(ours, others[0]),
        *filter(None, [summary.why_behind()]),
    ]


def _saving(result: Result, ours: Side, theirs: Side) -> list[str]:
    if ours.cost is None or not theirs.cost:
        return []
    count = result.volume or 1000
    new, old = (in_money(count * cost, result.cost_unit) for cost in (ours.cost, theirs.cost))
    change, ratio = in_money(count * abs(ours.cost - theirs.cost), result.cost_unit), ours.cost / theirs.cost
    what = f"saves {change} ({1 - ratio:.0%})" if ratio <= 1 else f"costs {change} more ({ratio:.1f} times as much)"
    when = f"a month at {count:,.0f} requests" if result.volume else "for each 1,000 requests"
    return [f"Cost: it {what} {when}, at {new} against {old}."]


def _latency(ours: Side, theirs: Side | None) -> list[str]:
    if not ours.latency:
        return []
    against = f", against {seconds(theirs.latency.p95)}" if theirs and theirs.latency else ""
    return [f"Speed: 95% of requests take at most {seconds(ours.latency.p95)}{against}."]
