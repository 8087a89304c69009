"""The user's side of a live run: starts the coordinator, watches it, and cleans up however it ends."""

import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import RayActorError, RayError

from esel.core.errors import EselError, InputError, RunStopped
from esel.core.files import PRIVATE_FILE
from esel.core.result import Result
from esel.live.display import ProgressDisplay
from esel.live.interrupts import Interrupted, interrupts
from esel.live.progress import Progress
from esel.live.turn_advice import turn_advice
from esel.live.workloads.base import Workload
from esel.models.backends import check_installed
from esel.models.config.models import ModelConfig, TransformersConfig
from esel.models.replicas.placement import Node, best_allocation, check_fit, needs_of, turns_of
from esel.models.replicas.replica_set import ANSWERS_PER_RESTART
from esel.models.roster import Roster
from esel_actors import ray_compat
from esel_actors.cluster import connected
from esel_actors.coordinator import Coordinator, Driver
from esel_actors.handles import gist
from esel_actors.nodes import autoscaler_refuses, on_node, present_nodes
from esel_actors.remote_engine import CLOSE_SECONDS
from esel_actors.version_check import VersionCheck

TICK_SECONDS = 0.25
MAX_RESTARTS = 3  # of the coordinator; like a model's, they are earned back


def survey(address: str | None) -> tuple[list[Node], bool]:
    """The GPU nodes that there are, and whether more can be had."""
    with connected(address):
        return present_nodes(), ray_compat.has_autoscaler()


def prepare(roster: Roster, versions: VersionCheck, display: ProgressDisplay) -> list[Node]:
    """Check that each model can run here, and share out the cores among them. Returns the GPU nodes."""
    nodes = present_nodes()
    _check_room(roster, nodes, display)
    if versions.alone:  # on a cluster, only the nodes that hold a model need its packages
        for name, model in roster.models.items():
            check_installed(model, roster.places[name])
    _share_cores(roster.models)
    return nodes


def _check_room(roster: Roster, nodes: list[Node], display: ProgressDisplay) -> None:
    """Refuse a model that fits no node that there is or that can be had."""
    if not ray_compat.has_autoscaler():
        check_fit(roster, nodes)
        return
    needs = {need: name for name, need in needs_of(roster).items()}
    for need, name in needs.items():
        if need.gpus and not best_allocation(nodes, need, [], {}):
            display.status(f"asking the autoscaler for {need}")
            if autoscaler_refuses(need):
                raise InputError(
                    f"{roster.places[name]}: needs {need} on one node. The cluster has no such node, and its "
                    "autoscaler can add none. Change gpus or accelerator, or the cluster's node types and limits."
                )


def launch(
    workload: Workload, ledger: Path, address: str | None, display: ProgressDisplay
) -> tuple[Result, Mapping[str, str]]:
    """The result, and the models that were dropped."""
    with connected(address) as versions:
        nodes = prepare(workload.roster, versions, display)
        groups = turns_of(workload.roster, nodes)
        if advice := turn_advice(groups, workload.problem):
            display.note(advice)
        with interrupts(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as asked:
            return _Watch(display, versions, asked).run(workload, Driver.of(workload.roster), ledger.resolve())


class _Watch:
    """Owns the coordinator actor, and shows its progress."""

    def __init__(self, display: ProgressDisplay, versions: VersionCheck, asked: threading.Event) -> None:
        self._display, self._versions, self._asked = display, versions, asked
        self._progress: Progress | None = None

    def run(self, workload: Workload, driver: Driver, ledger: Path) -> tuple[Result, Mapping[str, str]]:
        """A coordinator that dies is replaced by one that replays the ledger, and fences the old one off."""
        deaths, count, spent = 0.0, 0, None
        while True:
            # On the node that has the run folder and the user's grader.
            coordinator: Any = ray.remote(Coordinator).options(num_cpus=0, scheduling_strategy=on_node()).remote()
            try:
                known = VersionCheck(alone=self._versions.alone, matching=self._versions.matching)
                with _pickled(workload, ledger.parent) as path:
                    if error := ray.get(coordinator.begin.remote(path, driver, ledger, known)):
                        raise error
                return self._follow(coordinator)
            except RayActorError as error:
                before, spent = spent, self._progress and self._progress.spent
                earned = (spent - before) / ANSWERS_PER_RESTART if spent and before else 0
                deaths, count = max(0, deaths - earned) + 1, count + 1
                if self._asked.is_set():
                    raise KeyboardInterrupt from None
                if deaths > MAX_RESTARTS:
                    raise RunStopped(f"The coordinator was lost {count} times. The last time, {gist(error)}.") from None
                self._display.note(f"Restarting the coordinator from the ledger (restart {count}): {gist(error)}.")
            finally:
                with suppress(RayError):
                    ray.get(coordinator.close.remote(), timeout=2 * CLOSE_SECONDS)
                ray.kill(coordinator)

    def _note_other_versions(self) -> None:
        noted = len(self._versions.avoided)
        self._versions.check(patience=0)
        for fault in list(self._versions.avoided.values())[noted:]:
            self._display.note(f"{fault} It will be given no work.")

    def _follow(self, coordinator: Any) -> tuple[Result, Mapping[str, str]]:
        pending = coordinator.advance.remote(TICK_SECONDS, False)
        while True:
            progress, ending = ray.get(pending)
            if ending is None:
                pending = coordinator.advance.remote(TICK_SECONDS, self._asked.is_set())  # it works while we draw
                self._note_other_versions()
            self._progress = progress
            self._display.update(progress, self._asked.is_set())
            if isinstance(ending, Interrupted):
                raise KeyboardInterrupt
            if isinstance(ending, EselError):
                raise ending
            if isinstance(ending, Result):
                return ending, progress.dropped


@contextmanager
def _pickled(workload: Workload, folder: Path) -> Iterator[Path]:
    """As a call's argument, it would leave a copy of all the tasks in Ray's object store for the whole run."""
    path = folder / ".workload"
    try:
        path.touch(PRIVATE_FILE)
        with path.open("wb") as file:
            cloudpickle.dump(workload, file)
        yield path
    except OSError as error:
        raise RunStopped(f"Cannot write to {folder} ({error.strerror}).") from None
    finally:
        path.unlink(missing_ok=True)


def _share_cores(models: dict[str, ModelConfig]) -> None:
    on_cpu = {name: model for name, model in models.items() if isinstance(model, TransformersConfig)}
    cores = min(os.cpu_count() or 1, int(ray.cluster_resources().get("CPU", 1)))
    replicas = sum(1 if model.replicas == "auto" else model.replicas for model in on_cpu.values())
    for name, model in on_cpu.items():
        models[name] = model.model_copy(update={"threads": model.threads or max(1, cores // replicas)})
