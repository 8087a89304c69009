"""Prices, and a budget in dollars."""

import asyncio
import json
import random
from contextlib import suppress

import pytest
from aiohttp import web

import esel
from esel.core.hashing import uniform
from esel.live.workloads import base
from tests.support.endpoint import completion, refusal, specialist
from tests.support.judging import fair, judged_project, replaying
from tests.support.projects import Project
from tests.support.tables import random_scores, random_table

TABLE = random_table(0, 8, 300)
POOL = (range(8), range(300), 3)
PRICES = {"m0": (1, 4), "m1": (5, 20), "m2": (0.1, 0.4)}  # a million tokens


class Crash(BaseException):
    pass


class Shop:
    """Keeps the provider's own account. A reply uses a fiftieth of max_tokens, on average."""

    def __init__(self):
        self.dollars, self.tokens = dict.fromkeys(PRICES, 0.0), dict.fromkeys(PRICES, 0)

    def __call__(self, call):
        written = 1 + int(40 * uniform(1, call.model, call.text))
        self.dollars[call.model] += (10 * PRICES[call.model][0] + written * PRICES[call.model][1]) / 1e6
        self.tokens[call.model] += written
        return completion(specialist(call), tokens=written, read=10)


@pytest.fixture
def priced(tmp_path, endpoint):
    project = Project(tmp_path, endpoint.url, tasks=400)
    project.shop = endpoint.script = Shop()
    project.config |= {"budget": "$0.20", "sampling": {"max_tokens": 1000}, "max_rounds": 10}
    for name, (read, written) in PRICES.items():
        project.config["models"][name] |= {"price": {"input": read, "output": written}, "concurrency": 64}
    return project


def test_the_bill_is_the_providers_and_most_of_the_cap_is_used_though_worst_cases_are_far_higher(priced):
    result = priced.run()
    assert {model.name: model.dollars for model in result.models} == pytest.approx(priced.shop.dollars)
    assert {model.name: model.output_tokens for model in result.models} == priced.shop.tokens
    assert 0.15 < result.dollars.spent <= result.dollars.cap == 0.2
    assert (result.stopped, result.calls.cap) == ("budget", None)
    assert result.holdout.tasks > 20
    assert {name[:2] for name in result.committee} == set(PRICES)


def test_arrival_order_errors_and_a_stop_change_nothing_and_the_cap_spans_selections(priced, endpoint, tmp_path):
    steady = priced.run(tmp_path / "steady")
    shop = Shop()
    endpoint.reset()

    async def moody(call):
        await asyncio.sleep(random.random() / 200)
        if broke and endpoint.paid > 400:
            return refusal(402, "Pay up")
        return refusal(500, "oops") if random.random() < 0.02 else shop(call)

    endpoint.script, broke = moody, True
    with pytest.raises(esel.RunStopped, match="Pay up"):
        priced.run()
    broke = False
    priced.config["models"]["m1"]["concurrency"] = 7
    resumed = priced.run()
    assert (resumed, resumed.dollars, endpoint.paid_again) == (steady, steady.dollars, 0)
    priced.config["k"] = 2
    assert priced.run().dollars.spent == pytest.approx(sum(shop.dollars.values()))
    assert sum(shop.dollars.values()) <= 0.2


def test_a_replay_that_leaves_its_journal_still_keeps_the_cap(tmp_path, monkeypatch):
    monkeypatch.setattr(base, "digest", lambda value: "the same selection, whatever its prices")
    calls = []

    def solves(task, candidate):
        calls.append((task, candidate))
        if len(calls) == 150:
            raise Crash
        return TABLE[candidate, task]

    with pytest.raises(Crash):
        esel.select(*POOL, solves=solves, budget="$40", max_call_cost=0.1, out=tmp_path, max_rounds=20)
    result = esel.select(*POOL, solves=solves, budget="$40", max_call_cost=0.02, out=tmp_path, max_rounds=20)
    assert "other queries than before" in result.warnings[0]
    assert result.dollars.spent == pytest.approx(150 * 0.1 + (len(calls) - 150) * 0.02)
    assert result.dollars.spent <= 40
    assert len(set(calls)) >= len(calls) - 1


