"""What is shipped follows the evidence. The pools are synthetic."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import esel
from esel.core.policy import Policy, Route
from esel.core.result import parse_result
from esel.core.settings import Settings
from esel.report.terminal.summary import print_result
from esel.selection.policy.verdict import still_stands
from esel.selection.problem import arrange
from esel.tables.replay import select_on_table
from tests.support.answers import cascade_pool, pool_of
from tests.support.effort import SLOW


def held_out_columns(pool):
    problem = arrange(pool.names, pool.table().tasks, Settings(k=1))
    return [int(task.id[1:]) for task in problem.tasks[problem.n_selection :]]


def with_failures(pool, name, failing):
    """The pool's table and its function, in both of which this candidate gives nothing on these tasks."""
    table, row = pool.table(), pool.names.index(name)
    table.scores[row, failing] = np.nan
    table = replace(table, answers=np.where(np.isnan(table.scores), None, table.answers))

    def solves(task, other):
        return None if other == name and failing[int(task["id"][1:])] else pool.solves(task, other)

    return table, solves


@pytest.mark.parametrize("known", [1, 12, 80])
@pytest.mark.parametrize("budget", [None, "60%"])
def test_a_candidate_that_is_hardly_known_changes_nothing(known, budget):
    pool = pool_of(0, 400, a=(0.8, 0.001), b=(0.8, 0.001), big=(0.93, 0.02), trial=(1, 0.0001))
    table, solves = with_failures(pool, "trial", np.arange(400) >= known)
    without = pool.on_table(3, objective="cost", exclude=["trial"])
    for result in (
        select_on_table(table, Settings(k=3, objective="cost", budget=budget)),
        pool.select(3, solves, objective="cost", budget=budget),
    ):
        assert "trial" not in result.committee
        assert budget or (result.policy, result.holdout.value) == (without.policy, without.holdout.value)
        assert any("too few outcomes of their own: trial" in warning for warning in result.warnings)


def test_a_model_that_was_run_only_on_its_own_group_can_be_sent_that_group():
    pool = pool_of(0, 900, general=(0.6, 1), thai=(0.95, 1))
    pool.groups = [("th", "en", "de")[task % 3] for task in range(900)]
    table, _ = with_failures(pool, "thai", np.arange(900) % 3 > 0)
    policy = select_on_table(table, Settings(k=2, objective="accuracy")).policy
    assert policy.answer({"thai": "th", "general": "any"}.get, "th") == "th"


def test_a_call_that_fails_is_a_call_that_did_not_answer():
    pool = pool_of(0, 800, small=(0.85, 0.001), large=(0.85, 0.02))
    pool.answers[0] = pool.answers[1]
    table, solves = with_failures(pool, "small", failing := np.arange(800) % 10 < 3)
    for k, policy in ((1, Policy.vote(["large"])), (2, Policy(Route(["small", "large"], [2, 1])))):
        results = select_on_table(table, Settings(k=k, objective="cost")), pool.select(k, solves, objective="cost")
        assert [each.policy for each in results] == [policy, policy]
    forced, columns = pool.select(1, solves, objective="cost", include=["small"]), held_out_columns(pool)
    assert forced.holdout.value == pytest.approx(((pool.answers[0] == "0") & ~failing)[columns].mean())


@pytest.fixture
def misleading():
    """The cheap pair agrees on a wrong answer on a fifth of the held-out tasks, and on none of the others."""
    pool = cascade_pool()
    pool.answers[:2, held_out_columns(pool)[::5]] = "x"
    return pool


