"""What a live run stores for its report, checked against what the endpoint said."""

import json
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

import esel
from esel.core.calls import Answer
from esel.core.hashing import uniform
from esel.report import build_details, page
from esel.report.from_ledger import ConfigSource
from esel.store.ledger import Ledger
from tests.support.endpoint import refusal
from tests.support.judging import fair, judged_project, replaying
from tests.support.reports import esel_json, finish, sections_of, shared, text_of
from tests.support.tables import random_scores


def guess(model, task):
    """The right number, or one of two wrong ones."""
    luck = uniform(0, model, str(task))
    return task if luck < 0.5 else task + 1 if luck < 0.85 else task + 2


@pytest.fixture
def guessing(project, endpoint):
    endpoint.script = lambda call: f"{call.model} says {guess(call.model, call.task)}.0"
    project.config |= {"prompts": {"p": "{{ question }}"}, "grader": {"type": "numeric", "gold": "gold"}}
    project.config["holdout"] = 0.5
    del project.tasks[60:]
    return project


def truth(project, run):
    """Each held-out task's number, and the members' guesses."""
    problem = project.workload().problem
    tasks = [int(task.id[1:]) for task in problem.tasks[problem.n_selection :][: run.result.holdout.tasks]]
    return {task: [guess(name.split("/")[0], task) for name in run.result.committee] for task in tasks}


def true_vote(guesses):
    return np.mean([Counter(cast).most_common(1)[0][0] == task for task, cast in guesses.items()])


def test_a_vote_is_only_bounded_when_the_check_stops_at_the_first_solver(guessing):
    run = finish(guessing)
    vote, served = run.details.serving.vote.right, run.details.serving
    assert vote.low < true_vote(truth(guessing, run)) < vote.high
    assert served.coverage.low == served.coverage.high == pytest.approx(run.result.holdout.value)
    assert "Set holdout_members: all" in text_of(guessing.out / "report.html")


@pytest.mark.parametrize("budget", [None, 130])
def test_asking_every_member_measures_the_vote(guessing, endpoint, budget):
    guessing.config |= {"holdout_members": "all", "budget": budget, "holdout_budget": "50%"}
    run = finish(guessing)
    guesses, vote = truth(guessing, run), run.details.serving.vote.right
    assert len(guesses) >= 15
    assert vote.low == vote.high == pytest.approx(true_vote(guesses))
    assert vote.low < run.result.holdout.value
    assert len(endpoint.calls) == run.result.calls.spent  # the report bought nothing
    assert f"{vote.low:.1%}" in text_of(guessing.out / "report.html")


def test_samples_show_what_was_said(guessing):
    run = finish(guessing)
    assert {sample.solver for sample in run.details.samples} >= {None, run.result.committee[-1]}
    for sample in run.details.samples:
        task = int(sample.gold)
        assert (sample.task, sample.question) == (f"t{task}", f"Say #{task}")
        for reply in sample.replies:
            said = guess(reply.name.split("/")[0], task)
            assert reply.text.endswith(f"says {said}.0")
            assert (said == task) == (reply.verdict == "right") == (reply.name == sample.solver)


def test_a_pattern_without_gold_does_not_leak_its_verdict_to_the_vote(guessing, endpoint):
    endpoint.script = lambda call: f"{call.model} fails" if call.model != "m0" else "m0 passes"
    guessing.config |= {"grader": {"type": "regex", "pattern": "passes"}, "holdout_members": "all"}
    assert finish(guessing).details.serving.vote.agreed.high == 0


def test_a_users_grader_is_not_run_again(guessing):
    log = guessing.folder / "log"
    source = (
        f"def check(answer, task):\n    open({str(log)!r}, 'a').write('.')\n    return task['gold'] + '.0' in answer\n"
    )
    (guessing.folder / "checks.py").write_text(source)
    guessing.config["grader"] = "checks:check"
    guessing.run()
    graded = log.read_text()
    run = finish(guessing)
    assert log.read_text() == graded
    assert run.details.serving.coverage.low == pytest.approx(run.result.holdout.value)


@pytest.mark.parametrize("on_error", ["unknown", "miss"])
def test_failed_calls_follow_on_error(guessing, endpoint, on_error):
    script = endpoint.script
    endpoint.script = lambda call: refusal(400, "no thanks") if call.task % 9 == 4 else script(call)
    guessing.config |= {"on_error": on_error, "holdout_members": "all", "max_error_rate": 1}
    run = finish(guessing)
    failed = sum(task % 9 == 4 for task in truth(guessing, run))
    assert failed
    assert run.details.basis.unknown_cells == (3 * failed if on_error == "unknown" else 0)
    assert "HTTP 400 […]" in text_of(guessing.out / "report.html")


