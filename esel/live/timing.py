"""A dry run's estimate of time and GPU hours, beside the full grid's. It rests on assumed speeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from esel.core.budget import as_dollars, in_time
from esel.core.outcomes import Floats
from esel.live.workloads.base import Workload
from esel.models.backends.checkpoints import family_of
from esel.models.config.models import VllmConfig
from esel.models.replicas.engine_times import (
    RELOAD_SECONDS,
    SWITCH_WEIGHT,
    WAKE_SECONDS,
    ReplyLengths,
    SwitchKind,
    SwitchTimes,
)
from esel.models.replicas.placement import weights_key
from esel.models.replicas.preview import files_of
from esel.selection.problem import Problem
from esel.selection.selectors.budgeted_pairwise import FEWEST_WAVES

REPLICA_TOKENS_A_SECOND, REQUEST_TOKENS_A_SECOND = 2000, 50  # of what is not on the GPUs
SLOWEST_OF_A_ROUND = 8  # times the usual reply
USUAL_ROUNDS = 55
BUSIEST_SHARE = 0.4  # of the calls, which `budgeted` gives to its favourite model
ABOUT_THE_SAME = 0.75


@dataclass(frozen=True)
class Timing:
    """Loading and idle time count on both sides. The grid gives each model one turn."""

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
        shares[workload.queue_of(row)] += len(problem.columns) / grid
    if workload.judge_queue:
        shares[workload.queue_of(None)] += 1 - sum(shares.values())
    return shares


def estimate_timing(workload: Workload, calls: float, turns: Sequence[Sequence[str]]) -> tuple[Timing, float]:
    """And what its GPU hours cost, in dollars. `turns` are the groups of models that fit on the GPUs together."""
    problem, grid_calls, plan = workload.problem, own_grid(workload.problem), _Plan(workload, turns)
    rounds = problem.max_rounds or (2 if problem.is_async else USUAL_ROUNDS)
    grid = plan.estimate(grid_calls, 1)
    if calls >= grid_calls:
        ours = grid
    elif len(turns) < 2:
        crowding = max(1, BUSIEST_SHARE / max(plan.shares.values()) / 2)
        ours = plan.estimate(calls * crowding, rounds, held=True)
    else:  # every model has a turn, and later passes ask only the favourites
        passes = (FEWEST_WAVES if problem.pairwise else 2) if problem.is_async else rounds
        favourites = 1 if problem.pairwise else min(1, 2 * problem.settings.k / sum(map(len, turns)))
        ours = plan.estimate(calls, 1 + (passes - 1) * favourites)
    if problem.time_cap is not None and ours[0] > problem.time_cap / 1000:
        ours = ours / ours[0] * (problem.time_cap / 1000)
    seconds, gpu_seconds, money = ours.tolist() if calls else (0, 0, 0)
    grid_seconds, grid_gpu_seconds, _ = grid.tolist()
    return Timing(seconds, grid_seconds, gpu_seconds / 3600 or None, grid_gpu_seconds / 3600 or None), as_dollars(money)


class _Plan:
    """Each of its estimates is the seconds, the GPU seconds and the money that so many calls take."""

    def __init__(self, workload: Workload, turns: Sequence[Sequence[str]]) -> None:
        self._workload, self._taking_turns, self.shares = workload, len(turns) > 1, _shares_of_calls(workload)
        roster = workload.roster
        self._lengths = {name: ReplyLengths.assumed(roster.samplings_of(name)) for name in self.shares}
        self._gpus = {name: pricing.gpus for name, pricing in workload.pricing.items() if pricing.gpus}
        self._engine = {name: weights_key(name, roster.models[name]) for name in self._gpus}
        self._first_turn = {self._engine[name]: self._gpus[name] for names in turns[:1] for name in names}
        self._room = max([sum(self._first_turn.values()), *self._gpus.values()])
        self._family = dict(self._engine)
        for name in self._gpus if self._taking_turns else ():
            if isinstance(config := roster.models[name], VllmConfig) and config.share_engine:
                self._family[name] = family_of(config, files_of(roster, config)) or self._engine[name]

    def estimate(self, calls: float, rounds: float, *, held: bool = False) -> Floats:
        """If the engines are `held`, each keeps its GPUs until all are done."""
        lanes, times = [], SwitchTimes()
        for family in dict.fromkeys(self._family.values()):
            names = [name for name in self._gpus if self._family[name] == family]
            eager = not self._lengths[names[0]].repay_compiling(calls * sum(self.shares[name] for name in names))
            weights = len({self._engine[name] for name in names})
            ends = rounds * weights / len(names)  # adapters end their turns together
            change = ends * self._taking_turns * (RELOAD_SECONDS if weights > 1 else WAKE_SECONDS)
            work = {n: change + self._lengths[n].seconds(calls * self.shares[n], ends, eager=eager) for n in names}
            is_early = not self._taking_turns or self._engine[names[0]] in self._first_turn
            start = times.expected(None, SwitchKind.START if is_early else SwitchKind.PREPARED_START, eager=eager)
            most = min(weights, self._room // self._gpus[names[0]])
            engines = int(max(1, min(most, math.ceil(sum(work.values()) / SWITCH_WEIGHT / start))))
            lanes += [{name: start / len(names) + each / engines for name, each in work.items()}] * engines
        return self._total(lanes, calls, rounds, held=held)

    def _total(self, lanes: list[dict[str, float]], calls: float, rounds: float, *, held: bool) -> Floats:
        """Each lane is an engine, with the seconds that each model has on it."""
        others = [self._off_gpus(name, calls, rounds) for name in self.shares if name not in self._gpus]
        longest = max([0, *others, *(sum(lane.values()) for lane in lanes)])
        used = [
            (name, self._gpus[name] * seconds * (longest / sum(lane.values()) if held else 1))
            for lane in lanes
            for name, seconds in lane.items()
        ]
        gpu_seconds = sum(each for _, each in used)
        money = sum(each * self._workload.pricing[name].gpu_second for name, each in used)
        return np.array([max(longest, gpu_seconds / (self._room or 1)), gpu_seconds, money])

    def _off_gpus(self, name: str, calls: float, rounds: float) -> float:
        """Seconds, of an endpoint or a model on a CPU."""
        usual, longest = self._lengths[name]
        speed = min(REQUEST_TOKENS_A_SECOND * self._workload.roster.limits[name].slots, REPLICA_TOKENS_A_SECOND)
        slowest = min(longest, SLOWEST_OF_A_ROUND * usual) / REQUEST_TOKENS_A_SECOND
        return calls * self.shares[name] * usual / speed + rounds * slowest
