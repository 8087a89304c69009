"""Which of a cluster's GPUs a run can have: those that other jobs leave, and those that its own idle leases hold."""

import time
from collections.abc import Callable, Collection, Sequence
from math import inf
from typing import Any

from esel.models.replicas.fleet import Fleet
from esel.models.replicas.leases import Lease
from esel.models.replicas.placement import Allocation, Node, Resources, allocation_on, best_allocation

LAG_SECONDS = 3.0  # of the cluster's count of free GPUs
SHUNNED_SECONDS = 600  # a node that has lost an engine is the last choice for this long


class FreeGpus:
    """Owns the latest view of the nodes."""

    def __init__(self, fleet: Fleet, accelerators: Collection[str | None]) -> None:
        """`accelerators` are those that the run's models ask for."""
        self._fleet, self._accelerators = fleet, set(accelerators)
        self.nodes: list[Node] = []
        self.others: dict[str, float] = {}  # GPUs that are not ours to use, by node

    def update(self, nodes: list[Node], now: float) -> None:
        self.nodes, fleet = nodes, self._fleet
        for node in nodes:
            here = [lease for lease in fleet.leases if lease.allocation.node == node.id]
            counted = [each.allocation.gpus for each in here if (each.granted_at or inf) < now - LAG_SECONDS]
            at_most = max(0, node.gpus - node.free - sum(counted))
            changed = node.id in fleet.releasing.values() or fleet.changed_at.get(node.id, -inf) > now - LAG_SECONDS
            exact = len(counted) == len(here) and not changed
            self.others[node.id] = at_most if exact else min(at_most, self.others.get(node.id, at_most))

    def ours(self) -> list[Node]:
        """The nodes, less what other jobs hold."""
        sizes = ((node, node.gpus - self.others[node.id]) for node in self.nodes)
        return [Node(node.id, size, size, node.accelerators) for node, size in sizes]

    def _taken(self, without: Sequence[Lease] = ()) -> list[Allocation]:
        return [lease.allocation for lease in self._fleet.leases if lease not in without]

    def allocation(self, resources: Resources) -> Allocation | None:
        """If possible not where another model has to go, nor on a node that lately lost an engine."""
        claimed, failed_at = self._accelerators - {resources.accelerator}, self._fleet.failed_at
        sound = [
            node
            for node in self.nodes
            if not node.accelerators & claimed and time.monotonic() > failed_at.get(node.id, -inf) + SHUNNED_SECONDS
        ]
        taken = self._taken()
        return best_allocation(sound, resources, taken, self.others) or best_allocation(
            self.nodes, resources, taken, self.others
        )

    def by_releasing(self, resources: Resources, idle: list[Lease], worth: Callable[[Lease], Any]) -> Allocation | None:
        """Release the fewest and least useful of these leases that makes room, if any do."""
        options: list[tuple[list[Lease], Node]] = []
        for node in self.nodes:
            evicted = sorted((lease for lease in idle if lease.allocation.node == node.id), key=worth)
            if evicted and allocation_on(node, resources, self._taken(evicted), self.others[node.id]):
                for lease in evicted[::-1]:
                    fewer = [each for each in evicted if each is not lease]
                    if allocation_on(node, resources, self._taken(fewer), self.others[node.id]):
                        evicted = fewer
                options.append((evicted, node))
        if not options:
            return None
        evicted, node = min(options, key=lambda option: (len(option[0]), list(map(worth, option[0]))))
        for lease in evicted:
            self._fleet.release(lease, gently=True)
        return allocation_on(node, resources, self._taken(), self.others[node.id])
