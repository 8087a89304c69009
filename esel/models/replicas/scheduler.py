"""Decides which models hold the GPUs, and when. It knows nothing of Ray: a `Cluster` shows it nodes and starts engines.

The rules, in order:
1. A replica keeps its GPUs for as long as its model has calls pending. So a round starts with the models that are
   loaded, and no model is unloaded and loaded again within it.
2. A model that has calls and no replica takes free GPUs, or else those of idle replicas, which are ended first.
   The judge goes last, because its calls wait for the others' answers.
3. When none is waiting, spare GPUs go to the longest queue, once that would repay the time to load.
"""

import asyncio
import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from math import inf
from typing import Protocol

from esel.models.pricing import LEASE_SECONDS
from esel.models.replicas.placement import Allocation, Node, Resources, allocation_on, best_allocation, turns
from esel.models.replicas.replica_set import Account, Engine, Replica, ReplicaSet
from esel.models.roster import Roster
from esel.models.workers import wait_and_clear

TICK_SECONDS = 0.25
POLL_INTERVAL = 1.0
LAG_SECONDS = 3.0  # of the cluster's count of free GPUs
PAUSE_SECONDS = 5.0  # a longer gap between ticks was this process's own, and is not held against an engine
IDLE_SECONDS, IDLE_LOADS = 600, 5  # GPUs are given back after idling for the longer of these
USUAL_NODE_GPUS = 8
# A model gains a replica when the work for each that it has would last this many of its loading times:
ON_FREE_GPUS = 0.8
WHEN_TAKING_TURNS = 2
FOR_A_SPARE_REPLICA = 0.2  # beyond the work of the replicas that the other model keeps
FOR_AN_ONLY_REPLICA = 2  # beyond LAST_REPLICA_WEIGHT times the other model's work
LAST_REPLICA_WEIGHT = 4


class Cluster(Protocol):
    def nodes(self) -> list[Node]: ...

    def engine(self, model: str, node: str | None) -> Engine: ...

    def ask_for(self, requests: Sequence[Resources]) -> None:
        """Have a cluster that can grow add room for these, instead of whatever was last asked for."""


