"""Each guarantee against a brute-force optimum, and each size against its formula. All tables are synthetic."""

import itertools
import math

import numpy as np
import pytest

import esel
from esel import instances
from esel.objectives import phi, theta
from esel.selection.objectives.max_coverage import Coverage
from esel.selection.objectives.registry import objective_for
from esel.selection.objectives.worst_rival import Theta
from esel.selection.selectors import audits, erm, minimax
from esel.selection.selectors.elimination import draws_for, radius
from tests.support.effort import SLOW
from tests.support.tables import best_value, play, random_scores, random_table

GREEDY = 1 - 1 / math.e
SEEDS = range(20)


def trap(seed):
    """Greedy's worst kind of table: the best single splits the two that are best together."""
    quarter = np.random.default_rng(seed).integers(0, 100, 4000)
    return np.array([quarter < 50, quarter >= 50, abs(quarter - 49.5) < 26, quarter % 7 == 0, quarter < 0], dtype=float)


TABLES = {
    "binary": {
        "easy": lambda seed: (random_table(seed, 7, 4000), 2),
        "needle": lambda seed: (instances.hidden_best(8, 4000, 0.06, seed % 8, seed), 1),
        "trap": lambda seed: (trap(seed), 2),
    },
    "pairwise": {
        "easy": lambda seed: (random_scores(seed, 6, 2000), 2),
        "needle": lambda seed: (instances.hidden_winner(5, 2000, 0.06, seed % 5, seed), 1),
        "cycle": lambda seed: (instances.cyclic(7), 2),
    },
}


@pytest.mark.parametrize(
    ("feedback", "method", "ratio", "options"),
    [
        ("binary", "erm", 1, {}),
        ("binary", "greedy", GREEDY, {}),
        ("binary", "adaptive-greedy", GREEDY, {"max_rounds": 10**6}),
        ("binary", "adaptive-greedy", GREEDY, {"conceptual": True}),
        ("pairwise", "erm", 1, {}),
        ("pairwise", "ptas", 0.9, {}),
    ],
)
@pytest.mark.parametrize("kind", range(3))
def test_the_guarantee_holds(feedback, method, ratio, options, kind):
    failures = 0
    for seed in SEEDS if method != "adaptive-greedy" else SEEDS[:8]:
        table, k = list(TABLES[feedback].values())[kind](seed)
        result = esel.replay(table, k, feedback=feedback, method=method, epsilon=0.1, holdout=0, seed=seed, **options)
        assert result.guarantee.holds
        # With one seat, each of these is within epsilon of the best; the greedy ratio would be too slack to fail.
        floor = (ratio if k > 1 else 1) * best_value(table, k, feedback) - (0 if method == "ptas" else 0.1)
        failures += objective_for(feedback).value(table, result.committee) < floor - 1e-9
    assert failures <= 1


@pytest.mark.parametrize("kind", TABLES["pairwise"])
def test_weighted_greedy_keeps_its_guarantee_for_any_weights(kind):
    for seed in SEEDS[:8]:
        table, k = TABLES["pairwise"][kind](seed)
        weights = np.random.default_rng(seed).dirichlet(np.full(len(table), 0.5))
        options = {"rival_weights": weights, "epsilon": 0.2, "constants": "theorem", "holdout": 0, "seed": seed}
        result = esel.replay(table, k, method="weighted-greedy", **options)
        best = max(phi(table, members, weights) for members in itertools.combinations(range(len(table)), k))
        assert result.guarantee.holds
        assert phi(table, result.committee, weights) >= (GREEDY * best - 0.2 if k > 1 else best - 0.05)


@pytest.mark.parametrize("kind", ["needle", "ladder"])
def test_minimax_keeps_its_guarantee(kind):
    """The theorem's constants are slow, so a full test is opt-in: ESEL_TEST_SLOW=1."""
    epsilon, seeds = (0.6, SEEDS[:3]) if SLOW else (0.95, SEEDS[:1])
    for seed in seeds:
        leads = {"needle": [0, 0, 0, 0.7, 0], "ladder": [0.6, 0, 1.4, 0.3, 0.9]}[kind]
        table = np.random.default_rng(seed).random((5, 200)) + np.roll(leads, seed)[:, None]
        floor = best_value(table, 1, "pairwise") - epsilon / 4
        alone = [[candidate] for candidate in range(5)]
        assert sum(theta(table, members) >= floor for members in alone) == 1
        assert esel.objectives.lottery_value(table, alone, [0.2] * 5) < floor
        result = esel.replay(table, 1, method="minimax", epsilon=epsilon, constants="theorem", holdout=0, seed=seed)
        lots = [list(map(int, lot.committee)) for lot in result.lottery]
        value = esel.objectives.lottery_value(table, lots, [lot.weight for lot in result.lottery])
        assert result.guarantee.holds
        assert len(result.rival_weights) == minimax.minimax_rounds(len(table), epsilon)
        assert theta(table, list(map(int, result.union))) >= value - 1e-9
        assert value >= floor


