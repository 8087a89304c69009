"""The Lagrangian search, against brute force, the scan and HiGHS. The tables are synthetic."""

import itertools
import json
import math
import random
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import esel
from esel.selection.exact import lagrangian, relaxed, scan
from esel.selection.exact.instance import Question, pack
from esel.selection.exact.lagrangian import LagrangianSearch
from esel.selection.exact.relaxed import Dive
from esel.selection.objectives.registry import objective_for
from esel.tables.optimum import find as optimum
from tests.support.tables import random_scores

FEEDBACKS = ["binary", "pairwise"]


def table_of(seed, feedback, m, n):
    if feedback == "binary":
        return (np.random.default_rng(seed).random((m, n)) < [0.06, 0.15, 0.3][seed % 3]).astype(np.int8)
    return random_scores(seed, m, n, [4, 12, 1000][seed % 3])


def question_of(seed, feedback, m, n, seats):
    """Every other one has a cost limit, in units of any size, and some have a member included."""
    rng, included = np.random.default_rng(seed), [3] * (seed % 5 == 0)
    table = table_of(seed, feedback, m, n)
    if seed % 2:
        return Question(table, feedback, seats, included)
    costs = rng.integers(0, 9, m) * rng.choice([1e-300, 0.1, 1e300])
    spare = np.sort(np.delete(costs, included))[m // 6 :][:seats].sum() * (1 + 1e-9)
    return Question(table, feedback, seats, included, costs, spare)


def best_count(question):
    """From the scan, or under a cost limit by brute force."""
    if question.costs is None:
        work = scan.Scan(question, 1)
        for number in work.open_shards():
            work.accept(number, work.solver(work.shard(number)))
        return work.top()[0].count
    committees = np.zeros((1, 0), dtype=np.int8)
    for _ in range(question.seats):
        later = question.free > committees.max(axis=1, initial=-1)[:, None]
        totals = question.costs[committees].sum(axis=1)[:, None] + question.costs[question.free]
        places, rows = np.nonzero(later & (totals <= question.spare))
        committees = np.column_stack([committees[places], question.free[rows]])
    scores = question.scores
    bars = np.ones_like(scores[:1]) if question.feedback == "binary" else scores
    counts = np.full(len(committees), question.n_tasks)
    for bar in bars:
        bits = pack(scores >= bar)
        union = np.bitwise_or.reduce(bits[committees], axis=1) | np.bitwise_or.reduce(bits[question.included])
        counts = np.minimum(counts, np.bitwise_count(union).sum(axis=1, dtype=int))
    return counts.max()


def check(question, members, count):
    assert len({*members, *question.included}) == question.seats + len(question.included)
    assert (
        objective_for(question.feedback).value(question.scores, [*members, *question.included])
        == count / question.n_tasks
    )
    assert question.costs is None or question.costs[members].sum() <= question.spare


@pytest.fixture
def short_opening(monkeypatch):
    """Leaves the search to the shards, with a poor committee to start from."""
    monkeypatch.setattr(lagrangian, "OPENING_DIVES", 6)
    monkeypatch.setattr(lagrangian, "DIVE_WORK", 3000)
    monkeypatch.setattr(lagrangian, "SPLIT_WORK", 1500)


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_no_bound_cuts_off_the_optimum(feedback):
    """Without swaps, which on tables this small would find it anyway."""
    for seed in range(150):
        question = question_of(seed, feedback, 15 + seed % 7, [40, 64, 150][seed // 3 % 3], 1 + seed % 11)
        table, best = relaxed.relaxed(question), best_count(question)
        root, seats = table.root, min(question.seats, len(table.rows))
        for beat in (-1, best - 1):
            dive = Dive(table, seats, root, beat).run(math.inf)
            assert dive.best == best, seed
            if seats == question.seats:
                check(question, table.rows[dive.members].tolist(), best)
        stopped = Dive(table, seats, root, -1).run(math.inf, 20_000)
        assert max([stopped.best, *(node.bound for node in stopped.open_nodes)]) >= best


@pytest.mark.parametrize("feedback", FEEDBACKS)
@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 60), marks=pytest.mark.slow)], ids=["few", "many"])
def test_it_agrees_with_highs_up_to_twenty_members(feedback, seeds):
    for seed in seeds:
        k, m, n = 20 - 2 * (seed % 6), *((45, 200) if feedback == "binary" else (28, 40))
        question = question_of(seed, feedback, m, n, k)
        options = {"feedback": feedback, "include": question.included, "exclude": [5] * (seed % 4 == 1)}
        if question.costs is not None:
            costs = question.costs / question.costs.max()
            options |= {"costs": costs, "max_cost": np.sort(costs)[m // 6 :][:k].sum()}
        best = esel.optimum(question.scores, k, **options)
        assert (best.optimal, len(set(best.committee))) == (True, k)
        assert best.covered == esel.optimum(question.scores, k, method="milp", **options).covered, seed


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_shards_give_one_committee_in_any_order(feedback, short_opening):
    improved = 0
    for seed in range(30):
        question, results = question_of(seed, feedback, 34, 60, 6), []
        table = relaxed.relaxed(question)
        for order in range(3):
            work = LagrangianSearch(question, table, [], math.inf)
            opening, numbers = work.found(), list(work.open_shards())
            random.Random(order).shuffle(numbers)
            early = {number: work.shard(number) for number in numbers} if order == 2 else {}
            for number in numbers:
                work.accept(number, work.solver(early.get(number) or work.shard(number)))
            results.append(work.found())
        assert results[0] == results[1] == results[2]
        assert opening.bound >= results[0].count == results[0].bound == best_count(question)
        check(question, results[0].members, results[0].count)
        improved += results[0].count > opening.count
    assert improved > 2


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_a_time_limit_lowers_the_bound_and_keeps_it_true(feedback, short_opening):
    question = Question(table_of(1 if feedback == "binary" else 2, feedback, 36, 150), feedback, 5, [])
    work = LagrangianSearch(question, relaxed.relaxed(question), [], 1e18)
    before = work.found().bound
    work.lower_the_bound()
    assert before > work.found().bound >= best_count(question) >= work.found().count


def test_no_shard_is_a_large_part_of_the_work(monkeypatch):
    monkeypatch.setattr(lagrangian, "OPENING_DIVES", 2)
    monkeypatch.setattr(lagrangian, "DIVE_WORK", 2_000_000)
    monkeypatch.setattr(lagrangian, "SPLIT_WORK", 1000)
    question = Question(table_of(2, "binary", 70, 300), "binary", 6, [])
    table = relaxed.relaxed(question)
    work = LagrangianSearch(question, table, [], math.inf)
    sizes = [Dive(table, 6, *work.shard(number)[:2]).run(math.inf).work for number in work.open_shards()]
    assert max(sizes) < sum(sizes) / 4


def test_compiling_does_not_count_against_a_time_limit(monkeypatch):
    kernel, clock = relaxed.RelaxedCoverage.kernel, [0.0]

    def slow_at_first(*arguments):
        clock[0] = 100.0
        kernel(*arguments)

    monkeypatch.setattr(relaxed.RelaxedCoverage, "kernel", staticmethod(slow_at_first))
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    assert esel.optimum(table_of(1, "binary", 40, 150), 6, time_limit=10).optimal


def test_a_range_prepares_the_table_once_and_starts_from_the_last_committee(monkeypatch):
    table, prepared, starts, swapped = table_of(1, "binary", 30, 200), [], [], relaxed.Relaxed.swapped
    alone = [esel.optimum(table, k).covered for k in range(1, 8)]
    monkeypatch.setattr(optimum, "relaxed", lambda question: prepared.append(relaxed.relaxed(question)) or prepared[-1])
    monkeypatch.setattr(
        relaxed.Relaxed,
        "swapped",
        lambda self, *given: starts.append(set(self.rows[given[0]])) or swapped(self, *given),
    )
    by_k = esel.optimum(table, range(1, 8)).by_k
    assert ([each.covered for each in by_k], len(prepared)) == (alone, 1)
    assert all(set(each.committee) < start for each, start in zip(by_k, starts[1:], strict=False))


def test_a_checkpoint_keeps_its_shards_when_the_next_run_has_no_time(tmp_path, short_opening):
    table = table_of(1, "binary", 40, 150)
    whole = esel.optimum(table, 6)
    assert not esel.optimum(table, 6, checkpoint=tmp_path, time_limit=1e-9).optimal
    assert esel.optimum(table, 6, checkpoint=tmp_path) == whole
    assert esel.optimum(table, 6, checkpoint=tmp_path, time_limit=1e-9) == whole


def released_checkpoint(method, folder):
    """The release wrote these, with short shards, and was interrupted in its ninth. Returns their table."""
    shutil.copy(Path(__file__).parent / "released" / f"{method}.json", folder / "checkpoint.json")
    return (np.random.default_rng(0).random((40, 150)) < 0.15).astype(np.int8)


def test_a_released_scan_goes_on_where_it_stopped(tmp_path, monkeypatch):
    table, calls, solve_shard = released_checkpoint("exhaustive", tmp_path), [], scan.Scanner.__call__
    expected = esel.optimum(table, 5, method="exhaustive")
    monkeypatch.setattr(scan, "SHARD_WORDS", 200_000)
    monkeypatch.setattr(scan.Scanner, "__call__", lambda self, shard: calls.append(shard) or solve_shard(self, shard))
    assert esel.optimum(table, 5, method="exhaustive", checkpoint=tmp_path) == expected
    saved = json.loads((tmp_path / "checkpoint.json").read_text())
    assert 0 < len(calls) == saved["searches"]["scan-5"]["done_below"] - 8


def test_a_released_branch_and_bound_starts_again_and_ends_at_the_optimum(tmp_path, short_opening):
    table = released_checkpoint("branch-and-bound", tmp_path)
    resumed = esel.optimum(table, 6, checkpoint=tmp_path)
    assert (resumed.optimal, resumed.covered) == (True, best_count(Question(table, "binary", 6, [])))


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_a_limit_in_dives_gives_a_true_bound_and_ignores_the_clock(feedback, short_opening, monkeypatch):
    question = question_of(2, feedback, 34, 60, 6)
    table, best = relaxed.relaxed(question), best_count(question)
    short, whole = (LagrangianSearch(question, table, [], math.inf, dives).found() for dives in (1, 10**6))
    check(question, short.members, short.count)
    assert short.count <= best == whole.count == whole.bound < short.bound
    monkeypatch.setattr(time, "monotonic", itertools.count(step=1000).__next__)
    assert LagrangianSearch(question, table, [], math.inf, 1).found() == short
