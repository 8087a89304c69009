"""Recognises a workload in a ledger that an earlier release, or an earlier form of its config, wrote."""

from collections.abc import Iterator

from esel.calls import Entry, Query
from esel.ledger import Ledger
from esel.live.versions import on_its_split
from esel.workloads.base import Workload
from esel.workloads.from_config import ConfigWorkload


def as_stored(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    """The workload, knowing the hashes and the names that the ledger first had for its candidates."""
    workload = on_its_split(ledger, workload).with_stored_sources(ledger.sources())
    graders = {row.grader for row in ledger.selections()}
    if workload.grader_identity in graders and workload.grading not in graders:
        entries = stored_entries(ledger, workload, ledger.answer_count())
        workload = workload.with_earlier_reading((source, entry.answer) for source, entry, _ in entries)
    if any(row.job == workload.identity for row in ledger.selections()):
        return workload
    return _on_its_schedule(ledger, _under_its_names(ledger, workload))


def _on_its_schedule(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    """A config that names no schedule is finished if it finished under `rounds`, which was once the default."""
    if "schedule" in workload.config.model_fields_set or workload.problem.time_cap is not None:
        return workload
    jobs = {row.job for row in ledger.selections() if row.result}
    if not jobs or workload.identity in jobs:
        return workload
    in_rounds = workload.scheduled("rounds")
    return in_rounds if in_rounds.identity in jobs else workload


def _under_its_names(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    first: dict[str, str] = {}
    for source, entry, queries in stored_entries(ledger, workload, ledger.answer_count()):
        if source in workload.candidates.sources:
            for query in queries:
                first.setdefault(workload.problem.candidates[query.row], entry.buyer[0])
    return workload.with_stored_names(first)


def stored_entries(ledger: Ledger, workload: Workload, baseline: int) -> Iterator[tuple[str, Entry, list[Query]]]:
    for source in workload.sources():
        for entry in ledger.entries(source, baseline):
            yield source, entry, list(workload.served_by(source, entry))
