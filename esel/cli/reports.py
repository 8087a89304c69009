"""`esel report` and `esel export`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import esel
from esel.cli.flags import JsonFlag
from esel.cli.output import reporting

FolderOrResult = Annotated[Path, Argument(metavar="DIR", help="A run folder, or one of the result files in it.")]
Quote = Annotated[bool, Option("--quote", help="Include sample tasks, their replies, and errors' whole messages.")]


def report(
    folder: FolderOrResult,
    out: Annotated[Path | None, Option(metavar="FILE", help="Where to write it. [default: DIR/report.html]")] = None,
    quote: Quote = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a run's report: one HTML page, to show your team."""
    with reporting(as_json):
        from esel.report.page import page_path, write_page
        from esel.store.liveness import running_since
        from esel.store.runs import open_run

        if out and (out.is_dir() or out.suffix.lower() not in (".html", ".htm")):
            raise esel.InputError("--out: give a file name that ends in .html.")
        run = open_run(folder)
        page = out or page_path(run.folder, run.result)
        write_page(run, page, quote=quote)
        notes = [] if run.details else run.notes
        if running_since(run.folder):
            notes.append("A run is still running in this folder, so this report is of an earlier one. See esel status.")
        _tell(notes)
    written = {"out": str(page), "committee": run.result.committee, "notes": notes}
    print(json.dumps(written) if as_json else f"Wrote {page}")


def export(
    folder: FolderOrResult,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to write the files. [default: DIR/export]")] = None,
    quote: Quote = False,
    as_json: JsonFlag = False,
) -> None:
    """Write each member's exact model, prompt and settings: as JSON, for LiteLLM, and as a spreadsheet."""
    with reporting(as_json):
        from esel.report import export
        from esel.store.runs import open_run

        if out and out.is_file():
            raise esel.InputError(f"--out: {out} is a file. Give a folder.")
        run = open_run(folder)
        written = export.export(run, out or run.folder / "export", quote=quote)
        _tell(written["notes"])
    print(json.dumps(written) if as_json else "\n".join(f"Wrote {path}" for path in written["files"].values()))


def _tell(notes: list[str]) -> None:
    from esel.core.terminal import tell

    for note in notes:
        tell(note)
