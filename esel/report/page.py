"""The report: one HTML file with no script, which loads nothing. Templates escape every value."""

import json
from functools import cache, partial
from pathlib import Path

import jinja2

from esel._version import __version__
from esel.core.errors import plural
from esel.core.files import replace_text
from esel.core.result import Result
from esel.core.terminal import plain
from esel.report import decision, policy_wording, wording
from esel.report.curve import curve_of, running
from esel.report.quoting import unquoted
from esel.report.terminal.summary import ALTERNATIVES, measure_of
from esel.report.tradeoff import tradeoff_chart
from esel.store.runs import FinishedRun


def _place(share: float) -> str:
    """A share of a chart's width, for a style."""
    return f"{100 * min(1, max(0, share)):.2f}%"


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("esel.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
        auto_reload=False,
    )
    figures = (wording.percent, wording.points, wording.count, wording.amount, plural, decision.for_a_thousand)
    environment.filters |= {"place": _place, "json": partial(json.dumps, ensure_ascii=False)}
    environment.filters |= {each.__name__: each for each in figures}
    return environment.get_template("page.html")


def render(run: FinishedRun) -> str:
    result, details = run.result, run.details
    checked, reservation = wording.checked(result), decision.reservation(result)
    words = policy_wording if result.policy else wording
    page = _template().render(
        run=run,
        result=result,
        details=details,
        version=__version__,
        binary=result.feedback != "pairwise",
        objective=measure_of(result),
        checked=checked,
        advice=decision.advice(result),
        reservation=reservation,
        headline=f"{reservation}: " * bool(reservation) + words.headline(run),
        tiles=words.tiles(run),
        assurances=words.assurances(run),
        totals=running([member.holdout_adds if checked else member.adds for member in result.members]),
        curve=curve_of(run),
        instructions=decision.instructions(result.policy) if result.policy else [],
        sides=decision.sides(result) if result.policy else [],
        chart=tradeoff_chart(result),
        alternatives=ALTERNATIVES,
        comparisons=wording.comparisons(result),
    )
    return plain(page).plain


def write_page(run: FinishedRun, path: Path, *, quote: bool = False) -> None:
    replace_text(path, render(run if quote else unquoted(run)), private=run.holds(path))


def page_path(folder: Path, result: Result) -> Path:
    return folder / ("report.html" if result.file_stem == "result" else f"{result.file_stem}.html")
