"""Cascades that stop on a signal, limits on latency, and policies under a judge. The pools are synthetic."""

from dataclasses import replace

import numpy as np
import pytest

import esel
from esel.core.outcomes import TaskLabel
from esel.core.policy import Policy, Read, Route, Scale
from esel.core.settings import Settings
from esel.live.latency import fair_seconds
from esel.report.decision import instructions
from esel.report.summary import ResultSummary
from esel.report.verdict import headline
from esel.selection.policy.sample import Signals
from esel.tables.replay import select_on_table
from esel.tables.table import Table
from tests.selection.policy.test_search import random_sample
from tests.support.answers import cascade_pool
from tests.support.reports import esel_json, invoke
from tests.support.routing import world

CHECKED = world(noise=0, cheap=(0.001, 0.6), dear=(0.02, 0.85), junk=(0.001, 0.1))


def stepwise(route, sample, task):
    """The winner, the cost and the seconds of one task, by the code that the server plays."""
    play, cost, seconds, reply = route.play(), 0, 0, None
    try:
        while True:
            if isinstance(step := play.send(reply), Read):
                value, _, price, delay = sample.signals.of((sample.rows[step.member], task))
                reply, cost, seconds = None if np.isnan(value) else value, cost + price, seconds + delay
                continue
            rows = [sample.rows[name] for name in step]
            given = sample.ballots if route.kind == "vote" else sample.signals.replied
            reply = [str(each) if each else None for each in given[rows, task]]
            cost, seconds = cost + sample.costs[rows, task].sum(), seconds + sample.seconds[rows, task].max()
    except StopIteration as end:
        return sample.rows[end.value.member or route.members[0]], len(end.value.asked), cost, seconds


def test_playing_every_task_at_once_gives_each_ones_winner_cost_and_latency():
    draw = np.random.default_rng(0)
    for _ in range(150):
        values, shape = draw.choice([0, 1, 2, np.nan], (6, 30)), (6, 30)
        signals = Signals(values, draw.random(shape) < 0.8, draw.random(shape), draw.random(shape))
        sample = replace(random_sample(draw, n=30), signals=signals, seconds=draw.random(shape))
        members = draw.permutation(list("abcdef"))[: draw.integers(1, 6)].tolist()
        steps = [[None, 1, 2][draw.integers(3)] for _ in members[1:]]
        scales = [Scale([0, 2], sorted(draw.integers(0, 3, 2).tolist())) for _ in members] * draw.integers(2)
        vote = Route(members, draw.choice([1, 1, 2, 3], len(members)).tolist(), steps)
        for route in (vote, Route(members, kind="cascade", stops=steps, scales=scales)):
            expected = [stepwise(route, sample, task) for task in range(30)]
            assert pytest.approx(np.array(expected)) == np.array(sample.play(route)).T


@pytest.mark.parametrize("budget", [None, "$5"])
def test_a_checker_lets_the_cheap_model_go_first_and_reading_it_is_paid_for(budget):
    options = {"objective": "cost", "budget": budget, "max_call_cost": 0.03, "signal_cost": 0.0005}
    result = CHECKED.select(2, text=False, signal=True, **options)
    assert instructions(result) == ["Ask cheap, and stop if the checker accepts its reply. Otherwise ask dear."]
    escalated = result.members[1].asked
    assert result.holdout.cost == pytest.approx(0.001 + 0.0005 + 0.02 * escalated)
    assert result.against_baseline.cost == pytest.approx(0.02)
    assert result.against_baseline.lead > 0.03
    answered = {each.name: each.answered for each in result.candidates}
    bill = sum((cost + 0.0005) * answered[name] for name, cost in zip(CHECKED.names, CHECKED.costs, strict=True))
    assert result.dollars.spent == pytest.approx(bill)
    assert not budget or bill <= 5


def test_a_signal_that_costs_more_than_it_saves_is_not_read():
    result = CHECKED.select(3, text=False, signal=True, signal_cost=0.03, objective="cost")
    assert result.policy == Policy.vote(["dear"])


