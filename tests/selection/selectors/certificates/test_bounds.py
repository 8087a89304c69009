"""The bounds on a rival's lead, and the search over all rivals, against brute force."""

import itertools

import numpy as np
import pytest

from esel.core.outcomes import UNASKED, UNKNOWN, TaskLabel
from esel.core.settings import Settings
from esel.selection.problem import arrange
from esel.selection.selectors.certificates import rivals as rivals_module
from esel.selection.selectors.certificates.bounds import Bounds, samples
from esel.selection.selectors.certificates.rivals import Rivals
from esel.selection.selectors.certificates.theta import _fewest_in_all, _most_in_all
from tests.support.effort import SLOW
from tests.support.tables import random_table


def bounds_on(cells, ours, seed, delta=0.1):
    rng, covered = np.random.default_rng(seed), (cells[ours] == 1).any(axis=0)
    relevance = np.where(covered, np.array([1 / 8, 1 / 2, 2])[np.arange(cells.shape[1]) % 3], 1)
    return Bounds(cells, ours, ours, samples(rng.random(cells.shape[1]), relevance, 10, delta))


def problem_of(m, **settings):
    names = [str(row) for row in range(m)]
    problem = arrange(names, [TaskLabel("t")], Settings(holdout=0, **settings))
    problem.candidates[:] = names
    return problem


@pytest.mark.parametrize(("gains", "losses"), [(21, 0), (120, 99), (400, 379)])
def test_a_lead_is_above_its_least_bound_no_more_often_than_delta(gains, losses):
    cells = np.ones((2, 2000), dtype=np.int8)
    cells[0, :gains] = cells[1, gains : gains + losses] = 0
    gaps = np.array([bounds_on(cells, [0], seed, 0.3).gap(np.array([1])) for seed in range(2000 if SLOW else 300)])
    assert (gaps < gains - losses).mean() <= 0.3


def test_no_cell_that_is_left_out_can_lower_a_bound():
    table, rng = random_table(0, 6, 900), np.random.default_rng(0)
    sampled = samples(rng.random(900), np.ones(900), 9, 0.1)
    whole = Bounds(table, [0, 1], [0, 1], sampled)
    for gap in (UNASKED, UNKNOWN):
        part = Bounds(np.where(rng.random(table.shape) < 0.2, np.int8(gap), table), [0, 1], [0, 1], sampled)
        for rival in map(np.array, itertools.combinations(range(6), 2)):
            assert (part.each(rival) >= whole.each(rival)).all()
    assert whole.each(np.array([2, 3]))[0] == 64 * (table[2:4].any(axis=0).sum() - table[:2].any(axis=0).sum())


@pytest.mark.parametrize("seed", range(12))
def test_the_search_proves_the_largest_gap_of_all_rivals(seed, monkeypatch):
    rng, k = np.random.default_rng(seed), 1 + seed % 5
    cells = np.where(rng.random((11, 700)) < 0.15, np.int8(UNASKED), random_table(seed, 11, 700))
    costs = rng.integers(1, 9, 11)
    limits = [{}, {"include": ["0"]}, {"costs": dict(zip(map(str, range(11)), costs.tolist(), strict=True))}][seed % 3]
    if "costs" in limits:
        limits["max_cost"] = int(np.sort(costs)[:k].sum()) + 4
    allowed = [
        np.array(rival)
        for rival in itertools.combinations(range(11), k)
        if costs[list(rival)].sum() <= limits.get("max_cost", 99) and ("include" not in limits or 0 in rival)
    ]
    ours = allowed[0].tolist()
    bounds = bounds_on(cells, ours, seed)
    monkeypatch.setattr(Rivals, "with_member", lambda *_: None)  # so that branch and bound finds them all
    assert Rivals(problem_of(11, k=k, **limits), k).largest_gap(bounds, -700, ours) == max(map(bounds.gap, allowed))


def test_a_search_that_is_cut_short_gives_a_larger_gap_and_never_a_smaller(monkeypatch):
    cells = random_table(1, 14, 500)
    bounds = bounds_on(cells, [0, 1, 2, 3], 0)
    largest = Rivals(problem_of(14, k=4), 4).largest_gap(bounds, 0, [0, 1, 2, 3])
    monkeypatch.setattr(rivals_module, "WORK_A_GUESS", 2000)
    assert Rivals(problem_of(14, k=4), 4).largest_gap(bounds, 0, [0, 1, 2, 3]) > largest


def test_a_sample_of_rankings_bounds_the_losses_at_its_rate():
    seen = np.random.default_rng(0).binomial(300, 0.2, 1500).tolist()
    assert 0.05 < np.mean([_fewest_in_all(each, 0.2, 0.1, 2000) > 300 for each in seen]) <= 0.115
    assert 0.05 < np.mean([_most_in_all(each, 0.2, 0.1, 2000) < 300 for each in seen]) <= 0.115
