"""Unknown cells must not win. The tables are synthetic."""

import numpy as np
import pytest

import esel
from esel import instances
from tests.support.commands import invoke
from tests.support.effort import SLOW

WAYS = [
    {},
    {"budget": "60%"},
    {"method": "greedy"},
    {"method": "top-k"},
    {"method": "adaptive-greedy", "epsilon": 0.5},
    {"method": "adaptive-greedy", "budget": "60%"},
    {"method": "uniform-greedy", "reads": 6000},
]


def pool(seed, rates, tasks=300):
    rng = np.random.default_rng(seed)
    return 1.0 * (np.array(rates)[:, None] + rng.normal(0, 1, tasks) + rng.logistic(size=(len(rates), tasks)) > 0)


def with_flaky_twin(seed, *, same):
    """Row 1 is as good as row 0, and times out on half of its misses."""
    table = pool(seed, [0.5, 0.5, -0.7, -0.7])
    table[1] = table[0] if same else table[1]
    table[1, np.flatnonzero(table[1] == 0)[::2]] = np.nan
    return table


@pytest.mark.parametrize("way", [*WAYS, {"feedback": "score"}, {"feedback": "pairwise"}], ids=str)
@pytest.mark.parametrize("k", [1, 2])
def test_a_weak_system_recorded_on_its_easiest_tasks_is_not_chosen(way, k):
    table = pool(0, [-1.5, 0.5, 0.5, 0.5, 0.5, 0.5])
    table[0, np.argsort(-table.sum(axis=0) - 9 * table[0])[10:]] = np.nan
    result = esel.replay(table, k, **way)
    assert 0 not in result.committee
    assert "0" not in result.holdout.against[0].committee if result.holdout.against else way.get("feedback")


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_timing_out_on_misses_does_not_beat_a_reliable_twin(way):
    seeds = range(100 if SLOW else 4)
    for same, most in ((True, 0.15), (False, 0.5)):
        wins = [
            esel.replay(with_flaky_twin(seed, same=same), 1, holdout=0, seed=seed, **way).committee for seed in seeds
        ]
        assert wins.count([1]) <= most * len(seeds)


@pytest.mark.parametrize("way", WAYS[:4], ids=str)
def test_between_equals_the_one_with_fewer_unknowns_wins(way):
    table = np.array([[1.0, 1, 1, 0] * 50] * 2 + [[1, 0, 0, 0] * 50])
    table[0, 3:40:4] = np.nan
    assert {
        esel.replay(table, 1, holdout=0, seed=seed, **way | {"budget": None}).committee[0] for seed in range(4)
    } == {1}


def test_a_few_cells_lost_by_chance_cost_little():
    table, rng = instances.specialists(20, 1000, topics=3), np.random.default_rng(0)
    seen = np.where(rng.random(table.shape) < 0.05, np.nan, table)
    for way in ({}, {"budget": "30%"}):
        chosen = esel.replay(seen, 3, holdout=0, **way).committee
        assert esel.objectives.coverage(table, chosen) > esel.optimum(table, 3).value - 0.015


def test_one_that_was_passed_over_for_its_unknowns_is_named():
    result = esel.replay(with_flaky_twin(0, same=True), 1, holdout=0)
    assert any(warning.startswith("1 did well where it has outcomes") for warning in result.warnings)


def test_a_headline_that_unknowns_could_move_is_a_range(tmp_path):
    table = with_flaky_twin(0, same=True)
    truth, most = table[0].mean(), np.nan_to_num(table[1], nan=1).mean()
    assert esel.replay(table, 1, holdout=0, include=[1]).value_range == pytest.approx([truth, most])
    assert esel.replay(table, 1, holdout=0).value_range is None
    live = esel.select(range(4), range(300), 1, solves=lambda task, row: table[row, task], include=[1])
    assert live.holdout.value_range[0] < live.holdout.value < live.holdout.value_range[1]

    np.save(tmp_path / "t.npy", table)
    shown = invoke("select", tmp_path / "t.npy", "-k", 1, "--include", 1, "--holdout", 0, "--out", tmp_path / "run")
    assert f"{truth:.1%} to {most:.1%}" in shown.stdout
    assert f"{100 * truth:.1f}–{most:.1%} of the selection tasks" in (tmp_path / "run" / "report.html").read_text()
