import itertools
import math

import numpy as np
import pytest

import esel
from esel.core.outcomes import UNASKED
from esel.objectives import coverage
from esel.selection.selectors.draws import Draws
from esel.selection.selectors.elimination import radius
from tests.support.tables import play, random_table


class Transcription:
    """The paper's three algorithms, line by line, one draw at a time."""

    def __init__(self, table, seed):
        self.table, self.seed = table.tolist(), seed
        self.touched, self.candidate_reads, self.committee_reads = set(), 0, 0

    def u(self, d, c):
        self.touched.add((c, d))
        return self.table[c][d]

    def misses(self, d, committee):
        for c in committee:
            self.committee_reads += 1
            if self.u(d, c):
                return False
        return True

    def draws(self, step):
        stream = Draws(self.seed, step, len(self.table[0]))
        for start in itertools.count(0, 100):
            yield from stream.read(start, 100).tolist()

    def certify_miss(self, draws, committee, r0, m0):
        failures, n = [], 0
        while n < m0 and len(failures) < r0:
            d, n = next(draws), n + 1
            if self.misses(d, committee):
                failures.append(d)
        return None if len(failures) < r0 else (failures, n)

    def fail_cond_elim(self, failures, pool, eta, delta, cap):
        active, rescues = list(pool), dict.fromkeys(pool, 0)
        r = 0
        while True:
            d, r = next(failures), r + 1
            for c in active:
                self.candidate_reads += 1
                rescues[c] += self.u(d, c)
            rad = math.sqrt(math.log(4 * len(pool) * r**2 / delta) / (2 * r))
            best = max(rescues[c] / r for c in active)
            active = [c for c in active if rescues[c] / r + rad >= best - rad - eta]
            if rad <= eta / 4 or len(active) == 1 or r == cap:
                return max(active, key=rescues.get)

    def run(self, k, epsilon, delta, cap):
        r0 = math.ceil(6 * math.log(4 * k / delta))
        m0 = math.floor(2 * r0 * k / epsilon)
        committee = []
        for step in range(k):
            draws = self.draws(step)
            if (certified := self.certify_miss(draws, committee, r0, m0)) is None:
                break
            stored, n = certified
            eta = epsilon / (k * min(1, 2 * r0 / n))
            failures = itertools.chain(stored, (d for d in draws if self.misses(d, committee)))
            pool = [c for c in range(len(self.table)) if c not in committee]
            committee.append(self.fail_cond_elim(failures, pool, eta, delta / (2 * k), cap))
        return committee


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("m", "n", "k", "epsilon", "cap"),
    [
        (7, 60, 3, 0.5, 200_000),
        (9, 40_000, 3, 0.6, 200_000),  # so many tasks that a cell bought in vain would show
        (5, 40_000, 1, 0.1, 200_000),
        (4, 5_000, 4, 0.9, 200_000),
        (12, 3_000, 3, 3.0, 200_000),
        (6, 3_000, 2, 0.05, 700),
    ],
)
def test_batching_changes_no_decision_and_wastes_no_query(seed, m, n, k, epsilon, cap):
    table = random_table(seed, m, n)
    plain = Transcription(table, seed)
    committee = plain.run(k, epsilon, 0.1, cap)
    board, _ = play("adaptive-greedy", table, k=k, epsilon=epsilon, seed=seed, max_rounds_per_step=cap)
    assert board.committee == committee
    assert set(map(tuple, np.argwhere(board.cells != UNASKED).tolist())) == plain.touched
    assert (board.meter.candidate_reads, board.meter.committee_reads) == (plain.candidate_reads, plain.committee_reads)
    assert board.meter.rounds < board.meter.distinct / 4


def test_testing_ahead_saves_rounds_and_changes_no_decision():
    table = random_table(3, 9, 5000)
    exact, eager = (play("adaptive-greedy", table, k=3, epsilon=0.5, max_rounds=cap)[0] for cap in (None, 10**6))
    assert (eager.committee, eager.meter.committee_reads) == (exact.committee, exact.meter.committee_reads)
    assert eager.meter.rounds < exact.meter.rounds / 2


def test_it_stops_early_once_the_committee_misses_next_to_nothing():
    table = np.zeros((5, 200), dtype=np.int8)
    table[3] = 1
    board, ending = play("adaptive-greedy", table, k=3, epsilon=0.3)
    assert board.committee == Transcription(table, 0).run(3, 0.3, 0.1, None) == [3]
    assert ending.guaranteed


def test_the_radius_is_the_papers():
    assert radius(50, 10, 0.05) == pytest.approx(math.sqrt(math.log(4 * 10 * 2500 / 0.05) / 100))


def test_draws_are_uniform_and_can_be_read_in_any_pieces():
    draws = Draws(3, 1, 10)
    whole = draws.read(0, 50_000)
    assert whole[1234:2000].tolist() == draws.read(1234, 766).tolist()
    assert np.abs(np.bincount(whole) - 5000).max() < 250
    assert whole[:20].tolist() != Draws(3, 2, 10).read(0, 20).tolist()


@pytest.mark.parametrize(
    ("options", "reason", "stopped"),
    [
        ({"budget": 700}, "the budget", "budget"),
        ({"max_rounds": 2}, "max_rounds", "budget"),
        ({"max_rounds_per_step": 60}, "max_rounds_per_step", "done"),
        ({"epsilon": 1.5}, "epsilon below 1", "done"),
    ],
)
def test_a_run_cut_short_keeps_its_best_and_withdraws_the_guarantee(options, reason, stopped):
    table = np.array([[task % 3 == row for task in range(600)] for row in range(8)])
    result = esel.select(
        range(8), range(600), 3, solves=lambda t, c: table[c, t], method="adaptive-greedy", holdout=0, **options
    )
    assert coverage(table, result.committee) == 1
    assert not result.guarantee.holds
    assert "no longer applies" in result.guarantee.statement
    assert reason in result.guarantee.statement
    assert result.stopped == stopped
