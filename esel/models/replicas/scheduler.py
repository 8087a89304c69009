"""Decides which models hold the GPUs, and when. It knows nothing of Ray: a `Cluster` shows it nodes and starts engines.

The rules, in order:
1. A replica keeps its GPUs for as long as its model has calls pending. So a round starts with the models that are
   loaded, and no model gives way and comes back within it.
2. A model that has calls joins any engine that is awake with its weights, as the adapters of one base do.
3. Otherwise it gets in line where its wait and its switch cost the least. That may be behind a busy model, for an
   engine that has only to wake or to reload. A start takes free GPUs, or else those of idle models, which go to sleep.
   The judge goes last, because its calls wait for the others' answers.
4. While a model is in line its weights are read, and the next engine to start does its imports.
5. Spare GPUs go to the longest queue, once that would repay the switch. GPUs that stay idle go back to the cluster.
"""

import asyncio
import time
from collections.abc import Callable, Collection
from functools import partial
from math import inf
from typing import Any

from esel.models.replicas.cluster import Cluster
from esel.models.replicas.engine_times import SWITCH_WEIGHT, SwitchKind
from esel.models.replicas.fleet import Fleet
from esel.models.replicas.free_gpus import LAG_SECONDS, FreeGpus
from esel.models.replicas.gpu_meter import Account, FiniteRun, GpuMeter
from esel.models.replicas.leases import Lease
from esel.models.replicas.placement import USUAL_NODE_GPUS, best_allocation, turns
from esel.models.replicas.replica_set import ReplicaSet
from esel.models.replicas.turn_costs import TurnCosts, TurnOption
from esel.models.roster import Roster
from esel.models.workers import wait_and_clear

TICK_SECONDS = 0.25
POLL_INTERVAL = 1.0
PAUSE_SECONDS = 5.0  # a longer gap between ticks was this process's own, and is not held against an engine
IDLE_SECONDS, IDLE_LOADS = 600, 5  # GPUs are given back after idling for the longer of these
# A model gains a replica when the work for each that it has would last this many times as long as the switch:
ON_FREE_GPUS = 0.8
WHEN_TAKING_TURNS = 2
REST_OF_THE_RUN = 8  # with turns, where recent work is a poor sign of the work to come
FOR_A_SPARE_REPLICA = 0.2  # beyond the work of the replicas that the other model keeps
FOR_AN_ONLY_REPLICA = 2  # beyond LAST_REPLICA_WEIGHT times the other model's work
LAST_REPLICA_WEIGHT = 4


