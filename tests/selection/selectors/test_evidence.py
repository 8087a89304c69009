"""A member has outcomes of its own. The tables are synthetic."""

import numpy as np
import pytest

import esel

WAYS = [
    {},
    {"budget": "40%"},
    {"method": "greedy"},
    {"method": "top-k"},
    {"method": "adaptive-greedy", "budget": "40%"},
    {"method": "uniform-greedy", "reads": 4000},
    {"method": "sampled-erm", "reads": 9000},
    {"tolerance": 0.05},
    {"feedback": "pairwise"},
    {"feedback": "pairwise", "budget": "50%"},
]


def with_a_fluke(seed, known):
    """Row 0 is known only on a few tasks, which it alone solves. The others solve the same tasks as one another."""
    table = np.tile(1.0 * (np.random.default_rng(seed).random(200) < 0.3), (5, 1))
    table[0], lucky = np.nan, np.flatnonzero(table[1] == 0)[:known]
    table[0, lucky] = 1
    return table


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("known", [1, 6])
def test_a_candidate_known_on_a_few_cells_is_not_seated_ahead_of_measured_ones(way, known):
    for seed in range(3):
        assert 0 not in esel.replay(with_a_fluke(seed, known), 2, holdout=0, seed=seed, **way).committee


def test_an_included_member_is_credited_only_with_what_it_is_known_to_solve():
    table = with_a_fluke(0, 2)
    options = {"solves": lambda task, row: table[row, task], "include": [0], "holdout": 0, "budget": 400}
    result = esel.select(range(5), range(200), 2, **options)
    assert result.value == pytest.approx(table[1].mean(), abs=0.06)
