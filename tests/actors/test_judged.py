"""Every method through the coordinator, and pairwise runs that are killed."""

import asyncio
import json
import signal
import sqlite3
from contextlib import closing

import pytest

import esel
from esel.core.inputs.validation import validate
from esel.core.outcomes import TaskLabel
from esel.core.settings import Settings
from esel.selection.problem import METHODS
from esel.selection.selectors.transitivity import SPOT_CHECKS
from esel.tables.layout import Reading
from esel.tables.read import read_table
from esel.tables.replay import select_on_table
from esel.tables.table import Table
from tests.support.commands import invoke
from tests.support.effort import SLOW
from tests.support.judging import fair, judged_project, replaying
from tests.support.projects import Project, family, survivors, wait_until
from tests.support.tables import random_scores, random_table


def on_table(scores, **settings):
    names, tasks = [f"m0/p{row}" for row in range(len(scores))], [TaskLabel(f"t{n}") for n in range(scores.shape[1])]
    return select_on_table(Table(names, tasks, scores.astype(float)), validate(Settings, settings))


@pytest.mark.parametrize(("feedback", "method"), [(kind, name) for kind, names in METHODS.items() for name in names])
def test_every_method_chooses_live_what_it_chooses_on_the_table(request, tmp_path, endpoint, feedback, method):
    scores = random_table(1, 5, 24) if feedback == "binary" else random_scores(1, 5, 24)
    settings = {"k": 2, "method": method, "reads": 10**6 if "greedy" in method or method == "minimax" else 5000}
    project = judged_project(tmp_path, endpoint.url, scores.shape, **settings)
    if feedback == "binary":
        project.config["grader"] = Project(tmp_path, "").config["grader"]
        del project.config["judge"]
        endpoint.script = lambda call: str(call.task) if scores[int(call.text[3]), call.task] else "No."
    else:
        endpoint.script = replaying(fair(scores))
    if on_ray := SLOW or method == "minimax":
        request.getfixturevalue("cluster")
    live, recorded = esel.run(project.write()) if on_ray else project.run(), on_table(scores, **settings)
    assert (live.committee, live.holdout.value, live.lottery) == (
        recorded.committee,
        recorded.holdout.value,
        recorded.lottery,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "method"), [("synthetic", "minimax"), ("public", "minimax"), ("public", "weighted-greedy")]
)
def test_a_killed_pairwise_run_ends_with_the_tables_committee(request, tmp_path, endpoint, source, method):
    scores = random_scores(0, 6, 60)
    if source == "public":
        scores = read_table([request.getfixturevalue("data") / "matrices" / "alpacaeval2.parquet"], Reading()).scores
        scores = scores[scores.mean(axis=1).argsort()[-12:], :100]
    script = replaying(fair(scores))

    async def stalls(call):
        """So that the kill finds calls in flight, but none that the server has already answered."""
        if endpoint.paid >= 700:
            await asyncio.Event().wait()
        return script(call)

    def recorded_answers():
        with closing(sqlite3.connect(project.out / "ledger.sqlite", timeout=30)) as ledger:
            return ledger.execute("SELECT count(*) FROM answers").fetchone()[0]

    endpoint.script = stalls
    project = judged_project(tmp_path, endpoint.url, scores.shape, method=method, seed=3)
    run = project.start()
    wait_until(lambda: endpoint.paid >= 700 and endpoint.busy and recorded_answers() == endpoint.paid)
    processes = family(run)
    run.kill()
    assert run.wait() == -signal.SIGKILL
    assert not survivors(processes)
    endpoint.script = script
    result = json.loads(project.cli("--json").stdout)
    recorded = on_table(scores, k=3, method=method, seed=3).to_dict()
    assert [result[key] for key in ("committee", "lottery", "union")] == [
        recorded[key] for key in ("committee", "lottery", "union")
    ]
    assert endpoint.paid_again == 0 < result["calls"]["lost"]


def test_a_live_audit(cluster, tmp_path, endpoint):
    scores = random_scores(0, 5, 40)
    endpoint.script = replaying(fair(scores))
    project = judged_project(tmp_path, endpoint.url, scores.shape)
    ran = invoke("audit", project.write(), "--committee", "m0/p0,m0/p3", "--out", project.out, "--json")
    result = json.loads(ran.stdout)
    assert result["interval"][0] <= esel.objectives.theta(scores, [0, 3]) <= result["interval"][1]
    assert result["queries"]["distinct"] == endpoint.paid <= 40 * (5 + 2 * 4) + 6 + 2 * SPOT_CHECKS
    assert json.loads((project.out / "audit.json").read_text()) == result
