"""`--help` leads with the everyday commands, and keeps the paper's settings apart."""

import re

import pytest

from tests.support.commands import invoke


def sections(*command):
    """The names under each title of the help."""
    parts = re.split(r"^(\S.*):\n", invoke(*command, "--help").stdout, flags=re.MULTILINE)[1:]
    names = (re.findall(r"^  (\S+)", part, re.MULTILINE) for part in parts[1::2])
    return dict(zip(parts[::2], names, strict=True))


def test_the_everyday_commands_come_first():
    first, *_, paper, _options = sections().values()
    assert (first, paper) == (["init", "run", "serve", "check"], ["audit", "sweep"])


@pytest.mark.parametrize(
    ("command", "flags"),
    [("select", {"--epsilon", "--constants", "--reads", "--minimax-rounds"}), ("audit", {"--epsilon", "--delta"})],
)
def test_the_papers_settings_come_last(command, flags):
    found = sections(command)
    assert list(found)[-1] == "The paper's settings"
    assert flags <= set(found["The paper's settings"])
    assert {"--budget", "--seed", "--json", "--help"} <= set(found["Options"])
