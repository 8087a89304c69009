import json
import math
import os
import re
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import yaml
from scipy import stats

from esel import RunStopped, objectives
from esel.core.inputs.yaml_file import YamlFile
from esel.core.settings import Settings
from esel.core.terminal import StatusLine
from esel.selection.objectives.registry import objective_for
from esel.tables.sweeps import figures, sweep
from esel.tables.sweeps.plan import Configuration
from esel.tables.sweeps.points import Point, _binned, _points
from esel.tables.sweeps.spec import parse_spec
from esel.tables.sweeps.trials import Measurement, Trial, measure
from tests.support import commands
from tests.support.tables import best_value

ROOT = Path(__file__).parents[3]
SCORED = "$\\bad{$ | <b>\x1b[31m"
SPEC = {
    "tables": {"solved": "solved.csv", SCORED: {"data": "scored.csv", "holdout": 0.5, "split": "stratified"}},
    "k": "2-3",
    "seeds": 3,
    "mask": 2,
    "near_reads": 5000,
    "methods": [
        {"method": "adaptive-greedy", "epsilon": [5, 1.5, 0.7, 0.05]},
        {"method": "minimax", "epsilon": 3, "minimax_rounds": [2, 6]},
        {"method": "sampled-erm", "reads": [500, 6000, 20_000]},
        {"method": "uniform-greedy", "reads": 5000, "show": "table"},
        {"method": "top-k", "seeds": 1},
        {"method": "budgeted", "budget": ["10%", 200], "show": "distinct"},
    ],
}
SMALL = {"tables": {"solved": "solved.csv"}, "k": 2, "mask": 0, "seeds": 2}
SMALL["methods"] = [{"method": "adaptive-greedy", "epsilon": [3, 1]}, "top-k"]


