"""What the commands on recorded results do with their flags."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from esel.api.outputs import write_result
from esel.core.errors import InputError, suggest
from esel.core.files import claim
from esel.core.inputs.names import canonical_name
from esel.core.inputs.validation import validate
from esel.core.result import Optimum, Result, parse_result
from esel.core.settings import POLICY_GOALS, Settings, for_audit
from esel.core.terminal import StatusLine
from esel.selection.previous import Previous
from esel.selection.problem import eligible
from esel.selection.results.switching import without_previous
from esel.tables.arrays import checked_scores
from esel.tables.battles_to_scores import rankings_for_optimum
from esel.tables.layout import Reading
from esel.tables.logs.sources import find_sources
from esel.tables.read import read_recorded, read_table
from esel.tables.replay import misaligned_in, prepare, select_on
from esel.tables.table import Table
from esel.tables.write import WRITERS, write_long


def read(
    paths: Sequence[Path], flags: dict[str, Any], pool: dict[str, Any] | None = None, feedback: str | None = None
) -> Table:
    """The table in these files, without the candidates that the `pool`'s flags exclude."""
    if feedback in ("pairwise", "score"):  # which take a cell's mean as it is
        flags = {"trials": "mean", **flags}

    def narrow(whole: Table) -> Table:
        if not (excluded := _names(pool or {}, "exclude", whole)):
            return whole
        eligible(whole.candidates, 1, _names(pool or {}, "include", whole), excluded)
        return whole.excluding([name for name in excluded if name != flags.get("against")])

    return _noted(read_table(paths, validate(Reading, flags, flags=True), narrow))


def _noted(table: Table) -> Table:
    display = StatusLine()
    for note in table.notes:
        display.note(note)
    return table


def split_names(text: str, candidates: Sequence[str]) -> list[str]:
    """Names with commas between them. A candidate's own name may hold commas too."""
    parts, known, names = text.split(","), set(candidates), []
    while parts:
        size = next((size for size in range(len(parts), 1, -1) if canonical_name(",".join(parts[:size])) in known), 1)
        names.append(canonical_name(",".join(parts[:size])))
        parts = parts[size:]
    return names


def _names(flags: dict[str, Any], key: str, table: Table) -> list[str]:
    return [name for text in flags.get(key, ()) for name in split_names(text, table.candidates)]


def _with_names(flags: dict[str, Any], table: Table) -> dict[str, Any]:
    """The flags as settings, with their lists of names split. The excluded have already left the table."""
    values = flags | {"include": _names(flags, "include", table), "exclude": []}
    if weights := flags.get("rival_weights"):
        if not re.fullmatch(r".+=[^=,]+", weights):
            raise InputError("--rival-weights: write NAME=WEIGHT, with commas between.")
        values["rival_weights"] = {
            name.strip(): weight for name, weight in re.findall(r"(.+?)=([^=,]+)(?:,|$)", weights)
        }
    if texts := values.pop("cost", None):
        values["costs"] = _costs(texts, flags, table)
    return values


def _costs(texts: Sequence[str], flags: dict[str, Any], table: Table) -> dict[str, float]:
    """The `costs` setting, from `--cost`. Those that it does not name keep the table's costs."""
    stated: dict[str, float] = {}
    for text in texts:
        if not (found := re.fullmatch(r"\s*(.+?)\s*=\s*\$?((?:\d+\.?\d*|\.\d+)(?:[eE]-?\d{1,2})?)\s*", text)):
            raise InputError(f"--cost: write NAME=DOLLARS, such as small=0.002, and not {text!r}.")
        if found[1] in stated:
            raise InputError(f"--cost: {found[1]!r} is named twice. Name each once.")
        stated[found[1]] = float(found[2])
    excluded = {name for text in flags.get("exclude", ()) for name in split_names(text, list(stated))}
    if unknown := sorted(stated.keys() - excluded - set(table.candidates)):
        raise InputError(f"--cost: there is no candidate {unknown[0]!r}. {suggest(unknown[0], table.candidates)}")
    means = table.mean_costs()
    recorded = {} if means is None else dict(zip(table.candidates, means.tolist(), strict=True))
    recorded = {name: cost for name, cost in recorded.items() if cost >= 0}
    if lacking := [name for name in table.candidates if name not in {*stated, *recorded, *excluded}]:
        raise InputError(f"--cost: {lacking[0]!r} has no cost. Give one for it too, or leave it out with --exclude.")
    stated = {name: cost for name, cost in stated.items() if name in table.candidates}
    # A policy reads the cost of each cell by itself.
    return stated if flags.get("objective") in POLICY_GOALS else recorded | stated


