"""The user's side of a live run: starts the coordinator, watches it, and cleans up however it ends."""

import os
import signal
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
from pydantic import SecretStr
from ray.exceptions import RayActorError, RayError

from esel.errors import EselError, InputError, RunStopped, describe
from esel.inputs.models import TransformersConfig, VllmConfig
from esel.live.interrupts import Interrupted, interrupts
from esel.live.job import Job
from esel.live.session import Progress
from esel.result import Result
from esel_actors.cluster import connected
from esel_actors.coordinator import Coordinator
from esel_actors.model import CLOSE_SECONDS, on_this_node

TICK_SECONDS = 0.25

Watcher = Callable[[Progress, bool], None]  # told the progress, and whether the run is being stopped


def launch(
    job: Job, api_keys: Mapping[str, SecretStr | None], ledger: Path, address: str | None, watcher: Watcher
) -> Result:
    with connected(address):
        _check_gpus(job)
        _share_cores(job)
        options = {"num_cpus": 0, "scheduling_strategy": on_this_node()}  # the node that has the run folder
        coordinator: Any = ray.remote(Coordinator).options(**options).remote(job, api_keys, ledger.resolve())
        try:
            return _follow(coordinator, watcher)
        except RayActorError as error:
            raise RunStopped(f"The coordinator's process died. {describe(error)}") from None
        finally:
            with suppress(RayError):
                ray.get(coordinator.close.remote(), timeout=2 * CLOSE_SECONDS)
            ray.kill(coordinator)


def _follow(coordinator: Any, watcher: Watcher) -> Result:
    with interrupts(signal.SIGINT, signal.SIGTERM) as asked:
        pending = coordinator.advance.remote(TICK_SECONDS, False)
        while True:
            progress, ending = ray.get(pending)
            if ending is None:
                pending = coordinator.advance.remote(TICK_SECONDS, asked.is_set())  # it works while we draw
            if progress:
                watcher(progress, asked.is_set())
            if isinstance(ending, Interrupted):
                raise KeyboardInterrupt
            if isinstance(ending, EselError):
                raise ending
            if isinstance(ending, Result):
                return ending


def _check_gpus(job: Job) -> None:
    """An actor that does not fit would wait for ever, in silence."""
    needs = {name: model.gpus for name, model in job.models.items() if isinstance(model, VllmConfig)}
    nodes = [node["Resources"].get("GPU", 0) for node in ray.nodes() if node["Alive"]]
    for name, gpus in needs.items():
        if gpus > max(nodes):
            raise InputError(
                f"{job.places[name]}: needs {gpus:g} GPUs on one node, and the most available is {max(nodes):g}. "
                "Lower gpus, or join a larger cluster with --address."
            )
    if sum(needs.values()) > sum(nodes) + 1e-9:
        raise InputError(
            f"The models need {sum(needs.values()):g} GPUs at once, and {sum(nodes):g} are available. "
            "Lower gpus (fractions work), exclude models, or join a larger cluster with --address."
        )


def _share_cores(job: Job) -> None:
    on_cpu = {name: model for name, model in job.models.items() if isinstance(model, TransformersConfig)}
    cores = min(os.cpu_count() or 1, int(ray.cluster_resources().get("CPU", 1)))
    for name, model in on_cpu.items():
        job.models[name] = model.model_copy(update={"threads": model.threads or max(1, cores // len(on_cpu))})
