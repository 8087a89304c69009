"""Puts candidates and tasks in the order that selectors see, and splits off the held-out tasks.

Both orders and the split come from a hash of the seed and a name. So the order of the user's lists decides
nothing, and a new task or candidate moves no other.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from esel.core.budget import Budget, CallsPerQuery, Dollars, Duration, sort_comparisons
from esel.core.errors import InputError, suggest
from esel.core.hashing import uniform
from esel.core.outcomes import TaskLabel
from esel.core.settings import Settings
from esel.selection.objectives.base import Objective
from esel.selection.objectives.registry import OBJECTIVES, objective_for
from esel.selection.previous import Challenge, Previous
from esel.selection.promise import Promise
from esel.selection.weights import copy_counts

# By the feedback that selectors see. They see scores as binary.
METHODS = {objective.feedback: objective.methods for objective in OBJECTIVES if objective.feedback != "score"}
POLICY_METHODS = ("budgeted", "erm")
AUDITS = ("adaptive-audit", "fixed-audit")
WIDE_ROUNDS, PAIRWISE_ROUNDS_A_MEMBER = 5, 4
COST_TOLERANCE = 0.01
# A few hundred tasks can seldom prove that a policy is behind, so one that looks this far past the tolerance is out.
FAR_BEHIND = 0.03
MAX_CERTIFIED_CELLS = 20_000_000
ROOMY_CELLS = 200_000  # that copies for weights may take, where each is a query of a live run
SIZED_BY_READS = ("sampled-erm", "uniform-greedy", "ucb-greedy")


@dataclass(frozen=True)
class Problem:
    """Rows are `candidates` and columns are `tasks`, of which the first `n_selection` are not held out."""

    settings: Settings
    feedback: str
    objective: Objective
    method: str
    calls_per_query: CallsPerQuery
    candidates: list[str]
    tasks: list[TaskLabel]
    n_selection: int
    audited: list[list[int]] = field(default_factory=list)
    stored_names: Mapping[str, str] = field(default_factory=dict)  # of the candidates that have been renamed
    is_async: bool = False
    default_rounds: int | None = None  # where `max_rounds` is not set
    previous: Previous | None = None
    challenge: Challenge | None = None
    promise: Promise | None = None  # with one, nothing is chosen, and that is checked
    retried: int = 0  # the first tasks, on which the reference is asked afresh and judged against its own reply
    texts: Sequence[str] | None = None  # of the tasks, as a router may read them
    reference: str | None = None  # under a judge, the candidate that a policy's replies are compared with

    @property
    def pairwise(self) -> bool:
        return self.feedback == "pairwise"

    @property
    def scored(self) -> bool:
        return self.feedback == "score"

    def threshold(self, column: int) -> float:
        """Under score feedback, selectors see this task as solved by any score above it."""
        return uniform(self.settings.seed, "threshold", self.tasks[column].id)

    @cached_property
    def columns(self) -> dict[str, list[int]]:
        """By task id. In a live run a task has a column for each copy that its weight makes, and they share calls."""
        columns: dict[str, list[int]] = {}
        for column, task in enumerate(self.tasks):
            columns.setdefault(task.id, []).append(column)
        return columns

    @property
    def has_copies(self) -> bool:
        return len(self.columns) < len(self.tasks)

    def own_tasks(self, start: int = 0, stop: int | None = None) -> list[TaskLabel]:
        """Those of these columns, each once."""
        return list(dict.fromkeys(self.tasks[start:stop]))

    def stored(self, name: str) -> str:
        """The name that the ledger has for a candidate."""
        return self.stored_names.get(name, name)

    @property
    def grid(self) -> int:
        """What evaluating everything would cost."""
        if self.challenge:
            return self.challenge.grid
        m = len(self.candidates)
        return len(self.columns) * self.calls_per_query.of_task(m, sort_comparisons(m) if self.pairwise else m)

    @property
    def cap(self) -> int | None:
        """On calls."""
        budget = self.settings.budget
        return None if budget is None or isinstance(budget, Dollars | Duration) else budget.of(self.grid)

    @property
    def dollar_cap(self) -> int | None:
        """In billionths."""
        return self.settings.budget.of(0) if isinstance(self.settings.budget, Dollars) else None

    @property
    def time_cap(self) -> int | None:
        """In milliseconds."""
        return self.settings.budget.of(0) if isinstance(self.settings.budget, Duration) else None

    @property
    def certifies(self) -> bool:
        """Whether the selection stops at a certificate."""
        return self.settings.tolerance is not None and not self.settings.for_policy

    @property
    def policy_tolerance(self) -> float | None:
        """How far behind the best single candidate the cheapest policy may be. None for any other objective."""
        tolerance = COST_TOLERANCE if self.settings.tolerance is None else self.settings.tolerance
        return tolerance if self.settings.objective == "cost" else None

    @property
    def needs_costs(self) -> str:
        """The setting for which a policy must know them, if any."""
        if self.settings.objective == "cost":
            return "objective: cost"
        return "max_cost" if self.settings.for_policy and self.settings.max_cost is not None else ""

    @property
    def yardsticks(self) -> list[int]:
        """The candidates that others are measured against, so that they stay in however little is known of them."""
        return self.rows(filter(None, [self.settings.baseline, self.reference]))

    @property
    def max_rounds(self) -> int | None:
        return self.settings.max_rounds or self.default_rounds

    @property
    def n_holdout(self) -> int:
        return len(self.tasks) - self.n_selection

    @property
    def holdout_calls(self) -> int:
        """The most that checking the committee, and the best singles beside it, can cost."""
        m, k = len(self.candidates), self.settings.k
        sizes = (min(k + 1, m),) * 2 if self.settings.for_policy else self.objective.check_size(m, k)
        return self.n_holdout * self.calls_per_query.of_task(*sizes)

    @property
    def included(self) -> list[int]:
        return self.rows(self.settings.include)

    @property
    def costs(self) -> NDArray[np.float64] | None:
        costs = self.settings.costs
        return None if costs is None else np.array([costs.get(name, np.nan) for name in self.candidates])

    @property
    def askable_previous(self) -> Previous | None:
        """The previous choice, if the held-out check can ask all its members."""
        return self.previous if self.previous and not self.previous.gone(self.candidates) else None

    def rows(self, names: Iterable[str]) -> list[int]:
        return [self.candidates.index(name) for name in dict.fromkeys(names)]


def for_promise(problem: Problem, promise: Promise) -> Problem:
    """With the new traffic first, and the policy's own held-out tasks on the other side."""
    order = sorted(range(len(problem.tasks)), key=lambda column: problem.tasks[column].id in promise.scores)
    tasks, texts = [problem.tasks[column] for column in order], problem.texts
    new = sum(task.id not in promise.scores for task in tasks)
    texts = texts and [texts[column] for column in order]
    return replace(problem, promise=promise, tasks=tasks, texts=texts, n_selection=new or len(tasks))


