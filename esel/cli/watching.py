"""`esel status` and `esel answers`. Both only read, and so work beside a run."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import esel
from esel.cli.flags import JsonFlag
from esel.cli.output import reporting
from esel.core.errors import plural

LISTED = 20

Folder = Annotated[Path, Argument(metavar="DIR", help="A run folder.")]


def status(folder: Folder, as_json: JsonFlag = False) -> None:
    """Show whether a run is going on, what it has spent, who leads, and its recent errors."""
    with reporting(as_json):
        from esel.report.status import read_status
        from esel.report.terminal.status import print_status

        found = read_status(folder)
    if as_json:
        print(json.dumps(found))
    else:
        print_status(found)


def _repeated(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=f"{text} Repeat the flag for several.")


def answers(
    folder: Folder,
    candidate: Annotated[
        list[str] | None, _repeated("NAME", "Only this candidate or model, or a pattern with *.")
    ] = None,
    task: Annotated[list[str] | None, _repeated("ID", "Only this task.")] = None,
    outcome: Annotated[
        list[str] | None,
        _repeated(
            "WHAT",
            "Only right, wrong, partial, win, tie, loss, unparsed, unknown, ungraded, verdict, error or "
            "truncated. A loss is shown beside the baseline's reply.",
        ),
    ] = None,
    limit: Annotated[
        int | None, Option(metavar="N", min=0, help="Only the first N. [default: 20 in a listing]")
    ] = None,
    full: Annotated[bool, Option("--full", help="List whole texts, and the reasoning.")] = False,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write them to a .jsonl, .csv or .parquet file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """List or write the paid answers, with their prompts, grades, tokens, latency and errors."""
    counts = Counter[str]()
    with reporting(as_json):
        from esel.core.terminal import tell
        from esel.report.answer_files import write_answers
        from esel.report.paid_answers import AnswerRow, Wanted, read_answers
        from esel.report.terminal.answer_list import print_answer
        from esel.store.ledger import Ledger, ledger_path
        from esel.store.runs import require_folder

        require_folder(folder)
        if not ledger_path(folder).exists():
            raise esel.InputError(f"{folder}: it has no ledger, so no answer was paid for from this folder.")
        most = LISTED if limit is None and not (out or as_json) else limit

        def counted(rows: Iterator[AnswerRow]) -> Iterator[AnswerRow]:
            for number, row in enumerate(rows):
                counts[row["outcome"]] += 1
                if most is None or number < most:
                    yield row

        with closing(Ledger.reader(ledger_path(folder))) as ledger:
            rows = counted(read_answers(ledger, Wanted(candidate or (), task or (), outcome or ())))
            if out:
                write_answers(out, rows)
            listed, notes = list(rows), []
            if ledger.answer_count() and not ledger.ask("SELECT 1 FROM tasks LIMIT 1"):
                notes.append(
                    "An earlier esel wrote this ledger, which holds no prompts or grades. Run the command that made "
                    "it again to add them; a finished run makes no calls."
                )
        for note in notes:
            tell(note)
    total = counts.total()
    given = total if most is None else min(most, total)
    if as_json:
        where = {"out": str(out)} if out else {"answers": listed}
        print(json.dumps({"rows": given, "matching": total, "outcomes": counts, "notes": notes, **where}))
        return
    for row in listed:
        print_answer(row, full=full)
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())
    print(f"Found {plural(total, 'answer')}{': ' * bool(kinds)}{kinds}.")
    if out:
        print(f"Wrote {plural(given, 'row')} to {out}")
    elif given < total:
        print(f"These are the first {given:,}. For more, give --limit, or --out to write them all.")
