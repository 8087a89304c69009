"""Policies chosen on a user's function and live: what is bought, what is reported, and that a run resumes."""

import asyncio
import json

import pytest

import esel
from esel.core.calls import Answer
from esel.core.hashing import uniform
from esel.core.result import parse_result
from esel.core.settings import Settings
from esel.models.replicas.placement import Node
from esel.selection.problem import arrange
from tests.support.answers import cascade_pool
from tests.support.endpoint import completion
from tests.support.reports import esel_json, finish, text_of
from tests.support.simulation import Simulation

POOL = cascade_pool(tasks=400)
GRID_DOLLARS = 400 * POOL.costs.sum()


def held_out(result, **settings):
    problem = arrange(POOL.names, POOL.table().tasks, Settings(k=1, **settings))
    return [{"id": task.id} for task in problem.tasks[problem.n_selection :][: result.holdout.tasks]]


def logged(calls):
    def solves(task, name):
        calls.append((task["id"], name))
        return POOL.solves(task, name)

    return solves


BUDGETS = {
    "everything": {},
    "calls": {"budget": "35%"},
    "dollars": {"budget": f"${0.25 * GRID_DOLLARS:.2f}", "max_call_cost": 0.05},
    "async": {"budget": "35%", "schedule": "async", "concurrency": 8},
    "few rounds": {"budget": "50%", "max_rounds": 4},
}


@pytest.mark.parametrize("case", BUDGETS)
def test_the_policy_gives_its_held_out_accuracy_calls_and_cost(case):
    calls, asked = [], []
    result = POOL.select(3, logged(calls), objective="cost", **BUDGETS[case])
    holdout, tasks = result.holdout, held_out(result)
    answers = [
        result.policy.answer(lambda name, task=task: asked.append(name) or POOL.answer(task, name)) for task in tasks
    ]
    assert (holdout.value, holdout.calls) == (pytest.approx(answers.count("0") / len(tasks)), len(asked))
    assert holdout.cost == pytest.approx(sum(POOL.costs[POOL.names.index(name)] for name in asked) / len(tasks))
    assert (set(result.committee), result.cost_unit) == ({"a", "b", "big"}, "dollars")
    assert (holdout.against[0].committee, holdout.against[0].tasks) == (["big"], holdout.tasks)
    assert holdout.tasks > 45
    assert len(set(calls)) == len(calls) == result.calls.spent <= (result.calls.cap or result.calls.grid)
    assert result.dollars.spent <= (result.dollars.cap or GRID_DOLLARS)
    assert result.queries.rounds <= BUDGETS[case].get("max_rounds", 1000)
    assert parse_result(json.dumps(result.to_dict())) == result
    if case == "dollars":
        assert sum(name == "dear" for _, name in calls) < sum(name == "a" for _, name in calls) / 4


def test_a_function_and_its_table_give_one_policy_and_the_check_buys_only_what_it_asks():
    calls = []
    result, recorded = POOL.select(5, logged(calls), objective="accuracy"), POOL.on_table(5, objective="accuracy")
    assert (result.policy, result.value, result.holdout) == (recorded.policy, recorded.value, recorded.holdout)
    checked = {task["id"] for task in held_out(result)}
    assert sum(task in checked for task, _ in calls) <= result.holdout.calls + result.holdout.tasks


def test_the_callback_is_given_the_callers_own_candidates(tmp_path):
    agents = [{"id": name} for name in POOL.names]
    for _ in range(2):  # the second time from the folder
        result = esel.select(
            agents, POOL.tasks, 3, solves=lambda t, agent: POOL.solves(t, agent["id"]), objective="cost", out=tmp_path
        )
        asked = []
        assert result.policy.answer(asked.append) is None
        assert [id(each) for each in asked] == [id(each) for each in result.committee]
    rows = esel.replay(POOL.answers == "0", 1, objective="cost", costs=POOL.costs.tolist())
    assert rows.policy.answer(lambda row: row) == rows.committee[0] == POOL.names.index("big")


