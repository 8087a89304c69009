"""Keeps work off the nodes of a cluster that have another version of esel."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from esel._version import __version__
from esel.core.errors import InputError

NODE_LABEL = "ray.io/node-id"
POLL_INTERVAL = 0.5
WAIT_SECONDS = 20  # a node that takes longer, as when it is building an environment, is heard later


def _probe() -> Callable[[], str | None]:
    """A closure, so that Ray sends its code. A plain function would be looked up in the node's own esel."""

    def version() -> str | None:
        try:
            return str(__import__("esel").__version__)
        except (ImportError, AttributeError):
            return None

    return version


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """For work that may reach a node before its version is known. It raises there, and gives no wrong result."""
    version, wanted = _probe(), __version__

    def run(*arguments: Any) -> Any:
        if version() != wanted:
            raise RuntimeError(f"this node does not have esel {wanted}")
        return function(*arguments)

    return run


class VersionCheck:
    """Owns what is known of each node's version."""

    def __init__(self, *, alone: bool, matching: Iterable[str] = ()) -> None:
        self.alone = alone  # Ray was started by this process, so there is nothing to check
        self.matching = set(matching)
        self.avoided: dict[str, str] = {}  # each other node, and what it has
        self._seen = set(self.matching)
        self._asked: dict[Any, dict[str, Any]] = {}  # each unanswered probe's node
        self._looked = -POLL_INTERVAL

    @classmethod
    def of_cluster(cls) -> "VersionCheck":
        """Before any work has begun, a node of another version is an error."""
        versions = cls(alone=False)
        versions.check()
        for fault in versions.avoided.values():
            raise InputError(f"{fault} Install the same version on every node, in the Python that runs `ray start`.")
        return versions

    def trusts(self, node: str) -> bool:
        return self.alone or node in self.matching

    def usable_cpus(self) -> int:
        self.check()
        avoided = (node for node in ray.nodes() if node["Alive"] and node["NodeID"] in self.avoided)
        return int(ray.cluster_resources().get("CPU", 0) - sum(node["Resources"].get("CPU", 0) for node in avoided))

    def placement(self) -> dict[str, Any]:
        """Options that keep a task or an actor off the nodes that are known to differ."""
        return {"label_selector": {NODE_LABEL: f"!in({','.join(self.avoided)})"}} if self.avoided else {}

    def check(self, patience: float = WAIT_SECONDS) -> None:
        """Cheap to call often. It waits this long for the answers of nodes that are new."""
        if self.alone or time.monotonic() < self._looked + POLL_INTERVAL:
            return
        new = [node for node in ray.nodes() if node["Alive"] and node["NodeID"] not in self._seen]
        for node in new:
            there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            probe = ray.remote(_probe()).options(num_cpus=0, scheduling_strategy=there, max_retries=0).remote()
            self._seen.add(node["NodeID"])
            self._asked[probe] = node
        deadline = time.monotonic() + (patience if new else 0)
        while self._asked and (done := ray.wait(list(self._asked), timeout=max(0, deadline - time.monotonic()))[0]):
            self._hear(done[0], self._asked.pop(done[0]))
        self._looked = time.monotonic()

    def _hear(self, probe: Any, node: dict[str, Any]) -> None:
        try:
            version = ray.get(probe)
        except RayError:
            self._seen.discard(node["NodeID"])  # it is asked again if it is still there
            return
        if version == __version__:
            self.matching.add(node["NodeID"])
        else:
            has, host = "no esel" if version is None else f"esel {version}", node["NodeManagerAddress"]
            self.avoided[node["NodeID"]] = f"The node at {host} has {has}, and this is esel {__version__}."
