"""One model's replicas, as one `Worker`. It spreads calls over them and notices when one dies or hangs.

A replica is a model's use of an engine, for one turn. The calls that a lost replica held come back as `Fault.LOST`, for
the request queue to send again. The scheduler decides where and when there are replicas.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from esel.core.calls import Answer, CallId, Delta, Failure, Fault, Output
from esel.core.errors import EselError, InputError, RunStopped
from esel.models.config.models import LocalModelConfig
from esel.models.replicas.cluster import Engine, ModelFiles
from esel.models.replicas.engine_times import ReplyLengths
from esel.models.replicas.placement import Resources, weights_key
from esel.models.roster import Roster
from esel.models.workers import POLL_SECONDS, ReplicaDied, wait_and_clear

GRANT_SECONDS = 120  # for a process to start in the room that it was promised
CLIENT_SECONDS = 60  # what an endpoint's client may take beyond its own timeout
MAX_FAILED_STARTS = 10  # in a row
ANSWERS_PER_RESTART = 1000  # earn back one restart
MEMORY_LOADS = 2  # work that is done fades over this many loading times
MEASURED_ANSWERS = 64  # before a model's speed counts as known


class NotLoaded(RunStopped):
    """A model never loaded, for a reason that may pass."""


@dataclass(eq=False)
class Replica:
    model: "ReplicaSet"
    generation: int  # replicas that die together cost one restart
    engine: Engine | None = None  # once that holds the model's weights
    ready: bool = False
    silent: float = 0  # seconds with calls in hand and none answered
    share: float = 1  # of its engine's time, which other adapters may be using too
    call_ids: set[CallId] = field(default_factory=set)
    tasks: set[asyncio.Task[None]] = field(default_factory=set)

    def spawn(self, work: Any) -> None:
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)


class Engines(Protocol):
    """What a replica set needs of whatever runs the engines."""

    def wake(self) -> None: ...
    def restarted(self, model: "ReplicaSet", note: str) -> None: ...

    def end_replica(self, replica: Replica, *, with_engine: bool) -> None:
        """Its engine also ends if it is left with no replica."""


class ReplicaSet:
    """Owns one model's replicas, its allowance of restarts, and its measured speed."""

    def __init__(self, name: str, roster: Roster, engines: Engines) -> None:
        config = self.config = roster.models[name]
        self.name, self.resources, self.weights = name, Resources.of(config), weights_key(name, config)
        self._place, self._engines = roster.places[name], engines
        self.local = isinstance(config, LocalModelConfig)
        self.load_timeout = config.load_timeout if isinstance(config, LocalModelConfig) else 5 * GRANT_SECONDS
        self._timeout = config.timeout + (0 if self.local else CLIENT_SECONDS)
        self.files, self.reply_lengths = ModelFiles(), ReplyLengths.assumed(roster.samplings_of(name))
        self.replicas: list[Replica] = []
        self.backlog = 0  # calls in flight or still to be sent
        self.idle = 0.0  # seconds since it had any
        self.passed_up = 0.0  # seconds for which it has waited for an engine, when it could have started another
        self.unplaced = 0.0  # seconds for which the cluster has had no room for it
        self.not_before = 0.0  # when another start may be tried
        self.needs_fresh_start = False  # since a quicker way to its turn has failed
        self.load_seconds: float | None = None  # that a start takes, once it has had a turn
        self.error: BaseException | None = None
        self.last_death = ""
        self._busy_seconds = self._recent_work = 0.0
        self._answers = 0
        self._deaths = 0.0
        self._generation = self._failed_starts = 0
        self._finished: list[tuple[CallId, Output]] = []
        self._wakeup = asyncio.Event()

    @property
    def is_waiting(self) -> bool:
        return bool(self.backlog) and not self.replicas

    @property
    def family(self) -> str:
        """Equal for the models that one engine can take in turn."""
        return self.files.family or self.weights

    @property
    def seconds_per_call(self) -> float | None:
        """Of one engine at work."""
        return self._busy_seconds / self._answers if self._answers >= MEASURED_ANSWERS else None

    @property
    def work(self) -> float:
        """Seconds of one engine's time: for the calls pending, and for recent ones, as a sign of those to come."""
        return self.backlog * (self.seconds_per_call or 0) + self._recent_work

    @property
    def stated_replicas(self) -> int | None:
        stated = self.config.replicas if isinstance(self.config, LocalModelConfig) else "auto"
        return None if stated == "auto" else stated

    @property
    def lacking(self) -> int:
        """Of the replicas that it is to have: the number that its config states, or else one."""
        return max(0, (self.stated_replicas or 1) - len(self.replicas))

    @property
    def can_grow(self) -> bool:
        has_speed = self.replicas and self.seconds_per_call
        return bool(self.stated_replicas is None and self.resources.gpus and has_speed and not self.error)

    # The request queue's side

    def set_backlog(self, backlog: int) -> int:
        if bool(backlog) != bool(self.backlog):
            self.idle = 0
            self._engines.wake()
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
        replies, death = await replica.engine.exchange(self.name, calls, POLL_SECONDS), None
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

    # The engines' side

    def add_replica(self) -> Replica:
        self.replicas.append(replica := Replica(self, self._generation))
        return replica

    def admit(self, replica: Replica, engine: Engine, load_seconds: float) -> None:
        """This engine now holds the model's weights."""

        async def load() -> None:
            await asyncio.wait_for(engine.load(self.name), self.load_timeout)
            replica.ready, self.load_seconds, self.needs_fresh_start = True, load_seconds, False
            self._wakeup.set()

        replica.engine, self._failed_starts = engine, 0
        replica.spawn(self._guarded(replica, load()))

    async def _guarded(self, replica: Replica, work: Awaitable[None]) -> None:
        try:
            await work
        except Exception as error:
            self.lose(replica, error)

    def lose(self, replica: Replica, error: Exception) -> None:
        """It has failed, or its engine has."""
        self._engines.end_replica(replica, with_engine=not isinstance(error, InputError))
        if isinstance(error, ReplicaDied):
            self._count_death(replica, str(error))
        elif isinstance(error, TimeoutError):
            self.give_up(f"not loaded after {self.load_timeout:g} s. Raise load_timeout if it needs longer.")
        else:
            self.fail(error)

    def did_not_start(self, death: ReplicaDied) -> None:
        """As on a node that is gone but still listed, which is not the model's fault."""
        self._failed_starts += 1
        self.not_before = time.monotonic() + POLL_SECONDS * self._failed_starts
        if self._failed_starts > MAX_FAILED_STARTS:
            self.give_up(f"its process does not start: {death}.")

    def age(self, seconds: float) -> None:
        self.idle = 0 if self.backlog else self.idle + seconds
        self.passed_up *= self.is_waiting
        self._recent_work *= math.exp(-seconds / MEMORY_LOADS / max(1, self.load_seconds or 0))
        for replica in [replica for replica in self.replicas if replica.call_ids]:
            self._busy_seconds += seconds * replica.share
            self._recent_work += seconds * replica.share
            replica.silent += seconds
            if replica.silent > self._timeout:
                self.lose(replica, ReplicaDied(f"it gave no answer for {self._timeout:g} s (its timeout)"))

    def remove(self, replica: Replica) -> None:
        """Forget a replica whose turn is over, and hand back any calls."""
        self.replicas.remove(replica)
        for task in replica.tasks - {asyncio.current_task()}:
            task.cancel()
        lost = Failure(Fault.LOST, "its replica was lost", billed=True)
        self._finished += [(call_id, lost) for call_id in sorted(replica.call_ids)]
        replica.call_ids.clear()
        self._wakeup.set()

    def _count_death(self, replica: Replica, cause: str) -> None:
        self.last_death = cause.rstrip(".")
        if replica.generation == self._generation:
            self._generation += 1
            self._deaths += 1
        if self._deaths > self.config.max_restarts + 1e-9:
            self.give_up(f"{self.last_death}. It has had its max_restarts ({self.config.max_restarts}).")
        else:
            self._engines.restarted(self, f"Replacing {self.name} (restart {self._generation}): {self.last_death}.")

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
