"""Routing by the request's text, on synthetic pools where the right policy is known."""

import json
import os
import subprocess
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from pydantic import TypeAdapter

import esel
from esel.core.policy import Policy
from esel.core.result import parse_result
from esel.report.decision import instructions
from tests.support.reports import esel_json, invoke
from tests.support.routing import TOPICS, request, world

SPECIALISTS = world(coder=(1, 0.95, 0.4, 0.5), thai=(1, 0.4, 0.95, 0.5), lawyer=(1, 0.5, 0.4, 0.95), dull=(1, 0.5))
EXPERT = {"code": "coder", "thai": "thai", "law": "lawyer"}
THRIFT = world(1, 900, dear=(0.02, 0.95), cheap=(0.001, 0.97, 0.3, 0.3), junk=(0.001, 0.2))


def chosen(policy, text, **more):
    return policy.choose(lambda name: esel.Reply(), text=text, **more)


def routes_of(policy, seed=9):
    draw = np.random.default_rng(seed)
    return {topic: {chosen(policy, request(draw, topic)) for _ in range(20)} for topic in TOPICS}


@pytest.fixture(scope="module")
def routed():
    return SPECIALISTS.select(3, objective="accuracy")


def test_new_requests_go_to_their_specialist_in_any_script(routed):
    assert routes_of(routed.policy) == {topic: {name} for topic, name in EXPERT.items()}
    assert routed.holdout.value > 0.9
    assert (routed.holdout.calls, routed.verdict) == (routed.holdout.tasks, "ship")


def test_the_result_says_what_goes_where_and_holds_no_word_of_a_task(routed):
    stored = json.dumps(routed.to_dict(), ensure_ascii=False)
    assert [word for word in TOPICS["thai"].split() + TOPICS["law"].split()[3:5] if f'"{word}' in stored] == []
    assert not any(text[:15] in stored for text in SPECIALISTS.texts)
    assert sum(route.share for route in routed.routes) == pytest.approx(1)
    words = "\n".join(instructions(routed))
    for said in ("in Thai script: ask thai.", "with code: ask coder.", "on law: ask lawyer."):
        assert said in words
    assert routes_of(parse_result(stored).policy) == routes_of(routed.policy)


def test_a_stored_router_routes_as_it_did():
    stored = json.loads((Path(__file__).parents[2] / "samples" / "policy-v2.json").read_text())
    policy = TypeAdapter(Policy).validate_python(stored["policy"])
    assert {text: chosen(policy, text) for text in stored["routes"]} == stored["routes"]
    assert asdict(policy) == stored["policy"]


