"""Gives a table's tasks their texts, from a file of their own."""

from dataclasses import replace

from esel.core.errors import InputError, plural, suggest
from esel.core.inputs.names import canonical_ids, canonical_name, join_twins
from esel.core.inputs.records import as_name, as_text, is_blank, read_records
from esel.core.inputs.words import squeezed
from esel.tables.layout import TEXTS, Reading
from esel.tables.table import Table


def with_task_file(table: Table, reading: Reading) -> Table:
    """Its ids are in whichever field holds the most of the table's."""
    assert reading.tasks
    path, records = reading.tasks, read_records(reading.tasks, reading.encoding)
    names = list(dict.fromkeys(name for record in records for name in record.fields))
    field = reading.text_column or next((name for text in TEXTS for name in names if squeezed(name) == text), None)
    if field not in names:
        lack = f"there is no field {field!r}" if field else "name the field with the text, with --text-column"
        raise InputError(f"{path}: {lack}. {suggest(field or 'text', names)}")
    wanted = [table.originals.get(task.id, task.id) for task in table.tasks]
    by_id = dict(zip(wanted, canonical_ids(list(map(canonical_name, wanted))), strict=True))
    ids = max(
        (canonical_ids([canonical_name(as_name(each.fields.get(name, ""))) for each in records]) for name in names),
        key=lambda own: len(set(own) & set(by_id.values())),
    )
    given = {
        name: as_text(text) for name, each in zip(ids, records, strict=True) if not is_blank(text := each.get(field))
    }
    if lacking := [task for task, name in by_id.items() if name not in given]:
        raise InputError(
            f"{path}: it has no text for {plural(len(lacking), 'task')} of the table, such as {lacking[0]!r}. Each "
            "needs a row with its id and its text."
        )
    requests = {task: given[name] for task, name in by_id.items()}
    return replace(table, requests=requests, tasks=join_twins(table.tasks, [requests[task] for task in wanted]))
