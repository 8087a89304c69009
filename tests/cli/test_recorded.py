import json
import subprocess
import sys

import numpy as np
import pytest

import esel
from esel import instances
from esel.objectives import coverage, theta
from esel.selection.objectives.registry import objective_for
from tests.support.commands import answer, invoke

SCORES = instances.specialists(6, 400, topics=3, binary=False)
NAMES = ["m0", "m1", "m,2", "m3", "m4", "[red]m5"]


@pytest.fixture
def table(tmp_path):
    rows = [f'"{name}",t{t},{SCORES[c, t]},g{t % 3},{c + 1}' for c, name in enumerate(NAMES) for t in range(400)]
    (tmp_path / "t.csv").write_text("\n".join(["model,task,score,group,cost", *rows]))
    return tmp_path / "t.csv"


def rows(result):
    return [NAMES.index(name) for name in result["committee"]]


def test_select_with_no_budget_is_exact_and_the_table_decides_the_feedback(table, tmp_path):
    ranked = answer("select", table, "-k", 3, "--holdout", 0, "--out", tmp_path / "out")
    assert (ranked["feedback"], ranked["method"], ranked["holdout"]) == ("pairwise", "erm", None)
    assert ranked["value"] == theta(SCORES, rows(ranked)) == esel.optimum(SCORES, 3).value
    assert json.loads((tmp_path / "out" / "result.json").read_text()) == ranked
    passed = answer("select", table, "-k", 3, "--holdout", 0, "--threshold", 0)
    assert (passed["feedback"], passed["value"]) == ("binary", coverage(SCORES >= 0, rows(passed)))


def test_select_takes_a_budget_names_with_commas_and_a_cost_limit(table):
    result = answer(
        "select", table, "-k", 3, "--budget", "20%", "--include", "m,2", "--exclude", "m0,m3", "--max-cost", 10
    )
    assert (result["method"], result["stopped"], sorted(rows(result))) == ("budgeted", "budget", [1, 2, 4])
    assert result["queries"]["distinct"] <= 0.2 * 400 * 5
    assert [other["name"] for other in result["holdout"]["against"]] == ["top-k", "included", "best-single"]
    assert [group["name"] for group in result["groups"]] == ["g0", "g1", "g2"]


def test_a_guarantee_names_the_limits_that_it_is_within(table):
    free, limited = (answer("select", table, "-k", 3, *flags) for flags in ([], ["--include", "m0", "--max-cost", 10]))
    assert "Only committees" not in free["guarantee"]["statement"]
    assert "that have the included members and keep to max_cost count" in limited["guarantee"]["statement"]


def test_a_run_folder_is_not_taken_for_data(table, tmp_path):
    invoke("select", table, "-k", 2, "--out", tmp_path / "out")
    assert "this is a run folder" in invoke("select", tmp_path / "out", "-k", 2, code=2).stderr


def test_minimax_gives_its_three_outputs(table):
    result = answer("select", table, "-k", 2, "--method", "minimax", "--minimax-rounds", 4)
    assert sum(lot["weight"] for lot in result["lottery"]) == 1
    assert sorted(result["committee"]) in [lot["committee"] for lot in result["lottery"]]
    assert set(result["union"]) == {name for lot in result["lottery"] for name in lot["committee"]}
    weighted = answer("select", table, "-k", 1, "--method", "weighted-greedy", "--rival-weights", "m,2=1,m0=0")
    assert weighted["committee"] == ["m,2"]


def test_opt_and_audit(table):
    best = answer("opt", table, "-k", "1-3", "--top", 2)
    assert [each["value"] for each in best["by_k"]] == [esel.optimum(SCORES, k).value for k in (1, 2, 3)]
    assert (best["optimal"], best["scan"]["committees"], best["cost"]) == (True, 20, sum(rows(best)) + 3)
    audited = answer("audit", table, "--committee", "m0", "--committee", ",".join(best["committee"]))
    assert audited["committee"] == best["committee"]
    assert audited["interval"][0] <= best["value"] <= audited["interval"][1]


