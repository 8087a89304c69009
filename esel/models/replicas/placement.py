"""Whether and where models fit on a cluster's GPUs. It packs as Ray does, and decides nothing about time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from esel.core.errors import InputError
from esel.models.backends.checkpoints import base_key
from esel.models.config.models import ModelConfig, VllmConfig
from esel.models.roster import Roster

SLACK = 1e-6
USUAL_NODE_GPUS = 8


@dataclass(frozen=True)
class Node:
    id: str
    gpus: float
    free: float  # by the cluster's own count, which lags
    accelerators: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Resources:
    """What one replica of a model holds, on one node."""

    gpus: float = 0
    accelerator: str | None = None

    @classmethod
    def of(cls, config: ModelConfig) -> "Resources":
        return cls(config.gpus, config.accelerator) if isinstance(config, VllmConfig) else cls()

    @property
    def placement_priority(self) -> tuple[bool, float]:
        """The hardest to fit are placed first, before others have taken the only room that suits them."""
        return self.accelerator is not None, self.gpus

    def suits(self, node: Node) -> bool:
        return self.accelerator is None or self.accelerator in node.accelerators

    def __str__(self) -> str:
        return " ".join(filter(None, [f"{self.gpus:g}", self.accelerator, "GPU" if self.gpus == 1 else "GPUs"]))


@dataclass(eq=False)
class Allocation:
    node: str
    gpus: float
    device: object  # equal for the fractions that share a GPU


def allocation_on(
    node: Node, resources: Resources, taken: Iterable[Allocation], others: float = 0
) -> Allocation | None:
    """Room beside these, and the GPUs that others hold. A fraction goes to the fullest GPU that can take it."""
    if not resources.suits(node):
        return None
    whole, shared = math.floor(node.gpus - others + SLACK), dict[object, float]()
    for allocation in taken:
        if allocation.node == node.id and allocation.gpus >= 1:
            whole -= int(allocation.gpus)
        elif allocation.node == node.id:
            shared[allocation.device] = shared.get(allocation.device, 0) + allocation.gpus
    if open_devices := [device for device, used in shared.items() if used + resources.gpus <= 1 + SLACK]:
        return Allocation(node.id, resources.gpus, max(open_devices, key=shared.__getitem__))
    return Allocation(node.id, resources.gpus, object()) if whole - len(shared) >= math.ceil(resources.gpus) else None


def best_allocation(
    nodes: Iterable[Node], resources: Resources, taken: Sequence[Allocation], others: Mapping[str, float]
) -> Allocation | None:
    """On the fullest node that has room, so that whole nodes stay free for large models."""

    def spare(node: Node) -> float:
        return (
            node.gpus
            - others.get(node.id, 0)
            - sum(allocation.gpus for allocation in taken if allocation.node == node.id)
        )

    allocations = (allocation_on(node, resources, taken, others.get(node.id, 0)) for node in sorted(nodes, key=spare))
    return next(filter(None, allocations), None)


def turns(requests: Mapping[str, Resources], nodes: Sequence[Node]) -> list[list[str]]:
    """The models that hold GPUs, in groups that fit together. Those that fit nowhere are left out."""
    groups: list[tuple[list[str], list[Allocation]]] = []
    for name in sorted(
        (name for name in requests if requests[name].gpus), key=lambda n: requests[n].placement_priority, reverse=True
    ):
        for names, taken in [*groups, ([], [])]:
            if allocation := best_allocation(nodes, requests[name], taken, {}):
                groups += [] if names else [(names, taken)]
                names.append(name)
                taken.append(allocation)
                break
    return [names for names, _ in groups]


def weights_key(name: str, config: ModelConfig) -> str:
    """Equal for the models that answer side by side on one engine."""
    return base_key(config) if isinstance(config, VllmConfig) and config.share_engine else f"only {name}"


def turns_of(roster: Roster, nodes: Sequence[Node]) -> list[list[str]]:
    """The same by the models' names, of which several may have one engine."""
    keys = {name: weights_key(name, model) for name, model in roster.models.items()}
    groups = turns({keys[name]: need for name, need in needs_of(roster).items()}, nodes)
    return [[name for key in group for name in keys if keys[name] == key] for group in groups]


def needs_of(roster: Roster) -> dict[str, Resources]:
    return {name: Resources.of(model) for name, model in roster.models.items()}


def check_fit(roster: Roster, nodes: Sequence[Node]) -> None:
    """Refuse a model that could not run even with these nodes to itself. Its actor would wait for ever, in silence."""
    for name, config in roster.models.items():
        if not (isinstance(config, VllmConfig) and config.gpus):
            continue
        resources, place = Resources.of(config), roster.places[name]
        sizes = [math.floor(node.gpus) for node in nodes if resources.suits(node)]
        if resources.accelerator and not sizes:
            kinds = ", ".join(sorted({kind for node in nodes for kind in node.accelerators})) or "none"
            raise InputError(
                f"{place}: needs {resources}, and no node has that accelerator (available: {kinds}). "
                "Change accelerator, or join another cluster with --address."
            )
        if resources.gpus > max(sizes, default=0):
            raise InputError(
                f"{place}: needs {resources} on one node, and the most available is {max(sizes, default=0)}. "
                "Lower gpus, or join a larger cluster with --address."
            )
        room = sum(
            size // resources.gpus if resources.gpus >= 1 else size * int(1 / resources.gpus + SLACK) for size in sizes
        )
        if config.replicas != "auto" and config.replicas > room:
            raise InputError(
                f"{place}: needs {config.replicas} replicas of {resources}, and there is room for {room:g}. "
                "Lower replicas, or join a larger cluster with --address."
            )
