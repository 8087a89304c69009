"""Selecting on a recorded table: what `esel.replay`, `esel select` and `esel audit` run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from esel import objectives
from esel.core.errors import InputError
from esel.core.result import Result
from esel.core.settings import Settings
from esel.selection.feedback.answers import Answers, ballot_code
from esel.selection.previous import Previous
from esel.selection.problem import Problem, arrange
from esel.selection.results.alignment import misaligned, set_aside
from esel.selection.results.switching import with_previous
from esel.selection.selectors.adaptive_greedy import conceptual_greedy
from esel.selection.selectors.registry import Selector
from esel.tables.battles_to_scores import for_selection
from esel.tables.copies import recounted
from esel.tables.driver import run_problem
from esel.tables.folding import folded
from esel.tables.for_policy import check_for_policy, for_policy
from esel.tables.listing import FIGURES
from esel.tables.on_battles import select_on_battles
from esel.tables.scored import record_of
from esel.tables.table import Table
from esel.tables.whole_audit import whole_audit


@dataclass(frozen=True)
class Prepared:
    """A table and the settings as a selection takes them: with answers folded, and misaligned candidates excluded."""

    table: Table
    settings: Settings
    feedback: str
    warnings: list[str]


def prepare(table: Table, settings: Settings, feedback: str | None, audited: Sequence[Sequence[str]] = ()) -> Prepared:
    if settings.for_policy:
        table, feedback = for_policy(table, settings, feedback)
    else:
        table = for_selection(table, feedback)
    feedback = table.feedback(feedback)
    members = [name for committee in audited for name in committee]
    baseline = [settings.baseline] if settings.baseline else []
    left_out, warnings = misaligned_in(
        table, [*settings.include, *members, *baseline], settings.exclude, settings.fewest
    )
    changes: dict[str, object] = {"exclude": [*settings.exclude, *left_out]}
    if (budget := settings.budget) and budget.is_share and table.repeats != 1:  # of the cells that were recorded
        changes["budget"] = replace(budget, amount=budget.amount / Fraction(table.repeats))
    return Prepared(
        folded(table) if feedback != "pairwise" else table, settings.model_copy(update=changes), feedback, warnings
    )


def misaligned_in(table: Table, include: Sequence[str], exclude: Sequence[str], k: int) -> tuple[list[str], list[str]]:
    """The candidates to leave out, and the warnings."""
    if exclude or table.originals:
        rows = np.flatnonzero([name not in exclude for name in table.candidates])
        table = table.part(rows, np.flatnonzero([task.id not in table.originals for task in table.tasks]))
    suspects = misaligned(table.scores, table.candidates, [task.group for task in table.tasks])
    return set_aside(suspects, include, max(0, len(table.candidates) - k))


def select_on_table(
    table: Table,
    settings: Settings,
    feedback: str | None = None,
    audited: Sequence[Sequence[str]] = (),
    *,
    conceptual: bool = False,
) -> Result:
    return select_on(prepare(table, settings, feedback, audited), audited, conceptual=conceptual)


def select_on(
    prepared: Prepared,
    audited: Sequence[Sequence[str]] = (),
    *,
    conceptual: bool = False,
    previous: Previous | None = None,
) -> Result:
    table, settings, feedback = prepared.table, prepared.settings, prepared.feedback
    if settings.costs is None and not settings.for_policy and (costs := table.mean_costs()) is not None:
        known = {name: cost for name, cost in zip(table.candidates, costs.tolist(), strict=True) if cost >= 0}
        settings = settings.model_copy(update={"costs": known})
    if settings.on_error == "miss":
        table = table.with_gaps_as_misses()
    table = table.under(feedback)
    texts = table.request_texts() if settings.for_policy else None
    problem = arrange(table.candidates, table.tasks, settings, feedback, audited=audited, texts=texts)
    problem = replace(problem, previous=previous)
    order = table.places(problem)
    if problem.settings.for_policy:
        check_for_policy(table.excluding(settings.exclude), problem)
    if (table.battles is not None or table.from_battles) and not conceptual:
        result = select_on_battles(problem, table.part(*order))
        result.warnings.extend(prepared.warnings)
        return with_previous(result, problem)
    scores = table.scores[np.ix_(*order)]
    record = record_of(scores, problem)
    selector: Selector | None = None
    if conceptual:
        if problem.method != "adaptive-greedy" or table.gaps() or problem.scored:
            raise InputError("conceptual: this is for adaptive-greedy, on a table of 0 and 1 with no missing cells.")
        chosen_on = scores[:, : problem.n_selection]
        selector = partial(conceptual_greedy, miss_rate=lambda members: 1 - objectives.coverage(chosen_on, members))
    if audited and np.isnan(scores).any() and settings.budget is None:
        selector = partial(whole_audit, record=record)
    result = run_problem(problem, record, selector, _answers(table, problem))
    result = with_previous(recounted(result, table, problem.tasks[problem.n_selection :]), problem)
    eligible = table.excluding(settings.exclude) if settings.exclude else table
    result.warnings.extend(prepared.warnings)
    if gaps := eligible.gaps():
        meaning = "calls that did not answer" if problem.settings.for_policy else "unknown, not misses"
        result.warnings.insert(0, f"{gaps} They are {meaning}; --missing changes that.")
    return result


def _answers(table: Table, problem: Problem) -> Answers | None:
    """In the problem's order. Coverage has a use only for the ballots and the signals."""
    has_any = table.answers is not None or table.signals is not None
    if not (problem.settings.for_policy or (problem.feedback == "binary" and has_any)):
        return None
    part = table.part(*table.places(problem))
    figures = {key: values for key in FIGURES if (values := getattr(part, key)) is not None}
    answers = Answers.blank((len(part.candidates), len(part.tasks)), in_dollars=False, **figures)
    for row, own in enumerate(() if part.answers is None else part.answers):
        answers.ballots[row] = [ballot_code(answer, row) for answer in own.tolist()]
    return answers