@pytest.mark.parametrize("case", ["calls", "dollars", "async"])
def test_an_interrupted_run_resumes_by_replay(case, tmp_path):
    options, calls = {"objective": "cost", **BUDGETS[case]}, []

    async def interrupted(at):
        async def solves(task, name):
            if len(calls) >= at:
                running.cancel()
            await asyncio.sleep(0.001 * (uniform(0, task["id"], name) < 0.2) * (case == "async"))
            return logged(calls)(task, name)

        running = asyncio.create_task(esel.aselect(POOL.names, POOL.tasks, 3, solves=solves, out=tmp_path, **options))
        with pytest.raises(asyncio.CancelledError):
            await running

    asyncio.run(interrupted(400))
    result = POOL.select(3, logged(calls), out=tmp_path, **options)
    assert result.warnings == []  # such as that the replay left its journal
    assert len(calls) - len(set(calls)) <= result.calls.lost <= 32
    if case != "async":
        whole = POOL.select(3, out=tmp_path / "whole", **options)
        assert (result.policy, result.value, result.tradeoffs) == (whole.policy, whole.value, whole.tradeoffs)


@pytest.mark.parametrize("budget", [1, 5, 12, 40])
def test_a_tiny_budget_still_gives_a_policy(budget, tmp_path):
    result = POOL.select(3, objective="cost", budget=budget, out=tmp_path)
    assert result.calls.spent <= budget
    assert (result.policy.members, result.stopped) == (result.committee, "budget")
    assert result.warnings[0] in text_of(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("solves", "options", "message"),
    [
        (lambda task, name: esel.Outcome(True, answer=1), {"objective": "cost"}, "cost needs to know what calls cost"),
        (lambda task, name: esel.Outcome(True, answer=1), {"objective": "accuracy", "max_cost": 1}, "max_cost needs"),
    ],
)
def test_a_function_that_lacks_costs_is_stopped_early(solves, options, message):
    calls = []
    with pytest.raises(esel.InputError, match=message):
        POOL.select(3, lambda *cell: calls.append(cell) or solves(*cell), **options)
    assert len(calls) <= 0.05 * POOL.answers.size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "acuracy"}, "objective: .*accuracy"),
        ({"objective": "coverage", "baseline": "big"}, "baseline: it is for a policy"),
        ({"objective": "coverage", "text": str}, "text: it is for a policy"),
        ({"text": "question"}, "text: give a function"),
        ({"text": len}, "Return a string"),
        ({"baseline": "big", "exclude": ["big"]}, "also in exclude"),
        ({"method": "greedy"}, "chooses no policy"),
        ({"objective": "accuracy", "tolerance": 0.01}, "Use objective: cost"),
        ({"k": "1-3"}, "the most members"),
        ({"max_cost": 0.0001, "costs": POOL.costs.tolist()}, "the cheapest candidate costs 0.001"),
    ],
)
def test_settings_that_do_not_fit_are_refused_before_any_call(options, message):
    defaults = {"k": 3, "objective": "cost", "solves": lambda *cell: pytest.fail("called")}
    with pytest.raises(esel.InputError, match=message):
        esel.select(POOL.names, POOL.tasks, **defaults | options)


def test_k_may_exceed_the_pool_and_stated_costs_outrank_recorded_ones():
    result = POOL.select(20, objective="cost", costs={"big": 0.0001})
    assert (result.committee, result.holdout.cost, result.cost_unit) == (["big"], pytest.approx(0.0001), "cost")


@pytest.fixture
def priced(project, endpoint):
    """A call reads 100 tokens, so the prices make the pool's costs. Each model words its answers in its own way."""

    def script(call):
        answer = POOL.answer({"id": f"t{call.task}"}, call.model)
        return completion(
            {"a": f"It is {answer}.", "b": f"<think>7</think>{answer}.0"}.get(call.model, answer), read=100
        )

    endpoint.script = script
    project.tasks = [{"id": f"t{n}", "question": f"Say #{n}", "gold": "0"} for n in range(200)]
    models = {
        name: {
            "backend": "openai",
            "model": name,
            "base_url": endpoint.url,
            "price": {"input": 10_000 * cost, "output": 0},
        }
        for name, cost in zip(POOL.names[:4], POOL.costs.tolist(), strict=False)
    }
    del project.config["method"]
    project.config |= {"models": models, "objective": "cost", "grader": {"type": "numeric", "gold": "gold"}}
    project.config["prompts"].pop("terse")
    return project


