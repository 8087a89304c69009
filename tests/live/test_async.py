"""`schedule: async` and budgets in time, through `esel.aselect` on a simulated clock."""

import asyncio
import random
import sqlite3
import time
from collections import Counter
from contextlib import closing, suppress

import numpy as np
import pytest

import esel
from esel.core.hashing import uniform
from tests.support.effort import SLOW
from tests.support.simulation import on_scaled_clock
from tests.support.tables import random_scores, random_table

TABLES = {"solves": random_table(0, 10, 400), "compare": random_scores(0, 7, 240)}
BUDGETS = {"count": 700, "dollars": "$7", "time": "80s"}
SLOTS = 16


class Service:
    """A second a call, give or take, and four for a miss. One in a hundred takes twenty times as long."""

    def __init__(self, kind, table=None, failing=0.0):
        self.kind, self.table, self.failing = kind, TABLES[kind] if table is None else table, failing
        self.sent, self.answered, self.sent_at, self.hangs = Counter(), Counter(), [], None
        self.seconds = self.dollars = 0.0

    async def call(self, task, a, b=None):
        self.sent[task, a, b] += 1
        self.sent_at.append(time.monotonic())
        self.dollars += (cost := 0.004 * (1 + a % 4))
        value = self.table[a, task] - (0 if b is None else self.table[b, task])
        seconds = random.uniform(0.5, 1.5) * (4 if b is None and not value else 1) / 2
        await asyncio.sleep(
            5000 if len(self.sent_at) == self.hangs else seconds * (20 if random.random() < 0.01 else 1)
        )
        if random.random() < self.failing:
            raise ConnectionError("reset")
        self.answered[task, a, b] += 1
        return esel.Outcome(value, cost=cost)

    def select(self, k=3, killed_after=None, **options):
        options = {"schedule": "async", "concurrency": SLOTS, "max_call_cost": 0.02, self.kind: self.call, **options}

        async def timed():
            self.began = time.monotonic()
            try:
                selecting = esel.aselect(*map(range, self.table.shape), k, **options)
                return await asyncio.wait_for(selecting, killed_after)
            finally:
                self.seconds += time.monotonic() - self.began

        return on_scaled_clock(timed(), start=1000 + 2 * self.seconds)


@pytest.mark.parametrize("kind", TABLES)
def test_it_chooses_well_in_much_less_time_than_rounds_which_name_the_setting(kind):
    waiting, flowing = Service(kind), Service(kind)
    rounds, result = waiting.select(budget=1200, schedule="rounds"), flowing.select(budget=1200)
    assert flowing.seconds < 0.6 * waiting.seconds
    assert "schedule: async" in rounds.warnings[-1]
    assert not any("schedule" in warning for warning in result.warnings)
    assert 1050 < result.calls.spent == flowing.sent.total() <= 1200
    assert result.holdout.tasks >= 0.85 * rounds.holdout.tasks
    value = esel.objectives.coverage if kind == "solves" else esel.objectives.theta
    assert value(flowing.table, result.committee) > esel.optimum(flowing.table, 3).value - 0.04


@pytest.mark.parametrize("unit", BUDGETS)
@pytest.mark.parametrize("kind", TABLES)
def test_a_run_killed_many_times_keeps_its_cap_pays_again_only_for_calls_in_flight_and_replays(tmp_path, kind, unit):
    service, options, kills, result = Service(kind, failing=0.02), {"budget": BUDGETS[unit], "out": tmp_path}, 0, None
    while result is None:
        with suppress(TimeoutError):
            result = service.select(killed_after=(8 if kills < 5 else None), **options)
        kills += result is None
    assert kills == 5
    used = {"count": service.sent.total() / 700, "dollars": service.dollars / 7, "time": service.seconds / 80}[unit]
    assert 0.7 < used <= 1
    assert service.answered.total() - len(service.answered) <= kills * SLOTS
    assert service.sent.total() - len(service.sent) <= kills * SLOTS + 0.04 * len(service.sent)
    assert not any("starts again" in warning for warning in result.warnings)
    assert result.holdout.tasks > 0

    with closing(sqlite3.connect(tmp_path / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE selections SET result = NULL")
    again = Service(kind)
    assert again.select(**options, concurrency=3) == result
    assert not again.sent


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("hangs", [1, 200])
def test_a_call_that_hangs_delays_only_the_end(kind, hangs):
    service = Service(kind)
    service.hangs = hangs
    result = service.select(budget=900, holdout=0)
    assert sum(at < service.began + 1000 for at in service.sent_at) > 0.93 * result.calls.spent > 700
    assert service.answered.total() == result.queries.distinct
    assert service.seconds > 5000


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("solves", {"method": "adaptive-greedy", "epsilon": 0.6}),
        ("compare", {"method": "minimax", "epsilon": 2, "minimax_rounds": 2, "max_rounds_per_step": 300}),
    ],
)
def test_the_papers_methods_decide_as_in_rounds_and_buy_ahead(kind, options):
    table = TABLES[kind][:, :100]
    waiting, flowing = Service(kind, table), Service(kind, table)
    options |= {"holdout": 0, "concurrency": 256}
    rounds, result = waiting.select(**options, schedule="rounds"), flowing.select(**options)
    assert (result.committee, result.value, result.queries.reads) == (
        rounds.committee,
        rounds.value,
        rounds.queries.reads,
    )
    assert result.queries.distinct == rounds.queries.distinct <= result.calls.spent == flowing.answered.total()
    assert flowing.seconds < waiting.seconds


