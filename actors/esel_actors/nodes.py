"""The Ray cluster as a scheduler's `Cluster`: its nodes, requests for more, and actors on them."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from esel.models.backends import set_environment
from esel.models.backends.checkpoints import family_of, fetch, weight_bytes
from esel.models.backends.vllm_options import EnginePlan
from esel.models.config.models import OpenAIConfig, VllmConfig
from esel.models.replicas.cluster import ModelFiles, Reservation
from esel.models.replicas.placement import Node, Resources
from esel_actors import ray_compat
from esel_actors.gpu_lease import RayReservation
from esel_actors.handles import ModelSpec
from esel_actors.remote_engine import Process, RemoteEngine
from esel_actors.version_check import NODE_LABEL, VersionCheck

ACCELERATOR = "accelerator_type:"
SLOTS_A_CLIENT, MAX_CLIENTS = 1024, 4  # calls in flight for each process of endpoints' clients
VERDICT_SECONDS = 30  # for an autoscaler to take up a request; it looks every 5
POLL_INTERVAL = 0.25


def own_node() -> str:
    return str(ray.get_runtime_context().get_node_id())


def on_node(node: str | None = None) -> NodeAffinitySchedulingStrategy:
    """By default this process's own."""
    return NodeAffinitySchedulingStrategy(node or own_node(), soft=False)


def _accelerators(resources: Iterable[str]) -> frozenset[str]:
    return frozenset(name.removeprefix(ACCELERATOR) for name in resources if name.startswith(ACCELERATOR))


def present_nodes() -> list[Node]:
    """Those that have GPUs."""
    free = ray_compat.free_resources()
    return [
        Node(
            node["NodeID"],
            gpus,
            free.get(node["NodeID"], node["Resources"]).get("GPU", 0),
            _accelerators(node["Resources"]),
        )
        for node in sorted(ray.nodes(), key=lambda node: node["NodeID"])
        if node["Alive"] and (gpus := node["Resources"].get("GPU"))
    ]


@ray.remote(num_cpus=0, max_retries=0)
def _resource_request() -> None:
    """Waiting for GPUs, this is demand that the autoscaler sees. Unlike a standing request, it dies with its owner."""


def _request(need: Resources) -> Any:
    kind = {"accelerator_type": need.accelerator} if need.accelerator else {}
    return _resource_request.options(num_gpus=need.gpus, **kind).remote()


def autoscaler_refuses(need: Resources) -> bool:
    """Ask for such a node, and see. An autoscaler does not publish which kinds it has."""
    request, deadline = _request(need), time.monotonic() + VERDICT_SECONDS
    kinds = frozenset(filter(None, [need.accelerator]))
    try:
        while time.monotonic() < deadline and not ray.wait([request], timeout=POLL_INTERVAL)[0]:
            starting, refused = ray_compat.autoscaler_report()
            if starting:
                return False
            if any(each.get("GPU") == need.gpus and _accelerators(each) == kinds for each in refused):
                return True
        return False
    finally:
        ray.cancel(request)


class RayCluster:
    """Owns the requests that tell an autoscaler what is needed, and starts each model's actors."""

    def __init__(self, specs: Mapping[str, ModelSpec], versions: VersionCheck) -> None:
        self._specs, self._versions = specs, versions
        self._can_grow = ray_compat.has_autoscaler()
        self._resource_requests: defaultdict[Resources, list[Any]] = defaultdict(list)
        endpoints = {name: spec.config for name, spec in specs.items() if isinstance(spec.config, OpenAIConfig)}
        count = min(math.ceil(sum(config.concurrency for config in endpoints.values()) / SLOTS_A_CLIENT), MAX_CLIENTS)
        self._client_of = {name: number % count for number, name in enumerate(endpoints)}
        self._clients: dict[int, Process] = {}

    def nodes(self) -> list[Node]:
        self._versions.check(patience=0)
        return [node for node in present_nodes() if self._versions.trusts(node.id)]

    def reserve(self, node: str, resources: Resources) -> RayReservation:
        return RayReservation(self._specs, node, num_gpus=resources.gpus, scheduling_strategy=on_node(node))

    def engine(self, model: str, plan: EnginePlan, reservation: Reservation | None) -> RemoteEngine:
        if isinstance(reservation, RayReservation):
            process = Process(scheduling_strategy=on_node(reservation.node))
            return RemoteEngine(self._specs, model, plan, process, reservation.devices)
        if (client := self._client_of.get(model)) is not None:
            if client not in self._clients or not self._clients[client].alive:
                self._clients[client] = Process(scheduling_strategy=on_node())  # where the user's 127.0.0.1 is
            return RemoteEngine(self._specs, model, plan, self._clients[client], {})
        options: dict[str, Any] = {"scheduling_strategy": on_node() if self._specs[model].is_local_folder else "SPREAD"}
        if not self._versions.alone:
            self._versions.check(patience=0)
            options["label_selector"] = {NODE_LABEL: f"in({','.join({*self._versions.matching, own_node()})})"}
        return RemoteEngine(self._specs, model, plan, Process(**options), {})

    def files(self) -> dict[str, ModelFiles]:
        """As this node sees them. An engine looks again, on its own node, before it takes other weights."""

        def read(spec: ModelSpec) -> ModelFiles:
            if not (isinstance(config := spec.config, VllmConfig) and config.gpus):
                return ModelFiles()
            folder = fetch(config, spec.folder, weights=False)
            return ModelFiles(
                family_of(config, folder) if config.share_engine else None, weight_bytes(folder) if folder else None
            )

        set_environment()
        with ThreadPoolExecutor(8) as threads:
            return dict(zip(self._specs, threads.map(read, self._specs.values()), strict=True))

    def ask_for(self, needs: Sequence[Resources]) -> None:
        wanted = Counter(needs if self._can_grow else ())
        for need in {*wanted, *self._resource_requests}:
            requests = self._resource_requests[need]
            requests[:] = ray.wait(requests, num_returns=len(requests), timeout=0)[1] if requests else []
            while len(requests) > wanted[need]:
                ray.cancel(requests.pop())
            requests += [_request(need) for _ in range(wanted[need] - len(requests))]