@pytest.mark.parametrize("seed", range(4))
def test_a_signal_that_tells_nothing_gives_one_model(seed):
    noisy = world(seed, noise=1000, best=(1, 0.8), b=(1, 0.7), c=(1, 0.7))
    assert noisy.select(3, text=False, signal=True, objective="accuracy").committee == ["best"]


def test_confidence_makes_equals_better_together_and_routes_may_be_cascades():
    equals = world(a=(1, 0.7), b=(1, 0.7), c=(1, 0.7))
    assert equals.select(3, text=False, signal=True, objective="accuracy").holdout.value > 0.88
    mixed = world(3, 1500, 0.3, cheap=(0.004, 0.7, 0.02, 0.02), dear=(0.02, 0.95))
    result = mixed.select(2, signal=True, objective="cost")
    assert {route.kind for route in result.policy.routes} == {"vote", "cascade"}
    assert result.policy.route(text="loop array stack debug").members == ["cheap", "dear"]
    assert result.policy.route(text="court clause tenant appeal").members == ["dear"]


def test_choose_deals_in_the_callers_candidates_and_reads_only_the_signals_that_it_needs():
    models = {name: (name, "an object") for name in "abc"}
    policy, log = Policy(Route(list("abc"), kind="cascade", stops=[0.5, 0.5])).with_objects(models), []

    def choose(**signals):
        def ask(model):
            log.append(name := model[0])
            return esel.Reply(signal=lambda: log.append(name.upper()) or signals[name]) if name in signals else None

        log.clear()
        return policy.choose(ask), "".join(log)

    assert choose(a=0.5, b=0, c=0) == (models["a"], "aA")
    assert choose(a=0.1, b=None, c=0) == (models["c"], "aAbBc")
    assert choose(b=0.1) == (models["b"], "abBc")
    assert choose() == (None, "abc")
    with pytest.raises(TypeError, match=r"return esel\.Reply"):
        policy.choose(lambda model: "an answer")


def test_a_signal_must_be_a_number_and_may_be_infinite():
    def select(signal):
        def solves(task, name):
            return esel.Outcome(task % 3 == name, signal=signal if task % 3 != name else -0.1)

        return esel.select([0, 1, 2], range(200), 3, solves=solves, objective="accuracy")

    assert select(-np.inf).holdout.value == 1
    with pytest.raises(esel.InputError, match="a signal is a number"):
        select("high")


@pytest.mark.parametrize("column", ["checked", "confidence", "verdict of my tests"])
def test_a_table_gives_its_signal_in_a_column_and_coverage_shows_what_the_real_checker_gets(tmp_path, column):
    lenient = np.maximum(CHECKED.signals, np.arange(600) % 2)
    cells = [(row, task) for row in range(3) for task in range(600)]
    lines = [f"{CHECKED.names[r]},{t},{CHECKED.right[r, t]},{lenient[r, t]},{CHECKED.costs[r]}" for r, t in cells]
    (table := tmp_path / "t.csv").write_text("\n".join([f"model,task,score,{column},cost", *lines]))
    command = ["select", table, "-k", 2, "--holdout", 0, *(["--signal-column", column] if " " in column else [])]
    policy = esel_json(*command, "--objective", "accuracy")["policy"]["default"]
    assert (policy["kind"], policy["members"][0]) == ("cascade", "dear")
    result = esel_json(*command, "--out", tmp_path)
    assert result["committee"] == ["dear", "cheap"]
    real = np.where(lenient[1] >= lenient[0], CHECKED.right[1], CHECKED.right[0]).mean()
    assert result["shipped"]["checked"] == pytest.approx([real, real])
    assert real < result["value"] - 0.02
    assert f"With the real checker, asking them in turn gets {real:.1%}" in " ".join(invoke(*command).stdout.split())
    assert "A cascade with the real checker" in (tmp_path / "report.html").read_text()


def timed(**seconds):
    pool = cascade_pool(tasks=800)
    times = np.array([np.broadcast_to(seconds.get(name, 9), 800) for name in pool.names], dtype=float)
    return replace(pool.table(), seconds=times)


