"""SWE-bench, EvalPlus and Terminal-Bench, and scores that esel must not take at face value."""

import json

import numpy as np

from tests.support.logs import inspect_log, promptfoo_result, read, said
from tests.tables.logs.helpers import refusal


def save(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value))
    return path


def cells(table):
    order = np.argsort([task.id for task in table.tasks])
    return {
        name: " ".join(f"{score:g}" for score in row[order])
        for name, row in zip(table.candidates, table.scores, strict=True)
    }


def ids(*numbers):
    return [f"acme__widget-{number}" for number in numbers]


def test_in_a_swe_bench_report_an_empty_patch_is_a_miss_and_an_error_unknown(tmp_path):
    totals = dict.fromkeys(["total_instances", "resolved_instances", "unresolved_instances"], 0)
    save(
        tmp_path / "gpt-4.1.june.json",
        totals | {"resolved_ids": ids(1), "unresolved_ids": ids(2), "empty_patch_ids": ids(3), "error_ids": ids(4)},
    )
    save(tmp_path / "beta.june.json", totals | {"resolved_ids": ids(2, 3, 4), "unresolved_ids": ids(1)})
    assert cells(read(tmp_path)) == {"beta": "0 1 1 1", "gpt-4.1": "1 0 0 nan"}


def test_where_a_report_lists_its_broken_environments_only_those_are_unknown(tmp_path):
    totals = dict.fromkeys(["total_instances", "resolved_instances", "unresolved_instances"], 0)
    lists = {"resolved_ids": ids(1), "unresolved_ids": ids(2, 3), "infra_failure_ids": ids(3), "error_ids": ids(4)}
    assert cells(read(save(tmp_path / "m.june.json", totals | lists))) == {"m": "1 0 nan 0"}


def test_a_submission_misses_what_it_does_not_list(tmp_path):
    def submit(split, name, resolved):
        results = {"no_generation": ids(4), "no_logs": [], "resolved": resolved}
        save(tmp_path / "evaluation" / split / name / "results" / "results.json", results)

    for name, resolved in {"alpha": ids(1, 2), "beta": ids(3), "gamma": []}.items():
        submit("lite", name, resolved)
    assert cells(table := read(tmp_path)) == {"alpha": "1 1 0 0", "beta": "0 0 1 0", "gamma": "0 0 0 0"}
    assert "of the 4 that are named" in said(table)
    submit("verified", "delta", ids(9))
    assert "different splits (lite, verified)" in refusal(tmp_path)


def test_the_leaderboards_details_have_costs(tmp_path):
    details = {task: {"cost": 0.5, "api_calls": 3, "resolved": task.endswith("1")} for task in ids(1, 2)}
    entries = [{"name": "A", "resolved": 50.0, "per_instance_details": details}, {"name": "B", "resolved": 9}]
    boards = [{"name": "Lite", "results": entries[1:]}, {"name": "bash-only", "results": entries}]
    table = read(save(tmp_path / "leaderboards.json", {"leaderboards": boards}))
    assert (cells(table), table.costs.tolist()) == ({"A": "1 0"}, [[0.5, 0.5]])
    assert "only a total" in said(table)
    assert cells(read(save(tmp_path / "mini" / "per_instance_details.json", details))) == {"mini": "1 0"}


def test_evalplus_in_both_layouts(tmp_path):
    statuses = [("pass", "pass"), ("pass", "fail"), ("timeout", "pass")]
    new = {f"K/{n}": [{"base_status": base, "plus_status": plus}] for n, (base, plus) in enumerate(statuses)}
    old = {
        f"K/{n}": {"nfiles": 2, "base": [["success", []]] * 2, "plus": [["success", []], ["failed", []]]}
        for n in range(3)
    }
    save(tmp_path / "alpha" / "samples_eval_results.json", {"eval": new})
    save(tmp_path / "beta_eval_results.json", {"eval": old})
    assert cells(read(tmp_path, trials="mean")) == {"alpha": "1 0 0", "beta": "0.5 0.5 0.5"}
    assert cells(read(tmp_path, metric="base", trials="mean")) == {"alpha": "1 1 0", "beta": "1 1 1"}


def test_terminal_bench_keeps_trials_and_leaves_its_own_failures_unknown(tmp_path):
    trials = [("a", True, "unset"), ("a", False, "unset"), ("b", None, "agent_timeout"), ("c", None, "parse_error")]
    results = [
        {"trial_name": "t", "task_id": task, "is_resolved": done, "failure_mode": mode} for task, done, mode in trials
    ]
    save(tmp_path / "run" / "results.json", {"results": results})
    save(tmp_path / "run" / "a" / "t" / "results.json", results[0])
    assert cells(read(tmp_path)) == {"run": "1 0 0 0 nan nan"}
    save(tmp_path / "run" / "run_metadata.json", {"agent_name": "terminus", "model_name": "m"})
    assert read(tmp_path).candidates == ["terminus/m"]


def test_an_unknown_scale_is_refused_by_name(tmp_path):
    for grades in ("ABCDE", "ABDE"):
        inspect_log(tmp_path / "log.json", "alpha", grades)
        assert "does not know: A, B, D, E" in refusal(tmp_path / "log.json")


def test_an_old_promptfoo_graders_error_is_unknown(tmp_path):
    results = []
    failure = "Could not extract JSON from llm-rubric response"
    for test, (kind, reason) in enumerate([("llm-rubric", "Rude."), ("llm-rubric", failure), ("python", failure)]):
        part = {"pass": False, "reason": reason, "assertion": {"type": kind}}
        result = promptfoo_result(0, "alpha", test, "fail")
        results.append(result | {"success": False, "gradingResult": {"pass": False, "componentResults": [part]}})
    table = read(save(tmp_path / "out.json", {"results": {"version": 3, "results": results}}))
    np.testing.assert_array_equal(table.scores, [[0, np.nan, 0]])


def test_a_tables_trials_are_kept_or_averaged_unless_one_is_repeated(tmp_path):
    rows = [("a", "t", 0, 1), ("a", "t", 1, 0), ("a", "t", 2, ""), ("b", "t", 0, 1)]
    text = "model,task,trial,reward\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    (path := tmp_path / "t.csv").write_text(text)
    assert cells(read(path)) == {"a": "1 0 nan", "b": "1 1 1"}
    assert cells(read(path, trials="mean")) == {"a": "0.5", "b": "1"}
    path.write_text(text + "a,t,1,1\n")
    assert "Keep one" in refusal(path)


def test_a_score_is_found_by_its_dotted_path_and_a_code_page_by_its_name(tmp_path):
    for name, score in (("alpha", 1), ("beta", 0)):
        save(tmp_path / f"{name}.json", [{"index": 0, "gold": "B", "result": {"value": {"acc": score}}}])
    assert cells(read(tmp_path, task_column="index", score_column="result.value.acc")) == {"alpha": "1", "beta": "0"}
    (path := tmp_path / "t.csv").write_text("model,task,score\nCafé’s,t,1\n", encoding="cp1252")
    assert "--encoding" in refusal(path)
    assert cells(read(path, encoding="cp1252")) == {"Café’s": "1"}
