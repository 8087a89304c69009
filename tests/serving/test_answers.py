"""What a client gets, for each way of picking a reply."""

from dataclasses import replace

import openai
import pytest
from aiohttp import web

from esel.api.outputs import write_result
from esel.core.errors import InputError
from esel.core.policy import Policy, Route
from esel.core.result import Shipped
from esel.serving.checker import CheckerFlags
from esel.serving.plan import open_system
from tests.support.commands import invoke
from tests.support.endpoint import completion, refusal
from tests.support.judging import fair, judged_project, replaying
from tests.support.reports import finish
from tests.support.serving import served, text_of
from tests.support.tables import random_scores

CHECKS = """
import os, time

def passes(answer, task):
    if answer == "raise":
        raise KeyError("a hidden test")
    if answer == "exit":
        os._exit(3)
    if answer == "hang":
        time.sleep(60)
    return float(answer[1:]) if answer[0] == "=" else answer == task["question"].upper()
"""


def test_a_vote_asks_no_more_members_than_it_needs_and_sums_their_usage(project, endpoint, trio):
    for model in project.config["models"].values():
        model["price"] = {"input": 100, "output": 1000}
    members, replies = trio()
    with served(project.out) as server:
        assert "served as a vote" in server.about["notes"][0]
        replies("Paris.", "<think>Rome?</think> paris", "Rome")
        endpoint.latency, endpoint.most_busy = 0.05, 0
        reply = server.chat("Capital?")
        assert (text_of(reply), reply["usage"]["total_tokens"], endpoint.most_busy) == ("Paris.", 26, 2)
        assert reply["esel"] == {
            "method": "vote",
            "member": members[0],
            "answer": "paris",
            "asked": members[:2],
            "failed": [],
            "calls": 2,
            "cost": 0.008,
            "ignored": [],
        }
        assert {key: value for key, value in endpoint.calls[0].body.items() if key != "model"} == {
            "messages": [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Q: Capital?"}],
            "temperature": 0,
            "max_tokens": 16,
        }
        replies("Paris", "Rome!", "rome")
        reply = server.chat("Capital?")
        assert (text_of(reply), reply["esel"]["asked"], reply["usage"]["prompt_tokens"]) == ("Rome!", members, 30)


def test_votes_are_on_what_the_grader_reads(project, trio):
    project.config |= {"grader": {"type": "numeric", "gold": "gold", "marker": "Answer:"}, "on_truncation": "miss"}
    members, replies = trio()
    with served(project.out) as server:
        replies("Answer: 7", "First 7.\nAnswer: 1,000", "Answer: 1000.0")
        assert server.chat("Sum?")["esel"]["member"] == members[1]
        replies(*[lambda call: completion("Answer: 1", "length")] * 2, "Answer: 12")
        assert text_of(server.chat("Sum?")) == "Answer: 12"
        replies(None, "Who knows?", "Not I.")
        reply = server.chat("Sum?")
        assert (text_of(reply), reply["esel"]["answer"]) == ("Who knows?", None)


def test_the_official_client_works_streaming_and_not(project, trio):
    _, replies = trio()
    replies(*[lambda call: completion("Línea 1\n\ndata: 二", "length", reasoning_content="Hm.")] * 3)
    with served(project.out) as server, openai.OpenAI(base_url=server.url, api_key="none", max_retries=0) as client:
        (model,) = client.models.list()
        assert client.models.retrieve(model.id).id == "out"
        asked = {"model": model.id, "messages": [{"role": "user", "content": "Hi"}]}
        whole = client.chat.completions.create(**asked, temperature=1)
        type(whole).model_validate(whole.to_dict())
        assert (whole.choices[0].message.content, whole.choices[0].finish_reason) == ("Línea 1\n\ndata: 二", "length")
        assert (whole.choices[0].message.reasoning_content, whole.esel["ignored"]) == ("Hm.", [])
        chunks = list(client.chat.completions.create(**asked, stream=True, stream_options={"include_usage": True}))
        assert "".join(c.choices[0].delta.content or "" for c in chunks[:-1]) == whole.choices[0].message.content
        assert (chunks[-2].choices[0].finish_reason, chunks[-1].usage) == ("length", whole.usage)
        assert all(chunk.choices for chunk in client.chat.completions.create(**asked, stream=True))
        with pytest.raises(openai.BadRequestError) as refused:
            client.chat.completions.create(**asked, n=2)
        assert refused.value.param == "n"


def test_a_failing_member_is_skipped_and_named(project, endpoint, trio):
    members, replies = trio()
    with served(project.out, timeout=0.3) as server:
        replies(None, "Rome", "Rome")
        reply = server.chat("Capital?")
        assert (text_of(reply), reply["esel"]["failed"]) == (
            "Rome",
            [{"member": members[0], "error": "HTTP 500: broken"}],
        )
        assert (len(endpoint.calls), server.send(path="/health")) == (4, (200, {"status": "degraded"}))
        metrics = server.send(path="/metrics")[1]
        assert f'esel_member_failures_total{{member="{members[0]}"}} 1.0' in metrics
        assert 'esel_request_seconds_bucket{le="600.0"} 1.0' in metrics
        assert f'esel_member_wins_total{{member="{members[1]}"}} 1.0' in metrics
        assert 'esel_requests_total{status="200"} 1.0' in metrics

        attempts = iter([refusal(503, "a moment"), "Paris"])
        replies(lambda call: next(attempts), "Paris", "Rome")
        assert server.chat("Capital?")["esel"]["failed"] == []
        assert server.send(path="/health") == (200, {"status": "ok"})

        replies(None, None, None)
        assert server.chat("Capital?", 502, stream=True)["error"]["message"].count("broken") == 3
        replies(*[lambda call: refusal(400, "maximum context length")] * 3)
        assert server.chat("Capital?", 400)["error"]["code"] == "context_length_exceeded"
        endpoint.latency = 5
        assert "no reply within 0.3 s" in server.chat("Capital?", 502)["error"]["message"]


def test_a_policy_is_played_by_the_requests_group(project, endpoint, trio):
    project.tasks = [task | {"lang": "en"} for task in project.tasks]
    project.config["fields"] = {"group": "lang"}
    (a, b, c), replies = trio()
    policy = Policy(Route([a, b, c], [1, 1, 3], [None, 2]), [Route([c], [1], groups=["th", "7"])])
    write_result(project.out, replace(project.run(), policy=policy), project.workload())
    with served(project.out) as server:
        replies("x", "x", "y")
        assert server.chat("?")["esel"]["asked"] == server.chat("?", fields={"lang": "en"})["esel"]["asked"] == [a, b]
        for fields in ({"lang": "th"}, {"group": "th"}, {"group": 7}):
            assert server.chat("?", fields=fields)["esel"]["asked"] == [c]
        replies("x", "z", "y")
        assert text_of(server.chat("?")) == "y"


def test_a_checker_makes_it_a_cascade(project, trio):
    (project.folder / "checks.py").write_text(CHECKS)
    order, replies = trio()

    def ask(*texts):
        replies(*texts)
        reply = server.chat("yes")
        return text_of(reply), reply["esel"]["asked"], reply["esel"]["accepted"], reply["esel"]["failed"]

    with served(project.out, checker="checks:passes", checker_timeout=0.5) as server:
        assert ask("YES", "no", "no") == ("YES", order[:1], True, [])
        assert ask("no", "<think>no</think>YES", "no")[:3] == ("<think>no</think>YES", order[:2], True)
        assert ask("=0.2", "=0.7", "=0.1") == ("=0.7", order, False, [])
        *_, accepted, failed = ask("raise", "exit", "hang")
        assert not accepted
        assert [each["error"] for each in failed] == [
            "raised an exception",
            "exited with status 3",
            "timed out after 0.5 s",
        ]
        assert ask(None, "YES", "no")[:3] == ("YES", order[:2], True)


def test_the_code_checker_runs_a_requests_tests_confined(project, trio):
    project.tasks = [task | {"test": "assert double(1) == 2"} for task in project.tasks]
    members, replies = trio()
    (notes := project.folder / "notes").write_text("mine")
    right = "def double(n):\n    return 2 * n\n"
    with served(project.out, checker="code") as server:
        replies(*[f"import os\nos.remove({str(notes)!r})\n{right}"] * 3)
        fields = {"test": "assert double(2) == 4"}
        assert not server.chat("Double it", fields=fields)["esel"]["accepted"]
        replies(right.replace("2 *", "3 *"), right, right.replace("2 *", "3 *"))
        reply = server.chat("Double it", fields=fields)
        assert (text_of(reply), reply["esel"]["accepted"], reply["esel"]["asked"][-1]) == (right, True, members[1])
        assert "'test'" in server.chat("Double it", status=400)["error"]["message"]
    assert notes.read_text() == "mine"


@pytest.mark.parametrize("by_function", [False, True])
def test_a_judge_picks_among_a_judged_committee(tmp_path, endpoint, by_function):
    scores = random_scores(0, 4, 12)
    endpoint.script, project = replaying(fair(scores)), judged_project(tmp_path, endpoint.url, scores.shape, k=3)
    project.config["judge"] |= {"reference": "gold", "criteria": "Be fair."}
    if by_function:
        rule = f"S = {scores.tolist()}\ndef judge(task, a, b):\n    t = int(task['question'][5:])\n"
        (tmp_path / "referee.py").write_text(rule + "    return S[int(a[4])][t] - S[int(b[4])][t]\n")
        project.config["judge"] = "referee:judge"
    rows = [int(name[-1]) for name in finish(project).result.committee]
    with served(project.out) as server:
        for task in range(12):
            reply = server.chat(f"Say #{task}")
            assert text_of(reply) == f"Row {max(rows, key=lambda row: scores[row, task])} on task {task}"
            assert (reply["esel"]["calls"], reply["usage"]["total_tokens"]) == (7, 39 if by_function else 91)
        if not by_function:
            endpoint.script = replaying(lambda call: "I cannot say.")
            reply = server.chat("Say #0")
            assert (reply["esel"]["member"], reply["esel"]["failed"][0]["member"]) == (f"m0/p{rows[0]}", "the judge")


@pytest.mark.parametrize("is_member", [True, False])
def test_the_best_single_candidate_is_served_where_it_beat_the_vote(project, endpoint, is_member):
    project.config |= {"k": 2, "include": ["m0/p" if is_member else "m1/p", "m2/p"]}
    result = finish(project).result
    assert ("m0/p" in result.committee) == is_member
    figures = Shipped(100, True, [0.5, 0.6], "m0/p", [0.7, 0.7])
    write_result(project.out, replace(result, shipped=figures), project.workload())
    endpoint.script = lambda call: call.model
    with served(project.out) as server:
        assert (server.about["members"], "did better alone" in server.about["notes"][0]) == (["m0/p"], True)
        reply = server.chat("Say #1")
        assert (text_of(reply), reply["esel"]["asked"]) == ("m0", ["m0/p"])
    with served(project.out, config=project.write()) as server:
        assert server.about["members"] == (["m0/p"] if is_member else result.committee)
        assert any("is worse than m0/p alone" in note for note in server.about["notes"]) != is_member
    (project.folder / "checks.py").write_text(CHECKS)
    with served(project.out, checker="checks:passes") as server:
        assert server.about["members"] == result.committee


@pytest.mark.parametrize("in_config", [False, True])
@pytest.mark.parametrize("is_good", [True, False])
def test_a_checker_is_measured_before_it_is_served(project, endpoint, in_config, is_good):
    (project.folder / "own.py").write_text(f"def ok(answer, task): return ('It is' in answer) == {is_good}")
    project.tasks = [{"id": n, "question": f"Say #{n}", "gold": str(n)} for n in range(60)]
    project.config |= {"holdout": 0.5, "holdout_members": "all", "holdout_budget": "100%"}
    project.config |= {"checker": {"type": "python", "function": "own:ok"}} if in_config else {}
    result = finish(project).result
    endpoint.reset()
    with served(project.out, **{} if in_config else {"checker": "own:ok"}) as server:
        assert (server.about["method"] == "cascade", endpoint.calls) == (is_good, [])
        if is_good and not in_config:
            assert (
                f"{result.holdout.tasks} held-out tasks, the cascade with own:ok gets {result.holdout.value:.1%}"
                in str(server.about)
            )
    if not in_config:
        (project.folder / "tasks.jsonl").unlink()
        said = invoke("serve", project.out, "--checker", "own:ok", code=2).stderr
        assert "cannot be tried on the run's replies" in " ".join(said.split())


@pytest.mark.parametrize("is_good", [True, False])
def test_a_checker_that_needs_replies_which_were_not_bought_is_not_served(project, endpoint, is_good):
    """The check stops at a task's first right reply, so nothing shows what follows when a checker rejects that."""
    (project.folder / "own.py").write_text(f"def ok(answer, task): return ('It is' in answer) == {is_good}")
    project.tasks = [{"id": n, "question": f"Say #{n}", "gold": str(n)} for n in range(60)]
    project.config |= {"holdout": 0.5, "holdout_budget": "100%"}
    finish(project)
    if is_good:
        assert open_system(project.out, None, CheckerFlags("own:ok"))[0].method == "cascade"
    else:
        with pytest.raises(InputError, match=r"needs replies that were not bought.*holdout_members: all"):
            open_system(project.out, None, CheckerFlags("own:ok"))


def test_a_checker_is_measured_on_the_replies_that_members_gave_before_a_rename(project, endpoint):
    (project.folder / "own.py").write_text("def ok(answer, task): return 'It is' not in answer")
    project.tasks = [{"id": n, "question": f"Say #{n}", "gold": str(n)} for n in range(60)]
    project.config |= {"holdout": 0.5, "holdout_members": "all", "holdout_budget": "100%"}
    first = finish(project).result.committee[0].partition("/")[0]
    project.config["models"]["renamed"] = project.config["models"].pop(first)
    finish(project)
    with served(project.out, checker="own:ok") as server:
        assert server.about["method"] != "cascade"


def test_a_cascade_stops_on_confidence_and_needs_a_source_of_signals(project, endpoint, trio, with_policy):
    def sure(logprob):
        def script(call):
            choice = {"message": {"content": "So."}, "logprobs": {"content": [{"logprob": logprob}]}}
            return web.json_response({"choices": [choice if call.body["logprobs"] else {}]})

        return script

    (a, b, _), replies = trio()
    with_policy(Policy(Route([a, b], kind="cascade", stops=[-0.5])))
    assert "confidence: logprobs" in " ".join(invoke("serve", project.out, code=2).stderr.split())
    project.config["confidence"] = "logprobs"
    with served(project.out, config=project.write()) as server:
        for logprob, asked in ((-0.4, [a]), (-0.6, [a, b])):
            replies(*[sure(logprob)] * 3)
            assert server.chat("?")["esel"]["asked"] == asked
