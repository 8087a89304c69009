"""Whether a judge can be trusted, and whether a served policy keeps its promise. Replies are synthetic."""

import asyncio
import json
from contextlib import closing
from unittest import mock

import numpy as np
import pytest

from esel.api import check
from esel.core.errors import RunStopped
from esel.core.hashing import uniform
from esel.core.outcomes import TaskLabel
from esel.core.policy import Policy
from esel.report.terminal.recheck import print_check
from esel.selection.estimation import score
from esel.selection.policy.recheck import tested as look
from esel.selection.promise import FALSE_ALARMS, Promise
from esel.store.ledger import Ledger, ledger_path
from tests.support.reports import esel_json, finish, invoke, text_of
from tests.support.routing import request

JUDGES = """
def fair(task, a, b):
    return ("wrong" in b) - ("wrong" in a)

def wordy(task, a, b):
    return len(a) - len(b) if abs(len(a) - len(b)) > 40 else fair(task, a, b)

def fickle(task, a, b):
    return fair(task, a, b) or (a > b) - (a < b)

def first(task, a, b):
    return 1

def indifferent(task, a, b):
    return 0

def broken(task, a, b):
    return None if task["id"].endswith("3") else fair(task, a, b)
"""


class Models:
    """How often each is right, on old topics and on a new one, and how much it pads its replies."""

    def __init__(self):
        self.right, self.padding, self.day = {"dear": 0.95, "cheap": 0.97}, {}, 0

    def __call__(self, call):
        chance = 0.3 if call.model == "cheap" and "court" in call.text else self.right[call.model]
        is_right = uniform(self.day, call.model, call.text) < chance
        stamp = uniform(self.day, call.model, f"{call.text} {call.at}")
        return f"{'right' if is_right else 'wrong'} {stamp:.4f}" + " and so on" * self.padding.get(call.model, 0)


@pytest.fixture
def models(project, endpoint):
    endpoint.script, draw = Models(), np.random.default_rng(0)
    project.tasks = [{"id": f"t{n}", "question": f"{request(draw, 'code')} #{n}", "gold": "right"} for n in range(400)]
    sections = {
        name: {"backend": "openai", "model": name, "base_url": endpoint.url, "price": {"call": price}}
        for name, price in (("dear", 0.02), ("cheap", 0.001))
    }
    del project.config["method"], project.config["prompts"]["terse"]
    project.config |= {"models": sections, "objective": "cost", "k": 1, "baseline": "dear", "holdout": 0.5}
    (project.folder / "judges.py").write_text(JUDGES)
    return endpoint.script


def judged(project, judge):
    project.config.pop("grader", None)
    project.config["judge"] = f"judges:{judge}"
    return finish(project).result


def test_the_judges_noise_is_shown_from_fresh_replies_of_the_baseline(project, endpoint, models):
    project.config["volume"] = 50_000
    result = judged(project, "fickle")
    noise = result.judge_noise
    assert (noise.wins + noise.ties + noise.losses, endpoint.paid_again) == (12, 12)
    assert noise.wins + noise.losses == 12
    assert result.against_baseline.value == 0.5
    assert f"It had {noise.wins} wins, 0 ties and {noise.losses} losses" in text_of(project.out / "report.html")


def test_the_verdict_comes_first_with_its_names_its_saving_and_its_latency(project, models):
    project.config["volume"] = 50_000
    result = judged(project, "fair")
    page = " ".join(text_of(project.out / "report.html").split())
    top = page[: page.index("How it works")]
    assert "Switch from dear/bare to cheap/bare" in top
    assert "saves $950.00 (95%) a month at 50,000 requests, at $50.00 against $1,000.00" in top
    assert f"95% of requests take at most {result.holdout.latency.p95:.2f} s" in top
    assert "dear/bare, which you run today (95% interval" in top
    assert not any(word in top for word in ("quer", "theta", "grid", "method", "Chosen"))
    losses = esel_json("answers", project.out, "--outcome", "loss")["answers"]
    assert losses
    assert all((row["reply"][:5], row["baseline_reply"][:5]) == ("wrong", "right") for row in losses)
    listed = invoke("answers", project.out, "--outcome", "loss").stdout.splitlines()
    assert any(losses[0]["reply"] in line and losses[0]["baseline_reply"] in line for line in listed)


