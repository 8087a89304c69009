"""A run on a cluster, which begins again when a model is dropped, or is replaced behind its name."""

from contextlib import suppress

from esel.core.errors import EselError, InputError
from esel.core.result import Result
from esel.live.progress import Progress
from esel.live.request_queue import RequestQueue
from esel.live.resume import finished_result
from esel.live.served import ModelReplaced, as_served
from esel.live.session import Session
from esel.live.spending.cap import SpendingCap
from esel.live.workloads.base import Workload
from esel.models.replicas.cluster import Cluster
from esel.models.replicas.scheduler import ReplicaScheduler
from esel.models.workers import Worker
from esel.store.ledger import Ledger


class Supervisor:
    """Owns what outlasts a session: the cap and the replica scheduler. It builds each session's request queues."""

    def __init__(self, workload: Workload, ledger: Ledger, cluster: Cluster, first_backoff: float) -> None:
        workload = as_served(ledger, workload)  # a coordinator before this one may have found a model replaced
        self._workload, self._ledger, self._first_backoff = workload, ledger, first_backoff
        self._cap = SpendingCap(ledger, workload, durable=True)
        self.scheduler = ReplicaScheduler(workload.roster, cluster, self._cap, self._cap.gpu_use)
        self._stopping = False
        self._session = self._begin()

    def _begin(self) -> Session:
        roster, errors = self._workload.roster, self._workload.problem.settings.max_error_rate
        workers: dict[str, Worker] = {**self.scheduler.replica_sets, **roster.function_workers()}
        queues = {
            name: RequestQueue(name, workers[name], limits, errors, self._first_backoff)
            for name, limits in roster.limits.items()
        }
        return Session(self._workload, self._ledger, self._cap, queues, self.scheduler)

    def stop(self, error: EselError) -> None:
        self._stopping = True
        self._session.stop(error)

    def progress(self) -> Progress:
        return self._session.progress()

    async def run(self) -> Result:
        self.scheduler.open()
        try:
            while True:
                try:
                    return await self._session.run()
                except ModelReplaced:
                    if self._stopping:
                        raise
                    self._workload = as_served(self._ledger, self._workload)
                except EselError as error:
                    self._workload = self._without_unloaded_models(error)
                if finished := finished_result(self._ledger, self._workload):
                    return finished
                self._cap.limit_to(self._workload)
                self._session = self._begin()
        finally:
            await self.scheduler.close()
            with suppress(EselError):  # the disk may be the very trouble
                self._cap.flush()

    def _without_unloaded_models(self, error: EselError) -> Workload:
        """What is left to evaluate, if this is the error of a model that never loaded and may be dropped."""
        workload, replica_sets = self._workload, self.scheduler.replica_sets
        failed = {name: each for name in workload.roster.models if (each := replica_sets[name].never_loaded)}
        if self._stopping or error not in failed.values() or workload.judge_queue in failed:
            raise error
        if not workload.roster.may_drop:
            raise type(error)(f"{error}\nTo go on without such a model, set on_load_failure: drop.") from None
        try:
            return workload.without({name: str(each) for name, each in failed.items()})
        except InputError as obstacle:
            raise type(error)(f"{error}\nThe run cannot go on without it. {obstacle}") from None
