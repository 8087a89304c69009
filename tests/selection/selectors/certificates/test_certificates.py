"""Selecting to a tolerance, from end to end. The tables are synthetic."""

import asyncio
import random

import numpy as np
import pytest

import esel
from esel import instances
from esel.selection import problem
from esel.selection.objectives.registry import objective_for
from esel.selection.selectors.certificates import rivals
from tests.support.commands import answer, invoke
from tests.support.effort import SLOW
from tests.support.hard_tables import close_race, hidden_lead
from tests.support.simulation import on_scaled_clock
from tests.support.tables import all_values, best_value, random_scores, random_table

TABLES = {
    "binary": instances.specialists(10, 200, topics=3),
    "pairwise": instances.specialists(7, 100, 3, binary=False),
}
both = pytest.mark.parametrize("feedback", TABLES)


def function_of(table, feedback, calls=None):
    def outcome(task, a, b=None):
        if calls is not None:
            calls.append((task, a, b))
        return table[a, task] - (0 if b is None else table[b, task])

    return {"solves" if feedback == "binary" else "compare": outcome}


def true_gap(table, k, feedback, result):
    return best_value(table, k, feedback) - objective_for(feedback).value(table, result.committee)


def test_an_obvious_answer_is_certified_for_a_small_part_of_the_budget():
    table = instances.rescue_gaps([0.3] * 19, 3000)
    result = esel.replay(table, 1, tolerance=0.01, budget="100%", holdout=0)
    assert (result.committee, result.method, result.stopped, result.guarantee.holds) == ([0], "budgeted", "done", True)
    assert result.queries.distinct < 0.2 * table.size
    assert (result.certificate.gap, result.certificate.delta, result.certificate.k) == (0.01, 0.1, 1)
    assert "no committee of 1 has a coverage more than 1 point above" in result.guarantee.statement
    assert "only about the 3,000 selection tasks" in result.guarantee.statement


def test_a_tiny_delta_is_not_rounded_to_certainty():
    for options in ({"tolerance": 0.05}, {"method": "adaptive-greedy", "epsilon": 0.9}):
        assert "at least 0.99999999" in esel.replay(TABLES["binary"], 1, delta=1e-8, **options).guarantee.statement


@both
@pytest.mark.parametrize("seed", range(60 if SLOW else 4))
def test_the_gap_holds_under_every_limit(feedback, seed):
    rng = np.random.default_rng(seed)
    m, n, k = int(rng.integers(4, 9)), int(rng.choice([1, 7, 60, 200])), int(rng.integers(1, 4))
    table = (random_table(seed, m, n) if feedback == "binary" else random_scores(seed, m, n, 8)).astype(float)
    costs, include = rng.integers(1, 5, m), [0] * (seed % 3 == 1)
    limit = int(costs[0] + np.sort(costs[1:])[: k - 1].sum()) + 2 if seed % 2 else None
    caps = [{}, {"budget": int(rng.integers(1, 400))}, {"max_rounds": int(rng.integers(1, 12))}, {"reads": 300}]
    best = max(v for rows, v in all_values(table, k, feedback, include) if costs[rows].sum() <= (limit or 99))
    for cap in caps:
        seen = np.where(rng.random(table.shape) < 0.03 * (seed % 4 == 3), np.nan, table)
        options = {"include": include, "costs": costs, "max_cost": limit, "tolerance": 0.02 * (seed % 2), **cap}
        result = esel.replay(seen, k, feedback=feedback, holdout=0, delta=1e-4, seed=seed, **options)
        assert len(set(result.committee) | set(include)) == k
        assert costs[result.committee].sum() <= (limit or 99)
        assert result.queries.distinct <= cap.get("budget", 10**9)
        assert result.queries.rounds <= cap.get("max_rounds", 10**9)
        assert result.guarantee.holds or cap or np.isnan(seen).any()
        if result.certificate:
            assert best - objective_for(feedback).value(table, result.committee) <= result.certificate.gap + 1e-9
            assert result.guarantee.holds == (result.certificate.gap <= options["tolerance"])


