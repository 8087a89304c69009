"""Votes and cascades, against brute force."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from esel.core.outcomes import UNASKED, TaskLabel
from esel.report import aggregation
from tests.support.tables import random_table

RIGHT = ("right", "also right")
ANSWERS = (*RIGHT, "x", "y", "z", aggregation.ABSTAINS)


def plain_vote(cast):
    counts = Counter(filter(None, cast))
    return next((ballot for ballot in cast if ballot and counts[ballot] == max(counts.values())), None) in RIGHT


def vote_on(cast):
    cells = np.array([[UNASKED if ballot is None else ballot in RIGHT] for ballot in cast], dtype=np.int8)
    return aggregation.vote([cast], cells, [TaskLabel("t")])


@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_votes_range_is_exactly_what_the_missing_answers_could_make_it(k):
    for cast in itertools.product(("right", "x", "y", aggregation.ABSTAINS, None), repeat=k):
        fillings = itertools.product(*([ballot] if ballot is not None else ANSWERS for ballot in cast))
        results = [plain_vote(filled) for filled in fillings]
        right = vote_on(cast).right
        assert (right.low, right.high) == (min(results), max(results)), cast


def test_members_that_agree_on_a_wrong_answer_outvote_a_right_one():
    vote = vote_on(["right", "x", "x"])
    assert (vote.right.high, vote.agreed.low) == (0, 1)
    assert vote_on(["right", "x", "y"]).agreed.high == 0


def plain_cost(order, cells, costs):
    total = 0
    for task in range(cells.shape[1]):
        for member in order:
            total += costs[member, task]
            if cells[member, task]:
                break
    return total / cells.shape[1]


@given(st.integers(0, 10_000), st.integers(1, 5))
def test_the_cascade_is_the_cheapest_of_all_orders(seed, k):
    cells, costs = random_table(seed, k, 12), np.random.default_rng(seed).exponential(size=(k, 12))
    found = aggregation.cascade(list(map(str, range(k))), cells, costs, "cost")
    best = min(plain_cost(order, cells, costs) for order in itertools.permutations(range(k)))
    assert found.cost.exact
    assert found.cost.low == pytest.approx(best)
    assert plain_cost(list(map(int, found.order)), cells, costs) == pytest.approx(best)
    assert found.cost_of_all == pytest.approx(costs.sum() / 12)


@given(st.integers(0, 10_000))
def test_ranges_hold_the_truth_when_easy_tasks_lack_cells(seed):
    cells = random_table(seed, 3, 20)
    seen = np.where(np.cumsum(cells, axis=0) - cells > 0, UNASKED, cells).astype(np.int8)
    found = aggregation.cascade("012", seen, None, None)
    truth = plain_cost(list(map(int, found.order)), cells, np.ones(cells.shape))
    assert found.calls.low - 1e-9 <= truth <= found.calls.high + 1e-9
    assert found.calls.high <= plain_cost(range(3), cells, np.ones(cells.shape)) + 1e-9
    for own, seat in zip(cells, aggregation.seats("012", seen), strict=True):
        assert seat.alone.low <= own.mean() <= seat.alone.high
        assert seat.only.low <= (own * (cells.sum(axis=0) == 1)).mean() <= seat.only.high


def test_a_large_committee_is_ordered_greedily():
    cells = np.tril(np.ones((20, 20), dtype=np.int8))  # the last solves everything
    found = aggregation.cascade(list(map(str, range(20))), cells, None, None)
    assert (found.order[0], found.calls.high, found.searched) == ("19", 1, False)
