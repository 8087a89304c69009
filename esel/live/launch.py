"""`esel.run`: a live selection from a config file."""

import os
from contextlib import closing
from pathlib import Path

from esel.backends import check_installed, read_api_key
from esel.display.progress import ProgressDisplay, describe_problem
from esel.errors import RunStopped
from esel.live.account import finished_result
from esel.live.folder import claim, ledger_path, write_result
from esel.live.job import Job
from esel.live.ledger import Ledger
from esel.result import Result

PathLike = str | os.PathLike[str]


def run(
    config: PathLike,
    *,
    out: PathLike | None = None,
    address: str | None = None,
    budget: int | str | None = None,
) -> Result:
    """Choose a committee live, as `esel run` does, showing progress on standard error.

    `out` is the run folder, by default `runs/<config's name>` beside the config. `address` is a Ray cluster to
    join; without it esel starts its own, unless this process is already connected. `budget` replaces the
    config's. The same call again resumes the run, or returns its result if it has finished.

    Raises InputError for a mistake in the config or its files, and RunStopped if the run cannot go on.
    """
    path = Path(config)
    return run_job(Job(path, {} if budget is None else {"budget": budget}), run_folder(path, out), address)


def run_job(job: Job, folder: Path, address: str | None) -> Result:
    with claim(folder), ProgressDisplay() as display:
        with closing(Ledger(ledger_path(folder))) as ledger:
            result = finished_result(ledger, job)
        if result is None:
            result = _run_on_ray(job, folder, address, display)
        else:
            display.note("This selection has already finished; no calls were made.")
        write_result(folder, result)
        display.warn(result.warnings)
    return result


def run_folder(config: Path, out: PathLike | None) -> Path:
    return config.parent / "runs" / config.stem if out is None else Path(out)


def _run_on_ray(job: Job, folder: Path, address: str | None, display: ProgressDisplay) -> Result:
    api_keys = {name: read_api_key(model, job.places[name]) for name, model in job.models.items()}
    if address is None:  # on a cluster, only the nodes that hold a model need its packages
        for name, model in job.models.items():
            check_installed(model, job.places[name])
    display.note(describe_problem(job.problem))
    for note in job.notes:
        display.note(note)
    display.status(f"joining Ray at {address}" if address else "starting Ray")

    from esel_actors.launcher import launch

    resume = f"Everything paid for is in {folder}. Run the same command again to resume."
    try:
        return launch(job, api_keys, ledger_path(folder), address, display.update)
    except RunStopped as error:
        raise RunStopped(f"{error}\n{resume}") from None
    except KeyboardInterrupt:
        raise KeyboardInterrupt(resume) from None