class ReplicaScheduler:
    """Owns each model's replica set, and charges for the GPUs that they hold."""

    def __init__(self, roster: Roster, cluster: Cluster, cap: Account) -> None:
        self.cap, self._cluster, self._judge = cap, cluster, roster.judge and roster.judge.queue
        self.replica_sets = {
            name: ReplicaSet(name, config, roster.places[name], self) for name, config in roster.models.items()
        }
        self.notes: list[str] = []
        self._nodes: list[Node] = []
        self._others: dict[str, float] = {}  # GPUs that are not ours to use, by node
        self._changed_at: dict[str, float] = {}  # when a replica last came or went there
        self._failed_at: dict[str, float] = {}  # when one last died there
        self._taking_turns = False
        self._kept: Collection[str] | None = None
        self._follows_selector = False  # which says what to keep, under `schedule: async`
        self._endings: dict[asyncio.Task[None], str | None] = {}  # and their nodes
        self._wakeup = asyncio.Event()
        self._ticked = self._polled_at = -inf
        self._ticking: asyncio.Task[None] | None = None

    def open(self) -> None:
        self._ticking = self._ticking or asyncio.create_task(self._tick())

    async def close(self) -> None:
        if self._ticking:
            self._ticking.cancel()
        for replica in self._replicas():
            self.end(replica, gently=True)
        await asyncio.gather(*self._endings)

    def models_that_fit(self) -> int:
        """How many of the models on GPUs can be loaded together. A cluster with no nodes yet is taken to get one."""
        requests = {name: model.resources for name, model in self.replica_sets.items() if model.resources.gpus}
        if not requests:
            return 0
        groups = turns(requests, self._nodes or self._cluster.nodes())
        return len(groups[0]) if groups else min(len(requests), USUAL_NODE_GPUS)

    def keep_only(self, models: Collection[str] | None) -> None:
        """Under `schedule: async`: end the replicas of other models once they are idle. None names no model.

        A replica that is kept is ended once it has been idle for as long as it takes to load.
        """
        self._kept, self._follows_selector = models, True

    def _is_unwanted(self, model: ReplicaSet) -> bool:
        if model.backlog or (model.name == self._judge and self._follows_selector):
            return False
        if self._kept is not None and model.name not in self._kept:
            return True
        if self._follows_selector:
            return model.idle > (model.load_seconds or inf)
        return model.idle > max(IDLE_SECONDS, IDLE_LOADS * (model.load_seconds or 0))

    def gpu_seconds_per_call(self) -> dict[str, float]:
        """GPU seconds for a call, where they are known and have a price."""
        priced = (model for model in self.replica_sets.values() if self.cap.pricing[model.name].gpu_second)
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

    # What replica sets ask of their `Scheduler`

    def wake(self) -> None:
        self._wakeup.set()

    def granted(self, replica: Replica, device: object) -> None:
        now = replica.granted_at = time.monotonic()
        replica.model.unplaced = 0
        if allocation := replica.allocation:
            self._changed_at[allocation.node], replica.paid_until, expected = now, now, allocation.device
            for other in self._replicas():  # the cluster may have chosen another GPU than we foresaw
                if (
                    other.allocation
                    and other.allocation.device == expected
                    and (other is replica or other.granted_at is None)
                ):
                    other.allocation.device = device
            self.wake()

    def end(self, replica: Replica, *, gently: bool) -> None:
        if replica not in replica.model.replicas:
            return
        replica.model.remove(replica)
        node = replica.allocation.node if replica.allocation else None
        if node and not gently:
            self._failed_at[node] = time.monotonic()
        task = asyncio.create_task(self._end(replica, gently and replica.ready))
        self._endings[task] = node
        task.add_done_callback(self._endings.pop)
        self.wake()

    async def _end(self, replica: Replica, gently: bool) -> None:
        if replica.engine:
            await replica.engine.end(gently=gently)
        if replica.allocation:
            now = self._changed_at[replica.allocation.node] = time.monotonic()
            if replica.paid_until is not None:
                self.cap.charge_gpus(replica.model.name, (now - replica.paid_until) * replica.allocation.gpus)

    # The loop

    async def _tick(self) -> None:
        try:
            while True:
                now = time.monotonic()
                seconds, self._ticked = min(now - self._ticked, PAUSE_SECONDS) if self._ticked > 0 else 0, now
                for model in self.replica_sets.values():
                    model.age(seconds)
                self._charge_gpu_time(now)
                if now > self._polled_at + POLL_INTERVAL and any(
                    model.resources.gpus for model in self.replica_sets.values()
                ):
                    self._poll_nodes(now)
                self._arrange(seconds)
                self.cap.flush()
                await wait_and_clear(self._wakeup, TICK_SECONDS)
        except Exception as error:
            for model in self.replica_sets.values():
                model.fail(error)

    def _replicas(self) -> list[Replica]:
        return [replica for model in self.replica_sets.values() for replica in model.replicas]

    def _allocations(self, without: Sequence[Replica] = ()) -> list[Allocation]:
        return [replica.allocation for replica in self._replicas() if replica.allocation and replica not in without]

    def _charge_gpu_time(self, now: float) -> None:
        for replica in self._replicas():
            model, paid_until = replica.model, replica.paid_until
            if paid_until is None:
                continue
            gpu_seconds = (now + LEASE_SECONDS - paid_until) * model.resources.gpus
            due, unwanted = paid_until <= now + LEASE_SECONDS / 2, self._is_unwanted(model)
            if unwanted or (due and not self.cap.affords_gpus(model.name, gpu_seconds)):
                self.end(replica, gently=unwanted)
            elif due:
                self.cap.charge_gpus(model.name, gpu_seconds)
                replica.paid_until = now + LEASE_SECONDS

    def _poll_nodes(self, now: float) -> None:
        nodes, self._polled_at = self._cluster.nodes(), now
        if [node.id for node in nodes] != [node.id for node in self._nodes]:
            self._taking_turns = (
                len(turns({name: model.resources for name, model in self.replica_sets.items()}, nodes)) > 1
            )
        self._nodes = nodes
        for node in nodes:
            here = [
                (each.allocation.gpus, each.granted_at)
                for each in self._replicas()
                if each.allocation and each.allocation.node == node.id
            ]
            counted = [gpus for gpus, since in here if since is not None and since < now - LAG_SECONDS]
            at_most = max(0, node.gpus - node.free - sum(counted))
            changed = (
                node.id in self._endings.values() or self._changed_at.get(node.id, -LAG_SECONDS) > now - LAG_SECONDS
            )
            exact = len(counted) == len(here) and not changed
            self._others[node.id] = at_most if exact else min(at_most, self._others.get(node.id, at_most))
        working = (model for model in self._working() if model.resources.gpus)
        self._cluster.ask_for([model.resources for model in working for _ in range(model.lacking)])

    def _working(self) -> list[ReplicaSet]:
        return [model for model in self.replica_sets.values() if model.backlog and not model.error]

    def _without_replicas(self) -> list[ReplicaSet]:
        models = [model for model in self._working() if not model.replicas]
        return sorted(
            models, key=lambda c: (c.name != self._judge, c.resources.placement_priority, c.backlog), reverse=True
        )

    def _arrange(self, seconds: float) -> None:
        waiting = False
        for model in self._without_replicas():
            if (waiting and model.name == self._judge and model.resources.gpus) or not self._start_replica(
                model, lambda replica: True
            ):
                waiting = True
        working = self._working()
        for model in working:
            if all(replica.granted_at is None for replica in model.replicas):
                self._keep_waiting(model, seconds)
        if working and not waiting:
            self._preload_judge()
            self._add_replica(working)

    def _preload_judge(self) -> None:
        """With room to spare, it loads beside the models and not after their first answers."""
        judge = self.replica_sets.get(self._judge or "")
        if judge and judge.load_seconds is None and not (judge.replicas or judge.error or self._taking_turns):
            self._start_replica(judge, lambda replica: False)

    def _keep_waiting(self, model: ReplicaSet, seconds: float) -> None:
        """A turn always comes. Any other wait has a limit."""
        if not model.replicas and best_allocation(self._nodes, model.resources, [], self._others):
            model.unplaced = 0
            return
        model.unplaced += seconds
        if model.unplaced > model.load_timeout:
            free = [node.gpus - self._others[node.id] for node in self._nodes if model.resources.suits(node)]
            model.give_up(
                f"waited {model.load_timeout:g} s (its load_timeout) for {model.resources} on one node. "
                f"The most that other jobs leave is {max(free, default=0):g}."
                if model.resources.gpus
                else f"its process did not start within {model.load_timeout:g} s."
            )

    def _add_replica(self, working: list[ReplicaSet]) -> None:
        for model in working:
            if model.replicas and model.lacking:
                self._start_replica(model, lambda replica: not self._is_last_judge(replica))
        growing = [model for model in self.replica_sets.values() if model.can_grow]
        for model in sorted(growing, key=lambda model: -model.work / len(model.replicas)):
            work, load = model.work / len(model.replicas), max(model.load_seconds or 0, LAG_SECONDS)
            if not model.backlog:  # it has the first claim, and will soon be back
                return
            enough = load * (WHEN_TAKING_TURNS if self._taking_turns else ON_FREE_GPUS)
            if work > enough and self._start_replica(model, partial(self._can_spare, work, load)):
                return

    def _is_last_judge(self, replica: Replica) -> bool:
        """Its queue is empty only until the next answers come."""
        return replica.model.name == self._judge and len(replica.model.replicas) == 1

    def _can_spare(self, work: float, load: float, replica: Replica) -> bool:
        """Whether an idle replica's GPUs are better used on a model that has this much work for each of its own."""
        model, others = replica.model, len(replica.model.replicas) - 1
        if self._is_last_judge(replica):
            return False
        if others:
            return work > FOR_A_SPARE_REPLICA * load + model.work / others
        return work > FOR_AN_ONLY_REPLICA * load + LAST_REPLICA_WEIGHT * model.work

    def _start_replica(self, model: ReplicaSet, may_end: Callable[[Replica], bool]) -> bool:
        """Start a replica, if there is room or ending such idle replicas makes some."""
        allocation = None
        if model.resources.gpus:
            if not self.cap.affords_gpus(model.name, LEASE_SECONDS * model.resources.gpus):
                return False
            allocation = self._free_allocation(model.resources) or self._make_room(model.resources, may_end)
            if allocation is None:
                return False
        node = allocation.node if allocation else None
        endings = [task for task, place in self._endings.items() if node and place == node]

        async def start() -> Engine:
            if endings:
                await asyncio.wait(endings)
            return self._cluster.engine(model.name, node)

        model.start_replica(allocation, start)
        return True

    def _free_allocation(self, resources: Resources) -> Allocation | None:
        """If possible not where another model has to go, nor on a node that lately lost a replica."""
        claimed = {model.resources.accelerator for model in self.replica_sets.values()} - {resources.accelerator}
        sound = [
            node
            for node in self._nodes
            if not node.accelerators & claimed and time.monotonic() > self._failed_at.get(node.id, -inf) + IDLE_SECONDS
        ]
        allocations = self._allocations()
        return best_allocation(sound, resources, allocations, self._others) or best_allocation(
            self._nodes, resources, allocations, self._others
        )

    def _make_room(self, resources: Resources, may_end: Callable[[Replica], bool]) -> Allocation | None:
        def priority(replica: Replica) -> tuple[bool, bool, float]:
            return (
                replica.model.name == self._judge,
                replica is replica.model.replicas[0],
                -replica.model.idle,
            )

        idle = sorted((each for each in self._replicas() if not each.model.backlog and may_end(each)), key=priority)
        options: list[tuple[list[Replica], Node]] = []
        for node in self._nodes:
            evicted = [replica for replica in idle if replica.allocation and replica.allocation.node == node.id]
            if evicted and allocation_on(node, resources, self._allocations(evicted), self._others[node.id]):
                for replica in evicted[::-1]:
                    fewer = [each for each in evicted if each is not replica]
                    if allocation_on(node, resources, self._allocations(fewer), self._others[node.id]):
                        evicted = fewer
                options.append((evicted, node))
        if not options:
            return None
        evicted, node = min(options, key=lambda option: (len(option[0]), list(map(priority, option[0]))))
        for replica in evicted:
            self.end(replica, gently=True)
        return allocation_on(node, resources, self._allocations(), self._others[node.id])