def test_a_router_does_not_depend_on_the_process():
    code = "from esel.core.router import hashed; print(hashed('Größe \\ud800 สวัสดี 漢字  two words').tolist())"
    seen = {
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(seen) == 1


def test_a_request_like_no_task_goes_to_the_most_accurate_route():
    policy = THRIFT.select(3, objective="cost").policy
    assert len(policy.routes) == 2
    assert {chosen(policy, text) for text in (None, "", " ", "☃", "\ud800", "z" * 1_000_000)} == {"dear"}


@pytest.mark.parametrize("budget", [None, "$6"])
def test_for_cost_only_the_topic_that_the_cheap_model_knows_goes_to_it(budget):
    result = THRIFT.select(3, objective="cost", budget=budget, max_call_cost=0.02)
    routes = routes_of(result.policy)
    assert ("cheap" in routes["code"], routes["thai"], routes["law"]) == (True, {"dear"}, {"dear"})
    assert result.holdout.cost < 0.75 * 0.02
    assert result.dollars.spent <= (6 if budget else 20)


@pytest.mark.parametrize("seed", range(6))
def test_where_the_text_tells_nothing_the_answer_is_one_model(seed):
    alike = world(seed, 500, **{f"m{n}": (1, 0.7 - 0.01 * n) for n in range(8)})
    result = alike.select(5, objective="accuracy")
    assert (len(result.committee), result.policy.router) == (1, None)


def test_without_text_or_with_one_text_for_all_nothing_is_routed():
    assert SPECIALISTS.select(3, objective="accuracy", text=False).policy.router is None
    same = world(coder=(1, 0.95, 0.4, 0.5), thai=(1, 0.4, 0.95, 0.5))
    same.texts[:] = ["the same"] * len(same.texts)
    assert len(same.select(3, objective="accuracy").committee) == 1


def grouped(texts):
    tasks = [{"id": n, "group": topic} for n, topic in enumerate(SPECIALISTS.topics)]

    def solves(task, name):
        return SPECIALISTS.right[SPECIALISTS.names.index(name), task["id"]]

    return esel.select(SPECIALISTS.names, tasks, 3, solves=solves, objective="accuracy", text=lambda t: texts[t["id"]])


def test_a_request_need_not_name_its_group_and_still_may():
    result = grouped(SPECIALISTS.texts)
    assert routes_of(result.policy) == {topic: {name} for topic, name in EXPERT.items()}
    assert {topic: result.policy.answer(lambda name: name, group=topic) for topic in TOPICS} == EXPERT
    assert "mostly like the tasks of law: ask lawyer." in "\n".join(instructions(result))


def test_groups_that_the_text_hides_are_still_used_and_the_result_says_that_they_must_be_named():
    result = grouped(SPECIALISTS.texts[::-1])
    assert {topic: chosen(result.policy, "court clause", group=topic) for topic in TOPICS} == EXPERT
    assert result.holdout.value > 0.9
    assert "requests that name their group" in instructions(result)[-1]


@pytest.mark.parametrize("budget", [None, "40%"])
def test_scores_are_routed_and_measured_as_they_are(budget):
    def solves(task, name):
        return 0.55 + 0.3 * SPECIALISTS.right[SPECIALISTS.names.index(name), task]

    options = {"feedback": "score", "objective": "accuracy", "text": SPECIALISTS.texts.__getitem__, "budget": budget}
    result = esel.select(SPECIALISTS.names, range(600), 3, solves=solves, **options)
    assert routes_of(result.policy) == {topic: {name} for topic, name in EXPERT.items()}
    assert result.holdout.value == pytest.approx(0.55 + 0.3 * 0.95, abs=0.02)


@pytest.mark.parametrize("where", ["column", "file"])
def test_a_table_gives_its_texts_in_a_column_or_in_a_task_file(tmp_path, where):
    rows = [
        {"model": name, "task": task, "score": int(right)} | ({"text": text} if where == "column" else {})
        for name, own in zip(SPECIALISTS.names, SPECIALISTS.right, strict=True)
        for task, (right, text) in enumerate(zip(own, SPECIALISTS.texts, strict=True))
    ]
    tasks = [{"year": 7, "key": f"{task}.0", "body": text} for task, text in enumerate(SPECIALISTS.texts)]
    for name, records in (("t", rows), ("tasks", tasks), ("some", tasks[2:])):
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps(each) + "\n" for each in records))
    command = ["select", tmp_path / "t.jsonl", "-k", 3, "--objective", "accuracy"]
    flags = ["--tasks", tmp_path / "tasks.jsonl", "--text-column", "body"] if where == "file" else []
    assert invoke(*command, *flags, "--out", tmp_path / "out").stdout.startswith("Ship a router among ")
    assert "in Thai script: ask thai." in (page := (tmp_path / "out" / "report.html").read_text())
    assert SPECIALISTS.texts[0][:20] not in page
    if flags:
        assert "--text-column" in esel_json(*command, *flags[:2], code=2)["error"]
        lacking = esel_json(*command, "--tasks", tmp_path / "some.jsonl", *flags[2:], code=2)["error"]
        assert "no text for 2 tasks of the table, such as '0'" in lacking


def test_a_cheap_model_that_begins_badly_is_still_seen_enough_to_be_routed_to():
    unlucky = world(8, 225, 0.3, cheap=(0.001, 1, 0.55, 0.02), dear=(0.02, 0.93))
    result = unlucky.select(2, objective="cost", baseline="dear", budget="$3", max_call_cost=0.02, holdout=0, seed=8)
    assert result.candidates[0].answered > 100
    assert "cheap" in routes_of(result.policy)["code"]


def test_a_cheap_model_that_begins_badly_is_still_asked_once_the_dear_one_stands_alone():
    pool, calls = world(4, 300, cheap=(0.001, 1, 0.55, 0.02), dear=(0.02, 0.93)), Counter()

    def solves(task, name):
        calls[name] += 1
        row = pool.names.index(name)
        return esel.Outcome(pool.right[row, task] and (name == "dear" or calls[name] > 14), pool.costs[row])

    options = {"objective": "cost", "budget": "$4", "max_call_cost": 0.02, "text": pool.texts.__getitem__}
    esel.select(pool.names, range(300), 2, solves=solves, **options)
    assert calls["cheap"] > 150


def test_a_cascade_is_not_split_into_two_routes_to_save_a_trifle():
    pool = world(0, 400, 0, cheap=(0.001, 0.9, 0.9, 0), dear=(0.04, 1))
    policy = pool.select(2, objective="cost", signal=True).policy
    assert [route.members for route in policy.routes] == [["cheap", "dear"]]
