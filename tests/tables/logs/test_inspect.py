import struct

import pytest

from esel.tables.logs import archive as archives
from esel.tables.logs import inspect_ai
from tests.support.commands import invoke
from tests.support.logs import (
    inspect_log,
    inspect_sample,
    read,
    rows,
    said,
)
from tests.tables.logs.helpers import refusal


@pytest.mark.parametrize(("name", "zstd"), [("a.eval", False), ("a.eval", True), ("a.json", False), ("a.bin", True)])
def test_inspect_grades_in_every_container(tmp_path, name, zstd):
    values = ["C", "P", "I", "N", True, "no", 0.25, "0.75", None, float("nan")]
    samples = [inspect_sample(number, value) for number, value in enumerate(values, 1)]
    table = read(inspect_log(tmp_path / name, "org/m", samples[::-1], task="pack/quiz", zstd=zstd))
    assert rows(table) == {"org/m": [1, 0.5, 0, 0, 1, 0, 0.25, 0.75, None, None]}
    assert "unknown, not misses: 2 of org/m" in said(table)
    texts, cell = table.texts, ("org/m", "quiz/1")
    assert (texts.questions["quiz/1"], texts.golds["quiz/1"]) == ("What is 1?", "1")
    assert (texts.replies[cell], texts.answers[cell], texts.calls["org/m"]["model"]) == ("It is C.", "C", "org/m")


@pytest.mark.parametrize("whole_samples", [0, 10**9])
def test_epochs_are_averaged_over_those_with_a_score(tmp_path, monkeypatch, whole_samples):
    monkeypatch.setattr(inspect_ai, "WHOLE_SAMPLES_BYTES", whole_samples)
    grades = {1: "CCCI", 2: ["C", None, "I", None]}
    samples = [inspect_sample(n, grade, epoch) for n, own in grades.items() for epoch, grade in enumerate(own)]
    table = read(inspect_log(tmp_path / "a.eval", "m", samples, accuracy=1), trials="mean")
    assert rows(table) == {"m": [0.75, 0.5]}
    assert "Up to 4 attempts" in said(table)
    assert "the mean match of the cells is 0.625, and the log records 1" in said(table)
    assert table.answers is None


def test_scorers_are_named_and_can_be_picked(tmp_path):
    scores = {"match": {"value": "C"}, "rubric": {"value": {"style": 0.5, "facts": "I"}}}
    usage = {"m": {"total_cost": 0.25}, "grader": {"total_cost": 0.5}}
    sample = inspect_sample(1, "C", scores=scores, metadata={"lang": "th"}, model_usage=usage)
    log = inspect_log(tmp_path / "a.eval", "m", [sample])
    assert "Took the metric match (--metric also offers rubric.style, rubric.facts)" in said(read(log))
    table = read(log, metric="rubric.style", group_column="lang")
    assert (rows(table), table.tasks[0].group, table.costs.tolist()) == ({"m": [0.5]}, "th", [[0.75]])
    assert "Did you mean 'rubric.facts'" in refusal(log, metric="rubric.fact")
    assert "has a field 'language'" in refusal(log, group_column="language")
    other = inspect_log(tmp_path / "b.eval", "n", [inspect_sample(1, "C", scores={"f1": {"value": 1}})])
    assert "only be compared on a metric that they share" in refusal(log, other)


def test_a_model_is_one_candidate_across_benchmarks_but_two_when_run_twice(tmp_path):
    hot = {"model_generate_config": {"temperature": 1}}
    inspect_log(tmp_path / "1.eval", "m", "CI")
    inspect_log(tmp_path / "2.eval", "m", "II", **hot)
    inspect_log(tmp_path / "3.eval", "m", "C", task="maths", **hot)
    inspect_log(tmp_path / "4.eval", "m", "I", task="maths")
    inspect_log(tmp_path / "5.eval", "n", "IC")
    inspect_log(tmp_path / "deeper" / "6.json", "n", "C", task="maths", **hot)
    table = read(tmp_path, tmp_path / "5.eval")
    assert rows(table) == {"m#1": [1, 0, 0], "m#2": [0, 0, 1], "n": [0, 1, 1]}
    assert [task.group for task in table.tasks] == ["quiz", "quiz", "maths"]
    assert f"m#2 is in {tmp_path / '2.eval'}" in said(table)
    assert table.texts.calls["m#2"] == {"model": "m", "prompt": None, "sampling": {"temperature": 1}, "base_url": None}
    assert table.texts.calls["n"]["sampling"] is None  # its runs disagree


