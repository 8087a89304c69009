"""What a table must have, or be made into, before a policy is chosen from it."""

from dataclasses import replace

import numpy as np

from esel.core.errors import InputError, suggest
from esel.core.settings import Settings
from esel.selection.problem import Problem, check_cheapest
from esel.tables.table import Table


def for_policy(table: Table, settings: Settings, feedback: str | None) -> tuple[Table, str | None]:
    """With scores from 0 to 1, and their feedback. Comparisons become wins, ties and losses against the baseline."""
    if table.battles is None and feedback != "pairwise":
        if (found := table.feedback(feedback)) != "pairwise":
            return table, found
        credited = table.under("score")
        if np.nanmin(credited.scores) >= 0 and np.nanmax(credited.scores) <= 1:
            return credited, "score"
    if (name := settings.baseline) is None:
        raise InputError(
            f"objective: {settings.objective} needs scores from 0 to 1, and these only say which reply is better. Give "
            "--baseline NAME, to count wins against that candidate, or --threshold, to make them right or wrong."
        )
    if name not in table.candidates:
        raise InputError(f"--baseline: there is no candidate {name!r}. {suggest(name, table.candidates)}")
    row = table.candidates.index(name)
    if (battles := table.battles) is None:
        scores = (np.sign(table.scores - table.scores[row]) + 1) / 2
    else:
        scores = np.full(table.scores.shape, np.nan)
        for ours, theirs, sign in ((battles.firsts, battles.seconds, 1), (battles.seconds, battles.firsts, -1)):
            met = theirs == row
            scores[ours[met], battles.tasks[met]] = (sign * battles.leads[met] + 1) / 2
        scores[row] = 0.5
    compared = np.flatnonzero((~np.isnan(scores)).sum(axis=0) > 1)
    if not len(compared):
        raise InputError(f"--baseline: {name!r} was never compared with another candidate. Name one that was.")
    return replace(table, scores=scores, battles=None).part(np.arange(len(scores)), compared), "pairwise"


def check_for_policy(table: Table, problem: Problem) -> None:
    settings, recorded = problem.settings, table.mean_costs()
    if table.from_battles:
        raise InputError(f"objective: {settings.objective} counts wins against --baseline. Leave out --against.")
    if settings.max_latency and table.seconds is None:
        raise InputError(
            "max_latency needs to know how long calls take. Give a table with a seconds column (--seconds-column names "
            "it)."
        )
    if not problem.needs_costs:
        return
    means, stated = np.full(len(table.candidates), np.nan) if recorded is None else recorded, settings.costs or {}
    costs = np.array([stated.get(name, mean) for name, mean in zip(table.candidates, means, strict=True)])
    if (lacking := np.isnan(costs) & ~np.isnan(table.scores).all(axis=1)).any():
        whose = "" if lacking.all() else f", and {table.candidates[int(lacking.argmax())]!r} has no cost"
        raise InputError(
            f"{problem.needs_costs} needs to know what calls cost{whose}. Give a table with a cost column "
            "(--cost-column names it), or costs: on the command line, --cost NAME=DOLLARS for each candidate."
        )
    check_cheapest(costs[~np.isnan(costs)], settings.max_cost)
