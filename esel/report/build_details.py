"""Works out a result's `Details` from its source."""

from contextlib import closing
from pathlib import Path

import numpy as np

from esel import objectives
from esel._version import __version__
from esel.core.outcomes import MISSED, SOLVED, UNKNOWN, Cells, Floats, Indices
from esel.core.redaction import Redactor
from esel.core.result import Result
from esel.core.settings import Settings
from esel.live.workloads.base import Workload
from esel.live.workloads.from_config import ConfigWorkload
from esel.live.workloads.from_inspect import InspectWorkload
from esel.report import aggregation
from esel.report.from_ledger import ConfigSource, InspectSource, LedgerSource
from esel.report.samples import Sampler
from esel.report.sources import Rows, Source, TableSource
from esel.selection.estimation import score
from esel.selection.problem import arrange
from esel.store.details import Basis, Details, MemberShare, Serving, Step
from esel.store.ledger import Ledger, ledger_path
from esel.tables.table import Table

# Tasks are in random order, so the first ones are a fair sample. A ledger is read cell by cell, and a table at once.
MAX_LEDGER_CELLS, MAX_TABLE_CELLS = 15_000, 300_000
FURTHER_SEATS = 2


def gather(folder: Path, result: Result, source: Workload | Table, settings: Settings | None) -> Details:
    if isinstance(source, Table):
        assert settings is not None
        can_grow = not (result.audits or result.policy) and settings.max_cost is None  # more seats would break it
        return _details(result, _recorded(source, settings, result), can_grow=can_grow)
    with closing(Ledger.reader(ledger_path(folder))) as ledger:
        if isinstance(source, InspectWorkload):
            return _details(result, InspectSource(source, ledger))
        return _details(
            result, ConfigSource(source, ledger) if isinstance(source, ConfigWorkload) else LedgerSource(source, ledger)
        )


def _recorded(table: Table, settings: Settings, result: Result) -> TableSource:
    """The table as the selection saw it."""
    if settings.on_error == "miss":
        table = table.with_gaps_as_misses()
    audited = [each.committee for each in result.audits or ()]
    unlimited = settings.model_copy(update={"max_cost": None})
    return TableSource(table, arrange(table.candidates, table.tasks, unlimited, result.feedback, audited=audited))


