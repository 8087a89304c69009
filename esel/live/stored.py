"""Recognises a workload in a ledger that an earlier release, or an earlier form of its config, wrote."""

from collections.abc import Iterator

from esel.core.calls import Entry, Query, reply_limit
from esel.core.hashing import digest
from esel.live.imported import changed_costs, without_stale_known
from esel.live.room import raised_windows, set_aside
from esel.live.served import as_served
from esel.live.versions import on_its_split
from esel.live.workloads.base import Workload
from esel.live.workloads.from_config import ConfigWorkload
from esel.store.ledger import Ledger


def as_stored(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    """The workload, knowing all that the folder has settled about its tasks, models and candidates."""
    today = _as_stored(ledger, workload)
    if _is_finished(ledger, today):
        return today
    if workload.project.reread and ledger.ask("SELECT 1 FROM answers WHERE served IS NULL LIMIT 1"):
        if _is_finished(ledger, earlier := _as_stored(ledger, workload.with_earlier_variables())):
            return earlier
        today = today.warning_of_variables()
    set_aside(ledger, today)
    return today


def _is_finished(ledger: Ledger, workload: Workload) -> bool:
    return any(
        row.result for row in ledger.selections() if (row.job, row.grader) == (workload.identity, workload.grading)
    )


def _as_stored(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    workload = on_its_split(ledger, workload).with_stored_sources(ledger.sources(), _adopted_judges(ledger, workload))
    workload = without_stale_known(ledger, as_served(ledger, workload))
    workload = workload.renewed(raised_windows(ledger, workload) | changed_costs(ledger, workload))
    return _as_its_selection(ledger, workload.having_seen(_overlong_replies(ledger, workload)))


def _adopted_judges(ledger: Ledger, workload: ConfigWorkload) -> dict[str, str]:
    """A release knew a function by its own file alone. Its verdicts go with the imports that it is next run with."""
    adopted: dict[str, str] = ledger.pins("judge")
    description = workload.judge.description if workload.judge else {}
    own, _, imports = str(description.get("file")).partition("+")
    if imports and (released := digest({**description, "file": own})) in ledger.sources().keys() - adopted.keys():
        adopted[released] = digest(description)
        with ledger.transaction():
            ledger.set_pins("judge", adopted)
    return adopted


def _overlong_replies(ledger: Ledger, workload: ConfigWorkload) -> dict[str, int]:
    """Each model's longest reply, if a limit has not kept it short. Its worst case must then allow for more."""
    longest: dict[str, int] = {}
    for source, rows in workload.candidates.sources.items() if workload.problem.dollar_cap is not None else ():
        candidate = workload.candidates[rows[0]]
        ((tokens,),) = ledger.ask("SELECT coalesce(max(output_tokens), 0) FROM answers WHERE source = ?", (source,))
        if tokens > max(reply_limit(candidate.sampling), longest.get(candidate.model, 0)):
            longest[candidate.model] = tokens
    return longest


def _as_its_selection(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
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
