"""A dry run's estimate of time and GPU hours, beside the full grid's. It rests on assumed speeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from esel.core.budget import as_dollars, in_time
from esel.core.calls import reply_limit
from esel.core.outcomes import Floats
from esel.live.workloads.base import Workload
from esel.selection.feedback.conditions import ASSUMED_LOAD_SECONDS
from esel.selection.problem import Problem
from esel.selection.selectors.budgeted_pairwise import FEWEST_WAVES

USUAL_REPLY, LONGEST_REPLY = 400, 4096  # tokens; a reply is taken to use half of max_tokens, if that is less
REPLICA_TOKENS_A_SECOND, REQUEST_TOKENS_A_SECOND = 2000, 50
SLOWEST_OF_A_ROUND = 8  # times the usual reply
USUAL_ROUNDS = 55
BUSIEST_SHARE = 0.4  # of the calls, which `budgeted` gives to its favourite model
ABOUT_THE_SAME = 0.75


@dataclass(frozen=True)
class Timing:
    """Loading and idle time count on both sides. The grid loads each model once."""

    seconds: float
    grid_seconds: float
    gpu_hours: float | None
    grid_gpu_hours: float | None

    def advice(self) -> str | None:
        ours, grid = (self.gpu_hours, self.grid_gpu_hours) if self.gpu_hours else (self.seconds, self.grid_seconds)
        if not (ours and grid) or ours < ABOUT_THE_SAME * grid:
            return None
        what = "GPU hours" if self.gpu_hours else f"time ({in_time(self.grid_seconds)})"
        return f"The full grid would take about the same {what}, or less, and give the exact answer."


def own_grid(problem: Problem) -> int:
    """The calls that evaluating its candidates on every task takes. A challenge's `grid` is the whole config's."""
    return replace(problem, challenge=None).grid


def _shares_of_calls(workload: Workload) -> dict[str, float]:
    """Each queue's, in the full grid."""
    problem, shares = workload.problem, dict.fromkeys(workload.pricing, 0.0)
    grid = own_grid(problem)
    for row in range(len(problem.candidates)):
        shares[workload.queue_of(row)] += len(problem.tasks) / grid
    if workload.judge_queue:
        shares[workload.queue_of(None)] += 1 - sum(shares.values())
    return shares


def estimate_timing(workload: Workload, calls: float, turns: Sequence[Sequence[str]]) -> tuple[Timing, float]:
    """And what its GPU hours cost, in dollars. `turns` are the groups of models that fit on the GPUs together."""
    problem, shares, grid_calls = workload.problem, _shares_of_calls(workload), own_grid(workload.problem)
    gpus = {name: pricing.gpus for name, pricing in workload.pricing.items() if pricing.gpus}
    turns = turns or ([list(gpus)] if gpus else [])
    paces, slowest = _speeds(workload)

    def one_pass(count: float, rounds: float, *, held: bool) -> Floats:
        """Seconds, GPU seconds and money. If `held`, each model keeps its GPUs until all of its turn are done."""
        work = {name: count * share * paces[name] + rounds * slowest for name, share in shares.items()}
        lengths = [ASSUMED_LOAD_SECONDS + max(map(work.__getitem__, names)) for names in turns]
        used = {
            name: gpus[name] * (length if held else ASSUMED_LOAD_SECONDS + work[name])
            for names, length in zip(turns, lengths, strict=True)
            for name in names
        }
        money = sum(each * workload.pricing[name].gpu_second for name, each in used.items())
        return np.array([max(sum(lengths), *work.values()), sum(used.values()), money])

    grid = one_pass(grid_calls, 1, held=False)
    rounds = problem.max_rounds or (2 if problem.is_async or calls >= grid_calls else USUAL_ROUNDS)
    if calls >= grid_calls:
        ours = grid
    elif len(turns) < 2:
        crowding = max(1, BUSIEST_SHARE / max(shares.values()) / 2)
        ours = one_pass(calls * crowding, rounds, held=True)
    else:  # every model has a turn, and later passes load only the favourites
        passes = (FEWEST_WAVES if problem.pairwise else 2) if problem.is_async else rounds
        later = (passes - 1) * (1 if problem.pairwise else min(1, 2 * problem.settings.k / len(gpus)))
        ours = (1 + later) * one_pass(calls / (1 + later), 1, held=True)
    if problem.time_cap is not None and ours[0] > problem.time_cap / 1000:
        ours = ours / ours[0] * (problem.time_cap / 1000)
    seconds, gpu_seconds, money = ours.tolist() if calls else (0, 0, 0)
    grid_seconds, grid_gpu_seconds, _ = grid.tolist()
    return Timing(seconds, grid_seconds, gpu_seconds / 3600 or None, grid_gpu_seconds / 3600 or None), as_dollars(money)


def _speeds(workload: Workload) -> tuple[Mapping[str, float], float]:
    """Each queue's seconds between two replies, and the seconds that the slowest reply of a round takes."""
    limits = {
        name: max(reply_limit(each) or math.inf for each in workload.roster.samplings_of(name))
        for name in workload.pricing
    }
    usual = {name: min(USUAL_REPLY, limit / 2) for name, limit in limits.items()}
    paces = {
        name: tokens / min(REQUEST_TOKENS_A_SECOND * workload.roster.limits[name].slots, REPLICA_TOKENS_A_SECOND)
        for name, tokens in usual.items()
    }
    longest = max(min(limits[name], LONGEST_REPLY, SLOWEST_OF_A_ROUND * usual[name]) for name in limits)
    return paces, longest / REQUEST_TOKENS_A_SECOND
