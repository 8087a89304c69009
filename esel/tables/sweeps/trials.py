"""One run of one method: chosen on a pool's training tasks, and measured on its test tasks."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from esel import objectives
from esel._version import __version__
from esel.core.hashing import digest
from esel.core.settings import Settings
from esel.selection.objectives.registry import objective_for
from esel.tables.arrays import checked_scores
from esel.tables.optimum.find import SearchOptions, find_optimum
from esel.tables.sweeps.pools import SplitTable
from esel.tables.sweeps.spec import Setting

OPTIMUM = "test-optimum"  # an oracle that sees the test tasks, and makes no queries


@dataclass(frozen=True)
class Trial:
    pool: SplitTable
    k: int
    method: str
    setting: Setting = field(default_factory=dict)
    seed: int = 0

    @property
    def key(self) -> str:
        """All that decides the measurement. Journals are keyed by it, so it must never change."""
        return digest([self.pool.fingerprint, self.k, self.method, self.setting, self.seed])


@dataclass(frozen=True)
class Measurement:
    committee: list[str]
    test_value: float
    train_value: float
    reads: int | None = None
    candidate_reads: int | None = None
    committee_reads: int | None = None
    distinct: int | None = None
    rounds: int | None = None
    stopped: str = "done"
    lottery_test_value: float | None = None
    union_test_value: float | None = None
    union_size: int | None = None
    cpu_seconds: float = 0.0
    esel_version: str = __version__


# It yields measurements in any order, and None now and then while there is none to give.
Runner = Callable[[list[Trial]], Iterator[tuple[Trial, Measurement] | None]]


def measure(trial: Trial) -> Measurement:
    began = time.process_time()
    measurement = _optimum(trial) if trial.method == OPTIMUM else _selection(trial)
    return replace(measurement, cpu_seconds=round(time.process_time() - began, 4))


def _valued(pool: SplitTable, committee: list[str]) -> Measurement:
    rows = pool.rows(committee)
    test, train = (objective_for(pool.feedback).value(half, rows) for half in (pool.test, pool.train))
    return Measurement(committee, test, train)


def _optimum(trial: Trial) -> Measurement:
    pool = trial.pool
    options = SearchOptions(k=[trial.k], **trial.setting)
    best = find_optimum(*checked_scores(pool.test, pool.feedback), pool.candidates, None, options)
    valued = _valued(pool, best.committee)
    return replace(valued, stopped="done" if best.optimal else "time")


def _selection(trial: Trial) -> Measurement:
    pool = trial.pool
    result = pool.select(Settings(k=trial.k, method=trial.method, seed=trial.seed, **trial.setting))
    queries = result.queries
    measurement = replace(
        _valued(pool, result.committee),
        reads=int(queries.reads),
        candidate_reads=int(queries.candidate_reads),
        committee_reads=int(queries.committee_reads),
        distinct=int(queries.distinct),
        rounds=int(queries.rounds),
        stopped=result.stopped,
    )
    if not (result.lottery and result.union):
        return measurement
    lots, weights = [pool.rows(lot.committee) for lot in result.lottery], [lot.weight for lot in result.lottery]
    return replace(
        measurement,
        lottery_test_value=objectives.lottery_value(pool.test, lots, weights),
        union_test_value=objectives.theta(pool.test, pool.rows(result.union)),
        union_size=len(result.union),
    )
