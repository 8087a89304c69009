"""What every selector owes its caller, through the public function."""

import json
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import esel
from esel.selection.problem import METHODS, SIZED_BY_READS
from tests.support.effort import SLOW
from tests.support.tables import random_scores, random_table

EVERY = [(feedback, method) for feedback, methods in METHODS.items() for method in methods]
pytestmark = pytest.mark.parametrize("way", EVERY, ids="/".join)


def make_table(way, seed, m, n):
    return (random_table(seed, m, n) if way[0] == "binary" else random_scores(seed, m, n, 6)).astype(float)


def quick(way):
    options = {"method": way[1], "epsilon": 0.9 if way[1] not in ("erm", "greedy") else None}
    if way[1] in ("minimax", "weighted-greedy"):
        options |= {"max_rounds_per_step": 300, "minimax_rounds": 2}
    return options | ({"reads": 5000} if way[1] in SIZED_BY_READS else {})


def select(way, table, k, order=None, **options):
    asked = []

    def solves(task, candidate):
        asked.append((task, candidate))
        return table[candidate, task]

    def compare(task, a, b):
        asked.append((task, *sorted((a, b))))
        return table[a, task] - table[b, task]

    candidates, tasks = list(range(table.shape[0])), list(range(table.shape[1]))
    if order:
        random.Random(order).shuffle(candidates)
        random.Random(order).shuffle(tasks)
    function = {"solves": solves} if way[0] == "binary" else {"compare": compare}
    return esel.select(candidates, tasks, k, **function, **quick(way) | options), asked


@settings(max_examples=80 if SLOW else 40)
@given(data=st.data())
def test_every_limit_is_kept_on_every_input(way, data):
    m, n = data.draw(st.integers(1, 9)), data.draw(st.integers(8, 40))
    table = make_table(way, data.draw(st.integers(0, 99)), m, n)
    holes = np.random.default_rng(0).random(table.shape) < 0.3
    kinds = [table, table, table * 0 + 1, table * 0, table[[0] * m], np.where(holes, np.nan, table), table * np.nan]
    table = kinds[data.draw(st.integers(0, len(kinds) - 1))]
    k = data.draw(st.integers(1, m))
    rows = data.draw(st.permutations(range(m)))
    include, exclude = rows[: data.draw(st.integers(0, k))], rows[m - data.draw(st.integers(0, m - k)) :]
    caps = {
        "budget": data.draw(st.none() | st.integers(0, 2 * m * n)),
        "max_rounds": data.draw(st.none() | st.integers(1, 30)),
        "reads": data.draw(st.just(quick(way).get("reads")) | st.integers(1, 2000)),
    }

    result, asked = select(
        way, table, k, include=include, exclude=exclude, holdout=data.draw(st.sampled_from([0, 0.25])), **caps
    )

    queries = result.queries
    assert len(result.committee) == len(set(result.committee)) == k
    assert set(include) <= set(result.committee)
    assert not set(exclude) & {*result.committee, *(candidate for query in asked for candidate in query[1:])}
    assert len(asked) == len(set(asked)) == queries.distinct
    used = {
        "budget": len(asked),
        "max_rounds": queries.rounds,
        "reads": queries.candidate_reads + queries.committee_reads,
    }
    assert all(cap is None or used[name] <= cap for name, cap in caps.items())
    assert 0 <= result.value <= 1
    assert "NaN" not in json.dumps(result.to_dict())


def test_the_seed_decides_and_the_order_of_the_lists_does_not(way):
    table = make_table(way, 1, 12, 200)
    first, asked = select(way, table, 3, budget=900, seed=5)
    assert select(way, table, 3, order=7, budget=900, seed=5) == (first, asked)
    assert select(way, table, 3, budget=900, seed=6)[1] != asked


def test_a_table_and_a_function_drive_the_same_selection(way):
    table = make_table(way, 2, 8, 100)
    options = {"holdout": 0, "budget": 500 if way[1] == "budgeted" else None}
    live, _ = select(way, table, 3, **options)
    recorded = esel.replay(table, 3, feedback=way[0], **quick(way), **options)
    assert (recorded.committee, recorded.queries) == (live.committee, live.queries)


def test_it_complements_an_included_member(way):
    table = np.array([[1] * 60 + [0] * 40, [1] * 70 + [0] * 30, [0] * 65 + [1] * 35, [0] * 66 + [1] * 34], dtype=float)
    assert select(way, table, 2, include=[0], holdout=0)[0].committee in (
        ([0, 1],) if way[1] == "top-k" else ([0, 2], [0, 3])
    )


def test_unknown_is_not_a_miss_unless_asked_to_be(way):
    table = np.array([[1, np.nan, np.nan, 1, np.nan] * 60, [0, 1, 0, 1, 1] * 60])
    assert select(way, table, 1, holdout=0)[0].committee == [0]
    assert esel.replay(table, 1, feedback=way[0], holdout=0, on_error="miss", **quick(way)).committee == [1]
