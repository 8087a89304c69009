"""Reads files of results into one table."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from esel.core.errors import InputError
from esel.core.outcomes import Floats
from esel.tables.arrays import neither_0_nor_1
from esel.tables.battles_to_scores import settle_battles
from esel.tables.copies import weighted
from esel.tables.frames import Frame, Matrix, open_file
from esel.tables.joining import check_linked, joined, look_alikes, name_after_files
from esel.tables.layout import Reading, find_column, list_cells, names_in
from esel.tables.listing import Listing
from esel.tables.logs.gather import gather
from esel.tables.logs.livebench import COLUMNS, holds_judgments, read_judgments
from esel.tables.logs.preflib import read_elections
from esel.tables.logs.sources import LIVEBENCH, PREFLIB, READERS, TABLE, find_sources, read_runs
from esel.tables.logs.votes import holds_battles, read_battles
from esel.tables.repeated_runs import merged, name_runs_after_files
from esel.tables.table import Table, Texts
from esel.tables.task_file import with_task_file
from esel.tables.total_rows import without_summaries

LAYOUT_FLAGS = (
    "candidate_column",
    "task_column",
    "score_column",
    "cost_column",
    "answer_column",
    "seconds_column",
    "weight_column",
    "signal_column",
    "signal_cost_column",
    "sheet",
    "transpose",
    "rows",
)


def read_table(paths: Sequence[Path], reading: Reading, narrow: Callable[[Table], Table] | None = None) -> Table:
    """To choose from or to measure on, so with any weights applied."""
    return weighted(read_recorded(paths, reading, narrow))


def read_recorded(paths: Sequence[Path], reading: Reading, narrow: Callable[[Table], Table] | None = None) -> Table:
    """Files or folders, of tables or of other tools' logs.

    `narrow` drops candidates first, so that their gaps and scores have no say in what is kept of the others.
    """
    notes: list[str] = []
    sources = find_sources(paths, reading, notes)
    files = [path for path, kind in sources.items() if kind in (TABLE, LIVEBENCH)]
    logs = {path: kind for path, kind in sources.items() if kind in READERS}
    elections = [path for path, kind in sources.items() if kind == PREFLIB]
    if not files:
        _check_unused(reading, LAYOUT_FLAGS, "a log's own layout says which is which; --metric picks the score")
    if not (files or reading.tasks):
        _check_unused(reading, ["text_column"], "a log has its tasks' own texts. For others, give --tasks")
    if not logs:
        _check_unused(reading, ["metric", "filter"], "it is for evaluation logs. In a table, use --score-column")
    logged, texts = read_elections(elections), Texts()
    if logs:
        runs = [run for path, kind in logs.items() for run in read_runs(path, kind, reading)]
        listings, texts, choices = gather(runs, reading)
        logged, notes = [*logged, *listings], [*notes, *choices]

    flags = [value for name, value in reading if name.endswith("_column") and value]
    named = [name.strip() for flag in flags for name in flag.split(",") if "." in name]
    opened = [open_file(path, reading.sheet, reading.encoding, named) for path in files]
    table = _from_files(opened, files, logged, reading)
    table = replace(table, texts=texts) if logs else table
    table = replace(table, notes=list(dict.fromkeys([*notes, *table.notes])))
    table = narrow(table) if narrow else table
    if table.battles is not None:
        table = settle_battles(table, reading)
    elif reading.threshold is None:
        table = without_summaries(table)
    table = with_task_file(table, reading) if reading.tasks else table
    return _adjusted(table, reading) if table.battles is None else table


def _check_unused(reading: Reading, names: Iterable[str], reason: str) -> None:
    for name in names:
        if getattr(reading, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply here: {reason}.")


def _from_files(opened: list[Frame | Matrix], paths: list[Path], logged: list[Listing], reading: Reading) -> Table:
    """Joins the tables, and the cells that came from logs."""
    frames = [each for each in opened if isinstance(each, Frame) and not reading.names_columns]
    if votes := [frame for frame in frames if holds_battles(frame)]:
        if len(votes) < len(opened) or logged:
            raise InputError(f"{votes[0].path} holds battles, and other files hold scores. Give one kind.")
        _check_unused(reading, ["transpose", "paper_filter"], f"{votes[0].path} holds battles")
        for frame in votes:
            if (places := find_column(frame, "weight", reading, quiet=True)) and len(
                names_in(frame, places, "weight")[0]
            ) > 1:
                raise InputError(
                    f"{frame.path}: esel cannot weigh battles. Remove the column {frame.names[places[0]]!r}."
                )
        table = read_battles(votes, reading)
        return replace(table, notes=[*table.notes, *look_alikes(table.candidates)])
    _check_unused(reading, ["against"], "it is for battles. Use --threshold to make scores binary")
    judgments = {frame.path: frame for frame in frames if holds_judgments(frame, reading)}
    if not judgments:
        _check_unused(reading, ["paper_filter"], f"LiveBench's table has the columns {', '.join(sorted(COLUMNS))}")
    listings = [
        list_cells(each, path, reading, alone=len(opened) == 1 and not logged)
        for each, path in zip(opened, paths, strict=True)
        if path not in judgments
    ]
    listings += [*(read_judgments(list(judgments.values()), reading) if judgments else ()), *logged]
    (name_runs_after_files if reading.merge_runs else name_after_files)(listings)
    listings = [merged(listings)] if reading.merge_runs else listings
    table = joined(listings, reading)
    if logged or judgments:
        check_linked(table, listings)
    return table


def _adjusted(table: Table, reading: Reading) -> Table:
    scores, missing = table.scores, np.isnan(table.scores)
    if reading.threshold is not None:
        passed = scores <= reading.threshold if reading.lower_is_better else scores >= reading.threshold
        if (known := passed[~missing]).size and known.all() == known.any():
            span = f"The scores run from {np.nanmin(scores):g} to {np.nanmax(scores):g}"
            note = f"{span}, so at --threshold {reading.threshold:g} every cell is {int(known.all())}."
            table = replace(table, notes=[*table.notes, note])
        scores = np.where(missing, np.nan, passed)
    elif reading.lower_is_better:
        origin = _origin(scores)
        table, scores = replace(table, taken_from=origin), origin - scores
    table = replace(table, scores=scores)
    if reading.missing == "unknown" or not (gaps := table.gaps()):
        return table
    if reading.missing == "miss":
        return replace(table.with_gaps_as_misses(), notes=[*table.notes, f"{gaps} They count as misses."])
    rows, columns = np.arange(len(table.candidates)), np.arange(len(table.tasks))
    if reading.missing == "drop-tasks":
        columns = columns[~missing.any(axis=0)]
    else:
        rows = rows[~missing.any(axis=1)]
    return table.without_gaps(rows, columns, reading.missing)


def _origin(scores: Floats) -> int:
    """What the scores are taken from, to reverse them.

    Shares stay shares, and so do marks of 0 and 1 with some strays, which must still be seen as strays.
    """
    if not (odd := np.count_nonzero(neither_0_nor_1(scores))):
        return 1
    distinct = np.unique(known := scores[~np.isnan(scores)])
    are_shares, are_marks = distinct[0] >= 0 and distinct[-1] <= 1, 2 * odd < known.size and 0 in distinct
    keeps_order = np.diff(1 - distinct).all()  # rounding would make very small ones equal
    return 1 if (are_shares or are_marks) and keeps_order else 0
