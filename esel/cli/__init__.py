"""The `esel` command. Everything heavy is imported inside a command, so that `--help` is instant."""

import sys
from typing import Annotated

import typer

import esel
from esel.cli import challenge, check, commands, experiments, init, reports, serve, watching

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

for command in (
    init.init,
    commands.run,
    watching.status,
    watching.answers,
    challenge.challenge,
    commands.select,
    commands.opt,
    commands.audit,
    reports.report,
    reports.export,
    serve.serve,
    check.check,
    commands.convert,
    experiments.sweep,
):
    app.command()(command)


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


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a name in Thai must not crash an ASCII terminal
    app(prog_name="esel")
