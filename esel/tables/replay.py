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
from esel.selection.problem import Problem, arrange, check_cheapest
from esel.selection.results.alignment import misaligned, set_aside
from esel.selection.results.switching import with_previous
from esel.selection.selectors.adaptive_greedy import conceptual_greedy
from esel.selection.selectors.registry import Selector
from esel.tables.battles_to_scores import for_selection
from esel.tables.copies import recounted
from esel.tables.driver import run_problem
from esel.tables.folding import folded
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
    table = for_selection(table, feedback)
    feedback = table.feedback(feedback)
    members = [name for committee in audited for name in committee]
    left_out, warnings = misaligned_in(table, [*settings.include, *members], settings.exclude, settings.fewest)
    changes: dict[str, object] = {"exclude": [*settings.exclude, *left_out]}
    if (budget := settings.budget) and budget.is_share and table.repeats != 1:  # of the cells that were recorded
        changes["budget"] = replace(budget, amount=budget.amount / Fraction(table.repeats))
    return Prepared(
        folded(table) if feedback == "binary" else table, settings.model_copy(update=changes), feedback, warnings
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
    problem = replace(arrange(table.candidates, table.tasks, settings, feedback, audited=audited), previous=previous)
    order = table.places(problem)
    if problem.settings.for_policy:
        _check_for_policy(table.excluding(settings.exclude), problem)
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


def _check_for_policy(table: Table, problem: Problem) -> None:
    name, stated, recorded = problem.settings.objective, problem.settings.costs, table.mean_costs()
    if table.from_battles:
        raise InputError(f"objective: {name} needs answers that are right or wrong, and these are battles.")
    if problem.needs_answers and table.answers is None:
        raise InputError(
            f"objective: {name} needs each candidate's own answer to each task, to see who agrees. Give a table with "
            "an answer column (--answer-column names it), or logs that hold the answers. With -k 1 none are needed."
        )
    if not problem.needs_costs:
        return
    means = np.full(len(table.candidates), np.nan) if recorded is None else recorded
    costs = np.array([(stated or {}).get(name, mean) for name, mean in zip(table.candidates, means, strict=True)])
    if (lacking := np.isnan(costs) & ~np.isnan(table.scores).all(axis=1)).any():
        whose = "" if lacking.all() else f", and {table.candidates[int(lacking.argmax())]!r} has no cost"
        raise InputError(
            f"{problem.needs_costs} needs to know what calls cost{whose}. Give a table with a cost column "
            "(--cost-column names it), or costs: on the command line, --cost NAME=DOLLARS for each candidate."
        )
    check_cheapest(costs[~np.isnan(costs)], problem.settings.max_cost)


def _answers(table: Table, problem: Problem) -> Answers | None:
    """In the problem's order. Coverage has a use only for the ballots."""
    if problem.feedback != "binary" or (table.answers is None and not problem.settings.for_policy):
        return None
    part = table.part(*table.places(problem))
    ballots, unknown = np.zeros(part.scores.shape, dtype=np.int64), np.broadcast_to(np.nan, part.scores.shape)
    for row, answers in enumerate(() if part.answers is None else part.answers):
        ballots[row] = [ballot_code(answer, row) for answer in answers.tolist()]
    costs, seconds = (unknown if each is None else each for each in (part.costs, part.seconds))
    return Answers(ballots, costs, seconds, in_dollars=False)
