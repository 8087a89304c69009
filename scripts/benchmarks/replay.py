"""Work on recorded tables: reads replayed in a CPU second (needs ESEL_DATA), and the time and memory of loading."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import esel
from common import load, timed

# The peak is read from /proc, because getrusage's is inherited from the parent.
LOADER = """
import sys, time, pathlib
from esel.tables.layout import Reading
from esel.tables.read import read_table
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1000
before, start = peak(), time.process_time()
read_table([pathlib.Path(sys.argv[1])], Reading())
print(f"{time.process_time() - start:.2f} CPU s, {peak() - before:.0f} MB")
"""


def write_lines(table: pa.Table, path: Path) -> None:
    with path.open("w") as file:
        for batch in table.to_batches(10_000):
            file.writelines(json.dumps(row) + "\n" for row in batch.to_pylist())


def loading() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for tasks in (10_000, 100_000):
            rows, columns = np.divmod(np.arange(100 * tasks), tasks)
            content = {
                "model": pa.array([f"model-{row}" for row in range(100)]).take(rows),
                "question_id": pa.array([f"question-{column}" for column in range(tasks)]).take(columns),
                "score": np.random.default_rng(0).random(len(rows)).round(3),
            }
            writers = {"parquet": pyarrow.parquet.write_table, "csv": pyarrow.csv.write_csv, "jsonl": write_lines}
            for suffix, write in writers.items():
                write(pa.table(content), path := Path(folder) / f"table.{suffix}")
                cost = subprocess.check_output([sys.executable, "-c", LOADER, path], text=True).strip()
                print(f"Loading {len(rows):,} rows of {suffix}: {cost}", flush=True)


def replaying() -> None:
    for name, method, epsilon in (
        ("synthetic-specialists", "adaptive-greedy", 0.1),
        ("synthetic-specialists", "adaptive-greedy", 0.02),
        ("alpacaeval2", "minimax", 0.35),
    ):
        scores = load(name)
        for k in (3, 7):
            work = partial(esel.replay, scores, k, method=method, epsilon=epsilon, holdout=0)
            seconds, result = timed(work, 3, time.process_time)
            reads = result.queries.reads / 1e6
            print(f"{method} on {name}, k = {k}, epsilon {epsilon}: {reads:.1f} M, {reads / seconds:.1f} M/s")


if __name__ == "__main__":
    if sys.argv[1:] != ["replaying"]:
        loading()
    if sys.argv[1:] != ["loading"]:
        replaying()
