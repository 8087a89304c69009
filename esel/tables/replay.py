"""Drives a selector over a recorded table. Its budget is simulated, and measuring the committee is free."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from esel import objectives
from esel.budget import Allowance
from esel.errors import InputError
from esel.inputs.validation import validate
from esel.live.naming import by_name
from esel.objectives import Scores
from esel.problem import Problem, TaskLabel, arrange
from esel.reporting import Evidence, report
from esel.result import Result
from esel.scorecard import Scorecard, score
from esel.selection import FEW_HELD_OUT, Selection
from esel.selectors import Selector
from esel.selectors.adaptive_greedy import conceptual_greedy
from esel.selectors.protocol import SOLVED, TIED, UNKNOWN, Batch, Cells, drive
from esel.settings import SelectionOptions, Settings
from esel.tables.table import Table, as_array, feedback_of


def replay(
    scores: ArrayLike,
    k: int,
    *,
    feedback: str | None = None,
    conceptual: bool = False,
    **options: Unpack[SelectionOptions],
) -> Result:
    """`esel select` on a candidates x tasks array, in which NaN is unknown. The committee is row numbers.

    With `conceptual`, the adaptive-greedy method is given each committee's true miss rate, as in the paper's
    first version of it.
    """
    array = as_array(scores).astype(np.float64, copy=False)
    if np.isinf(array).any() or feedback not in (None, "binary", "pairwise"):
        raise InputError("scores must be finite or NaN, and feedback binary or pairwise.")
    rows = range(len(array))
    table = Table(list(map(str, rows)), [TaskLabel(str(column)) for column in range(array.shape[1])], array)
    settings = validate(Settings, {**by_name(options, rows, table.candidates), "k": k})
    result = select_on_table(table, settings, feedback, conceptual=conceptual)
    return replace(result, committee=list(map(int, result.committee)))


def select_on_table(
    table: Table,
    settings: Settings,
    feedback: str | None = None,
    audited: Sequence[Sequence[str]] = (),
    *,
    conceptual: bool = False,
) -> Result:
    feedback = feedback_of(table.scores, feedback)
    if settings.costs is None and (costs := table.mean_costs()) is not None:
        known = {name: cost for name, cost in zip(table.candidates, costs.tolist(), strict=True) if cost >= 0}
        settings = settings.model_copy(update={"costs": known})
    if settings.on_error == "miss":
        table = table.with_gaps_as_misses()
    problem = arrange(table.candidates, table.tasks, settings, feedback, audited=audited)
    rows = {name: row for row, name in enumerate(table.candidates)}
    columns = {task.id: column for column, task in enumerate(table.tasks)}
    scores = table.scores[
        np.ix_([rows[name] for name in problem.candidates], [columns[task.id] for task in problem.tasks])
    ]
    selector: Selector | None = None
    if conceptual:
        if problem.method != "adaptive-greedy" or table.gaps():
            raise InputError("conceptual: this is for adaptive-greedy, on a table with no missing cells.")
        chosen_on = scores[:, : problem.n_selection]
        selector = partial(conceptual_greedy, miss_rate=lambda members: 1 - objectives.coverage(chosen_on, members))
    result = run_problem(problem, scores, selector)
    if gaps := table.gaps():
        result.warnings.insert(0, f"{gaps} They are unknown, not misses; --missing changes that.")
    return result


def run_problem(problem: Problem, scores: Scores, selector: Selector | None = None) -> Result:
    """`scores` is in the problem's order."""
    binary, split = problem.feedback == "binary", problem.n_selection
    cells = np.where(np.isnan(scores), UNKNOWN, scores).astype(np.int8) if binary else scores

    def answer(batch: Batch) -> Cells:
        if batch.rivals is None:
            return cells[batch.candidates, batch.tasks]
        return _compare(scores[batch.candidates, batch.tasks], scores[batch.rivals, batch.tasks], TIED)

    def measure(committee: list[int], tasks: slice) -> Scorecard:
        links: Iterator[Cells] = (
            cells[member, None, tasks] if binary else _covers(scores[:, tasks], member) for member in committee
        )
        return score(links, problem.tasks[tasks])

    selection = Selection(problem, Allowance(math.inf if problem.cap is None else problem.cap, math.inf))
    ending, board = drive(selection.choose(selector), answer), selection.board
    chosen_on, held_out = slice(split), slice(split, None)
    evidence = Evidence(measure(board.committee, chosen_on), complete=True)
    if problem.settings.holdout:
        board.findings.singles = np.argsort(-_merit(scores[:, chosen_on], binary), kind="stable").tolist()
        evidence.checked_on = measure(board.committee, held_out)
        evidence.others = {name: (rows, measure(rows, held_out)) for name, rows in selection.alternatives().items()}
        if problem.n_holdout < FEW_HELD_OUT:
            selection.warnings.append(f"Only {problem.n_holdout} tasks are held out, too few to tell much.")
    if played := [committee for committee, _, _ in board.findings.lottery]:

        def lottery_value(tasks: slice) -> float:
            rates = {rows: measure(list(rows), tasks).rates for rows in set(map(tuple, played))}
            return float(np.fmin.reduce(np.mean([rates[tuple(rows)] for rows in played], axis=0)))

        evidence.lottery_values = (lottery_value(chosen_on), lottery_value(held_out) if problem.n_holdout else None)
    return report(problem, board, ending, evidence, selection.warnings)


def _compare(ours: Scores, theirs: Scores, tie: int) -> Cells:
    outcomes: Cells = (ours > theirs).astype(np.int8)  # SOLVED or MISSED
    outcomes[ours == theirs] = tie
    outcomes[np.isnan(ours) | np.isnan(theirs)] = UNKNOWN
    return outcomes


def _covers(scores: Scores, member: int) -> Cells:
    outcomes = _compare(scores[member], scores, SOLVED)
    outcomes[member] = SOLVED
    return outcomes


def _merit(scores: Scores, binary: bool) -> Scores:
    """Accuracy; or, for Borda, minus the mean number of candidates that are better."""
    known = ~np.isnan(scores)
    if not binary:
        order = np.argsort(-scores, axis=0)
        ranked = np.take_along_axis(scores, order, axis=0)
        starts = np.vstack([np.ones_like(known[:1]), ranked[1:] != ranked[:-1]])
        places = np.maximum.accumulate(starts * np.arange(len(scores))[:, None], axis=0)
        scores = np.empty_like(scores)
        np.put_along_axis(scores, order, -places, axis=0)
    return np.where(
        known.any(axis=1), np.where(known, scores, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1), -np.inf
    )
