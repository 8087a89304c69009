"""Each kind of policy, chosen from a config over HTTP and then served. What the models say is synthetic."""

import asyncio
import json
from contextlib import closing

import numpy as np
import pytest
from aiohttp import web

import esel
from esel.core.budget import CallsPerQuery
from esel.core.calls import Answer
from esel.core.policy import Route
from esel.core.result import parse_result
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Batch, Meter
from tests.support.endpoint import completion
from tests.support.reports import finish
from tests.support.routing import world
from tests.support.serving import served, text_of

WORLD = world(4, 300, 0.3, cheap=(0.001, 1, 0.55, 0.02), dear=(0.02, 0.93))
CHECKS = """
def looks_right(reply, task):
    assert "gold" not in task
    return "sure" in reply and "wrong" not in reply

def peeks(reply, task):
    return task["gold"] in reply

def lists(reply, task):
    return sorted(task) == ["id", "question", "row"] and task["row"] == {"topic": "code"}

def judge(task, a, b):
    return ("wrong" in b) - ("wrong" in a)
"""


def reply_of(call):
    cell = WORLD.names.index(call.model), call.task
    right, sure = WORLD.right[cell], "sure" if call.task % 7 else "doubtful"
    if "assert" in call.text:
        text = f"```python\ndef f():\n    return {call.task if right else -1}\n```"
    else:
        text = json.dumps({"right" if right else "wrong": f"{call.model} is {sure}"})
    body = json.loads(completion(text, read=100).body)
    if call.body.get("logprobs"):
        body["choices"][0]["logprobs"] = {"content": [{"token": "a", "logprob": WORLD.signals[cell] - 3}]}
    return body


@pytest.fixture
def topical(project, endpoint):
    endpoint.script = lambda call: web.json_response(reply_of(call))
    project.tasks = [{"id": f"t{n}", "question": text, "gold": "right"} for n, text in enumerate(WORLD.texts)]
    models = {
        name: {
            "backend": "openai",
            "model": name,
            "base_url": endpoint.url,
            "price": {"input": 1e4 * cost, "output": 0},
        }
        for name, cost in zip(WORLD.names, WORLD.costs.tolist(), strict=True)
    }
    del project.config["method"], project.config["prompts"]["terse"]
    project.config |= {"models": models, "objective": "cost", "k": 2}
    (project.folder / "checks.py").write_text(CHECKS)
    return project


def held_out(project, result):
    problem = project.workload().problem
    return [project.tasks[int(task.id[1:])] for task in problem.tasks[problem.n_selection :][: result.holdout.tasks]]


def replayed(project, result, score, fields=()):
    """The figure, the calls and the mean cost of the held-out tasks, sent to the server as plain requests."""
    tasks = held_out(project, result)
    with served(project.out) as server:
        replies = [server.chat(task["question"], fields={key: task[key] for key in fields}) for task in tasks]
    records = [each["esel"] for each in replies]
    value = np.mean([score(task, text_of(each)) for task, each in zip(tasks, replies, strict=True)])
    return value, sum(each["calls"] for each in records), np.mean([each["cost"] for each in records])


def promised(result):
    return pytest.approx((result.holdout.value, result.holdout.calls, result.holdout.cost))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"budget": "$4", "schedule": "async", "baseline": "dear"},
        {"checker": "checks:looks_right"},
        {"checker": {"type": "json", "schema": {"required": ["right"]}}},
        {"confidence": "logprobs"},
    ],
)
def test_the_server_gives_the_held_out_tasks_exactly_the_results_figure_calls_and_cost(topical, settings):
    topical.config |= settings
    result = finish(topical).result
    assert result.policy.needs_signal == bool(settings.keys() & {"checker", "confidence"})
    assert result.policy.needs_signal or result.policy.needs_text
    assert result.holdout.cost < 0.8 * 0.02
    assert replayed(topical, result, lambda task, text: "right" in text) == promised(result)


def test_code_stops_on_its_visible_tests_and_checking_again_is_free(topical, endpoint):
    topical.tasks = [
        {"id": f"t{n}", "question": f"Write #{n}", "shown": f"assert f() == {n}", "tests": f"assert f() + 1 == {n + 1}"}
        for n in range(40)
    ]
    topical.config["prompts"] = {"bare": {"user": "{{ question }} {{ shown }}"}}
    topical.config |= {"grader": {"type": "code", "tests": "tests"}, "checker": {"type": "code", "tests": "shown"}}
    result = finish(topical).result
    assert (result.policy.routes, result.signal) == (
        [Route(["cheap/bare", "dear/bare"], kind="cascade", stops=[1])],
        "verdict",
    )
    assert replayed(topical, result, lambda task, text: "-1" not in text, ["shown"]) == promised(result)
    endpoint.reset()
    topical.config["tolerance"] = 0.02
    assert (topical.run().policy, endpoint.calls) == (result.policy, [])


