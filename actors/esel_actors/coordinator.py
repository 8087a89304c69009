"""The coordinator actor: runs the selection, owns the model actors, and is the ledger's one writer."""

import asyncio
from collections.abc import Mapping
from pathlib import Path

from pydantic import SecretStr

from esel.errors import EselError
from esel.live.interrupts import Interrupted
from esel.live.job import Job
from esel.live.ledger import Ledger
from esel.live.session import Progress, Session
from esel.result import Result
from esel_actors.model import RemoteModel

FIRST_BACKOFF = 0.25


class Coordinator:
    """Works only inside `advance`, which its launcher calls over and over.

    So spending stops as soon as the launcher is gone, nothing here needs a lock, and a user's grader runs on
    the main thread, where it can use signals. (One `async def` in this class would make Ray run it otherwise.)
    """

    def __init__(self, job: Job, api_keys: Mapping[str, SecretStr | None], ledger: Path) -> None:
        self._job, self._ledger_path = job, ledger
        self._loop = asyncio.new_event_loop()
        self._models = {
            name: RemoteModel(config, api_keys[name], job.places[name], job.folder)
            for name, config in job.models.items()
        }
        self._work: tuple[Session, asyncio.Task[Result]] | None = None

    def advance(self, seconds: float, stop: bool) -> tuple[Progress | None, Result | EselError | None]:
        """Work for about this long. Returns where the run stands and, once it is over, how it ended."""
        progress = None
        try:
            session, running = self._work = self._work or self._begin()
            if stop:
                session.stop(Interrupted())
            self._loop.run_until_complete(asyncio.wait([running], timeout=seconds))
            progress = session.progress()
            return progress, running.result() if running.done() else None
        except EselError as error:
            return progress, error

    def _begin(self) -> tuple[Session, asyncio.Task[Result]]:
        lanes = self._job.lanes(self._models, FIRST_BACKOFF)
        session = Session(self._job, Ledger(self._ledger_path), lanes, durable=True)
        return session, self._loop.create_task(session.run())

    def close(self) -> None:
        """Shut the engines down in good order. They would also end with this actor, less gently."""
        if self._work:
            self._work[1].cancel()
        for model in self._models.values():
            self._loop.run_until_complete(model.close())
