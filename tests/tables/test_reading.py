import json

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from esel import InputError
from esel.core.inputs.records import as_name
from esel.tables import frames
from esel.tables.layout import Reading
from esel.tables.read import read_table

CLEAN = {("a", "007"): 1, ("a", "q2"): 0.5, ("b,é", "007"): 0, ("b,é", "q2"): 0.25}
LONG = 'model,question_id,correct\na,007,1\na,q2,0.5\n"b,é",007,0\n"b,é",q2,0.25\n'
ROWS = [{"system": c, "instance_id": t, "reward": s} for (c, t), s in CLEAN.items()]


def cells(path, **reading):
    table = read_table(path if isinstance(path, list) else [path], Reading(**reading))
    return {(c, t.id): table.scores[i, j] for i, c in enumerate(table.candidates) for j, t in enumerate(table.tasks)}


@pytest.fixture
def write(tmp_path):
    def write(text, name="t.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text", "reading"),
    [
        ("t.csv", LONG, {}),
        ("t.csv", "Results for May\n\n" + LONG.replace("\n", "\r\n,,\r\n"), {}),
        ("t.csv", " Model ;Question ID;Score (%)\na;007;TRUE\na;q2;0,5\nb,é;007;no\nb,é;q2;25 %\n", {}),
        ("t.tsv", "\ttask\tcandidate\tf1\n0\t007\ta\tpass\n1\tq2\ta\t.5\n2\t007\tb,é\tFalse\n3\tq2\tb,é\t2.5e-1\n", {}),
        ("t.csv", LONG + LONG, {}),
        ("t.csv", LONG.replace("é", "e\u0301", 1), {}),
        ("t.csv", 'model,007,q2,Notes\na,1,0.5,checked\n"b,é",0,0.25,\n', {}),
        (
            "t.csv",
            LONG.replace("model,question_id,correct", "x,y,f1"),
            {"candidate_column": "x", "task_column": "y"},
        ),
        ("t.csv", "model;007;q2;Average\na;1;0,5;0,75\nb,é;0;0,25;0,125\n", {}),
        ("t.csv", 'model,007,q2,Total correct,Avg. score,Win rate\na,1,0.5,1,75,1\n"b,é",0,0.25,0,12,0\n', {}),
        ("t.csv", ',007,q2\na,1,0.5\n"b,é",0,0.25\n', {}),
        ("t.csv", 'task,a,"b,é",group\n007,1,0,x\nq2,0.5,0.25,y\n', {}),
        ("t.csv", 'name,a,"b,é"\n007,1,0\nq2,0.5,0.25\n', {"transpose": True}),
        ("t.csv", 'model,007,q2\na,-1,−0.5\n"b,é",0,-0.25\n', {"lower_is_better": True}),
        ("t.jsonl", "\n".join(map(json.dumps, ROWS)), {}),
        (
            "t.jsonl",
            '{"model": "a", "r": {"007": true, "q2": 0.5}}\n{"model": "b,é", "r": {"007": 0, "q2": "0.25"}}',
            {},
        ),
        ("t.json", json.dumps({"results": ROWS}), {}),
        ("t.json", json.dumps({key: [row[key] for row in ROWS] for key in ROWS[0]}), {}),
        ("t.json", '{"a": {"007": 1, "q2": 0.5}, "b,é": {"007": 0, "q2": 0.25}}', {}),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_every_way_of_saving_gives_the_clean_table(write, name, text, reading, encoding):
    assert cells(write(text, name, encoding), **reading) == CLEAN


def test_binary_formats(tmp_path):
    pq.write_table(pa.Table.from_pylist(ROWS), tmp_path / "t.parquet")
    np.savez(tmp_path / "t.npz", scores=[[1, 0.5], [0, 0.25]], candidates=["a", "b,é"], tasks=["007", "q2"])
    np.save(tmp_path / "t.npy", [[True, False]])
    book = openpyxl.Workbook()
    for row in (["Results"], [], [None, "model", "007", "q2"], [None, "a", True, 0.5], [None, "b,é", 0, 0.25]):
        book.active.append(row)
    book.create_sheet("Notes").append(["Written in May"])
    book.save(tmp_path / "t.xlsx")
    assert [cells(tmp_path / f"t.{suffix}") for suffix in ("parquet", "npz", "xlsx")] == [CLEAN] * 3
    assert cells(tmp_path / "t.npy", transpose=True) == {("0", "0"): 1, ("1", "0"): 0}
    book.copy_worksheet(book.active)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="Pick one with --sheet"):
        cells(tmp_path / "t.xlsx")
    assert cells(tmp_path / "t.xlsx", sheet="Sheet") == CLEAN


