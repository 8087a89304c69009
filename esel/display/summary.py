"""Results, for people."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from esel.display import plain
from esel.result import Result

if TYPE_CHECKING:
    from esel.exact.optimum import Optimum

MAX_ROWS = 12
ALTERNATIVES = {"top-k": "the best singles", "included": "the included members alone"}


def _say(text: str, style: str = "") -> None:
    Console(highlight=False).print(plain(text, style), soft_wrap=True)


def _share(value: float | None, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}.1%}"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], most: int | None = MAX_ROWS) -> None:
    """Columns with nothing in them are left out."""
    if not rows:
        return
    shown = rows[:most]
    places = [place for place in range(len(headings)) if any(row[place] != "-" for row in shown)]
    caption = f"and {len(rows) - len(shown)} more in the JSON" if len(shown) < len(rows) else None
    table = Table(box=box.SIMPLE_HEAD, caption=caption, pad_edge=False)
    for place in places:
        numeric = all(not row[place].strip("+-0123456789.,%") for row in shown)
        table.add_column(headings[place], justify="right" if numeric else "left", overflow="fold")
    for row in shown:
        table.add_row(*(plain(row[place]) for place in places))
    Console(highlight=False).print(table)


def _objective(feedback: str) -> str:
    return "coverage" if feedback == "binary" else "theta"


def print_result(result: Result) -> None:
    objective = _objective(result.feedback)
    if result.audits:
        rows = [(", ".join(each.committee), _share(each.value), *map(_share, each.interval)) for each in result.audits]
        _table(("Committee", objective.capitalize(), "From", "To"), rows, None)
        if len(rows) > 1:
            _say(f"Best: {', '.join(member.name for member in result.members)}", "bold")
    else:
        _print_choice(result, objective)
    _print_cost(result)
    _say(result.guarantee.statement)
    if result.lottery and result.union:
        _table(("Lottery", "Weight"), [(", ".join(lot.committee), _share(lot.weight)) for lot in result.lottery])
        _say(f"The lottery's value is {_share(result.lottery_value)}. Its union: {', '.join(result.union)}")
    rivals = [(rival.name, _share(rival.win_rate), _share(rival.holdout_win_rate)) for rival in result.rivals or ()]
    _table(("Worst rivals", "Won or tied", "Held out"), [row for row in rivals if row[1:] != ("-", "-")], 5)
    if len(result.groups) > 1:
        groups = [
            (g.name, _share(g.value), _share(g.holdout_value), f"{g.holdout_tasks or '-'}") for g in result.groups
        ]
        _table(("Group", objective.capitalize(), "Held out", "Held-out tasks"), groups)
    troubled = sorted(result.candidates, key=lambda record: -(record.truncated + record.unparsed + record.unknown))
    faults = [
        (record.name, f"{total:,}", *(_share(count / total) if count else "-" for count in counts))
        for record in troubled
        if any(counts := (record.truncated, record.unparsed, record.unknown))
        for total in [max(record.answered + record.unknown, record.truncated)]
    ]
    _table(("Candidate", "Queries", "Truncated", "Unparsed", "Unknown"), faults)


def _print_choice(result: Result, objective: str) -> None:
    members = [
        (
            member.name,
            _share(member.adds, "+"),
            _share(member.holdout_adds, "+"),
            member.runner_up or "-",
            {True: "yes", False: "no", None: "-"}[member.separated],
        )
        for member in result.members
    ]
    _table(("Committee", "Adds", "Adds, held out", "Runner-up", "Separated"), members, None)
    if (holdout := result.holdout) and holdout.value is not None:
        spread = f"95% interval {' to '.join(map(_share, holdout.interval))}, {holdout.tasks:,} tasks"
        _say(f"Held-out {objective}: {holdout.value:.1%} ({spread})", "bold")
        for other in holdout.against:
            if set(other.committee) == {member.name for member in result.members}:
                _say(f"This committee is {ALTERNATIVES[other.name]}.")
                continue
            spread = " to ".join(_share(end, "+") for end in other.interval)
            noise = ", which could be noise" if other.could_be_noise else ""
            _say(f"Against {ALTERNATIVES[other.name]}: {other.lead:+.1%} ({spread}){noise}")
    _say(f"{objective.capitalize()} on the selection tasks: {result.value:.1%} (biased upward by the choice)")


def _print_cost(result: Result) -> None:
    if calls := result.calls:
        cap = "" if calls.cap is None else f"; the cap is {calls.cap:,}, with {calls.reserve:,} in reserve"
        lost = f", {calls.lost:,} of them without an answer" if calls.lost else ""
        share = f"{calls.spent / max(1, calls.grid):.1%} of the full grid of {calls.grid:,}"
        _say(f"Calls paid: {calls.spent:,}{lost}, or {share}{cap}")
    queries = result.queries
    reused = f", {result.calls.reused:,} reused" if result.calls and result.calls.reused else ""
    effort = f"{queries.reads:,} reads, {queries.rounds:,} rounds"
    _say(f"{result.method}: {queries.distinct:,} distinct queries{reused}, {effort}")
    if judge := result.judge:
        rates = f"{judge.tie_rate:.1%} ties (which count as wins), {judge.flip_rate:.1%} flips"
        _say(f"{judge.comparisons:,} comparisons: {rates}, {judge.unknown_rate:.1%} unknown")


def print_optimum(best: "Optimum") -> None:
    objective = _objective(best.feedback).capitalize()
    if best.by_k:
        before = [None, *(each.value for each in best.by_k)]
        rows = [
            (
                str(each.k),
                f"{each.value:.2%}",
                "-" if last is None else f"{each.value - last:+.2%}",
                ", ".join(each.committee),
            )
            for each, last in zip(best.by_k, before, strict=False)
        ]
        _table(("k", objective, "Gain", "Committee"), rows, None)
    _table(("Committee",), [(name,) for name in best.committee], None)
    _say(f"{objective}: {best.value:.2%} ({best.covered:,} of {best.tasks:,} tasks)", "bold")
    unproved = [each for each in best.by_k or [best] if not each.optimal]
    for each in unproved:
        _say(f"Not proved optimal at k = {each.k}: the time ran out. No committee is above {each.upper_bound:.2%}.")
    if not unproved:
        _say(f"Proved optimal by {best.method}.")
    if best.cost is not None:
        _say(f"Cost for one task: {best.cost:.4g}")
    if scan := best.scan:
        _say(f"{scan.committees:,} committees scored; {scan.ties:,} reach this value.")
        _table((objective, "Committee"), [(f"{each.value:.2%}", ", ".join(each.committee)) for each in scan.top], 50)