@pytest.mark.parametrize("all_priced", [True, False])
def test_prices_order_the_cascade_and_a_missing_one_is_never_free(guessing, all_priced):
    prices = {"m0": {"call": 4}, "m1": {"input": 100_000, "output": 0}, "m2": {"call": 0.125}}  # 10 tokens a call
    for name in list(prices)[not all_priced :]:
        guessing.config["models"][name]["price"] = prices[name]
    guessing.config |= {"holdout_members": "all", **({"budget": "$900"} if all_priced else {})}
    run = finish(guessing)
    cascade, text = run.details.serving.cascade, text_of(guessing.out / "report.html")
    assert f"The bill comes to ${run.result.dollars.spent:,.2f}" in text
    assert "Tokens in" in text
    if not all_priced:
        assert cascade.unit is None
        assert "leaving out m0" in text
        return
    assert cascade.order == ["m2/p", "m1/p", "m0/p"]
    missed = np.array([[guess(model, task) != task for task in truth(guessing, run)] for model in ("m2", "m1")])
    assert cascade.cost.low == pytest.approx(0.125 + missed[0].mean() + 4 * missed.all(axis=0).mean())
    assert cascade.cost_of_all == pytest.approx(5.125)
    assert "The budget is $900.00" in text


def test_a_model_paid_by_the_hour_is_not_free_in_a_cascade(guessing):
    guessing.config["models"]["m0"] = {"backend": "vllm", "model": "m0", "price": {"gpu_hour": 2}}
    job = guessing.workload()
    rows = job.problem.rows(["m0/p", "m1/p"])
    with closing(Ledger(None)) as ledger:
        with ledger.transaction():
            for call in (job.call(row, 0) for row in rows):
                ledger.add_answer(call.key, call.buyer, Answer("1", cost=0))
        np.testing.assert_equal(ConfigSource(job, ledger).costs(rows, np.arange(1)), [[np.nan], [0]])


def test_a_judged_run_shows_rivals_champions_and_losses(tmp_path, endpoint):
    scores = random_scores(0, 5, 24)
    endpoint.script = replaying(fair(scores))
    project = judged_project(tmp_path, endpoint.url, scores.shape, k=2, method="erm", holdout=0.5)
    run = finish(project)
    problem, row = project.workload().problem, {f"m0/p{row}": row for row in range(5)}
    held_out = [int(task.id[1:]) for task in problem.tasks[problem.n_selection :]]
    first, second = (scores[row[name], held_out] for name in run.result.committee)
    assert [seat.champion for seat in run.details.seats] == [(first >= second).mean(), (first < second).mean()]
    assert run.details.samples
    for sample in run.details.samples:
        (rival, best), task = sample.replies, int(sample.task[1:])
        assert rival.text == f"Row {row[run.result.worst_rival]} on task {task}"
        assert scores[row[rival.name], task] > scores[row[best.name], task]
    assert "rivals" in sections_of(project.out / "report.html")


def divides(task, candidate):
    return esel.Outcome(task["id"] % candidate == 0, cost={2: 1.0, 3: 0.25, 4: 1.0}[candidate])


def test_a_functions_run_prices_its_cascade_and_shows_only_the_question(tmp_path):
    tasks = [{"id": number, "question": f"Divide {number}", "private": "not to be shown"} for number in range(12)]
    result = esel.select([2, 3, 4], tasks, 2, solves=divides, holdout=0, out=tmp_path)
    assert sorted(result.committee) == [2, 3]
    cascade = shared(tmp_path).details.serving.cascade
    assert (cascade.order, cascade.unit) == (["3", "2"], "dollars")  # the weaker is so much cheaper that it goes first
    assert cascade.cost.low == pytest.approx(0.25 + 2 / 3)
    esel_json("report", tmp_path, "--quote")
    text = text_of(tmp_path / "report.html")
    assert "Divide " in text
    assert "not to be shown" not in text


def test_a_compared_functions_run_has_a_report(tmp_path):
    scores = random_scores(1, 3, 8)
    esel.select(range(3), range(8), 2, compare=lambda task, a, b: scores[a, task] - scores[b, task], out=tmp_path)
    assert sum(seat.champion for seat in shared(tmp_path).details.seats) == pytest.approx(1)


@pytest.mark.report_may_fail
@pytest.mark.parametrize(("module", "name", "page_is_left"), [(build_details, "gather", True), (page, "render", False)])
def test_a_fault_in_the_report_does_not_fail_the_run(tmp_path, monkeypatch, capsys, module, name, page_is_left):
    def select(k):
        return esel.select([2, 3, 4], range(6), k, solves=lambda task, by: task % by == 0, out=tmp_path)

    select(1)
    with monkeypatch.context() as patch:
        patch.setattr(module, name, lambda *arguments: 1 / 0)
        assert len(select(2).committee) == 2
    assert len(json.loads((tmp_path / "result.json").read_text())["committee"]) == 2
    assert "the result is saved, but not the report" in capsys.readouterr().err
    assert (tmp_path / "report.html").exists() == page_is_left  # and never the earlier result's
    esel_json("report", tmp_path)
    assert "Switch: add 3" in text_of(tmp_path / "report.html")
