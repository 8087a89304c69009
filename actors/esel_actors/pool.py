"""An elastic pool of CPU actors that works through the shards of a search or a sweep.

The pool keeps more actors than it may have room for. Those that wait start as soon as a node joins, and they are
also what tells Ray's autoscaler to add one. Unlike a standing request, they vanish if the driver is killed.
"""

import itertools
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import RayError

from esel.core.errors import RunStopped, describe
from esel.selection.exact.work import Work
from esel_actors.cluster import connected
from esel_actors.version_check import VersionCheck, guarded

POLL_INTERVAL = 0.25
BATCH_SECONDS = 0.2  # shards are grouped until a call lasts about this long
WAIT_SECONDS = 600.0  # for a first or a new worker; cloud nodes take minutes
GROW_ABOVE_SECONDS = 300  # with more work left than this, and no --workers, ask for a pool twice the size
MAX_DEATHS = 20  # in a row, beyond the pool's size


class PoolWorker:
    """Solves the shards that it is sent."""

    def __init__(self, solver: Callable[[Any], Any]) -> None:
        self._solver = solver

    def solve(self, shards: list[Any]) -> list[Any]:
        return [self._solver(shard) for shard in shards]


@dataclass
class _Assignment:
    actor: Any
    numbers: list[int] = field(default_factory=list)  # empty while it is being started
    since: float = 0.0
    batch: int = 1


def cluster_for(workers: int | None, address: str | None) -> AbstractContextManager[VersionCheck]:
    return connected(address, **({} if address or workers is None else {"num_cpus": workers}))


def run_on_pool(work: Work, workers: int | None, address: str | None, tick: Callable[[str], bool]) -> None:
    """Until the work is finished, or `tick` returns False."""
    with cluster_for(workers, address) as versions, closing(ElasticPool(work, workers, versions).steps()) as steps:
        all(map(tick, steps))


class ElasticPool:
    """Owns the workers, and which shards each of them has."""

    def __init__(self, work: Work, workers: int | None, versions: VersionCheck) -> None:
        self._work, self._workers, self._versions = work, workers, versions
        self._solver = ray.put(work.solver)
        self._fresh = work.open_shards()
        self._again: deque[int] = deque()
        self._assignments: dict[Any, _Assignment] = {}  # by the call that each is busy with
        self._deaths = 0
        self._started = (time.monotonic(), work.progress()[0])

    def steps(self) -> Generator[str, None, None]:
        """Yields a word about the workers whenever shards may have come in. Closing it ends the workers."""
        looked, had_workers = 0.0, time.monotonic()
        try:
            while not self._work.finished:
                now, busy = time.monotonic(), sum(bool(assignment.numbers) for assignment in self._assignments.values())
                if busy:
                    had_workers = now
                elif now > had_workers + WAIT_SECONDS:
                    raise RunStopped(f"No worker has been free for {WAIT_SECONDS:g} s. Check the cluster's CPUs.")
                yield f"{busy} workers" if busy else f"waiting for a worker, {now - had_workers:.0f} s"
                if now > looked + POLL_INTERVAL:
                    looked = now
                    self._start_actors(busy)
                for call in ray.wait(list(self._assignments), timeout=POLL_INTERVAL)[0]:
                    self._collect(call)
        finally:
            for assignment in self._assignments.values():
                ray.kill(assignment.actor)

    def _start_actors(self, busy: int) -> None:
        cpus = self._versions.usable_cpus()
        wanted = self._workers or max(1, cpus)
        done, total, _ = self._work.progress()
        began, done_before = self._started
        lengthy = (total - done) * (time.monotonic() - began) > GROW_ABOVE_SECONDS * (done - done_before) > 0
        if self._workers is None and lengthy:
            wanted = max(wanted, 2 * busy)
        for _ in range(min(wanted, 2 * self._work.n_shards) - len(self._assignments)):
            actor: Any = ray.remote(PoolWorker).options(num_cpus=1, **self._versions.placement()).remote(self._solver)
            self._assignments[actor.__ray_call__.remote(guarded(lambda worker: []))] = _Assignment(actor)

    def _collect(self, call: Any) -> None:
        assignment = self._assignments.pop(call)
        try:
            outcomes = ray.get(call)
        except RayError as error:
            ray.kill(assignment.actor)
            self._again.extend(assignment.numbers)
            self._deaths += 1
            if self._deaths > MAX_DEATHS + 2 * len(self._assignments):
                raise RunStopped(f"Workers keep dying without finishing a shard. {describe(error)}") from None
            return
        for number, outcome in zip(assignment.numbers, outcomes, strict=True):
            self._work.accept(number, outcome)
        if assignment.numbers:
            self._deaths = 0
            quick = time.monotonic() - assignment.since < BATCH_SECONDS
            size = len(assignment.numbers)
            assignment.batch = min(2 * size, self._work.largest_batch) if quick else max(1, size // 2)
        assignment.numbers, assignment.since = (
            self._next(assignment.batch),
            time.monotonic(),
        )
        if assignment.numbers:
            self._assignments[
                assignment.actor.solve.remote([self._work.shard(number) for number in assignment.numbers])
            ] = assignment
        else:
            ray.kill(assignment.actor)

    def _next(self, count: int) -> list[int]:
        """Lost shards first, then new ones. With none left, repeat those that other workers have had longest."""
        lost = (self._again.popleft() for _ in range(len(self._again)))
        waiting = (number for number in itertools.chain(lost, self._fresh) if not self._work.is_done(number))
        if numbers := list(itertools.islice(waiting, count)):
            return numbers
        latest = {
            number: assignment.since
            for assignment in sorted(self._assignments.values(), key=lambda assignment: assignment.since)
            for number in assignment.numbers
            if not self._work.is_done(number)
        }
        return sorted(latest, key=lambda number: (latest[number], -number))[:count]
