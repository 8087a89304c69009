"""What every selector owes its caller, through the public function."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import esel
from esel.selectors import SELECTORS
from tests.support.tables import random_table

pytestmark = pytest.mark.parametrize("method", SELECTORS)


def select(table, k, method, order=None, **options):
    asked = []

    def solves(task, candidate):
        asked.append((candidate, task))
        return None if table[candidate, task] < 0 else table[candidate, task]

    candidates, tasks = list(range(table.shape[0])), list(range(table.shape[1]))
    if order:
        random.Random(order).shuffle(candidates)
        random.Random(order).shuffle(tasks)
    return esel.select(candidates, tasks, k, solves=solves, method=method, epsilon=0.9, **options), asked


@settings(max_examples=150)
@given(data=st.data())
def test_every_limit_is_kept_on_every_input(method, data):
    m, n = data.draw(st.integers(1, 9)), data.draw(st.integers(8, 60))
    table = random_table(data.draw(st.integers(0, 99)), m, n)
    kind = data.draw(st.sampled_from(["plain", "plain", "right", "wrong", "twins", "holes", "void"]))
    holes = np.random.default_rng(0).random(table.shape) < 0.3
    table = {
        "plain": table,
        "right": table * 0 + 1,
        "wrong": table * 0,
        "twins": table[[0] * m],
        "holes": np.where(holes, -1, table),
        "void": table * 0 - 1,
    }[kind]
    k = data.draw(st.integers(1, m))
    rows = data.draw(st.permutations(range(m)))
    include, exclude = rows[: data.draw(st.integers(0, k))], rows[m - data.draw(st.integers(0, m - k)) :]
    budget = data.draw(st.none() | st.integers(0, m * n))
    max_rounds = data.draw(st.none() | st.integers(1, 20))
    holdout = data.draw(st.sampled_from([0, 0.25]))

    result, asked = select(
        table, k, method, include=include, exclude=exclude, budget=budget, max_rounds=max_rounds, holdout=holdout
    )

    assert len(result.committee) == len(set(result.committee)) == k
    assert set(include) <= set(result.committee)
    assert not set(exclude) & {*result.committee, *(candidate for candidate, _ in asked)}
    assert len(asked) == len(set(asked)) == result.queries.distinct <= result.queries.reads
    assert budget is None or len(asked) <= budget
    assert max_rounds is None or result.queries.rounds <= max_rounds
    assert 0 <= result.value <= 1


def test_the_seed_decides_and_the_order_of_the_lists_does_not(method):
    table = random_table(1, 12, 300)
    first, asked = select(table, 3, method, budget=900, seed=5)
    assert select(table, 3, method, order=7, budget=900, seed=5) == (first, asked)
    assert select(table, 3, method, budget=900, seed=6)[1] != asked


def test_it_complements_an_included_member(method):
    table = np.array([[1] * 60 + [0] * 40, [1] * 70 + [0] * 30, [0] * 65 + [1] * 35], dtype=np.int8)
    assert select(table, 2, method, include=[0], holdout=0)[0].committee == [0, 2]


def test_unknown_is_not_a_miss_unless_asked_to_be(method):
    table = np.array([[1, -1, -1, 1, -1] * 60, [1, 1, 0, 0, 1] * 60], dtype=np.int8)
    assert select(table, 1, method, holdout=0)[0].committee == [0]
    assert select(table, 1, method, holdout=0, on_error="miss")[0].committee == [1]
