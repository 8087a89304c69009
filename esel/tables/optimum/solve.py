"""Runs one exact method on one question: here or on the pool, with a time limit and a checkpoint."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from esel.core.errors import InputError
from esel.selection.exact.instance import Incumbent, Question
from esel.selection.exact.lagrangian import LagrangianSearch
from esel.selection.exact.relaxed import Relaxed
from esel.selection.exact.scan import Scan
from esel.selection.exact.work import Checkpoint, ResumableWork, Work

WORDS_A_SECOND = 3e10  # one core, generously
YEAR = 365 * 86400

Watcher = Callable[[Work, str], None]  # told the work so far, and about the workers
PoolRunner = Callable[[Work, int | None, str | None, Callable[[str], bool]], None]  # work, workers, address, tick


@dataclass(frozen=True)
class ComputeOptions:
    """Where and for how long to compute."""

    workers: int | None = None
    address: str | None = None
    checkpoint: Checkpoint | None = None
    deadline: float = math.inf
    watcher: Watcher | None = None
    run_on_pool: PoolRunner | None = None

    @property
    def pooled(self) -> bool:
        return self.workers is not None or self.address is not None


def branch_and_bound(question: Question, compute: ComputeOptions, table: Relaxed, smaller: Sequence[int]) -> Incumbent:
    search = LagrangianSearch(question, table, smaller, compute.deadline)
    search.lower_the_bound()
    _run(search, f"lagrangian-{question.seats}", compute)
    return search.found()


def exhaustive(question: Question, compute: ComputeOptions, keep: int) -> Scan:
    scan = Scan(question, keep)
    cores = compute.workers or (10_000 if compute.address else 1)
    if (years := scan.total * scan.words_each // int(cores * WORDS_A_SECOND * YEAR)) >= 1:
        count, wait = (f"{size:,}" if size < 10**40 else f"{Decimal(size):.2e}" for size in (scan.total, years))
        raise InputError(
            f"There are {count} committees, and scanning them all would take {wait} years or more. "
            "Use the branch-and-bound method, which finds the same optimum."
        )
    _run(scan, f"scan-{question.seats}", compute)
    if not scan.histogram:  # the time ran out at once, and some answer is owed
        scan.accept(0, scan.solver(scan.shard(0)))
    return scan


def _run(work: ResumableWork, name: str, compute: ComputeOptions) -> None:
    def tick(workers: str = "") -> bool:
        """Whether to go on."""
        if compute.checkpoint:
            compute.checkpoint.save(name, work, now=False)
        if compute.watcher:
            compute.watcher(work, workers)
        return not work.finished and time.monotonic() < compute.deadline

    if compute.checkpoint:
        compute.checkpoint.resume(name, work)
        compute.checkpoint.save(name, work, now=True)
    try:
        if compute.pooled and tick():
            assert compute.run_on_pool
            compute.run_on_pool(work, compute.workers, compute.address, tick)
        for number in work.open_shards():
            if not tick():
                break
            work.accept(number, work.solver(work.shard(number)))
    finally:
        if compute.checkpoint:
            compute.checkpoint.save(name, work, now=True)
