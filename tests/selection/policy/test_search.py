"""Which policy is chosen, on synthetic pools where the right one is known."""

import numpy as np
import pytest

from esel.core.policy import Policy, Route
from esel.selection.policy import proposals
from esel.selection.policy.logit import smoothed_credit, vote_weights
from esel.selection.policy.sample import Sample
from tests.support.answers import cascade_pool, pool_of


def random_sample(draw, m=6, n=150):
    ballots = draw.integers(0, 4, (m, n)).astype(np.int32)
    credit = np.take_along_axis(draw.integers(0, 17, (4, n)) / 16, ballots, axis=0) * (ballots > 0)
    costs = np.repeat(draw.random((m, 1)), n, axis=1)
    groups = np.arange(n) % 3
    return Sample(
        list("abcdef"),
        ballots,
        (ballots == 1).astype(np.float32),
        credit.astype(np.float32),
        costs,
        groups,
        [None, "x", "y"],
    )


def test_playing_every_task_at_once_is_playing_each():
    draw = np.random.default_rng(0)

    def route(*groups):
        members = draw.permutation(list("abcdef"))[: draw.integers(1, 7)].tolist()
        leads = [[None, 1, 2, 4][draw.integers(4)] for _ in members[1:]]
        return Route(members, draw.choice([-2, -1, 1, 1, 2, 3], len(members)).tolist(), leads, list(groups))

    for _ in range(60):
        sample, policy = random_sample(draw, n=60), Policy(route(), [route("x")])
        played, asked = sample.play_policy(policy), sample.asked(policy)
        for task, group in enumerate(sample.groups):
            cast = {
                name: str(code) if code else None for name, code in zip("abcdef", sample.ballots[:, task], strict=True)
            }
            decision = policy.decide(cast.get, sample.group_names[group])
            assert sample.names[played.winner[task]] == (decision.member or decision.asked[0])
            rows = sorted(sample.rows[name] for name in decision.asked)
            assert (np.flatnonzero(asked[:, task]).tolist(), played.calls[task]) == (rows, len(rows))
            assert played.cost[task] == pytest.approx(sample.costs[rows, task].sum())


def test_the_screen_of_cascades_gives_what_playing_them_does():
    sample = random_sample(np.random.default_rng(1))
    sample.ballots[sample.ballots == 0] = 3  # the screen does not follow a last member that abstains
    sample.credit[sample.ballots == 3] = 5 / 16
    rows, accuracies, costs = proposals.cascades_of_three(sample, [2])
    assert len(rows) == 5 * 4 + 10
    for members, accuracy, cost in zip(rows, accuracies, costs, strict=True):
        option = sample.option(Policy(proposals.cascade([sample.names[row] for row in members])))
        assert (option.accuracy, option.cost) == pytest.approx((accuracy, cost))


def test_the_weights_of_independent_voters_are_their_log_odds():
    accuracies = np.array([0.9, 0.7, 0.6])
    pool = pool_of(0, 20_000, 3, **{str(each): (each, 1) for each in accuracies})
    ballots = pool.answers.astype(np.int32) + 1
    assert vote_weights(ballots, ballots == 1) == pytest.approx(np.log(3 * accuracies / (1 - accuracies)), abs=0.15)
    credit = smoothed_credit(ballots, ballots == 1)
    assert credit.mean(axis=1) == pytest.approx(accuracies, abs=0.015)
    assert credit.var() < (ballots == 1).var()


def test_a_vote_is_chosen_where_errors_are_independent():
    pool = pool_of(0, 1200, **{f"good{n}": (0.7, 1) for n in range(5)}, **{f"bad{n}": (0.2, 1) for n in range(5)})
    result = pool.on_table(5, objective="accuracy")
    (other,) = result.holdout.against
    assert sorted(result.committee) == [f"good{n}" for n in range(5)]
    assert (other.name, other.could_be_noise) == ("best-single", False)
    assert other.lead == pytest.approx(result.holdout.value - other.value)
    assert result.holdout.value > 0.9
    assert result.holdout.calls < 4.3 * result.holdout.tasks  # it stops once it is decided


@pytest.mark.parametrize("copies", [4, 50])
def test_copies_of_the_best_model_do_not_fill_the_vote(copies):
    pool = pool_of(0, 1200, **{f"copy{n}": (0.74, 1) for n in range(copies)}, b=(0.68, 1), c=(0.68, 1))
    pool.answers[1:copies] = pool.answers[0]
    assert {"b", "c"} < set(pool.on_table(3, objective="accuracy").committee)


@pytest.mark.parametrize("budget", [None, "40%"])
def test_one_model_is_returned_when_the_others_add_nothing(budget):
    """They are right only where it is, so any policy that looks better than it was lucky."""
    for seed in range(2 if budget else 8):
        pool = pool_of(seed, 400, 3, best=(0.85, 1), **{f"c{n}": (0.6, 1) for n in range(8)})
        pool.answers[1:][(pool.answers[1:] == "0") & (pool.answers[0] != "0")] = "1"
        pool.groups = [f"g{task % 8}" for task in range(400)]
        result = pool.on_table(5, objective="accuracy", budget=budget, seed=seed)
        assert result.policy == Policy(Route(["best"], [1]))
        assert result.holdout.against[0].lead == 0


