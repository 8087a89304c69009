"""A result, for people."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from esel.display import plain
from esel.result import Result

MAX_ROWS = 12


def print_result(result: Result, console: Console) -> None:
    def say(text: str, style: str = "") -> None:
        console.print(plain(text, style), soft_wrap=True)

    members = [(member.name, _share(member.adds, "+"), _share(member.holdout_adds, "+")) for member in result.members]
    console.print(_table(("Committee", "Adds", "Adds, held out"), members))
    if (holdout := result.holdout) and holdout.value is not None:
        low, high = holdout.interval
        say(
            f"Held-out coverage: {holdout.value:.1%} (95% interval {low:.1%} to {high:.1%}, {holdout.tasks:,} tasks)",
            "bold",
        )
    say(f"Coverage of the selection tasks: {result.value:.1%} (tends to run high, as the choice was made on them)")
    if calls := result.calls:
        cap = "" if calls.cap is None else f"; the cap is {calls.cap:,}, with {calls.reserve:,} in reserve"
        lost = f", {calls.lost:,} of them without an answer" if calls.lost else ""
        share = f"{calls.spent / calls.grid:.1%} of the full grid of {calls.grid:,}"
        say(f"Calls paid: {calls.spent:,}{lost}, or {share}{cap}")
    queries = result.queries
    reused = f", {result.calls.reused:,} reused" if result.calls and result.calls.reused else ""
    effort = f"{queries.reads:,} reads, {queries.rounds:,} rounds"
    say(f"This selection: {queries.distinct:,} distinct queries{reused}, {effort}")
    say(result.guarantee.statement)

    groups = [
        (group.name, _share(group.value), _share(group.holdout_value), f"{group.holdout_tasks:,}")
        for group in result.groups
    ]
    if len(groups) > 1:
        console.print(_table(("Group", "Coverage", "Held out", "Held-out tasks"), groups))
    troubled = sorted(result.candidates, key=lambda record: -(record.truncated + record.unparsed + record.unknown))
    rows = [
        (record.name, f"{total:,}", *(_share(count / total) for count in counts))
        for record in troubled
        if any(counts := (record.truncated, record.unparsed, record.unknown))
        for total in [record.answered + record.unknown]
    ]
    if rows:
        console.print(_table(("Candidate", "Queries", "Truncated", "Unparsed", "Unknown"), rows))


def _share(value: float | None, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}.1%}"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    shown = rows if headings[0] == "Committee" else rows[:MAX_ROWS]
    caption = f"and {len(rows) - len(shown)} more in the JSON" if len(shown) < len(rows) else None
    table = Table(box=box.SIMPLE_HEAD, caption=caption, pad_edge=False)
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="right" if place else "left", overflow="fold")
    for row in shown:
        table.add_row(*map(plain, row))
    return table
