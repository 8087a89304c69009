"""A new selection against the folder's previous one, and `esel challenge`."""

import asyncio
import json
from collections import Counter

import numpy as np
import pytest

import esel
from esel.api import run as api
from esel.core.hashing import uniform
from esel.core.result import parse_result
from esel.report.decision import advice
from esel.report.terminal.summary import print_result
from esel.store.ledger import Ledger, ledger_path
from tests.support.commands import invoke
from tests.support.endpoint import refusal
from tests.support.judging import fair, judged_project, replaying
from tests.support.projects import Project
from tests.support.reports import esel_json, text_of
from tests.support.serving import served
from tests.support.tables import random_scores

RATES = {"a": 0.5, "b": 0.45, "c": 0.1, "d": 0.05, "strong": 0.9, "weak": 0.15}


def is_right(task, name):
    return uniform(0, name, str(task)) < RATES[name]


def solves(task, name):
    right = is_right(task, name)
    return esel.Outcome(right, answer="right" if right else name, cost=0.01)


def previous_of(result):
    return next((each for each in result.holdout.against if each.name == "previous"), None)


def held_out(tasks, seed=0):
    return [task for task in tasks if uniform(seed, "split", str(task)) < 0.25]


@pytest.mark.parametrize("objective", ["coverage", "accuracy"])
@pytest.mark.parametrize("retired", [False, True])
def test_the_lead_over_the_previous_choice_is_paired_on_held_out_tasks(tmp_path, objective, retired):
    def select(names):
        return esel.select(names, range(400), 2, solves=solves, objective=objective, out=tmp_path)

    def value(result, task):
        if result.policy:
            return result.policy.answer(lambda name: solves(task, name).answer) == "right"
        return any(is_right(task, name) for name in result.committee)

    first = select(["a", "b", "c"])
    assert (first.switch, previous_of(first)) == (None, None)
    second = select(["b", "c", "strong"] if retired else ["a", "b", "c", "strong"])
    other, tasks = previous_of(second), held_out(range(400))
    assert (other.committee, other.tasks) == (first.committee, len(tasks))
    assert other.lead == pytest.approx(np.mean([value(second, task) - value(first, task) for task in tasks]))
    assert (second.switch.advised, "no longer among" in second.switch.reason) == (True, retired)
    assert json.loads((tmp_path / "previous.json").read_text())["committee"] == first.committee
    said = f"Switch from {first.committee[0]}" if second.policy else "Switch: "
    assert said in text_of(tmp_path / "report.html")
    assert select(["b", "c", "strong"] if retired else ["a", "b", "c", "strong"]) == second


def test_the_same_or_an_unchecked_choice_is_no_reason_to_switch(tmp_path):
    def select(names, **settings):
        return esel.select(names, range(400), 2, solves=solves, out=tmp_path, **settings)

    select(["a", "b", "c"])
    esel.audit(["c", "d"], range(400), [["c"]], solves=solves, out=tmp_path)
    same = select(["a", "b", "c", "d"])
    assert (same.switch.advised, same.switch.reason, previous_of(same).lead) == (
        False,
        "This selection chose the same again.",
        0,
    )
    assert select(["a", "b", "c", "d"], holdout=0).switch.advised is False
    forced = select(["a", "b", "c", "d"], include=["c", "d"], seed=1)
    assert forced.switch.advised
    assert forced.switch.reason.startswith("The include setting asks for something else")
    assert "The seed or holdout has changed" in forced.switch.reason
    assert select(["a", "b", "c", "d"], holdout=0, seed=2).switch.advised is None


def test_a_committee_is_not_the_same_as_a_policy_of_its_members(tmp_path):
    names = ["c", "d", "strong"]

    def select(objective):
        return esel.select(names, range(400), 3, solves=solves, include=names, objective=objective, out=tmp_path)

    assert select("accuracy").policy.default.weights != [1, 1, 1]
    assert "same again" not in select("coverage").switch.reason


def test_under_cost_a_saving_is_a_reason_to_switch(tmp_path):
    def priced(task, name):
        return esel.Outcome(is_right(task, "strong"), answer="x", cost={"dear": 1, "poor": 2, "cheap": 0.2}[name])

    for names in (["dear", "poor"], ["dear", "poor", "cheap"]):
        result = esel.select(names, range(200), 1, solves=priced, objective="cost", out=tmp_path)
    assert (result.committee, result.switch.advised) == (["cheap"], True)
    assert "at 20% of the cost" in result.switch.reason


