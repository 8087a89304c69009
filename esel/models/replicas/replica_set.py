"""One model's replicas, as one `Worker`. It spreads calls over them and notices when one dies or hangs.

The calls that a lost replica held come back as `Fault.LOST`, for the request queue to send again. The scheduler
decides where and when replicas start.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from esel.core.calls import Answer, CallId, Delta, Failure, Fault, Output
from esel.core.errors import EselError, InputError, RunStopped
from esel.models.config.models import LocalModelConfig, ModelConfig
from esel.models.pricing import Pricing
from esel.models.replicas.placement import Allocation, Resources
from esel.models.workers import POLL_SECONDS, ReplicaDied, wait_and_clear

GRANT_SECONDS = 120  # for a process to start in the room that it was promised
CLIENT_SECONDS = 60  # what an endpoint's client may take beyond its own timeout
MAX_FAILED_STARTS = 10  # in a row
ANSWERS_PER_RESTART = 1000  # earn back one restart
MEMORY_LOADS = 2  # work that is done fades over this many loading times
MEASURED_ANSWERS = 64  # before a model's speed counts as known


class NotLoaded(RunStopped):
    """A model never loaded, for a reason that may pass."""


class Engine(Protocol):
    """One replica's process. Any method but `end` may raise `ReplicaDied`."""

    async def start(self) -> object:
        """Wait until it holds its GPUs, and name them."""

    async def load(self) -> None:
        """Raises InputError if trying again cannot help."""

    async def exchange(
        self, calls: Sequence[tuple[CallId, Any]], timeout: float
    ) -> Sequence[tuple[CallId, Output]]: ...

    async def end(self, *, gently: bool) -> None: ...


@dataclass(eq=False)
class Replica:
    model: "ReplicaSet"
    allocation: Allocation | None
    generation: int  # replicas that die together cost one restart
    paid_until: float | None = None  # its GPUs
    engine: Engine | None = None
    granted_at: float | None = None
    ready: bool = False
    silent: float = 0  # seconds with calls in hand and none answered
    call_ids: set[CallId] = field(default_factory=set)
    tasks: set[asyncio.Task[None]] = field(default_factory=set)

    def spawn(self, work: Any) -> None:
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)


class Account(Protocol):
    """Where replicas' GPU time and loads are recorded. In a run, this is its `SpendingCap`."""

    @property
    def pricing(self) -> Mapping[str, Pricing]: ...

    def affords_gpus(self, model: str, gpu_seconds: float) -> bool: ...
    def charge_gpus(self, model: str, gpu_seconds: float) -> None: ...
    def count(self, model: str, *, loads: int = 0, restarts: int = 0) -> None: ...
    def flush(self) -> None: ...


class Scheduler(Protocol):
    """What a replica set needs of its scheduler."""

    cap: Account
    notes: list[str]

    def wake(self) -> None: ...
    def granted(self, replica: Replica, device: object) -> None: ...
    def end(self, replica: Replica, *, gently: bool) -> None: ...