def is_far_behind(lead: float, tolerance: float | None) -> bool:
    """Of a policy's lead over a single candidate."""
    return round(lead + (tolerance or 0) + FAR_BEHIND, 9) < 0


def arrange(
    candidates: Sequence[str],
    tasks: Sequence[TaskLabel],
    settings: Settings,
    feedback: str = "binary",
    calls_per_query: CallsPerQuery | None = None,
    audited: Sequence[Sequence[str]] = (),
    *,
    live: bool = False,
    batching: bool = False,
    stored_names: Mapping[str, str] | None = None,
    texts: Mapping[str, str] | None = None,
    prices: Mapping[str, float] | None = None,
    weights: Sequence[float] | None = None,
) -> Problem:
    """Check the settings against the pool, then order and split. `batching` says that some model runs on vLLM.

    `texts` are by task. With no baseline, a judge compares a policy's replies with those of the dearest by `prices`.
    """
    calls_per_query = calls_per_query or (CallsPerQuery(0, 1) if feedback == "pairwise" else CallsPerQuery(1, 0))
    is_judged = settings.for_policy and feedback == "pairwise"
    feedback = "score" if is_judged else feedback
    seed, stored, objective = settings.seed, stored_names or {}, objective_for(feedback, settings.objective)
    _check_budget(settings, live)
    _check_policy(settings, candidates)
    named = {"rival_weights": settings.rival_weights, "costs": settings.costs}
    for key, names in [*named.items(), *(("committee", names) for names in audited)]:
        _check_names(key, names or (), candidates)
    pool = eligible(candidates, settings.fewest, settings.include, settings.exclude)
    if audited:
        pool = _audit_pool(pool, audited, objective)
    if settings.rival_weights is not None and not any(settings.rival_weights.get(name) for name in pool):
        raise InputError.about("rival_weights", "give some candidate a weight above 0.")
    pool.sort(key=lambda name: uniform(seed, "candidate", stored.get(name, name)))

    ordered = _in_order(tasks, weights, seed, ROOMY_CELLS // len(candidates))
    held_out: list[TaskLabel] = []
    if settings.holdout:
        sides = [uniform(seed, "split", task.unit) < settings.holdout for task in ordered]
        held_out = [task for task, side in zip(ordered, sides, strict=True) if side]
        ordered = [task for task, side in zip(ordered, sides, strict=True) if not side]
    if not ordered:
        raise InputError.about(
            "holdout",
            f"all {len(tasks)} tasks fell on the held-out side, leaving none to select on. "
            "Add tasks (or clusters), or set holdout to 0.",
        )
    method = settings.method if audited else _method(settings, objective)
    problem = Problem(
        settings, feedback, objective, method, calls_per_query, pool, ordered + held_out, len(ordered), [], stored
    )
    problem.audited.extend(map(problem.rows, audited))
    _check_tolerance(problem)
    if settings.for_policy:
        check_cheapest(problem.costs, settings.max_cost)
        dearness = {**(prices or {}), **(settings.costs or {})}
        reference = settings.baseline or max(sorted(pool), key=lambda name: dearness.get(name, 0))
        in_order = texts and settings.k > 1 and [texts.get(task.id, "") for task in problem.tasks]
        problem = replace(problem, texts=in_order or None, reference=reference if is_judged else None)
    else:
        check_costs(problem.costs, settings.max_cost, problem.included, settings.k)
    if live and (settings.schedule == "async" or problem.time_cap is not None):
        return replace(problem, is_async=True)
    return replace(problem, default_rounds=_wide_rounds(problem)) if batching else problem


def _in_order(tasks: Sequence[TaskLabel], weights: Sequence[float] | None, seed: int, most: int) -> list[TaskLabel]:
    """Each copy has a place of its own, so the first tasks are a sample in proportion to the weights."""
    counts = copy_counts([task.id for task in tasks], np.array(weights), most).tolist() if weights else [1] * len(tasks)
    copies = [(task, number) for task, count in zip(tasks, counts, strict=True) for number in range(count)]
    return [task for task, _ in sorted(copies, key=lambda each: uniform(seed, f"order{each[1] or ''}", each[0].id))]


def _wide_rounds(problem: Problem) -> int | None:
    """An engine is efficient only while its batch is full, and every round ends with a batch that is not."""
    partial = problem.cap < problem.grid if problem.cap is not None else problem.dollar_cap and not problem.pairwise
    if problem.method != "budgeted" or problem.certifies or not partial:
        return None
    choosing = PAIRWISE_ROUNDS_A_MEMBER * problem.settings.k if problem.pairwise else WIDE_ROUNDS
    return 1 + choosing + bool(problem.n_holdout)  # with the warm-up and the check


def _method(settings: Settings, objective: Objective) -> str:
    method, feedback = settings.method, objective.feedback
    if method == "auto":
        certifies = settings.tolerance is not None and not settings.for_policy
        method = "erm" if settings.budget is None and not certifies else "budgeted"
        method = method if method in objective.methods else objective.methods[0]
    if settings.for_policy and method not in POLICY_METHODS:
        raise InputError.about("method", f"{method!r} chooses no policy. Leave it out, or use budgeted or erm.")
    if method not in objective.methods:
        raise InputError.about(
            "method", f"{method!r} is not one for {feedback} feedback. {suggest(method, objective.methods)}"
        )
    if method in SIZED_BY_READS and settings.budget is None and settings.reads is None:
        raise InputError.about("method", f"{method} is sized by its reads. Give reads, or a budget.")
    if settings.max_cost is not None and method not in ("budgeted", "erm"):
        raise InputError.about("max_cost", f"{method} takes no cost limit. Use budgeted or erm.")
    return method


def _check_policy(settings: Settings, candidates: Sequence[str]) -> None:
    if not settings.for_policy:
        if key := next((key for key in ("baseline", "max_latency") if getattr(settings, key) is not None), None):
            raise InputError.about(key, "it is for a policy. Set objective to cost or accuracy, or leave it out.")
        return
    if settings.baseline is not None:
        _check_names("baseline", [settings.baseline], candidates)
        if settings.baseline in settings.exclude:
            raise InputError.about("baseline", f"{settings.baseline!r} is also in exclude. Take it out of one of them.")
    if settings.min_k is not None:
        raise InputError.about("k", "for a policy it is the most members, so give one number.")
    if settings.objective == "accuracy" and settings.tolerance is not None:
        raise InputError.about("tolerance", "the most accurate policy gives nothing up. Use objective: cost with it.")


def check_cheapest(costs: NDArray[np.float64] | None, max_cost: float | None) -> None:
    """No policy costs less than the cheapest candidate alone. That is known only if every cost is."""
    if costs is not None and max_cost is not None and costs.min() > max_cost * (1 + 1e-9):
        raise InputError.about("max_cost", f"the cheapest candidate costs {costs.min():g} a task. Raise the limit.")


def _check_tolerance(problem: Problem) -> None:
    settings = problem.settings
    if settings.min_k is not None and not problem.certifies:
        raise InputError.about("k", "a range needs a tolerance, to say how much a smaller committee may give up.")
    if problem.certifies and problem.scored:
        raise InputError.about(
            "tolerance", "a certificate needs binary or pairwise feedback. Give a budget instead, or a threshold."
        )
    if problem.certifies and (cells := len(problem.candidates) * problem.n_selection) > MAX_CERTIFIED_CELLS:
        raise InputError.about(
            "tolerance",
            f"a certificate takes at most {MAX_CERTIFIED_CELLS:,} cells, and these are {cells:,}. "
            "Use fewer tasks, or give a budget instead.",
        )
    if problem.certifies and problem.method != "budgeted":
        raise InputError.about("tolerance", f"{problem.method} takes none. Leave out method, or set it to budgeted.")


def _check_budget(settings: Settings, live: bool) -> None:
    kind, holdout = type(settings.budget) if settings.budget else Budget, settings.holdout_budget
    unit = {Budget: "a count", Dollars: "dollars", Duration: "a time"}[kind]
    if kind is not Budget and not live:
        lacks = "prices" if kind is Dollars else "timings"
        raise InputError.about(
            "budget", f"recorded results have no {lacks}. Give a count of queries (5000) or a share (10%)."
        )
    if not holdout.is_share and type(holdout) is not kind:
        raise InputError.about("holdout_budget", f"give a share (20%), or {unit} like budget.")
    if kind is not Budget and settings.method in SIZED_BY_READS and settings.reads is None:
        does = "dollars do" if kind is Dollars else "a time does"
        raise InputError.about("method", f"{settings.method} is sized by its reads, which {does} not fix. Give reads.")
    if kind is Duration and settings.schedule == "rounds" and "schedule" in settings.model_fields_set:
        raise InputError.about("schedule", "a budget in time needs async. Set that, or leave schedule out.")


def _check_names(key: str, names: Iterable[str], candidates: Sequence[str]) -> None:
    if unknown := sorted(set(names) - set(candidates)):
        raise InputError.about(key, f"there is no candidate {unknown[0]!r}. {suggest(unknown[0], candidates)}")


def _audit_pool(pool: list[str], audited: Sequence[Sequence[str]], objective: Objective) -> list[str]:
    members = {name for committee in audited for name in committee}
    if absent := sorted(members - set(pool)):
        raise InputError.about("committee", f"{absent[0]!r} is also in exclude. Take it out of one of them.")
    if any(len(set(committee)) < len(committee) for committee in audited):
        raise InputError.about("committee", "a member is named twice. Name each once.")
    if objective.has_rivals and any(len(committee) == len(pool) for committee in audited):
        raise InputError.about("committee", "it holds every candidate, so there is no rival to measure it against.")
    return pool if objective.has_rivals else [name for name in pool if name in members]


def eligible(candidates: Sequence[str], k: int, include: Sequence[str], exclude: Sequence[str]) -> list[str]:
    """The candidates that are not excluded, once it is certain that a committee can be made of them."""
    included, excluded = set(include), set(exclude)
    _check_names("include", included, candidates)
    _check_names("exclude", excluded, candidates)
    if both := sorted(included & excluded):
        raise InputError.about("include", f"{both[0]!r} is also in exclude. Take it out of one of them.")
    if len(included) > k:
        raise InputError.about("include", f"{len(included)} members do not fit in k = {k}. Raise k or include fewer.")
    pool = [name for name in candidates if name not in excluded]
    if k > len(pool):
        raise InputError.about(
            "k",
            f"{k} is more than the {len(pool)} candidates"
            f"{' that exclude leaves' if excluded else ''}. Lower k or add candidates.",
        )
    return pool


def check_costs(costs: NDArray[np.float64] | None, max_cost: float | None, included: list[int], k: int) -> float:
    """What the limit leaves after the included members, with room for rounding. Some committee must keep to it."""
    if max_cost is None:
        return math.inf
    if costs is None or not (costs >= 0).all():
        raise InputError.about(
            "max_cost", "every candidate needs a cost, 0 or more. Give costs, or a table with a cost column."
        )
    least = float(costs[included].sum() + np.sort(np.delete(costs, included))[: k - len(included)].sum())
    if least > max_cost * (1 + 1e-9):
        raise InputError.about(
            "max_cost", f"the cheapest committee of {k} costs {least:g}. Raise the limit or lower k."
        )
    return max_cost * (1 + 2e-9) - float(costs[included].sum())
