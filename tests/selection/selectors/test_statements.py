"""What a result says must be true at the rate that it says. The tables and judges are synthetic."""

import numpy as np
import pytest

import esel
from esel import instances
from esel.core.hashing import uniform
from esel.core.outcomes import TaskLabel
from esel.selection.estimation import score
from esel.selection.objectives.registry import objective_for
from tests.support.commands import answer
from tests.support.effort import SLOW
from tests.support.tables import random_scores, random_table

SCORES = random_scores(0, 6, 30)


def judged(seed, flips, k=2, **options):
    def compare(task, a, b):
        return (SCORES[a, task] - SCORES[b, task]) * (
            -1 if uniform(seed, "flip", str([task, *sorted((a, b))])) < flips else 1
        )

    if "committees" in options:
        return esel.audit(range(6), range(30), compare=compare, seed=seed, **options)
    return esel.select(range(6), range(30), k, compare=compare, holdout=0, seed=seed, **options)


@pytest.mark.parametrize(
    "way", [{}, {"budget": "200%"}, {"tolerance": 0.05}, {"method": "ptas"}, {"committees": [[0, 1]]}], ids=str
)
def test_a_judge_that_flips_a_tenth_of_its_verdicts_is_caught(way):
    assert judged(0, 0, **way).guarantee.holds
    assert "60 extra comparisons agreed" in judged(0, 0, **way).guarantee.statement
    results = [judged(seed, 0.1, **way) for seed in range(400 if SLOW else 6)]
    caught = [result for result in results if "contradicts itself" in result.guarantee.statement]
    assert len(caught) >= 0.99 * len(results)
    assert not any(result.guarantee.holds or result.certificate for result in caught)
    assert not any(member.separated for result in caught for member in result.members)


def test_without_a_budget_for_the_spot_check_nothing_is_claimed(tmp_path):
    paid = judged(0, 0, out=tmp_path).calls.spent
    result = judged(0, 0, method="erm", budget=paid - 30)
    assert not result.guarantee.holds
    assert "too little of the budget was left to check" in result.guarantee.statement


@pytest.mark.parametrize(("tasks", "scope"), [(1, "1 selection task, too few"), (80, "80 selection tasks, and not")])
def test_a_guarantee_names_the_tasks_that_it_is_about(tasks, scope):
    statement = esel.replay(random_table(0, 5, tasks), 2, holdout=0).guarantee.statement
    assert f"only about the {scope}" in statement
    assert "certain" not in statement


@pytest.mark.parametrize("feedback", ["binary", "pairwise"])
def test_a_separated_member_is_the_best_for_its_seat(feedback):
    value, right = objective_for(feedback).value, []
    for seed in range(200 if SLOW else 10):
        table = instances.specialists(8, 500, topics=2, seed=seed, binary=False)
        table[0] += seed % 5  # from no lead to a clear one
        table = table > 0 if feedback == "binary" else table
        budget = ("10%", "40%", "70%")[seed % 3]
        result = esel.replay(table, 1 + seed % 2, budget=budget, holdout=0, seed=seed, max_rounds=20)
        for row, member in zip(result.committee, result.members, strict=True):
            teammates = [each for each in result.committee if each != row]
            others = [value(table, [*teammates, other]) for other in range(8) if other not in result.committee]
            right += [max(others) < result.value] * bool(member.separated)
    assert len(right) >= 2
    assert np.mean(right) >= 0.95


@pytest.mark.parametrize("tasks", [20, 60])
def test_held_out_theta_does_not_run_low(tasks):
    population, members = instances.specialists(30, 20_000, binary=False), [0, 1, 2]
    covers, rng = (population[members].max(axis=0) >= population).astype(np.int8), np.random.default_rng(0)
    truth, labels = covers.mean(axis=1).min(), [TaskLabel(str(task)) for task in range(tasks)]
    cards = [score([covers[:, rng.integers(20_000, size=tasks)]], labels) for _ in range(1000 if SLOW else 300)]
    assert np.mean([card.value for card in cards]) < truth - 0.04
    assert np.mean([card.corrected_value(members) for card in cards]) == pytest.approx(truth, abs=0.02)
    assert np.mean([low <= truth <= high for low, high in (card.interval() for card in cards)]) >= 0.95


def test_the_headline_is_the_corrected_theta():
    result = esel.replay(np.random.default_rng(1).random((25, 160)), 2)
    least = min(rival.holdout_win_rate for rival in result.rivals)
    assert result.holdout.interval[0] < least < result.holdout.value <= result.holdout.interval[1]


CLUSTERS = {
    "unrelated": (lambda rng, count: np.full(count, 0.7), 0.7),
    "related": (lambda rng, count: rng.beta(3.5, 1.5, count), 0.7),
    "a few fail wholly": (lambda rng, count: 0.85 * (rng.random(count) > 0.1), 0.765),
    "a very few fail wholly": (lambda rng, count: 0.95 * (rng.random(count) > 0.04), 0.912),
    "copies": (lambda rng, count: 1.0 * (rng.random(count) < 0.8), 0.8),
}


@pytest.mark.parametrize("count", [8, 25, 60])
@pytest.mark.parametrize("kind", CLUSTERS)
def test_an_interval_follows_how_much_clusters_differ(kind, count):
    (rates, truth), rng = CLUSTERS[kind], np.random.default_rng(0)
    labels = [TaskLabel(str(task), str(task // 10)) for task in range(10 * count)]
    outcomes = (rng.random((count, 10)) < rates(rng, count)[:, None] for _ in range(2000 if SLOW else 150))
    low, high = np.transpose([score([each.reshape(1, -1).astype(np.int8)], labels).interval() for each in outcomes])
    assert np.mean((low <= truth) & (truth <= high)) >= (0.94 if SLOW else 0.92)
    if kind == "unrelated":
        assert np.mean(high - low) < {8: 1.9, 25: 1.35, 60: 1.2}[count] * 3.92 * np.sqrt(0.21 / len(labels))


def test_an_audit_says_what_its_interval_is_about_and_takes_the_cheaper_method(tmp_path):
    np.save(tmp_path / "t.npy", table := instances.specialists(4, 5000))
    default, fixed = (
        answer("audit", tmp_path / "t.npy", "--committee", "0,1", *m) for m in ([], ["--method", "fixed"])
    )
    assert default["queries"] == fixed["queries"]
    assert "about the 5,000 tasks that it was given, and not about new tasks" in default["guarantee"]["statement"]
    assert esel.audit(range(4), range(50), [[0]], solves=lambda task, row: table[row, task]).method == "fixed-audit"
    table[0, :9] = np.nan
    np.save(tmp_path / "t.npy", table)
    assert (
        "about new tasks like these"
        in answer("audit", tmp_path / "t.npy", "--committee", "0,1")["guarantee"]["statement"]
    )
