"""Opens a finished run for sharing. It only reads, so it is safe on an old folder and beside a run in progress."""

import json
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from esel.core.errors import InputError
from esel.core.inputs.text import read_text
from esel.core.redaction import Redactor, seemingly_masked
from esel.core.result import RESULT_VERSION, Result, parse_result
from esel.store.details import DETAILS_VERSION, Deployment, Details, details_path
from esel.store.ledger import Ledger, ledger_path
from esel.store.liveness import running_since

CONTRADICTED = "The held-out check contradicts this result, so it is not fit to ship."
NO_DETAILS = (
    "This folder holds no details for this result, so prompts, sample tasks, votes and cascades are left out. "
    "Run the command that made it again to add them; a finished run makes no calls."
)


@dataclass(frozen=True)
class FinishedRun:
    """No part of it holds an API key."""

    folder: Path
    result: Result
    details: Details | None
    deployments: list[Deployment]
    details_file: Path  # whether or not it exists

    @property
    def notes(self) -> list[str]:
        return self.details.notes if self.details else [NO_DETAILS]

    @property
    def masked(self) -> list[str]:
        """The deployments from whose settings a key was left out."""
        if self.details and self.details.masked is not None:
            return self.details.masked
        return [each.name for each in self.deployments if seemingly_masked(each.model_dump(exclude={"example"}))]

    def holds(self, path: Path) -> bool:
        """Whether a file is in the run folder, and so is its owner's alone."""
        return path.resolve().is_relative_to(self.folder.resolve())


def require_folder(path: Path) -> None:
    if not path.is_dir():
        raise InputError(f"{path}: there is no such run folder. Give the one that --out named, or runs/NAME.")


def open_run(path: Path) -> FinishedRun:
    """`path` is a run folder, or one of its result files."""
    if not path.is_file():
        require_folder(path)
    else:
        in_archive = path.resolve().parent.name == "results" and path.name not in ("result.json", "audit.json")
        return run_of(path.resolve().parents[1] if in_archive else path.parent, read_text(path), path)
    for file in (path / "result.json", path / "audit.json"):
        if file.exists():
            return run_of(path, read_text(file), file)
    if running_since(path):
        raise InputError(f"{path}: this run is still running, and has no result yet. To follow it: esel status {path}")
    if not (ledger := ledger_path(path)).exists():
        raise InputError(f"{path}: this is not a run folder, since it holds no result.json, audit.json or ledger.")
    results = _ask(ledger, "SELECT result FROM selections WHERE result IS NOT NULL ORDER BY id DESC LIMIT 1")
    if not results:
        raise InputError(f"{path}: this run has not finished. Run the same command again to resume it.")
    return run_of(path, results[0][0], ledger)


def run_of(folder: Path, text: str, place: Path) -> FinishedRun:
    """The run whose result is this JSON text, from `place`."""
    stored = _versioned(text, place, RESULT_VERSION)
    details = _details(file := details_path(folder, stored))
    redactor = Redactor(each.api_key_env for each in (details.deployments if details else ()))
    try:
        result = parse_result(json.dumps(redactor.data(stored)))
    except ValidationError as error:
        raise InputError(f"{place}: this is not a result of esel's ({_first_fault(error)}).") from None
    if not result.members:
        raise InputError(f"{place}: this is not a result of esel's (it has no members).")
    if details:
        return FinishedRun(folder, result, details, details.deployments, file)
    names = dict.fromkeys([*(member.name for member in result.members), *(result.union or ())])
    return FinishedRun(
        folder, result, None, [_from_ledger(ledger_path(folder), name, redactor) for name in names], file
    )


def _details(path: Path) -> Details | None:
    if not path.exists():
        return None
    fix = "Delete it, or run the command that made it again."
    try:
        return Details.model_validate(_versioned(read_text(path), path, DETAILS_VERSION, fix))
    except ValidationError as error:
        raise InputError(f"{path}: this file is damaged ({_first_fault(error)}). {fix}") from None


def _versioned(text: str, place: Path, newest: int, fix: str = "") -> dict[str, Any]:
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: this is not valid JSON ({error}). {fix}".strip()) from None
    if not isinstance(stored, dict):
        raise InputError(f"{place}: esel did not write this file, which should hold one JSON object.")
    if isinstance(version := stored.get("format_version"), int) and version > newest:
        raise InputError(f"{place}: its format, version {version}, needs a newer esel.")
    return stored


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    return f"{'.'.join(map(str, fault['loc']))}: {fault['msg'].lower()}"


def _ask(ledger: Path, query: str, values: Sequence[object] = ()) -> list[Any]:
    with closing(Ledger(ledger, read_only=True)) as reader:
        return reader.ask(query, values)


def _from_ledger(ledger: Path, name: str, redactor: Redactor) -> Deployment:
    """The model and sampling settings, unless the name has stood for several. A ledger holds no templates."""
    query = "SELECT description FROM sources WHERE source IN (SELECT source FROM answers WHERE candidate = ?)"
    with suppress(InputError, ValueError):
        ((description,),) = _ask(ledger, query, (name,))
        return Deployment.model_validate({**redactor.data(json.loads(description)), "name": name})
    return Deployment(name=name)
