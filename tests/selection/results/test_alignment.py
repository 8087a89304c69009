"""A candidate whose results are filed under the wrong tasks. The tables are synthetic, but for the public ones."""

import numpy as np
import pytest

import esel
from esel import instances
from esel.core.outcomes import TaskLabel
from esel.core.settings import Settings
from esel.selection.results.alignment import misaligned
from esel.tables.layout import Reading
from esel.tables.read import read_table
from esel.tables.replay import misaligned_in, select_on_table
from esel.tables.table import Table
from tests.support.commands import answer, invoke
from tests.support.effort import SLOW


def leaderboard(seed, m=12, tasks=800):
    rng = np.random.default_rng(seed)
    return 1.0 * (rng.normal(0.5, 0.4, (m, 1)) + rng.normal(0, 2, tasks) + rng.logistic(size=(m, tasks)) > 0)


def shuffled(seed):
    table = leaderboard(seed)
    np.random.default_rng(seed).shuffle(table[3])
    return table


def named(warnings):
    return [warning.split()[3] for warning in warnings if "misaligned" in warning]


def flagged(table, groups=None):
    return misaligned(table, list(map(str, range(len(table)))), groups or [None] * table.shape[1])


def test_a_shuffled_row_is_named_and_no_other():
    seeds = range(500 if SLOW else 40)
    assert np.mean([flagged(shuffled(seed)) == ["3"] for seed in seeds]) >= 0.95
    assert not any(flagged(leaderboard(seed)) for seed in seeds)


@pytest.mark.parametrize("case", ["table", "function", "budget", "scores", "policy"])
def test_it_is_left_out_unless_it_is_included(case):
    table = shuffled(0)

    def voting(task, row):
        return esel.Outcome(table[row, task], answer="right" if table[row, task] else row)

    def choose(**options):
        if case == "table":
            return esel.replay(table, 3, **options)
        options |= {
            "budget": {"budget": "70%"},
            "scores": {"feedback": "score"},
            "policy": {"objective": "accuracy"},
        }.get(case, {})
        return esel.select(range(12), range(800), 3, solves=voting, **options)

    result, included, excluded = choose(), choose(include=[3]), choose(exclude=[3])
    assert named(result.warnings) == ["3"]
    assert any("include brings it back" in warning for warning in result.warnings)
    assert (3 in result.committee, 3 in included.committee, named(excluded.warnings)) == (False, True, [])
    if case in ("table", "function", "scores", "policy"):
        assert set(result.committee) == set(excluded.committee)
        assert result.holdout.value == excluded.holdout.value


def test_the_optimum_leaves_it_out_too(tmp_path):
    np.save(path := tmp_path / "t.npy", shuffled(0))
    assert "3" not in answer("opt", path, "-k", 2)["committee"]
    assert "3" in answer("opt", path, "-k", 2, "--include", "3")["committee"]
    assert "Lower k, or include it" in invoke("opt", path, "-k", 12, code=2).stderr


@pytest.mark.parametrize("topics", [2, 5, 12])
def test_specialists_do_not_set_it_off(topics):
    assert not any(flagged(instances.specialists(m, 3000, topics, seed=m)) for m in range(4, 20))


@pytest.mark.parametrize("grouped", [True, False])
def test_nor_does_a_lone_specialist_whose_topic_shows_in_the_groups_or_in_the_order(grouped):
    table, rng = leaderboard(0), np.random.default_rng(1)
    topic = rng.random(800) < 0.4 if grouped else np.arange(800) < 320
    table[3] = rng.random(800) < np.where(topic, 0.95, 0.2)
    assert not flagged(table, list(map(str, topic)) if grouped else None)


def test_nor_do_copies_of_one_model_among_others_that_err_independently():
    table = 1.0 * (np.random.default_rng(0).random((8, 800)) < 0.7)
    table[1:6] = table[0]
    assert not flagged(table)


def test_nor_a_pool_in_which_nobody_is_related_or_a_weak_guesser():
    rng, table = np.random.default_rng(0), leaderboard(0)
    table[3] = rng.random(800) < 0.1
    assert not flagged(table)
    assert not flagged(1.0 * (rng.random((12, 800)) < 0.6))


@pytest.mark.parametrize("name", ["swebench-verified", "aslib-sat12-hand-solved", "tumlu-sparse"])
def test_the_public_tables(data, name):
    table = read_table([data / "matrices" / f"{name}.parquet"], Reading())
    assert misaligned_in(table, (), (), 3) == ([], [])
    np.random.default_rng(0).shuffle(table.scores[row := np.nanmean(table.scores, axis=1).argmax()])
    assert misaligned_in(table, (), (), 3)[0] == [table.candidates[row]]


def test_it_is_named_where_the_scores_are_wins_over_a_baseline():
    names, tasks = list(map(str, range(12))), [TaskLabel(str(task)) for task in range(800)]
    result = select_on_table(Table(names, tasks, shuffled(0), from_battles="Wins over a baseline."), Settings(k=3))
    assert ("3" in result.committee, named(result.warnings)) == (False, ["3"])