def test_retries_unfinished_and_unscored_logs(tmp_path):
    inspect_log(tmp_path / "1.eval", "m", "C", status="error", task_id="same")
    inspect_log(tmp_path / "2.eval", "m", "CIC", task_id="same")
    inspect_log(tmp_path / "3.eval", "n", "IC", status="started", dataset={"sample_ids": [1, 2, 3]})
    unscored = inspect_log(tmp_path / "4.eval", "o", [inspect_sample(1, None)])
    (tmp_path / "notes.txt").write_text("mine")
    table = read(tmp_path)
    assert rows(table) == {"m": [1, 0, 1], "n": [0, 1, None]}
    for part in ("2.eval is a retry", "did not finish", "only 2 of the 3 tasks", "Left out o in", "read: notes.txt"):
        assert part in said(table)
    assert refusal(unscored) == f"{unscored}: it holds no scores. Grade it with `inspect score`."


def test_ids_that_are_only_positions_do_not_match_different_tasks(tmp_path):
    def log(name, questions):
        samples = [inspect_sample(n, "CI"[each > 11], question=each) for n, each in enumerate(questions, 1)]
        return inspect_log(tmp_path / f"{name}.eval", name, samples)

    plain = log("a", [11, 12, 13])
    table = read(plain, log("shuffled", [13, 11, 12]))
    assert rows(table) == {"a": [1, 0, 0], "shuffled": [1, 0, 0]}
    assert "matched by their text" in said(table)
    message = refusal(plain, log("other", [21, 22, 23]))
    assert all(part in message for part in ("other.eval", "shares no tasks with", "a.eval"))
    reworded = [inspect_sample(n, "C", question=10 + n, input=f"Please: {n}") for n in (1, 2, 3)]
    table = read(plain, inspect_log(tmp_path / "polite.eval", "polite", reworded))
    assert (rows(table)["polite"], table.tasks[0].id) == ([1, 1, 1], "quiz/1")


@pytest.mark.parametrize("zstd", [False, True])
def test_archives_are_checked_and_limited(tmp_path, monkeypatch, zstd):
    log = inspect_log(tmp_path / "a.eval", "m", "CI", zstd=zstd)
    raw = log.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(archives, "MAX_MEMBER_BYTES", 50)
        assert "would pass the limit" in refusal(log)
    with monkeypatch.context() as patch:
        patch.setattr(archives, "MAX_FILE_BYTES", 400)
        assert "would pass the limit" in refusal(log)
    understated = bytearray(raw)
    struct.pack_into("<I", understated, raw.rindex(b"PK\1\2") + 24, 10)
    log.write_bytes(understated)
    assert "the member header.json is damaged" in refusal(log)


def test_runs_join_those_whose_task_arguments_agree(tmp_path):
    inspect_log(tmp_path / "1.eval", "m", "CC", task_args={"cot": True, "subject": "art"})
    inspect_log(tmp_path / "2.eval", "m", "II", task_args={"cot": False, "subject": "art"})
    inspect_log(tmp_path / "3.eval", "m", "I", task="maths", task_args={"cot": False, "shots": 5})
    inspect_log(tmp_path / "4.eval", "m", "C", task="maths", task_args={"cot": True, "shots": 5})
    table = read(tmp_path)
    assert rows(table) == {"m#1": [1, 1, 1], "m#2": [0, 0, 0]}
    assert "2.eval (cot=false)" in said(table)


def test_a_logs_settings_are_kept_without_its_keys(tmp_path):
    config = {"top_p": 0.5, "seed": None, "max_connections": 9, "extra_headers": {"X-Auth": "hidden"}}
    address = "https://me:hidden@host.test/v1?key=hidden"
    call = read(inspect_log(tmp_path / "a.eval", "m", "C", model_generate_config=config, model_base_url=address))
    assert call.texts.calls["m"] | {"model": None} == {
        **dict.fromkeys(["model", "prompt"]),
        "sampling": {"top_p": 0.5},
        "base_url": "https://host.test/v1",
    }


