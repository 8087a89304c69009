"""DataFrames and Arrow tables, as tasks and as scores."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import esel

SOLVED = {"broad": [1, 1, 1, 1, 0, 0], "left": [1, 1, 0, 0, 1, 0], "right": [0, 0, 1, 1, 0, 1]}
TASKS = list("uvwxyz")
LONG = [{"model": name, "task": task, "score": own[n]} for name, own in SOLVED.items() for n, task in enumerate(TASKS)]


@pytest.mark.parametrize(
    "make",
    [
        lambda: pa.Table.from_pylist(LONG),
        lambda: pa.table({"task": TASKS, **SOLVED}),
        lambda: pl.DataFrame(LONG),
        lambda: pl.DataFrame(LONG).cast({"model": pl.Categorical, "score": pl.Boolean}),
        lambda: pl.DataFrame({"task": TASKS, **SOLVED}),
        lambda: pd.DataFrame(LONG),
        lambda: pd.DataFrame(SOLVED),
        lambda: pd.DataFrame(SOLVED, index=TASKS).T,
        lambda: pd.DataFrame(LONG).pivot(index="task", columns="model", values="score"),
    ],
)
def test_scores_are_read_by_name(make):
    assert sorted(esel.optimum(make(), 2).committee) == ["left", "right"]
    assert "broad" in esel.optimum(make(), 2, include=["broad"]).committee
    assert sorted(esel.replay(make(), 2, holdout=0).committee) == ["left", "right"]


@pytest.mark.parametrize("make", [pa.table, pl.DataFrame, lambda columns: pd.DataFrame(columns).set_index("id")])
def test_a_tables_rows_are_the_tasks(make):
    seen = set()

    def solves(task, name):
        seen.add(task["id"])
        return SOLVED[name][task["n"]]

    result = esel.select(list(SOLVED), make({"id": TASKS, "n": np.arange(6)}), k=2, solves=solves, holdout=0)
    assert (sorted(result.committee), seen) == (["left", "right"], set(TASKS))
