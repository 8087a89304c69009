"""Finished run folders, and ways to read what is made from them."""

import html
import json
import re
from contextlib import closing

from esel.api.outputs import write_result
from esel.core.outcomes import TaskLabel
from esel.core.settings import Settings, for_audit
from esel.live.stored import as_stored
from esel.store.ledger import Ledger, ledger_path
from esel.store.runs import open_run
from esel.tables.replay import select_on_table
from esel.tables.table import Table
from tests.support.commands import invoke


def finish(project):
    """Run a config as `esel run` does, but without Ray."""
    result = project.run()
    with closing(Ledger(ledger_path(project.out))) as ledger:
        workload = as_stored(ledger, project.workload())
    write_result(project.out, result, workload)
    return shared(project.out)


def table_of(scores, **parts):
    tasks = [TaskLabel(f"t{column}", group=f"g{column % 3}") for column in range(scores.shape[1])]
    return Table([f"c{row}" for row in range(len(scores))], tasks, scores.astype(float), **parts)


def record(folder, table, audited=(), **settings):
    settings = Settings(**(for_audit(settings) if audited else settings))
    write_result(folder, select_on_table(table, settings, audited=audited), table, settings)
    return shared(folder)


def shared(folder):
    """A run swallows faults in its report, so a test must see for itself that there was none."""
    run = open_run(folder)
    assert run.details is not None
    assert list(folder.glob("*.html"))
    return run


def esel_json(*arguments, code=0):
    return json.loads(invoke(*arguments, "--json", code=code).stdout)


def text_of(page):
    body = page.read_text().partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", body)).split())


def sections_of(page):
    return set(re.findall(r'<section id="(\w+)"', page.read_text()))
