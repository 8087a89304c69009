"""From a log to a served policy. The logs, and what the models say, are synthetic."""

import asyncio
import json
from collections import Counter
from dataclasses import replace

import pytest
import yaml

from esel.core.errors import InputError
from esel.core.inputs.traffic import sample_model
from esel.live.workloads.from_config import ConfigWorkload
from tests.support import traffic
from tests.support.commands import invoke
from tests.support.endpoint import completion
from tests.support.logs import write
from tests.support.reports import esel_json
from tests.support.serving import served, text_of
from tests.support.traffic import START, Exchange, litellm, user

TOPICS = ["How do I reset the password of my account", "Work out the tax that is owed on this invoice"]
TOOL = {"type": "function", "function": {"name": "look_up", "parameters": {"type": "object", "properties": {}}}}
CALL = {"id": "c1", "type": "function", "function": {"name": "look_up", "arguments": "{}"}}
SYSTEM = {"role": "system", "content": "Help our customers."}


def month(count):
    """It spans 15 days."""
    return [
        Exchange(
            f"r{n}",
            [SYSTEM, user(f"{TOPICS[n % 2]}, #{n}?")],
            "big is good",
            time=START + n * 15 * 86400 / (count - 1),
            seconds=0.2,
            tokens=(100 + n % 7, 3 + n % 5),
            settings={"temperature": 0.3, "max_tokens": 50},
        )
        for n in range(count)
    ]


def started(tmp_path, records, *flags, models=None, judge=None):
    """Its models and its judge are then edited, and nothing else."""
    out = tmp_path / "esel.yaml"
    written = esel_json("init", write(tmp_path / "log.jsonl", records), "--out", out, *flags)
    config = yaml.safe_load(out.read_text())
    for name, model in (models or {}).items():
        config["models"][name] = config["models"].get(name, {"backend": "openai", "model": name}) | model
    config["judge"] |= {"price": 0} | (judge or {})
    out.write_text(yaml.safe_dump(config))
    return written, config, out


def test_a_log_becomes_a_cheaper_served_policy_that_can_be_checked(tmp_path, endpoint, cluster):
    async def reply(call):
        if call.model == "judge":
            first, second = (" is good" in part for part in call.text.split("<answer-")[1:])
            return "TIE" if first == second else "A" if first else "B"
        await asyncio.sleep(1.3 if call.model == "slow" else 0)
        is_good = call.model != "low" or TOPICS[0] in call.text
        return completion(f"{call.model} is {'good' if is_good else 'poor'}", read=100)

    def priced(dollars, **more):
        return {"base_url": endpoint.url, "price": {"input": dollars, "output": dollars}, **more}

    endpoint.script = reply
    models = {"big": {"base_url": endpoint.url}, "low": priced(1), "slow": priced(0.1, concurrency=256)}
    *_, out = started(tmp_path, list(map(litellm, month(300))), models=models, judge=priced(0.1, model="judge"))
    result = esel_json("run", out)
    holdout, folder = result["holdout"], tmp_path / "runs" / "esel"
    assert (result["verdict"], sorted(result["committee"])) == ("ship", ["big/logged", "low/logged"])
    assert (holdout["value"], holdout["cost"]) == (0.5, pytest.approx(0.00063, rel=0.2))
    assert Counter(call.model for call in endpoint.calls)["big"] <= 12
    asked = next(call.body for call in endpoint.calls if call.model == "low")
    assert (asked["messages"][:-1], asked["temperature"], asked["max_tokens"]) == ([SYSTEM], 0.3, 50)
    assert "system: Help our customers.\n\nuser: " in next(
        call.text for call in endpoint.calls if call.model == "judge"
    )

    with served(folder, log=(log := tmp_path / "served.jsonl")) as server:
        texts = [text_of(server.chat([SYSTEM, user(f"{TOPICS[n % 2]}, #{n}?")])) for n in range(1000, 1080)]
    assert texts == ["low is good", "big is good"] * 40
    assert esel_json("check", folder, log)["verdict"] == "holds"
    again = esel_json("init", log, "--out", tmp_path / "again.yaml")["log"]
    assert (again["requests"], again["known"], again["models"]) == (80, 40, {"low": 40, "big": 40})
    cheap = [line for line in map(json.loads, log.read_text().splitlines()) if line["model"] == "low"]
    again = esel_json("init", write(tmp_path / "cheap.jsonl", cheap), "--out", tmp_path / "cheap.yaml")["log"]
    assert (again["baseline"], again["requests"], again["known"]) == ("big", 40, 0)


