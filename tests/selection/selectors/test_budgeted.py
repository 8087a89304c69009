import itertools

import numpy as np
import pytest

import esel
from esel import instances
from esel.core.budget import sort_comparisons
from esel.core.outcomes import UNASKED
from esel.objectives import coverage, theta
from esel.selection.exact.instance import pack
from esel.selection.selectors import irt_kernel
from esel.selection.selectors.irt import IrtModel
from tests.support.tables import best_value, play, random_scores, random_table


def specialists(seed, n=1500):
    """Ten copies of a strong generalist, and two weaker specialists who cover what it misses."""
    rng = np.random.default_rng(seed)
    topic = rng.choice(3, n, p=[0.6, 0.2, 0.2])
    rows = [topic == 0] * 10 + [topic == 1, topic == 2] + [rng.random(n) < 0.1 for _ in range(18)]
    return (np.array(rows) & (rng.random((30, n)) < 0.95)).astype(np.int8)


def on(table, k, **options):
    """Through the user's function, so that nothing is known but what was bought."""
    m, n = table.shape
    return esel.select(range(m), range(n), k, solves=lambda t, c: table[c, t], **{"holdout": 0, **options})


@pytest.mark.parametrize("max_rounds", [None, 9])
def test_it_finds_complements_and_not_the_best_singles_on_a_twentieth_of_the_grid(max_rounds):
    for seed in range(5):
        table = specialists(seed)
        board, _ = play("budgeted", table, budget=table.size // 20, k=3, max_rounds=max_rounds)
        assert {10, 11} < set(board.committee)
        assert coverage(table, board.committee) > 0.92


def test_it_gives_up_the_best_single_when_two_others_cover_more():
    tasks = np.arange(1200) % 10
    table = np.array([(tasks > 1) & (tasks < 8), tasks < 5, tasks >= 5] + [tasks == row for row in range(9)])
    assert sorted(on(table, 2, budget="10%").committee) == [1, 2]


def test_the_value_and_gains_allow_for_the_hard_tasks_that_were_bought():
    table = instances.specialists(20, 1500, topics=4, seed=1)
    result = on(table, 3, budget="10%")
    steps = [coverage(table, result.committee[:size]) for size in (1, 2, 3)]
    assert np.cumsum([member.adds for member in result.members]) == pytest.approx(steps, abs=0.04)
    assert result.value == pytest.approx(steps[-1], abs=0.04)


def test_it_stops_early_given_more_than_the_grid():
    table = specialists(0, 200)
    result = on(table, 3, budget="200%")
    assert result.stopped == "done"
    assert result.queries.distinct <= table.size
    assert result.value == coverage(table, result.committee) == esel.optimum(table, 3).value


def test_it_keeps_the_money_that_no_outcome_could_use():
    table = np.vstack([np.ones((1, 300)), random_table(0, 19, 300) * 0])
    result = on(table, 1, budget="90%")
    assert (result.committee, result.value, result.stopped) == ([0], 1, "done")
    assert result.queries.distinct < table.size / 2


def test_less_than_a_query_a_candidate_is_called_a_guess():
    assert "guess" in on(np.ones((30, 200)), 3, budget=10).warnings[0]


def test_a_candidate_that_never_answers_is_neither_chosen_nor_chased():
    table = 1.0 * (np.random.default_rng(0).random((10, 600)) < 0.1)
    table[4] = np.nan
    result = on(table, 3, budget=1000)
    assert 4 not in result.committee
    assert next(record.unknown for record in result.candidates if record.name == "4") < 40


def test_a_cost_limit_finds_the_cheap_pair_that_beats_the_dear_single():
    tasks = np.arange(1000) % 10
    table = np.array([tasks < 7, tasks < 4, tasks > 4, tasks == 0, tasks == 1, tasks > 2])
    assert sorted(on(table, 2, budget="10%", costs=[9, 5, 5, 1, 1, 10], max_cost=10).committee) == [1, 2]


@pytest.mark.parametrize(("table", "most"), [(specialists(0, 400), 40), (random_scores(0, 40, 300), 100)])
def test_rounds_stay_few_with_the_check_included(table, most):
    if most == 40:
        result = on(table, 1, budget="30%", holdout=0.25)
    else:
        result = esel.select(range(40), range(300), 1, compare=lambda t, a, b: table[a, t] - table[b, t], budget="10%")
    assert most / 2 < result.queries.rounds <= most


def test_what_kin_have_shown_is_carried_over():
    """Model a is good at group x alone, and b at y. The last prompt of each, and the last tasks, were never tried."""
    models, groups = np.repeat(["a", "b"], 6), np.tile(["x", "y"], 60)
    cells = ((models == "a")[:, None] == (groups == "x")).astype(np.int8)
    cells[[5, 11]] = cells[:, 100:] = UNASKED

    def misses(*labels):
        guesses = IrtModel(cells, 0, *labels)
        guesses.learn(cells, 200)
        return np.mean(list(guesses.miss_chances(64, np.array([5, 11]))), axis=0)[:, 100:].reshape(2, 10, 2).mean(1)

    (a_on_x, a_on_y), (b_on_x, b_on_y) = misses(models.tolist(), groups.tolist())
    assert max(a_on_x, b_on_y) < 0.4 < 0.55 < min(a_on_y, b_on_x)
    assert np.ptp(misses([None] * 12, [None] * 120), axis=1).max() < 0.1


def test_the_compiled_local_search_ends_where_no_single_swap_helps():
    for seed, fixed in itertools.product(range(20), (0, 1)):
        table, committee = random_table(seed, 12, 150), np.array([3, 0, 0, 0])
        irt_kernel.local_search(pack(table > 0), committee, fixed, seed)
        assert len(set(committee)) == 4
        assert not fixed or committee[0] == 3
        swaps = ([*np.delete(committee, seat), row] for seat in range(fixed, 4) for row in range(12))
        assert max(coverage(table, swap) for swap in swaps) == coverage(table, committee)


def test_every_machine_decides_alike():
    """A run may resume on another CPU. These figures change only with the algorithm."""
    table = (np.arange(12)[:, None] * 7 + np.arange(300) ** 2) % 13 < np.arange(12)[:, None] % 5 + 2
    result = on(table, 3, budget=500)
    assert (result.committee, [record.answered for record in result.candidates]) == (
        [8, 7, 4],
        [22, 7, 5, 46, 39, 9, 76, 6, 20, 68, 141, 61],
    )


@pytest.mark.parametrize("max_rounds", [None, 9])
def test_pairwise_beats_ranking_everyone_on_a_sample(max_rounds):
    leads = []
    for seed in range(30):
        table = instances.specialists(30, 900, topics=3, seed=seed, binary=False)
        ours = esel.replay(table, 3, budget="10%", holdout=0, seed=seed, max_rounds=max_rounds)
        leads.append(ours.value - esel.replay(table, 3, method="erm", budget="10%", holdout=0, seed=seed).value)
    assert np.mean(leads) > 0.005


@pytest.mark.parametrize("levels", [4, 1000])
def test_pairwise_proves_the_optimum_for_less_than_the_grid(levels):
    paid = []
    for seed, k in itertools.product(range(8), (1, 2, 3)):
        table = random_scores(seed, 12, 40, levels)
        result = esel.replay(table, k, feedback="pairwise", budget="130%", holdout=0)
        assert result.value == pytest.approx(best_value(table, k, "pairwise"))
        assert (result.stopped, result.guarantee.holds) == ("done", True)
        paid.append(result.queries.distinct)
    assert np.mean(paid) < 40 * sort_comparisons(12)


def test_ranking_on_a_sample_keeps_what_it_bought_when_the_first_sort_runs_over():
    """These candidates are in the order that gives the worst pivots."""
    merit = np.argsort(np.argsort(np.abs(np.arange(16) - 7.4)))
    table = np.repeat(merit[:, None], 200, axis=1) + np.random.default_rng(0).random((16, 200))
    board, _ = play("erm", table, "pairwise", budget=3000)
    assert board.estimates.rival_rates is not None
    assert board.committee == [merit.argmax()]


@pytest.mark.parametrize("budget", ["30%", "100%"])
@pytest.mark.parametrize("feedback", ["binary", "pairwise"])
def test_a_clear_winner_is_separated_from_its_runner_up_and_a_twin_is_not(feedback, budget):
    table = instances.rescue_gaps([0.3] * 7, 2000)
    assert esel.replay(table, 1, feedback=feedback, budget=budget).members[0].separated is True
    (member,) = esel.replay(np.vstack([table, table[:1]]), 1, feedback=feedback, budget=budget).members
    assert ({member.name, member.runner_up}, member.separated) == ({"0", "8"}, False)


RANKED = instances.specialists(14, 400, binary=False)


def judged(out, k=3, budget=3000, m=14, table=RANKED):
    cells = table.tolist()
    return esel.select(
        range(m), range(400), k, compare=lambda t, a, b: cells[a][t] - cells[b][t], budget=budget, out=out
    )


@pytest.mark.parametrize(("k", "budget"), [(3, 2000), (2, 3000), (3, 3100)])
def test_a_pairwise_selection_with_little_money_goes_by_the_comparisons_already_paid_for(tmp_path, k, budget):
    first, again = judged(tmp_path), judged(tmp_path, k, budget)
    true = theta(RANKED, again.committee)
    assert true > esel.optimum(RANKED, k, feedback="pairwise").value - 0.08
    assert again.value == pytest.approx(true, abs=0.1)
    if again.committee == first.committee:
        assert again.holdout.tasks >= first.holdout.tasks > 0


def test_a_new_candidate_is_tried_against_the_survivors(tmp_path):
    table = np.vstack([RANKED, RANKED.max(axis=0) + 1])
    judged(tmp_path, table=table)
    assert 14 in judged(tmp_path, budget=4000, m=15, table=table).committee


def test_a_new_candidate_that_the_money_cannot_try_is_named(tmp_path):
    judged(tmp_path, m=13)
    assert "to try 1 new candidate, such as 13" in judged(tmp_path, budget=3050).warnings[-1]


def test_a_pairwise_selection_that_bought_nothing_claims_nothing():
    result = judged(None, budget=0)
    assert (result.value, {rival.win_rate for rival in result.rivals}) == (0, {None})