def test_max_latency_is_on_the_95th_percentile_of_the_whole_policy():
    def chosen(table, limit):
        return select_on_table(table, Settings(k=3, objective="cost", max_latency=limit))

    table = timed(a=1, b=1.5, big=2)
    cascade = chosen(table, "4s")
    assert (len(cascade.committee), cascade.holdout.latency.median, cascade.holdout.latency.p95) == (3, 1.5, 3.5)
    assert chosen(table, "3000ms").committee == ["big"]
    quick = chosen(table, 1.6)
    assert ("big" not in quick.committee, quick.verdict) == (True, "ship")
    assert ResultSummary(quick).why_behind() == "The best single model is slower than max_latency allows."
    rarely, often = (np.where(np.arange(800) % every == 0, 60, 2) for every in (100, 8))
    assert chosen(timed(big=rarely), 3).committee == ["big"]
    assert "big" not in chosen(timed(a=1, b=1, big=often), 2.5).committee
    assert chosen(table, "0.5s").verdict == "contradicted"


def test_waiting_in_a_full_batch_is_not_latency_but_a_slow_tail_is():
    tokens = np.random.default_rng(0).integers(10, 400, 200).astype(float)
    own, loads = 0.1 + 0.01 * tokens, np.where(np.arange(200) < 8, 1, 64)
    busy = np.where(loads > 1, own * 6, own) + 20 * (np.arange(200) == 0)
    assert fair_seconds(busy, loads, tokens, is_batched=True)[1:] == pytest.approx(own[1:])
    tailed = own + 30 * (np.arange(200) % 10 == 9)
    assert fair_seconds(tailed, loads, tokens, is_batched=False) == pytest.approx(tailed)
    assert np.isnan(fair_seconds(busy, loads + 1, tokens, is_batched=True)).all()


def test_a_baseline_is_what_a_policy_is_measured_against_and_what_stays_if_nothing_beats_it():
    pool = world(noise=0, today=(0.01, 0.7), best=(0.05, 0.95), cheap=(0.001, 0.78))
    result = pool.select(1, text=False, objective="cost", baseline="today")
    assert (result.committee, result.against_baseline.committee) == (["cheap"], ["today"])
    assert headline(ResultSummary(result)) == "Switch from today to cheap"
    pool.right[1], pool.right[2] = pool.right[0], False
    pool.right[1, np.flatnonzero(pool.right[0])[:30]], pool.right[1, np.flatnonzero(~pool.right[0])[:31]] = False, True
    assert pool.select(1, text=False, objective="accuracy", baseline="today", holdout=0).committee == ["today"]


QUALITY = world(2, 600, dear=(0.02, 0.9), cheap=(0.001, 1, 0.3, 0.3))


@pytest.mark.parametrize("baseline", ["dear", None])
def test_under_a_judge_replies_win_tie_or_lose_against_the_baseline(baseline, tmp_path):
    calls = []

    def compare(task, a, b):
        calls.append(task)
        return int(QUALITY.right[QUALITY.names.index(a), task]) - int(QUALITY.right[QUALITY.names.index(b), task])

    options = {"costs": QUALITY.costs, "baseline": baseline, "text": QUALITY.texts.__getitem__, "out": tmp_path}
    result = esel.select(QUALITY.names, range(600), 2, compare=compare, objective="cost", **options)
    tally = result.holdout.tally
    assert (result.reference, result.against_baseline.value) == ("dear", 0.5)
    assert result.policy.route(text="loop array stack debug").members == ["cheap"]
    assert result.holdout.value == pytest.approx((tally.wins + tally.ties / 2) / result.holdout.tasks)
    assert tally.wins > 0 == tally.losses
    assert f"has {tally.wins} wins, {tally.ties} ties and 0 losses" in (tmp_path / "report.html").read_text()
    assert len(calls) == len(set(calls))
    esel.select(QUALITY.names, range(600), 2, compare=compare, objective="accuracy", **options)
    assert len(calls) == len(set(calls))


def test_ratings_on_any_scale_are_compared_with_the_baselines():
    ratings = 3 + 4.0 * QUALITY.right
    table = Table(QUALITY.names, [TaskLabel(str(n)) for n in range(600)], ratings)
    result = select_on_table(table, Settings(k=2, objective="accuracy", baseline="cheap"))
    assert result.committee == ["dear"]
    assert result.holdout.tally.wins > 3 * result.holdout.tally.losses > 0
