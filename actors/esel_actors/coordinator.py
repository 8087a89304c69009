"""The coordinator actor: runs the selection, owns the model actors, and is the ledger's one writer."""

import asyncio
import os
import pickle
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import SecretStr

from esel.core.errors import EselError
from esel.core.result import Result
from esel.live.interrupts import Interrupted
from esel.live.progress import Progress
from esel.live.supervisor import Supervisor
from esel.live.workloads.base import Workload
from esel.models.config.models import OpenAIConfig
from esel.models.roster import Roster
from esel.store.ledger import Ledger
from esel_actors.grader_slots import spread
from esel_actors.handles import HUB_TOKEN, ModelSpec
from esel_actors.metrics import RunGauges
from esel_actors.nodes import RayCluster
from esel_actors.version_check import VersionCheck

FIRST_BACKOFF = 0.25
RAYS_OWN = re.compile(r"RAY_.*|.*_VISIBLE_DEVICES")


@dataclass(frozen=True)
class Driver:
    """The user's process, as their grader expects to find it. On a cluster, an actor starts as its node's instead."""

    environment: Mapping[str, SecretStr]
    path: list[str] = field(default_factory=lambda: [os.path.abspath(entry) for entry in sys.path])
    folder: str = field(default_factory=os.getcwd)

    @classmethod
    def of(cls, roster: Roster) -> "Driver":
        named = {name for model in roster.models.values() for name in model.variables().values()}
        wanted = (name for name in os.environ if name in named or not RAYS_OWN.fullmatch(name))
        return cls({name: SecretStr(os.environ[name]) for name in wanted})

    def adopt(self) -> None:
        os.environ.update({name: value.get_secret_value() for name, value in self.environment.items()})
        sys.path += [entry for entry in self.path if entry not in sys.path]
        with suppress(OSError):
            os.chdir(self.folder)

    def cluster(self, roster: Roster, versions: VersionCheck) -> RayCluster:
        return RayCluster({name: self._spec(roster, name) for name in roster.models}, versions)

    def _spec(self, roster: Roster, model: str) -> ModelSpec:
        """An endpoint's client runs on the driver's node, and its command may need any variable. Others get one."""
        is_client = isinstance(config := roster.models[model], OpenAIConfig)
        environment = {name: value for name, value in self.environment.items() if is_client or name == HUB_TOKEN}
        return ModelSpec(config, roster.places[model], roster.folder, environment)


class Coordinator:
    """Works only inside `advance`, which its launcher calls over and over.

    So spending stops as soon as the launcher is gone, and nothing here needs a lock. (One `async def` in this class
    would make Ray run it otherwise.)
    """

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._work: tuple[Supervisor, asyncio.Task[Result]] | None = None

    def begin(self, pickled: Path, driver: Driver, ledger: Path, versions: VersionCheck) -> EselError | None:
        """Apart from the constructor, whose arguments Ray keeps in its tables."""
        driver.adopt()
        with pickled.open("rb") as file:
            workload: Workload = pickle.load(file)
        if workload.grader:
            spread(workload.grader, driver.adopt, versions)
        cluster = driver.cluster(workload.roster, versions)
        self._metrics = RunGauges(ledger.parent.name)
        try:
            supervisor = Supervisor(workload, Ledger(ledger), cluster, FIRST_BACKOFF)
        except EselError as error:
            return error
        self._work = supervisor, self._loop.create_task(supervisor.run())
        return None

    def advance(self, seconds: float, stop: bool) -> tuple[Progress, Result | EselError | None]:
        """Work for about this long. Returns where the run stands and, once it is over, how it ended."""
        assert self._work
        supervisor, running = self._work
        if stop:
            supervisor.stop(Interrupted())
        self._loop.run_until_complete(asyncio.wait([running], timeout=seconds))
        progress = supervisor.progress()
        self._metrics.export(progress)
        try:
            return progress, running.result() if running.done() else None
        except EselError as error:
            return progress, error

    def close(self) -> None:
        """Shut the engines down in good order. They would also end with this actor, less gently."""
        if self._work and self._work[1].cancel():
            self._loop.run_until_complete(asyncio.wait([self._work[1]]))
