"""A candidate's stored replies, for those who have a result's config and no workload."""

import json
from collections.abc import Mapping

from esel.core.calls import Entry
from esel.live.served import replacements
from esel.live.workloads.candidates import Rendering
from esel.models.config.project import Setup
from esel.models.config.sources import SERVED, Sources
from esel.models.config.tasks import Task
from esel.models.roster import Roster
from esel.store.ledger import Ledger
from esel.store.ledger_rows import ENTRY, entry_of

_REPLIES = f"""
SELECT {ENTRY} FROM answers WHERE (source = ?1 OR candidate = ?2) AND input IN (SELECT value FROM json_each(?3))
ORDER BY source = ?1, id
"""


def stored_replies(ledger: Ledger, setup: Setup, candidate: str, tasks: Mapping[str, Task]) -> dict[str, Entry]:
    """By task, those to its present prompt, under whatever name they were bought.

    Where its model has none, as when a config gives that a new address, the latest under its name stands in.
    """
    hashes = Sources(setup.file.numbers, ledger.sources()).served_as(replacements(ledger.pins(SERVED)))
    source = Roster.of(setup, [candidate], sources=hashes).callers[candidate].source
    keys = Rendering(setup.prompt_of(candidate), [task.record for task in tasks.values()]).keys
    entries = {each.input: each for each in map(entry_of, ledger.ask(_REPLIES, (source, candidate, json.dumps(keys))))}
    return {name: entries[key] for name, key in zip(tasks, keys, strict=True) if key in entries}
