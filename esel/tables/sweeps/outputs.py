"""What a sweep leaves in its folder beside the figures, and what it prints."""

import re
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, get_type_hints

import pyarrow as pa
import pyarrow.parquet as pq

from esel.core.files import replacing
from esel.selection.objectives.registry import objective_for
from esel.tables.sweeps.journal import JOURNAL_VERSION, Journal
from esel.tables.sweeps.plan import SweepPlan
from esel.tables.sweeps.points import Point, by_series
from esel.tables.sweeps.spec import AXES
from esel.tables.sweeps.trials import Measurement, Trial

# Stated, so that a column that is null throughout still has its type.
ARROW_TYPES: dict[object, Any] = {
    **dict.fromkeys((int, int | None), pa.int64()),
    **dict.fromkeys((float, float | None), pa.float64()),
    bool: pa.bool_(),
    list[str]: pa.list_(pa.string()),
}
TRIAL_COLUMNS = {"table": str, "feedback": str, "masked": int, "method": str, "k": int, "seed": int}
AXIS_KINDS = {"epsilon": float, "delta": float, "budget": str, "constants": str}
RENAMED = {"reads": "reads_cap"}  # beside the reads that were made


def write_runs(trials: list[Trial], journal: Journal, path: Path) -> None:
    def row(trial: Trial) -> dict[str, Any]:
        pool = trial.pool
        labels = (pool.table, pool.feedback, len(pool.masked), trial.method, trial.k, trial.seed)
        setting = {RENAMED.get(key, key): value for key, value in trial.setting.items()}
        return {**dict(zip(TRIAL_COLUMNS, labels, strict=True)), **setting, **asdict(journal[trial])}

    axes = {RENAMED.get(key, key): AXIS_KINDS.get(key, int) for key in AXES}
    _write(list(map(row, trials)), {**TRIAL_COLUMNS, **axes, **get_type_hints(Measurement)}, path)


def write_points(points: list[Point], path: Path) -> None:
    _write(list(map(asdict, points)), {field.name: field.type for field in fields(Point)}, path)


def _write(rows: list[dict[str, Any]], kinds: dict[str, Any], path: Path) -> None:
    columns = [(name, ARROW_TYPES.get(kind, pa.string())) for name, kind in kinds.items()]
    table = pa.Table.from_pylist(rows, pa.schema(columns, {"format_version": str(JOURNAL_VERSION)}))
    with replacing(path) as draft:
        pq.write_table(table, draft, compression="zstd")


def markdown(plans: list[SweepPlan], points: list[Point]) -> str:
    """The paper's table for each of the spec's."""
    return "\n".join(line for plan in plans for line in _section(plan, points))


def _section(plan: SweepPlan, points: list[Point]) -> Iterator[str]:
    pool, spec = plan.whole, plan.spec
    own = [point for point in points if (point.table, point.panel) == (pool.table, "k")]
    widest = max((point.high - point.value for point in own if point.high is not None), default=None)
    yield f"## {_escaped(pool.table)}\n"
    yield (
        f"Mean test {objective_for(pool.feedback).name}, at the setting nearest to "
        f"{spec.near_reads:,} reads. {len(pool.candidates):,} candidates; {pool.train.shape[1]:,} training and "
        f"{pool.test.shape[1]:,} test tasks."
        + ("" if widest is None else f" The widest 95% interval over seeds is ±{widest:.4f}.")
        + "\n"
    )
    rows = [["Method", *(f"k = {k}" for k in spec.sizes), "Reads", "Distinct"]]
    for series, line in by_series(own).items():
        counts = (_span([getattr(point, field) for point in line]) for field in ("reads", "distinct"))
        rows.append([series, *(f"{point.value:.4f}" for point in line), *counts])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    yield from (f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
    if plan.masked:
        yield f"\nThe figure's mask leaves out {', '.join(map(_escaped, plan.masked.masked))}."
    yield ""


def _span(counts: list[float | None]) -> str:
    """Over k."""
    known = sorted(count for count in counts if count is not None)
    return " to ".join(dict.fromkeys(f"{count:.1e}".replace("e+0", "e") for count in known[:1] + known[-1:]))


def _escaped(name: str) -> str:
    return re.sub(r"[\\`*\[\]<>&|#$~]|\b_|_\b", r"\\\g<0>", " ".join(name.split()))
