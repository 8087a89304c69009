"""A sweep's trials as Ray tasks. Ray repeats one whose worker or node dies, and the driver alone writes."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import ray
from ray.exceptions import RayError

from esel.core.errors import EselError, RunStopped, describe
from esel.tables.sweeps.pools import SplitTable
from esel.tables.sweeps.spec import Setting
from esel.tables.sweeps.trials import Measurement, Runner, Trial, measure
from esel_actors.cluster import connected
from esel_actors.version_check import VersionCheck, guarded

POLL_INTERVAL = 1.0
WAIT_SECONDS = 600.0  # with no CPU in the cluster; cloud nodes take minutes
RETRIES = 5
QUEUED_A_CPU = 2  # keeps workers busy, and those that wait tell an autoscaler to add nodes


@contextmanager
def on_ray(workers: int | None, address: str | None) -> Iterator[Runner]:
    """Ray is joined when there is first something to run, so a finished sweep needs no cluster."""
    with ExitStack() as stack:

        def run(trials: list[Trial]) -> Iterator[tuple[Trial, Measurement] | None]:
            cpus = {} if address or workers is None else {"num_cpus": workers}
            versions = stack.enter_context(connected(address, **cpus))
            running: dict[Any, Trial] = {}
            stack.callback(lambda: [ray.cancel(call) for call in running])
            return _spread(trials, workers, running, versions)

        yield run


def _measure(pool: SplitTable, k: int, method: str, setting: Setting, seed: int) -> Measurement | EselError:
    try:
        return measure(Trial(pool, k, method, setting, seed))
    except EselError as error:
        return error


def _spread(
    trials: list[Trial], workers: int | None, running: dict[Any, Trial], versions: VersionCheck
) -> Iterator[tuple[Trial, Measurement] | None]:
    task: Any = ray.remote(num_cpus=1, max_retries=RETRIES)(guarded(_measure))
    avoided_then: dict[Any, int] = {}  # how many nodes were known to differ when each call was sent
    pools = {key: ray.put(pool) for key, pool in {trial.pool.fingerprint: trial.pool for trial in trials}.items()}
    waiting, cpus = deque(trials), 0
    looked, staffed = -math.inf, time.monotonic()
    while waiting or running:
        if (now := time.monotonic()) > looked + POLL_INTERVAL:
            looked, cpus = now, versions.usable_cpus()
        if cpus:
            staffed = now
        elif now > staffed + WAIT_SECONDS:
            raise RunStopped(
                f"The cluster has had no CPU for {WAIT_SECONDS:g} s. Add a node; the same command resumes."
            )
        room = workers if workers and workers < cpus else QUEUED_A_CPU * max(1, cpus)
        while waiting and len(running) < room:
            trial = waiting.popleft()
            arguments = pools[trial.pool.fingerprint], trial.k, trial.method, trial.setting, trial.seed
            call = task.options(**versions.placement()).remote(*arguments)
            running[call], avoided_then[call] = trial, len(versions.avoided)
        if not (ready := ray.wait(list(running), timeout=POLL_INTERVAL)[0]):
            yield None
            continue
        trial, avoided = running.pop(ready[0]), avoided_then.pop(ready[0])
        try:
            outcome = ray.get(ready[0])
        except RayError as error:
            versions.check(at_once=True)
            if len(versions.avoided) > avoided:  # it may have gone to a node that had just joined
                waiting.append(trial)
                continue
            raise RunStopped(
                f"{trial.method} at k = {trial.k} failed on Ray. The same command resumes. {describe(error)}"
            ) from None
        if isinstance(outcome, EselError):
            raise outcome
        yield trial, outcome
