"""Turns a table of battles into one of scores, wherever that takes no guess."""

from dataclasses import replace

import numpy as np

from esel.core.errors import InputError, plural, suggest
from esel.core.outcomes import UNKNOWN, Indices, TaskLabel
from esel.selection.feedback.protocol import Batch
from esel.tables.arrays import check_size
from esel.tables.battles import Battles
from esel.tables.layout import Reading
from esel.tables.table import Table

FEW_MEETINGS = 10  # a minimum over rates from fewer tasks than this finds only noise


def settle_battles(table: Table, reading: Reading) -> Table:
    """Scores against one rival, or rankings; or else the battles as they are, less what `--missing` drops."""
    battles = table.battles
    assert battles is not None
    if not len(battles):
        raise InputError("--exclude: every battle involves an excluded candidate. A baseline is no candidate anyway.")
    if reading.against is not None:
        if reading.against not in table.candidates:
            raise InputError(
                f"--against: there is no candidate {reading.against!r}. {suggest(reading.against, table.candidates)}"
            )
        return _against(table, battles, table.candidates.index(reading.against), "")
    if len(table.candidates) > 2 and (tally := battles.tally()).max() == len(battles):
        others = len(table.candidates) - 1
        why = f"No comparison among the other {others:,} candidates was recorded, so theta cannot be known. "
        return _against(table, battles, int(tally.argmax()), why)
    if reading.threshold is not None or reading.lower_is_better or (reading.missing == "miss" and battles.missing):
        raise InputError(
            "--threshold, --lower-is-better and --missing miss need scores, and battles have none. "
            "--against NAME makes scores of the battles with one rival."
        )
    if battles.missing and reading.missing != "unknown":
        rows, columns = np.arange(battles.shape[0]), np.arange(battles.shape[1])
        if reading.missing == "drop-tasks":
            columns = columns[battles.complete_tasks()]
        else:
            rows = _complete_pool(battles)
        table = table.without_gaps(rows if len(rows) > 1 else rows[:0], columns, reading.missing)
    return _as_rankings(table)


def for_selection(table: Table, feedback: str | None) -> Table:
    """Battles too thin for theta, a minimum over rivals, can still show a mean: the paper's Phi, as coverage.

    Each pair of a task and a rival that somebody met on it becomes a task, and keeps to that task's side of the split.
    """
    if (battles := table.battles) is None:
        return table
    (m, n), meetings = battles.shape, battles.meetings()
    if (
        len(meetings) == battles.pairs
        and battles.missing <= len(battles)
        and (meetings >= min(FEW_MEETINGS, n / 2)).all()
    ):
        return table
    thin = f"{table.gaps()} That is too few to estimate theta."
    if feedback == "pairwise" or not len(battles):
        raise InputError(f"{thin} Leave out --feedback, or --exclude those that were seldom compared.")
    ours, theirs = np.concatenate([battles.firsts, battles.seconds]), np.concatenate([battles.seconds, battles.firsts])
    items, columns = np.unique_inverse(np.tile(battles.tasks, 2) * m + theirs)
    check_size(m, len(items), "The battles")
    scores = np.full((m, len(items)), np.nan)
    scores[ours, columns] = np.concatenate([battles.leads >= 0, battles.leads <= 0])
    tasks = [
        TaskLabel(f"{task.id} against {table.candidates[item % m]}", task.unit, task.group)
        for item in items.tolist()
        for task in [table.tasks[item // m]]
    ]
    note = (
        f"{thin} Instead, a task here is a task with one rival, and is covered if some member beat or tied that rival "
        "on it. This flatters candidates that met weak rivals; --against NAME takes one rival for all."
    )
    if len(items) == len(ours):
        note += " No two candidates met the same rival on the same task, so nothing shows who complements whom."
    return Table(table.candidates, tasks, scores, notes=table.notes, from_battles=note)


def rankings_for_optimum(table: Table) -> Table:
    if (battles := (table := _as_rankings(table)).battles) is None:
        return table
    if gaps := table.gaps():
        hub = table.candidates[battles.tally().argmax()]
        raise InputError(
            f"{gaps} The optimum needs them all. Use esel select, which works with those that there are; or "
            f"--missing drop-tasks or drop-candidates; or --against NAME ({hub} was in the most)."
        )
    raise InputError(
        f"{cycles(table)} The search of esel opt needs a ranking on every task. esel select --holdout 0 tries every "
        "committee on the battles themselves."
    )


def cycles(table: Table) -> str | None:
    """How many tasks have battles that fit no ranking."""
    if table.battles is None or not (cyclic := table.battles.cyclic_tasks()).any():
        return None
    return (
        f"On {cyclic.sum():,} of {len(cyclic):,} tasks, such as {table.tasks[cyclic.argmax()].id!r}, the battles fit "
        "no ranking: they go round in a cycle, or their ties do not agree."
    )


def _as_rankings(table: Table) -> Table:
    """Battles that rank everyone on every task are scores: m, less the number by whom one was beaten."""
    battles = table.battles
    if battles is None or battles.missing or battles.cyclic_tasks().any():
        return table
    return replace(table, scores=(battles.shape[0] - battles.losses()).astype(np.float64), battles=None)


def _against(table: Table, battles: Battles, rival: int, why: str) -> Table:
    rows, tasks = np.indices(battles.shape).reshape(2, -1)
    outcomes = battles.answer(Batch(rows, tasks, np.full(len(rows), rival))).reshape(battles.shape)
    known = outcomes != UNKNOWN
    name, met = table.candidates[rival], known.any(axis=1)
    meaning = f"{why}The score is 1 for beating or tying {name}, which is not itself a candidate."
    notes = [*table.notes, meaning]
    if unmet := int((~met).sum()) - 1:
        notes.append(f"Left out {plural(unmet, 'candidate')} that never met {name}.")
    scored = replace(
        table, scores=np.where(known, outcomes > 0, np.nan), battles=None, from_battles=meaning, notes=notes
    )
    return scored.part(np.flatnonzero(met), np.flatnonzero(known.any(axis=0)))


def _complete_pool(battles: Battles) -> Indices:
    """Drops whoever lacks the most, until nobody lacks any."""
    rows, columns = np.arange(battles.shape[0]), np.arange(battles.shape[1])
    while (among := battles.part(rows, columns)).missing:
        rows = np.delete(rows, among.tally().argmin())
    return rows