def test_a_file_for_each_candidate_and_names_from_two_columns(write):
    assert cells([write("id,score\n007,1\nq2,.5\n", "a.csv"), write("id,score\nq2,.25\n007,0\n", "b,é.csv")]) == CLEAN
    joined = cells(write("model,prompt,task,score\nm,p,1,1\nm,q,1,0\n"), candidate_column="model,prompt")
    assert joined == {("m/p", "1"): 1, ("m/q", "1"): 0}


@pytest.mark.parametrize(
    ("files", "names"),
    [
        ({"a/results.csv": "q1", "b/results.csv": "q1"}, ["a", "b"]),
        ({"a/results.csv": "q1", "b/results.csv": "q2"}, ["a", "b"]),
        ({"quiz/a.csv": "q1", "quiz/b.csv": "q1", "sums/a.csv": "s1", "sums/b.csv": "s1"}, ["a", "b"]),
        ({"a/quiz.csv": "q1", "a/sums.csv": "s1", "b/quiz.csv": "q1", "b/sums.csv": "s1"}, ["a", "b"]),
        ({"1/a.csv": "q1", "1/b.csv": "q1", "2/a.csv": "q2", "again/a.csv": "q2"}, ["a", "b"]),
        ({"a/quiz.csv": "q1", "a/sums.csv": "q1", "b/quiz.csv": "q1", "b/sums.csv": "q1"}, None),
    ],
)
def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path, files, names):
    for name, task in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"id,score\n{task},{int('b' in name) + int(not names and 'sums' in name)}\n")
    if names:
        assert read_table([tmp_path], Reading()).candidates == names
    else:
        with pytest.raises(InputError, match="If they are different candidates, rename the files"):
            read_table([tmp_path], Reading())


@pytest.mark.parametrize(
    "text", ["model,two_sum,median,fizz\nA,1,0,1\nB,0,1,0\n", "task,A,B\nx,1,0\nmedian,0,1\ny,1,0\n"]
)
def test_a_task_that_is_only_named_like_a_summary_is_kept(write, text):
    assert cells(write(text))["B", "median"] == 1


@pytest.mark.parametrize(
    ("heading", "kept"), [("Accuracy", 0), ("% Resolved", 0), ("Mean (all)", 0), ("two-sum", 1), ("total_cost_2", 1)]
)
def test_a_summary_column_is_no_task_but_a_task_may_be_named_much_like_one(write, heading, kept):
    path = write(f"model,{','.join('abcdefgh')},{heading}\nx,{'1,' * 8}1\ny,{'0,' * 8}0\n")
    assert len(read_table([path], Reading()).tasks) == 8 + kept


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("model,task,bleu\na,1,20\nb,1,30\n", "Took the column 'bleu' as the score"),
        ("model,task,correct,score\na,1,1,20\nb,1,0,30\n", "(--score-column also offers 'correct')"),
    ],
)
def test_a_guess_that_changes_the_result_is_noted(write, text, note):
    (said,) = read_table([write(text)], Reading()).notes
    assert note in said


@pytest.mark.parametrize("cost", ["$0.12", '"0,12\u00a0€"', "£ 0.12"])
def test_a_cost_may_have_its_currency(write, cost):
    assert read_table([write(f"model,task,score,cost\na,1,1,{cost}\n")], Reading()).costs.tolist() == [[0.12]]