def _details(result: Result, source: Source, *, can_grow: bool = False) -> Details:
    problem, redactor = source.problem, Redactor(source.key_variables)
    names = [member.name for member in result.members]
    members = problem.rows(names)
    most = max(100, (MAX_TABLE_CELLS if isinstance(source, TableSource) else MAX_LEDGER_CELLS) // len(members))
    own_chosen_on, own_held_out = map(source.own, np.split(np.arange(len(problem.tasks)), [problem.n_selection]))
    selection_tasks, held_out_tasks = len(own_chosen_on), len(own_held_out)
    # The result counts each task once, but was measured on its copies too.
    counted = result.holdout.tasks if result.holdout else 0
    checked = int(own_held_out[counted]) - problem.n_selection if counted < held_out_tasks else problem.n_holdout
    checked *= bool(counted)
    held_out = problem.n_selection + np.arange(min(checked, most))
    chosen_on = np.arange(min(problem.n_selection, most))
    columns = held_out if checked else chosen_on
    out_of = counted or selection_tasks
    basis = Basis(held_out=bool(checked), tasks=len(source.own(columns)), out_of=out_of)
    sampler, served = Sampler(source, members, redactor), None
    if result.policy:  # its result says what it does, and what follows is about coverage
        seats, samples = [], []
    elif result.feedback == "binary":
        cells = source.outcomes(members, columns)
        own_cells = cells[:, np.isin(columns, source.own(columns))]
        basis = basis.model_copy(update={"unknown_cells": int((own_cells < MISSED).sum())})
        seats = aggregation.seats(names, cells)
        served = _serving(result, source, members, columns, cells) if source.checkable else None
        samples = sampler.of_coverage([source.own(held_out), source.own(chosen_on)])
    elif problem.scored:  # the shares and the samples are of right and wrong
        seats, samples = [], []
    else:
        champions = _champions(source, members, columns)
        known = champions[champions >= 0]
        basis = basis.model_copy(update={"tasks": len(source.own(columns[champions >= 0]))})
        seats = [
            MemberShare(name=name, champion=float((known == row).mean()) if len(known) else None)
            for name, row in zip(names, members, strict=True)
        ]
        own = source.own(columns)
        samples = sampler.of_losses(
            problem.rows(filter(None, [result.worst_rival])), champions[np.isin(columns, own)], own
        )
    details = Details(
        esel_version=__version__,
        origin=source.origin,
        candidates=len(problem.candidates),
        selection_tasks=selection_tasks,
        held_out_tasks=held_out_tasks,
        split=(problem.settings.seed, problem.settings.holdout),
        grid=problem.grid,
        notes=list(source.notes),
        deployments=list(map(source.deployment, problem.rows([*names, *(result.union or ())]))),
        basis=basis,
        every_member=problem.settings.holdout_members == "all",
        seats=seats,
        serving=served,
        singles=_singles(result, source, held_out) if len(held_out) == checked else [],
        further=_further(source, members) if can_grow and isinstance(source, TableSource) else [],
        samples=samples,
    )
    settings = [each.model_dump(exclude={"example"}) for each in details.deployments]
    masked = [each["name"] for each in settings if redactor.data(each) != each]
    return Details.model_validate(redactor.data(details.model_dump() | {"masked": masked}))


def _serving(result: Result, source: Source, members: Rows, columns: Indices, cells: Cells) -> Serving:
    vote = None
    if source.has_answers:
        ballots = [[source.ballot(row, column) for row in members] for column in columns.tolist()]
        if any(any(cast) for cast in ballots):
            vote = aggregation.vote(ballots, cells, [source.problem.tasks[column] for column in columns.tolist()])
    costs, unit = _filled(source.costs(members, columns)), source.cost_unit
    if costs is None:  # the `costs` setting
        stated = np.array([[member.cost] for member in result.members], dtype=float)
        costs, unit = _filled(np.repeat(stated, len(columns), axis=1)), "cost"
    return Serving(
        coverage=aggregation.at_least(cells, 1),
        most_right=aggregation.at_least(cells, len(members) // 2 + 1),
        vote=vote,
        cascade=aggregation.cascade(
            [each.name for each in result.members], cells, costs, None if costs is None else unit
        ),
    )


def _filled(costs: Floats) -> Floats | None:
    """With a member's mean where a cost is missing. None if some member has none, or if all are free."""
    known = np.isfinite(costs)
    if not (known.any(axis=1).all() and costs[known].any()):
        return None
    return np.where(known, costs, np.mean(costs, axis=1, where=known, keepdims=True))


def _champions(source: Source, members: Rows, columns: Indices) -> Indices:
    """The best member on each task, by the check's own knockout; -1 where a comparison is missing."""
    champions, decided = np.full(len(columns), members[0]), np.ones(len(columns), dtype=np.bool_)
    for member in members[1:]:
        outcomes = source.compare(champions, np.full(len(columns), member), columns)
        champions = np.where(outcomes == MISSED, member, champions)
        decided &= outcomes > UNKNOWN
    return np.where(decided, champions, -1)


def _singles(result: Result, source: Source, columns: Indices) -> list[float]:
    against, count = result.holdout.against if result.holdout else [], len(source.own(columns))
    names = next((other.committee for other in against if other.name == "top-k" and other.tasks == count), [])
    if not (rows := source.problem.rows(names)) or set(names) == set(result.committee):
        return []
    if result.feedback == "binary":
        tasks = [source.problem.tasks[column] for column in columns.tolist()]
        return score(source.outcomes(rows, columns)[:, None], tasks).steps
    if source.problem.scored or not isinstance(source, TableSource):
        return []
    scores = source.scores(range(len(source.problem.candidates)), columns)
    return [] if np.isnan(scores).any() else [objectives.theta(scores, rows[:size]) for size in range(1, len(rows) + 1)]


def _further(source: TableSource, members: Rows) -> list[Step]:
    """What more seats would add. Only a whole table of right and wrong tells that."""
    problem = source.problem
    split, m, n = problem.n_selection, len(problem.candidates), len(problem.tasks)
    if problem.feedback != "binary" or m * n > 100 * MAX_TABLE_CELLS:
        return []
    cells = source.outcomes(range(m), np.arange(n))
    if (cells < MISSED).any():
        return []
    solved = cells == SOLVED
    steps: list[Step] = []
    covered = solved[list(members)].any(axis=0)
    while len(steps) < FURTHER_SEATS and (gains := solved[:, :split][:, ~covered[:split]].sum(axis=1)).any():
        covered |= solved[row := int(gains.argmax())]
        held_out = float(covered[split:].mean()) if problem.n_holdout else None
        steps.append(Step(name=problem.candidates[row], value=float(covered[:split].mean()), holdout_value=held_out))
    return steps
