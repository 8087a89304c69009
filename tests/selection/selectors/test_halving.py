"""The paper's methods on a budget. The tables are synthetic."""

import numpy as np
import pytest

import esel
from esel import instances
from esel.selection.objectives.registry import objective_for
from esel.selection.selectors import adaptive_greedy

METHODS = {"adaptive-greedy": "binary", "weighted-greedy": "pairwise", "minimax": "pairwise"}


@pytest.mark.parametrize(("method", "feedback"), METHODS.items())
def test_a_small_budget_is_shared_among_the_seats(method, feedback):
    table = instances.specialists(30, 1000, topics=3, binary=feedback == "binary")
    best, regrets = esel.optimum(table, 3).value, []
    for seed in range(10 if feedback == "binary" else 2):
        result = esel.replay(table, 3, method=method, budget="10%", holdout=0, seed=seed)
        regrets.append(best - objective_for(feedback).value(table, result.committee))
        assert (result.stopped, result.guarantee.holds) == ("budget", False)
        assert "worse half" in result.guarantee.statement
    assert np.mean(regrets) < 0.03


@pytest.mark.parametrize(("rounds", "played"), [(None, 2), (4, 4)])
def test_minimax_finishes_its_rounds_on_a_budget(rounds, played):
    table = instances.specialists(20, 500, topics=3, binary=False)
    result = esel.replay(table, 2, method="minimax", budget="10%", minimax_rounds=rounds)
    assert len(result.rival_weights) == played
    assert len(set(result.rival_weights[-1].values())) > 1


@pytest.mark.parametrize(
    ("method", "table", "options"),
    [
        ("adaptive-greedy", instances.specialists(8, 300), {}),
        ("adaptive-greedy", instances.specialists(8, 60_000), {"epsilon": 0.9}),
        ("weighted-greedy", instances.specialists(8, 30_000, binary=False), {"max_rounds_per_step": 500}),
    ],
    ids=["every cell", "a few cells", "pairwise"],
)
def test_a_budget_that_is_enough_changes_no_decision(method, table, options):
    free = esel.replay(table, 2, method=method, holdout=0, **options)
    capped = esel.replay(table, 2, method=method, holdout=0, budget=2 * free.queries.distinct, **options)
    assert (capped.committee, capped.guarantee, capped.stopped) == (free.committee, free.guarantee, "done")
    assert (capped.queries.distinct, capped.queries.reads) == (free.queries.distinct, free.queries.reads)


def test_adaptive_greedy_keeps_its_guarantee_with_default_settings():
    table = instances.specialists(8, 300, topics=2)
    result = esel.replay(np.vstack([table, table]), 3, method="adaptive-greedy")
    assert result.guarantee.holds
    assert result.queries.candidate_reads > 2 * adaptive_greedy.MAX_DRAWS  # so some elimination met the cap


def test_it_draws_on_where_the_outcomes_do_not_settle_a_seat(monkeypatch):
    table = instances.specialists(6, 20_000, topics=2)
    options = {"method": "adaptive-greedy", "epsilon": 0.5, "holdout": 0}
    whole = esel.replay(table, 1, **options)
    monkeypatch.setattr(adaptive_greedy, "MAX_DRAWS", 50)
    result = esel.replay(table, 1, **options)
    assert (result.committee, result.queries.reads, result.guarantee.holds) == (
        whole.committee,
        whole.queries.reads,
        True,
    )
    assert not esel.replay(table, 1, max_rounds_per_step=50, **options).guarantee.holds
