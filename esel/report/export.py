"""`esel export`: the committee as JSON, as a LiteLLM config, and as tables."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from esel.core.errors import RunStopped
from esel.core.files import replace_text, require_replaceable
from esel.core.inputs.masking import MASK
from esel.core.ownership import is_replaceable, sealed
from esel.report.decision import reservation
from esel.report.litellm import address_variables, proxy_config
from esel.report.quoting import unquoted
from esel.report.workbook import Sheet, write_workbook
from esel.selection.policy.verdict import with_verdict
from esel.store.runs import FinishedRun

EXPORT_VERSION = 1
SUMMARY = ("committee", "feedback", "method", "value", "holdout", "lottery", "objective", "policy", "switch")
LISTS = ("audits", "groups", "rivals", "lottery", "tradeoffs", "candidates", "models")


def export(run: FinishedRun, folder: Path, *, quote: bool = False) -> dict[str, Any]:
    """Write the files. Returns what `committee.json` holds, and their paths."""
    run = replace(run, result=with_verdict(run.result))
    run, private = run if quote else unquoted(run), run.holds(folder)
    result, served = run.result.to_dict(), run.details.serving if run.details else None
    callable_ = all(each.backend for each in run.deployments)
    committee = {
        "format_version": EXPORT_VERSION,
        **{key: result[key] for key in SUMMARY},
        "verdict": run.result.verdict,
        "members": [each.model_dump() for each in run.deployments],
        "serving": served and served.model_dump(),
        "basis": run.details.basis.model_dump() if run.details else None,
        "notes": _notes(run, callable_),
    }
    files = {"json": folder / "committee.json", "litellm": folder / "litellm.yaml", "tables": folder / "tables.xlsx"}
    require_replaceable(*(path for kind, path in files.items() if callable_ or kind != "litellm"))
    replace_text(files["json"], json.dumps(committee, indent=2, ensure_ascii=False) + "\n", private=private)
    write_workbook(files["tables"], _sheets(run, result), private=private)
    if callable_:
        replace_text(files["litellm"], sealed(proxy_config(run.deployments)), private=private)
    else:
        _remove_stale(files.pop("litellm"))
    return {**committee, "files": {kind: str(path) for kind, path in files.items()}}


def _remove_stale(path: Path) -> None:
    """An earlier export's config would name another committee. One that esel did not write stays."""
    try:
        if path.is_file() and is_replaceable(path):
            path.unlink()
    except OSError as error:
        raise RunStopped(f"{path}: cannot remove this earlier export ({error.strerror}).") from None


def _notes(run: FinishedRun, callable_: bool) -> list[str]:
    notes = [] if run.details else run.notes
    if label := reservation(run.result):
        notes.insert(0, f"This result is {label.lower()}. The report says why.")
    if not callable_:
        return [
            *notes,
            "This run records too little of how to call its members, so there is no LiteLLM config.",
        ]
    if run.result.policy and len(run.result.members) > 1:
        notes.append("litellm.yaml offers each member alone. To use the whole policy, run esel serve.")
    if run.details is None:
        notes.append("The ledger names no keys: set api_key in litellm.yaml where an endpoint needs one.")
    models = {each.name: each.model for each in run.deployments}
    for variable, model in {
        variable: models[name] for name, variable in address_variables(run.deployments).items()
    }.items():
        notes.append(f"Serve {model} with its revision, engine and chat_template, and put its address in {variable}.")
    notes += (f"A key in the settings of {name} was replaced by {MASK}. Put it back yourself." for name in run.masked)
    return notes


def _sheets(run: FinishedRun, result: dict[str, Any]) -> dict[str, Sheet]:
    seats = {member["name"]: member for member in result["members"]}
    members = [
        {
            **dict.fromkeys(result["members"][0]),
            **seats.get(each.name, {}),
            **each.model_dump(include={"name", "backend", "model", "revision", "base_url"}),
            **{part: (each.prompt or {}).get(part) for part in ("system", "user", "messages")},
            "sampling": json.dumps(each.sampling, ensure_ascii=False) if each.sampling else None,
        }
        for each in run.deployments
    ]
    samples = [
        {
            **sample.model_dump(exclude={"replies"}),
            "candidate": reply.name,
            "verdict": reply.verdict,
            "reply": reply.text,
        }
        for sample in (run.details.samples if run.details else ())
        for reply in sample.replies
    ]
    lists = {key: [_flat(row) for row in result.get(key) or ()] for key in LISTS}
    return {"members": members, **lists, "samples": samples}


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    cells = {key: ", ".join(map(str, value)) if isinstance(value, list) else value for key, value in row.items()}
    if interval := row.get("interval"):
        del cells["interval"]
        cells["from"], cells["to"] = interval
    return cells