def test_under_a_judge_a_policy_is_served_without_it(topical, endpoint):
    del topical.config["grader"]
    topical.config |= {"judge": "checks:judge", "baseline": "dear"}
    result = finish(topical).result
    assert (result.reference, result.policy.needs_text, result.holdout.tally.losses) == ("dear/bare", True, 0)

    def score(task, text):
        return (1 + ("right" in text) - WORLD.right[1, int(task["id"][1:])]) / 2

    assert replayed(topical, result, score) == promised(result)
    assert endpoint.paid_again == result.holdout.calls + 12  # by the server, and to show the judge's noise
    assert parse_result((topical.out / "result.json").read_text()) == result


def test_a_busy_model_is_timed_alone_and_a_slow_one_is_left_out(topical, endpoint):
    """The dear model takes one call at a time, so under the run's load it seems the slower."""
    script, turn = endpoint.script, asyncio.Lock()

    async def timed(call):
        if call.model == "dear":
            async with turn:
                await asyncio.sleep(0.02)
        else:
            await asyncio.sleep(0.5)
        return script(call)

    endpoint.script, topical.tasks = timed, topical.tasks[:160]
    for model in topical.config["models"].values():
        model["concurrency"] = 64
    topical.config["max_latency"] = "450ms"
    result = topical.run()
    assert (result.committee, result.max_latency) == (["dear/bare"], 0.45)
    first = [call.at for call in endpoint.calls if call.model == "cheap"][:8]
    assert min(np.diff(first)) >= 0.5
    assert result.holdout.latency.median < 0.45


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"checker": {"type": "contains", "gold": "gold"}}, "checker: a checker judges requests that have no right"),
        ({"checker": "checks:looks_right", "confidence": "logprobs"}, "either checker or confidence"),
        ({"checker": "checks:peeks"}, "not shown a task's right answer"),
        ({"baseline": "deer"}, "baseline: there is no candidate 'deer'"),
        (
            {"baseline": "dear", "prompts": {name: {"user": "{{ question }}"} for name in "ab"}},
            "Name one: dear/a, dear/b",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_much_is_spent(topical, endpoint, settings, message):
    topical.config |= settings
    with pytest.raises(esel.InputError, match=message):
        topical.run()
    assert len(endpoint.calls) < len(topical.tasks) / 2


@pytest.mark.parametrize(
    ("gold", "fields"), [("row.key", {"row": {"key": "right"}}), ("keys.text", {"keys": [{"text": "right"}]})]
)
def test_a_checker_is_not_shown_a_right_answer_that_is_inside_a_field(topical, gold, fields):
    row = {"topic": "code"} | fields.get("row", {})
    topical.tasks = [{"id": f"t{n}", "question": f"Say #{n}", **fields, "row": row} for n in range(8)]
    topical.config |= {"grader": {"type": "contains", "gold": gold}, "checker": "checks:lists"}
    with closing(topical.workload().checker) as checker:
        assert asyncio.run(checker.score(0, Answer("a reply"))) == 1


def test_the_check_of_a_judged_committee_plays_the_knockout_that_is_served():
    draw, (m, n) = np.random.default_rng(0), (5, 60)
    board = PairBoard(m, n, Meter(), CallsPerQuery(0, 1))
    (rows, rivals), tasks = (np.tile(each, n) for each in np.triu_indices(m, 1)), np.repeat(np.arange(n), 10)
    board.learn(Batch(rows, tasks, rivals), draw.integers(0, 3, len(rows)).astype(np.int8))
    status = board.measured([3, 0, 2], np.arange(n))
    for task in range(n):
        play = Route(["3", "0", "2"], kind="knockout").play()
        reply = next(play)
        with pytest.raises(StopIteration) as end:  # noqa: PT012
            while True:
                challenger, holder = map(int, play.send(reply))
                reply = board.compare(np.array([challenger]), np.array([task * m + holder]))[0] == 1
        winner = np.array([int(end.value.value.member)] * 2)
        assert status[[1, 4], task].tolist() == board.look(winner, task * m + np.array([1, 4])).tolist()