def test_names_that_differ_only_in_case_are_one_unless_they_share_a_task(write):
    assert cells(write(LONG + "a,q3,1\nA,q4,1\n"))["a", "q4"] == 1
    assert "'a' and 'A' were read as two names" in read_table([write(LONG + "A,q2,1\n")], Reading()).notes[0]


@pytest.mark.parametrize("typed", ["ALPHA", "alpha.", "ａｌｐｈａ", "alpha\0", "\x1b[32malpha\x1b[0m"])
def test_a_name_that_is_mistyped_in_one_trial_is_the_usual_one(write, typed):
    text = "model,task,trial,correct\nalpha,1,1,1\nalpha,1,2,0\nalpha,2,1,0\nalpha,2,2,1\nb,1,1,0\nb,2,1,1\n"
    assert cells(write(text.replace("alpha", typed, 1))) == cells(write(text))


def test_a_cost_below_zero_is_refused(write):
    with pytest.raises(InputError, match="column 'cost': a cost cannot be below 0"):
        cells(write("model,task,score,cost\na,1,1,-1\n"))


def test_a_threshold_follows_the_direction(write):
    assert list(cells(write(LONG), threshold=0.5).values()) == [1, 1, 0, 0]
    assert list(cells(write(LONG), threshold=0.25, lower_is_better=True).values()) == [0, 0, 1, 1]


@pytest.mark.parametrize(("threshold", "notes"), [(50, ["every cell is 0."]), (-1, ["every cell is 1."]), (0.5, [])])
def test_a_threshold_that_parts_nothing_is_noted(write, threshold, notes):
    assert [note[-16:] for note in read_table([write(LONG)], Reading(threshold=threshold)).notes] == notes


def test_missing_cells_are_never_zero_unless_asked(write):
    path = write("model,t1,t2,t3\na,1,,1\nb,0,1,N/A\nc,1,1,0\n")
    table = read_table([path], Reading())
    assert np.isnan(table.scores).sum() == 2
    assert "2 of 9 cells (22.2%) are missing, in 2 of 3 candidates and 2 of 3 tasks: a lacks 1" in table.gaps()
    assert cells(path, missing="miss")["a", "t2"] == 0
    assert set(cells(path, missing="drop-tasks")) == {("a", "t1"), ("b", "t1"), ("c", "t1")}
    assert {name for name, _ in cells(path, missing="drop-candidates")} == {"c"}
    assert cells(write("model,t1,t2\na,-5,\nb,-9,-1\n"), missing="miss")["a", "t2"] < -9


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "a,q2,1\n", r"line 3: 'a' on task 'q2' has the score 0.5 here and 1 at .*line 6. Keep one"),
        (LONG.replace("0.5", "oops"), "line 3, column 'correct': 'oops' is not a score"),
        (LONG.replace("0.5", "inf"), "line 3, column 'correct': the number is infinite"),
        (LONG.replace("a,q2", ",q2"), "line 3, column 'model': the candidate is blank"),
        (LONG.replace("0.5", "0,5"), "line 3: 4 cells, but the header has 3"),
        ("model,t1,t2\na,1,0\nb,1\nc,0,0\n", "line 3: 2 cells, but the header has 3"),
        ("model,t1,t2\na,1,0\nb,1,maybe\n", "line 3, column 't2': 'maybe' is not a score"),
        ("model,t1,t2\na,1,0\na,1,1\n", "line 3: 'a' also names the row at .*line 2"),
        ("model,t1,t1\na,1,0\n", "2 columns are called 't1'"),
        ("task,a,b\nt1,1,0\nt2,1,1\nTotal,2,1\n", "line 4: 'Total' looks like a summary"),
        ("task,a,b\nt1,1,0\nt2,1,1\nGrand Total,2,1\n", "line 4: 'Grand Total' looks like a summary"),
        ("model;t1;t2\na;1,234;5\n", "'1,234' could have a decimal or a thousands comma"),
        ("model;t1;t2\na;0,5;0.25\n", "column 't2': '0.25' does not use ',' as the decimal mark"),
        ("model,system,task,score\na,b,c,1\n", "could be 'model' or 'system'. Pick one with --candidate-column"),
        ("model,task,x,y\na,b,1,1\n", "Pick one with --score-column: x, y"),
        ("model,what,score\na,b,1\n", "no column is the task. Name it with --task-column"),
        ("model,task,score,group\na,1,1,x\nb,1,0,y\n", "has the group 'x' here and 'y' elsewhere"),
        ("0.5,0.25,1\n1,0,0.5\n0,1,0.5\n", "the first row holds scores"),
        ("model,task,score\na,1,\nb,1,\n", "every score is blank"),
    ],
    ids=lambda value: ascii(value)[-24:],
)
def test_a_broken_table_names_the_row_the_column_and_the_fix(write, text, message):
    with pytest.raises(InputError, match=message):
        cells(write(text))


