"""Which trials a spec asks for on one table, and which of them each panel shows.

A frontier needs every setting of a method, but only at one k. A k sweep needs only the setting whose reads are
nearest to `near_reads`, so a pilot on the first seed finds that. The pilot looks at reads, never at values.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from esel.tables.sweeps.journal import Journal
from esel.tables.sweeps.pools import SplitTable
from esel.tables.sweeps.spec import Spec
from esel.tables.sweeps.trials import OPTIMUM, Trial

PILOT_REACH = 3  # a pilot gives up at this many times near_reads


@dataclass(frozen=True)
class Configuration:
    """A trial to be repeated for each seed."""

    first: Trial
    seeds: int
    show: str

    @property
    def trials(self) -> list[Trial]:
        return [replace(self.first, seed=seed) for seed in range(self.seeds)]


@dataclass(frozen=True)
class SweepPlan:
    spec: Spec
    whole: SplitTable
    masked: SplitTable | None

    @property
    def pools(self) -> list[SplitTable]:
        return [self.whole, *([self.masked] if self.masked else [])]

    def pilots(self) -> list[Trial]:
        contested = (cells for pool in self.pools for cells in self._choices(pool) if len(cells) > 1)
        return [pilot for cells in contested for cell in cells if (pilot := self._pilot(cell))]

    def k_sweep(self, pool: SplitTable, journal: Journal) -> list[Configuration]:
        """One cell for each k and method. The journal must hold the pilots."""

        def distance(cell: Configuration) -> float:
            pilot = self._pilot(cell)
            if pilot is None or (pilot.setting != cell.first.setting and journal[pilot].stopped == "budget"):
                return math.inf
            return abs(math.log((journal[pilot].reads or 1) / self.spec.near_reads))

        return [min(cells, key=distance) if len(cells) > 1 else cells[0] for cells in self._choices(pool)]

    def frontier(self) -> list[Configuration]:
        return [cell for cell in self._cells(self.whole, self.spec.frontier_size) if cell.show != "table"]

    def trials(self, journal: Journal) -> list[Trial]:
        """Each once."""
        cells = [*self.frontier(), *(cell for pool in self.pools for cell in self.k_sweep(pool, journal))]
        if self.spec.grid == "full":
            cells += [cell for pool in self.pools for k in self.spec.sizes for cell in self._cells(pool, k)]
        return list({trial.key: trial for cell in cells for trial in cell.trials}.values())

    def _cells(self, pool: SplitTable, k: int) -> Iterator[Configuration]:
        for grid in self.spec.grids(pool.feedback):
            for setting in grid.settings():
                yield Configuration(Trial(pool, k, grid.method, setting), grid.seeds or self.spec.seeds, grid.show)
        yield Configuration(Trial(pool, k, OPTIMUM, {"time_limit": float(self.spec.optimum_time_limit)}), 1, "figure")

    def _choices(self, pool: SplitTable) -> Iterator[list[Configuration]]:
        """For each k and method of a k sweep, the settings that might stand for it."""
        shown = ("figure",) if pool.masked else ("figure", "table")
        for k in self.spec.sizes:
            by_method: dict[str, list[Configuration]] = {}
            for cell in self._cells(pool, k):
                if cell.show in shown:
                    by_method.setdefault(cell.first.method, []).append(cell)
            yield from by_method.values()

    def _pilot(self, cell: Configuration) -> Trial | None:
        """The first seed's trial, under a cap if it has none of its own. None if its own cap is out of reach."""
        setting, reach = cell.first.setting, PILOT_REACH * self.spec.near_reads
        if "reads" in setting:
            return cell.first if setting["reads"] <= reach else None
        if "budget" in setting or "max_rounds" in setting:
            return cell.first
        return replace(cell.first, setting={**setting, "reads": reach})
