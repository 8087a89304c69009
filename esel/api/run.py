"""`esel.run`, `esel.dry_run` and `esel challenge`: a live selection from a config file."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from esel.api.outputs import write_result
from esel.core.budget import Budget
from esel.core.errors import InputError, RunStopped
from esel.core.files import claim
from esel.core.inputs.yaml_file import YamlFile
from esel.core.result import Result
from esel.live.display import ProgressDisplay, describe_problem
from esel.live.dry_run import Forecast, forecast
from esel.live.history import as_challenge
from esel.live.resume import finished_result
from esel.live.served import as_served
from esel.live.stored import as_stored
from esel.live.workloads.base import AnyWorkload, Workload
from esel.live.workloads.from_config import ConfigWorkload
from esel.live.workloads.from_inspect import InspectWorkload
from esel.models.backends import check_installed
from esel.models.backends.credentials import check_credentials
from esel.models.config.project import Setup
from esel.models.replicas.placement import Node, check_fit
from esel.models.replicas.preview import planned_nodes
from esel.store.ledger import Ledger, ledger_path

MOST_PLANNED_GPUS = 10_000
PathLike = str | os.PathLike[str]
ConfigOrPath = PathLike | Mapping[str, Any]
Narrow = Callable[[Ledger, AnyWorkload], AnyWorkload]  # changes a workload, given the folder's ledger


def run(
    config: ConfigOrPath,
    *,
    out: PathLike | None = None,
    address: str | None = None,
    budget: int | str | None = None,
    schedule: str | None = None,
    tolerance: float | str | None = None,
    objective: str | None = None,
) -> Result:
    """Choose a committee live, as `esel run` does, showing progress on standard error.

    `config` is a file, or a dict that stands for a file called `config` in the working folder.
    `out` is the run folder, by default `runs/<config's name>` beside the config. `address` is a Ray cluster to
    join; without it esel starts its own, unless this process is already connected. The other arguments replace
    the config's settings. The same call again resumes the run, or returns its result if it has finished.

    Raises InputError for a mistake in the config or its files, and RunStopped if the run cannot go on.
    """
    workload = _read(config, budget=budget, schedule=schedule, tolerance=tolerance, objective=objective)
    return run_workload(workload, run_folder(_path(config), out), address)


def read_budget(text: str) -> Budget:
    try:
        return Budget.parse(text)
    except ValueError as error:
        raise InputError(f"--budget: {error}.") from None


def read_challenge(
    config: Path, folder: Path, names: Sequence[str], budget: str | None
) -> tuple[ConfigWorkload, Narrow[ConfigWorkload]]:
    """The config's workload, and what narrows it to the folder's members and these models."""
    extra = None if budget is None else read_budget(budget)
    workload = ConfigWorkload(config, {})
    if not ledger_path(folder).exists():
        raise InputError(f"{folder}: there is no run here to challenge. Run esel run first, or give its --out.")
    return workload, lambda ledger, whole: as_challenge(ledger, whole, names, extra)


def dry_run(
    config: ConfigOrPath,
    *,
    out: PathLike | None = None,
    address: str | None = None,
    gpus: int | None = None,
    budget: int | str | None = None,
    schedule: str | None = None,
    tolerance: float | str | None = None,
    objective: str | None = None,
) -> Forecast:
    """What `run` would do and could cost, as `esel run --dry-run` shows it. Nothing is spent or written.

    `gpus` plans for a cluster with so many GPUs, whatever this machine has.
    What only this machine lacks (a key, a package, or without `address` GPUs) is a warning and not an error.
    """
    workload = _read(config, budget=budget, schedule=schedule, tolerance=tolerance, objective=objective)
    return forecast_workload(workload, run_folder(_path(config), out), address, gpus=gpus)


def forecast_workload(
    workload: AnyWorkload,
    folder: Path,
    address: str | None,
    narrow: Narrow[AnyWorkload] | None = None,
    gpus: int | None = None,
) -> Forecast:
    """What `run_workload` would do with the same arguments."""
    if gpus is not None and (address or type(gpus) is not int or not 0 < gpus <= MOST_PLANNED_GPUS):
        raise InputError(f"--gpus: give a whole number from 1 to {MOST_PLANNED_GPUS:,}, and no --address.")
    with closing(Ledger.snapshot(ledger_path(folder))) as ledger:
        workload = _prepared(ledger, workload, narrow)
        nodes, warnings = _check_machines(workload, address, gpus)
        return forecast(workload, ledger, nodes, [*_job_hazards(folder, address), *warnings])


def _prepared(ledger: Ledger, workload: AnyWorkload, narrow: Narrow[AnyWorkload] | None) -> AnyWorkload:
    workload = as_stored(ledger, workload)
    return narrow(ledger, workload) if narrow else workload


def _check_machines(
    workload: Workload, address: str | None, gpus: int | None
) -> tuple[Sequence[Node] | None, list[str]]:
    """The cluster's nodes, if they matter, and a warning for each thing that this machine lacks."""
    nodes, checks, warnings = None, list(_checks(workload, packages=not address)), []
    if gpus and workload.roster.uses_gpus:
        nodes = planned_nodes(workload.roster, gpus)
        checks.insert(0, partial(check_fit, workload.roster, nodes))
    elif address or workload.roster.uses_gpus:
        from esel_actors.launcher import survey

        nodes, can_grow = survey(address)
        if address and not can_grow:
            check_fit(workload.roster, nodes)
        elif not can_grow:
            checks.insert(0, partial(check_fit, workload.roster, nodes))
    for check in checks:
        try:
            check()
        except InputError as error:
            warnings.append(str(error))
    return nodes, warnings


