"""EvalPlus's results. A solution passes `plus` only if it passes the base tests too."""

import re
from pathlib import Path
from typing import Any

from esel.core.inputs.records import as_name
from esel.tables.layout import Reading
from esel.tables.logs.run import EvalRun, LoggedSample, folder_name, metrics_of, read_json, shown

PASSED = {"pass": True, "success": True, "fail": False, "failed": False, "timeout": False, "timed out": False}


def read_results(path: Path, reading: Reading) -> list[EvalRun]:
    log = read_json(path)
    samples = [_sample(as_name(task), each) for task, own in log["eval"].items() for each in _solutions(own)]
    name = re.sub(r"[._-]?eval_results$", "", path.stem)
    model = folder_name(path) if name.removesuffix("-sanitized") in ("", "samples") else name
    return [EvalRun(path, model, "", samples, metrics_of(samples), started=log.get("date", ""))]


def _solutions(results: Any) -> list[dict[str, Any]]:
    """In older versions, a task has a list of statuses for each suite."""
    if isinstance(results, list):
        return results
    plus = results.get("plus") or [[None]] * len(results["base"])
    return [{"base_status": base[0], "plus_status": more[0]} for base, more in zip(results["base"], plus, strict=True)]


def _sample(task: str, solution: dict[str, Any]) -> LoggedSample:
    base, plus = solution["base_status"], solution.get("plus_status")
    if strange := {base, plus} - {*PASSED, None}:
        return LoggedSample(task, {}, unread=dict.fromkeys(("plus", "base"), shown(min(map(str, strange)))))
    scores = {} if plus is None else {"plus": float(PASSED[base] and PASSED[plus])}
    return LoggedSample(task, scores | {"base": float(PASSED[base])}, reply=shown(solution.get("solution")))
