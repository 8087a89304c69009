"""The paper's figure, with a row for each table, and the frontier against distinct queries."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from esel.core.files import replacing
from esel.selection.objectives.registry import objective_for
from esel.tables.sweeps.plan import SweepPlan
from esel.tables.sweeps.points import LOTTERY, Panel, Point, by_series
from esel.tables.sweeps.trials import OPTIMUM

# Colours that colour-blind readers can tell apart. No two series that can meet share a marker either.
LOOKS = {
    "adaptive-greedy": ("#009e73", "o"),
    LOTTERY: ("#009e73", "o"),
    "sampled-erm": ("#cc79a7", "s"),
    "top-k": ("#0072b2", "^"),
    "budgeted": ("#d55e00", "D"),
    "erm": ("#000000", "v"),
    "uniform-greedy": ("#e69f00", "P"),
    "weighted-greedy": ("#e69f00", "P"),
    "ucb-greedy": ("#56b4e9", "X"),
}
OTHER_LOOK = ("#882255", "*")  # greedy under binary feedback, and ptas under pairwise
FIGURES = [f"{name}.{kind}" for name in ("figure", "distinct") for kind in ("png", "pdf")]
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


def draw(plans: list[SweepPlan], points: list[Point], folder: Path) -> list[Path]:
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # a table's name
        figures = {"figure": paper_figure(plans, points), "distinct": distinct_figure(plans, points)}
        paths = [folder / name for name in FIGURES]
        for path in paths:
            with replacing(path) as draft:
                figures[path.stem].savefig(draft, format=path.suffix[1:], dpi=130)
    return paths


def paper_figure(plans: list[SweepPlan], points: list[Point]) -> Figure:
    spec = plans[0].spec
    near = f"Q near {spec.near_reads:,}"
    titles: dict[Panel, str] = {
        "k": near,
        "masked": f"Top {spec.mask} masked, {near}",
        "reads": f"k = {spec.frontier_size}",
    }
    if not spec.mask:
        del titles["masked"]
    figure = Figure(figsize=(3.5 * len(titles), 3.3 * len(plans)), layout="constrained")
    for plan, row in zip(plans, figure.subfigures(len(plans), 1, squeeze=False)[:, 0], strict=True):
        row.suptitle(_heading(plan), parse_math=False, fontweight="bold")
        panels = row.subplots(1, len(titles))
        for axes, (panel, title) in zip(panels, titles.items(), strict=True):
            _panel(axes, plan, panel, points)
            axes.set_title(title)
        panels[0].set_ylabel(_objective(plan))
        row.legend(*_entries(*panels), loc="outside lower center", ncols=4)
    return figure


def distinct_figure(plans: list[SweepPlan], points: list[Point]) -> Figure:
    columns = min(2, len(plans))
    rows = -(-len(plans) // columns)
    figure = Figure(figsize=(5.25 * columns, 4.1 * rows), layout="constrained")
    for plan, part in zip(plans, figure.subfigures(rows, columns, squeeze=False).flat, strict=False):
        axes = part.subplots()
        _panel(axes, plan, "distinct", points)
        axes.set_title(f"{_heading(plan)}, k = {plan.spec.frontier_size}", parse_math=False, fontweight="bold")
        axes.set_ylabel(_objective(plan))
        part.legend(*_entries(axes), loc="outside lower center", ncols=3)
    return figure


def _heading(plan: SweepPlan) -> str:
    return f"{plan.whole.table}: {plan.whole.feedback} feedback"


def _objective(plan: SweepPlan) -> str:
    return f"Test {objective_for(plan.whole.feedback).name}"


def _entries(*panels: Axes) -> tuple[list[Any], list[str]]:
    handles: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)
    labels = [label for label in dict.fromkeys([OPTIMUM, *LOOKS, *handles]) if label in handles]
    return [handles[label] for label in labels], labels


def _panel(axes: Axes, plan: SweepPlan, panel: Panel, points: list[Point]) -> None:
    frontier = panel in ("reads", "distinct")
    across = panel if frontier else "k"
    own = (point for point in points if point.drawn and (point.table, point.panel) == (plan.whole.table, panel))
    for series, line in by_series(own).items():
        placed = sorted(line, key=lambda point: getattr(point, across) or 0)
        xs, values = [getattr(point, across) for point in placed], [point.value for point in placed]
        if series == OPTIMUM:  # a band, so that a method that reaches it stays visible
            band: Any = {"color": "#c8c8c8", "linewidth": 4.5, "zorder": 1.8, "label": series}
            axes.axhline(values[0], **band) if frontier else axes.plot(xs, values, marker="_", **band)
            continue
        colour, marker = LOOKS.get(series, OTHER_LOOK)
        style = "--" if series == "top-k" else "-"
        if frontier and series == "top-k" and len(line) == 1:
            axes.axhline(values[0], color=colour, linestyle=style, linewidth=1.3)
        elif panel == "distinct" and not all("budget=" in point.setting for point in line):
            style = "none"  # a finer epsilon can touch fewer cells, so a line would zigzag
        margins = [0 if point.high is None else point.high - point.value for point in placed]
        axes.errorbar(
            xs,
            values,
            margins if any(margins) else None,
            color=colour,
            marker=marker,
            linestyle=style,
            linewidth=1.3,
            markersize=4,
            capsize=2,
            label=series,
        )
    if frontier and axes.dataLim.x1 >= 10 * axes.dataLim.minposx:
        axes.set_xscale("log", nonpositive="mask")  # a large enough epsilon asks nothing
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4 if frontier else 10, integer=True, min_n_ticks=1))
    axes.set_xlabel({"reads": "Reads, Q", "distinct": "Distinct queries"}.get(panel, "Committee size, k"))
