import numpy as np
import pytest

import esel
from esel import instances
from esel.objectives import coverage
from tests.support.tables import best_value, play, random_scores


def specialists(seed, n=1500):
    """Ten copies of a strong generalist, and two weaker specialists who cover what it misses."""
    rng = np.random.default_rng(seed)
    topic = rng.choice(3, n, p=[0.6, 0.2, 0.2])
    rows = [topic == 0] * 10 + [topic == 1, topic == 2] + [rng.random(n) < 0.1 for _ in range(18)]
    return (np.array(rows) & (rng.random((30, n)) < 0.95)).astype(np.int8)


def test_it_finds_complements_and_not_the_best_singles_on_a_twentieth_of_the_grid():
    for seed in range(10):
        table = specialists(seed)
        board, _ = play("budgeted", table, budget=table.size // 20, k=3)
        assert {10, 11} < set(board.committee)
        assert coverage(table, board.committee) > 0.92


def test_it_stops_early_given_more_than_the_grid():
    table = specialists(0, 200)
    result = esel.select(range(30), range(200), 3, solves=lambda t, c: table[c, t], budget="200%", holdout=0)
    assert result.stopped == "done"
    assert result.queries.distinct <= table.size
    assert result.value == coverage(table, result.committee) == esel.optimum(table, 3).value


def test_less_than_a_query_a_candidate_is_called_a_guess():
    result = esel.select(range(30), range(200), 3, solves=lambda t, c: True, budget=10, holdout=0)
    assert "guess" in result.warnings[0]


def test_pairwise_beats_ranking_everyone_on_a_sample():
    leads = []
    for seed in range(12):
        table = instances.specialists(30, 900, topics=3, seed=seed, binary=False)
        ours, plain = (
            esel.replay(table, 3, method=name, budget="10%", holdout=0, seed=seed) for name in ("budgeted", "erm")
        )
        leads.append(ours.value - plain.value)
    assert np.mean(leads) > 0.005


def test_pairwise_is_exact_given_enough():
    table = random_scores(0, 8, 60)
    assert esel.replay(table, 2, budget="150%", holdout=0).value == pytest.approx(best_value(table, 2, "pairwise"))


def test_a_clear_winner_is_separated_from_its_runner_up_and_a_twin_is_not():
    table = instances.rescue_gaps([0.3] * 7, 2000)
    assert esel.replay(table, 1, budget="30%").members[0].separated is True
    (member,) = esel.replay(np.vstack([table, table[:1]]), 1, budget="30%").members
    assert ({member.name, member.runner_up}, member.separated) == ({"0", "8"}, False)
