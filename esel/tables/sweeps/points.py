"""The points of the figures and tables: means over seeds, with 95% intervals."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Literal

from scipy.special import stdtrit

from esel.tables.sweeps.journal import Journal
from esel.tables.sweeps.plan import Configuration, SweepPlan
from esel.tables.sweeps.spec import Setting
from esel.tables.sweeps.trials import Trial

Panel = Literal["k", "masked", "reads", "distinct"]

LOTTERY, UNION, BEST_SINGLE = "minimax lottery", "minimax union", "minimax best single"
MINIMAX_SERIES = {LOTTERY: "lottery_test_value", UNION: "union_test_value", BEST_SINGLE: "test_value"}
BIN_SEEDS = 10  # as in the paper, a half-decade that fewer seeds fall in is left out


@dataclass(frozen=True)
class Point:
    table: str
    panel: Panel
    series: str
    drawn: bool  # else it is only for the tables
    k: int
    setting: str
    seeds: int
    value: float
    low: float | None  # with one seed there is no interval
    high: float | None
    reads: float | None
    distinct: float | None


def describe(setting: Setting) -> str:
    return " ".join(f"{key}={value}" for key, value in setting.items() if key != "time_limit")


def points_of(plan: SweepPlan, journal: Journal) -> list[Point]:
    points: list[Point] = []
    for pool in plan.pools:
        for cell in plan.k_sweep(pool, journal):
            points += _points("masked" if pool.masked else "k", cell.trials, cell.show != "table", journal)
    frontier = plan.frontier()
    for trials in _binned([cell for cell in frontier if cell.show == "figure"], journal):
        points += _points("reads", trials, True, journal)
    for cell in frontier:
        points += _points("distinct", cell.trials, True, journal)
    return points


def _binned(cells: Iterable[Configuration], journal: Journal) -> Iterator[list[Trial]]:
    """Each method's trials, pooled over its settings and snapped to the nearest half-decade of reads."""
    bins: dict[str, dict[int, list[Trial]]] = defaultdict(lambda: defaultdict(list))
    for trial in {trial.key: trial for cell in cells for trial in cell.trials}.values():
        bins[trial.method][round(2 * math.log10(journal[trial].reads or 1))].append(trial)
    for by_reads in bins.values():
        seeds = {place: len({trial.seed for trial in trials}) for place, trials in by_reads.items()}
        enough = min(BIN_SEEDS, max(seeds.values()))
        yield from (by_reads[place] for place in sorted(by_reads) if seeds[place] >= enough)


def _points(panel: Panel, trials: list[Trial], drawn: bool, journal: Journal) -> Iterator[Point]:
    """One for each way of valuing these trials. A seed is one observation, however many of them it has."""
    first = trials[0]
    by_seed = defaultdict(list)
    for trial in trials:
        by_seed[trial.seed].append(journal[trial])

    def observed(field: str) -> list[float]:
        values = ([getattr(each, field) for each in measurements] for measurements in by_seed.values())
        return [fmean(each) for each in values if None not in each]

    setting = "; ".join(dict.fromkeys(describe(trial.setting) for trial in trials))
    reads, distinct = (fmean(counts) if (counts := observed(field)) else None for field in ("reads", "distinct"))
    for series, field in (MINIMAX_SERIES if first.method == "minimax" else {first.method: "test_value"}).items():
        values, shown = observed(field), drawn and series not in (UNION, BEST_SINGLE)
        mean, low, high = mean_and_interval(values)
        yield Point(
            first.pool.table, panel, series, shown, first.k, setting, len(values), mean, low, high, reads, distinct
        )


def mean_and_interval(values: list[float]) -> tuple[float, float | None, float | None]:
    """Student's."""
    mean, n = fmean(values), len(values)
    if n < 2:
        return mean, None, None
    margin = float(stdtrit(n - 1, 0.975)) * stdev(values) / math.sqrt(n)
    return mean, mean - margin, mean + margin


def by_series(points: Iterable[Point]) -> dict[str, list[Point]]:
    series = defaultdict(list)
    for point in points:
        series[point.series].append(point)
    return series
