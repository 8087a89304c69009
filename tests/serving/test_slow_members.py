"""Members that hang, fail or ask for patience. A hung one never answers, so a reply shows that it was passed over."""

import asyncio
import itertools
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import openai
import pytest

from esel.core.policy import Decision, Policy, Read, Route
from esel.serving import vitals
from esel.serving.vitals import Pace, Peer, Vitals
from tests.support.endpoint import chunk, refusal, stream, wait_for
from tests.support.judging import fair, judged_project, replaying
from tests.support.projects import wait_until
from tests.support.reports import finish
from tests.support.serving import served, text_of
from tests.support.tables import random_scores

HI = {"model": "any", "messages": [{"role": "user", "content": "yes"}]}


async def hang(call):
    await asyncio.Future()


def crowd(server, stack, size):
    connections = [stack.enter_context(server.connect()) for _ in range(size)]
    for connection in connections:
        connection.request("POST", "/v1/chat/completions", json.dumps(HI))
    return connections


def test_a_hung_voter_is_passed_over_then_left_out_and_taken_back(project, endpoint, trio, monkeypatch):
    monkeypatch.setattr(vitals, "FIRST_PROBE_SECONDS", 0.3)
    (a, b, c), replies = trio()
    with served(project.out) as server, ExitStack() as stack:
        replies(hang, "Rome", "rome")
        given = [json.load(each.getresponse()) for each in crowd(server, stack, 300)]
        assert {(text_of(each), each["esel"]["failed"][0]["member"]) for each in given} == {("Rome", a)}
        assert server.health() == "degraded"
        wait_until(lambda: server.chat("?")["esel"]["asked"] == [b, c], 30)
        assert (server.metric("member_up"), server.metric("member_late") > 0) == (2, True)
        replies("Paris", "Rome", "Paris")
        wait_until(lambda: server.chat("?")["esel"]["member"] == a, 30)
        assert server.health() == "ok"


def test_a_late_voter_that_could_turn_the_vote_is_waited_for_until_it_is_overdue(project, endpoint, trio):
    (a, b, _), replies = trio()
    asked_last = threading.Event()

    async def slow(call):
        await wait_for(asked_last)
        await asyncio.sleep(0.05)
        return "Paris"

    with served(project.out) as server:
        replies(slow, "Rome", lambda call: asked_last.set() or "Paris")
        reply = server.chat("?")
        assert (reply["esel"]["member"], reply["esel"]["failed"]) == (a, [])
        replies(hang, "Rome", "Paris")
        assert (server.chat("?")["esel"]["member"]) == b


@pytest.mark.parametrize("kind", ["cascade", "router"])
def test_a_cascade_and_a_route_go_on_to_another_member(project, trio, with_policy, kind):
    (project.folder / "checks.py").write_text("def passes(answer, task): return True")
    (a, b, _), replies = trio()
    with_policy(Policy(Route([a], [1]), [Route([b], [1], groups=["other"])]))
    first = iter([hang])
    replies(*[lambda call: next(first, lambda call: "Fine.")(call)] * 3)
    with served(project.out, **{"checker": "checks:passes"} if kind == "cascade" else {}) as server:
        reply = server.chat("?")
        assert (text_of(reply), len(reply["esel"]["asked"])) == ("Fine.", 2)
        if kind == "router":
            spare_asked = threading.Event()

            async def slow(call):
                await wait_for(spare_asked)
                await asyncio.sleep(0.05)
                return "Its own."

            replies(slow, lambda call: spare_asked.set() or "A spare's.", None)
            assert text_of(server.chat("?")) == "Its own."
            replies(None, "Fine.", None)
            assert server.chat("?")["esel"]["asked"] == [a, b]
            replies(lambda call: refusal(400, "No such tool"), "Fine.", None)
            server.chat("?", 400)