def test_a_live_policy_takes_its_costs_from_prices_and_follows_a_change_of_price(priced, endpoint):
    result = finish(priced).result
    assert set(result.committee) == {"a/bare", "b/bare", "big/bare"}
    assert result.holdout.cost == pytest.approx(0.002 + 0.02 * result.members[2].asked)
    assert 0 < result.holdout.against[0].seconds < 30
    assert 0 < result.holdout.seconds < 30
    assert "Against $20.00 for the best single model" in text_of(priced.out / "report.html")
    assert "run esel serve" in esel_json("export", priced.out)["notes"][0]
    endpoint.reset()
    priced.config["models"]["big"]["price"]["input"] = 5
    result = priced.run()
    assert (result.committee, result.holdout.cost) == (["big/bare"], pytest.approx(0.0005))
    assert not endpoint.calls


def test_a_live_policy_keeps_to_its_dollars(priced):
    priced.config |= {"budget": "$3", "schedule": "async"}
    result = priced.run()
    assert result.dollars.spent <= 3
    assert "dear/bare" not in result.committee
    assert result.holdout.tasks >= 10


def test_a_renamed_member_is_renamed_in_the_policy(priced, endpoint):
    before = priced.run()
    priced.config["models"] = {name.upper(): model for name, model in priced.config["models"].items()}
    endpoint.reset()
    assert priced.run().policy.members == [name.replace("/bare", "").upper() + "/bare" for name in before.committee]
    assert not endpoint.calls


def test_the_most_accurate_policy_needs_no_price_for_those_it_leaves_out(priced):
    del priced.config["models"]["dear"]["price"]
    priced.config["objective"] = "accuracy"
    priced.tasks = priced.tasks[:120]
    result = finish(priced).result
    assert (result.cost_unit, result.holdout.against[0].cost) == ("dollars", pytest.approx(0.02))
    assert "Accuracy against calls" in text_of(priced.out / "report.html")


def test_a_model_with_no_price_is_named_before_any_call(priced):
    del priced.config["models"]["b"]["price"]
    with pytest.raises(esel.InputError, match=r"models\.b: give a price \(0 if it is free\)\. objective: cost needs"):
        priced.workload()


@pytest.mark.parametrize(
    ("schedule", "budget", "replicas"),
    [("rounds", "80%", 1), ("async", "80%", 1), ("async", "10min", 1), ("async", "10min", 4)],
)
def test_a_model_that_is_paid_by_the_hour_costs_its_gpu_time(project, schedule, budget, replicas):
    """On a simulated cluster where a replica answers 5 calls a second. With one replica each, models take turns."""

    def reply(model, request):
        task = request.messages[-1]["content"].partition("#")[2]
        return Answer(POOL.answer({"id": f"t{task}"}, model), input_tokens=10, output_tokens=3)

    project.tasks = [{"id": f"t{n}", "question": f"Say #{n}", "gold": "0"} for n in range(400)]
    hourly = {"a": 1.8, "b": 1.8, "big": 36, "junk0": 3.6}
    models = {name: {"backend": "vllm", "model": name, "price": {"gpu_hour": each}} for name, each in hourly.items()}
    models = {name: model | ({"replicas": replicas} if replicas > 1 else {}) for name, model in models.items()}
    project.config |= {"models": models, "objective": "cost", "budget": budget, "schedule": schedule}
    project.config |= {"prompts": {"bare": "{{ question }}"}, "grader": {"type": "exact", "gold": "gold"}}
    gpus = 2 if replicas == 1 else replicas * len(models)
    cluster = Simulation(project.workload(), [Node("n", gpus, gpus)], reply, 30, 5)
    result = cluster.run()
    costs = {member.name.removesuffix("/bare"): member.cost for member in result.members}
    assert costs == pytest.approx({name: hourly[name] / 3600 / 5 for name in ("a", "b", "big")}, rel=0.35)
    assert result.holdout.cost < 0.7 * result.holdout.against[0].cost
    assert cluster.loads.total() <= 4 * len(models)