def write(folder, spec):
    for name, kind in (("solved", lambda level: int(level > 6)), ("scored", int)):
        cells = [(c, t, (c * c * 7 + t * t * 3 + c * t * 5 + t // 7) % 11) for c in range(9) for t in range(80)]
        rows = [f"m{c},t{t},{kind(level)},g{t % 3}" for c, t, level in cells]
        (folder / f"{name}.csv").write_text("\n".join(["model,task,score,group", *rows]))
    (folder / "spec.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
    return folder / "spec.yaml"


def invoke(*arguments, code=0):
    return commands.invoke("sweep", *arguments, code=code)


def answer(*arguments, code=0):
    return json.loads(invoke(*arguments, "--json", code=code).stdout)


def runs_in(folder):
    return pq.read_table(Path(folder) / "runs.parquet").drop_columns("cpu_seconds").to_pylist()


def having(rows, **values):
    return [row for row in rows if values.items() <= row.items()]


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(sweep, "draw", lambda *arguments: [])


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """The spec's path, its plans, the command's JSON and the rows of runs.parquet."""
    spec = write(tmp_path_factory.mktemp("sweep"), SPEC)
    result = answer(spec)
    return spec, sweep.read_plans(spec, StatusLine()), result, runs_in(result["out"])


def test_every_row_is_its_committees_value_and_the_optimum_is_the_best(swept):
    _, plans, result, runs = swept
    pools = {(pool.table, len(pool.masked)): pool for plan in plans for pool in plan.pools}
    assert {(row["table"], row["masked"]) for row in runs} == set(pools)
    assert (len(runs), result["warnings"]) == (result["runs"], [])
    for row in runs:
        pool = pools[row["table"], row["masked"]]
        members = pool.rows(row["committee"])
        assert len(set(members)) == row["k"]
        assert row["test_value"] == objective_for(pool.feedback).value(pool.test, members)
        assert row["train_value"] == objective_for(pool.feedback).value(pool.train, members)
        if row["method"] == "test-optimum":
            assert row["test_value"] == best_value(pool.test, row["k"], pool.feedback)
        elif row["budget"]:
            ranking = math.ceil(math.log2(math.factorial(9)))
            tenth = pool.train.shape[1] * (9 if pool.feedback == "binary" else ranking) // 10
            assert 0 < row["distinct"] <= {"10%": tenth, "200": 200}[row["budget"]]


def test_no_method_sees_the_test_tasks(swept):
    for pool in (plan.whole for plan in swept[1]):
        blind = replace(pool, test=pool.test[::-1])
        for method in ("erm", "top-k"):
            seen, unseen = (measure(Trial(each, 3, method)) for each in (pool, blind))
            assert (seen.committee, seen.distinct) == (unseen.committee, unseen.distinct)


def test_a_lottery_is_valued_against_its_worst_rival_not_committee_by_committee(swept):
    pool, setting = swept[1][1].whole, {"epsilon": 3, "minimax_rounds": 6}
    lottery = pool.select(Settings(k=2, method="minimax", **setting)).lottery
    shares = np.array([(pool.test[pool.rows(lot.committee)].max(0) >= pool.test).mean(1) for lot in lottery])
    weights, union = np.array([lot.weight for lot in lottery]), {name for lot in lottery for name in lot.committee}
    (row,) = having(swept[3], method="minimax", k=2, seed=0, masked=0, **setting)
    assert row["lottery_test_value"] == pytest.approx((weights @ shares).min())
    assert row["lottery_test_value"] > weights @ shares.min(axis=1) + 1e-6
    assert (row["union_size"], row["union_test_value"]) == (len(union), objectives.theta(pool.test, pool.rows(union)))


def test_a_k_sweep_shows_the_setting_nearest_in_reads_with_students_interval(swept):
    _, _, result, runs = swept
    for method, key in (("adaptive-greedy", "epsilon"), ("sampled-erm", "reads_cap")):
        tried = having(runs, table="solved", method=method, k=2, masked=0)
        nearest = min(having(tried, seed=0), key=lambda row: abs(math.log((row["reads"] or 1) / 5000)))[key]
        values = [row["test_value"] for row in having(tried, **{key: nearest})]
        (point,) = having(result["points"], table="solved", panel="k", series=method, k=2)
        assert (point["setting"], point["seeds"]) == (f"{key.removesuffix('_cap')}={nearest}", 3)
        assert point["value"] == pytest.approx(np.mean(values))
        assert len(having(runs, table="solved", method=method, k=3, masked=0)) == 3  # no other setting was repeated
    (point,) = having(result["points"], table="solved", panel="distinct", setting="reads=500")
    values = [row["test_value"] for row in having(runs, table="solved", k=2, masked=0, reads_cap=500)]
    assert (point["low"], point["high"]) == pytest.approx(stats.t.interval(0.95, 2, np.mean(values), stats.sem(values)))


def test_a_frontier_pools_settings_by_half_decade_and_counts_each_seed_once(swept):
    reads = {1.0: [900, 1100, 1000], 2.0: [1500, 1700, 2000], 3.0: [30_000] * 3}
    cells = [
        Configuration(Trial(swept[1][0].whole, 2, "greedy", {"epsilon": epsilon}), 3, "figure") for epsilon in reads
    ]

    class Made:
        def __getitem__(self, trial):
            return Measurement([], trial.setting["epsilon"], 0, reads[trial.setting["epsilon"]][trial.seed])

    found = [point for pooled in _binned(cells, Made()) for point in _points("reads", pooled, True, Made())]
    # The run of 2,000 reads is alone in its half-decade.
    assert [(point.seeds, point.value) for point in found] == [(3, pytest.approx((1.5 + 1.5 + 1) / 3)), (3, 3)]


def test_the_figures_and_tables_show_the_points(swept):
    spec, plans, result, _ = swept
    points, out = [Point(**point) for point in result["points"]], spec.parent / "runs" / "spec"
    assert pq.read_table(out / "points.parquet").to_pylist() == result["points"]
    assert {(out / name).read_bytes()[:4] for name in result["files"]} == {b"PAR1", b"## s", b"\x89PNG", b"%PDF"}
    panels = [axes for row in figures.paper_figure(plans, points).subfigs for axes in row.axes]
    for axes, (table, panel) in zip(
        panels, [(t, p) for t in SPEC["tables"] for p in ("k", "masked", "reads")], strict=True
    ):
        drawn = {bars.get_label(): bars.lines[0].get_xydata().tolist() for bars in axes.containers}
        assert set(drawn) == {"adaptive-greedy" if table == "solved" else "minimax lottery", "sampled-erm", "top-k"}
        for series, line in drawn.items():
            own = having(result["points"], table=table, panel=panel, series=series)
            assert line == [[point["reads" if panel == "reads" else "k"], point["value"]] for point in own]
    for part in figures.distinct_figure(plans, points).subfigs:
        assert "budgeted" in [text.get_text() for text in part.legends[0].texts]
    text = (out / "tables.md").read_text()
    for point in having(result["points"], panel="k", k=2):
        assert re.search(rf"\| {point['series']} +\| {point['value']:.4f} \|", text)
    assert r"## \$\\bad{\$ \| \<b\>" in text


def test_an_interrupted_sweep_resumes_to_the_same_rows(swept, tmp_path, monkeypatch, undrawn):
    spec, _, whole, runs = swept
    out = shutil.copytree(whole["out"], tmp_path / "out")
    lines = (out / "journal.jsonl").read_text().splitlines(keepends=True)
    (out / "journal.jsonl").write_text("".join([*lines[:5], "\0\0\n", *lines[6:-20], lines[-20][:40]]))
    left = iter(range(8, -1, -1))
    with monkeypatch.context() as patch:
        patch.setattr(sweep, "measure", lambda trial: measure(trial) if next(left) else signal.raise_signal(2))
        assert "again to resume" in invoke(spec, "--out", out, code=1).stderr
    assert (answer(spec, "--out", out)["computed"], runs_in(out)) == (21 - 8, runs)
    printed = invoke(spec, "--out", out).stdout
    assert "| minimax union" in printed
    assert "\x1b" not in printed


def test_a_changed_spec_or_table_repeats_only_what_changed(tmp_path, undrawn):
    answer(write(tmp_path, SMALL))
    assert answer(write(tmp_path, {**SMALL, "seeds": 3, "tables": {"renamed": "solved.csv"}}))["computed"] == 3
    full = answer(write(tmp_path, {**SMALL, "k": [2, 3], "mask": 1, "grid": "full"}))
    assert full["runs"] == 2 * 2 * (3 * 2 + 1)  # pools x k x (settings x seeds + the optimum)
    spec, table = write(tmp_path, SMALL), tmp_path / "solved.csv"
    table.write_text(table.read_text().replace("m0,t0,0", "m0,t0,1"))
    assert answer(spec)["computed"] == 3 * 2 + 1 + 2  # with two pilots


def test_a_first_versions_journal_resumes_and_a_later_ones_is_refused(tmp_path, undrawn):
    spec, journal = write(tmp_path, SMALL), tmp_path / "journal.jsonl"
    sample = (Path(__file__).parent / "journal-v1.jsonl").read_text()
    journal.write_text(re.sub('"esel_version": "[^"]*"', '"esel_version": "0.0.1"', sample))
    result = answer(spec, "--out", tmp_path)
    assert (result["computed"], len(result["warnings"])) == (0, 1)
    assert "esel 0.0.1" in result["warnings"][0]
    journal.write_text(sample.replace('"format_version": 1', '"format_version": 2'))
    assert "a newer esel" in answer(spec, "--out", tmp_path, code=2)["error"]


def test_ray_gives_the_rows_of_one_process_though_a_worker_dies(cluster, swept, tmp_path, monkeypatch, undrawn):
    import ray

    from esel_actors import pool, sweep_tasks

    real, died = sweep_tasks._measure, tmp_path / "died"

    def dies_once(*arguments):
        if not died.exists():
            died.touch()
            os._exit(1)
        return real(*arguments)

    monkeypatch.setattr(sweep_tasks, "_measure", dies_once)
    spec, _, whole, runs = swept
    out = shutil.copytree(whole["out"], tmp_path / "out")
    lines = (out / "journal.jsonl").read_text().splitlines(keepends=True)
    lost = [line for line in lines if json.loads(line)["method"] in ("minimax", "adaptive-greedy")]
    (out / "journal.jsonl").write_text("".join(line for line in lines if line not in lost))
    address = ray.get_runtime_context().gcs_address
    assert answer(spec, "--out", out, "--address", address)["computed"] == len(lost)
    assert (died.exists(), runs_in(out)) == (True, runs)

    monkeypatch.setattr(sweep_tasks, "_measure", lambda trials, number: real([replace(trials[number], setting=1)], 0))
    with pytest.raises(RunStopped, match=r"failed on Ray.*TypeError"):
        sweep.run_sweep(spec, tmp_path / "other", sweep_tasks.on_ray(1, None))
    monkeypatch.setattr(pool, "WAIT_SECONDS", -1)
    with pytest.raises(RunStopped, match="No worker has been free"):
        sweep.run_sweep(spec, tmp_path / "other", sweep_tasks.on_ray(1, None))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 3}, "seed: unknown key. Did you mean 'seeds'?"),
        ({"k": "7-3"}, "k: the range 7-3 runs backwards"),
        ({"k": 4, "mask": 5}, "9 candidates leave no choice with k = 4 and mask = 5"),
        ({"frontier_k": 9}, "frontier_k = 9"),
        ({"methods": ["adaptive_greedy"]}, "Did you mean 'adaptive-greedy'?"),
        ({"methods": ["top-k", "minimax"]}, "minimax is not for binary feedback"),
        ({"methods": ["ptas"]}, "none of the methods is for binary feedback"),
        ({"methods": ["ucb-greedy"]}, "give reads, or a budget"),
        ({"methods": [{"method": "erm", "epsilom": 1}]}, "Did you mean 'epsilon'?"),
        ({"methods": [{"method": "erm", "epsilon": [1, 0]}]}, "epsilon.1: should be greater than 0"),
        ({"methods": [{"method": "erm", "budget": "$5"}]}, "a sweep counts queries"),
        ({"methods": [{"method": "erm", "budget": "5min"}]}, "a sweep counts queries"),
        ({"methods": [{"method": "erm", "budget": "ten"}]}, "'ten' is neither"),
        ({"tables": {"t": "absent.csv"}}, "absent.csv"),
        ({"tables": {"t": "$ESEL_NO_SUCH/t.csv"}}, "ESEL_NO_SUCH is not set"),
        ({"tables": {"t": "gaps.csv"}}, "line 2, tables.t: 1 of 4 cells"),
        ({"tables": {"t": {"data": "gaps.csv", "missing": "miss", "split": "stratified"}}}, "needs each task's group"),
        ({"tables": {"t": {"data": "solved.csv", "holdout": 0.999}}}, "one side with no tasks"),
        ({"tables": {"t": {"data": "scored.csv", "feedback": "binary"}}}, "needs scores of 0 and 1"),
    ],
)
def test_a_bad_spec_exits_2_before_any_work(tmp_path, change, message):
    (tmp_path / "gaps.csv").write_text("model,task,score\na,x,1\na,y,0\nb,x,1\n")
    assert message in answer(write(tmp_path, {**SMALL, **change}), code=2)["error"]
    assert not (tmp_path / "runs").exists()


