"""`esel init`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from esel.cli.flags import JsonFlag
from esel.cli.output import reporting


def init(
    tasks: Annotated[list[Path], Argument(help="The task files: JSONL, JSON, CSV, TSV or Parquet.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the config.")] = Path("esel.yaml"),
    encoding: Annotated[str | None, Option(metavar="NAME", help="Their encoding, such as cp1252.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented starter config from a task file's fields."""
    with reporting(as_json):
        from esel.api.init import write_starter
        from esel.core.terminal import StatusLine

        written = write_starter(tasks, out, encoding)
        StatusLine().warn(written["warnings"])
    if as_json:
        print(json.dumps(written))
        return
    parts = ", ".join(f"{part} is {name!r}" for part, name in written["fields"].items())
    print(f"Wrote {out} for {written['tasks']:,} tasks: {parts}.")
    print("Check those guesses, put in your own models and prompts, and start it with esel run.")
