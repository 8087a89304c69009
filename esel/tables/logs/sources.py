"""Tells by content which tool wrote a file, and what in a folder is to be read."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from esel.core.errors import InputError, describe, some
from esel.core.inputs.text import encoding_of
from esel.tables.frames import SUFFIXES
from esel.tables.layout import Reading
from esel.tables.logs import (
    bfcl,
    evalplus,
    helm,
    inspect_ai,
    livebench,
    lm_eval,
    preflib,
    promptfoo,
    swe_bench,
    terminal_bench,
)
from esel.tables.logs.run import EvalRun

HEAD_BYTES = 1 << 18

# The kinds of file. Those in READERS hold runs, and go by these names in messages.
ARCHIVE, INSPECT, PROMPTFOO, HELM = "an Inspect archive", "an Inspect log", "promptfoo's results", "a HELM run"
SAMPLES, TOTALS = "lm-evaluation-harness samples", "lm-evaluation-harness results"
REPORT, SUBMISSION, DETAILS = "a SWE-bench report", "a SWE-bench submission's results", "SWE-bench's results by task"
EVALPLUS, TERMINAL_BENCH = "EvalPlus's results", "Terminal-Bench's results"
BFCL = "BFCL's scores"
PREFLIB, LIVEBENCH, TABLE = "PrefLib", "LiveBench", "table"
READERS: dict[str, Callable[[Path, Reading], list[EvalRun]]] = {
    ARCHIVE: inspect_ai.read_archive,
    INSPECT: inspect_ai.read_log,
    SAMPLES: lm_eval.read_samples,
    TOTALS: lm_eval.read_results,
    HELM: helm.read_folder,
    PROMPTFOO: promptfoo.read_results,
    REPORT: swe_bench.read_report,
    SUBMISSION: swe_bench.read_submission,
    DETAILS: swe_bench.read_details,
    BFCL: bfcl.read_scores,
    EVALPLUS: evalplus.read_results,
    TERMINAL_BENCH: terminal_bench.read_results,
}
# The JSON keys that give each away. They are looked for in a file's opening, so that one cut short is still known.
SIGNATURES = (
    (INSPECT, {"eval", "run_id", "task", "dataset"}),
    (SAMPLES, {"doc_id", "doc", "filtered_resps"}),
    (SAMPLES, {"doc_id", "doc", "target", "arguments"}),
    (TOTALS, {"results", "group_subtasks"}),
    (TOTALS, {"results", "configs", "n-shot"}),
    (HELM, {"adapter_spec", "scenario_spec"}),
    (HELM, {"adapter_spec", "request_states"}),
    (HELM, {"instance_id", "train_trial_index", "stats"}),
    *((PROMPTFOO, {"provider", key}) for key in ("gradingResult", "testPassCount", "promptIdx")),
    (PROMPTFOO, {"evalId", "results"}),
    (LIVEBENCH, {*livebench.COLUMNS, "tstamp"}),
    (TERMINAL_BENCH, {"results", "trial_name", "task_id", "is_resolved"}),
    (REPORT, {"total_instances", "resolved_instances", "unresolved_instances"}),
    (SUBMISSION, {"no_generation", "generated"}),
    (SUBMISSION, {"no_generation", "resolved"}),
    (DETAILS, {"leaderboards", "results"}),
    (EVALPLUS, {"eval", "base_status"}),
    (EVALPLUS, {"eval", "nfiles", "base"}),
)
# The same, where keys alone could be a table's.
OPENINGS = (
    (BFCL, re.compile(r'\{(?=[^{}]*"correct_count")(?=[^{}]*"total_count")\s*"accuracy"')),
    (SUBMISSION, re.compile(r'\{\s*"resolved"\s*:\s*\[\s*"[^"]+__[^"]+-\d+"')),
    (DETAILS, re.compile(r'\{\s*"[^"]+__[^"]+-\d+"\s*:\s*\{[^{}]*"api_calls"')),
)
_KEY = re.compile(r'"([\w-]{1,24})"\s*:')


def kind_of(path: Path) -> str:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot read this file ({error.strerror}).") from None
    if head.startswith(b"PK\3\4"):
        first_member = head[30:]
        return ARCHIVE if suffix == ".eval" or first_member.startswith((b"_journal/", b"header.json")) else TABLE
    text = head.decode(encoding_of(head), errors="replace").lstrip("\ufeff \t\r\n")
    if text.startswith("#") and "NUMBER ALTERNATIVES" in text:
        return PREFLIB
    if text.startswith(("{", "[")):
        keys = set(_KEY.findall(text))
        if kind := next((kind for kind, signature in SIGNATURES if keys >= signature), None):
            return kind
        if kind := next((kind for kind, opening in OPENINGS if opening.match(text)), None):
            return kind
    # Too little is left to go by, or it is a part of a log that has no marks of its own.
    if path.name in helm.FILES and (path.parent / helm.FILES[0]).exists():
        return HELM
    if lm_eval.is_named_as_samples(path):
        return SAMPLES
    return ARCHIVE if suffix == ".eval" else PREFLIB if suffix[1:] in preflib.TYPES else TABLE


def find_sources(paths: Sequence[Path], reading: Reading, notes: list[str]) -> dict[Path, str]:
    """Each thing to read, once, with its kind."""
    found: dict[Path, tuple[Path, str]] = {}
    for given in paths:
        for path, kind in _in_folder(given, notes) if given.is_dir() else [(given, kind_of(given))]:
            if reading.names_columns and kind in (SAMPLES, PROMPTFOO, LIVEBENCH) and path.suffix == ".jsonl":
                kind = TABLE  # the user has said how to read its lines
            source = path.parent if kind == HELM else path
            found.setdefault(source.resolve(), (source, kind))
            for samples in lm_eval.samples_beside(path) if kind == TOTALS else ():
                found.setdefault(samples.resolve(), (samples, SAMPLES))
    return dict(found.values())


def _in_folder(folder: Path, notes: list[str]) -> list[tuple[Path, str]]:
    """Its logs, at any depth; or, if it has none, its tables."""
    files = _files_under(folder)
    kinds = {path: kind_of(path) for path in files if path.is_file()}
    logs = {path: kind for path, kind in kinds.items() if kind != TABLE and not _is_index(path, kind)}
    # Inspect leaves NAME.shards beside the log that it merged them into.
    merged = {path.with_suffix(".shards") for path in logs}
    logs = {path: kind for path, kind in logs.items() if merged.isdisjoint(path.parents)}
    if not logs and _is_ours(folder):
        raise InputError(f"{folder}: this is a run folder, for `esel report` and `esel export`. Give tables or logs.")
    taken = logs or {path: TABLE for path in kinds if path.suffix.lower() in SUFFIXES and path.suffix.lower() != ".txt"}
    if not taken:
        raise InputError(f"{folder}: this folder holds no logs or tables that esel reads. See docs/tables.md.")
    beside = {bfcl.results_beside(path) for path, kind in taken.items() if kind == BFCL}
    if others := [
        str(path.relative_to(folder)) for path in files if path not in taken and path.absolute() not in beside
    ]:
        notes.append(f"{folder}: {len(others):,} of its {len(files):,} files were not read: {some(others)}.")
    return list(taken.items())


def _files_under(folder: Path) -> list[Path]:
    """Links are followed, but never back up, nor to a folder that has been seen."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot read this folder ({error.strerror}).")

    files, seen = [], set(folder.resolve().parents)
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        wanted = (name for name in folders if not (name.startswith(".") or _is_ours(Path(parent, name))))
        folders[:] = sorted(wanted, key=lambda name: (Path(parent, name).is_symlink(), name))  # not `latest` first
        files += [Path(parent, name) for name in sorted(names) if not name.startswith((".", "~$"))]
    return files


def _is_ours(folder: Path) -> bool:
    """A run folder, such as one that `--out` put among the inputs."""
    return (folder / "results").is_dir() and any((folder / name).exists() for name in ("result.json", "audit.json"))


def _is_index(path: Path, kind: str) -> bool:
    """`inspect eval-set` and `helm-summarize` repeat every run's header in files of their own."""
    return path.name in inspect_ai.INDEXES if kind == INSPECT else kind == HELM and path.name not in helm.FILES


def read_runs(path: Path, kind: str, reading: Reading) -> list[EvalRun]:
    try:
        runs = READERS[kind](path, reading)
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else describe(error)
        raise InputError(f"{path}: this looks like {kind}, but is not laid out as expected ({cause}).") from None
    if not runs and kind != TOTALS:
        raise InputError(f"{path}: this looks like {kind}, but holds no results.")
    return runs