def test_a_model_that_often_gives_no_answer_gets_a_fallback():
    pool = pool_of(0, 600, best=(0.97, 1), b=(0.6, 1))
    pool.answers[0, ::4] = ""
    result = pool.on_table(2, objective="accuracy")
    assert result.committee == ["best", "b"]
    assert result.members[1].asked == pytest.approx(0.25, abs=0.08)


def test_the_cheapest_policy_is_a_cascade_and_a_wide_tolerance_makes_it_one_model():
    pool = cascade_pool()
    result = pool.on_table(3, objective="cost")
    (other,) = result.holdout.against
    assert (set(result.committee[:2]), result.committee[2], other.committee) == ({"a", "b"}, "big", ["big"])
    assert result.holdout.cost == pytest.approx(0.002 + 0.02 * result.members[2].asked)
    assert (other.cost, result.cost_unit) == (pytest.approx(0.02), "cost")
    assert pool.on_table(3, objective="cost", tolerance=0.2).committee in (["a"], ["b"])
    assert pool.on_table(2, objective="cost").committee == ["big"]


def test_more_members_make_it_cheaper_still():
    pool = pool_of(0, 800, big=(0.95, 1), **{f"c{n}": (0.72, 0.01) for n in range(4)})
    three, five = (pool.on_table(k, objective="cost") for k in (3, 5))
    assert five.holdout.cost < 0.5 * three.holdout.cost
    assert five.holdout.against[0].lead > -0.04


@pytest.mark.parametrize("limit", [0.001, 0.004, 0.012, 0.03])
def test_max_cost_limits_the_mean_cost_of_a_task(limit):
    result = cascade_pool().on_table(5, objective="accuracy", max_cost=limit)
    (chosen,) = [each for each in result.tradeoffs if each.chosen]
    allowed = [each.value for each in result.tradeoffs if each.cost <= limit * (1 + 1e-9)]
    assert chosen.cost <= limit * (1 + 1e-9)
    assert pytest.approx(result.value) == chosen.value >= max(allowed) - 0.02
    assert (result.value > 0.93) == (limit > 0.01)


def test_a_tolerance_that_max_cost_cannot_meet_is_said_to_be_missed():
    result = cascade_pool().on_table(3, objective="cost", max_cost=0.001)
    assert result.committee in (["a"], ["b"])
    assert "No policy that max_cost allows is within the tolerance" in result.warnings[0]


@pytest.mark.parametrize("objective", ["accuracy", "cost"])
def test_included_members_stay_and_excluded_ones_go(objective):
    result = cascade_pool().on_table(4, objective=objective, include=["junk0"], exclude=["a"])
    assert "junk0" in result.committee
    assert "a" not in {name for each in result.tradeoffs for name in each.members}
    assert result.value > 0.9


def specialists(seed=0):
    pool = pool_of(seed, 900, general=(0.6, 0.05), en=(0.2, 0.01), th=(0.2, 0.01), hi=(0.2, 0.01), bad=(0.3, 0.01))
    pool.groups = ["en", "th", "hi"] * 300
    for row in (1, 2, 3):
        pool.answers[row, row - 1 :: 3] = pool_of(row, 300, own=(0.92, 0)).answers[0]
    return pool


@pytest.mark.parametrize("settings", [{"objective": "accuracy"}, {"objective": "cost", "budget": "40%"}])
def test_each_group_goes_to_its_specialist(settings):
    result = specialists().on_table(3, **settings)
    routes = {group: result.policy.route(group).members for group in ("en", "th", "hi")}
    if settings["objective"] == "accuracy":
        assert routes == {group: [group] for group in routes}
        assert min(group.holdout_value for group in result.groups) > 0.85
    assert result.holdout.cost == pytest.approx(0.01)
    assert result.holdout.against[0].lead > 0.05


def test_tasks_with_no_group_take_the_default_route():
    pool = specialists()
    pool.groups = [None, "th", "hi"] * 300
    policy = pool.on_table(3, objective="accuracy").policy
    assert (policy.default.members, policy.route("th").members) == (["en"], ["th"])


def test_a_vote_counts_against_a_member_only_if_that_is_asked_for():
    pool = pool_of(0, 900, 1, a=(0.65, 1), b=(0.65, 1), contrary=(0.1, 1))
    result = pool.on_table(3, objective="accuracy", negative_weights=True)
    assert result.policy.counted_against == ["contrary"]
    assert "counts against the answers of contrary" in result.warnings[0]
    plain = pool.on_table(3, objective="accuracy")
    assert (plain.policy.counted_against, plain.warnings) == ([], [])
    assert plain.holdout.value < result.holdout.value - 0.05


def test_answers_that_lack_only_their_grades_are_not_misses():
    pool = cascade_pool()
    table = pool.table()
    table.scores[pool.names.index("big"), ::2] = np.nan
    pool.table = lambda: table
    result = pool.on_table(1, objective="accuracy")
    assert result.committee == ["big"]
    assert result.holdout.value > 0.85
    assert 0.3 < result.holdout.unknown / result.holdout.tasks < 0.7
