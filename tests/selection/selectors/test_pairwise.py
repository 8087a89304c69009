"""The batched pairwise algorithms against plain ones, and the audits."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import esel
from esel import instances
from esel.core.budget import CallsPerQuery
from esel.core.outcomes import TIED, UNKNOWN
from esel.objectives import coverage, theta
from esel.selection.feedback import pair_board
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Meter, drive
from esel.selection.selectors import audits, baselines
from esel.selection.selectors.draws import Draws
from esel.selection.selectors.sorting import sort
from tests.support.effort import SLOW
from tests.support.tables import all_values, play, random_scores, random_table


def stream(draws):
    for start in itertools.count(0, 500):
        yield from draws.read(start, 500).tolist()


class Transcription:
    """Weighted-Ordinal-Fail-Greedy with the theorem's constants, one draw at a time."""

    def __init__(self, table):
        self.table, self.m, self.reads = table.tolist(), len(table), [0, 0]

    def query(self, c, item, kind):
        task, x = divmod(item, self.m)
        self.reads[kind] += c != x
        return self.table[c][task] >= self.table[x][task]

    def fails(self, committee, item):
        return item % self.m not in committee and not any(self.query(s, item, 1) for s in committee)

    def run(self, k, weights, epsilon, delta, seed):
        committee = []
        for step in range(k):
            pairs = stream(Draws(seed, [0, step], len(self.table[0]), weights))
            count = math.ceil(128 * k**2 / epsilon**2 * math.log(4 * k / delta))
            rho = min(1, sum(self.fails(committee, next(pairs)) for _ in range(count)) / count + epsilon / (16 * k))
            if rho <= epsilon / (4 * k):
                break
            eta, active = epsilon / (4 * k * rho), [c for c in range(self.m) if c not in committee]
            pool, rescues = len(active), dict.fromkeys(active, 0)
            for r, item in enumerate((item for item in pairs if self.fails(committee, item)), 1):
                for c in active:
                    rescues[c] += self.query(c, item, 0)
                rad = math.sqrt(math.log(4 * pool * r**2 / (delta / (2 * k))) / (2 * r))
                best = max(rescues[c] for c in active) / r
                active = [c for c in active if rescues[c] / r + rad >= best - rad - eta]
                if rad <= eta / 4 or len(active) == 1:
                    committee.append(max(active, key=rescues.get))
                    break
        return committee


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dense", [True, False])
def test_weighted_greedy_decides_and_reads_as_the_plain_algorithm_does(seed, dense, monkeypatch):
    monkeypatch.setattr(pair_board, "MAX_DENSE", 10**9 * dense)
    table, weights = random_scores(seed, 7, 300, 8), np.arange(1.0, 8)
    plain = Transcription(table)
    committee = plain.run(2, weights / 28, 0.9, 0.1, seed)
    named = {str(row): weight for row, weight in enumerate(weights)}
    board, _ = play(
        "weighted-greedy", table, "pairwise", k=2, epsilon=0.9, constants="theorem", seed=seed, rival_weights=named
    )
    assert board.committee[: len(committee)] == committee
    assert [board.meter.candidate_reads, board.meter.committee_reads] == plain.reads


@pytest.mark.parametrize("seed", range(4))
def test_the_gap_adaptive_audit_decides_and_reads_as_the_plain_one_does(seed):
    table, committee = random_scores(seed, 8, 500) + np.arange(8)[:, None] * 60, [6, 2]
    wins, reads = dict.fromkeys([0, 1, 3, 4, 5, 7], 0), 0
    for t, task in enumerate(stream(Draws(seed, "audit", 500)), 1):
        reads += 1 + len(wins)
        wins = {x: count + (table[committee, task].max() >= table[x, task]) for x, count in wins.items()}
        low, r = min(wins.values()) / t, math.sqrt(math.log(4 * 6 * t**2 / 0.1) / (2 * t))
        wins = {x: count for x, count in wins.items() if count / t - r <= low + r}
        if r <= 0.05:
            break
    board, _ = play("adaptive-audit", table, "pairwise", audited=[committee], seed=seed)
    assert board.estimates.interval == pytest.approx([low - r, min(1, low + r)])
    assert board.meter.candidate_reads + board.meter.committee_reads == reads < 7 * t


def test_the_fixed_audit_and_a_minimax_round_read_m_less_1_a_task():
    table = random_scores(0, 8, 500)
    meter = play("fixed-audit", table, "pairwise", audited=[[1, 2, 3]])[0].meter
    assert meter.candidate_reads + meter.committee_reads == 7 * audits.fixed_size(5, 0.05, 0.1)
    greedy, wrapped = (
        play(name, table, "pairwise", k=2, minimax_rounds=1)[0].meter for name in ("weighted-greedy", "minimax")
    )
    assert wrapped.committee_reads - greedy.committee_reads == 7 * 500


def audit(table, feedback, committees, **options):
    function = (
        {"solves": lambda t, c: table[c, t]}
        if feedback == "binary"
        else {"compare": lambda t, a, b: table[a, t] - table[b, t]}
    )
    return esel.audit(range(len(table)), range(table.shape[1]), committees, **function, **options)