def test_a_table_past_the_limits_is_refused_before_it_is_built(tmp_path):
    names = pa.array(range(30_000))
    pq.write_table(pa.table({"candidate": names, "task": names, "score": names}), tmp_path / "t.parquet")
    with pytest.raises(InputError, match="30,000 candidates x 30,000 tasks is past the limits"):
        cells(tmp_path / "t.parquet")


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "npy", "npz"])
def test_a_damaged_file_is_named(write, suffix):
    with pytest.raises(InputError, match=f"not a readable .{suffix} file"):
        cells(write("not what it says", f"t.{suffix}"))


@pytest.mark.parametrize("totals", ["a,Total,2\nb,Total,3\nc,Total,1\n", "Average,t1,0.67\nAverage,t2,0.33\n"])
def test_the_totals_of_a_long_table_of_right_and_wrong_are_left_out(tmp_path, totals):
    cells = {"a": (1, 0, 1, 0), "b": (1, 1, 1, 0), "c": (0, 0, 0, 1)}
    rows = "".join(f"{name},t{task},{score}\n" for name, own in cells.items() for task, score in enumerate(own, 1))
    (path := tmp_path / "t.csv").write_text(f"model,task,score\n{rows}{totals}")
    table = read_table([path], Reading())
    assert table.scores.tolist() == list(map(list, cells.values()))
    assert "looks like a summary, and was left out" in table.notes[-1]
    path.write_text(f"model,task,score\n{rows}{totals}a,t5,0.5\n")
    assert read_table([path], Reading()).scores.size > 15


def long_lines():
    """More than one batch of JSON lines. Types change along the way, and the cost first appears near the end."""
    rows = [
        {"model": f"m{model}", "task": task, "score": (model + task) % 2} for model in range(3) for task in range(300)
    ]
    for row in rows[300:600]:
        row |= {"model": " m1 ", "task": str(row["task"]), "score": bool(row["score"])}
    for row in rows[600:]:
        row |= {"task": float(row["task"]), "cost": 0.5}
    return rows


def test_json_lines_may_change_their_types_and_gain_a_column(write):
    table = read_table([write("\n".join(map(json.dumps, long_lines())), "t.jsonl")], Reading())
    tasks = np.array([int(task.id) for task in table.tasks])
    assert (table.candidates, sorted(tasks)) == (["m0", "m1", "m2"], list(range(300)))
    assert (table.scores == (np.arange(3)[:, None] + tasks) % 2).all()
    assert np.isnan(table.costs[:2]).all()
    assert (table.costs[2] == 0.5).all()


@pytest.mark.parametrize(("suffix", "line"), [("jsonl", 1601), ("csv", 1603)])
def test_a_fault_far_into_a_file_is_named_by_its_line(write, monkeypatch, suffix, line):
    monkeypatch.setattr(frames, "BATCH_ROWS", 7)
    rows = long_lines()
    rows[800]["score"] = "perhaps"
    lines = ["model,task,score", *("{model},{task},{score}".format(**row) for row in rows)]
    path = write("\n\n".join(lines if suffix == "csv" else map(json.dumps, rows)), f"t.{suffix}")
    with pytest.raises(InputError, match=f"line {line}, column 'score': 'perhaps'"):
        read_table([path], Reading())


