"""Real Inspect tasks, in Inspect itself, against scripted models on loopback."""

import importlib.util
import json
import os
import signal
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

import esel
from esel.core.budget import as_dollars
from esel.core.calls import Answer
from esel.core.errors import EselError, InputError
from esel.live.stored import as_stored
from esel.serving.checker import CheckerFlags
from esel.serving.plan import open_system
from esel.store.ledger import Ledger
from tests.support.commands import answer, invoke
from tests.support.endpoint import completion, refusal
from tests.support.inspect_tasks import InspectProject, agent, cells, solves
from tests.support.projects import family, survivors, wait_until

A_CALL = 0.00012
READ_LOGS = """
import json, sys
from inspect_ai.log import list_eval_logs, read_eval_log
logs = list(map(read_eval_log, list_eval_logs(sys.argv[1])))
assert all(log.status != "started" for log in logs)
found = [(log.eval.model, s.id, s.scores["includes"].value, [m.role for m in s.messages]) for log in logs
         for s in log.samples or () if not s.error]
print(json.dumps(found))
"""


@pytest.fixture
def endpoint(serve):
    return serve(agent)


def test_six_models_for_a_quarter_of_the_grid_under_a_dollar_cap_across_a_kill(tmp_path, serve):
    endpoint = serve(agent, latency=0.2)
    project = InspectProject(tmp_path, endpoint.url, models=6, samples=200)
    cap = 6 * 200 * 2 * A_CALL / 4
    project.config |= {"k": 2, "budget": f"${cap:.4f}"}
    killed = project.start()
    wait_until(lambda: endpoint.paid >= 150 or killed.poll() is not None)
    assert killed.poll() is None, killed.communicate()
    processes = family(killed)
    os.killpg(killed.pid, signal.SIGKILL)
    killed.communicate()
    assert not survivors(processes)
    ((recorded,),), before = project.ask("SELECT count(*) FROM answers"), endpoint.paid

    ended = project.cli("--json")
    assert ended.returncode == 0, ended.stderr
    result = json.loads(ended.stdout)
    assert sorted(result["committee"]) == ["m0", "m1"]
    assert result["holdout"]["tasks"] >= 10
    assert not any("starts again" in each for each in result["warnings"])
    assert endpoint.most_busy >= 16
    assert recorded >= 80
    assert endpoint.paid_again <= before - recorded
    assert 0.6 * cap < endpoint.paid * A_CALL <= result["dollars"]["spent"] + 1e-9 <= cap + 1e-9
    assert len(cells(endpoint)) <= 6 * 200 / 4

    read = subprocess.run([sys.executable, "-c", READ_LOGS, project.out / "logs"], capture_output=True, check=True)
    logged = json.loads(read.stdout)
    assert all(roles == ["user", "assistant", "tool", "assistant"] for *_, roles in logged)
    grades = {(model.removeprefix("esel/"), int(name[1:])): value == "C" for model, name, value, _ in logged}
    assert grades == {cell: solves(*cell) for cell in grades}

    rows = answer("answers", project.out, "--outcome", "right", "--outcome", "wrong")["answers"]
    marked = {(row["candidate"], int(row["task"][1:])): row["outcome"] == "right" for row in rows}
    assert len(marked) > 150
    assert marked.items() <= grades.items()
    assert all(row["reply"].startswith("It has code") and row["gold"].startswith("code") for row in rows)
    assert "m0" in invoke("status", project.out).stdout
    assert "m0" in (project.out / "report.html").read_text()

    paid = endpoint.paid
    assert esel.run(project.write(), out=project.out).committee == result["committee"]
    assert endpoint.paid == paid
    system, _ = open_system(project.out, project.write(), CheckerFlags())
    assert {"m0", "m1"} <= system.setup.pairings.keys()


