"""Recognises a workload in a ledger that an earlier release, or an earlier form of its config, wrote."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

from esel.core.calls import Entry, Query, reply_limit
from esel.core.errors import some
from esel.core.hashing import digest
from esel.live.imported import changed_costs, without_stale_known
from esel.live.room import raised_windows, set_aside
from esel.live.served import as_served
from esel.live.versions import on_its_split
from esel.live.workloads.base import AnyWorkload, Workload, own_rows
from esel.live.workloads.candidates import Renderings
from esel.live.workloads.from_config import ConfigWorkload
from esel.live.workloads.renames import stored_names
from esel.models.config.sources import Sources
from esel.models.graders.text import final_answer, has_channels, has_newer_tags
from esel.models.judging.prompts import CHECKING, COMPARING, bare_verdict
from esel.store.ledger import Ledger
from esel.store.ledger_schema import PRESENT_NAMES


def as_stored(ledger: Ledger, workload: AnyWorkload) -> AnyWorkload:
    """The workload, knowing all that the folder has settled about its tasks, models and candidates."""
    if isinstance(workload, ConfigWorkload):
        migrated = _migrated(ledger, workload)
        _record_present_names(ledger, migrated)
        return cast(AnyWorkload, migrated)
    workload = as_served(ledger, workload)
    longest = _overlong_replies(ledger, workload) if workload.has_episodes else {}
    return workload.changed(longest=longest) if longest else workload


def _migrated(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    today = _as_stored(ledger, workload)
    if _is_finished(ledger, today):
        return today
    if workload.project.reread and ledger.ask("SELECT 1 FROM answers WHERE served IS NULL LIMIT 1"):
        project = workload.project.with_earlier_variables()  # as the releases read them, by YAML 1.1
        earlier = _as_stored(ledger, workload.changed(project=project, renderings=Renderings(project)))
        if _is_finished(ledger, earlier):
            return earlier
        changes = some([f"{text} as {value}" for text, value in project.reread.items()], 3)
        warning = (
            f"In vars, an earlier esel read {changes}. They are now read as written, so answers that it bought with "
            "the other values are not used."
        )
        today = today.remembering(warnings=[warning])
    set_aside(ledger, today)
    return today


def _is_finished(ledger: Ledger, workload: Workload) -> bool:
    return any(row.result for row in own_rows(ledger.selections(), workload))


def _as_stored(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    workload = with_stored_sources(on_its_split(ledger, workload), ledger.sources(), _adopted_judges(ledger, workload))
    workload = without_stale_known(ledger, as_served(ledger, workload))
    workload = workload.remembering(renewals=raised_windows(ledger, workload) | changed_costs(ledger, workload))
    return _as_its_selection(ledger, workload.remembering(longest=_overlong_replies(ledger, workload)))


def with_stored_sources(
    workload: ConfigWorkload, stored: Mapping[str, str], adopted: Mapping[str, str]
) -> ConfigWorkload:
    """Filing its answers under an earlier release's hashes, where a ledger has those."""
    hashes = Sources(workload.project.file.numbers, stored, adopted).served_as(workload.hashes.served)
    for each in workload.roster.callers.values():
        hashes.of(each.description)
    return workload.changed(hashes=hashes) if hashes.earlier or hashes.warnings else workload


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


def _overlong_replies(ledger: Ledger, workload: Workload) -> dict[str, int]:
    """Each model's longest reply, if a limit has not kept it short. Its worst case must then allow for more."""
    longest: dict[str, int] = {}
    for queue, sampling, _, source in workload.roster.callers.values() if workload.problem.dollar_cap else ():
        ((tokens,),) = ledger.ask("SELECT coalesce(max(output_tokens), 0) FROM answers WHERE source = ?", (source,))
        limit = 0 if workload.has_episodes else reply_limit(sampling)  # a task may lower it, call by call
        if tokens > max(limit, longest.get(queue, 0)):
            longest[queue] = tokens
    return longest


def _as_its_selection(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    graders = {row.grader for row in ledger.selections()}
    earlier = next((each for each in ("/2", "") if workload.grader_identity + each in graders), None)
    if earlier is not None and workload.grading not in graders and _reads_as_before(ledger, workload, earlier):
        workload = workload.changed(reading=earlier)
    if any(row.job == workload.identity for row in ledger.selections()):
        return workload
    return _on_its_schedule(ledger, _under_its_names(ledger, workload))


def _reads_as_before(ledger: Ledger, workload: ConfigWorkload, reading: str) -> bool:
    """Whether every known and stored answer is still read as it was under this earlier version of `reading`."""
    judge, entries = workload.judge and workload.judge.source, stored_entries(ledger, workload, ledger.answer_count())
    texts = [("", each.text) for each in workload.known.values()] + [(each[0], each[1].answer.text) for each in entries]
    if reading:
        return not any(has_newer_tags(text) for _, text in texts)
    return not any(
        has_channels(text) or (source == judge and text and not bare_verdict(final_answer(text), COMPARING + CHECKING))
        for source, text in texts
    )


def _on_its_schedule(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    """A config that names no schedule is finished if it finished under `rounds`, which was once the default."""
    if "schedule" in workload.config.model_fields_set or workload.problem.time_cap is not None:
        return workload
    jobs = {row.job for row in ledger.selections() if row.result}
    if not jobs or workload.identity in jobs:
        return workload
    in_rounds = workload.with_settings({"schedule": "rounds"})
    return in_rounds if in_rounds.identity in jobs else workload


def _under_its_names(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    first: dict[str, str] = {}
    for source, entry, queries in stored_entries(ledger, workload, ledger.answer_count()):
        if source in workload.candidates.sources:
            for query in queries:
                first.setdefault(workload.problem.candidates[query.row], entry.buyer[0])
    names, models = stored_names(workload.project.pairings, first)
    return workload.changed(memory=replace(workload.memory, names=names), stored_models=models) if names else workload


def _record_present_names(ledger: Ledger, workload: ConfigWorkload) -> None:
    """For `esel answers`, which has only the ledger. An answer stays filed under the name that bought it."""
    before = ledger.pins(PRESENT_NAMES)
    if not (workload.memory.names or before):
        return
    now: dict[str, dict[str, str]] = {}
    for source, entry, queries in stored_entries(ledger, workload, ledger.answer_count()):
        if source in workload.candidates.sources and queries:
            filed, served = entry.buyer[0], [workload.problem.candidates[query.row] for query in queries]
            now.setdefault(source, {})[filed] = filed if filed in served else min(served)
    with ledger.transaction():
        ledger.set_pins(PRESENT_NAMES, {source: before.get(source, {}) | names for source, names in now.items()})


def stored_entries(ledger: Ledger, workload: Workload, baseline: int) -> Iterator[tuple[str, Entry, list[Query]]]:
    for source in workload.sources():
        for entry in ledger.entries(source, baseline):
            yield source, entry, list(workload.served_by(source, entry))
