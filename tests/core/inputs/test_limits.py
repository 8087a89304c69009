"""Small files that would take all the memory or time are refused, and the message names the limit."""

import zipfile

import pytest

from esel import InputError
from esel.core.inputs.records import Record
from esel.core.inputs.templates import Template
from esel.core.inputs.yaml_file import YamlFile
from esel.tables.layout import Reading
from esel.tables.read import read_table


def aliases(levels, width):
    lines = (f"l{n + 1}: &l{n + 1} [{', '.join([f'*l{n}'] * width)}]" for n in range(levels))
    return "\n".join(["l0: &l0 x", *lines])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: " + "[" * 600 + "]" * 600, "limit of 450 levels"),
        (aliases(500, 1), "limit of 450 levels"),
        ("a: &a [*a]", "limit of 450 levels"),
        (aliases(10, 9), "aliases expand past the limit"),
    ],
    ids=["deep", "deep by aliases", "endless", "wide"],
)
def test_yaml(tmp_path, text, words):
    (path := tmp_path / "config.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        YamlFile(path)


def test_yaml_within_the_limits_is_read(tmp_path):
    (path := tmp_path / "config.yaml").write_text(aliases(6, 9) + "\ndeep: " + "[" * 400 + "]" * 400)
    assert YamlFile(path).data["l2"] == [["x"] * 9] * 9


def render(source):
    return Template(source, "prompt", {}).render(Record("line 1", {"options": ["a", "b"]}))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("{{ " + "(" * 3000 + "1" + ")" * 3000 + " }}", "nested past the limit"),
        ("{% for a in options %}" * 30 + "{% endfor %}" * 30, "nested past the limit"),
        ("{% for i in range(99999) %}{% for j in range(99999) %}{% endfor %}{% endfor %}", "10,000,000 steps"),
        ("{{ 'x' * 10 ** 10 }}", "100,000,000 characters"),
        ("{% set x = 'x' * 10 ** 6 %}{% for i in range(999) %}{{ x }}{% endfor %}", "100,000,000 characters"),
        ("{{ 9 ** (9 ** 9) }}", "1,000,000 bits"),
    ],
    ids=["brackets", "blocks", "loops", "repeats", "output", "powers"],
)
def test_templates(source, words):
    with pytest.raises(InputError, match=words):
        render(source)


def test_a_counted_loop_is_still_a_loop():
    source = "{% for o in options | reverse if o %}{{ loop.index }}/{{ loop.length }}{{ o * 2 }} {% endfor %}"
    assert render(source) == "1/2bb 2/2aa "


def test_a_table_whose_candidates_share_no_task(tmp_path):
    (path := tmp_path / "t.csv").write_text("candidate,task,score\n" + "".join(f"c{n},t{n},1\n" for n in range(6000)))
    with pytest.raises(InputError, match=r"only 6,000 scores\. The limit is 25,000,000 cells"):
        read_table([path], Reading())


def test_a_workbook_that_unpacks_to_too_much(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "t.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "")
        archive.infolist()[0].file_size = 3 << 29  # what its directory says, which is all that is read
    with pytest.raises(InputError, match=r"1\.5 GB, unpacked, is past the limit of 1 GB a workbook"):
        read_table([path], Reading())