def test_a_table_is_compared_with_the_folders_result(tmp_path):
    def select(*names, seed=0):
        rows = [f"{name},{task},{int(is_right(task, name))}\n" for name in names for task in range(400)]
        (tmp_path / "t.csv").write_text("candidate,task,score\n" + "".join(rows))
        return esel_json("select", tmp_path / "t.csv", "-k", 2, "--seed", seed, "--out", tmp_path / "out")

    first = select("a", "b", "c")
    assert select("a", "b", "c") == first
    second = select("a", "b", "c", "strong")
    assert second["switch"]["advised"]
    assert [each["committee"] for each in second["holdout"]["against"] if each["name"] == "previous"] == [
        first["committee"]
    ]
    assert select("a", "b", "c", "strong") == second
    assert "strong is no longer among the candidates" in select("a", "b", "c")["switch"]["reason"]
    assert "seed or holdout has changed" not in second["switch"]["reason"]
    assert "seed or holdout has changed" in select("a", "b", "c", "strong", seed=1)["switch"]["reason"]


@pytest.fixture
def project(tmp_path, endpoint, monkeypatch):
    """A run of four models. Its commands go through the real coordinator's loop, without Ray's start-up."""
    project = Project(tmp_path, endpoint.url, models=0, tasks=600)
    project.add = lambda name: project.config["models"].update(
        {name: {"backend": "openai", "model": name, "base_url": endpoint.url, "price": {"call": 0.01}}}
    )
    project.esel = lambda command, *flags, code=0: esel_json(
        command, project.write(), *flags, "--out", project.out, code=code
    )
    project.config |= {"k": 2, "budget": 800, "prompts": {"p": "{{ question }}"}}
    for name in "abcd":
        project.add(name)
    endpoint.script = lambda call: f"It is {call.task}." if is_right(call.task, call.model) else "No idea."

    def run_here(workload, folder, address, display):
        ledger = Ledger(ledger_path(folder))
        try:
            return asyncio.run(project._run(workload, ledger)), {}
        finally:
            ledger.close()

    monkeypatch.setattr(api, "_run_on_ray", run_here)
    return project


@pytest.mark.parametrize("budget", [pytest.param("400", marks=pytest.mark.slow), "$4"])
def test_a_strong_challenger_replaces_a_member_for_little_but_its_own_calls(project, endpoint, budget):
    first = project.esel("run")
    project.add("strong")
    assert "Give --budget" in project.esel("challenge", "strong", code=2)["error"]
    endpoint.reset()
    script = endpoint.script
    endpoint.script = lambda call: script(call) if endpoint.paid < 60 else refusal(402, "No credit")
    project.esel("challenge", "strong", "--budget", budget, code=1)
    endpoint.script = script
    result = project.esel("challenge", "strong", "--budget", budget)
    calls = Counter(json.loads(body)["model"] for body in endpoint.answered.elements())
    assert (result["switch"]["advised"], result["switch"]["previous"]) == (True, first["committee"])
    assert (set(calls) <= {"a", "b", "strong"}, endpoint.paid_again) == (True, 0)
    assert calls.total() <= min(400, 2 * calls["strong"])
    assert json.loads((project.out / "result.json").read_text()) == result
    endpoint.reset()
    shown = invoke("challenge", project.write(), "strong", "--budget", budget, "--out", project.out).stdout
    assert (shown.startswith("Switch: replace "), "previous.json" in shown, endpoint.calls) == (True, True, [])
    with served(project.out) as new, served(project.out / "previous.json") as old:
        assert (new.about["members"], old.about["members"]) == (result["committee"], first["committee"])


@pytest.mark.parametrize(("budget", "unit", "ceiling"), [("150", "calls", 150), ("$1.50", "dollars", 1.5)])
def test_a_dry_run_of_a_challenge_spends_nothing_and_its_ceiling_holds(project, endpoint, budget, unit, ceiling):
    def contents():
        return {path: path.read_bytes() for path in project.out.rglob("*") if path.is_file()}

    project.tasks, project.config["budget"] = project.tasks[:200], 300
    first, flags = project.esel("run"), ("strong", "--budget", budget)
    project.add("strong")
    project.config["models"]["d"]["api_key_env"] = "UNSET_KEY"  # not a member, so the challenge does not need it
    endpoint.reset()
    before, plan = contents(), project.esel("challenge", *flags, "--dry-run")
    shown = invoke("challenge", project.write(), *flags, "--dry-run", "--out", project.out).stdout
    assert (endpoint.calls, contents()) == ([], before)
    assert shown.startswith("A challenge by strong/p would choose among 3 candidates")
    assert (plan["candidates"], plan["grid"]) == (sorted([*first["committee"], "strong/p"]), 3 * 200)
    assert (plan["challengers"], plan["prompt"]["candidate"]) == (["strong/p"], "strong/p")
    assert (plan[unit]["ceiling"], plan["finished"]) == (pytest.approx(ceiling), False)
    assert "UNSET_KEY" not in shown

    project.esel("challenge", *flags)
    assert 0 < endpoint.paid <= min(plan["calls"]["ceiling"], 100 * plan["dollars"]["ceiling"])
    again = project.esel("challenge", *flags, "--dry-run")
    assert (again["finished"], again["calls"]["ceiling"]) == (True, 0)