def select(
    table: Table, flags: dict[str, Any], feedback: str | None, out: Path | None, audited: Sequence[Sequence[str]] = ()
) -> Result:
    settings = validate(Settings, _with_names(flags, table), flags=True)
    prepared = prepare(table, settings, feedback, audited)
    table, settings = prepared.table, prepared.settings
    previous = None if audited or not out else _previous_in(out, settings)
    result, earlier = select_on(prepared, audited, previous=previous), previous and previous.result
    if earlier and without_previous(result) == without_previous(earlier):  # the same selection, run again
        result = replace(result, holdout=earlier.holdout, switch=earlier.switch)
    StatusLine().warn(warning for warning in result.warnings if warning not in table.notes)
    if out:
        with claim(out):
            write_result(out, result, table, settings)
    return result


def _previous_in(folder: Path, settings: Settings) -> Previous | None:
    from esel.store.runs import run_of

    try:
        text = (file := folder / "result.json").read_text(encoding="utf-8")
        result, details = parse_result(text), run_of(folder, text, file).details
    except (OSError, ValueError):
        return None
    return Previous(result, same_split=not details or details.split in (None, (settings.seed, settings.holdout)))


def audit(table: Table, committees: list[str], flags: dict[str, Any], feedback: str | None, out: Path | None) -> Result:
    return select(table, for_audit(flags), feedback, out, [split_names(text, table.candidates) for text in committees])


def audit_live(
    paths: list[Path],
    committees: list[str],
    flags: dict[str, Any],
    feedback: str | None,
    folder: Path,
    address: str | None,
) -> Result:
    from esel.api.run import run_workload
    from esel.live.workloads.from_config import ConfigWorkload

    if len(paths) > 1:
        raise InputError("Give one config, or files of results, but not both.")
    workload = ConfigWorkload(
        paths[0],
        for_audit(flags) | ({"feedback": feedback} if feedback == "score" else {}),
        [[name.strip() for name in text.split(",")] for text in committees],
    )
    if feedback not in (None, workload.problem.feedback):
        raise InputError(f"--feedback: this config gives {workload.problem.feedback} feedback. Leave the flag out.")
    return run_workload(workload, folder, address)


def optimum(table: Table, flags: dict[str, Any]) -> Optimum:
    from esel.api.optimum import run_on_pool
    from esel.tables.optimum.find import SearchOptions, find_optimum
    from esel.tables.optimum.searching import SearchDisplay

    options = validate(SearchOptions, _with_names(flags, table), flags=True)
    if table.battles is not None:
        table = rankings_for_optimum(table)
    elif gaps := table.gaps():
        raise InputError(f"{gaps} The optimum needs a full table: use --missing drop-tasks, drop-candidates or miss.")
    scores, feedback = checked_scores(table.under(options.feedback).scores, table.feedback(options.feedback))
    left_out, warnings = misaligned_in(table, options.include, (), max(options.k))
    options = options.model_copy(update={"exclude": left_out})
    StatusLine().warn(warnings)
    with SearchDisplay(len(table.tasks)) as display:
        try:
            costs = table.mean_costs()
            return find_optimum(scores, feedback, table.candidates, costs, options, display.watch, run_on_pool)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("Run the same command again to resume." if options.checkpoint else "") from None


def convert(paths: Sequence[Path], flags: dict[str, Any], out: Path) -> dict[str, Any]:
    if out.suffix.lower() not in WRITERS:
        raise InputError("--out: give a file name that ends in .parquet, .csv or .jsonl.")
    if out.resolve() in [path.resolve() for path in find_sources(paths, Reading(), [])]:
        raise InputError("--out: this is one of the input files. Choose another name.")
    table = _noted(read_recorded(paths, validate(Reading, flags, flags=True)))
    if gaps := table.gaps():
        StatusLine().warn([f"{gaps} They get no row."])
    rows, shape = write_long(table, out), {"candidates": len(table.candidates), "tasks": len(table.tasks)}
    missing = table.scores.size - rows if table.battles is None else table.battles.missing
    return {"out": str(out), "rows": rows, **shape, "missing": missing}
