"""Which of a ledger's selections a run is: a finished one, one to replay, or a new one over the same answers."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

from esel._version import __version__
from esel.core.budget import as_money
from esel.core.calls import Query
from esel.core.errors import InputError
from esel.core.result import Result, parse_result, with_names
from esel.live.history import record_choice
from esel.live.spending.cap import SpendingCap
from esel.live.spending.estimates import costs_for
from esel.live.stored import stored_entries
from esel.live.workloads.base import Workload, own_rows
from esel.selection.estimation import Scorecard
from esel.selection.planner import BudgetPlanner
from esel.selection.policy.verdict import still_stands
from esel.store.ledger import Ledger, SelectionRow

STARTS_AGAIN = "so the selection starts again. Every answer that was paid for is reused."


@dataclass(frozen=True)
class Opened:
    """A selection's row in the ledger, and what it starts with."""

    row: SelectionRow
    planner: BudgetPlanner
    intact: float  # what the cap has left, or has spent on this selection's answers
    free: list[Query]  # that imported answers, or those from before it began, may settle
    notes: list[str]
    warnings: list[str]


def finished_result(ledger: Ledger, workload: Workload) -> Result | None:
    """This very selection's result, if the ledger has it."""
    if not (results := [row.result for row in own_rows(ledger.selections(), workload) if row.result]):
        return None
    renames = (workload.problem.stored_names, workload.stored_models)
    result = with_names(parse_result(results[-1]), *({old: new for new, old in each.items()} for each in renames))
    return result if still_stands(result, workload.problem) else None


def finish(ledger: Ledger, workload: Workload, cap: SpendingCap, result: Result, checked_on: Scorecard | None) -> None:
    stored = with_names(result, workload.problem.stored_names, workload.stored_models)
    with ledger.transaction():
        cap.save()
        ledger.finish(cap.selection, json.dumps(stored.to_dict()))
        record_choice(ledger, cap.selection, workload, result, checked_on)


def open_selection(ledger: Ledger, workload: Workload, cap: SpendingCap, *, replay: bool = True) -> Opened:
    """Take up the unfinished selection that matches the workload, or begin a new one. Calls are then charged to it."""
    cap.flush()
    problem, rows, warnings = workload.problem, ledger.selections(), []
    row = _unfinished(rows, workload) if replay else None
    if row and any(told.batch is None for told in ledger.rounds(row.id)):
        row, warnings = None, [f"An earlier esel began this run and left no record of its queries, {STARTS_AGAIN}"]
    baseline = row.baseline if row else ledger.answer_count()
    reused = _Reused(ledger, workload, cap, baseline)
    if row:
        notes = [f"Resuming, with {ledger.answer_count():,} answers already paid for."]
    else:
        others = f"{baseline - reused.answers:,} are for other models, prompts, settings or tasks"
        notes = [f"Reusing {reused.answers:,} of the ledger's {baseline:,} answers; {others}."] if baseline else []
        available = _available(rows, workload, cap)
        for_check = _least_for_check(rows, workload, available, reused) if available and not problem.challenge else 0
        with ledger.transaction():
            identity = (workload.identity, workload.grading)
            row = ledger.add_selection(*identity, __version__, available, for_check)
            ledger.add_sources(workload.sources())
    cap.selection = row.id
    planned = math.inf if row.available is None else row.available
    planner = BudgetPlanner(problem, planned, costs_for(workload), row.least_for_check, cap.reserve)
    if planner.only_checks and not (baseline or reused.queries):
        raise InputError("holdout_budget: it takes the whole budget, and leaves nothing to choose with. Lower it.")
    ((answers, dollars),) = ledger.ask("SELECT count(*), total(cost) FROM answers WHERE id > ?", [row.baseline])
    intact = (cap.remaining or 0) + (as_money(dollars) if cap.is_money else answers)
    return Opened(row, planner, intact, list(reused.queries), notes, warnings)


def _unfinished(rows: Sequence[SelectionRow], workload: Workload) -> SelectionRow | None:
    """A replay is sound only if no later selection has spent what it planned with."""
    own = own_rows(rows, workload)
    if own and own[-1].result is None and not any(row.spent for row in rows if row.id > own[-1].id):
        return own[-1]
    return None


def _available(rows: Sequence[SelectionRow], workload: Workload, cap: SpendingCap) -> int | None:
    if cap.remaining is None:
        return None
    # If only the grader has changed since a run that used up this cap, regrading is all that is wanted.
    results = (parse_result(row.result) for row in rows if row.job == workload.identity and row.result)
    if workload.judge_queue is None and any(result.stopped == "budget" for result in results):
        return 0
    return max(0, cap.remaining - cap.reserve)


class _Reused:
    """The answers up to `baseline` that this workload can use, and what they cost in the budget's unit."""

    def __init__(self, ledger: Ledger, workload: Workload, cap: SpendingCap, baseline: int) -> None:
        self.queries = dict.fromkeys(workload.imported())
        self.answers, self.cost, self.held_out_cost = 0, 0.0, 0.0
        mean = cap.money / max(1, cap.calls)  # for a model that is paid by the hour
        for _, entry, served in stored_entries(ledger, workload, baseline):
            if served:
                cost = 1 if not cap.is_money else mean if entry.answer.cost is None else as_money(entry.answer.cost)
                cost *= not (cap.counts_episodes and served[0] in self.queries)
                self.queries.update(dict.fromkeys(served))
                self.answers += 1
                self.cost += cost
                self.held_out_cost += cost * (served[0].column >= workload.problem.n_selection)


def _least_for_check(rows: Sequence[SelectionRow], workload: Workload, available: int, reused: _Reused) -> int:
    """What the held-out check would still have, had one selection bought the reused answers too.

    Earlier held-out answers count for half, since some are of candidates that will not be chosen again. But making up
    for those never takes more than half of what is available.
    """
    began_with = [row.available or 0 for row in own_rows(rows, workload)]
    share_of = workload.problem.settings.holdout_budget.of
    share = share_of(int(max([available + reused.cost, *began_with])))
    least = int(max(share - reused.held_out_cost, min(available / 2, share - reused.held_out_cost / 2)))
    return least if least > share_of(available) else 0