def test_minimax_shifts_weight_to_the_rivals_that_win_and_its_lottery_beats_any_committee():
    table = instances.cyclic(6)
    result = esel.replay(table, 1, method="minimax", holdout=0)
    lots = [list(map(int, lot.committee)) for lot in result.lottery]
    assert result.lottery_value == pytest.approx(
        esel.objectives.lottery_value(table, lots, [lot.weight for lot in result.lottery])
    )
    assert result.lottery_value > 2 * best_value(table, 1, "pairwise")
    assert not result.guarantee.holds
    board, _ = play("minimax", table, "pairwise")
    (_, before, rates), (_, after, _) = board.estimates.lottery[:2]
    expected = before * np.exp(math.sqrt(math.log(6) / 10) * (1 - rates))
    assert after == pytest.approx(expected / expected.sum())
    assert len(board.estimates.lottery) == 10


def test_weighted_greedy_ends_when_its_committee_misses_nothing():
    table = np.vstack([np.ones(50), np.zeros((4, 50))])
    board, _ = play("weighted-greedy", table, "pairwise", k=3)
    assert board.committee[0] == 0
    assert board.meter.committee_reads <= 200 + 20 * 10_000


def test_past_its_threshold_the_ptas_searches_only_that_many_members():
    table = random_scores(0, 16, 40)
    board, ending = play("ptas", table, "pairwise", k=14, epsilon=0.9)
    assert (len(board.committee), ending.guaranteed) == (11, True)  # ceil(9.8217 / 0.9)


def test_sizes_are_the_theorems():
    ln = math.log
    assert Coverage().sample_size(20, 3, 0.1, 0.05) == math.ceil(200 * (ln(1140) + ln(40))) == 2146
    assert erm.greedy_size(20, 3, 0.1, 0.05) == math.ceil((2 - 1 / math.e) ** 2 * 50 * ln(1140 * 40)) == 1429
    assert Theta().sample_size(20, 3, 0.1, 0.05) == math.ceil(200 * ln(2 * 17 * 1140 / 0.05)) == 2713
    assert minimax.tentative_pairs(3, 0.5, 0.1) == math.ceil(128 * 9 * 4 * ln(120)) == 22061
    assert audits.fixed_size(17, 0.1, 0.05) == math.ceil(50 * ln(34 / 0.05)) == 327
    assert audits.family_size(34, 0.1, 0.05) == math.ceil(200 * ln(68 / 0.05)) == 1444
    assert radius(draws_for(0.05, 9, 0.1), 9, 0.1) <= 0.05 < radius(draws_for(0.05, 9, 0.1) - 1, 9, 0.1)


def test_the_derived_minimax_sizes_meet_the_proofs_conditions():
    m, epsilon, delta = 37, 0.2, 0.1
    rounds = minimax.minimax_rounds(m, epsilon)
    rate, tasks = math.sqrt(math.log(m) / rounds), minimax.audit_size(m, rounds, epsilon, delta)
    assert 0.99 * epsilon / 4 < math.log(m) / (rate * rounds) + rate / 8 <= epsilon / 4
    assert 0.99 * delta / 2 < 2 * m * rounds * math.exp(-2 * tasks * (epsilon / 8) ** 2) <= delta / 2


def test_queries_fall_with_the_gaps_and_with_the_miss_rate():
    def reads(gap, miss_rate):
        table = instances.rescue_gaps([gap] * 9, 20_000)
        member = np.arange(20_000) >= miss_rate * 20_000
        options = {"epsilon": 0.02, "include": [10], "holdout": 0, "conceptual": True}
        return esel.replay(np.vstack([table, member]), 2, method="adaptive-greedy", **options).queries.candidate_reads

    assert reads(0.1, 1) > 3 * reads(0.2, 1) > 9 * reads(0.4, 1)
    assert reads(0, 0.5) > 3 * reads(0, 0.25) > 9 * reads(0, 0.125)


@pytest.mark.parametrize(
    ("feedback", "method", "options", "reads"),
    [
        ("binary", "top-k", {}, 10 * 3000),
        ("binary", "erm", {"epsilon": 0.2}, 10 * Coverage().sample_size(10, 3, 0.2, 0.1)),
        ("binary", "greedy", {"epsilon": 0.2}, 10 * erm.greedy_size(10, 3, 0.2, 0.1)),
        ("binary", "uniform-greedy", {"reads": 100_000}, 100_000 // 30 * 30),
        ("pairwise", "top-k", {}, 22 * 3000),
        ("pairwise", "erm", {"epsilon": 0.2}, 22 * Theta().sample_size(10, 3, 0.2, 0.1)),
        ("pairwise", "sampled-erm", {"reads": 100_000}, 3 * 3000 * 9),
    ],
)
def test_reads_are_counted_as_the_paper_counts_them(feedback, method, options, reads):
    table = random_table(0, 10, 3000) if feedback == "binary" else random_scores(0, 10, 3000)
    assert esel.replay(table, 3, method=method, holdout=0, **options).queries.reads == reads
