"""The `esel` command. Everything heavy is imported inside a command, so that `--help` is instant."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

import esel

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"esel {esel.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find the k LLM systems that work best together, for as few evaluations as possible."""


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="The YAML file that names the tasks, models and prompts.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The run folder. [default: runs/NAME beside the config]"),
    ] = None,
    address: Annotated[
        str | None, typer.Option(metavar="RAY", help="Join this Ray cluster (HOST:PORT or auto).")
    ] = None,
    budget: Annotated[
        str | None, typer.Option(metavar="B", help="Cap the paid calls: a count (5000) or a share (10%).")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Choose a committee live. The same command again resumes."""
    with _reporting(as_json):
        from esel.live.launch import run_folder

        result = esel.run(config, out=out, address=address, budget=budget)
    if as_json:
        print(json.dumps(result.to_dict()))
        return
    from rich.console import Console

    from esel.display.summary import print_result

    print_result(result, Console(highlight=False))
    print(f"Saved in {run_folder(config, out) / 'result.json'}")


@contextmanager
def _reporting(as_json: bool) -> Iterator[None]:
    """Keep standard output clean during the work, and turn a failure into a message and an exit code."""
    try:
        with _stdout_to_stderr():
            yield
    except (esel.EselError, KeyboardInterrupt) as error:
        from esel.display import error_console, plain

        stopped = isinstance(error, KeyboardInterrupt)
        message = f"Interrupted. {error}".strip() if stopped else str(error)
        error_console().print(plain(message if stopped else f"Error: {message}", "red"))
        if as_json:
            print(json.dumps({"error": message}))
        raise typer.Exit(2 if isinstance(error, esel.InputError) else 1) from None


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """By file descriptor too, since Ray's native code logs there."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a name in Thai must not crash an ASCII terminal
    app(prog_name="esel")
