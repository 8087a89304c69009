"""Keeps standard output for the result, and turns a failure into a message and an exit code."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

import typer

import esel


@contextmanager
def reporting(as_json: bool) -> Iterator[None]:
    from esel.core.native_output import STDERR, STDOUT, redirected

    try:
        try:
            with redirected(STDOUT, STDERR), redirect_stdout(sys.stderr):
                yield
        except MemoryError as error:
            raise esel.InputError(
                f"This is past the limit of the memory that esel may use here. {error}. Take a sample of the tasks."
            ) from None
    except (esel.EselError, KeyboardInterrupt) as error:
        from esel.core.terminal import tell

        stopped = isinstance(error, KeyboardInterrupt)
        message = f"Interrupted. {error}".strip() if stopped else str(error)
        tell(message if stopped else f"Error: {message}", "red")
        if as_json:
            print(json.dumps({"error": message}))
        raise typer.Exit(2 if isinstance(error, esel.InputError) else 1) from None


def show(answer: "esel.Result | esel.Optimum | esel.Forecast", as_json: bool) -> None:
    if as_json:
        print(json.dumps(answer.to_dict()))
        return
    from esel.report.terminal.summary import print_optimum, print_result

    if isinstance(answer, esel.Result):
        print_result(answer)
    elif isinstance(answer, esel.Optimum):
        print_optimum(answer)
    else:
        from esel.report.terminal.dry_run import print_forecast

        print_forecast(answer)
