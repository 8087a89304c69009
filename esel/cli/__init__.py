"""The `esel` command. Everything heavy is imported inside a command, so that `--help` is instant."""

import sys
from collections.abc import Callable
from typing import Annotated

import typer

import esel
from esel.cli import challenge, check, commands, experiments, init, reports, serve, watching
from esel.cli.help import SectionedCommand, SectionedGroup

app = typer.Typer(
    cls=SectionedGroup,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

SECTIONS: dict[str, list[Callable[..., None]]] = {
    "Everyday commands": [init.init, commands.run, serve.serve, check.check],
    "Working with a run": [watching.status, watching.answers, reports.report, reports.export, challenge.challenge],
    "Results that you already have": [commands.select, commands.opt, commands.convert],
    "From the paper": [commands.audit, experiments.sweep],
}
for title, section in SECTIONS.items():
    for command in section:
        app.command(cls=SectionedCommand, rich_help_panel=title)(command)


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
    """Find which LLM systems work best together, for few evaluations, and serve the result."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a name in Thai must not crash an ASCII terminal
    app(prog_name="esel")