@pytest.mark.parametrize("method", ["adaptive", "fixed"])
@pytest.mark.parametrize("feedback", ["binary", "pairwise"])
def test_audits_keep_their_guarantees(feedback, method):
    truth, misses = coverage if feedback == "binary" else theta, 0
    for seed in range(10 if SLOW else 4):
        easy = (random_table if feedback == "binary" else random_scores)(seed, 5, 200)
        hard = (instances.hidden_best if feedback == "binary" else instances.hidden_rival)(5, 200, 0.06, 3, seed)
        for table in (easy, hard):
            one = audit(table, feedback, [[0]], method=method, epsilon=0.1, seed=seed)
            assert feedback == "binary" or one.rivals[0].win_rate == one.value
            assert one.interval[1] - one.interval[0] <= 0.2 + 1e-9
            family = [[0], [3], [1, 2], [4, 0]]
            best = audit(table, feedback, family, method=method, epsilon=0.1, seed=seed)
            values = [truth(table, members) for members in family]
            inside = [
                each.interval[0] <= value <= each.interval[1] for each, value in zip(best.audits, values, strict=True)
            ]
            near = abs(one.value - values[0]) <= 0.1 and truth(table, best.committee) >= max(values) - 0.1
            misses += not (near and all(inside))
    assert misses <= (2 if SLOW else 1)


def test_racing_spends_little_on_a_committee_that_is_clearly_worse():
    table = random_scores(0, 6, 300) + np.array([900, 0, 0, 0, 0, 0])[:, None]
    result = audit(table, "pairwise", [[1], [0]], epsilon=0.02, method="adaptive")
    assert result.committee == [0]
    assert result.queries.reads < audit(table, "pairwise", [[0]], epsilon=0.02, method="adaptive").queries.reads * 1.3


@pytest.mark.parametrize("method", ["adaptive", "fixed"])
@pytest.mark.parametrize("family", [[[0, 1]], [[0, 1], [2]]])
@pytest.mark.parametrize("budget", [0, 400])
def test_an_audit_cut_short_gives_the_wider_interval_that_it_has(method, family, budget):
    table = random_scores(0, 6, 3000)
    result = audit(table, "pairwise", family, method=method, budget=budget)
    assert (result.stopped, result.queries.distinct <= budget) == ("budget", True)
    assert result.interval[0] <= theta(table, result.committee) <= result.interval[1]
    assert (result.interval == [0, 1]) == (budget == 0)


def sorted_by(outcome, m, n):
    board = PairBoard(m, n, Meter(), CallsPerQuery(0, 1))
    return drive(sort(board, np.arange(m), np.arange(n)), lambda batch: outcome(batch).astype(np.int8)), board.meter


@given(st.integers(0, 999), st.integers(2, 30), st.sampled_from([2, 5, 10**9]), st.booleans())
def test_the_sort_recovers_rankings_with_ties_and_around_a_silent_candidate(seed, m, levels, silent):
    table = random_scores(seed, m + 1, 12, levels)
    table[seed % m] *= np.nan if silent else 1

    def outcome(batch):
        lead = table[batch.candidates, batch.tasks] - table[batch.rivals, batch.tasks]
        return np.select([lead > 0, lead < 0, lead == 0], [1, 0, TIED], UNKNOWN)

    places, meter = sorted_by(outcome, m + 1, 12)
    heard = ~np.isnan(table[:, 0])
    assert np.isnan(places[:, ~heard]).all()
    assert (
        np.sign(places[:, None, heard] - places[:, heard, None])
        == np.sign(table.T[:, heard, None] - table.T[:, None, heard])
    ).all()
    assert meter.rounds <= m


def test_the_sort_ends_under_random_verdicts_in_few_rounds():
    rng = np.random.default_rng(0)
    _, meter = sorted_by(
        lambda batch: rng.choice([0, 1, TIED, UNKNOWN], len(batch.tasks), p=[0.45, 0.45, 0.05, 0.05]), 60, 50
    )
    assert meter.rounds < 15


@pytest.mark.parametrize("feedback", ["binary", "pairwise"])
def test_sampled_erm_with_enough_reads_is_exact_and_top_k_takes_the_best_singles(feedback):
    table = (random_table if feedback == "binary" else random_scores)(4, 7, 90)
    best = max(value for _, value in all_values(table, 3, feedback))
    assert esel.replay(table, 3, method="sampled-erm", reads=10**6, holdout=0).value == pytest.approx(best)
    merit = table.sum(axis=1) if feedback == "binary" else -(table[:, None] < table).sum(axis=(1, 2))
    assert esel.replay(table, 3, method="top-k", holdout=0).committee == np.argsort(-merit)[:3].tolist()


def test_a_batch_of_ucb_pulls_is_what_ucb1_would_pull_one_by_one():
    means, pulls = np.array([0.5, 0.4, 0.1, 0.0]), np.array([30.0, 20, 5, 0])
    expected = pulls.copy()
    for _ in range(100):
        with np.errstate(divide="ignore"):
            expected[np.argmax(means + np.sqrt(2 * math.log(156) / expected))] += 1
    assert baselines._ucb_pulls(means, pulls, 100).tolist() == (expected - pulls).tolist()
