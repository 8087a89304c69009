"""A sweep's trials as work for the elastic pool. The driver alone writes."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from esel.core.errors import EselError, RunStopped, describe
from esel.selection.exact.work import Work
from esel.tables.sweeps.trials import Measurement, Runner, Trial, measure
from esel_actors.pool import ElasticPool, cluster_for


@contextmanager
def on_ray(workers: int | None, address: str | None) -> Iterator[Runner]:
    """Ray is joined when there is first something to run, so a finished sweep needs no cluster."""
    with ExitStack() as stack:

        def run(trials: list[Trial]) -> Iterator[tuple[Trial, Measurement] | None]:
            work, versions = _Trials(trials), stack.enter_context(cluster_for(workers, address))
            for _ in stack.enter_context(closing(ElasticPool(work, workers, versions).steps())):
                yield work.measured.pop() if work.measured else None
            yield from work.measured

        yield run


def _measure(trials: list[Trial], number: int) -> Measurement | EselError:
    trial = trials[number]
    try:
        return measure(trial)
    except EselError as error:
        return error
    except Exception as error:  # another worker would fail in the same way
        return RunStopped(f"{trial.method} at k = {trial.k} failed on Ray. The same command resumes. {describe(error)}")


class _Trials(Work):
    largest_batch = 1  # a quick trial says nothing of how long the next will take

    def __init__(self, trials: list[Trial]) -> None:
        super().__init__()
        self._trials, self.solver = trials, partial(_measure, trials)
        self.measured: list[tuple[Trial, Measurement]] = []  # and not yet handed on

    @property
    def n_shards(self) -> int:
        return len(self._trials)

    def shard(self, number: int) -> int:
        return number

    def _merge(self, number: int, outcome: Measurement | EselError) -> None:
        if isinstance(outcome, EselError):
            raise outcome
        self.measured.append((self._trials[number], outcome))
