import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import esel
from esel import instances
from esel.cli import app
from esel.objectives import coverage, theta

SCORES = instances.specialists(6, 400, topics=3, binary=False)
NAMES = ["m0", "m1", "m,2", "m3", "m4", "[red]m5"]


@pytest.fixture
def table(tmp_path):
    rows = [f'"{name}",t{t},{SCORES[c, t]},g{t % 3},{c + 1}' for c, name in enumerate(NAMES) for t in range(400)]
    (tmp_path / "t.csv").write_text("\n".join(["model,task,score,group,cost", *rows]))
    return tmp_path / "t.csv"


def invoke(*arguments, code=0):
    ran = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert ran.exit_code == code, ran.output
    return ran


def answer(*arguments):
    invoke(*arguments)  # the form for people must print too
    return json.loads(invoke(*arguments, "--json").stdout)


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
    assert [other["name"] for other in result["holdout"]["against"]] == ["top-k", "included"]
    assert [group["name"] for group in result["groups"]] == ["g0", "g1", "g2"]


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


def test_convert_writes_what_reads_back_the_same(table, tmp_path):
    assert answer("convert", table, "--out", tmp_path / "t.parquet")["rows"] == 2400
    assert answer("select", tmp_path / "t.parquet", "-k", 2) == answer("select", table, "-k", 2)


def test_missing_cells_are_reported_by_select_and_refused_by_opt(table):
    table.write_text("\n".join(table.read_text().splitlines()[:-5]))
    assert "5 of 2,400 cells" in answer("select", table, "-k", 2)["warnings"][0]
    assert "[red]m5 lacks 5" in invoke("opt", table, "-k", 2, code=2).stderr
    assert answer("opt", table, "-k", 2, "--exclude", "[red]m5")["value"] == esel.optimum(SCORES[:5], 2).value


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("select -k 2 --method greedy", "'greedy' is not one for pairwise feedback"),
        ("select -k 2 --method sampled-erm", "Give reads, or a budget"),
        ("select -k 2 --feedback binary", "Give a threshold"),
        ("select -k 2 --delta 3", "--delta: should be less than 1"),
        ("select -k 2 --missing zero", "--missing: should be 'unknown', 'miss'"),
        ("opt -k 5-9", "k: 9 is more than the 6 candidates"),
        ("audit --committee m0,m9", "there is no candidate 'm9'"),
        ("audit --committee m0,m0", "named twice"),
        ("convert --out x.csv", "ends in .parquet"),
    ],
)
def test_a_mistaken_flag_exits_2(table, arguments, message):
    assert message in invoke(*arguments.split(), table, code=2).stderr


def test_work_on_a_table_imports_no_ray(table):
    program = (
        "import sys; from esel.cli import app\n"
        f"for command in ('select', 'opt'): app([command, {str(table)!r}, '-k', '2'], standalone_mode=False)\n"
        "sys.exit(bool({'ray', 'torch', 'vllm'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def test_the_public_sparse_table(data):
    result = answer("select", data / "matrices" / "tumlu-sparse.parquet", "-k", 3)
    assert "of 152,850 cells (25.4%) are missing" in result["warnings"][0]