def test_a_weak_challenger_leaves_the_result_and_is_not_the_next_ones_opponent(project, endpoint):
    project.config["budget"] = "40%"
    first = project.esel("run")
    project.add("weak")
    endpoint.reset()
    result = project.esel("challenge", "weak")  # the share of the grid has grown with it
    assert (result["switch"]["advised"], result["challengers"]) == (False, ["weak/p"])
    assert result["calls"]["spent"] <= result["calls"]["cap"] == 1200
    assert json.loads((project.out / "result.json").read_text()) == first
    assert "weak/p should not replace one" in text_of(project.out / "challenge.html")
    assert [each["name"] for each in esel_json("status", project.out)["leaders"]] == first["committee"]
    project.add("strong")
    assert project.esel("challenge", "strong/p", "--budget", "50%")["switch"]["previous"] == first["committee"]


def test_without_a_budget_only_the_challenger_is_asked_on_the_selection_tasks(project, endpoint):
    project.tasks = project.tasks[:200]
    project.config |= {"budget": None, "method": "auto", "objective": "accuracy"}
    project.esel("run")
    project.add("strong")
    endpoint.reset()
    assert project.esel("challenge", "strong")["switch"]["advised"]
    unseen = {task["id"] for task in project.tasks if uniform(0, "split", task["id"]) < 0.25}
    assert {call.model for call in endpoint.calls if f"t{call.task}" not in unseen} == {"strong"}


def test_a_challenge_under_a_range_of_sizes_claims_only_what_it_compared(project):
    project.tasks = project.tasks[:100]
    project.config |= {"budget": None, "method": "auto", "k": "1-4", "tolerance": 0.2}
    assert len(project.esel("run")["committee"]) < 3
    project.add("strong")
    result = project.esel("challenge", "strong")
    assert "strong/p" in result["committee"]
    assert "drawn from the present members and the challengers" in result["guarantee"]["statement"]
    undecided = parse_result(json.dumps(result | {"switch": result["switch"] | {"advised": None}}))
    assert "it is not known whether strong/p should replace one" in advice(undecided)


def test_a_member_that_has_changed_replaces_what_it_was(project):
    project.tasks, project.config["budget"] = project.tasks[:300], None
    first = project.esel("run")
    project.config["models"]["a"]["model"] = "strong"
    result = project.esel("run")
    assert (set(result["committee"]), result["switch"]["advised"]) == (set(first["committee"]), True)
    assert result["switch"]["reason"].startswith("a/p has changed, so")


def test_a_challenge_says_that_a_changed_member_has_got_worse_and_chooses_again_from_everyone(project):
    project.add("strong")
    project.config |= {"budget": None, "method": "auto", "k": 1}
    assert project.esel("run")["committee"] == ["strong/p"]
    project.config["models"]["strong"]["model"] = "weak"
    result = project.esel("challenge", "strong")
    assert (result["committee"], result["switch"]["advised"]) == (["a/p"], True)
    assert result["switch"]["reason"].startswith("strong/p has changed and got worse")
    assert json.loads((project.out / "result.json").read_text()) == result


def test_mistakes_in_a_challenge_cost_nothing(project, endpoint):
    project.tasks = project.tasks[:60]
    assert "Run esel run first" in project.esel("challenge", "a", code=2)["error"]
    member = project.esel("run")["committee"][0]
    project.add("strong")
    endpoint.reset()
    for arguments, said in {
        ("stronk",): "Did you mean 'strong'",
        ("stronk", "--dry-run"): "Did you mean 'strong'",
        (member,): "in the committee already",
        ("strong", "--budget", "some"): "--budget",
        ("strong", "--budget", "5min"): "in calls",
        ("strong", "--budget", "0"): "nothing of it is left",
    }.items():
        assert said in project.esel("challenge", *arguments, code=2)["error"]
    del project.config["models"][member[0]]
    assert "Put it back" in project.esel("challenge", "strong", code=2)["error"]
    assert not endpoint.calls