def test_with_ten_cents_left_five_calls_of_up_to_two_cents_go_out(tmp_path):
    """Of the 32 that there are slots for."""
    busy, peaks, spent = [], [], []

    async def solves(task, candidate):
        busy.append(task)
        peaks.append((round(sum(spent), 6), len(busy)))
        await asyncio.sleep(0.05)
        busy.pop()
        spent.append(0.02)
        return esel.Outcome(TABLE[candidate, task], cost=0.02)

    options = {"budget": "$5", "max_call_cost": 0.02, "concurrency": 32, "holdout": 0, "method": "erm"}
    result = asyncio.run(esel.aselect(range(5), *POOL[1:], solves=solves, **options))
    assert (len(peaks), result.stopped, result.dollars.spent) == (250, "budget", 5)
    assert all(before + 0.02 * flying <= 5.000001 for before, flying in peaks)
    assert max(flying for _, flying in peaks) > 5


@pytest.mark.parametrize("method", ["budgeted", "adaptive-greedy", "erm"])
def test_a_function_spends_most_of_a_cap_that_is_ten_times_less_than_its_worst_cases(method):
    costs = []

    def solves(task, candidate):
        costs.append(uniform(0, str(task), str(candidate)) * (1 + candidate) / 9)
        return esel.Outcome(None if task % 50 == 7 else TABLE[candidate, task], cost=costs[-1])

    options = {"solves": solves, "budget": "$200", "max_call_cost": 2.5, "method": method}
    result = esel.select(*POOL, **options)
    assert 160 < sum(costs) == pytest.approx(result.dollars.spent)
    assert sum(costs) <= 200
    assert result.queries.distinct == len(costs)
    assert not any("too few" in warning for warning in result.warnings)
    assert esel.select(*POOL, **options, concurrency=16) == result


@pytest.mark.parametrize("worst", [0.01, 0.2, 0.3])
@pytest.mark.parametrize("function", ["solves", "compare"])
def test_the_check_gets_its_share_of_what_a_high_worst_case_leaves(function, worst):
    paid = []

    def outcome(task, a, b=None):
        paid.append(task)
        return esel.Outcome(task % a == 0 if b is None else task % a - task % b, cost=0.002)

    result = esel.select(range(2, 8), range(800), k=3, budget="$1", max_call_cost=worst, **{function: outcome})
    usable = (1 - worst) / 0.002
    assert 0.9 * usable < len(paid) <= usable + 1
    assert 0.15 * usable < result.queries.check_reads
    assert result.holdout.tasks >= 0.15 * usable / 15


def priced_at(cost):
    return lambda task, candidate: esel.Outcome(TABLE[candidate, task], cost=cost(candidate))


@pytest.mark.parametrize("cost", [lambda row: 0, lambda row: 0.05 * (row > 4)], ids=["all", "some"])
@pytest.mark.parametrize("method", ["budgeted", "erm", "adaptive-greedy"])
def test_calls_may_turn_out_to_be_free(method, cost):
    result = esel.select(*POOL, solves=priced_at(cost), budget="$5", max_call_cost=0.2, method=method)
    assert result.dollars.spent <= 5
    assert result.calls.spent > 100


def test_a_worst_case_near_the_cap_is_named_and_correcting_it_buys_more(tmp_path):
    options = {"solves": priced_at(lambda row: 0.01), "budget": "$5", "out": tmp_path}
    wrong = esel.select(*POOL, **options, max_call_cost=4)
    assert "One call to solves could cost $4.00 of the $5.00 budget" in wrong.warnings[0]
    assert 50 < wrong.calls.spent <= 100
    assert esel.select(*POOL, **options, max_call_cost=0.02).calls.spent > 400


@pytest.mark.parametrize("crashes", [2, 7])
def test_lost_money_comes_out_of_the_reserve_and_then_out_of_the_choice(tmp_path, crashes):
    calls = []

    def solves(task, candidate):
        calls.append(task)
        if len(calls) in (40, 80, 120, 160, 200, 240, 280)[:crashes]:
            raise Crash
        return esel.Outcome(TABLE[candidate, task], cost=0.01)

    def run(out):
        while True:
            with suppress(Crash):
                return esel.select(*POOL, solves=solves, budget="$5", max_call_cost=0.1, out=out, max_rounds=12)

    shaken, steady = run(tmp_path / "shaken"), run(tmp_path / "steady")
    assert shaken.calls.lost == crashes
    assert ((shaken.committee, shaken.value) == (steady.committee, steady.value)) == (crashes == 2)
    assert shaken.holdout.tasks >= 0.85 * steady.holdout.tasks
    assert shaken.dollars.spent <= 5


