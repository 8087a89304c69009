"""A config's run on a cluster, which begins again when a model is dropped, or is replaced behind its name."""

from contextlib import suppress

from esel.core.errors import EselError, InputError
from esel.core.outcomes import as_sign
from esel.core.result import Result
from esel.live.progress import Progress
from esel.live.request_queue import Limits, RequestQueue
from esel.live.resume import finished_result
from esel.live.served import ModelReplaced, as_served
from esel.live.session import Session
from esel.live.spending.cap import SpendingCap
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.config.models import FunctionJudge, ModelConfig, OpenAIConfig
from esel.models.function_workers import ConcurrentWorker
from esel.models.judging.judge import JUDGE_QUEUE
from esel.models.replicas.scheduler import Cluster, ReplicaScheduler
from esel.models.workers import Worker
from esel.store.ledger import Ledger


class Supervisor:
    """Owns what outlasts a session: the cap and the replica scheduler. It builds each session's request queues."""

    def __init__(self, workload: ConfigWorkload, ledger: Ledger, cluster: Cluster, first_backoff: float) -> None:
        self._workload, self._ledger, self._first_backoff = workload, ledger, first_backoff
        self._cap = SpendingCap(ledger, workload, durable=True)
        self.scheduler = ReplicaScheduler(workload.models, workload.places, workload.judge_queue, cluster, self._cap)
        self._stopping = False
        self._session = self._begin()

    def _begin(self) -> Session:
        workload = self._workload
        workers: dict[str, Worker] = dict(self.scheduler.replica_sets)
        sections: dict[str, ModelConfig | FunctionJudge] = dict(workload.models)
        if workload.judge and isinstance(section := workload.judge.config, FunctionJudge):
            sections[JUDGE_QUEUE] = section
            workers[JUDGE_QUEUE] = ConcurrentWorker(workload.judge.function(), as_sign, section.concurrency)
        queues = {name: RequestQueue(name, workers[name], self._limits(each)) for name, each in sections.items()}
        return Session(workload, self._ledger, self._cap, queues, self.scheduler)

    def _limits(self, section: ModelConfig | FunctionJudge) -> Limits:
        rate = section.requests_per_minute if isinstance(section, OpenAIConfig) else None
        errors = self._workload.config.max_error_rate
        return Limits(section.concurrency, section.retries, self._first_backoff, errors, rate)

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

    def _without_unloaded_models(self, error: EselError) -> ConfigWorkload:
        """What is left to evaluate, if this is the error of a model that never loaded and may be dropped."""
        workload = self._workload
        failed = {name: each for name in workload.models if (each := self.scheduler.replica_sets[name].never_loaded)}
        if self._stopping or error not in failed.values() or workload.judge_queue in failed:
            raise error
        if workload.config.on_load_failure != "drop":
            raise type(error)(f"{error}\nTo go on without such a model, set on_load_failure: drop.") from None
        try:
            return workload.without({name: str(each) for name, each in failed.items()})
        except InputError as obstacle:
            raise type(error)(f"{error}\nThe run cannot go on without it. {obstacle}") from None
