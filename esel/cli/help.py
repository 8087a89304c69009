"""Plain `--help` in sections. Typer itself goes by `rich_help_panel` only when it draws boxes with Rich."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup


def _write(formatter: Any, rows: Iterable[tuple[str, tuple[str, str]]]) -> None:
    """Each row goes under its title, and the sections come in the order of their first rows."""
    sections: dict[str, list[tuple[str, str]]] = {}
    for title, row in rows:
        sections.setdefault(title, []).append(row)
    for title, listed in sections.items():
        with formatter.section(title):
            formatter.write_dl(listed)


def _parameters(command: Any, ctx: Any) -> Iterable[tuple[str, tuple[str, str]]]:
    for each in command.get_params(ctx):
        if row := each.get_help_record(ctx):
            yield getattr(each, "rich_help_panel", None) or f"{each.param_type_name.title()}s", row


class SectionedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write(formatter, _parameters(self, ctx))


class SectionedGroup(TyperGroup):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        commands: dict[str, Any] = dict(self.commands)
        _write(formatter, ((each.rich_help_panel, (name, each.help.split("\n")[0])) for name, each in commands.items()))
        _write(formatter, _parameters(self, ctx))
