"""Reading answers from files, and what the terminal, the report and the export say of the decision."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest

from esel.core.policy import Policy, Route
from esel.core.result import Shipped, parse_result
from esel.report import decision
from esel.selection.policy.proposals import cascade
from esel.selection.results.shipped import worse_vote
from esel.tables.layout import Reading
from esel.tables.read import read_table
from tests.support.answers import cascade_pool, pool_of
from tests.support.commands import invoke
from tests.support.logs import inspect_log, inspect_sample
from tests.support.reports import esel_json, sections_of, text_of


def written(path, pool, drop=(), **renamed):
    rows = [
        {
            "candidate": name,
            "task": f"t{task}",
            "score": int(answer == "0"),
            "answer": answer,
            "gold": "0",
            "cost": cost,
            "seconds": 1000 * cost,
        }
        for name, cost, answers in zip(pool.names, pool.costs.tolist(), pool.answers, strict=True)
        for task, answer in enumerate(answers)
    ]
    keys = [key for key in rows[0] if key not in drop]
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(
            [[renamed.get(key, key) for key in keys], *([row[key] for key in keys] for row in rows)]
        )
    return path


def test_the_decision_comes_first_in_the_terminal_the_report_and_the_export(tmp_path):
    pool = cascade_pool()
    pool.names[2] = "<b>[red]big"
    arguments = ["select", written(tmp_path / "t.csv", pool), "-k", 3, "--objective", "cost", "--out", tmp_path]
    result, printed = esel_json(*arguments), invoke(*arguments).stdout
    holdout, escalated = result["holdout"], result["members"][2]["asked"]
    assert holdout["seconds"] == pytest.approx(1 + 20 * escalated)  # the first two are asked side by side
    steps = decision.instructions(parse_result(json.dumps(result)))[0]
    assert [line.partition(" ")[0] for line in printed.splitlines()[:4]] == ["Ship", "Quality:", "Cost:", "Speed:"]
    assert printed.splitlines()[4] == steps
    assert "<b>[red]big" in steps
    page = text_of(tmp_path / "report.html")
    saving = f"({1 - holdout['cost'] / 0.02:.0%})"
    for figure in (
        f"{holdout['value']:.1%}",
        f"{1000 * holdout['cost']:.2f}",
        "20.00",
        saving,
        f"{holdout['latency']['p95']:.2f}",
    ):
        assert figure in printed
        assert figure in page.partition("Accuracy against cost")[0]
    assert steps in page
    assert {"decision", "tradeoff"} <= sections_of(tmp_path / "report.html") - {"serving", "curve"}
    assert "overage" not in page + printed
    assert esel_json("export", tmp_path)["policy"] == result["policy"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["-k", 1], "This is the best single model, and"),
        (["-k", 3, "--holdout", 0], "Selection tasks"),
        (["-k", 3, "--negative-weights", "false", "--budget", "30%"], "times as much"),
    ],
)
def test_other_results_are_shown_too(tmp_path, flags, said):
    pool = pool_of(0, 300, a=(0.7, 1), b=(0.7, 1), c=(0.75, 1), free=(0.3, 0))
    table = written(tmp_path / "t.csv", pool, ["seconds"])
    assert said in invoke("select", table, "--objective", "accuracy", "--out", tmp_path, *flags).stdout
    assert "tradeoff" in sections_of(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (Policy(Route(["a", "b"], [2, 1])), ["Ask a. If it gives no answer, ask b."]),
        (Policy(cascade("abc")), ["Ask a and b. If they agree, that is the answer. Otherwise c decides."]),
        (
            Policy(cascade("abcde", 3)),
            [
                "Ask a, b and c. If they agree, that is the answer. Otherwise ask d, and stop if one answer has "
                "2 votes more than any other. Failing that, e decides."
            ],
        ),
        (
            Policy(Route(["a"], [1]), [Route(list("abc"), [3, 2, 2], [None, 4], ["th", "hi"])]),
            [
                "For th and hi, take a vote of a (3), b (2) and c (2), with those weights. Ask in that order, and "
                "stop once one answer leads by 4, or the vote is decided.",
                "For any other task, ask a.",
            ],
        ),
    ],
)
def test_each_kind_of_policy_is_put_into_words(policy, words):
    assert decision.instructions(SimpleNamespace(policy=policy, signal=None, routes=[])) == words


def misled_vote():
    """The two weaker members give one wrong answer, so they outvote the best."""
    return pool_of(0, 400, 1, best=(0.85, 1), b=(0.5, 1), c=(0.5, 1))


def test_coverage_is_called_a_ceiling_and_warns_of_a_worse_vote(tmp_path):
    arguments = ["select", written(tmp_path / "t.csv", misled_vote()), "-k", 3, "--out", tmp_path]
    result, printed = esel_json(*arguments), invoke(*arguments).stdout
    (vote, same), (alone, _) = result["shipped"]["vote"], result["shipped"]["best_single_value"]
    other = result["holdout"]["against"][-1]
    assert (other["name"], other["committee"], other["value"]) == ("best-single", ["best"], pytest.approx(alone))
    assert vote == same == pytest.approx(0.675, abs=0.08)
    assert f"worse than best alone: {vote:.1%} against {alone:.1%}" in result["warnings"][0]
    assert f"a vote of these members gets {vote:.1%}, and the best single model (best) gets {alone:.1%}" in printed
    opening = text_of(tmp_path / "report.html").partition("The committee")[0]
    assert all(each in opening for each in ("a ceiling", f"{vote:.1%}", f"{alone:.1%}"))
    assert "is a ceiling" in printed


@pytest.mark.parametrize(("right", "warned"), [(76, False), (75, True)])
def test_a_vote_that_is_all_but_level_is_not_warned_of(right, warned):
    assert bool(worse_vote(Shipped(146, True, [right / 146] * 2, "best", [78 / 146] * 2))) == warned


def test_a_live_run_for_coverage_gives_the_vote_as_a_range_and_buys_nothing_for_it():
    pool = misled_vote()
    result, plain = pool.select(3), pool.select(3, lambda task, name: pool.answer(task, name) == "0")
    everyone = pool.select(3, holdout_members="all")
    (low, high), (vote, same) = result.shipped.vote, everyone.shipped.vote
    assert low < vote == same < high
    assert (result.calls.spent, plain.shipped.vote) == (plain.calls.spent, None)
    assert not any("worse" in warning for warning in result.warnings)
    assert "worse than best alone" in everyone.warnings[0]


def test_answers_are_read_as_they_are_and_survive_conversion(tmp_path):
    pool = pool_of(0, 6, a=(0.5, 1), b=(0.5, 2))
    pool.answers[0, :4] = ["-5", "", "None", "A."]
    table = written(tmp_path / "t.csv", pool, answer="said")
    invoke("convert", table, "--answer-column", "said", "--out", tmp_path / "t.parquet")
    read = read_table([tmp_path / "t.parquet"], Reading())
    assert read.answers.tolist() == pool.answers.tolist()
    assert read.seconds[:, 0].tolist() == [1000, 2000]


def test_a_prediction_outranks_an_answer_and_a_column_of_right_answers_is_not_voted_on(tmp_path):
    pool = cascade_pool(tasks=30)
    both = written(tmp_path / "both.csv", pool, answer="prediction", gold="answer")
    assert np.array_equal(read_table([both], Reading()).answers, pool.answers)
    gold = written(tmp_path / "gold.csv", pool, ["answer"], gold="answer")
    result = esel_json("select", gold, "-k", 3, "--objective", "cost")
    assert len(result["committee"]) == 1
    assert "no answers that could agree" in " ".join(result["warnings"])


@pytest.mark.parametrize(
    ("drop", "flags", "message"),
    [
        (["cost"], [], "objective: cost needs to know what calls cost"),
        ([], ["--max-cost", 0.0001], "the cheapest candidate costs 0.001"),
        ([], ["--feedback", "pairwise"], "Give --baseline NAME"),
        (["seconds"], ["--max-latency", "3s"], "max_latency needs to know how long calls take"),
        ([], ["--max-latency", "soon"], "is not a time"),
        ([], ["--baseline", "bog"], "there is no candidate 'bog'"),
    ],
)
def test_a_table_that_cannot_give_the_policy_is_refused(tmp_path, drop, flags, message):
    table = written(tmp_path / "t.csv", cascade_pool(tasks=30), drop)
    assert message in esel_json("select", table, "-k", 3, "--objective", "cost", *flags, code=2)["error"]


def test_a_policy_is_chosen_from_logs(tmp_path):
    pool = pool_of(0, 200, a=(0.7, 1), b=(0.7, 1), c=(0.7, 1))
    for name, answers in zip(pool.names, pool.answers, strict=True):
        spelt = {"a": "X{}", "b": " x{}. ", "c": "x{}"}[name].format
        samples = [
            inspect_sample(task, "", scores={"match": {"value": "IC"[answer == "0"], "answer": spelt(answer)}})
            for task, answer in enumerate(answers, 1)
        ]
        inspect_log(tmp_path / f"{name}.eval", name, samples)
    result = esel_json("select", tmp_path, "-k", 3, "--objective", "accuracy")
    assert (len(result["committee"]), result["holdout"]["cost"]) == (3, None)
    assert result["value"] > 0.78
