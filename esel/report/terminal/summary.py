"""Lays out results in the terminal."""

from dataclasses import astuple

from esel.core.budget import in_dollars
from esel.core.errors import joined, plural
from esel.core.result import Optimum, Result
from esel.live.display import describe_gpu_seconds, gpu_seconds
from esel.report.decision import instructions, is_not_adopted
from esel.report.figures import for_a_thousand
from esel.report.summary import ResultSummary
from esel.report.terminal.printing import say, table
from esel.report.verdict import facts, headline
from esel.selection.objectives.registry import objective_for


def _share(value: float | None, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}.1%}"


def _say_all(*lines: str, style: str = "") -> None:
    for line in filter(None, lines):
        say(line, style)


def print_result(result: Result) -> None:
    summary = ResultSummary(result)
    measure = summary.measure.capitalize()
    say(headline(summary) + ".", "bold")
    _say_all(*facts(summary))
    if summary.reservation and is_not_adopted(result):
        say(f"\n{summary.reservation}: {joined(summary.names)}.")
    if result.audits:
        rows = [(", ".join(each.committee), _share(each.value), *map(_share, each.interval)) for each in result.audits]
        table(("Committee", measure, "From", "To"), rows, None)
    if result.policy:
        _print_policy(summary)
    elif not result.audits:
        _print_committee(summary)
    _print_bills(result)
    _say_all(*summary.spending(), summary.effort(), summary.judging(), result.guarantee.statement)
    if result.lottery and result.union:
        table(("Lottery", "Weight"), [(", ".join(lot.committee), _share(lot.weight)) for lot in result.lottery])
        say(
            f"Drawing one of these for each task gives a worst-case win rate of {_share(result.lottery_value)}. "
            f"That needs {joined(result.union)}."
        )
    rivals = [(rival.name, _share(rival.win_rate), _share(rival.holdout_win_rate)) for rival in result.rivals or ()]
    table(("Worst rivals", "Won or tied", "Held out"), [row for row in rivals if row[1:] != ("-", "-")], 5)
    if len(result.groups) > 1:
        groups = [
            (g.name, _share(g.value), _share(g.holdout_value), f"{g.holdout_tasks or '-'}") for g in result.groups
        ]
        table(("Group", measure, "Held out", "Held-out tasks"), groups)
    troubled = sorted(result.candidates, key=lambda record: -(record.truncated + record.unparsed + record.unknown))
    faults = [
        (record.name, f"{total:,}", *(_share(count / total) if count else "-" for count in counts))
        for record in troubled
        if any(counts := (record.truncated, record.unparsed, record.unknown))
        for total in [max(record.answered + record.unknown, record.truncated)]
    ]
    table(("Candidate", "Queries", "Truncated", "Unparsed", "Unknown"), faults)


def _print_policy(summary: ResultSummary) -> None:
    if len(summary.names) > 1:
        _say_all(*instructions(summary.result))
    members, tasks = summary.result.members, "Held out" if summary.holdout else "Selection tasks"
    rows = [
        (
            f"{side.label} ({summary.tag})" if place else side.label,
            _share(side.accuracy),
            for_a_thousand(side.cost, summary.result.cost_unit),
            f"{side.calls:.2f}",
            *([f"{each:,.2f}" for each in astuple(side.latency)] if side.latency else ["-", "-"]),
        )
        for place, side in enumerate(summary.sides)
    ]
    table((tasks, summary.measure.capitalize(), "Cost for 1,000 tasks", "Calls", "Median s", "p95 s"), rows)
    _print_values(summary)
    if len(members) > 1 and members[0].asked is not None:
        table(("Member", "Asked on"), [(member.name, _share(member.asked)) for member in members], None)


def _print_values(summary: ResultSummary) -> None:
    """What the figure means comes straight after the first one."""
    meaning = summary.meaning(), summary.without_checker()
    if summary.holdout:
        say(summary.held_out(), "bold")
        leads = summary.about_the_judge() if summary.result.policy else summary.leads()
        _say_all(*meaning, *leads, summary.chosen_on())
    else:
        _say_all(summary.chosen_on(), *meaning)


def _print_committee(summary: ResultSummary) -> None:
    result = summary.result
    members = [
        (
            member.name,
            _share(member.adds, "+"),
            _share(member.holdout_adds, "+"),
            member.runner_up or "-",
            {True: "yes", False: "not proved", None: "-"}[member.separated],
        )
        for member in result.members
    ]
    table(("Committee", "Adds", "Adds, held out", "Runner-up", "Clearly best"), members, None)
    if len(members) > 1 and any(member.adds is not None for member in result.members):
        runner_up = " Its runner-up is the next best for its place."
        shown = any(member.runner_up for member in result.members)
        say(f"Each member adds to the {summary.measure} of those above it.{runner_up if shown else ''}")
    _print_values(summary)
    if (certificate := result.certificate) and result.guarantee.holds and len(result.members) < certificate.k:
        say(f"A committee of {len(result.members)} is within the tolerance of the best committee of {certificate.k}.")


def _print_bills(result: Result) -> None:
    bills = [
        (
            model.name,
            *(f"{count:,}" if count else "-" for count in (model.calls, model.input_tokens, model.output_tokens)),
            "-" if model.dollars is None else in_dollars(model.dollars),
            f"{model.gpu_hours:,.3f}" if model.gpu_hours else "-",
            *(f"{count:,}" if count else "-" for count in (model.loads, model.restarts)),
        )
        for model in sorted(result.models, key=lambda model: (-(model.dollars or 0), -model.calls))
    ]
    if any(model.input_tokens or model.gpu_hours for model in result.models):
        table(("Model", "Calls", "Tokens in", "Tokens out", "Dollars", "GPU hours", "Loads", "Restarts"), bills)
    if used := describe_gpu_seconds(gpu_seconds(result.models)):
        say(f"{used}.")


def print_optimum(best: Optimum) -> None:
    objective = objective_for(best.feedback).name.capitalize()
    if best.by_k:
        before = [None, *(each.value for each in best.by_k)]
        rows = [
            (
                str(each.k),
                f"{each.value:.2%}",
                "-" if last is None else f"{each.value - last:+.2%}",
                "-" if each.cost is None else f"{each.cost:.4g}",
                ", ".join(each.committee),
            )
            for each, last in zip(best.by_k, before, strict=False)
        ]
        table(("k", objective, "Gain", "Cost", "Committee"), rows, None)
    table(("Committee",), [(name,) for name in best.committee], None)
    full = "full marks on " if best.feedback == "score" else ""
    say(f"Its {objective.lower()} is {best.value:.2%} ({full}{best.covered:,} of {best.tasks:,} tasks).", "bold")
    unproved = [each for each in best.by_k or [best] if not each.optimal]
    for each in unproved:
        say(f"The time ran out before k = {each.k} was proved optimal. No committee is above {each.upper_bound:.2%}.")
    if not unproved:
        say(f"The {best.method} method proved that no committee is better.")
    if best.cost is not None:
        say(f"It costs {best.cost:.4g} for one task.")
    if scan := best.scan:
        say(f"The scan scored {plural(scan.committees, 'committee')}, and {scan.ties:,} reached this value.")
        table((objective, "Committee"), [(f"{each.value:.2%}", ", ".join(each.committee)) for each in scan.top], 50)