def shuffled_pair(folder, **fields):
    """Two runs that solve the same one of three tasks, which is first in one and last in the other."""
    for name, order in (("a", [7, 8, 9]), ("b", [9, 8, 7])):
        samples = [
            inspect_sample(place, "C" if task == 7 else "I", question=task)
            | {key: text.format(task) for key, text in fields.items()}
            for place, task in enumerate(order, 1)
        ]
        inspect_log(folder / f"{name}.eval", name, samples)
    return read(folder)


@pytest.mark.parametrize("whole_samples", [0, 10**9])
@pytest.mark.parametrize("text", ["Follow the policy. " * 400 + "{}?", "What is in the picture?"], ids=["long", "same"])
def test_a_shuffle_is_undone_though_the_tasks_open_alike(tmp_path, monkeypatch, whole_samples, text):
    monkeypatch.setattr(inspect_ai, "WHOLE_SAMPLES_BYTES", whole_samples)
    assert rows(shuffled_pair(tmp_path, input=text)) == {"a": [1, 0, 0], "b": [1, 0, 0]}


def test_a_shuffle_that_summaries_could_hide_is_noted(tmp_path, monkeypatch):
    alike = {"input": "Follow the policy. " * 400 + "{}?", "target": "A"}
    table = shuffled_pair(tmp_path, **alike)
    assert (rows(table)["b"], "look alike" in said(table)) == ([1, 0, 0], False)
    monkeypatch.setattr(inspect_ai, "WHOLE_SAMPLES_BYTES", 0)
    assert "some tasks look alike" in said(shuffled_pair(tmp_path, **alike))


def test_linked_folders_are_read_once_and_a_broken_link_is_named(tmp_path):
    logs = inspect_log(tmp_path / "logs" / "a.eval", "a", "CI").parent
    (logs / "more").symlink_to(inspect_log(tmp_path / "elsewhere" / "b.eval", "b", "IC").parent)
    inspect_log(tmp_path / "outside.eval", "c", "CC")
    for name, target in (("loop", logs), ("up", tmp_path), ("gone.eval", tmp_path / "nothing")):
        (logs / name).symlink_to(target)
    table = read(logs)
    assert rows(table) == {"a": [1, 0], "b": [0, 1]}
    assert "not read: gone.eval" in said(table)
    (logs / "latest").symlink_to(inspect_log(logs / "may" / "a.eval", "a", "CC", task_id="2").parent)
    assert "may/a.eval" in said(read(logs))


def test_shards_are_read_only_where_they_were_not_merged(tmp_path):
    for name in ("merged", "apart"):
        inspect_log(tmp_path / f"{name}.shards" / "0" / "part.eval", name, "CI")
    inspect_log(tmp_path / "merged.eval", "merged", "CI")
    assert rows(read(tmp_path)) == {"apart": [1, 0], "merged": [1, 0]}


def test_a_router_reads_a_logs_questions_and_convert_keeps_them(tmp_path):
    samples = [inspect_sample(number, "C", question=max(2, number)) for number in range(1, 5)]
    log = inspect_log(tmp_path / "a.eval", "m", samples)
    invoke("convert", log, "--out", tmp_path / "a.parquet")
    for table in (read(log), read(tmp_path / "a.parquet")):
        assert table.request_texts() == {f"quiz/{number}": f"What is {max(2, number)}?" for number in range(1, 5)}
        assert [task.unit for task in table.tasks] == ["quiz/1", "quiz/1", "quiz/3", "quiz/4"]


@pytest.mark.parametrize("flag", ["seconds_column", "signal_column", "signal_cost_column", "text_column", "sheet"])
def test_a_flag_that_a_log_has_no_use_for_is_refused(tmp_path, flag):
    refused = refusal(inspect_log(tmp_path / "a.eval", "m", "CI"), **{flag: "x"})
    assert refused.startswith(f"--{flag.replace('_', '-')} does not apply")
