"""What keeps a run's work in step with its size. `scripts/benchmarks/growth.py` measures the time."""

import sqlite3
from contextlib import closing
from weakref import WeakSet

import esel
from esel.live.workloads.from_function import FunctionWorkload


def test_a_replay_holds_few_queries_at_once_however_large_its_rounds(tmp_path, monkeypatch):
    """Queries that stay open reach the garbage collector's oldest generation, whose passes visit the whole heap."""
    options = {"solves": lambda task, row: task % (row + 2) == 0, "out": tmp_path, "concurrency": 64}
    result = esel.select(range(4), range(1000), 2, **options)
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE selections SET result = NULL")
    plan, alive, counts = FunctionWorkload.plan, WeakSet(), []

    def counted(workload, query):
        alive.add(steps := plan(workload, query))
        counts.append(len(alive))
        return steps

    monkeypatch.setattr(FunctionWorkload, "plan", counted)
    assert esel.select(range(4), range(1000), 2, **options).committee == result.committee
    assert (len(counts) > 3000, max(counts) < 300) == (True, True)