@pytest.mark.parametrize("configs_limit", [16, 8000])
def test_a_reply_that_passed_its_limit_raises_the_worst_case_of_later_commands(tmp_path, endpoint, configs_limit):
    """The task may set a lower limit than the config."""
    project = InspectProject(tmp_path, endpoint.url, samples=2)
    project.config |= {"budget": "$1", "sampling": {"max_tokens": configs_limit}}
    workload = project.workload()
    ask = SimpleNamespace(messages=[], sampling={"max_tokens": 16}, epoch=1, is_scoring=False)
    calls = {
        name: workload.inner_call(workload.call(row, 0), SimpleNamespace(model=name, **vars(ask)), {})
        for row, name in enumerate(workload.problem.candidates)
    }
    with closing(Ledger(tmp_path / "ledger.sqlite")) as ledger:
        with ledger.transaction():
            for name, tokens in {"m0": 5000, "m1": 10}.items():
                ledger.add_answer(calls[name].key, calls[name].buyer, Answer("code", output_tokens=tokens))
        later = as_stored(ledger, workload)
    assert as_dollars(later.pricing["m0"].worst(calls["m0"])) >= 0.01
    assert later.pricing["m1"].worst(calls["m1"]) == workload.pricing["m1"].worst(calls["m1"])


def test_a_share_counts_samples_and_another_scorer_is_free(tmp_path, endpoint):
    project = InspectProject(tmp_path, endpoint.url, models=4, samples=40)
    project.config |= {"budget": "25%", "holdout": 0}
    result = project.run()
    assert 36 <= len(cells(endpoint)) <= 40
    assert (result.calls.spent, result.calls.grid, result.calls.cap) == (endpoint.paid, 320, 80)
    assert sum(each.answered for each in result.candidates) == len(cells(endpoint))
    assert sum(each.solved for each in result.candidates) == sum(solves(*cell) for cell in cells(endpoint))

    endpoint.reset()
    project.source = project.source.replace('target=f"code {n * 7}."', 'target="code"')
    again = project.run()
    assert not endpoint.calls
    assert sum(each.solved for each in again.candidates) == sum(each.answered for each in result.candidates)


@pytest.mark.slow
def test_a_sample_that_is_taken_up_again_counts_once_in_a_share(tmp_path, serve):
    def script(call):
        if call.task % 10 == 7 and call.key not in failed:
            failed.add(call.key)
            return refusal(503, "Try later.")
        return refusal(401, "Bad key.") if is_down and endpoint.paid > 70 else agent(call)

    endpoint, failed, is_down = serve(script, latency=0.05), set(), True
    project = InspectProject(tmp_path, endpoint.url, models=4, samples=80)
    project.config["budget"] = "25%"
    for model in project.config["models"].values():
        model["retries"] = 0
    with pytest.raises(EselError, match="Bad key"):
        project.run()
    is_down = False
    result = project.run()
    assert 65 <= len(cells(endpoint)) <= 80
    assert endpoint.paid_again == 0
    assert not any("starts again" in each for each in result.warnings)


def test_a_count_caps_the_calls_and_a_sample_that_it_cuts_short_is_unknown(tmp_path, serve):
    def endless_but_for_m0(call):
        call.body["messages"] = call.body["messages"][: None if call.model == "m0" else 1]
        return agent(call)

    endpoint = serve(endless_but_for_m0)
    project = InspectProject(tmp_path, endpoint.url)
    project.config |= {"budget": 30, "holdout": 0, "on_error": "miss"}
    result = project.run()
    assert 25 <= len(endpoint.calls) == result.calls.spent <= 30
    assert {each.name: each.answered for each in result.candidates}["m1"] == 0
    assert any("had not ended" in each and "for m1" in each for each in result.warnings), result.warnings


