"""`esel serve`."""

import json
import os
from typing import Annotated, Any

from typer import Option

from esel.cli.flags import Address, JsonFlag, given, text_flag, with_flags
from esel.cli.output import reporting
from esel.cli.reports import FolderOrResult

SERVING = {
    "host": text_flag("HOST", "Where to listen. Beyond loopback it needs a key in ESEL_API_KEY. [default: 127.0.0.1]"),
    "port": text_flag("P", "The port, or 0 for any that is free. [default: 8400]"),
    "checker": text_flag(
        "MODULE:FUNCTION",
        "Ask in turn until this function, or `code`, accepts an answer. It is first tried on the run's replies.",
    ),
    "checker_concurrency": text_flag("N", "Run this many checks at once. [default: 1]"),
    "checker_timeout": text_flag("SECONDS", "End a check that takes longer. [default: 60]"),
    "config": text_flag("FILE", "Take the members' models and prompts from this config, and not from the folder."),
    "address": Address,
    "timeout": text_flag("SECONDS", "Skip a member that takes longer, with its wait in the queue."),
    "max_requests": text_flag("N", "Answer 429 while this many requests are open. [default: 512]"),
    "max_request_mb": text_flag("MB", "Answer 413 to a larger request. [default: 4]"),
    "budget": text_flag("DOLLARS/PERIOD", "Spend at most this in each hour, day, week or month, such as 20/day."),
    "budget_file": text_flag("FILE", "Keep the spending here. [default: spending.sqlite in the run folder]"),
    "log": text_flag("FILE", "Add each request and its reply to this private file, for esel check and esel init."),
    "allow_origin": Annotated[
        list[str] | None, Option(metavar="ORIGIN", help="Let web pages call from here, such as http://localhost:5173.")
    ],
    "stop_timeout": text_flag("SECONDS", "After SIGTERM, wait this long for open requests. [default: 20]"),
}


@with_flags(SERVING)
def serve(folder: FolderOrResult, as_json: JsonFlag = False, **flags: Any) -> None:
    """Serve a run's result as an OpenAI-compatible endpoint, until Ctrl-C or SIGTERM."""
    with open(os.dup(1), "w", errors="backslashreplace") as stdout, reporting(as_json):  # which redirects the usual one
        from esel.api import serve as api
        from esel.core.inputs.validation import validate
        from esel.core.terminal import plain

        def announce(about: dict[str, Any]) -> None:
            line = plain(f"Serving {about['model']} at {about['url']}").plain
            print(json.dumps(about) if as_json else line, file=stdout, flush=True)

        api.serve(folder, validate(api.ServeSettings, given(flags, SERVING), flags=True), announce)