def test_a_task_too_long_for_the_cap_does_not_hold_up_the_others(priced):
    priced.config |= {"budget": "$0.10", "sampling": {"max_tokens": 50}}
    priced.config["prompts"] = {"padded": "{% if id[-1] == '7' %}{{ 'x' * 30000 }}{% endif %} {{ question }}"}
    priced.config |= {"k": 1, "include": ["m1/padded"]}
    result = priced.run()
    assert result.holdout.tasks > 30
    assert 0 < result.holdout.unknown < result.holdout.tasks / 4
    assert any("long tasks, such as" in warning for warning in result.warnings)


def test_too_few_rounds_are_blamed_for_what_stays_unspent():
    result = esel.select(*POOL, solves=priced_at(lambda row: 0.01), budget="$5", max_call_cost=0.5, max_rounds=2)
    assert result.warnings[0].startswith("max_rounds ended the choice")


@pytest.mark.parametrize(("budget", "share"), [("$1", "$50"), ("$1", "100%"), (100, 500)])
def test_a_check_that_would_take_the_whole_budget_is_refused(budget, share):
    with pytest.raises(esel.InputError, match="holdout_budget: it takes the whole budget"):
        esel.select(*POOL, solves=pytest.fail, budget=budget, holdout_budget=share, max_call_cost=0.01)


def test_a_budget_beyond_the_ledgers_integers_is_no_limit():
    result = esel.select([2, 3, 4], range(99), k=2, solves=lambda task, each: task % each == 0, budget=10**30)
    assert (sorted(result.committee), result.stopped) == ([2, 3], "done")


def test_a_call_that_gives_no_cost_or_raises_or_is_lost_is_charged_its_worst_case(tmp_path):
    calls = []

    def doomed(task, candidate):
        calls.append(task)
        if len(calls) % 10 == 0:
            raise Crash
        return 1 / (len(calls) % 7) > 0

    for _ in range(50):
        try:
            result = esel.select(*POOL, solves=doomed, budget="$30", max_call_cost=0.5, out=tmp_path)
            break
        except Crash:
            pass
    assert 20 < result.dollars.spent == len(calls) * 0.5 <= 30


def test_a_call_above_its_stated_worst_case_is_charged_in_full_and_reported():
    result = esel.select(*POOL, solves=lambda t, c: esel.Outcome(True, cost=3), budget="$100", max_call_cost=1)
    assert result.dollars.spent == 3 * result.calls.spent <= 100
    assert any("A call to solves cost $3.00, though at most $1.00" in warning for warning in result.warnings)


def test_a_judges_calls_count(tmp_path, endpoint):
    scores = random_scores(0, 5, 100)
    endpoint.script = replaying(fair(scores))
    project = judged_project(tmp_path, endpoint.url, scores.shape, budget="$0.05", k=2, max_rounds=20)
    project.config["models"]["m0"]["price"] = 0
    project.config["judge"] |= {"price": {"input": 5, "output": 10}, "sampling": {"max_tokens": 8}}
    result = project.run()
    verdicts = sum(call.model == "judge" for call in endpoint.calls)
    assert [model.dollars for model in result.models] == [0, pytest.approx(verdicts * 80e-6)]
    assert 0.025 < result.dollars.spent <= 0.05


@pytest.mark.parametrize(
    ("usage", "dollars"),
    [({"prompt_tokens": 10, "completion_tokens": 2, "total_tokens": 60}, 210e-6), (None, None)],
    ids=["hidden-reasoning", "no-usage"],
)
def test_tokens_that_a_server_does_not_show_are_still_charged(priced, endpoint, usage, dollars):
    endpoint.script = lambda call: web.json_response({"choices": [{"message": {"content": "?"}}], "usage": usage})
    priced.config |= {"budget": 20, "prompts": {"bare": "{{ question }}"}, "k": 1}
    model = priced.run().models[0]
    assert model.dollars / model.calls == (pytest.approx(dollars) if dollars else pytest.approx(4.15e-3, rel=0.02))