@pytest.mark.parametrize(
    ("fault", "message"), [("m,q,perhaps", ", column 'score'"), ("m,q", ": 2 cells"), ('m,"q,1', ": a quote")]
)
def test_lines_are_counted_through_cells_that_hold_line_breaks(write, fault, message):
    lines = ["model,task,score", *(f'm,"q\n{n}",1' if n % 50 == 0 else f"m,q{n},0" for n in range(2000)), fault]
    with pytest.raises(InputError, match=f"line 2042{message}"):
        read_table([write("\n".join(lines), "t.csv")], Reading())


@pytest.mark.parametrize("odd", [None, -0.0, 7.0, 0.1 + 0.2, 1e-7, 1e22, 2**60 + 1, 10**400, True])
def test_a_number_in_json_is_the_same_name_whatever_is_beside_it(write, odd):
    values = [odd, *np.random.default_rng(0).normal(0, 1000, 50).tolist(), *range(50)]
    path = write("\n".join(json.dumps({"id": value}) for value in values), "t.jsonl")
    (column,) = frames.open_file(path, None, None, ()).columns
    assert column.to_pylist() == [None if value is None else as_name(value) for value in values]


def test_names_in_parquet_keep_their_order_across_row_groups(tmp_path):
    rows = [{"model": model, "task": f"q{task}", "score": task % 2} for model in ("b", " a", "c") for task in (3, 1, 2)]
    pq.write_table(pa.Table.from_pylist(rows), path := tmp_path / "t.parquet", row_group_size=2)
    table = read_table([path], Reading())
    assert (table.candidates, [task.id for task in table.tasks]) == (["b", "a", "c"], ["q3", "q1", "q2"])
    assert table.scores.tolist() == [[1, 1, 0]] * 3


@pytest.mark.parametrize("order", [1, -1])
def test_a_row_with_no_score_takes_nothing_from_one_that_has(write, order):
    rows = ["a,1,1,Paris,0.5,3", "a,1,,,0,60"][::order]
    text = "\n".join(["model,task,score,prediction,cost,seconds", *rows, "b,1,,,0.25,9", "c,1,0,Lyon,1,1"])
    table = read_table([write(text)], Reading())
    assert table.answers[0, 0] == "Paris"
    assert (table.costs[:, 0].tolist(), table.seconds[:, 0].tolist()) == ([0.5, 0.25, 1], [3, 9, 1])


@pytest.mark.parametrize(("cell", "fault"), [("failed", "is not a"), ("yes", "is not a"), ("-1", "cannot be below 0")])
def test_a_word_or_a_mark_for_a_failure_is_no_cost_and_no_time(write, cell, fault):
    path = write(f"model,task,score,seconds\na,1,1,2\na,2,0,{cell}\na,3,0,n/a\n")
    for flag in ("cost_column", "seconds_column"):
        with pytest.raises(InputError, match=f"line 3, column 'seconds': .*{fault}"):
            cells(path, **{flag: "seconds"})
    table = read_table([path], Reading())
    assert table.seconds is None
    assert any("'seconds' is not used" in note and fault in note for note in table.notes)


@pytest.mark.parametrize("flag", ["cost_column", "seconds_column", "signal_column", "answer_column", "text_column"])
def test_a_named_column_of_a_wide_table_never_becomes_a_candidate(write, flag):
    path = write("task,a,b,extra\nq1,1,0,0\nq2,0,1,1\n")
    with pytest.raises(InputError, match=f"--{flag.replace('_', '-')} does not apply to a wide table"):
        cells(path, **{flag: "extra"})
    assert {name for name, _ in cells(path, group_column="extra")} == {"a", "b"}