class ReplicaSet:
    """Owns one model's replicas, its allowance of restarts, and its measured speed."""

    def __init__(self, name: str, config: ModelConfig, place: str, scheduler: Scheduler) -> None:
        self.name, self.config, self.resources = name, config, Resources.of(config)
        self._place, self._scheduler = place, scheduler
        self.local = isinstance(config, LocalModelConfig)
        self.load_timeout = config.load_timeout if isinstance(config, LocalModelConfig) else 5 * GRANT_SECONDS
        self._timeout = config.timeout + (0 if self.local else CLIENT_SECONDS)
        self.replicas: list[Replica] = []
        self.backlog = 0  # calls in flight or still to be sent
        self.idle = 0.0  # seconds since it had any
        self.unplaced = 0.0  # seconds for which the cluster has had no room for it
        self.load_seconds: float | None = None  # of the latest load
        self.error: BaseException | None = None
        self.last_death = ""
        self._busy_seconds = self._recent_work = 0.0
        self._answers = 0
        self._deaths = 0.0
        self._generation = self._failed_starts = 0
        self._finished: list[tuple[CallId, Output]] = []
        self._wakeup = asyncio.Event()

    @property
    def seconds_per_call(self) -> float | None:
        """Of one replica at work."""
        return self._busy_seconds / self._answers if self._answers >= MEASURED_ANSWERS else None

    @property
    def work(self) -> float:
        """Seconds of one replica's time: for the calls pending, and for recent ones, as a sign of those to come."""
        return self.backlog * (self.seconds_per_call or 0) + self._recent_work

    @property
    def lacking(self) -> int:
        """Of the replicas that it is to have: the number that its config states, or else one."""
        stated = self.config.replicas if isinstance(self.config, LocalModelConfig) else "auto"
        return max(0, (1 if stated == "auto" else stated) - len(self.replicas))

    @property
    def can_grow(self) -> bool:
        auto = isinstance(self.config, LocalModelConfig) and self.config.replicas == "auto"
        return bool(auto and self.resources.gpus and self.replicas and self.seconds_per_call and not self.error)

    # The request queue's side

    def set_backlog(self, backlog: int) -> int:
        if bool(backlog) != bool(self.backlog):
            self.idle = 0
            self._scheduler.wake()
        self.backlog = backlog
        return 0 if self.error else sum(replica.ready for replica in self.replicas)

    def wake(self) -> None:
        self._wakeup.set()

    async def exchange(self, calls: Sequence[tuple[CallId, Any]], timeout: float) -> Sequence[tuple[CallId, Output]]:
        if self.error and not (self._finished or any(replica.call_ids for replica in self.replicas)):
            raise self.error
        shares: dict[Replica, list[tuple[CallId, Any]]] = {replica: [] for replica in self.replicas if replica.ready}
        for call_id, request in calls:
            if request is not None:
                min(shares, key=lambda each: len(each.call_ids)).call_ids.add(call_id)
            for replica, share in shares.items():
                if call_id in replica.call_ids:
                    share.append((call_id, request))
        for replica, share in shares.items():
            if share or (replica.call_ids and not replica.tasks):
                replica.spawn(self._guarded(replica, self._send(replica, share)))
        await wait_and_clear(self._wakeup, timeout)
        finished, self._finished = self._finished, []
        return finished

    async def _send(self, replica: Replica, calls: list[tuple[CallId, Any]]) -> None:
        """One exchange. The next is left to the request queue, whose new calls can then go with it."""
        assert replica.engine
        replies, death = await replica.engine.exchange(calls, POLL_SECONDS), None
        for call_id, reply in replies:
            replica.silent = 0
            if isinstance(reply, Delta):
                continue
            replica.call_ids.remove(call_id)
            if isinstance(reply, Answer):
                self._answers += 1
                self._deaths = max(0, self._deaths - 1 / ANSWERS_PER_RESTART)
            elif reply.fault is Fault.LOST:
                death = reply.message
        self._finished += replies
        replica.tasks -= {asyncio.current_task()}  # now, since the request queue wakes before this task has ended
        if replies or not replica.tasks:
            self._wakeup.set()
        if death:
            raise ReplicaDied(death)

    # The scheduler's side

    def start_replica(self, allocation: Allocation | None, start: Callable[[], Awaitable[Engine]]) -> Replica:
        replica = Replica(self, allocation, self._generation)
        self.replicas.append(replica)
        replica.spawn(self._guarded(replica, self._load(replica, start)))
        return replica

    async def _load(self, replica: Replica, start: Callable[[], Awaitable[Engine]]) -> None:
        engine = replica.engine = await start()
        try:
            self._scheduler.granted(replica, await asyncio.wait_for(engine.start(), GRANT_SECONDS))
        except TimeoutError:  # someone else took the room
            self._scheduler.end(replica, gently=False)
            return
        except ReplicaDied as death:  # as on a node that is gone but still listed, which is not the model's fault
            self._failed_starts += 1
            await asyncio.sleep(POLL_SECONDS * self._failed_starts)
            self._scheduler.end(replica, gently=False)
            if self._failed_starts > MAX_FAILED_STARTS:
                self.give_up(f"its process does not start: {death}.")
            return
        self._failed_starts = 0
        began = time.monotonic()
        try:
            await asyncio.wait_for(engine.load(), self.load_timeout)
        except TimeoutError:
            self._scheduler.end(replica, gently=False)
            self.give_up(f"not loaded after {self.load_timeout:g} s. Raise load_timeout if it needs longer.")
            return
        replica.ready, self.load_seconds = True, time.monotonic() - began
        self._scheduler.cap.count(self.name, loads=self.local)
        self._wakeup.set()

    async def _guarded(self, replica: Replica, work: Awaitable[None]) -> None:
        try:
            await work
        except ReplicaDied as death:
            self._mark_dead(replica, str(death))
        except Exception as error:
            self._scheduler.end(replica, gently=False)
            self.fail(error)

    def age(self, seconds: float) -> None:
        self.idle = 0 if self.backlog else self.idle + seconds
        self._recent_work *= math.exp(-seconds / MEMORY_LOADS / max(1, self.load_seconds or 0))
        for replica in [replica for replica in self.replicas if replica.call_ids]:
            self._busy_seconds += seconds
            self._recent_work += seconds
            replica.silent += seconds
            if replica.silent > self._timeout:
                self._mark_dead(replica, f"it gave no answer for {self._timeout:g} s (its timeout)")

    def remove(self, replica: Replica) -> None:
        """Forget a replica that is being ended, and hand back its calls."""
        self.replicas.remove(replica)
        for task in replica.tasks - {asyncio.current_task()}:
            task.cancel()
        lost = Failure(Fault.LOST, "its replica was lost", billed=True)
        self._finished += [(call_id, lost) for call_id in sorted(replica.call_ids)]
        replica.call_ids.clear()
        self._wakeup.set()

    def _mark_dead(self, replica: Replica, cause: str) -> None:
        self._scheduler.end(replica, gently=False)
        self.last_death = cause.rstrip(".")
        if replica.generation == self._generation:
            self._generation += 1
            self._deaths += 1
        if self._deaths > self.config.max_restarts + 1e-9:
            self.give_up(f"{self.last_death}. It has had its max_restarts ({self.config.max_restarts}).")
        else:
            self._scheduler.cap.count(self.name, restarts=1)
            self._scheduler.notes.append(f"Replacing {self.name} (restart {self._generation}): {self.last_death}.")

    def give_up(self, reason: str) -> RunStopped:
        self.fail(error := (NotLoaded if self.load_seconds is None else RunStopped)(f"{self._place}: {reason}"))
        return error

    def fail(self, error: BaseException) -> None:
        """Have the request queue raise this, once it has all that is in flight."""
        self.error = self.error or error
        self._wakeup.set()

    @property
    def never_loaded(self) -> EselError | None:
        failed = self.load_seconds is None and isinstance(self.error, NotLoaded | InputError)
        return self.error if failed and isinstance(self.error, EselError) else None