def test_opt_shows_what_each_k_costs(table):
    lines = [line.split() for line in invoke("opt", table, "-k", "1-3").stdout.splitlines()]
    assert ["Gain", "Cost", "Committee"] in [words[2:] for words in lines]
    for each in answer("opt", table, "-k", "1-3")["by_k"]:
        assert any(words[:1] == [str(each["k"])] and words[3] == f"{each['cost']:g}" for words in lines)


def test_convert_writes_what_reads_back_the_same(table, tmp_path):
    assert answer("convert", table, "--out", tmp_path / "t.parquet")["rows"] == 2400
    assert answer("select", tmp_path / "t.parquet", "-k", 2) == answer("select", table, "-k", 2)


def test_missing_cells_are_reported_by_select_and_refused_by_opt(table):
    table.write_text("\n".join(table.read_text().splitlines()[:-5]))
    assert "5 of 2,400 cells" in answer("select", table, "-k", 2)["warnings"][0]
    assert "[red]m5 lacks 5" in invoke("opt", table, "-k", 2, code=2).stderr
    assert answer("opt", table, "-k", 2, "--exclude", "[red]m5")["value"] == esel.optimum(SCORES[:5], 2).value


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("sampled", [[], ["--budget", "100%", "--epsilon", 0.015]])
def test_an_audit_does_not_run_high_on_missing_cells(tmp_path, binary, sampled):
    rng = np.random.default_rng(0)
    scores = 1.0 * (rng.random((4, 3000)) < 0.25) if binary else rng.random((4, 3000))
    true = (coverage if binary else theta)(scores, [0, 1, 2])
    np.save(tmp_path / "t.npy", np.where(rng.random(scores.shape) < 0.3, np.nan, scores))
    audited = answer("audit", tmp_path / "t.npy", "--committee", "0,1,2", *sampled)
    assert audited["value"] == pytest.approx(true, abs=0.04)
    assert audited["interval"][0] < true < audited["interval"][1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("select -k 2 --method greedy", "'greedy' is not one for pairwise feedback"),
        ("select -k 2 --method sampled-erm", "Give reads, or a budget"),
        ("select -k 2 --feedback binary", "Give a threshold"),
        ("select -k 2 --delta 3", "--delta: should be less than 1"),
        ("select -k 2 --missing zero", "--missing: should be 'unknown', 'miss'"),
        pytest.param(f"select -k 2 --rival-weights {'m0=1,' * 60}", "write NAME=WEIGHT", id="a stray comma"),
        ("opt -k 3-1", "the range 3-1 runs backwards"),
        ("opt -k 5-9", "k: 9 is more than the 6 candidates"),
        ("audit --committee m0,m9", "there is no candidate 'm9'"),
        ("audit --committee m0,m0", "named twice"),
        ("audit --committee m0 --address auto", "--address: this is only for an audit of a config"),
        ("convert --out x.txt", "ends in .parquet"),
    ],
)
def test_a_mistaken_flag_exits_2(table, arguments, message):
    assert message in invoke(*arguments.split(), table, code=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--budget", ""], "budget"), (["--missing", "miss"], "--missing: this is only for an audit of recorded results")],
)
def test_a_live_audit_ignores_no_flag(project, endpoint, arguments, message):
    """A shell turns "$5" into nothing, which must not pass for no budget."""
    assert message in invoke("audit", project.write(), "--committee", "m0/bare", *arguments, code=2).stderr
    assert not endpoint.calls