@pytest.mark.parametrize(
    ("feedback", "make", "k", "tolerance"), [("binary", hidden_lead, 3, 0.05), ("pairwise", close_race, 1, 0.2)]
)
def test_certificates_are_false_no_more_often_than_delta(feedback, make, k, tolerance):
    false = []
    for seed in range(400 if SLOW else 12):
        result = esel.replay(table := make(seed), k, feedback=feedback, tolerance=tolerance, holdout=0, seed=seed)
        assert result.guarantee.holds
        false.append(true_gap(table, k, feedback, result) > tolerance + 1e-9)
    assert np.mean(false) <= 0.1


@both
def test_a_budget_that_ends_first_gives_the_gap_that_it_reached_and_more_closes_it(feedback, tmp_path):
    table, results = instances.specialists(6, 800, topics=2, binary=feedback == "binary"), []
    for budget in ("20%", "100%"):
        options = {"tolerance": 0.005, "budget": budget, "holdout": 0, "out": tmp_path}
        results.append(esel.select(range(6), range(800), 2, **function_of(table, feedback), **options))
        assert true_gap(table, 2, feedback, results[-1]) <= results[-1].certificate.gap
    short, enough = results
    assert (short.stopped, short.guarantee.holds, enough.stopped, enough.guarantee.holds) == (
        "budget",
        False,
        "done",
        True,
    )
    assert 0.005 < short.certificate.gap < 0.4
    assert "tolerance of 0.5 points was not reached: the budget ended" in short.guarantee.statement
    assert (short.certificate.attempts, enough.certificate.attempts) == (1, 2)  # which share one delta


@both
@pytest.mark.parametrize("tolerance", [0, 0.05, 0.3, 0.9])
def test_a_range_gives_the_smallest_size_within_the_tolerance_of_the_largest(feedback, tolerance):
    table = TABLES[feedback]
    values = {k: best_value(table, k, feedback) for k in range(1, 6)}
    result = esel.replay(table, "1-5", feedback=feedback, tolerance=tolerance, holdout=0)
    assert len(result.committee) == min(k for k in values if values[k] >= values[5] - tolerance - 1e-9)
    assert result.guarantee.holds
    assert values[5] - result.value <= result.certificate.gap + 1e-9 <= tolerance + 2e-9


@both
def test_a_crashed_run_resumes_to_the_same_certificate(feedback, tmp_path):
    table, calls = TABLES[feedback], []
    ((name, outcome),) = function_of(table, feedback, calls).items()
    pool = (*map(range, table.shape), "2-3")
    clean, paid = esel.select(*pool, **{name: outcome}, tolerance=0.02), len(calls)

    def crashing(*query):
        if len(calls) == paid + paid // 2:
            raise KeyboardInterrupt
        return outcome(*query)

    with pytest.raises(KeyboardInterrupt):
        esel.select(*pool, **{name: crashing}, tolerance=0.02, out=tmp_path)
    resumed = esel.select(*pool, **{name: outcome}, tolerance=0.02, out=tmp_path)
    assert (resumed.committee, resumed.certificate, len(calls)) == (clean.committee, clean.certificate, 2 * paid)


@both
@pytest.mark.parametrize("budget", [None, "$30", "600s"] if SLOW else ["600s"])
def test_it_holds_when_wrong_replies_are_slow_and_none_is_waited_for(feedback, budget):
    table, rng = (hidden_lead(0, 200, 4) if feedback == "binary" else TABLES[feedback]), random.Random(0)
    ((name, outcome),) = function_of(table, feedback).items()

    async def slow(*query):
        await asyncio.sleep(rng.uniform(0.2, 0.6) * (1 if (value := outcome(*query)) > 0 else 5))
        return esel.Outcome(value, cost=0.002)

    options = {"tolerance": 0.02, "delta": 0.01, "holdout": 0, "schedule": "async", "concurrency": 32, name: slow}
    result = on_scaled_clock(esel.aselect(*map(range, table.shape), 3, budget=budget, max_call_cost=0.01, **options))
    assert result.guarantee.holds
    assert true_gap(table, 3, feedback, result) <= 0.02