@pytest.mark.parametrize("objective", ["cost", "accuracy"])
def test_a_lead_that_only_length_explains_is_not_shipped(project, models, objective):
    models.right["cheap"], models.padding["cheap"], project.config["objective"] = 0.5, 12, objective
    result = judged(project, "wordy")
    assert result.committee == ["dear/bare"]
    assert "Stay with dear/bare" in text_of(project.out / "report.html")
    project.config["include"] = ["cheap/bare"]
    forced = judged(project, "wordy")
    assert (forced.verdict, forced.against_baseline.lead) == ("contradicted", 0.5)
    assert abs(forced.holdout.equal_length.lead) < 0.1


def test_longer_replies_are_no_bar_where_the_judge_does_not_favour_them(project, models):
    models.padding["cheap"] = 12
    result = judged(project, "fair")
    assert (result.committee, result.verdict) == (["cheap/bare"], "ship")
    assert "At equal length, the policy is" in text_of(project.out / "report.html")


def test_a_judge_that_goes_by_the_order_ships_nothing(project, models):
    models.right["cheap"] = 0.1
    result = judged(project, "first")
    assert (result.committee, result.rejected.policy.members) == (["dear/bare"], ["cheap/bare"])
    assert "changed with their order in 100%" in result.rejected.reason


def test_a_judge_that_calls_everything_a_tie_confirms_nothing(project, models):
    models.right["cheap"] = 0.1
    result = judged(project, "indifferent")
    assert result.verdict == "unconfirmed"
    assert "Stay with dear/bare for now" in text_of(project.out / "report.html")
    assert any("preferred neither reply" in warning for warning in result.warnings)


def test_the_win_rate_and_the_lead_over_the_baseline_have_one_interval(project, models):
    result = judged(project, "fair")
    assert result.holdout.tally.ties > 0.8 * result.holdout.tasks
    assert result.holdout.interval == pytest.approx([0.5 + end for end in result.against_baseline.interval])


def test_a_judge_that_gives_no_verdict_is_no_loss_for_the_candidate(project, models):
    result = judged(project, "broken")
    assert result.committee == ["cheap/bare"]
    assert result.holdout.unknown > 10 > result.holdout.tally.losses


@pytest.fixture
def checked(project, endpoint):
    """`esel check`, with the coordinator in this process."""

    def run(workload, folder, address):
        with closing(Ledger(ledger_path(folder))) as ledger:
            return asyncio.run(project._run(workload, ledger))

    def command(*arguments, code=0):
        endpoint.reset()
        endpoint.script.day += 1
        with mock.patch.object(check, "finished_run", run):
            return esel_json("check", project.out, *arguments, code=code)

    return command


def log_of(project, topic, count=400):
    draw, path = np.random.default_rng(1), project.folder / f"{topic}.jsonl"
    requests = (
        [{"role": "user", "content": f"{request(draw, topic)} court #{n}"[: None if topic == "law" else 30]}]
        for n in range(count)
    )
    reply = {"choices": [{"message": {"role": "assistant", "content": "right"}}], "model": "cheap"}
    rows = (
        {"request": {"model": "cheap", "messages": each}, "response": reply | {"id": str(n)}}
        for n, each in enumerate(requests)
    )
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def test_a_check_asks_afresh_within_its_budget_and_exits_3_once_the_model_has_got_worse(
    project, endpoint, models, checked
):
    finish(project)
    before = (project.out / "ledger.sqlite").read_bytes()
    found = checked("--budget", "1000")
    assert (found["verdict"], found["number"], found["traffic"]) == ("holds", 1, None)
    assert found["calls"] == len(endpoint.calls) == found["held_out"]["tasks"]
    assert {call.model for call in endpoint.calls} == {"cheap"}
    assert (checked("--budget", "9")["verdict"], len(endpoint.calls) <= 9) == ("unsure", True)
    assert checked("--budget", "$0.02")["dollars"] <= 0.02
    models.right["cheap"] = 0.5
    found = checked(log_of(project, "code"), code=3)
    assert (found["verdict"], found["cause"], found["number"]) == ("worse", "model", 4)
    assert found["calls"] <= 80
    assert "Grading needs each task's key" in found["notes"][0]
    assert (project.out / "ledger.sqlite").read_bytes() == before
    assert all(path.stat().st_mode & 0o077 == 0 for path in (project.out / "checks").rglob("*") if path.name != "lock")


