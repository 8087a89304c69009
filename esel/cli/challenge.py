"""`esel challenge`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import esel
from esel.cli.commands import RunFolder, show_saved
from esel.cli.flags import Address, DryRun, JsonFlag, PlannedGpus, check_planned_gpus
from esel.cli.output import reporting, show
from esel.core.errors import plural


def challenge(
    config: Annotated[Path, Argument(help="The config of a finished run, with the new model added to it.")],
    models: Annotated[list[str], Argument(metavar="MODEL...", help="The new model, or one of its candidates.")],
    budget: Annotated[
        str | None,
        Option(
            metavar="B",
            help="What it may spend on top of earlier runs: calls (500), a share of the new model's calls on all "
            "tasks (25%), or dollars ('$5'). [default: what the config's budget has left]",
        ),
    ] = None,
    out: RunFolder = None,
    address: Address = None,
    dry_run: DryRun = False,
    gpus: PlannedGpus = None,
    as_json: JsonFlag = False,
) -> None:
    """Should this new model replace a member? The folder's result changes only if it should."""
    with reporting(as_json):
        from esel.api import run

        folder = run.run_folder(config, out)
        workload, narrow = run.read_challenge(config, folder, models, budget)
        check_planned_gpus(gpus, dry_run)
        given = workload, folder, address, narrow
        found = run.forecast_workload(*given, gpus) if dry_run else run.run_workload(*given)
    if isinstance(found, esel.Forecast):
        show(found, as_json)
        return
    show_saved(found, folder, as_json)
    if not as_json:
        _print_spending(found, folder)


def _print_spending(result: "esel.Result", folder: Path) -> None:
    from esel.core.budget import in_dollars
    from esel.live.history import spent_by_challenge
    from esel.store.ledger import Ledger, ledger_path

    with closing(Ledger.snapshot(ledger_path(folder))) as ledger:
        calls, dollars = spent_by_challenge(ledger, result)
    spent = plural(calls, "call") + ("" if dollars is None else f" and {in_dollars(dollars)}")
    print(f"This challenge spent {spent}. The totals above are for the whole folder.")