def test_a_hung_judge_leaves_the_first_reply(tmp_path, endpoint, monkeypatch):
    monkeypatch.setattr(vitals, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(vitals, "OVERDUE", 0.1)
    scores = random_scores(0, 4, 12)
    endpoint.script, project = replaying(fair(scores)), judged_project(tmp_path, endpoint.url, scores.shape, k=2)
    first = finish(project).result.committee[0]
    endpoint.script = replaying(hang)
    with served(project.out) as server:
        about = server.chat("Say #1")["esel"]
        assert (about["member"], about["failed"][0]["member"], server.health()) == (first, "the judge", "degraded")


def test_a_failing_member_is_left_out_and_health_says_when_all_are_down(project, endpoint, trio, monkeypatch):
    monkeypatch.setattr(vitals, "FIRST_PROBE_SECONDS", 600)
    (a, b, c), replies = trio()
    with served(project.out) as server:
        replies(*[lambda call: refusal(400, "Bad schema", code="invalid_schema")] * 3)
        assert [server.chat("?", 400)["error"]["code"] for _ in range(4)] == ["invalid_schema"] * 4
        assert (len(endpoint.calls), server.health()) == (12, "ok")
        replies(None, "Rome", "Rome")
        assert [server.chat("?")["esel"]["asked"] for _ in range(4)] == [[a, b, c]] * 3 + [[b, c]]
        replies(None, None, None)
        for _ in range(3):
            server.chat("?", 502)
        assert server.send(path="/health") == (503, {"status": "down"})
        replies("Rome", "Rome", "Rome")
        assert (text_of(server.chat("?")), server.send(path="/health")[0]) == ("Rome", 200)


def test_calls_in_flight_follow_the_clients_and_the_providers_429s(project, endpoint, trio):
    project.config |= {"k": 1, "holdout": 0}
    trio()
    release = threading.Event()

    async def limited(call):
        if endpoint.busy > most:
            return refusal(429, "Too many at once")
        await wait_for(release)
        await asyncio.sleep(0.02)
        return "Done"

    endpoint.script, most = limited, 300
    with served(project.out) as server:
        with ExitStack() as stack:
            connections = crowd(server, stack, 300)
            wait_until(lambda: endpoint.busy == 300, 30)
            release.set()
            assert {each.getresponse().status for each in connections} == {200}
        endpoint.reset()
        most = 10
        with ExitStack() as stack:
            assert {each.getresponse().status for each in crowd(server, stack, 200)} == {200}
        assert len(endpoint.calls) < 500
        endpoint.reset()
        endpoint.script = lambda call: refusal(429, "Later", {"Retry-After": "40"})
        for _ in range(2):
            with server.openai as client, pytest.raises(openai.RateLimitError) as refused:
                client.chat.completions.create(**HI)
            assert 30 < int(refused.value.response.headers["Retry-After"]) <= 40
        assert len(endpoint.calls) == 1


def test_requests_that_outlast_the_stop_get_an_error(project, endpoint, trio):
    project.config |= {"k": 1, "holdout": 0}
    trio()
    endpoint.script = lambda call: (
        stream(call, [chunk(content="One"), asyncio.Future]) if call.body.get("stream") else hang(call)
    )
    with served(project.out, stop_timeout=0.1) as server, ThreadPoolExecutor(1) as thread, server.openai as client:
        whole = thread.submit(server.chat, "Hi", 503)
        next(chunks := client.chat.completions.create(**HI, stream=True))
        wait_until(lambda: len(endpoint.calls) == 2)
        server.stop()
        assert whole.result()["error"]["code"] == "stopping"
        with pytest.raises(openai.APIError, match="server stopped"):
            list(chunks)


def test_lateness_follows_a_members_own_times_and_the_requests_length():
    quick, slow = Pace([1.0] * 50), Pace([20.0] * 50)
    assert (quick.deadlines(0, ()).late, slow.deadlines(0, ()).late) == (1.25, 25)
    assert slow.deadlines(0, [Peer(1, 1, 1)]).late == 25
    assert quick.deadlines(0, [Peer(80, 80, 4)]).overdue > 80  # the other's reply shows that the request is long
    for _ in range(2):
        quick.add(8)
    assert quick.deadlines(0, ()).late == 10


def test_a_lone_member_that_says_nothing_is_not_healthy(monkeypatch):
    clock = SimpleNamespace(now=time.monotonic())
    monkeypatch.setattr(vitals, "time", SimpleNamespace(monotonic=lambda: clock.now))
    signs = Vitals([1.0] * 50)
    signs.sent(clock.now)
    assert signs.state == "ok"
    clock.now += 5
    assert signs.state == "failing"
    for _ in range(3):
        signs.failed(counts=True)
    assert signs.state == "down"
    clock.now += 60  # with no traffic, so that a load balancer tries it again
    assert signs.state == "failing"


@pytest.mark.parametrize("weights", [[1, 1, 1], [2, 1, 1, 1], [1, 1, 3], [3, -1, 2, 1]])
def test_a_vote_that_stands_without_a_member_is_the_same_whatever_that_member_says(weights):
    route, stood = Route(list("abcd")[: len(weights)], weights), 0
    for late, ballots in itertools.product(route.members, itertools.product(["x", "y", None], repeat=len(weights))):
        every = dict(zip(route.members, ballots, strict=True))
        decision = route.resume(every | {late: None})
        if route.stands(decision, {name: every[name] for name in decision.asked if name != late}):
            stood += late in decision.asked
            assert route.resume(every).answer == decision.answer
    assert stood


def test_only_a_reply_that_is_sure_to_win_is_final():
    cascade, vote = Route(["a", "b"], kind="cascade", stops=[0.5]), Route(["a", "b", "c"], [1, 1, 3], [None, 2])
    assert not cascade.is_final("a", {})
    assert cascade.is_final("b", {"a": "a", Read("a"): 0.1})
    assert not vote.is_final("c", {"a": "x", "b": "y"})  # it may give no answer
    assert cascade.resume({"a": "a", Read("a"): 0.6}) == Decision("a", "a", ["a"])
