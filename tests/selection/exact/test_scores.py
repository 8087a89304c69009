"""The search for the best mean score, and the search that compiles nothing, on synthetic tables."""

import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pytest

from esel.instances import specialists
from esel.selection.exact import best_score, score_search
from esel.selection.exact.best_score import SCALE, best_by_score
from esel.selection.exact.gains import Allowance, search_by_gains
from esel.selection.exact.instance import Question
from esel.selection.exact.lagrangian import LagrangianSearch
from esel.selection.exact.relaxed import relaxed
from esel.selection.exact.small import without_compiling
from tests.support.effort import SLOW

SEEDS = range(3000 if SLOW else 150)
KINDS = (
    lambda rng, shape: rng.random(shape) ** 3,
    lambda rng, shape: 0.7 * (rng.random(shape) < 0.2) + 0.3 * rng.random(shape),
    lambda rng, shape: np.round(rng.random(shape) ** 4, 1),  # many ties, and sums that differ by a rounding
    lambda rng, shape: np.floor(3 * rng.random(shape) ** 3) / 2,
    lambda rng, shape: 0.5 + 1e-7 * rng.random(shape),
    lambda rng, shape: rng.random(shape)[rng.integers(0, shape[0], shape[0])],  # repeated candidates
    lambda rng, shape: rng.random(shape) * rng.random(shape[1]) ** 12,
)


def question_of(seed, kind, feedback):
    """Some have a cost limit, in units of any size, and some have a member included."""
    rng = np.random.default_rng(seed)
    m, n, seats, included = (
        int(rng.integers(7, 14)),
        int(rng.integers(1, 70)),
        int(rng.integers(1, 6)),
        [3] * (seed % 3 == 0),
    )
    scores = kind(rng, (m, n))
    if seed % 2:
        return Question(scores, feedback, seats, included)
    costs = rng.integers(0, 9, m) * rng.choice([1e-300, 0.1, 1e300])
    spare = np.sort(np.delete(costs, included))[m // 6 :][:seats].sum() * (1 + 1e-9)
    return Question(scores, feedback, seats, included, costs, spare)


def whole(question):
    return np.rint(question.scores * float(SCALE)).astype(np.int32)


def totals(question):
    """Of every committee that the question allows."""
    allowed = itertools.combinations(question.free.tolist(), question.seats)
    allowed = [rows for rows in allowed if question.costs is None or question.costs[list(rows)].sum() <= question.spare]
    members = np.array([(*question.included, *rows) for rows in allowed])
    return dict(zip(allowed, whole(question)[members].max(axis=1).sum(axis=1).tolist(), strict=True))


@pytest.fixture
def lagrangian_at_once(monkeypatch):
    monkeypatch.setattr(best_score, "SMALL_CELLS", 0)


@pytest.mark.parametrize("heap_bytes", [1 << 28, 1000])
def test_lagrangian_bounds_find_the_committee_that_gains_alone_find(lagrangian_at_once, monkeypatch, heap_bytes):
    monkeypatch.setattr(score_search, "HEAP_BYTES", heap_bytes)
    beat_greedy = 0
    for seed in SEEDS:
        question = question_of(seed, KINDS[seed % len(KINDS)], "score")
        found, each = best_by_score(question), totals(question)
        assert (found.bound, each[tuple(sorted(found.members))]) == (None, max(each.values())), seed
        assert found.members == search_by_gains(question, whole(question), Allowance()).members, seed
        beat_greedy += found.members != best_by_score(question, max_cells=0).members
    assert beat_greedy > len(SEEDS) / 20


def test_the_branching_finds_the_optimum_without_swaps(lagrangian_at_once, monkeypatch):
    def unswapped(search, members):
        return int(search._table.fine[members].max(axis=0).sum()), members

    monkeypatch.setattr(score_search.ScoreSearch, "_swapped", unswapped)
    for seed in SEEDS:
        question = question_of(seed, KINDS[seed % len(KINDS)], "score")
        found, each = best_by_score(question), totals(question)
        assert (found.bound, each[tuple(sorted(found.members))]) == (None, max(each.values())), seed


def test_a_search_that_is_cut_short_has_a_true_bound(lagrangian_at_once):
    unproved = 0
    for seed in SEEDS:
        question = question_of(seed, KINDS[seed % len(KINDS)], "score")
        found, each = best_by_score(question, max_cells=seed % 11 * 30_000), totals(question)
        own = each[tuple(sorted(found.members))]
        assert (round(found.bound * SCALE * question.n_tasks) if found.bound else own) >= max(each.values()), seed
        unproved += found.bound is not None
    assert unproved > len(SEEDS) / 10


def test_on_noisy_scores_the_bound_is_soon_close():
    rng = np.random.default_rng(0)
    scores = 0.7 * specialists(50, 600) + 0.3 * rng.random((50, 600))
    question = Question(scores, "score", 8, [])
    found, by_gains = best_by_score(question, max_cells=3e8), search_by_gains(question, whole(question), Allowance(3e8))
    value = scores[found.members].max(axis=0).mean()
    assert (found.bound or value) - value < 0.02 < 0.08 < by_gains.bound / SCALE / 600 - value


def test_a_small_table_gets_the_members_that_the_compiled_search_gives():
    answered = {False: 0, True: 0}
    for seed in SEEDS:
        question = question_of(seed, lambda rng, shape: (rng.random(shape) < 0.3).astype(np.int8), "binary")
        start = np.argsort(-question.scores.sum(axis=1), kind="stable")[: question.seats].tolist()
        if (members := without_compiling(question, start)) is not None:
            assert members == LagrangianSearch(question, relaxed(question), start, math.inf, 2000).found().members, seed
            each = list(totals(question).values())
            answered[each.count(max(each)) > 1] += 1
    assert min(answered.values()) > len(SEEDS) / 5


def test_the_first_command_of_the_readme_compiles_nothing(tmp_path, pytestconfig):
    command = [sys.executable, "-m", "esel", "select", "examples/synthetic/results.csv", "-k", "3"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(command, check=True, capture_output=True, cwd=pytestconfig.rootpath, env=environment)
    assert not list(tmp_path.rglob("*.nbi"))
