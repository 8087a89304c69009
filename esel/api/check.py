"""`esel check`: a run in a new folder under `checks/`, so that every reply is fresh and its budget is its own."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from esel.api.check_tasks import check_workload, gather
from esel.api.run import finished_run, read_budget
from esel.core.budget import Budget, Duration
from esel.core.errors import InputError
from esel.core.files import claim, replace_text
from esel.core.hashing import digest
from esel.core.result import Recheck
from esel.core.terminal import StatusLine
from esel.models.config.stored import LACKING, read_stored_config, stored_config_path
from esel.selection.policy.verdict import promised_lead
from esel.selection.promise import Promise
from esel.store.ledger import Ledger, ledger_path
from esel.store.runs import FinishedRun, open_run

CHECK_VERSION = 1
RESUMED_WITHIN = 6 * 3600  # seconds; the replies of a check that was cut short longer ago are no longer fresh
MOVED = 0.15  # of the requests, from one route to another, before that is worth a note


def check_folder(path: Path, log: Path | None, budget: str, address: str | None) -> dict[str, Any]:
    """Returns what the check's `check.json` holds."""
    run, cap = open_run(path), _budget(budget)
    result, stored = run.result, stored_config_path(run.details_file)
    if not (result.policy and (measured := result.against_baseline)):
        lack = "no held-out task checked it" if result.policy else "it is a committee, and not a policy"
        raise InputError(f"{path}: it made no promise, since {lack}. Choose with objective: cost or accuracy.")
    if not stored.exists():
        raise InputError(
            f"{path}: it was not chosen from a config with its own tasks and prompts, so it does not say how to ask "
            "and grade its members."
        )
    setup = read_stored_config(stored)
    if LACKING in repr(setup.config):
        raise InputError(
            f"{path}: it does not keep the config's keys, and the config has moved or changed. Put it back."
        )
    with claim(checks := run.folder / "checks", ()):
        number, folder = _next(checks, policy := digest(asdict(result.policy))[:12])
        material = gather(run, setup, log, cap, number)
        for note in material.notes:
            StatusLine().note(note)
        floor = promised_lead(measured, result.tolerance)
        promise = Promise(result.policy, material.baseline, floor, material.scores, number)
        checked = finished_run(check_workload(setup, material, promise, budget, folder), folder, address)
        assert checked.recheck
        found = {
            "format_version": CHECK_VERSION,
            "policy": policy,
            "number": number,
            **asdict(checked.recheck),
            "baseline": measured.committee[0],
            "calls": checked.calls.spent if checked.calls else 0,
            "dollars": checked.dollars.spent if checked.dollars else None,
            "notes": [*material.notes, *_notes(run, folder, checked.recheck), *checked.warnings],
            "folder": str(folder),
        }
        replace_text(folder / "check.json", json.dumps(found, indent=2, ensure_ascii=False) + "\n")
    return found


def _budget(text: str) -> Budget:
    budget = read_budget(text)
    if budget.is_share or isinstance(budget, Duration) or not budget.amount:
        raise InputError("--budget: give a number of calls (1000), or dollars ('$2'), above 0.")
    return budget


def _next(checks: Path, policy: str) -> tuple[int, Path]:
    """This check's number among the policy's, and its folder. One that was just cut short is taken up again."""
    folders = sorted(checks.glob(f"{policy}-[0-9]*"), key=lambda each: (len(each.name), each.name))
    number = 1 + sum((each / "check.json").exists() for each in folders)
    if (
        folders
        and not (folders[-1] / "check.json").exists()
        and time.time() - folders[-1].stat().st_mtime < RESUMED_WITHIN
    ):
        return number, folders[-1]
    return number, checks / f"{policy}-{1 + int(folders[-1].name.rpartition('-')[2]) if folders else 1:03}"


def _notes(run: FinishedRun, folder: Path, found: Recheck) -> Iterator[str]:
    """What has plainly changed, whatever the verdict."""
    then, now = _served(run.folder), _served(folder)
    for name in sorted(then.keys() & now.keys()):
        if now[name] != then[name]:
            yield f"{name} now answers as {now[name]}, and it was measured as {then[name]}."
    if found.traffic and found.traffic.tasks:
        for route, measured, share in zip(
            run.result.policy.routes if run.result.policy else (), run.result.routes, found.traffic.shares, strict=False
        ):
            if share - measured.share >= MOVED:
                yield f"{share:.0%} of requests now go first to {route.members[0]}, up from {measured.share:.0%}."


def _served(folder: Path) -> Mapping[str, str]:
    """The model that each candidate's endpoint last said was answering."""
    with closing(Ledger.snapshot(ledger_path(folder))) as ledger:
        return dict(ledger.ask("SELECT candidate, served FROM answers WHERE served IS NOT NULL ORDER BY id"))