def test_a_candidate_that_always_fails_is_named_as_the_obstacle():
    table = TABLES["binary"].copy()
    table[5] = np.nan
    result = esel.replay(table, 2, tolerance=0.01, holdout=0)
    assert (result.guarantee.holds, result.stopped, 5 in result.committee) == (False, "done", False)
    assert "of them from 5. Exclude the candidates that fail" in result.guarantee.statement
    assert esel.replay(table, 2, tolerance=0.01, holdout=0, on_error="miss").guarantee.holds


def test_a_proof_that_is_too_much_work_is_not_claimed(monkeypatch):
    monkeypatch.setattr(rivals, "MOST_WORK", 10)
    monkeypatch.setattr(rivals, "WORK_A_GUESS", 10)
    result = esel.replay(TABLES["binary"], 4, tolerance=0.01, holdout=0)
    assert (result.guarantee.holds, result.certificate.gap > 0.01) == (False, True)
    assert "too many committees" in result.guarantee.statement


def test_what_cannot_be_certified_is_refused_at_once(monkeypatch):
    with pytest.raises(esel.InputError, match="tolerance: a certificate needs binary or pairwise feedback"):
        esel.replay(np.eye(4) / 2, 2, feedback="score", tolerance=0.01)
    monkeypatch.setattr(problem, "MAX_CERTIFIED_CELLS", 10)
    with pytest.raises(esel.InputError, match="at most 10 cells, and these are 16"):
        esel.replay(np.eye(4), 2, tolerance=0.01, holdout=0)


def test_the_command_takes_a_range_and_reports_it(tmp_path):
    np.save(tmp_path / "t.npy", TABLES["binary"])
    arguments = ("select", tmp_path / "t.npy", "-k", "1-5", "--tolerance", "20%", "--out", tmp_path / "run")
    result = answer(*arguments)
    assert (
        len(result["committee"]) == len(result["holdout"]["against"][0]["committee"]) < result["certificate"]["k"] == 5
    )
    assert "Certified" in invoke(*arguments).stdout
    assert "Certified" in (tmp_path / "run" / "report.html").read_text()


def test_a_config_takes_a_tolerance_and_the_flag_replaces_it(project, tmp_path):
    project.config |= {"k": "1-2", "tolerance": 0.05, "budget": None}
    result = project.run(tmp_path / "run")
    assert (result.guarantee.holds, result.certificate.tolerance) == (True, 0.05)
    assert result.calls.spent < result.calls.grid
    plan = ("run", project.write(), "--out", tmp_path / "run", "--dry-run")
    assert (answer(*plan)["finished"], answer(*plan, "--tolerance", "1%")["finished"]) == (True, False)


@both
def test_an_attempt_that_is_abandoned_has_used_its_share_of_delta(feedback, tmp_path):
    table, calls = TABLES[feedback], []
    ((name, outcome),) = function_of(table, feedback, calls).items()
    pool = (*map(range, table.shape), 2)
    esel.select(*pool, **{name: outcome}, tolerance=0.02, holdout=0)
    paid = len(calls)

    def attempts_after_stopping_at(count):
        def crashing(*query):
            if len(calls) == count:
                raise KeyboardInterrupt
            return outcome(*query)

        calls.clear()
        options = {"holdout": 0, "out": tmp_path / str(count)}
        with pytest.raises(KeyboardInterrupt):
            esel.select(*pool, **{name: crashing}, tolerance=0.02, **options)
        return esel.select(*pool, **{name: outcome}, tolerance=0.03, **options).certificate.attempts

    in_the_search, in_the_proof = 20, paid * 3 // 4
    assert (attempts_after_stopping_at(in_the_search), attempts_after_stopping_at(in_the_proof)) == (1, 2)
