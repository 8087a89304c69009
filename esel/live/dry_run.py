"""A dry run: what a config would do and could cost, worked out with no call, no model and no change to any file."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.core.budget import as_dollars
from esel.core.calls import Request
from esel.core.errors import plural, some
from esel.core.outcomes import Floats, Indices
from esel.live.resume import finished_result, open_selection
from esel.live.spending.cap import SpendingCap
from esel.live.timing import Timing, estimate_timing, own_grid
from esel.live.turn_advice import has_many_rounds, suggested_rounds, turn_advice
from esel.live.workloads.base import Workload
from esel.models.config.models import LocalModelConfig
from esel.models.pricing import Pricing
from esel.models.replicas.placement import Node, Resources, needs_of, turns_of, weights_key
from esel.models.replicas.preview import fewest_gpus, file_warnings, planned_nodes
from esel.models.roster import Roster
from esel.selection.stages import few_held_out, held_out_tasks
from esel.store.ledger import Ledger

FORECAST_VERSION = 1
LOADING_MINUTES = 10
OPEN_ENDED = "A sample makes as many calls as its solver and scorer ask for. A budget in dollars caps the whole run."


@dataclass(frozen=True)
class ShownPrompt:
    candidate: str
    task: str
    messages: list[dict[str, Any]]
    sampling: dict[str, Any]


@dataclass(frozen=True)
class Placed:
    name: str
    backend: str
    gpus: float
    accelerator: str | None
    replicas: int | str
    turn: int | None


@dataclass(frozen=True)
class Priced:
    """In dollars: for a million tokens, for a call, and for an hour of one GPU. All are None without a price."""

    name: str
    source: str | None = None
    input: float | None = None
    output: float | None = None
    cached_input: float | None = None
    cache_write: float | None = None
    tiers: list[dict[str, float]] = field(default_factory=list)
    call: float | None = None
    gpu_hour: float | None = None


@dataclass(frozen=True)
class Outlook:
    """In calls, or in dollars."""

    cap: float | None
    spent: float
    left: float | None
    ceiling: float | None


@dataclass(frozen=True)
class Forecast:
    """What `esel run --dry-run` shows. `docs/budgets.md` describes each field."""

    candidates: list[str]
    method: str
    tasks: int
    holdout_tasks: int | None
    prompt: ShownPrompt
    placement: list[Placed]
    gpus: float | None
    suggested_max_rounds: int | None
    grid: int
    reusable: int
    calls: Outlook
    dollars: Outlook
    gpu_hours: float | None
    gpu_dollars: float | None
    timing: Timing
    finished: bool
    notes: list[str]
    warnings: list[str]
    format_version: int = FORECAST_VERSION
    unit: str = "call"  # of `grid` and `reusable`: "sample" for an Inspect task
    calls_unit: str = "call"
    challengers: list[str] = field(default_factory=list)
    prices: list[Priced] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def forecast(workload: Workload, ledger: Ledger, nodes: Sequence[Node] | None, warnings: Sequence[str]) -> Forecast:
    """`ledger` is a copy, to be written in. `nodes` is None if no model needs a GPU."""
    problem, roster, grid = workload.problem, workload.roster, own_grid(workload.problem)
    finished = finished_result(ledger, workload) is not None
    cap = SpendingCap(ledger, workload, durable=True)
    opened = open_selection(ledger, workload, cap)
    planner = opened.planner
    unbought = _unbought(workload, ledger)
    firsts = [columns[0] for columns in problem.columns.values()]  # a task's other copies cost nothing
    worst, counts = _possible_calls(workload, unbought, firsts)
    calls_left = None if problem.cap is None else cap.remaining
    most = 0 if finished else int(min(counts.sum(), math.inf if calls_left is None else calls_left))

    counts_inner_calls = workload.has_episodes and calls_left is not None and not cap.counts_episodes
    gaps = roster.price_gaps()
    is_open = gaps or roster.charges_gpu_time or workload.has_episodes
    money = math.inf if most and is_open else _most_expensive(worst, counts, most)
    money = min(money, cap.money_left)
    limits = (cap.limit if cap.is_money else None, cap.money_left, money)
    dollars = [None if each is None or math.isinf(each) else as_dollars(each) for each in limits]

    free = int((~unbought[:, problem.n_selection :]).any(axis=0).sum())
    checked = held_out_tasks(problem, planner.check_calls(), free)
    verb = "will have about" if planner.costs.exact or checked == problem.n_holdout else "may have as few as"
    nodes, assumed = _nodes_to_plan_for(roster, nodes)
    groups = turns_of(roster, nodes or ())
    minutes_note, brief = _affordable_minutes(roster, groups, cap.money_left)
    advice, fewer_rounds = turn_advice(groups, problem), len(groups) > 1 and has_many_rounds(problem)
    likely = min(most, grid, most if planner.costs.exact else planner.calls() + planner.check_calls())
    timing, gpu_dollars = estimate_timing(workload, likely if problem.time_cap is None else most, groups)
    is_partial = not finished and likely < grid and problem.time_cap is None and not problem.challenge
    return Forecast(
        candidates=sorted(problem.candidates),
        method=problem.method,
        tasks=len(problem.own_tasks(0, problem.n_selection)),
        holdout_tasks=len(problem.own_tasks(problem.n_selection, problem.n_selection + checked))
        if problem.settings.holdout and problem.time_cap is None
        else None,
        prompt=_example(workload),
        placement=_placement(workload, groups),
        gpus=None if nodes is None else sum(node.gpus for node in nodes),
        suggested_max_rounds=suggested_rounds(problem.settings.k) if fewer_rounds else None,
        grid=grid,
        reusable=int((~unbought[:, firsts]).sum()),
        calls=Outlook(problem.cap, cap.spent, calls_left, calls_left if most and counts_inner_calls else most),
        dollars=Outlook(dollars[0], as_dollars(cap.money), dollars[1], dollars[2]),
        gpu_hours=timing.gpu_hours,
        gpu_dollars=min(gpu_dollars, dollars[1] or math.inf) or None,
        timing=timing,
        finished=finished,
        unit=(unit := "sample" if workload.has_episodes else "call"),
        calls_unit="call" if counts_inner_calls else unit,
        challengers=problem.challenge.challengers if problem.challenge else [],
        prices=[_priced(name, pricing) for name, pricing in workload.pricing.items()],
        notes=[
            *workload.notes,
            *_shared_engines(roster, groups),
            *filter(None, [assumed, advice, timing.advice() if is_partial else None, None if brief else minutes_note]),
            *(f"{gap} Then the dollars have a ceiling." for gap in gaps if not workload.has_episodes),
            *([OPEN_ENDED] if workload.has_episodes and not cap.is_money else []),
        ],
        warnings=[
            *warnings,
            *file_warnings(roster, nodes or ()),
            *workload.warnings,
            *cap.warnings,
            *([] if finished else opened.warnings),
            *([minutes_note] if brief and not finished else []),
            *(few_held_out(problem, checked, verb) if problem.time_cap is None else []),
        ],
    )


def _nodes_to_plan_for(roster: Roster, nodes: Sequence[Node] | None) -> tuple[Sequence[Node] | None, str | None]:
    """These, unless some model fits none of them. Then the smallest cluster that would do, with a note."""
    on_gpus = sum(bool(need.gpus) for need in needs_of(roster).values())
    if sum(map(len, turns_of(roster, nodes or ()))) == on_gpus:
        return nodes, None
    count = max(fewest_gpus(roster), int(sum(node.gpus for node in nodes or ())))
    note = f"This plan is for {plural(count, 'GPU')} that the models would fit. Give --gpus to plan for another number."
    return planned_nodes(roster, count), note


def _priced(name: str, pricing: Pricing) -> Priced:
    if not pricing.priced:
        return Priced(name)
    (_, read, written, cached, cache_write), *others = pricing.tiers
    dearer = [each._asdict() for each in others]
    call, gpu_hour = as_dollars(pricing.call), as_dollars(round(pricing.gpu_second * 3600))
    return Priced(name, pricing.origin, read, written, cached, cache_write, dearer, call, gpu_hour)


def _unbought(workload: Workload, ledger: Ledger) -> NDArray[np.bool_]:
    """Candidates x tasks."""
    unbought = np.ones((len(workload.problem.candidates), len(workload.problem.tasks)), dtype=np.bool_)
    free = list(workload.imported())
    for source in workload.sources().keys() - {workload.roster.judge and workload.roster.judge.source}:
        free += (
            query
            for entry in ledger.entries(source, ledger.answer_count())
            for query in workload.served_by(source, entry)
        )
    for query in free:
        unbought[query.row, query.column] = False
    return unbought


def _possible_calls(workload: Workload, unbought: NDArray[np.bool_], columns: list[int]) -> tuple[Floats, Indices]:
    """The worst case of each call that any method could make, and how many such calls there are."""
    problem, m = workload.problem, len(workload.problem.candidates)
    worst = [workload.worst(row, columns[n]) for row, n in np.argwhere(unbought[:, columns]).tolist()]
    counts = [1] * len(worst)
    if workload.judge_queue:
        worst += [workload.worst(None, column) for column in columns]
        counts += [problem.calls_per_query.verdict * (math.comb(m, 2) if problem.pairwise else m)] * len(columns)
    return np.array(worst, dtype=np.float64), np.array(counts, dtype=np.intp)


def _most_expensive(worst: Floats, counts: Indices, calls: int) -> float:
    order = np.argsort(-worst)
    return float(worst[order] @ np.diff(np.minimum(counts[order].cumsum(), calls), prepend=0))


def _engines(roster: Roster, names: Iterable[str]) -> list[list[str]]:
    """These models, by the engine that they answer on."""
    engines = defaultdict[str, list[str]](list)
    for name in names:
        engines[weights_key(name, roster.models[name])].append(name)
    return list(engines.values())


def _shared_engines(roster: Roster, groups: Sequence[Sequence[str]]) -> Iterator[str]:
    for names in _engines(roster, itertools.chain(*groups)):
        if len(names) > 1:
            yield f"One engine answers as {some(names, 3)}, so they share its GPUs."


def _affordable_minutes(roster: Roster, groups: Sequence[Sequence[str]], money: float) -> tuple[str, bool]:
    """How long this money keeps the engines of the dearest turn, and whether loading could take most of that."""
    rates = {name: pricing.gpus * pricing.gpu_second for name, pricing in roster.pricing.items()}
    turns = (sum(max(map(rates.__getitem__, names)) for names in _engines(roster, group)) for group in groups)
    per_second = max(turns, default=0)
    if not per_second or math.isinf(money):
        return "", False
    minutes = money / per_second / 60
    text = f"What is left of the cap pays for the models' GPUs for {minutes:,.1f} minutes, loading included."
    return text, minutes < LOADING_MINUTES


def _example(workload: Workload) -> ShownPrompt:
    problem = workload.problem
    name = min(problem.challenge.challengers if problem.challenge else problem.candidates)
    request = workload.call(problem.candidates.index(name), 0).request()
    assert isinstance(request, Request)
    return ShownPrompt(name, problem.tasks[0].id, request.messages, request.sampling)


def _placement(workload: Workload, groups: Sequence[Sequence[str]]) -> list[Placed]:
    turn = {name: number for number, names in enumerate(groups, 1) for name in names}
    return [
        Placed(
            name,
            model.backend,
            (resources := Resources.of(model)).gpus,
            resources.accelerator,
            model.replicas
            if isinstance(model, LocalModelConfig) and (resources.gpus or model.replicas != "auto")
            else 1,
            turn.get(name),
        )
        for name, model in workload.roster.models.items()
    ]
