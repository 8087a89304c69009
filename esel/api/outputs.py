"""The run folder: the result files beside the ledger."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from esel.core.errors import describe
from esel.core.files import replace_text
from esel.core.hashing import digest
from esel.core.result import Result, parse_result
from esel.core.settings import Settings
from esel.report.page import page_path

if TYPE_CHECKING:
    from esel.live.workloads.base import Workload
    from esel.tables.table import Table


def write_result(folder: Path, result: Result, source: "Workload | Table", settings: Settings | None = None) -> None:
    """Write the result's file, a copy under `results/` that no later selection replaces, and the report.

    A table comes with the `settings` that it was selected under.
    """
    stored = result.to_dict()
    text, file = json.dumps(stored, indent=2, ensure_ascii=False) + "\n", result.file_stem
    replace_text(folder / "results" / f"{digest(text)[:12]}.json", text)
    if file == "result" and result.switch:
        with suppress(OSError, ValueError):
            if parse_result(earlier := (folder / "result.json").read_text(encoding="utf-8")) != parse_result(text):
                replace_text(folder / "previous.json", earlier)
    replace_text(folder / f"{file}.json", text)
    with _harmless("the report's details"):
        from esel.report.build_details import gather
        from esel.store.details import details_path

        details = gather(folder, result, source, settings).model_dump()
        replace_text(details_path(folder, stored), json.dumps(details, indent=2, ensure_ascii=False) + "\n")
    with _harmless("its config, which esel serve needs"):
        from esel.live.workloads.from_config import ConfigWorkload
        from esel.models.config.stored import store_config, stored_config_path
        from esel.store.details import details_path

        if isinstance(source, ConfigWorkload):
            store_config(stored_config_path(details_path(folder, stored)), source.project)
    with _harmless("the prompts and grades that esel answers shows"):
        from esel.live.workloads.base import Workload
        from esel.report.from_ledger import LedgerSource
        from esel.store.ledger import Ledger, ledger_path

        if isinstance(source, Workload):
            with closing(Ledger(ledger_path(folder))) as ledger:
                LedgerSource(source, ledger).complete_transcript()
    with _harmless("the report"):
        page_path(folder, result).unlink(missing_ok=True)  # it shows an earlier result
        from esel.report.page import write_page
        from esel.store.runs import run_of

        write_page(run_of(folder, text, folder / f"{file}.json"), page_path(folder, result))


@contextmanager
def _harmless(what: str) -> Iterator[None]:
    """The result is paid for and saved by now, so nothing that follows may fail the run."""
    try:
        yield
    except Exception as error:
        warn_unwritten(what, error)


def warn_unwritten(what: str, error: Exception) -> None:
    from esel.core.terminal import tell

    tell(f"Warning: the result is saved, but not {what}: {describe(error)}", "yellow")
