"""`esel init`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from esel.cli.flags import JsonFlag
from esel.cli.output import reporting


def init(
    files: Annotated[list[Path], Argument(help="Logs of requests, or task files: JSONL, JSON, CSV, TSV or Parquet.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the config.")] = Path("esel.yaml"),
    sample: Annotated[
        int | None, Option(metavar="N", help="Take this many of a log's requests. [default: 1000]")
    ] = None,
    model: Annotated[
        str | None,
        Option(
            metavar="NAME", help="The logged model to match. [default: the most used, or a served policy's baseline]"
        ),
    ] = None,
    tasks: Annotated[bool, Option("--tasks", help="Read them as task files, even if they look like logs.")] = False,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The task files' encoding, such as cp1252.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented starter config from a log of requests, or from a task file's fields."""
    with reporting(as_json):
        from esel.api.init.starter import write_starter
        from esel.core.terminal import StatusLine, plain

        written = write_starter(files, out, encoding, size=sample, model=model, as_tasks=tasks)
        StatusLine().warn(written["warnings"])
    print(json.dumps(written) if as_json else "\n".join(plain(note).plain for note in written["notes"]))
