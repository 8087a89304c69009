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
from esel.report import figures
from esel.report.curve import curve_of, running
from esel.report.decision import instructions, is_not_adopted
from esel.report.quoting import unquoted
from esel.report.summary import ALTERNATIVES, ResultSummary
from esel.report.tiles import tiles
from esel.report.tradeoff import tradeoff_chart
from esel.report.verdict import facts, headline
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
    filters = (figures.percent, figures.points, figures.count, figures.amount, figures.for_a_thousand, figures.seconds)
    environment.filters |= {"place": _place, "json": partial(json.dumps, ensure_ascii=False)}
    environment.filters |= {each.__name__: each for each in (*filters, plural)}
    return environment.get_template("page.html")


def render(run: FinishedRun) -> str:
    summary, details = ResultSummary(run.result), run.details
    result, checked = summary.result, summary.holdout is not None
    page = _template().render(
        run=run,
        result=result,
        summary=summary,
        details=details,
        version=__version__,
        binary=result.feedback != "pairwise",
        objective=summary.measure,
        checked=checked,
        headline=headline(summary),
        facts=facts(summary),
        tiles=[] if is_not_adopted(result) and summary.reservation else tiles(summary),
        totals=running([member.holdout_adds if checked else member.adds for member in result.members]),
        curve=curve_of(run),
        instructions=instructions(result),
        chart=tradeoff_chart(result),
        alternatives=ALTERNATIVES,
    )
    return plain(page).plain


def write_page(run: FinishedRun, path: Path, *, quote: bool = False) -> None:
    replace_text(path, render(run if quote else unquoted(run)), private=run.holds(path))


def page_path(folder: Path, result: Result) -> Path:
    return folder / ("report.html" if result.file_stem == "result" else f"{result.file_stem}.html")
