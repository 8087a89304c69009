import numpy as np

import esel
from esel.selectors.board import Meter
from tests.support.tables import coverage, play


def specialists(seed, n=1500):
    """Ten copies of a strong generalist, and two weaker specialists who cover what it misses."""
    rng = np.random.default_rng(seed)
    topic = rng.choice(3, n, p=[0.6, 0.2, 0.2])
    rows = [topic == 0] * 10 + [topic == 1, topic == 2] + [rng.random(n) < 0.1 for _ in range(18)]
    return (np.array(rows) & (rng.random((30, n)) < 0.95)).astype(np.int8)


def test_it_finds_complements_and_not_the_best_singles_on_a_twentieth_of_the_grid():
    for seed in range(10):
        table = specialists(seed)
        board, _ = play("budgeted", table, Meter(budget=table.size // 20), k=3)
        assert {10, 11} < set(board.committee)
        assert coverage(table, board.committee) > 0.92


def test_it_stops_early_given_more_than_the_grid():
    table = specialists(0, 200)
    result = esel.select(range(30), range(200), 3, solves=lambda t, c: table[c, t], budget="200%", holdout=0)
    assert result.stopped == "done"
    assert result.queries.distinct <= table.size
    assert result.value == coverage(table, result.committee)


def test_less_than_a_query_a_candidate_is_called_a_guess():
    result = esel.select(range(30), range(200), 3, solves=lambda t, c: True, budget=10, holdout=0)
    assert "guess" in result.warnings[0]
