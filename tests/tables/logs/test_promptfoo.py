import pytest

from tests.support.logs import (
    promptfoo_result,
    read,
    rows,
    said,
    write,
)
from tests.tables.logs.helpers import promptfoo_results


@pytest.mark.parametrize("name", ["r.json", "r.jsonl"])
def test_promptfoo_tells_failures_from_errors(tmp_path, name):
    columns = [("a", "Q", "pass fail error"), ("b", "Q", "ungraded pass fail"), ("b", "Q", "fail fail pass")]
    results = promptfoo_results([*columns, ("down", "Q", "error error error")])[::-1]
    path = write(tmp_path / name, results if name == "r.jsonl" else {"results": {"version": 3, "results": results}})
    table = read(path)
    assert rows(table) == {"a": [1, 0, None], "b#1": [None, 1, 0], "b#2": [0, 0, 1]}
    assert f"Left out down in {path}: every call ended in an error, such as '429 slow down'." in table.notes
    assert rows(read(path, metric="score"))["b#2"] == [0.25, 0.25, 1]
    assert table.mean_costs()[1:].tolist() == [0.5, 1]


def test_promptfoo_prompts_and_tests_are_known_by_content(tmp_path):
    first = promptfoo_results([("a", "short", "pass fail"), ("a", "Please say {{n}}", "fail fail")])
    second = [{**promptfoo_result(0, "b", test, "pass" if test else "fail"), "testIdx": 1 - test} for test in (0, 1)]
    table = read(write(tmp_path / "1.jsonl", first), write(tmp_path / "2.jsonl", second))
    assert list(rows(table).values()) == [[1, 0], [0, 0], [0, 1]]
    assert [name[:9] for name in table.candidates] == ["a/short", "a/prompt-", "b"]


def test_promptfoo_rows_stay_one_task_when_a_provider_adds_variables(tmp_path):
    results = promptfoo_results([("a", "Q", "pass"), ("b", "Q", "fail")])
    results[1]["testCase"]["vars"]["sessionId"] = "s1"
    assert rows(read(write(tmp_path / "r.jsonl", results))) == {"a": [1], "b": [0]}


def test_promptfoo_version_2(tmp_path):
    passed = {"pass": True, "text": "7", "gradingResult": {"pass": True, "reason": "All assertions passed"}}
    unchecked = {"pass": True, "text": "7", "gradingResult": {"pass": True, "reason": "No assertions"}}
    failed = {"pass": False, "text": "Expected 7\n---\n9", "gradingResult": {"pass": False}}
    head = {"prompts": [{"raw": "{{n}}", "provider": name} for name in "ab"], "vars": ["n"]}
    body = [
        {"vars": ["1"], "outputs": [passed, failed]},
        {"vars": ["2"], "outputs": [{"pass": False, "text": "500"}] * 2},
        {"vars": ["3"], "outputs": [unchecked] * 2},
    ]
    table = read(write(tmp_path / "r.json", {"results": {"version": 2, "table": {"head": head, "body": body}}}))
    assert rows(table) == {"a": [1, None], "b": [0, None]}
    assert table.texts.replies["b", table.tasks[0].id] == "9"
    assert "no assertions" in said(table)


def test_a_providers_settings_come_from_the_config_without_its_key(tmp_path):
    config = {"temperature": 0.7, "apiKey": "hidden", "apiBaseUrl": "http://127.0.0.1:1/v1"}
    config |= dict.fromkeys(["sessionToken", "accessKeyId", "secretAccessKey", "credentials"], "hidden")
    results = [promptfoo_result(column, name, 0, "pass") for column, name in enumerate("ab")]
    log = {
        "evalId": "e",
        "results": {"results": results},
        "config": {"providers": [{"id": "a", "config": config}, "b"]},
    }
    calls = read(write(tmp_path / "out.json", log)).texts.calls
    assert [(call["sampling"], call["base_url"]) for call in calls.values()] == [
        ({"temperature": 0.7}, "http://127.0.0.1:1/v1"),
        (None, None),
    ]