def test_work_on_a_table_imports_no_ray(table):
    program = (
        "import sys; from esel.cli import app\n"
        "for command in ('select', 'opt'):\n"
        f"    assert not app([command, {str(table)!r}, '-k', '2'], standalone_mode=False)\n"
        "sys.exit(bool({'ray', 'torch', 'vllm'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def test_the_public_sparse_table(data):
    result = answer("select", data / "matrices" / "tumlu-sparse.parquet", "-k", 3)
    assert "of 152,850 cells (25.4%) are missing" in result["warnings"][0]


@pytest.mark.parametrize("command", [["opt"], ["select", "--holdout", 0]])
@pytest.mark.parametrize("missing", ["unknown", "drop-tasks", "drop-candidates"])
def test_an_excluded_candidates_gaps_and_marks_change_nothing(tmp_path, command, missing):
    (tmp_path / "t.csv").write_text("model,t1,t2,t3\na,1,0,0\nb,0,1,1\nc,0.5,,\n")
    result = answer(*command, tmp_path / "t.csv", "-k", 1, "--exclude", "c", "--missing", missing)
    assert (result["committee"], result["value"], result["feedback"]) == (["b"], pytest.approx(2 / 3), "binary")
    assert not result.get("warnings")


@pytest.mark.parametrize("method", ["adaptive", "fixed"])
@pytest.mark.parametrize("feedback", ["binary", "pairwise"])
@pytest.mark.parametrize("committees", [["0,1"], ["0,1", "2,3"]])
def test_an_audit_that_has_seen_every_task_gives_the_exact_value(tmp_path, method, feedback, committees):
    scores = np.random.default_rng(0).random((5, 37))
    scores[:2] += 0.2
    np.save(tmp_path / "t.npy", scores := scores > 0.8 if feedback == "binary" else scores)
    flags = [part for committee in committees for part in ("--committee", committee)]
    result = answer("audit", tmp_path / "t.npy", "--method", method, *flags)
    assert result["value"] == pytest.approx(objective_for(feedback).value(scores, [0, 1]))


def test_gaps_that_follow_the_groups_are_pointed_out(tmp_path):
    rows = [f"a,{group}{n},{n % 2},{group}" for group in "xy" for n in range(8)] + [f"b,x{n},1,x" for n in range(8)]
    (tmp_path / "t.csv").write_text("\n".join(["model,task,score,group", *rows]))
    warnings = answer("select", tmp_path / "t.csv", "-k", 2, "--holdout", 0)["warnings"]
    assert "Group by group, the coverage comes to 75.0%, not 100.0%" in warnings[-1]


def test_costs_can_be_given_as_flags(table, tmp_path):
    names = ["x/a,b=1", "y/c", "z,1"]
    cells = [f'"{name}",t{t},{int(t % 4 > 0)}' for name in names for t in range(40)]
    (tmp_path / "bare.csv").write_text("\n".join(["model,task,score", *cells]))
    command = ["select", tmp_path / "bare.csv", "-k", 1, "--objective", "cost"]
    assert "--cost NAME=DOLLARS" in " ".join(invoke(*command, code=2).output.split())
    command += ["--cost", "x/a,b=1=$0.002", "--cost", "y/c=1e-2"]
    for more, chosen in [(["z,1=0.001"], ("z,1", 0.001)), (["z,1=0", "--exclude", "z,1"], ("x/a,b=1", 0.002))]:
        (member,) = answer(*command, "--cost", *more)["members"]
        assert (member["name"], member["cost"]) == (chosen[0], pytest.approx(chosen[1]))
    assert "'z,1' has no cost" in invoke(*command, code=2).output
    for text, said in {"z,1": "write NAME", "z,1=-1": "write NAME", "z,2=1": "mean 'z,1'", "y/c=1": "twice"}.items():
        assert said in " ".join(invoke(*command, "--cost", text, code=2).output.split())
    mixed = answer("select", table, "-k", 2, "--max-cost", 1.5, "--cost", "m4=0.5")
    assert {each["name"]: each["cost"] for each in mixed["members"]} == {"m0": 1, "m4": 0.5}


def test_the_summary_says_plainly_what_is_proved(tmp_path):
    cells = [f"{name},t{t},{t % 2}" for name in ("a", "twin") for t in range(40)]
    (tmp_path / "t.csv").write_text("\n".join(["model,task,score", *cells]))
    shown = " ".join(invoke("select", tmp_path / "t.csv", "-k", 1, "--out", tmp_path / "out").stdout.split())
    for text in (shown, (tmp_path / "out" / "report.html").read_text()):
        assert ("not proved" in text, "No committee of this size covers more." in text) == (True, True)
