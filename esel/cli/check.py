"""`esel check`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from esel.cli.flags import Address, JsonFlag
from esel.cli.output import reporting

WORSE = 3  # the exit status


def check(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run folder whose policy is being served.")],
    log: Annotated[Path | None, Argument(help="Logged traffic to sample. [default: the run's held-out tasks]")] = None,
    budget: Annotated[
        str, Option(metavar="B", help="The most that this check may spend: calls (1000), or dollars ('$2', in quotes).")
    ] = "1000",
    address: Address = None,
    as_json: JsonFlag = False,
) -> None:
    """Does the served policy still keep its promise? It asks afresh, and exits with 3 on a decline."""
    with reporting(as_json):
        from esel.api.check import check_folder
        from esel.report.terminal.recheck import print_check

        found = check_folder(folder, log, budget, address)
    if as_json:
        print(json.dumps(found))
    else:
        print_check(found)
    if found["verdict"] == "worse":
        raise Exit(WORSE)