@pytest.mark.parametrize(
    ("logged", "flags", "baseline", "known"),
    [("big", [], "big", 10), (None, [], "low", 30), (None, ["--model", "big"], "big", 10), ("old", [], "old", 0)],
)
def test_esels_own_log_is_sampled_whole_whatever_the_baseline(tmp_path, logged, flags, baseline, known):
    own = {"esel_log": 1, "baseline": logged}
    calls = [replace(each, model="low" if n % 4 else "big") for n, each in enumerate(month(40))]
    written, config, _ = started(tmp_path, [traffic.pair(each) | own for each in calls], *flags)
    assert (config["baseline"], written["tasks"], written["log"]["known"]) == (baseline, 40, known)
    with pytest.raises(InputError, match="no request is to 'bgi'"):
        sample_model([tmp_path / "log.jsonl"], 10, "bgi")


def test_the_config_has_the_logs_model_replies_and_figures(tmp_path):
    calls = month(40)
    calls[0] = replace(calls[0], reply=None, calls=[CALL], tools=[TOOL], settings={"max_completion_tokens": 90_000})
    calls += [
        replace(calls[1], id="f", failed=True),
        replace(calls[1], id="c", cached=True),
        replace(calls[1], model="m"),
    ]
    written, config, out = started(tmp_path, list(map(litellm, calls)))
    assert (config["baseline"], config["objective"], config["volume"]) == ("big", "cost", 80)
    assert config["max_latency"] == "1s"
    assert config["models"]["big"]["price"] == {"input": 10, "output": 30}
    assert (written["log"]["left_out"], written["log"]["models"]) == ({"failed": 1, "cached": 1}, {"big": 40, "m": 1})
    assert "to every model and judge that" in " ".join(written["notes"])
    assert not any("Before it can run" in each for each in written["warnings"])
    assert {(tmp_path / f"esel.{kind}.jsonl").stat().st_mode & 0o777 for kind in ("tasks", "known")} == {0o600}

    workload = ConfigWorkload(out, {})
    column = [task.id for task in workload.problem.tasks].index("r0")
    answer, request = workload.known[0, column], workload.call(0, column).request()
    assert (len(workload.known), answer.as_text, answer.output_tokens) == (40, json.dumps([CALL]), 3)
    assert (workload.cost_now(0, answer), answer.seconds) == (calls[0].cost, pytest.approx(0.2))
    assert (request.messages, request.sampling) == (calls[0].messages, {"tools": [TOOL], "max_tokens": 90_000})
    assert workload.pricing["big"].worst(workload.call(0, column)) > 90_000 * 30 * 1000


def test_requests_that_differ_only_in_their_settings_are_bought_apart(tmp_path):
    calls = [replace(month(2)[0], id=f"r{n}", settings={"temperature": n}) for n in range(2)] + month(30)[2:]
    *_, out = started(tmp_path, list(map(litellm, calls)))
    assert len(set(ConfigWorkload(out, {}).candidates[0].rendering.keys)) == 30
    tasks = tmp_path / "esel.tasks.jsonl"
    tasks.write_text(tasks.read_text().replace('"temperature": 1}', '"n": 9}'))
    with pytest.raises(InputError, match="cannot set 'n'"):
        ConfigWorkload(out, {})


def test_a_judge_that_names_no_input_is_shown_the_conversation_and_no_image(tmp_path):
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}
    calls = [replace(each, messages=[user([{"type": "text", "text": f"See {each.id}"}, image])]) for each in month(20)]
    _, config, out = started(tmp_path, list(map(litellm, calls)))
    del config["judge"]["input"]
    out.write_text(yaml.safe_dump(config))
    shown = ConfigWorkload(out, {}).judge.blank_call(0, 2).request().messages[0]["content"]
    assert ("user: See r" in shown, "\n[image_url]\n" in shown, "AAAA" in shown) == (True, True, False)


@pytest.mark.parametrize(
    ("shape", "baseline", "known"), [(traffic.fine_tuning, "current", 9), (traffic.batch_input, "org/a:b", 0)]
)
def test_a_log_may_lack_a_model_or_replies(tmp_path, shape, baseline, known):
    records = [shape(replace(each, model="org/a:b")) for each in month(30)]
    written, config, out = started(tmp_path, records, "--sample", 9, models={baseline: {"price": 0}})
    assert (config["baseline"], "volume" in config, written["tasks"]) == (baseline, False, 9)
    assert len(ConfigWorkload(out, {}).known) == known


def test_no_file_is_overwritten(tmp_path):
    log = write(tmp_path / "esel.tasks.jsonl", list(map(litellm, month(5))))
    before = log.read_bytes()
    assert "this file exists" in invoke("init", log, "--out", tmp_path / "esel.yaml", code=2).stderr
    assert (log.read_bytes(), list(tmp_path.iterdir())) == (before, [log])
