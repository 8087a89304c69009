"""Spreads a user's grader over the cluster's nodes, where they can import the same file."""

import itertools
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError

from esel.core.errors import EselError
from esel.models.graders.grader import Grader, SlotOpener
from esel.models.graders.pool import Slot
from esel.models.processes import CallFailed, CallRaised
from esel_actors.nodes import on_node, own_node
from esel_actors.version_check import VersionCheck

START_SECONDS = 60


@ray.remote(num_cpus=0)
class _GraderHost:
    def begin(self, open_slot: SlotOpener, adopt: Callable[[], None]) -> None:
        """Apart from the constructor, whose arguments Ray keeps in its tables."""
        adopt()
        self._slot = open_slot()

    def call(self, *arguments: Any) -> Any:
        try:
            return self._slot.call(*arguments)
        except (CallFailed, EselError) as error:
            return error


class RemoteSlot:
    """Grades on another node for as long as that node can, and after that on this one."""

    def __init__(self, node: str, open_slot: SlotOpener, adopt: Callable[[], None]) -> None:
        self._local, self._closed = open_slot(), False
        self._host: Any = _GraderHost.options(scheduling_strategy=on_node(node)).remote()  # type: ignore[attr-defined]
        self._beginning = self._host.begin.remote(open_slot, adopt)

    def call(self, *arguments: Any) -> Any:
        if (host := self._host) is not None:
            try:
                ray.get(self._beginning, timeout=START_SECONDS)
                returned = ray.get(host.call.remote(*arguments))
            except RayError as error:
                returned = error
            if not isinstance(returned, Exception):
                return returned
            # An exception may be the node's fault, as when it lacks a file. A timeout or a crash is the answer's.
            if isinstance(returned, CallFailed):
                if not isinstance(returned, CallRaised):
                    raise returned
            else:
                self._leave()
        if self._closed:
            raise CallFailed("was stopped")
        returned = self._local.call(*arguments)
        self._leave()
        return returned

    def _leave(self) -> None:
        host, self._host = self._host, None
        if host is not None:
            ray.kill(host)

    def close(self) -> None:
        self._closed = True
        self._local.close()
        self._leave()


def spread(grader: Grader, adopt: Callable[[], None], versions: VersionCheck) -> None:
    """Have its slots take turns over the nodes that have CPUs, beginning with this one."""
    if not (grader.function and (open_slot := grader.open_slot)):
        return
    own, turns = own_node(), itertools.count()

    def open_on_next_node() -> Slot:
        others = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
        nodes = [own, *sorted(filter(versions.trusts, set(others) - {own}))]
        node = nodes[next(turns) % len(nodes)]
        return open_slot() if node == own else RemoteSlot(node, open_slot, adopt)

    if grader.concurrency > 1:
        grader.open_slot = open_on_next_node
