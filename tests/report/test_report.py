"""`esel report` on recorded results, on old folders and on bad input."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from esel import objectives
from esel.report import build_details
from esel.report.figures import amount, points
from esel.selection.problem import METHODS
from tests.compatibility.test_formats import graded
from tests.support.reports import esel_json, finish, record, sections_of, shared, table_of, text_of
from tests.support.tables import random_scores, random_table
from tests.tables.test_battles import NAMES, battles_file, leads

SAMPLES = Path(__file__).parents[1] / "samples"
BINARY, SCORED = random_table(3, 8, 160), random_scores(3, 6, 60)
BINARY[1:4] = BINARY[BINARY.sum(axis=1).argmax()]  # so that the best singles are no good together


def test_the_page_leads_with_the_held_out_figures(tmp_path):
    np.save(tmp_path / "table.npy", BINARY)
    result = esel_json("select", tmp_path / "table.npy", "-k", 3, "--seed", 5, "--out", tmp_path)
    text, holdout = text_of(tmp_path / "report.html"), result["holdout"]
    low, high = holdout["interval"]
    assert f"2, 6 and 4 cover {holdout['value']:.1%} of held-out tasks" in text[:150]
    assert f"95% interval {low:.1%} to {high:.1%}, on {holdout['tasks']} tasks" in text
    assert "picks the right answer" in text
    assert sections_of(tmp_path / "report.html") >= {"members", "curve", "singles", "serving", "queries"}
    written = esel_json("report", tmp_path, "--out", tmp_path / "new" / "copy.html")
    assert Path(written["out"]).read_bytes() == (tmp_path / "report.html").read_bytes()


def test_details_are_measured_on_the_selections_own_split(tmp_path):
    run = record(tmp_path, table_of(BINARY), k=2, seed=7, holdout=0.4, exclude=["c0"])
    details, holdout = run.details, run.result.holdout
    assert (details.candidates, details.basis.tasks) == (7, holdout.tasks)
    assert details.serving.coverage.low == pytest.approx(holdout.value)
    assert details.seats[0].alone.low == pytest.approx(run.result.members[0].holdout_adds)
    assert details.singles[-1] == pytest.approx(holdout.value - holdout.against[0].lead)
    rows = [int(name[1:]) for name in run.result.committee]
    for sample in details.samples:
        solvers = [f"c{row}" for row in rows if BINARY[row, int(sample.task[1:])]]
        assert solvers == ([sample.solver] if sample.solver else [])


def test_a_headline_gives_a_very_wide_interval_instead_of_its_estimate(tmp_path):
    low, high = record(tmp_path, table_of(BINARY[:, :12]), k=2).result.holdout.interval
    assert f"cover anywhere from {low:.0%} to {high:.0%} of held-out tasks" in text_of(tmp_path / "report.html")


def test_battles_give_win_rates_and_wins_over_a_baseline_give_no_cascade(tmp_path):
    lead = leads(0)
    file = battles_file(tmp_path, lead)
    esel_json("select", file, "-k", 2, "--holdout", 0, "--out", tmp_path)
    run = shared(tmp_path)
    first, second = (NAMES.index(name) for name in run.result.committee)
    assert run.details.seats[0].champion == (lead[:, first, second] >= 0).mean()
    assert "rivals" in sections_of(tmp_path / "report.html")
    esel_json("select", file, "-k", 2, "--against", "a", "--out", tmp_path)
    assert shared(tmp_path).details.serving is None


def test_a_large_run_is_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr(build_details, "MAX_TABLE_CELLS", 200)
    result = record(tmp_path, table_of(random_table(0, 3, 600)), k=2).result
    assert f"100 of the {result.holdout.tasks} held-out tasks" in text_of(tmp_path / "report.html")


def test_no_further_seats_are_shown_beyond_a_cost_limit(tmp_path):
    costs = {f"c{row}": 1 for row in range(8)}
    assert record(tmp_path, table_of(BINARY), k=2, costs=costs, max_cost=2).details.further == []


def test_further_seats_are_greedy(tmp_path):
    run = record(tmp_path, table_of(BINARY), k=2, holdout=0)
    rows = [int(name[1:]) for name in run.result.committee]
    best = max(objectives.coverage(BINARY, [*rows, row]) for row in range(8))
    assert run.details.further[0].value == pytest.approx(best)
    assert "No held-out task was checked" in text_of(tmp_path / "report.html")


def test_a_logs_answers_are_voted_on(tmp_path):
    said = [list(each) for each in ("AAB", "ABB", "ABC", "BAA")]  # A is right
    table = table_of(np.array(said).T == "A", answers=np.array(said, dtype=object).T)
    served = record(tmp_path, table, k=3, holdout=0, include=["c0", "c1", "c2"]).details.serving
    assert (served.coverage.low, served.vote.right.low, served.most_right.low) == (1, 0.75, 0.5)


@pytest.mark.parametrize(("feedback", "method"), [(kind, each) for kind in METHODS for each in METHODS[kind]])
def test_every_method_has_a_report_and_an_export(tmp_path, feedback, method):
    scores = (BINARY if feedback == "binary" else SCORED).astype(float)
    if len(method) % 2:
        scores[1, ::7] = np.nan
    run = record(tmp_path, table_of(scores), k=2, method=method, budget="40%")
    sections = sections_of(tmp_path / "report.html")
    assert ("rivals" in sections, "lottery" in sections) == (feedback == "pairwise", method == "minimax")
    assert "groups" in sections
    members = esel_json("export", tmp_path)["members"]
    assert {each["name"] for each in members} == {*run.result.committee, *(run.result.union or ())}


@pytest.mark.parametrize("scores", [BINARY, SCORED])
@pytest.mark.parametrize("settings", [{"k": 1}, {"k": 6}, {"k": 2, "budget": 0}, {"k": 2, "holdout": 0.001}])
def test_edge_cases_show_no_raw_values(tmp_path, scores, settings):
    record(tmp_path, table_of(scores[:6]), **settings)
    assert not {"None", "nan", "nan%", "inf"} & set(text_of(tmp_path / "report.html").split())


@pytest.mark.parametrize("scores", [BINARY, SCORED])
def test_an_audit_keeps_its_own_page(tmp_path, scores):
    chosen = record(tmp_path, table_of(scores), k=2).result
    record(tmp_path, table_of(scores), [["c0", "c1"], ["c2"]], epsilon=0.3)
    assert "The best of 2 committees" in text_of(tmp_path / "audit.html")
    assert esel_json("report", tmp_path)["committee"] == chosen.committee
    assert esel_json("report", tmp_path / "audit.json")["out"] == str(tmp_path / "audit.html")


def test_an_earlier_result_keeps_its_details(tmp_path):
    record(tmp_path, table_of(BINARY), k=3)
    (earlier,) = (tmp_path / "results").iterdir()
    record(tmp_path, table_of(BINARY), k=2)
    assert esel_json("report", earlier, "--out", tmp_path / "earlier.html")["notes"] == []
    assert "3 calls a task" in text_of(tmp_path / "earlier.html")


@pytest.mark.parametrize("result", ["graded.json", "judged.json", None])
def test_an_old_folder_is_reported_and_left_as_it_was(tmp_path, result):
    shutil.copy(SAMPLES / "v1" / "ledger.sqlite", tmp_path)
    if result:
        shutil.copy(SAMPLES / "v1" / result, tmp_path / "result.json")
    written = esel_json("report", tmp_path)
    assert "holds no details" in text_of(tmp_path / "report.html")
    members = esel_json("export", tmp_path)["members"]
    assert [each["name"] for each in members] == written["committee"]
    if result:
        assert all(each["model"] == each["name"].split("/")[0] for each in members)
        assert all(each["sampling"] == {"temperature": 0, "max_tokens": 16} for each in members)
    assert (tmp_path / "ledger.sqlite").read_bytes() == (SAMPLES / "v1" / "ledger.sqlite").read_bytes()


def test_running_an_old_folders_config_again_adds_its_details_for_nothing(tmp_path, endpoint):
    project = graded(tmp_path, endpoint.url)
    project.out.mkdir()
    shutil.copy(SAMPLES / "v1" / "ledger.sqlite", project.out)
    run = finish(project)
    assert run.details.serving.coverage.low == pytest.approx(run.result.value)
    assert run.deployments[0].prompt["user"] == "{{ question }}"
    assert not endpoint.calls


def test_stored_details_keep_opening(tmp_path):
    """Never regenerate this sample; add a new one."""
    shutil.copytree(Path(__file__).parent / "samples" / "v1", tmp_path, dirs_exist_ok=True)
    esel_json("report", tmp_path, "--quote")
    assert sections_of(tmp_path / "report.html") >= {"serving", "samples", "deploy"}
    assert esel_json("export", tmp_path)["members"][0]["prompt"]["user"] == "{{ question }}"


@pytest.mark.parametrize("command", ["report", "export"])
@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("other.txt", "", "not a run folder"),
        ("result.json", "", "is empty"),
        ("result.json", '{"committee": ["a"', "not valid JSON"),
        ("result.json", "[1]", "one JSON object"),
        ("result.json", '{"committee": ["a"]}', "value: field required"),
        ("result.json", '{"format_version": 99}', "needs a newer esel"),
        ("ledger.sqlite", "Not a database, but long enough to be read as one.", "cannot use this ledger"),
    ],
)
def test_a_bad_folder_is_named_with_its_cause(tmp_path, command, name, content, cause):
    (tmp_path / name).write_text(content)
    error = esel_json(command, tmp_path, code=2)["error"]
    assert cause in error
    assert str(tmp_path) in error


def test_other_mistakes_lose_nothing(tmp_path):
    assert "no such run folder" in esel_json("report", tmp_path / "absent", code=2)["error"]
    record(tmp_path, table_of(BINARY), k=2)
    result = (tmp_path / "result.json").read_text()
    assert ".html" in esel_json("report", tmp_path, "--out", tmp_path / "result.json", code=2)["error"]
    assert "is a file" in esel_json("export", tmp_path, "--out", tmp_path / "result.json", code=2)["error"]
    assert (tmp_path / "result.json").read_text() == result
    (details,) = (tmp_path / "details").iterdir()
    details.write_text(json.dumps({"format_version": 1}))
    assert f"{details}: this file is damaged" in esel_json("report", tmp_path, code=2)["error"]


def test_small_figures_keep_their_digits():
    assert [amount(each) for each in (0, 0.000012345, 1234.5)] == ["0.00", "0.0000123", "1,234.50"]
    assert [points(each) for each in (-1e-9, -0.05)] == ["+0.0", "−5.0"]
