"""The Berkeley Function Calling Leaderboard. A score file lists only failures, and its result file every task."""

import re
from pathlib import Path
from typing import Any

from esel.core.errors import InputError
from esel.core.inputs.records import as_name, json_values
from esel.core.inputs.text import read_text
from esel.tables.layout import Reading
from esel.tables.logs.run import EvalRun, LoggedSample, shown, tokens_in

METRIC = "valid"


def _lines(path: Path) -> list[Any]:
    return [value for _, value in json_values(path, read_text(path), unique_keys=False)]


def _top(path: Path) -> Path:
    """The folder that holds one for each model."""
    parents = path.absolute().parents
    return next((up for up in parents if up.name.startswith("score")), parents[min(1, len(parents) - 1)])


def results_beside(path: Path) -> Path | None:
    """score/MODEL/X_score.json goes with result/MODEL/X_result.json, whose name once had a prefix."""
    top, name = _top(path), re.sub(r"_score$", "_result", path.stem) + path.suffix
    folder = (
        top.with_name(top.name.replace("score", "result", 1)) / path.absolute().parent.relative_to(top)
        if top.name
        else top
    )
    found = (each / own for each in (folder, path.parent) for own in (name, f"gorilla_openfunctions_v1_test_{name}"))
    return next((each for each in found if each.is_file() and not each.samefile(path)), None)


def read_scores(path: Path, reading: Reading) -> list[EvalRun]:
    summary, *failures = _lines(path)
    if not (results := results_beside(path)):
        raise InputError(
            f"{path}: this lists only the failures. Keep the `result` folder beside `score`, to name the other tasks."
        )
    rows = _lines(results)
    ids = [as_name(row.get("id", number)) for number, row in enumerate(rows, 1)]
    # Early versions name a failure by its line in the result file.
    failed = {
        ids[each["id"] - 1] if isinstance(each["id"], int) and as_name(each["id"]) not in ids else as_name(each["id"])
        for each in failures
        if not each.get(METRIC)
    }
    if (len(ids), len(set(ids) - failed)) != (summary["total_count"], summary["correct_count"]):
        raise InputError(
            f"{path}: its counts are not those of {results}, so the two are not of one run. Score that run again."
        )
    samples = [
        LoggedSample(
            task,
            {METRIC: float(task not in failed)},
            reply=shown(row.get("result")),
            tokens=tokens_in([row], "input_token_count", "output_token_count"),
        )
        for task, row in zip(ids, rows, strict=True)
    ]
    model = path.absolute().relative_to(_top(path)).parts[0]
    category = re.sub(r"^BFCL_v\d+_|_score$", "", path.stem)
    return [EvalRun(path, model, category, samples, [METRIC])]
