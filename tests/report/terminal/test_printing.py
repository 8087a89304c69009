import pytest

from esel.report.terminal.printing import table

NAMES = ["20250612_some-long-agent-name_with-a-model-v2/terse", "模型/很长的提示名称很长的提示名称", "short"]


@pytest.mark.parametrize("columns", [20, 60, 80, 200])
def test_a_table_breaks_no_name(columns, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", str(columns))
    table(("Member", "Adds, held out", "Committee"), [(name, "+10.0%", ", ".join(NAMES)) for name in NAMES])
    words = capsys.readouterr().out.replace(",", "").split()
    assert [words.count(each) for each in (*NAMES, "+10.0%")] == [4, 4, 4, 3]
