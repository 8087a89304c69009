import itertools

import numpy as np
import pytest

import esel
from esel import InputError
from esel.core.settings import Settings
from esel.tables import on_battles
from esel.tables.replay import select_on_table
from tests.support.commands import answer, invoke
from tests.support.logs import read, rows, said, write

NAMES = list("abcdef")


def leads(seed, m=6, n=70):
    """Task x candidate x rival, at random, and so full of cycles."""
    upper = np.triu(np.random.default_rng(seed).choice([-1, 0, 1], (n, m, m), p=[0.45, 0.1, 0.45]), 1)
    return upper - upper.transpose(0, 2, 1)


def battles_file(folder, lead, kept=lambda task, a, b: True):
    battles = [
        {
            "question_id": task,
            "model_a": NAMES[a],
            "model_b": NAMES[b],
            "winner": ["tie", "model_a", "model_b"][own[a, b]],
        }
        for task, own in enumerate(lead)
        for a, b in itertools.combinations(range(len(own)), 2)
        if kept(task, a, b)
    ]
    return write(folder / "battles.jsonl", battles)


def theta(lead, committee):
    return (lead[:, [NAMES.index(name) for name in committee]] >= 0).any(axis=1).mean(axis=0).min()


@pytest.mark.parametrize(
    "text",
    [
        "question_id,model_a,model_b,winner\nq,a,x,model_a\nq,x,b,model_a\nq,c,x,tie (bothbad)\nq,d,x,error",
        "id;Prompt;left;right;Winner\n0;q;a;x;LEFT\n1;q;x;b;left\n2;q;c;x;Tie\n3;q;d;x;",
        "task,Model A,Model B,winner\nq,a,x,a\nq,x,b,x\nq,c,x,draw\nq,x,x,x",
        "question_id,model_1,model_2,g1_winner,g2_winner\nq,a,x,model_1,model_1\nq,b,x,model_2,model_2\n"
        "q,c,x,model_2,model_1\nq,d,x,model_1,error",
        "id,model_a,model_b,prompt,winner_model_a,winner_model_b,winner_tie\n1,a,x,q,1,0,0\n2,b,x,q,0,1,0\n3,c,x,q,0,0,1",
        "candidate,task,score,rival\na,q,1,x\nx,q,1,b\nc,q,0.5,x",
        "question_id,model_a,model_b,winner\nq,a,x,model_a\nq,x,a,model_b\nq,x,a,model_a\nq,b,x,tie\nq,b,x,model_b\n"
        "q,c,x,model_a\nq,c,x,model_b",
    ],
)
def test_battles_with_one_baseline_are_wins_against_it(tmp_path, text):
    (path := tmp_path / "b.csv").write_text(text)
    table = read(path)
    assert (rows(table), table.tasks[0].id) == ({"a": [1], "b": [0], "c": [1]}, "q")
    assert "No comparison among the other 3 candidates was recorded" in said(table)
    with pytest.raises(InputError, match="theta needs the candidates to have met each other"):
        select_on_table(table, Settings(k=1, holdout=0), "pairwise")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model_a,model_b,winner\na,b,tie", "no column says which task"),
        ("task,model_a,model_b,winner\nq,a,b,tie\nq,a,b,c", "line 3: the winner 'c' is neither side"),
        ("task,model_a,model_b,winner\nq,a,b,tie\nq,,b,tie", "line 3, column 'model_a': the candidate is blank"),
        ("task,model_a,model_b,winner\nq,a,b,error", "no battle between two candidates has a winner"),
        ("task,model_a,model_b,winner\nq,a,b,tie\nq,c,d,tie", "no chain of battles links c with a"),
        ("candidate,rival,task,score\na,b,q,7", "1 for a win"),
    ],
)
def test_faults_in_battles(tmp_path, text, message):
    (path := tmp_path / "b.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_name_spelled_in_two_ways_is_pointed_out(tmp_path):
    (path := tmp_path / "b.csv").write_text("task,model_a,model_b,winner\n1,gpt,x,tie\n2,GPT,x,tie")
    assert "'gpt' and 'GPT' were read as two names" in said(read(path))


def test_turns_are_tasks_of_one_cluster(tmp_path):
    (path := tmp_path / "b.csv").write_text("question_id,turn,model_a,model_b,winner\n7,1,a,b,model_a\n7,2,a,b,model_b")
    table = read(path)
    assert rows(table) == {"a": [2, 1], "b": [1, 2]}
    assert [(task.id, task.cluster) for task in table.tasks] == [("7/1", "7"), ("7/2", "7")]


def test_battles_that_are_rankings_have_an_optimum(tmp_path):
    scores = np.random.default_rng(0).integers(4, size=(40, 6))
    lead = np.sign(scores[:, :, None] - scores[:, None, :])
    assert answer("opt", battles_file(tmp_path, lead), "-k", 2)["value"] == esel.optimum(scores.T, 2).value

    path = battles_file(tmp_path, lead, lambda task, a, b: task > 1 or b < 5)
    assert "10 of the 600 comparisons" in invoke("opt", path, "-k", 2, code=2).stderr
    without_f, later = esel.optimum(scores.T[:5], 2).value, esel.optimum(scores.T[:, 2:], 2).value
    assert answer("opt", path, "-k", 2, "--exclude", "f")["value"] == without_f
    assert answer("opt", path, "-k", 2, "--missing", "drop-candidates")["value"] == without_f
    assert answer("opt", path, "-k", 2, "--missing", "drop-tasks")["value"] == later
    assert "battles have none" in invoke("opt", path, "-k", 2, "--missing", "miss", code=2).stderr


@pytest.mark.parametrize(("k", "include"), [(1, []), (2, []), (3, []), (3, ["e"]), (5, [])])
def test_with_cycles_selection_is_still_exact(tmp_path, k, include):
    lead = leads(k)
    result = select_on_table(read(battles_file(tmp_path, lead)), Settings(k=k, holdout=0, include=include))
    best = max(theta(lead, each) for each in itertools.combinations(NAMES, k) if set(include) <= set(each))
    assert result.value == pytest.approx(best) == theta(lead, result.committee)
    assert set(include) <= set(result.committee)
    assert (result.guarantee.holds, result.queries.distinct) == (True, 70 * 15)
    assert "fit no ranking" in result.warnings[0]


def test_with_cycles_other_methods_promise_nothing(tmp_path, monkeypatch):
    lead = leads(0)
    table = read(path := battles_file(tmp_path, lead))
    result = select_on_table(table, Settings(k=2, holdout=0, method="ptas"))
    assert (result.value, result.guarantee.holds) == (pytest.approx(theta(lead, result.committee)), False)
    assert "needs a ranking on every task" in invoke("opt", path, "-k", 2, code=2).stderr
    cheap = Settings(k=2, costs=dict(zip(NAMES, [9, 9, 1, 9, 1, 9], strict=True)), max_cost=5)
    assert sorted(select_on_table(table, cheap).committee) == ["c", "e"]
    monkeypatch.setattr(on_battles, "MAX_SEARCH_WORDS", 0)
    greedy = select_on_table(table, Settings(k=2))
    assert (len(greedy.committee), greedy.guarantee.holds) == (2, False)


def test_gaps_are_named_and_bound_theta(tmp_path):
    lead, kept = leads(1), np.random.default_rng(2).random((70, 6, 6)) < 0.8
    path = battles_file(tmp_path, lead, lambda task, a, b: kept[task, a, b])
    result = answer("select", path, "-k", 2, "--holdout", 0)
    known = np.triu(kept, 1) | np.triu(kept, 1).transpose(0, 2, 1) | np.eye(6, dtype=bool)
    least, most = (theta(np.where(known, lead, fill), result["committee"]) for fill in (-1, 1))
    assert f"{(~known).sum() // 2} of the 1,050 comparisons" in result["warnings"][1]
    assert f"between {least:.1%} and {most:.1%}" in result["warnings"][2]
    assert (result["feedback"], result["guarantee"]["holds"]) == ("pairwise", False)
    assert least <= result["value"] <= most
    low, high = answer("audit", path, "--committee", ",".join(result["committee"]))["interval"]
    assert low < least < most < high
    assert "not recorded" in invoke("select", path, "-k", 2, "--budget", 100, code=2).stderr

    assert answer("convert", path, "--out", tmp_path / "b.parquet")["missing"] == (~known).sum() // 2
    again = answer("select", tmp_path / "b.parquet", "-k", 2, "--holdout", 0)
    assert (again["committee"], again["value"]) == (result["committee"], result["value"])
    against = read(path, against="a")
    order = np.argsort([int(task.id) for task in against.tasks])
    expected = np.where(known, lead >= 0, None)[known[:, 1:, 0].any(axis=1), 3, 0]
    assert np.array(rows(against)["d"])[order].tolist() == expected.tolist()


def test_nothing_is_inferred_from_a_chain(tmp_path):
    """a and b take turns to beat c and d, who beat e. Neither ever met the other, or e."""
    lead = np.zeros((40, 5, 5), dtype=int)
    lead[:, 0, 2:4], lead[:, 2:4, 4] = np.where(np.arange(40) % 4, 1, -1)[:, None], 1
    lead[:, 1, 2:4] = -lead[:, 0, 2:4]
    path = battles_file(tmp_path, lead, lambda task, a, b: (a < 2 <= b < 4) or (a >= 2 and b == 4))
    result = answer("select", path, "-k", 2, "--holdout", 0, "--include", "a")
    assert (result["committee"], result["feedback"]) == (["a", "b"], "binary")
    assert "4 of the 10 pairs never met" in result["warnings"][0]
    assert "too few to estimate theta" in result["warnings"][0]
    assert "between 40.0% and 100.0%" in result["warnings"][-1]  # 2 of the 5 rivals
    audited = answer("audit", path, "--committee", "b", "--committee", "a")
    assert [each["value"] for each in audited["audits"]] == [0.25, 0.75]
    assert audited["committee"] == ["a"]
    assert "too few" in invoke("select", path, "-k", 2, "--feedback", "pairwise", code=2).stderr


def test_one_battle_a_task_shows_no_complements(tmp_path):
    path = battles_file(tmp_path, leads(3, 3, 90), lambda task, a, b: (a + b) % 3 == task % 3)
    assert "nothing shows who complements whom" in answer("select", path, "-k", 2)["warnings"][0]


def test_excluding_the_only_rival_is_refused(tmp_path):
    (tmp_path / "b.csv").write_text("model_a,model_b,winner,prompt\n" + "".join(f"{n},Z,model_a,q\n" for n in "ABC"))
    assert "every battle involves" in invoke("opt", tmp_path / "b.csv", "-k", 1, "--exclude", "Z", code=2).output
