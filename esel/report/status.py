"""`esel status`: where a run folder stands. It writes nothing, and holds the ledger for only a few small queries."""

import json
import time
from contextlib import closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from esel.core.budget import as_dollars
from esel.core.files import claimed_since, lock_path
from esel.core.redaction import Redactor
from esel.core.result import Result, parse_result
from esel.live.status_file import STATUS_VERSION
from esel.store.ledger import Ledger, ledger_path
from esel.store.liveness import running_since, status_path
from esel.store.runs import open_run, require_folder

NOTHING_YET: dict[str, Any] = {
    "stage": None,
    "contenders": None,
    "seconds_left": None,
    "leaders": [],
    "errors": [],
    "unknown": 0,
    "activity": [],
    "warnings": [],
    "stopped_by": None,
    "gpu_seconds": None,
}


def read_status(folder: Path) -> dict[str, Any]:
    """The object that `--json` prints. `docs/report.md` describes its fields."""
    require_folder(folder)
    since, has_ledger = running_since(folder), ledger_path(folder).exists()
    with closing(Ledger.reader(ledger_path(folder))) as ledger:
        rows, usage, answers = ledger.selections(), ledger.usage(), ledger.answer_count()
    result = parse_result(rows[-1].result) if rows and rows[-1].result else None
    if result and result.file_stem == "challenge":  # it left the folder's committee as it was
        result = replace(open_run(folder).result, calls=result.calls, dollars=result.dollars)
    has_result = any((folder / name).exists() for name in ("result.json", "audit.json"))
    if not (has_ledger or since) and (has_result or not lock_path(folder).exists()):
        result = open_run(folder).result  # chosen from recorded results, unless this is no run folder at all
    if result and not claimed_since(folder):  # the ledger is the surer, and a release's last news does not say so
        since = None
    state = "running" if since else "finished" if result else "stopped"
    told = _told(folder, since)
    status = {"state": state, **{key: told.get(key, default) for key, default in NOTHING_YET.items()}}
    priced = [each.money for each in usage.values() if each.money is not None]
    status |= {
        "seconds_ago": round(max(0, time.time() - told["written_at"]), 1) if told else None,
        "calls": {"spent": sum(row.spent for row in rows), "cap": told.get("cap")},
        "dollars": {"spent": as_dollars(sum(priced)), "cap": (told.get("dollars") or {}).get("cap")}
        if priced
        else None,
        "gpu_hours": round(sum(each.gpu_seconds for each in usage.values()) / 3600, 6),
        "answers": answers,
        "holdout": None,
    }
    if since:
        return status | {"stage": status["stage"] or "starting", "stopped_by": None}
    status |= {"seconds_left": None, "activity": []}
    return status | _of_result(result, status) if result else status


def _told(folder: Path, since: float | None) -> dict[str, Any]:
    """What the run last wrote of itself. A run that has only just begun has not yet replaced an earlier one's."""
    with suppress(OSError, ValueError, LookupError, TypeError), status_path(folder).open("rb") as file:
        told: dict[str, Any] = Redactor().data(json.load(file))
        if told["format_version"] == STATUS_VERSION and told["written_at"] >= (since or 0):
            return told
    return {}


def _of_result(result: Result, status: dict[str, Any]) -> dict[str, Any]:
    records = {record.name: record for record in result.candidates}
    leaders = [
        {"name": member.name, "answered": record and record.answered, "solved": record and record.solved}
        for member in result.members
        for record in [records.get(member.name)]
    ]
    if result.feedback == "pairwise":
        leaders = [each | {"solved": None} for each in leaders]
    return {
        "stage": None,
        "contenders": None,
        "stopped_by": None,
        "leaders": leaders,
        "warnings": Redactor().data(result.warnings),
        "holdout": result.holdout and asdict(result.holdout),
        "calls": status["calls"] | {"cap": result.calls and result.calls.cap},
        "dollars": status["dollars"] and status["dollars"] | {"cap": result.dollars and result.dollars.cap},
    }