class ReplicaScheduler:
    """Owns each model's replica set, and the fleet of engines. With no `run`, every model stays loaded."""

    def __init__(self, roster: Roster, cluster: Cluster, cap: Account, run: FiniteRun | None = None) -> None:
        self._cap, self._cluster, self._run, self._judge = cap, cluster, run, roster.judge and roster.judge.queue
        self._wakeup, self._meter = asyncio.Event(), GpuMeter(cap, run)
        self.fleet = Fleet(cluster, self._meter, self._wakeup.set)
        self.notes = self.fleet.notes
        self.replica_sets = {name: ReplicaSet(name, roster, self.fleet) for name in roster.models}
        self.costs = TurnCosts(self.replica_sets, self.fleet, run)
        self._gpus = FreeGpus(self.fleet, [model.resources.accelerator for model in self.replica_sets.values()])
        self._needs = {model.weights: model.resources for model in self.replica_sets.values() if model.resources.gpus}
        self._follows_selector = False  # which says what to keep, under `schedule: async`
        self._has_read_files = False
        self._ticked = self._polled_at = -inf
        self._ticking: asyncio.Task[None] | None = None

    def open(self) -> None:
        self._ticking = self._ticking or asyncio.create_task(self._tick())

    async def close(self) -> None:
        if self._ticking:
            self._ticking.cancel()
        await self.fleet.close()

    def engines_that_fit(self) -> int:
        """How many of the engines on GPUs can be awake together. A cluster with no nodes yet is taken to get one."""
        if not self._needs:
            return 0
        groups = turns(self._needs, self._gpus.nodes or self._cluster.nodes())
        return len(groups[0]) if groups else min(len(self._needs), USUAL_NODE_GPUS)

    def keep_only(self, models: Collection[str] | None) -> None:
        """Under `schedule: async`: give back the idle GPUs that have no engine for these. None names no model.

        Other GPUs go back once they have been idle for as long as a start takes, or twice that with sleepers.
        """
        self.fleet.kept, self.fleet.is_opening, self._follows_selector = models, models is None, True

    def gpu_seconds_per_call(self) -> dict[str, float]:
        """GPU seconds for a call, where they are known and have a price."""
        priced = (model for model in self.replica_sets.values() if self._cap.pricing[model.name].gpu_second)
        return {model.name: seconds * model.resources.gpus for model in priced if (seconds := model.seconds_per_call)}

    def fail_unloadable_models(self) -> None:
        """Once the money is gone, a model that has only ever crashed in loading has no restarts to come."""
        for model in self.replica_sets.values():
            if model.last_death and model.load_seconds is None and not model.error:
                raise model.give_up(f"{model.last_death}. The budget has no room to load it again.")

    def activity(self) -> list[str]:
        models = self._working()
        unplaced = [model for model in models if model.unplaced and not model.replicas]
        loading = [model.name for model in models if not all(replica.ready for replica in model.replicas)]
        waiting = sum(not model.replicas for model in models) - len(unplaced)
        texts = [f"{model.name} has waited {model.unplaced:.0f} s for {model.resources}" for model in unplaced[:2]]
        if loading:
            texts.append(f"loading {', '.join(loading) if len(loading) < 4 else f'{len(loading)} models'}")
        return [*texts, f"{waiting} waiting for a turn"] if waiting else texts

    # The loop

    async def _tick(self) -> None:
        try:
            while True:
                now = time.monotonic()
                seconds, self._ticked = min(now - self._ticked, PAUSE_SECONDS) if self._ticked > 0 else 0, now
                for model in self.replica_sets.values():
                    model.age(seconds)
                if now > self._polled_at + POLL_INTERVAL and self._needs:
                    await self._poll_nodes(now)
                self._arrange(seconds)
                self._give_back(seconds)
                self._cap.flush()
                await wait_and_clear(self._wakeup, TICK_SECONDS)
        except Exception as error:
            for model in self.replica_sets.values():
                model.fail(error)

    async def _poll_nodes(self, now: float) -> None:
        before, self._polled_at = self._gpus.ours(), now
        self._gpus.update(self._cluster.nodes(), now)
        if self._run and (ours := self._gpus.ours()) != before:
            self.costs.taking_turns = len(turns(self._needs, ours)) > 1
        working = {model.weights: model for model in self._working() if model.resources.gpus}
        self._cluster.ask_for([model.resources for model in working.values() for _ in range(model.lacking)])
        if self.costs.taking_turns and not self._has_read_files:
            self._has_read_files = True
            for name, files in (await asyncio.get_running_loop().run_in_executor(None, self._cluster.files)).items():
                self.replica_sets[name].files = files

    def _give_back(self, seconds: float) -> None:
        now = time.monotonic()
        for lease in list(self.fleet.leases):
            lease.idle = lease.idle + seconds if lease.is_free else 0
            unwanted = self._is_unwanted(lease)
            if not self._meter.update(lease, now) or unwanted:
                self.fleet.release(lease, gently=unwanted)

    def _is_unwanted(self, lease: Lease) -> bool:
        if lease.is_busy or not self._run:
            return False
        families = {tenant.model.family for tenant in lease.tenants}
        served = {model.name for model in self.replica_sets.values() if model.family in families}
        if self._judge in served and self._follows_selector:
            return False
        if self.fleet.kept is not None and served.isdisjoint(self.fleet.kept):
            return True
        start = max(tenant.start_seconds for tenant in lease.tenants)
        if self._follows_selector:  # sleepers would have to start again too
            return lease.idle > start * (2 if lease.sleepers else 1)
        return lease.idle > max(IDLE_SECONDS, IDLE_LOADS * start)

    def _working(self) -> list[ReplicaSet]:
        return [model for model in self.replica_sets.values() if model.backlog and not model.error]

    def _arrange(self, seconds: float) -> None:
        working, now = self._working(), time.monotonic()
        for model in working:
            self._join_engines(model)
        waiting = [model for model in working if not model.replicas and now >= model.not_before]
        waiting.sort(key=self._precedence, reverse=True)
        lines = {lease: self.costs.until_free(lease) for lease in self.fleet.leases} if waiting else {}
        in_line: dict[str, Lease | None] = {}  # by weights
        for model in waiting:
            self._join_engines(model)
            if not (model.replicas or model.weights in in_line or self._take_turn(model, lines, in_line)):
                in_line.setdefault(model.weights, None)
                is_open = any(each.is_free for each in self.fleet.leases) or self._gpus.allocation(model.resources)
                model.passed_up += seconds * bool(is_open)
        launched = {each.model for tenant in self.fleet.tenants if tenant.is_running for each in tenant.replicas}
        for model in working:
            self._keep_waiting(model, seconds, has_process=model in launched)
        if working and None not in in_line.values():
            self._preload_judge()
            self._add_replica(working)

    def _precedence(self, model: ReplicaSet) -> tuple[Any, ...]:
        """A free lease goes first to the models that have an engine on it."""
        options = self.costs.without_a_start(model, self.fleet.leases)
        quickest = max(
            ((bool(each.lease and each.lease.is_free), -each.seconds) for each in options), default=(False, -inf)
        )
        return model.name != self._judge, model.resources.placement_priority, quickest, model.backlog

    def _join_engines(self, model: ReplicaSet) -> None:
        for tenant in self.fleet.tenants if len(self.costs.side_by_side(model)) > 1 else ():
            is_awake = tenant.lease is None or tenant.lease.active is tenant
            is_new = tenant.model.weights == model.weights and all(each.model is not model for each in tenant.replicas)
            if is_awake and is_new and len(model.replicas) < (model.stated_replicas or inf):
                self.fleet.join(tenant, model)

    def _take_turn(self, model: ReplicaSet, lines: dict[Lease, float], in_line: dict[str, Lease | None]) -> bool:
        """Give it a turn now, or else a place in a line if a lease suits it. `lines` are how long each would last."""
        if not model.resources.gpus:
            return self._start_replica(model, lambda lease: False)

        def cost(option: TurnOption) -> float:
            wait = lines[option.lease] + model.passed_up if option.lease and not option.lease.is_free else 0
            return wait + SWITCH_WEIGHT * option.seconds

        start, leases = self.costs.start(model), [each for each in lines if each in self.fleet.leases]
        best = min(self.costs.without_a_start(model, leases), key=cost, default=start)
        is_worth_a_wait = best.lease and not best.lease.is_free and cost(best) < cost(start) and self.costs.taking_turns
        is_next = not (in_line and model.name == self._judge)
        if is_next and not is_worth_a_wait and self._start_replica(model, lambda lease: True):
            lines |= {
                lease: self.costs.until_free(lease) for lease in self.fleet.leases if lease not in in_line.values()
            }
            return True
        if not is_worth_a_wait:
            suited = [start._replace(lease=lease) for lease in leases if lease.resources == model.resources]
            best = min([best, *suited] if best.lease else suited, key=cost, default=start)
        if best.lease and self._meter.affords_turn(model):
            lines[best.lease] += best.seconds + sum(map(self.costs.work, self.costs.side_by_side(model)))
            in_line[model.weights] = best.lease
            self._get_ready(model, best)
        return False

    def _get_ready(self, model: ReplicaSet, option: TurnOption) -> None:
        lease = option.lease
        assert lease
        if option.switch is not SwitchKind.WAKE:
            self.fleet.read_ahead(model, lease)
        if option.switch is SwitchKind.START and not model.needs_fresh_start and self.costs.taking_turns:
            prepared = [tenant for tenant in lease.sleepers if not tenant.abilities]
            for tenant in prepared:
                if not any(each.is_waiting for each in self.costs.side_by_side(tenant.model)):
                    self.fleet.end(tenant, gently=True)
            has_kin = any(not each.abilities and each.model.family == model.family for each in self.fleet.tenants)
            if not (prepared or has_kin):
                self.fleet.add(model, self.costs.plan(model), lease)

    def _preload_judge(self) -> None:
        """With room to spare, it loads beside the models and not after their first answers."""
        judge = self.replica_sets.get(self._judge or "")
        if judge and judge.load_seconds is None and not (judge.error or self.costs.taking_turns):
            self._join_engines(judge)
            if not judge.replicas and time.monotonic() >= judge.not_before:
                self._start_replica(judge, lambda lease: False)

    def _keep_waiting(self, model: ReplicaSet, seconds: float, *, has_process: bool) -> None:
        """A turn always comes. Any other wait has a limit."""
        nodes, others = self._gpus.nodes, self._gpus.others
        if has_process or (not model.replicas and best_allocation(nodes, model.resources, [], others)):
            model.unplaced = 0
            return
        model.unplaced += seconds
        if model.unplaced > model.load_timeout:
            free = [node.gpus - others[node.id] for node in nodes if model.resources.suits(node)]
            model.give_up(
                f"waited {model.load_timeout:g} s (its load_timeout) for {model.resources} on one node. "
                f"The most that other jobs leave is {max(free, default=0):g}."
                if model.resources.gpus
                else f"its process did not start within {model.load_timeout:g} s."
            )

    def _add_replica(self, working: list[ReplicaSet]) -> None:
        for model in working:
            self._join_engines(model)
            if model.replicas and model.lacking and time.monotonic() >= model.not_before:
                self._start_replica(model, lambda lease: not self._has_last_judge(lease))
        growing = [model for model in self.replica_sets.values() if model.can_grow]
        works = {each: sum(one.work for one in self.costs.side_by_side(each)) / len(each.replicas) for each in growing}
        for model, work in sorted(works.items(), key=lambda each: -each[1]):
            if not model.backlog:  # it has the first claim, and will soon be back
                return
            load = max(model.load_seconds or 0, LAG_SECONDS)
            enough = load * (WHEN_TAKING_TURNS if self.costs.taking_turns else ON_FREE_GPUS)
            if self.costs.taking_turns and self.costs.rest_of_the_run(model) < REST_OF_THE_RUN * load:
                continue
            if work > enough and self._start_replica(model, partial(self._can_spare, work, load)):
                return

    def _has_last_judge(self, lease: Lease) -> bool:
        """Its queue is empty only until the next answers come."""
        return any(each.model.name == self._judge and len(each.model.replicas) == 1 for each in lease.replicas)

    def _can_spare(self, work: float, load: float, lease: Lease) -> bool:
        """Whether an idle lease is better used on a model that has this much work for each of its own replicas."""
        models = [replica.model for replica in lease.replicas]
        theirs, others = sum(each.work for each in models), min((len(each.replicas) - 1 for each in models), default=1)
        if self._has_last_judge(lease):
            return False
        if others:
            return work > FOR_A_SPARE_REPLICA * load + theirs / others
        return work > FOR_AN_ONLY_REPLICA * load + LAST_REPLICA_WEIGHT * theirs

    def _worth(self, lease: Lease) -> tuple[bool, bool, float]:
        """Of leaving an idle lease as it is."""
        replicas = lease.replicas
        has_first = any(each is each.model.replicas[0] for each in replicas)
        return any(each.model.name == self._judge for each in replicas), has_first, -lease.idle

    def _start_replica(self, model: ReplicaSet, may_take: Callable[[Lease], bool]) -> bool:
        """In the quickest way that is open now, on free GPUs or on such idle leases."""
        fleet, resources, lease = self.fleet, model.resources, None
        if resources.gpus:
            if not self._meter.affords_turn(model):
                return False
            idle = sorted((each for each in fleet.leases if each.is_free and may_take(each)), key=self._worth)
            option = min(self.costs.without_a_start(model, idle), key=lambda each: each.seconds, default=None)
            if option and option.tenant:
                fleet.give_turn(option.tenant, model, option.switch)
                return True
            allocation = self._gpus.allocation(resources)
            lease = None if allocation else next((each for each in idle if each.resources == resources), None)
            if not lease:
                if not (allocation := allocation or self._gpus.by_releasing(resources, idle, self._worth)):
                    return False
                lease = fleet.reserve(allocation, resources)
        fleet.give_turn(fleet.add(model, self.costs.plan(model), lease), model, SwitchKind.START)
        return True
