"""The terminal, the page and the export give one verdict, which follows the check. The pools are synthetic."""

import json
from dataclasses import replace

import pytest

from esel.core.result import Switch
from esel.report.terminal.summary import print_result
from tests.selection.policy.test_verdicts import held_out_columns
from tests.support.answers import cascade_pool, pool_of
from tests.support.reports import esel_json, record, table_of, text_of
from tests.support.tables import random_table


def contradicted():
    pool = cascade_pool()
    pool.answers[:2, held_out_columns(pool)[::5]] = "x"
    return pool.on_table(3, objective="cost", include=["a"])


def sound():
    return cascade_pool().on_table(3, objective="cost")


def unconfirmed():
    return cascade_pool(tasks=60).on_table(3, objective="cost")


@pytest.fixture
def shown(tmp_path, capsys):
    def show(result):
        """The terminal's text, the page's, and the export."""
        (tmp_path / "stored.json").write_text(json.dumps(result.to_dict()))
        page = esel_json("report", tmp_path / "stored.json", "--out", tmp_path / "page.html")["out"]
        exported = esel_json("export", tmp_path / "stored.json")
        print_result(result)
        return capsys.readouterr().out, text_of(tmp_path / page), exported

    return show


@pytest.mark.parametrize(
    ("make", "changes", "label", "verdict"),
    [
        (contradicted, {}, "Not fit to ship", "contradicted"),
        (unconfirmed, {}, "Not yet confirmed", "unconfirmed"),
        (contradicted, {"verdict": None}, "Not yet confirmed", "unconfirmed"),
        (unconfirmed, {"verdict": None}, "Not yet confirmed", "unconfirmed"),
        (sound, {"verdict": None, "holdout": None}, "Not yet confirmed", "unconfirmed"),
        (sound, {"switch": Switch(False, "No lead.", ["big"], kept=True)}, "Tried and not adopted", "ship"),
    ],
)
def test_a_reservation_is_given_everywhere(shown, make, changes, label, verdict):
    *texts, exported = shown(replace(make(), **changes))
    said = {"Not fit to ship": "Do not ship a", "Tried and not adopted": "Stay with big"}.get(label, f"{label}: ")
    for text in texts:
        assert (said in text, "Ship " in text, "Switch" in text) == (True, False, False)
    assert (exported["verdict"], label.lower() in exported["notes"][0]) == (verdict, True)


@pytest.mark.parametrize(("lead", "shipped"), [(0.01, True), (-0.04, True), (-0.041, False)])
def test_a_stored_policy_with_no_verdict_is_shipped_only_within_four_points(shown, lead, shipped):
    result = sound()
    best = replace(result.comparison("best-single"), lead=lead, interval=[lead - 0.1, lead + 0.1])
    *texts, _ = shown(replace(result, verdict=None, holdout=replace(result.holdout, against=[best])))
    assert ["Ship a " in text for text in texts] == [shipped, shipped]
    assert ("4.1 points behind big" in texts[1]) != shipped


def test_a_contradicted_policy_is_not_switched_to(shown):
    *texts, _ = shown(replace(contradicted(), switch=Switch(True, "The previous choice cannot stay.", ["gone"])))
    assert [("Switch" in text, "Neither the previous" in text) for text in texts] == [(False, True)] * 2


def test_a_policy_that_is_shipped_far_behind_says_why(shown):
    pool = pool_of(0, 800, small=(0.6, 0.001), big=(0.9, 0.02))
    *texts, exported = shown(pool.on_table(1, objective="accuracy", max_cost=0.005))
    assert exported["verdict"] == "ship"
    assert all("The best single model costs more than max_cost allows." in text for text in texts)
    assert "max_cost" not in shown(sound())[0]


def test_a_guarantee_does_not_count_copies_as_tasks(tmp_path):
    table = table_of(random_table(0, 4, 200))
    table = replace(table, tasks=[replace(task, cluster=f"u{place // 2}") for place, task in enumerate(table.tasks)])
    assert "only about the selection tasks" in record(tmp_path, table, k=2).result.guarantee.statement