def test_on_logged_traffic_a_check_tells_a_worse_model_from_changed_traffic(project, endpoint, models, checked):
    judged(project, "fair")
    usual = checked(log_of(project, "code"))
    assert (usual["verdict"], usual["held_out"]) == ("holds", None)
    assert usual["calls"] < 1000
    changed = checked(log_of(project, "law"), code=3)
    assert (changed["verdict"], changed["cause"]) == ("worse", "traffic")
    models.right["cheap"] = 0.3
    assert checked(log_of(project, "code"), code=3)["cause"] == "model"
    assert checked(code=3)["cause"] == "model"
    assert {call.model for call in endpoint.calls} == {"cheap"}  # the baseline's earlier replies are on record


def test_a_check_that_was_cut_short_asks_the_log_that_it_is_given_next(project, models, checked):
    judged(project, "fair")
    with mock.patch.object(check, "finished_run", side_effect=RunStopped("No key.")):
        esel_json("check", project.out, code=1)
    found = checked(log_of(project, "law"), code=3)
    assert (found["number"], found["cause"]) == (1, "traffic")


def test_a_check_speaks_of_its_promise_and_of_no_known_file(project, models, checked, capsys):
    project.config["models"]["dear"]["price"], project.config["tolerance"] = {"input": 50, "output": 50}, 0.05
    judged(project, "fair")
    print_check(found := checked())
    assert "It promised to be no worse." in capsys.readouterr().out
    assert project.supervisor._workload.known
    assert not project.supervisor._workload.notes
    print_check(found | {"held_out": found["held_out"] | {"floor": -0.018}})
    assert "It promised to be at most 1.8 points behind." in capsys.readouterr().out


def test_a_policy_is_checked_against_the_same_replies_after_a_rename(project, endpoint, models, checked):
    judged(project, "fair")
    project.config["models"]["today"], project.config["baseline"] = project.config["models"].pop("dear"), "today"
    judged(project, "fair")
    found = checked()
    assert (found["verdict"], found["baseline"]) == ("holds", "today/bare")
    assert {call.model for call in endpoint.calls} == {"cheap"}


def test_a_check_takes_no_replies_of_a_prompt_that_was_tried_and_dropped(project, models, checked):
    judged(project, "fair")
    models.right["dear"], project.config["prompts"]["bare"]["system"] = 0, "Be wrong."
    judged(project, "fair")
    del project.config["prompts"]["bare"]["system"]
    judged(project, "fair")
    models.right["cheap"] = 0.3
    assert checked(code=3)["verdict"] == "worse"


def test_a_baseline_that_is_itself_served_is_judged_against_its_earlier_replies(project, models, checked):
    models.right["cheap"] = 0.2
    assert judged(project, "fair").committee == ["dear/bare"]
    assert checked()["verdict"] == "holds"
    models.right["dear"] = 0.4
    assert checked(log_of(project, "code"), code=3)["cause"] == "model"


@pytest.mark.parametrize(
    ("settings", "flags", "message"),
    [
        ({"objective": "coverage", "baseline": None}, [], "it is a committee"),
        ({"holdout": 0}, [], "no held-out task checked it"),
        ({}, ["--budget", "10%"], "a number of calls"),
    ],
)
def test_a_check_that_cannot_be_made_is_refused(project, endpoint, models, checked, settings, flags, message):
    project.tasks, project.config = project.tasks[:20], project.config | settings
    finish(project)
    assert message in checked(*flags, code=2)["error"]
    assert not endpoint.calls


def test_the_risks_of_any_number_of_checks_add_up_to_the_stated_one_and_each_is_kept():
    risks = [Promise(Policy.vote(["a"]), "a", 0, {}, number).risk for number in range(1, 20_000)]
    assert 0.99 * FALSE_ALARMS < sum(risks) <= FALSE_ALARMS
    draw, tasks = np.random.default_rng(0), [TaskLabel(str(n)) for n in range(100)]
    level = score([np.full((1, 100), 0.5)], tasks)
    cards = (score([draw.choice([0, 0.5, 1], (1, 100))], tasks) for _ in range(300))
    assert 5 <= sum(look(card, level, 0, 0.1, is_last=True).verdict == "worse" for card in cards) <= 36
