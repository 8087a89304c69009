"""SWE-bench: the harness's reports, a leaderboard submission's results, and the leaderboard's own file."""

from pathlib import Path
from typing import Any

from esel.core.errors import InputError, suggest
from esel.core.inputs.records import as_name
from esel.tables.layout import Reading
from esel.tables.logs.run import EvalRun, LoggedSample, folder_name, number, numbers, read_json

METRIC = "resolved"


def read_report(path: Path, reading: Reading) -> list[EvalRun]:
    """The harness names it MODEL.RUN.json. An empty patch is a miss, and a broken environment is unknown.

    `error_ids` also holds patches that do not apply or that hang. Only a report that lists its own failures apart
    lets those count as the misses that they are.
    """
    report = read_json(path)
    errors = report.get("error_ids") or ()
    outcomes: dict[str, float | None] = dict.fromkeys(errors, 0.0)
    outcomes |= dict.fromkeys([*(report.get("empty_patch_ids") or ()), *report["unresolved_ids"]], 0.0)
    outcomes |= dict.fromkeys(report.get("infra_failure_ids", set(errors) - set(report["unresolved_ids"])) or ())
    outcomes |= dict.fromkeys(report["resolved_ids"], 1.0)
    samples = [LoggedSample(as_name(task), numbers({METRIC: outcomes[task]})) for task in sorted(outcomes)]
    model = folder_name(path) if path.stem in ("report", "results") else path.stem.rpartition(".")[0] or path.stem
    return [_run(path, model, samples)]


def read_submission(path: Path, reading: Reading) -> list[EvalRun]:
    """SUBMISSION/results/results.json lists what was resolved, and only some of what was not."""
    results = read_json(path)
    listed = {task for tasks in results.values() if isinstance(tasks, list) for task in tasks}
    resolved = set(results["resolved"])
    samples = [LoggedSample(as_name(task), {METRIC: float(task in resolved)}) for task in sorted(listed)]
    run = _run(path, folder_name(path) if path.stem == "results" else path.stem, samples)
    run.metrics = [METRIC]  # even if it resolved nothing
    above = path.absolute().parts[-5:]
    run.lists_only_some = above[1] if above[0] == "evaluation" and len(above) == 5 else ""
    return [run]


def read_details(path: Path, reading: Reading) -> list[EvalRun]:
    """A submission's per_instance_details.json, or leaderboards.json, which holds those of many."""
    content = read_json(path)
    if "leaderboards" not in content:
        return [_run(path, folder_name(path), _detailed(content))]
    boards = {board["name"]: board["results"] for board in content["leaderboards"]}
    usable = [name for name, entries in boards.items() if any(each.get("per_instance_details") for each in entries)]
    if not usable:
        raise InputError(f"{path}: no entry has per_instance_details, so there are only totals.")
    if (board := reading.filter or usable[0]) not in usable:
        raise InputError(f"{path}: there is no board {board!r} with results for each task. {suggest(board, usable)}")
    runs = []
    for entry in boards[board]:
        run = _run(
            path, entry.get("folder") or entry["name"], _detailed(entry.get("per_instance_details") or {}, board)
        )
        run.filters, run.why_unscored = usable, "the entry has only a total"
        if (share := number(entry.get("resolved"))) is not None and run.samples:
            found = sum(sample.scores.get(METRIC, 0) for sample in run.samples) / len(run.samples)
            run.headlines[METRIC, board] = found if abs(found - share / 100) < 0.001 else share / 100  # it is rounded
        runs.append(run)
    return runs


def _detailed(details: dict[str, Any], board: str = "") -> list[LoggedSample]:
    return [
        LoggedSample(as_name(task), numbers({METRIC: each["resolved"]}), filter=board, cost=number(each.get("cost")))
        for task, each in details.items()
    ]


def _run(path: Path, model: str, samples: list[LoggedSample]) -> EvalRun:
    return EvalRun(path, model, "", samples, [METRIC] if any(sample.scores for sample in samples) else [])