def test_calls_made_before_there_were_prices_are_named(project):
    project.config["budget"] = 60
    assert project.run().dollars is None
    project.config["budget"] = "$0.10"
    for model in project.config["models"].values():
        model["price"] = {"call": 0.001}
    assert "Earlier calls to m0, m1, m2 had no price" in project.run().warnings[0]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda c: c["models"]["m1"].pop("price"), r"models.m1: give a price \(0 if it is free\). A budget in dollars"),
        (lambda c: c.pop("sampling"), "models.m0: give max_tokens in sampling"),
        (lambda c: c["models"]["m1"].update(price=3), "models.m1.price: give {input"),
        (lambda c: c["models"]["m1"].update(price={}), "models.m1.price: give {input"),
        (lambda c: c["models"]["m1"].update(price={"input": 1}), "give both input and output"),
        (lambda c: c["models"]["m1"].update(price={"call": -1}), "price.call: should be greater than or equal to 0"),
        (lambda c: c["models"]["m1"].update(price={"gpu_hour": 2}), "gpu_hour is for a vllm model"),
        (lambda c: c.update(budget="$-5"), "budget: '.-5' is neither"),
        (lambda c: c.update(budget="$1,5"), "budget: '.1,5' is neither"),
        (lambda c: c.update(holdout_budget=50), "holdout_budget: give a share .20%., or dollars"),
        (lambda c: c.update(method="ucb-greedy"), "which dollars do not fix"),
    ],
)
def test_a_dollar_budget_that_cannot_be_kept_is_refused(priced, edit, message):
    edit(priced.config)
    with pytest.raises(esel.InputError, match=message):
        priced.workload()


def test_dollars_need_something_that_has_a_price():
    with pytest.raises(esel.InputError, match="max_call_cost: a budget in dollars needs"):
        esel.select(*POOL, solves=lambda t, c: True, budget="$5")
    with pytest.raises(esel.InputError, match="recorded results have no prices"):
        esel.replay(TABLE, 3, budget="$5")


def test_a_dry_run_spends_and_writes_nothing_and_its_ceilings_hold(priced, endpoint):
    priced.config["budget"] = 500
    plan = json.loads(priced.cli("--dry-run", "--json").stdout)
    assert (endpoint.calls, priced.out.exists()) == ([], False)
    assert plan["candidates"] == [f"m{n}/{prompt}" for n in range(3) for prompt in ("bare", "terse")]
    assert plan["prompt"]["messages"] == [{"role": "user", "content": f"Say #{plan['prompt']['task'][1:]}"}]
    assert plan["calls"] == {"cap": 500, "spent": 0, "left": 500, "ceiling": 500}
    assert plan["dollars"]["ceiling"] == pytest.approx(500 * (1000 * 20 + 200 * 5 * 1.25) / 1e6, rel=0.01)

    result = priced.run()
    assert plan["holdout_tasks"] == pytest.approx(result.holdout.tasks, rel=0.5)
    stored = (priced.out / "ledger.sqlite").read_bytes()
    assert esel.dry_run(priced.write(), out=priced.out).calls.ceiling == 0
    later = esel.dry_run(priced.write(), out=priced.out, budget="$1")
    assert (later.reusable, later.calls.ceiling) == (endpoint.paid, 2400 - endpoint.paid)
    assert later.dollars.ceiling == later.dollars.left == pytest.approx(1 - sum(priced.shop.dollars.values()))
    assert (priced.out / "ledger.sqlite").read_bytes() == stored


def test_a_dry_run_never_takes_an_unknown_price_for_nothing(priced):
    priced.config["budget"] = "10%"
    priced.config["models"]["m1"] |= {"price": None, "api_key_env": "UNSET_KEY"}
    shown = priced.cli("--dry-run").stdout
    for words in (
        "cost in dollars is not known",
        "models.m1: give a price",
        "UNSET_KEY is not set",
        "240 of 240 calls",
    ):
        assert words in shown
