"""The paper's lemmas and worked examples."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from esel import InputError, instances
from esel.objectives import coverage, lottery_value, phi, rival_coverage, theta, win
from tests.support.tables import random_scores, random_table

M = 6
seeds, rows = st.integers(0, 10**6), st.permutations(range(M))
weights = st.lists(st.integers(0, 5), min_size=M, max_size=M).filter(any)
ties = st.sampled_from([3, 10**9])


@given(seeds, rows, st.integers(0, 4), st.integers(0, 4), weights, ties)
def test_coverage_and_phi_are_normalised_monotone_and_submodular(seed, order, small, extra, weights, levels):
    table, scores = random_table(seed, M, 20), random_scores(seed, M, 20, levels)
    few, more, new = order[:small], order[: min(M - 1, small + extra)], order[-1:]
    for value in (lambda members: coverage(table, members), lambda members: phi(scores, members, weights)):
        assert value([]) == 0
        assert value(few + new) - value(few) + 1e-12 >= value(more + new) - value(more) >= -1e-12


@given(seeds, rows, st.integers(0, M - 1), weights, ties)
def test_a_marginal_gain_is_the_miss_rate_times_the_rescue_rate(seed, order, size, weights, levels):
    table, scores = random_table(seed, M, 20), random_scores(seed, M, 20, levels)
    members, new = order[:size], order[-1]
    missed = ~table[members].any(axis=0)
    rescue = table[new, missed].mean() if missed.any() else 0
    assert coverage(table, [*members, new]) - coverage(table, members) == pytest.approx(missed.mean() * rescue)

    mass = np.array(weights)[:, None] / sum(weights) / 20 * (scores > scores[members].max(axis=0, initial=-np.inf))
    rescue = (mass * (scores[new] >= scores)).sum() / mass.sum() if mass.any() else 0
    gain = phi(scores, [*members, new], weights) - phi(scores, members, weights)
    assert gain == pytest.approx((1 - phi(scores, members, weights)) * rescue)


@given(seeds, rows, st.integers(1, M - 1), weights, ties)
def test_theta_is_the_least_phi_and_is_monotone(seed, order, size, weights, levels):
    scores, members = random_scores(seed, M, 20, levels), order[:size]
    assert theta(scores, members) <= min(phi(scores, members, weights) + 1e-12, theta(scores, order[: size + 1]))
    assert theta(scores, members) == min(phi(scores, members, corner) for corner in np.eye(M))


@given(seeds, rows, st.integers(1, 3), st.integers(1, 3), st.integers(0, 3), ties)
def test_theta_lifts_from_rivals_to_rival_committees(seed, order, size, other_size, start, levels):
    scores, ours, theirs = random_scores(seed, M, 20, levels), order[:size], order[start : start + other_size]
    floor = 1 - other_size * (1 - theta(scores, ours)) - 1e-12
    assert (scores[ours].max(axis=0) >= scores[theirs].max(axis=0)).mean() >= floor
    if start >= size and levels > 3:
        assert win(scores, ours, theirs) >= floor


def test_the_lifting_lemmas_statement_on_win_needs_strict_rankings():
    tied = np.zeros((3, 5))
    assert (theta(tied, [0]), win(tied, [0], [1])) == (1, 0.5)


@given(seeds, rows)
def test_binary_win_is_half_plus_half_the_difference_in_coverage(seed, order):
    table, ours, theirs = random_table(seed, M, 20), order[:2], order[1:4]
    assert win(table, ours, theirs) == pytest.approx(0.5 + (coverage(table, ours) - coverage(table, theirs)) / 2)


def test_the_papers_non_submodular_example():
    values = [theta(instances.non_submodular(), members) for members in ([0], [0, 2], [0, 1], [0, 1, 2])]
    assert values == pytest.approx([1 / 3, 1 / 3, 2 / 3, 1])


def test_the_papers_cyclic_example():
    scores = instances.cyclic(12)
    committees = list(itertools.combinations(range(12), 3))
    assert max(win(scores, members, [(row - 1) % 12 for row in members]) for members in committees) <= 3 / 12
    assert max(theta(scores, members) for members in committees) == pytest.approx(1 - 1 / 3 + 1 / 12)


def test_a_lottery_is_worth_more_than_the_mean_of_its_thetas():
    scores = instances.cyclic(4)
    assert theta(scores, [0]) == 1 / 4
    assert lottery_value(scores, [[0], [1], [2], [3]]) == pytest.approx((1 + 3 / 4 + 1 / 2 + 1 / 4) / 4)
    assert lottery_value(scores, [[0], [1]], [1, 0]) == 1 / 4


def test_the_lower_bound_families_have_the_papers_values():
    n, close = 100_000, {"abs": 0.006}
    assert instances.hidden_best(3, n, 0.05, best=1).mean(axis=1) == pytest.approx([0.5, 0.6, 0.5], **close)
    assert instances.rescue_gaps([0.1, 0.25], n).mean(axis=1) == pytest.approx([0.5, 0.4, 0.25], **close)
    assert rival_coverage(instances.hidden_rival(3, n, 0.05, rival=2), [0]) == pytest.approx([1, 0.5, 0.3], **close)
    winner = instances.hidden_winner(3, n, 0.05, best=1)
    assert [theta(winner, [row]) for row in range(3)] == pytest.approx([0.4, 0.6, 0.4], **close)


@pytest.mark.parametrize(
    ("family", "arguments", "name"),
    [
        (instances.hidden_best, (3, 10, 0.1, 3), "best"),
        (instances.hidden_rival, (3, 10, 0.1, 0), "rival"),
        (instances.hidden_winner, (3, 10, 0.2), "epsilon"),
        (instances.rescue_gaps, ([0.6], 10), "gaps"),
        (instances.rescue_gaps, ([0.1], 1e3), "tasks"),
        (instances.specialists, (3, 10, 0), "topics"),
        (instances.cyclic, (0,), "m"),
    ],
)
def test_an_instance_that_cannot_be_made_is_refused(family, arguments, name):
    with pytest.raises(InputError, match=f"^{name}: "):
        family(*arguments)


@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize(
    ("measure", "arguments"),
    [
        (coverage, ([0],)),
        (theta, ([0],)),
        (rival_coverage, ([0],)),
        (win, ([0], [1])),
        (phi, ([0], [1, 1, 1])),
        (lottery_value, ([[0], [1]],)),
    ],
)
def test_a_missing_score_is_refused(measure, arguments, row):
    scores = np.eye(3)
    scores[row, 1] = np.nan
    with pytest.raises(InputError, match=f"row {row}, column 1 is NaN"):
        measure(scores, *arguments)
