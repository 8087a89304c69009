"""The exact optimum of a table: checks the question, picks a method and builds the result."""

import hashlib
import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from esel.core.errors import InputError
from esel.core.files import claim
from esel.core.outcomes import Scores
from esel.core.result import Optimum, Ranked, ScanReport
from esel.core.settings import Count, Feedback, Names, Number, Sizes, Strict
from esel.selection.exact.best_score import best_by_score
from esel.selection.exact.instance import Incumbent, Question
from esel.selection.exact.relaxed import Relaxed, relaxed
from esel.selection.exact.work import Checkpoint
from esel.selection.objectives.registry import objective_for
from esel.selection.problem import check_costs, eligible
from esel.tables.optimum.solve import ComputeOptions, PoolRunner, Watcher, branch_and_bound, exhaustive


class SearchOptions(Strict):
    k: Sizes
    feedback: Feedback | None = None
    method: Literal["auto", "branch-and-bound", "exhaustive", "milp"] = "auto"
    include: Names = ()
    exclude: Names = ()
    time_limit: Annotated[Number, Field(gt=0)] | None = None
    top: Annotated[Count, Field(le=100_000)] | None = None
    max_cost: Annotated[Number, Field(ge=0)] | None = None
    workers: Count | None = None
    address: str | None = None
    checkpoint: Path | None = None


def find_optimum(
    scores: Scores,
    feedback: str,
    names: Sequence[Any],
    costs: NDArray[np.float64] | None,
    options: SearchOptions,
    watcher: Watcher | None = None,
    run_on_pool: PoolRunner | None = None,
) -> Optimum:
    method, sizes = _method(options), sorted(set(options.k))
    rows = {str(name): row for row, name in enumerate(names)}
    eligible(list(rows), sizes[0], options.include, options.exclude)
    pool = [rows[name] for name in eligible(list(rows), sizes[-1], options.include, options.exclude)]
    included = [pool.index(rows[name]) for name in dict.fromkeys(options.include)]
    if costs is not None and costs.shape != (len(names),):
        raise InputError(f"costs: give one for each of the {len(names)} candidates.")
    if options.exclude:
        scores, names, costs = scores[pool], [names[row] for row in pool], None if costs is None else costs[pool]
    spare = check_costs(costs, options.max_cost, included, sizes[-1])
    limited = None if options.max_cost is None else costs

    def worded(found: Incumbent, k: int) -> Optimum:
        members, n = sorted([*included, *found.members]), scores.shape[1]
        committee, optimal, cost = [names[row] for row in members], found.bound == found.count, _cost_of(members, costs)
        return Optimum(committee, found.count / n, optimal, found.bound / n, k, found.count, n, feedback, method, cost)

    if feedback == "score":
        by_k = [
            _by_score(Question(scores, feedback, k - len(included), included, limited, spare), names, costs, options)
            for k in sizes
        ]
        return replace(by_k[-1], by_k=by_k if len(by_k) > 1 else [])
    answers, smaller = [], list[int]()
    table = cache(lambda: relaxed(Question(scores, feedback, 0, included, limited, spare)))  # one for every k
    with ExitStack() as held:
        checkpoint = None
        if options.checkpoint:
            held.enter_context(claim(options.checkpoint, ["checkpoint.json"]))
            content = hashlib.sha256(np.ascontiguousarray(scores).data).hexdigest() + str(scores.shape)
            job = {"table": content, "k": sizes, "feedback": feedback, "method": method, "include": included}
            limit = None if limited is None else [spare, *limited.tolist()]
            checkpoint = Checkpoint(options.checkpoint, {**job, "top": options.top, "max_cost": limit})
        for k in sizes:
            question = Question(scores, feedback, k - len(included), included, limited, spare)
            if options.time_limit and question.seats and method == "branch-and-bound":
                table().compile()
            deadline = time.monotonic() + (options.time_limit or math.inf)
            compute = ComputeOptions(options.workers, options.address, checkpoint, deadline, watcher, run_on_pool)
            best, histogram = _answer(question, method, compute, options.top or 10, table, smaller)
            smaller, report = best[0].members, None
            if method == "exhaustive":
                ranked = [Ranked(each.committee, each.value) for each in (worded(found, k) for found in best)]
                counts = [histogram.get(count, 0) for count in range(question.n_tasks + 1)]
                report = ScanReport(sum(counts), counts[best[0].count], ranked, counts)
            answers.append(replace(worded(best[0], k), scan=report))
    return replace(answers[-1], by_k=answers if len(answers) > 1 else [])


def _by_score(
    question: Question, names: Sequence[Any], costs: NDArray[np.float64] | None, options: SearchOptions
) -> Optimum:
    if _method(options) != "branch-and-bound" or options.workers or options.address or options.checkpoint:
        raise InputError(
            "feedback: scores are searched by branch-and-bound alone, in one process and with no checkpoint."
        )
    best = best_by_score(question, deadline=time.monotonic() + (options.time_limit or math.inf))
    members, n = sorted([*question.included, *best.members]), question.n_tasks
    value, committee = objective_for("score").value(question.scores, members), [names[row] for row in members]
    solved = int((question.scores[members] == 1).any(axis=0).sum())
    return Optimum(
        committee,
        value,
        best.bound is None,
        best.bound or value,
        len(members),
        solved,
        n,
        "score",
        _method(options),
        _cost_of(members, costs),
    )


def _cost_of(members: list[int], costs: NDArray[np.float64] | None) -> float | None:
    return None if costs is None or np.isnan(total := costs[members].sum()) else float(total)


def _method(options: SearchOptions) -> str:
    method = options.method
    if method == "auto":
        method = "exhaustive" if options.top else "branch-and-bound"
    if options.top and method != "exhaustive":
        raise InputError("top: only the exhaustive method ranks committees. Use it, or leave top out.")
    if options.max_cost is not None and method == "exhaustive":
        raise InputError("max_cost: a scan scores every committee. Use branch-and-bound or milp for a cost limit.")
    if method == "milp" and (options.workers or options.address or options.checkpoint):
        raise InputError("method: milp runs in one process, so it takes no workers, address or checkpoint.")
    return method


def _answer(
    question: Question,
    method: str,
    compute: ComputeOptions,
    keep: int,
    table: Callable[[], Relaxed],
    smaller: list[int],
) -> tuple[list[Incumbent], dict[int, int]]:
    if not question.seats:
        count = round(question.n_tasks * objective_for(question.feedback).value(question.scores, question.included))
        return [Incumbent([], count, count)], {count: 1}
    if method == "exhaustive":
        scan = exhaustive(question, compute, keep)
        return scan.top(), scan.histogram
    if method == "milp":
        from esel.selection.exact.milp import solve

        return [solve(question, compute.deadline - time.monotonic())], {}
    return [branch_and_bound(question, compute, table(), smaller)], {}
