"""How the CPU time of a live run, and of resuming it, grows with ten times the tasks.

    .venv/bin/python scripts/benchmarks/growth.py

The candidates are synthetic and answer at once. Resuming replays the whole run, as after a kill at its very end.
"""

import argparse
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import esel
from common import timed


def cpu_seconds(candidates: int, tasks: int, schedule: str, concurrency: int) -> tuple[float, float]:
    table = esel.instances.specialists(candidates, tasks)

    async def solves(task: int, row: int) -> bool:
        return bool(table[row, task])

    with tempfile.TemporaryDirectory() as out:

        def select() -> esel.Result:
            pool = range(candidates), range(tasks)
            return esel.select(
                *pool, 3, solves=solves, budget="10%", schedule=schedule, concurrency=concurrency, out=out
            )

        live, result = timed(select, clock=time.process_time)
        with closing(sqlite3.connect(Path(out) / "ledger.sqlite")) as ledger, ledger:
            ledger.execute("UPDATE selections SET result = NULL")
        resuming, again = timed(select, clock=time.process_time)
    assert again.committee == result.committee
    return live, resuming


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--candidates", type=int, default=100)
    parser.add_argument("--tasks", type=int, default=2000)
    parser.add_argument("--schedules", nargs="+", default=["async", "rounds"])
    parser.add_argument("--concurrency", type=int, default=256)
    arguments = parser.parse_args()
    cpu_seconds(10, 200, "async", 8)  # loads the kernels
    for schedule in arguments.schedules:
        sizes = arguments.tasks, 10 * arguments.tasks
        small, large = (cpu_seconds(arguments.candidates, each, schedule, arguments.concurrency) for each in sizes)
        for what, few, many in zip(("a live run", "resuming"), small, large, strict=True):
            print(f"{schedule}, {what}: {few:.1f} s and {many:.1f} s, or {many / few:.1f} times", flush=True)


if __name__ == "__main__":
    main()