def test_intervals_cover_though_the_slow_replies_are_the_wrong_ones():
    rates, covered = np.array([[0.35], [0.3], [0.25], [0.1]]), []
    for seed in range(200 if SLOW else 15):
        table = (np.random.default_rng(seed).random((4, 300)) < rates).astype(np.int8)
        result = Service("solves", table).select(2, budget=260, holdout_budget="60%", include=[0, 1], seed=seed)
        low, high = result.holdout.interval
        covered.append((low <= 1 - 0.65 * 0.7 <= high, result.holdout.value, result.holdout.unknown))
    inside, values, unknown = np.mean(covered, axis=0)
    assert (inside >= (0.93 if SLOW else 0.85), unknown) == (True, 0)
    assert values == pytest.approx(1 - 0.65 * 0.7, abs=0.012 if SLOW else 0.04)


def test_calls_that_are_out_when_the_time_is_up_are_unknown_and_widen_the_interval():
    class Stuck(Service):
        async def call(self, task, a, b=None):
            if uniform(0, "stuck", str(task)) < 0.05 and time.monotonic() > self.began + 40:
                await asyncio.sleep(10_000)
            return await super().call(task, a, b)

    service = Stuck("solves")
    result = service.select(budget="1min", concurrency=64)
    assert service.seconds <= 60
    assert result.holdout.unknown > 0
    assert any("When the time was up" in warning for warning in result.warnings)


def test_a_plain_function_stops_when_its_time_is_up(monkeypatch):
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: len(calls) / 100)

    def solves(task, candidate):
        calls.append(task)
        return TABLES["solves"][candidate, task]

    result = esel.select(range(10), range(400), 3, solves=solves, budget="10s")
    assert time.monotonic() <= 10
    assert (result.stopped, result.holdout.tasks > 10) == ("budget", True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": "5min", "schedule": "rounds"}, "a budget in time needs async"),
        ({"budget": "5min", "holdout_budget": 10}, "or a time like budget"),
        ({"budget": "5m"}, "nor a time"),
        ({"schedule": "sync"}, "schedule: should be 'rounds' or 'async'"),
    ],
)
def test_a_mistaken_schedule_or_time_is_named(options, message):
    with pytest.raises(esel.InputError, match=message):
        esel.select(range(3), range(9), 2, solves=pytest.fail, **options)


def test_under_dollars_a_cheap_candidate_is_asked_more_than_its_expensive_twin():
    table, asked = np.repeat(random_table(1, 5, 600), 2, axis=0), Counter()

    def solves(task, candidate):
        asked[candidate % 2] += 1
        return esel.Outcome(table[candidate, task], cost=0.05 if candidate % 2 else 0.001)

    esel.select(range(10), range(600), 2, solves=solves, budget="$10", max_call_cost=0.05, holdout=0)
    assert asked[0] > 2 * asked[1]


@pytest.mark.parametrize(("budget", "worst"), [(1000, 0.02), ("$10", 0.15)])
def test_what_is_charged_for_calls_in_flight_is_not_taken_for_lost(budget, worst):
    service = Service("solves")
    result = service.select(budget=budget, max_call_cost=worst, concurrency=256)
    assert (service.sent.total() / 1000 if budget == 1000 else service.dollars / 10) > 0.88
    assert result.holdout.tasks >= 0.85 * Service("solves").select(budget=budget, schedule="rounds").holdout.tasks
    alone = Service("solves")
    assert alone.select(budget=1000, holdout=0, concurrency=256).calls.spent == 1000