def test_the_papers_spec_asks_for_the_papers_protocol():
    spec = parse_spec(YamlFile(ROOT / "examples" / "paper-sweep.yaml"))
    assert (spec.seeds, spec.sizes, spec.near_reads, spec.mask, spec.frontier_size) == (50, [3, 4, 5, 6, 7], 1e6, 5, 3)
    drawn = [{grid.method for grid in spec.grids(kind) if grid.show == "figure"} for kind in ("binary", "pairwise")]
    assert drawn == [{"adaptive-greedy", "sampled-erm", "top-k"}, {"minimax", "sampled-erm", "top-k"}]


def test_the_manuals_spec_runs(tmp_path, undrawn):
    spec = yaml.safe_load(re.search(r"```yaml\n(.*?)```", (ROOT / "docs" / "experiments.md").read_text(), re.DOTALL)[1])
    spec["tables"]["mine"]["data"] = "solved.csv"
    points = answer(write(tmp_path, {**spec, "seeds": 1, "k": 2}))["points"]
    assert {point["series"] for point in points} == {"adaptive-greedy", "budgeted", "top-k", "test-optimum"}


def test_a_tables_task_file_is_beside_the_spec(tmp_path):
    spec = write(tmp_path, SMALL | {"tables": {"solved": {"data": "solved.csv", "tasks": "texts.csv"}}})
    (tmp_path / "texts.csv").write_text("id,text\n" + "".join(f"t{n},Question {n // 20}\n" for n in range(80)))
    (plan,) = sweep.read_plans(spec, StatusLine())
    assert plan.whole.test.shape[1] == 20