@pytest.mark.parametrize("objective", ["cost", "accuracy"])
@pytest.mark.parametrize("live", [False, True])
def test_a_policy_that_the_check_contradicts_gives_way_to_the_best_single_model(misleading, objective, live, capsys):
    result = (misleading.select if live else misleading.on_table)(3, objective=objective)
    assert (result.committee, result.policy, result.verdict) == (["big"], Policy.vote(["big"]), "ship")
    assert set(result.rejected.policy.members) == {"a", "b", "big"}
    assert "points behind big" in result.rejected.reason
    assert result.holdout.value == pytest.approx((misleading.answers[2, held_out_columns(misleading)] == "0").mean())
    assert (result.holdout.cost, [each.members for each in result.tradeoffs if each.chosen]) == (
        pytest.approx(0.02),
        [["big"]],
    )
    assert parse_result(json.dumps(result.to_dict())) == result
    print_result(result)
    assert "failed the check" in capsys.readouterr().out


@pytest.mark.parametrize("limit", [{"include": ["a"]}, {"max_cost": 0.015}])
def test_where_the_settings_forbid_that_model_nothing_is_called_fit_to_ship(misleading, limit, capsys):
    result = misleading.on_table(3, objective="cost", **limit)
    print_result(result)
    assert (result.verdict, result.rejected) == ("contradicted", None)
    assert capsys.readouterr().out.startswith("Do not ship ")


@pytest.mark.parametrize(("tasks", "holdout"), [(60, 0.25), (600, 0)])
def test_nor_is_a_policy_that_too_few_held_out_tasks_have_checked(tasks, holdout, capsys):
    result = cascade_pool(tasks=tasks).on_table(3, objective="cost", holdout=holdout)
    print_result(result)
    assert (result.verdict, capsys.readouterr().out.startswith("Not yet confirmed: ")) == ("unconfirmed", True)


def test_nor_one_that_few_tasks_cannot_tell_from_a_much_better_model():
    for tasks, verdict in ((160, "unconfirmed"), (3000, "ship")):
        pool = pool_of(1, tasks, a=(0.6, 1), b=(0.6, 1))
        pool.answers[1] = np.roll(pool.answers[0], 1)  # as good, and right on other tasks
        result = pool.on_table(1, objective="cost")
        assert (result.holdout.tasks >= 30, result.verdict) == (True, verdict)
        assert any("too few to rule out" in warning for warning in result.warnings) == (tasks == 160)


@pytest.mark.timeout(3600)
def test_verdicts_are_seldom_wrong_among_random_blemishes():
    """A quick sample of the benchmark's runs, which has real kills. The slow form is held to the stated 5%."""
    runs, script = 300 if SLOW else 14, Path(__file__).parents[3] / "scripts" / "benchmarks" / "verdicts.py"
    ran = subprocess.run([sys.executable, script, "--seeds", "0", str(runs), "--json"], capture_output=True, check=True)
    verdicts = json.loads(ran.stdout)
    assert len({name for each in verdicts for name in each["blemishes"]}) == 5
    assert sum(each["shipped"] for each in verdicts) >= runs / 4
    assert sum(each["below_interval"] or each["wrongly_shipped"] for each in verdicts) <= max(2, 0.05 * runs)


def test_a_stored_policy_with_no_verdict_stands_only_if_it_would_be_shipped_today(misleading):
    settings = Settings(k=3, objective="cost")
    problem = arrange(misleading.names, misleading.table().tasks, settings)
    sound = replace(cascade_pool().on_table(3, objective="cost"), verdict=None)
    contradicted = replace(misleading.on_table(3, objective="cost", include=["a"]), verdict=None)
    signed = replace(sound, policy=Policy(Route(["a", "b"], [2, -1])))
    assert [still_stands(each, problem) for each in (sound, contradicted, signed)] == [True, False, False]


def test_the_best_model_is_not_left_out_for_having_no_cost():
    pool = pool_of(0, 200, best=(0.9, np.nan), other=(0.59, 0.001))

    def solves(task, name):
        return replace(outcome := pool.solves(task, name), cost=None if name == "best" else outcome.cost)

    for choose in (pool.on_table, lambda k, **settings: pool.select(k, solves, **settings)):
        with pytest.raises(esel.InputError, match=r"best.* has (a|no) cost"):
            choose(1, objective="cost")
        assert choose(1, objective="cost", costs={"best": 1}).committee == ["best"]
