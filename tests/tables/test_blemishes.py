"""Tables with the blemishes of real work give the right result, or are refused. All are synthetic."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import esel
from esel.core.settings import Settings
from esel.tables.layout import Reading
from esel.tables.read import read_table
from esel.tables.replay import select_on_table
from tests.support.answers import cascade_pool, pool_of
from tests.support.commands import invoke
from tests.support.tables import random_table


@pytest.fixture
def run(tmp_path):
    def run(header, rows, *flags, command="select", code=0):
        (path := tmp_path / "t.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in [[header], *rows]))
        return json.loads(invoke(command, path, *flags, "--json", code=code).stdout)

    return run


def cells(scores):
    return [(f"m{row}", task, int(score)) for (row, task), score in np.ndenumerate(scores)]


@pytest.mark.parametrize("stray", [0.5, 2, -1])
@pytest.mark.parametrize("command", ["select", "opt"])
def test_a_stray_mark_among_right_and_wrong_is_named(run, stray, command):
    rows = [("m0", 0, stray), *cells(random_table(0, 4, 50))[1:]]
    error = run("model,task,score", rows, "-k", 2, command=command, code=2)["error"]
    assert f"'m0' on the task '0' has {stray}" in error
    assert "--feedback" in error
    assert run("model,task,score", rows, "-k", 2, "--feedback", "pairwise", command=command)["feedback"] == "pairwise"
    with pytest.raises(esel.InputError, match="'0' on the task '1' has"):
        esel.replay([[1, stray, 0], [0, 1, 1]], 1)


@pytest.mark.parametrize("name", ["error_rate", "errorRate", "loss_score", "WER", "not_correct", "x"])
def test_the_direction_of_a_score_is_never_guessed(run, name):
    rows = [(model, task, base + task / 100) for model, base in (("good", 0.1), ("bad", 0.6)) for task in range(20)]
    header = f"model,task,{name}"
    assert "--lower-is-better" in run(header, rows, "-k", 1, code=2)["error"]
    if name != "x":
        run(header, rows, "-k", 1, "--score-column", name, code=2)
    assert run(header, rows, "-k", 1, "--lower-is-better")["committee"] == ["good"]
    assert run(header, rows, "-k", 1, "--higher-is-better")["committee"] == ["bad"]


def test_ids_and_names_are_the_same_however_they_were_saved(run):
    rows = cells(random_table(0, 5, 80))
    clean = run("model,task,score", [(f"{model} x", task, score) for model, task, score in rows], "-k", 2)
    spelt = [(model + " \xa0"[task == 3] + "x", task * 1.0 if model < "m3" else task, s) for model, task, s in rows]
    assert run("model,task,score", spelt, "-k", 2) == clean
    wide = [(f"m{row} x", *own.astype(int)) for row, own in enumerate(random_table(0, 5, 80))]
    assert run("model," + ",".join(f"{task}.0" for task in range(80)), wide, "-k", 2) == clean


@pytest.mark.parametrize("flags", [(), ("--threshold", 0.5)])
def test_the_mean_of_the_trials_is_the_chance_that_one_call_is_right(run, flags, tmp_path):
    """`cheap` is right in two trials of every three, so a majority of its trials always is."""
    rows = [
        (name, task, trial, int(right), cost)
        for task in range(200)
        for trial in range(3)
        for name, right, cost in (("cheap", (task + trial) % 3 > 0, 1), ("dear", task % 5 > 0, 9))
    ]
    header, asked = "model,task,trial,score,cost", ("-k", 1, "--objective", "cost", *flags)
    result = run(header, rows, *asked)
    assert (result["committee"], result["holdout"]["tasks"]) == (["dear"], result["holdout"]["calls"])
    assert 30 < result["holdout"]["tasks"] < 70
    assert run(header, rows, *asked, "--include", "cheap")["holdout"]["value"] == pytest.approx(2 / 3)
    assert run(header, rows[::-1], *asked) == result
    run(header, rows, "--out", converted := tmp_path / "t.parquet", command="convert")
    assert json.loads(invoke("select", converted, *asked, "--json").stdout) == result


def test_one_cell_with_a_second_trial_leaves_the_table_right_or_wrong(run):
    rows = [(*cell, 1) for cell in cells(random_table(0, 4, 200))]
    clean = run("model,task,score,attempt", rows, "-k", 2)
    result = run("model,task,score,attempt", [*rows, ("m0", 0, 1 - rows[0][2], 2)], "-k", 2)
    assert (result["feedback"], result["holdout"]["tasks"]) == ("binary", clean["holdout"]["tasks"])
    assert result["holdout"]["interval"] == pytest.approx(clean["holdout"]["interval"], abs=0.02)


@pytest.mark.parametrize("whole", [True, False])
def test_weights_decide_the_choice_and_the_value(run, whole, tmp_path):
    heavy = np.arange(400) % 4 == 0
    weights = np.where(heavy, 9, 1) * (1 if whole else np.random.default_rng(0).uniform(0.5, 1.5, 400))
    scores = np.array([~heavy, heavy & (np.arange(400) % 40 > 0)])
    rows = [(*cell, weights[cell[1]]) for cell in cells(scores)]
    header, expected = "model,task,score,weight", pytest.approx(np.average(scores[1], weights=weights), abs=0.002)
    unweighted = run("model,task,score", cells(scores), "-k", 1)
    result = run(header, rows, "-k", 1, "--out", tmp_path / "out")
    assert (unweighted["committee"], result["committee"]) == (["m0"], ["m1"])
    assert result["holdout"]["tasks"] == unweighted["holdout"]["tasks"]
    assert np.ptp(result["holdout"]["interval"]) > np.ptp(unweighted["holdout"]["interval"])
    assert run(header, rows, "-k", 1, "--holdout", 0)["value"] == run(header, rows, "-k", 1, command="opt")["value"]
    assert run(header, rows, "-k", 1, "--holdout", 0)["value"] == expected
    assert run("task,m0,m1,weight", zip(range(400), *scores, weights, strict=True), "-k", 1) == result
    assert run(header, rows, "-k", 1, "--budget", "10%")["queries"]["distinct"] <= 80
    run(header, rows, "--out", converted := tmp_path / "t.parquet", command="convert")
    assert json.loads(invoke("select", converted, "-k", 1, "--json").stdout) == result


@pytest.mark.parametrize(
    ("weights", "said"),
    [((1, -1, 1, 1), "below 0"), ((1, 2, 3, 2), "elsewhere"), ((1, "", 1, ""), "no weight"), ((0,) * 4, "weight of 0")],
)
def test_weights_that_make_no_sense_are_refused(run, weights, said):
    rows = [(*cell, weight) for cell, weight in zip(cells(np.eye(2)), weights, strict=True)]
    assert said in run("model,task,score,weight", rows, "-k", 1, code=2)["error"]


def test_tasks_of_equal_text_stay_on_one_side_but_a_shared_instruction_joins_nothing(run, tmp_path):
    rows = cells(np.tile(random_table(0, 3, 80), 6))
    result = run("model,id,score,question", [(*cell, f"Why {cell[1] % 80}?") for cell in rows], "-k", 1)
    assert result["holdout"]["tasks"] % 6 == 0
    assert len({task.unit for task in read_table([tmp_path / "t.csv"], Reading()).tasks}) == 80
    assert run("model,id,score,prompt", [(*cell, "Be brief.") for cell in rows], "-k", 1) == run(
        "model,id,score", rows, "-k", 1
    )


def test_answers_are_folded_as_a_grader_folds_them():
    pool, settings = cascade_pool(), Settings(k=3, objective="cost")
    table = replace(pool.table(), answers=np.where(pool.answers == "0", "Paris", pool.answers))
    clean = select_on_table(table, settings)
    table.answers[0], table.answers[1] = [each.lower() for each in table.answers[0]], table.answers[1] + "."
    assert select_on_table(table, settings) == clean
    assert set(clean.committee) == {"a", "b", "big"}


def test_but_not_where_the_grades_show_that_the_spelling_matters():
    pool, settings = pool_of(0, 600, 3, a=(0.75, 1), b=(0.75, 1), c=(0.75, 1)), Settings(k=3, objective="accuracy")
    cased = np.array(["name", "Name", "NAME", "nAme"], dtype=object)[pool.answers.astype(int)]
    result = select_on_table(replace(pool.table(), answers=cased), settings)
    assert (result, len(result.committee)) == (select_on_table(pool.table(), settings), 3)


@pytest.mark.parametrize("tasks", [200, 5])
def test_a_wide_table_that_may_run_either_way_is_not_guessed_at(run, tasks):
    names, scores = ["ada", "bo", "cy", "di", "ed", "flo"], random_table(0, 6, tasks).astype(int)
    header, rows = "," + ",".join(names), [(f"q{task}", *own) for task, own in enumerate(scores.T)]
    assert "which way" in run(header, rows, "-k", 2, code=2)["error"]
    result = run(header, rows, "-k", 2, "--holdout", 0, "--rows", "tasks")
    assert result == run("task" + header, rows, "-k", 2, "--holdout", 0)
    assert set(result["committee"]) < set(names)
    assert run(header, rows, "-k", 2, "--holdout", 0, "--rows", "candidates")["committee"][0].startswith("q")
    with pytest.raises(esel.InputError, match="which way"):
        esel.replay(pa.table({"name": [row[0] for row in rows], **dict(zip(names, scores, strict=True))}), 2)


def test_a_table_too_sparse_to_hold_is_refused_before_it_is_built(run):
    rows = [(f"m{task % 900}", task, 1) for task in range(40_000)]
    assert "The limit is" in run("model,task,score", rows, "-k", 2, code=2)["error"]


def test_running_out_of_memory_is_an_error_and_no_traceback(run, monkeypatch):
    monkeypatch.setattr("esel.tables.read.joined", lambda *arguments: np.empty(2**50))
    assert "limit of the memory" in run("model,task,score", cells(np.eye(2)), "-k", 1, code=2)["error"]


def shares(*bases):
    return [(f"m{row}", task, base + task % 7 / 50) for row, base in enumerate(bases) for task in range(40)]


@pytest.mark.parametrize("flags", [("--feedback", "score"), ("--objective", "accuracy")])
def test_a_share_of_errors_is_partial_credit_the_other_way_round(run, flags):
    asked = ("-k", 1, "--holdout", 0, *flags)
    result = run("model,task,error_rate", shares(0.6, 0.1), "--lower-is-better", *asked)
    assert (result["committee"], result["feedback"]) == (["m1"], "score")
    assert result["value"] == pytest.approx(1 - np.mean([score for *_, score in shares(0.1)]))


def test_a_stray_mark_is_named_where_lower_is_better_too(run):
    rows = [("m0", 0, 2), *cells(random_table(0, 4, 50) | random_table(1, 4, 50) | random_table(2, 4, 50))[1:]]
    error = run("model,task,errors", rows, "-k", 2, "--lower-is-better", code=2)["error"]
    assert "All but 1 of the 200 scores" in error
    assert "'m0' on the task '0' has 2." in error


@pytest.mark.parametrize("feedback", ["binary", "score"])
def test_a_refused_score_is_quoted_as_the_file_has_it_where_lower_is_better(run, feedback):
    rows = [(name, task, seconds) for name in "ab" for task, seconds in enumerate([1, 7, 8, 9])]
    error = run("model,task,loss", rows, "-k", 1, "--lower-is-better", "--feedback", feedback, code=2)["error"]
    assert "this table has 7." in error


def test_losses_too_small_to_take_from_one_keep_their_order(run):
    rows = [(name, task, loss * (task + 1)) for name, loss in (("a", 2e-30), ("b", 1e-30)) for task in range(20)]
    assert run("model,task,loss", rows, "-k", 1, "--lower-is-better")["committee"] == ["b"]


@pytest.mark.parametrize("flags", [(), ("--baseline", "m0")])
def test_a_policy_counts_a_missing_share_as_no_credit(run, flags):
    rows, asked = shares(0.1, 0.6), ("-k", 1, "--objective", "accuracy", "--holdout", 0, *flags)
    result = run("model,task,score", rows[:-1], "--missing", "miss", *asked)
    assert result["feedback"] == "score"
    assert result["value"] == run("model,task,score", [*rows[:-1], ("m1", 39, 0)], *asked)["value"]