def test_a_judged_selection_is_compared_with_the_previous_too(tmp_path, endpoint):
    scores = random_scores(0, 4, 60)
    scores[3] += 1000
    endpoint.script = replaying(fair(scores))
    first = judged_project(tmp_path, endpoint.url, (3, 60), k=1).run()
    second = judged_project(tmp_path, endpoint.url, (4, 60), k=1).run()
    assert (previous_of(second).committee, previous_of(second).lead, second.switch.advised) == (
        first.committee,
        1,
        True,
    )


def test_a_member_has_changed_if_a_variable_of_its_prompt_has(project):
    def fingerprints(**variables):
        project.config["vars"] = variables
        return [project.workload().fingerprint(name) for name in ("a/terse", "a/p")]

    project.config["prompts"]["terse"] = "Be {{ tone }}. {{ question }}"
    (terse, bare), changed = fingerprints(tone="brief", unused=1), fingerprints(tone="rude", unused=2)
    assert (changed[0] == terse, changed[1] == bare) == (False, True)
    assert fingerprints(tone="brief") == [terse, bare]


@pytest.mark.parametrize("objective", ["coverage", "accuracy"])
def test_a_choice_that_lost_is_never_what_to_ship(tmp_path, capsys, objective):
    def printed(result):
        capsys.readouterr()
        print_result(result)
        return " ".join(capsys.readouterr().out.split())

    def misleading(task, name):
        """On the selection tasks alone, `lucky` is always right."""
        if name != "lucky":
            return solves(task, name)
        return esel.Outcome(right := not held_out([task]), answer="right" if right else name, cost=0.01)

    def select(names, **settings):
        result = esel.select(names, range(200), 1, solves=misleading, objective=objective, out=tmp_path, **settings)
        page = "report.html" if result.file_stem == "result" else "challenge.html"
        return result, [printed(result), text_of(tmp_path / page)]

    select(["strong", "c"])
    for text in select(["strong", "c", "d"])[1]:
        assert ("Ship " in text, "not adopted" in text) == (objective == "accuracy", False)
    served_before = [(tmp_path / name).read_bytes() for name in ("result.json", "report.html")]
    for _ in range(2):
        worse, texts = select(["strong", "c", "lucky"])
        assert (worse.committee, worse.switch.advised, worse.switch.kept) == (["lucky"], False, True)
        assert [(tmp_path / name).read_bytes() for name in ("result.json", "report.html")] == served_before
    for text in texts:
        assert ("Keep the previous choice." in text, "Tried and not adopted" in text) == (True, True)
        assert ("Ship " in text, "Stay with strong" in text) == (False, True)
    assert select(["c", "d"], holdout=0)[0].switch.previous == ["strong"]
    unchecked, texts = select(["c", "strong"], holdout=0)
    assert not unchecked.switch.kept
    for text in texts:
        assert ("It is not known whether to switch." in text, "Ship " in text) == (True, False)


def test_a_challenge_under_cost_keeps_the_best_single_model_though_it_is_no_member(project, endpoint):
    def best_single(result):
        return next(each["committee"] for each in result["holdout"]["against"] if each["name"] == "best-single")

    project.tasks = project.tasks[:120]
    project.config |= {"budget": None, "method": "auto", "objective": "cost", "k": 1, "tolerance": 0.6}
    project.add("strong")
    project.config["models"]["strong"]["price"] = {"call": 1}
    first = project.esel("run")
    assert (best_single(first), "strong/p" in first["committee"]) == (["strong/p"], False)
    project.add("weak")
    assert best_single(project.esel("challenge", "weak")) == ["strong/p"]
    project.config["exclude"] = ["strong/p"]
    assert best_single(project.esel("challenge", "weak")) != ["strong/p"]


def test_a_challenge_says_what_it_spent_itself(project, endpoint):
    def challenge(name):
        endpoint.reset()
        return invoke("challenge", project.write(), name, "--out", project.out).stdout.splitlines()[-1]

    project.tasks, project.config["budget"] = project.tasks[:80], None
    project.esel("run")
    for name in ("weak", "strong"):
        project.add(name)
        said = challenge(name)
        assert said.startswith(f"This challenge spent {endpoint.paid} calls and ${endpoint.paid / 100:.2f}.")
        assert (challenge(name), endpoint.paid) == (said, 0)
