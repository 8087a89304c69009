"""Runs a spec: reads its tables, measures what the journal lacks, and writes the results."""

import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from esel._version import __version__
from esel.core.errors import InputError
from esel.core.files import claim, replace_text
from esel.core.inputs.yaml_file import YamlFile
from esel.core.terminal import StatusLine
from esel.selection.problem import METHODS
from esel.tables.read import read_table
from esel.tables.sweeps import outputs
from esel.tables.sweeps.figures import FIGURES, draw
from esel.tables.sweeps.journal import JOURNAL, Journal
from esel.tables.sweeps.plan import SweepPlan
from esel.tables.sweeps.points import Point, points_of
from esel.tables.sweeps.pools import split_table
from esel.tables.sweeps.spec import Spec, parse_spec
from esel.tables.sweeps.trials import Measurement, Runner, Trial, measure

FILES = ("runs.parquet", "points.parquet", "tables.md")


@dataclass(frozen=True)
class Summary:
    """But for `text`, these are the fields of the command's JSON."""

    out: str
    runs: int
    computed: int  # this time, pilots included
    cpu_seconds: float  # of the runs and the pilots, whenever they were made
    files: list[str]
    points: list[Point]
    warnings: list[str]
    text: str


def run_sweep(path: Path, folder: Path, runner: AbstractContextManager[Runner]) -> Summary:
    with StatusLine() as display:
        plans = read_plans(path, display)
        with claim(folder, [JOURNAL, *FILES, *FIGURES]):
            journal = Journal(folder)
            if journal.damaged:
                display.note(f"{journal.damaged:,} unreadable lines of the journal are passed over.")
            pilots = [trial for plan in plans for trial in plan.pilots()]
            with runner as run:
                _complete("pilot", pilots, journal, run, display)
                trials = [trial for plan in plans for trial in plan.trials(journal)]
                # Seed by seed the work is even, so the time left can be told.
                _complete("sweep", sorted(trials, key=lambda trial: trial.seed), journal, run, display)
            display.status("drawing")
            points = [point for plan in plans for point in points_of(plan, journal)]
            text, files = outputs.markdown(plans, points), [folder / name for name in FILES]
            outputs.write_runs(trials, journal, files[0])
            outputs.write_points(points, files[1])
            replace_text(files[2], text)
            files += draw(plans, points, folder)
        warnings = list(_doubts(trials, journal))
        display.warn(warnings)
    seconds = sum({trial.key: journal[trial].cpu_seconds for trial in (*pilots, *trials)}.values())
    names = [file.name for file in files]
    return Summary(str(folder), len(trials), journal.added, round(seconds, 1), names, points, warnings, text)


def _doubts(trials: list[Trial], journal: Journal) -> Iterator[str]:
    for trial in trials:
        if journal[trial].stopped == "time":
            yield (
                f"{trial.pool.table}: at k = {trial.k}{', masked,' if trial.pool.masked else ''} the test optimum is "
                "only the best found. Raise optimum_time_limit."
            )
    if others := sorted({journal[trial].esel_version for trial in trials} - {__version__}):
        yield f"Some runs were made by esel {', '.join(others)}, whose methods may differ. A new folder repeats them."


def read_plans(path: Path, display: StatusLine) -> list[SweepPlan]:
    """Everything that can be wrong with the spec is found here, before any trial."""
    file = YamlFile(path)
    spec = parse_spec(file)
    plans = []
    for name in spec.tables:
        try:
            plans.append(_plan(spec, name, path.parent, display))
        except InputError as error:
            raise InputError(f"{file.place('tables', name)}: {error}") from None
    for grid in spec.methods or ():
        if not any(grid.method in METHODS[plan.whole.feedback] for plan in plans):
            kind = plans[0].whole.feedback
            raise InputError(
                f"{file.place('methods')}: {grid.method} is not for {kind} feedback, which every table has."
            )
    return plans


def _plan(spec: Spec, name: str, base: Path, display: StatusLine) -> SweepPlan:
    section = spec.tables[name]
    if section.tasks:
        section = section.model_copy(update={"tasks": base / _expanded(str(section.tasks))})
    table = read_table([base / _expanded(each) for each in section.data], section)
    for note in table.notes:
        display.note(f"{name}: {note}")
    pool = split_table(name, table, section)
    if not spec.grids(pool.feedback):
        raise InputError(f"none of the methods is for {pool.feedback} feedback. Add one, or set feedback.")
    m, k = len(pool.candidates), spec.sizes[-1]
    if k + spec.mask >= m:
        raise InputError(f"{m} candidates leave no choice with k = {k} and mask = {spec.mask}. Lower k or mask.")
    if spec.frontier_size >= m:
        raise InputError(f"{m} candidates leave no choice with frontier_k = {spec.frontier_size}. Lower it.")
    return SweepPlan(spec, pool, pool.without_best(spec.mask) if spec.mask else None)


def _expanded(path: str) -> str:
    if (unset := re.match(r"\$\{?(\w+)", path)) and unset[1] not in os.environ:
        raise InputError(f"the environment variable {unset[1]} is not set.")
    return os.path.expanduser(os.path.expandvars(path))


def in_this_process(trials: list[Trial]) -> Iterator[tuple[Trial, Measurement]]:
    return ((trial, measure(trial)) for trial in trials)


def _complete(stage: str, trials: Iterable[Trial], journal: Journal, run: Runner, display: StatusLine) -> None:
    wanted = {trial.key: trial for trial in trials}
    missing = [trial for trial in wanted.values() if trial not in journal]
    began, left = time.monotonic(), len(missing)
    for outcome in run(missing) if missing else ():
        if outcome:
            journal.add(*outcome)
            left -= 1
        parts = [stage, f"{len(wanted) - left:,} of {len(wanted):,} runs"]
        if done := len(missing) - left:
            parts.append(f"about {timedelta(seconds=round((time.monotonic() - began) * left / done))} left")
        display.status(" | ".join(parts), stage)
