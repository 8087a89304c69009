"""A dry run's estimate of time and GPU hours, beside the full grid's. It rests on assumed speeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from esel.core.budget import in_time
from esel.core.calls import reply_limit
from esel.live.workloads.from_config import ConfigWorkload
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


def shares_of_calls(workload: ConfigWorkload) -> dict[str, float]:
    """Each queue's, in the full grid."""
    problem, shares = workload.problem, dict.fromkeys(workload.pricing, 0.0)
    grid = own_grid(problem)
    for row in range(len(problem.candidates)):
        shares[workload.queue_of(row)] += len(problem.tasks) / grid
    if workload.judge:
        shares[workload.queue_of(None)] += 1 - sum(shares.values())
    return shares


def estimate_timing(workload: ConfigWorkload, calls: float, turns: Sequence[Sequence[str]]) -> Timing:
    """`turns` are the groups of models that fit on the GPUs together."""
    problem, shares, grid_calls = workload.problem, shares_of_calls(workload), own_grid(workload.problem)
    gpus = {name: pricing.gpus for name, pricing in workload.pricing.items() if pricing.gpus}
    turns = turns or ([list(gpus)] if gpus else [])
    paces, slowest = _speeds(workload)

    def one_pass(count: float, rounds: float, *, held: bool) -> tuple[float, float]:
        """Seconds and GPU seconds. If `held`, each model keeps its GPUs until the slowest of its turn is done."""
        work = {name: count * share * paces[name] + rounds * slowest for name, share in shares.items()}
        lengths = [ASSUMED_LOAD_SECONDS + max(map(work.__getitem__, names)) for names in turns]
        gpu_seconds = sum(
            gpus[name] * (length if held else ASSUMED_LOAD_SECONDS + work[name])
            for names, length in zip(turns, lengths, strict=True)
            for name in names
        )
        return max(sum(lengths), *work.values()), gpu_seconds

    grid = one_pass(grid_calls, 1, held=False)
    rounds = problem.max_rounds or (2 if problem.is_async or calls >= grid_calls else USUAL_ROUNDS)
    if calls >= grid_calls:
        seconds, gpu_seconds = grid
    elif len(turns) < 2:
        crowding = max(1, BUSIEST_SHARE / max(shares.values()) / 2)
        seconds, gpu_seconds = one_pass(calls * crowding, rounds, held=True)
    else:  # every model has a turn, and later passes load only the favourites
        passes = (FEWEST_WAVES if problem.pairwise else 2) if problem.is_async else rounds
        later = (passes - 1) * (1 if problem.pairwise else min(1, 2 * problem.settings.k / len(gpus)))
        seconds, gpu_seconds = ((1 + later) * each for each in one_pass(calls / (1 + later), 1, held=True))
    if problem.time_cap is not None and seconds > problem.time_cap / 1000:
        seconds, gpu_seconds = problem.time_cap / 1000, gpu_seconds * problem.time_cap / 1000 / seconds
    return Timing(seconds if calls else 0, grid[0], bool(calls) * gpu_seconds / 3600 or None, grid[1] / 3600 or None)


def _speeds(workload: ConfigWorkload) -> tuple[Mapping[str, float], float]:
    """Each queue's seconds between two replies, and the seconds that the slowest reply of a round takes."""
    limits = dict.fromkeys(workload.pricing, 0.0)
    samplings = [(each.model, each.sampling) for each in workload.candidates]
    for name, sampling in samplings + ([(workload.judge.queue, workload.judge.sampling)] if workload.judge else []):
        limits[name] = max(limits[name], reply_limit(sampling) or math.inf)
    usual = {name: min(USUAL_REPLY, limit / 2) for name, limit in limits.items()}
    paces = {
        name: tokens / min(REQUEST_TOKENS_A_SECOND * workload.concurrency[name], REPLICA_TOKENS_A_SECOND)
        for name, tokens in usual.items()
    }
    longest = max(min(limits[name], LONGEST_REPLY, SLOWEST_OF_A_ROUND * usual[name]) for name in limits)
    return paces, longest / REQUEST_TOKENS_A_SECOND