def _checks(workload: Workload, *, packages: bool) -> Iterator[Callable[[], object]]:
    """Each raises InputError if this machine lacks a key, what the grader needs, or a backend's packages."""
    models, places = workload.roster.models, workload.roster.places
    yield from (partial(check_credentials, model, places[name]) for name, model in models.items())
    yield from (grader.check for grader in (workload.grader, workload.checker) if grader)
    first_of_each_backend = {model.backend: name for name, model in reversed(models.items()) if packages}
    yield from (partial(check_installed, models[name], places[name]) for name in first_of_each_backend.values())


def _path(config: ConfigOrPath) -> Path:
    return Path("config" if isinstance(config, Mapping) else config)


def _read(config: ConfigOrPath, **overrides: object) -> Workload:
    file = YamlFile(_path(config), config if isinstance(config, Mapping) else None)
    given = {key: value for key, value in overrides.items() if value is not None}
    return InspectWorkload(Setup(file, given)) if file.data.get("inspect") else ConfigWorkload(file, given)


def run_workload(
    workload: AnyWorkload, folder: Path, address: str | None, narrow: Narrow[AnyWorkload] | None = None
) -> Result:
    """Run or resume a selection in this folder, and write its result there."""
    with claim(folder), ProgressDisplay() as display:
        result, workload = _finished(workload, folder, address, narrow, display)
        write_result(folder, result, workload)
        display.warn(result.warnings)
    return result


def finished_run(workload: Workload, folder: Path, address: str | None) -> Result:
    """As `run_workload`, but its result stays in the ledger alone."""
    with claim(folder), ProgressDisplay() as display:
        return _finished(workload, folder, address, None, display)[0]


def _finished(
    workload: AnyWorkload,
    folder: Path,
    address: str | None,
    narrow: Narrow[AnyWorkload] | None,
    display: ProgressDisplay,
) -> tuple[Result, AnyWorkload]:
    with closing(Ledger(ledger_path(folder))) as ledger:
        workload = _prepared(ledger, workload, narrow)
        result = finished_result(ledger, workload)
    if result:
        display.note("This selection has already finished; no calls were made.")
        return result, workload
    result, dropped = _run_on_ray(workload, folder, address, display)
    with closing(Ledger(ledger_path(folder))) as ledger:
        return result, as_served(ledger, workload.without(dropped) if dropped else workload)


def run_folder(config: Path, out: PathLike | None) -> Path:
    return config.parent / "runs" / config.stem if out is None else Path(out)


def _run_on_ray(
    workload: Workload, folder: Path, address: str | None, display: ProgressDisplay
) -> tuple[Result, Mapping[str, str]]:
    # A lack of GPUs is the first thing to say, so the packages of a run that needs them are checked later.
    for check in _checks(workload, packages=address is None and not workload.roster.uses_gpus):
        check()
    display.warn(_job_hazards(folder, address))
    display.note(describe_problem(workload.problem))
    for note in workload.notes:
        display.note(note)
    display.status(f"joining Ray at {address}" if address else "starting Ray")

    from esel_actors.launcher import launch

    resume = f"Everything paid for is in {folder}. Run the same command again to resume."
    try:
        return launch(workload, ledger_path(folder), address, display)
    except RunStopped as error:
        raise RunStopped(f"{error}\n{resume}") from None
    except KeyboardInterrupt:
        raise KeyboardInterrupt(resume) from None


def _job_hazards(folder: Path, address: str | None) -> Iterator[str]:
    """What is easily got wrong under `ray job submit`."""
    if address is None and "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ:
        yield "This is a Ray job, but without --address auto esel does not use the job's cluster."
    if "working_dir_files" in folder.resolve().parts:
        yield f"Ray deletes this job's working directory, and {folder} with it. Give --out a lasting folder."
