"""`esel sweep`."""

import json
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from esel.cli.flags import Address, JsonFlag
from esel.cli.output import reporting
from esel.core.errors import InputError


def sweep(
    spec: Annotated[Path, Argument(help="The YAML file that names the tables: see docs/experiments.md.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder. [default: runs/NAME beside the spec]")] = None,
    address: Address = None,
    workers: Annotated[str | None, Option(metavar="N", help="Run this many at a time, on Ray.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare methods on recorded tables, as the paper does. The same command again resumes."""
    with reporting(as_json):
        if workers is not None and not (workers.isdecimal() and int(workers)):
            raise InputError("--workers: give a whole number, 1 or more.")
        from esel.api.run import run_folder
        from esel.core.terminal import plain
        from esel.tables.sweeps.sweep import in_this_process, run_sweep
        from esel.tables.sweeps.trials import Runner

        runner: AbstractContextManager[Runner] = nullcontext(in_this_process)
        if workers is not None or address is not None:
            from esel_actors.sweep_tasks import on_ray

            runner = on_ray(None if workers is None else int(workers), address)
        try:
            summary = run_sweep(spec, run_folder(spec, out), runner)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("Run the same command again to resume.") from None
    if as_json:
        print(json.dumps({key: value for key, value in asdict(summary).items() if key != "text"}))
    else:
        print(plain(f"{summary.text}\nSaved in {summary.out}: {', '.join(summary.files)}"))