def test_a_scorers_model_is_under_the_cap_or_is_refused_and_is_no_part_of_a_policys_cost(tmp_path, serve):
    def script(call):
        if call.model == "gpt-4o":
            return completion(f"GRADE: {'I' if 'code 70000' in call.text else 'C'}", tokens=10, read=1000)
        call.body["model"] = "m0" if call.task % 2 == 0 else "m1"  # so that both are nearly always right
        return agent(call)

    endpoint = serve(script)
    project = InspectProject(tmp_path, endpoint.url, samples=12)
    project.source = project.source.replace("includes())", 'model_graded_qa(model="openai/gpt-4o"), epochs=Epochs(2))')
    project.config["models"]["m0"]["price"] = {"input": 10, "output": 20}
    project.config |= {"objective": "cost", "holdout": 0}
    with pytest.raises(InputError, match="calls the model gpt-4o, which the config does not have"):
        project.run()
    assert not any(call.model == "gpt-4o" for call in endpoint.calls)

    project.config["models"]["grader"] = {**project.section, "model": "gpt-4o"}
    project.config["exclude"] = ["grader"]
    result = project.run()
    usage = {each.name: each for each in result.models}
    assert usage["grader"].calls == sum(call.model == "gpt-4o" for call in endpoint.calls) == 2 * 12 * 2
    assert usage["grader"].dollars == pytest.approx(48 * 0.00102)
    assert result.committee == ["m1"]
    assert next(each.cost for each in result.tradeoffs if each.chosen) == pytest.approx(2 * A_CALL)


def test_a_scorers_model_that_fails_is_named(tmp_path, serve):
    endpoint = serve(lambda call: refusal(400, "No.") if call.model == "gpt-4o" else agent(call))
    project = InspectProject(tmp_path, endpoint.url)
    project.source = project.source.replace("includes())", 'model_graded_qa(model="openai/gpt-4o"))')
    project.config["models"]["grader"] = {**project.section, "model": "gpt-4o"}
    project.config |= {"exclude": ["grader"], "schedule": "rounds"}
    with pytest.raises(InputError, match="the task's call to grader failed: HTTP 400"):
        project.run()


def test_a_failed_call_or_a_crashed_tool_leaves_its_sample_unknown(tmp_path, serve):
    endpoint = serve(lambda call: refusal(400, "No.") if (call.model, call.task) == ("m0", 3) else agent(call))
    project = InspectProject(tmp_path, endpoint.url, samples=20)
    project.source = project.source.replace('return f"code', 'assert number != 4\n        return f"code')
    project.config["holdout"] = 0
    records = {each.name: each for each in project.run().candidates}
    assert (records["m0"].unknown, records["m0"].answered) == (2, 18)
    assert records["m1"].unknown == solves("m1", 4)


@pytest.mark.slow
def test_a_sample_that_spends_its_time_in_a_queue_is_no_miss(tmp_path, serve):
    project = InspectProject(tmp_path, serve(agent, latency=0.4).url, models=1, samples=16)
    project.source = project.source.replace("includes())", "includes(), time_limit=4, max_samples=16)")
    project.source = project.source.replace('target=f"code {n * 7}."', 'target="code"')
    project.config["models"]["m0"]["concurrency"] = 1
    project.config["holdout"] = 0
    (record,) = project.run().candidates
    assert record.solved == record.answered > 0
    assert project.ask("SELECT 1 FROM failures WHERE message LIKE '%ran out of time%'")


def test_a_dry_run_counts_samples_and_calls_nothing(tmp_path, endpoint):
    project = InspectProject(tmp_path, endpoint.url)
    project.config |= {"inspect": {"task": "task.py", "args": {"samples": 50}}, "budget": "30%"}
    plan = esel.dry_run(project.write())
    assert (plan.grid, plan.unit, plan.calls.ceiling, plan.calls_unit) == (100, "sample", 30, "sample")
    assert plan.dollars.ceiling is None
    assert plan.prompt.messages[0]["content"].startswith("What is in locker #")
    assert not endpoint.calls


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tasks": "tasks.jsonl", "prompts": {"a": "b"}}, "Remove tasks, prompts"),
        ({"budget": "5min"}, "with inspect, give dollars"),
        ({"inspect": "lost.py@lockers"}, "there is no file .*lost.py"),
    ],
)
def test_mistakes_are_named(tmp_path, change, message):
    project = InspectProject(tmp_path, "http://127.0.0.1:1/v1")
    project.config |= change
    with pytest.raises(InputError, match=message):
        project.workload()


def test_a_plain_install_is_told_of_the_extra(tmp_path, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "inspect_ai" else find(name))
    with pytest.raises(InputError, match=r"inspect: this needs Inspect AI.*\[inspect\]"):
        InspectProject(tmp_path, "http://127.0.0.1:1/v1").workload()
