"""A grader is known by its own file and by the user's files that it imports."""

import sys

import pytest

from esel.core.hashing import digest
from esel.core.inputs.functions import load_function
from tests.support.grading import grader_for, verdicts

CHECK = "def check(answer, task):\n    return answer == WORD\n"
BY_PATH = "import pathlib, runpy\nWORD = runpy.run_path(pathlib.Path(__file__).with_name('words.py'))['WORD']\n"
LAYOUTS = {  # the last file holds the word
    "beside it": {"own.py": f"from words import WORD\n{CHECK}", "words.py": ""},
    "through another": {"own.py": f"from via import WORD\n{CHECK}", "via.py": "from words import *", "words.py": ""},
    "in the function": {"own.py": CHECK.replace("return", "from words import WORD; return"), "words.py": ""},
    "by name": {"own.py": f"import importlib\nWORD = importlib.import_module('words').WORD\n{CHECK}", "words.py": ""},
    "by path": {"own.py": BY_PATH + CHECK, "words.py": ""},
    "relative": {"kit/own.py": f"from . import words\nWORD = words.WORD\n{CHECK}", "kit/words.py": ""},
    "its package": {"kit/own.py": f"from . import WORD\n{CHECK}", "kit/__init__.py": ""},
    "nested folders": {"own.py": f"from kit.deep.words import WORD\n{CHECK}", "kit/deep/words.py": ""},
    "on an added path": {
        "own.py": f"import sys; sys.path.append(__file__[:-6] + 'more')\nfrom words import WORD\n{CHECK}",
        "more/words.py": "",
    },
}


@pytest.fixture(autouse=True)
def own_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] in ("own", "kit", "via", "words")]:
        del sys.modules[name]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_change_to_an_imported_file_changes_the_grades(tmp_path, layout):
    files = LAYOUTS[layout]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    def grader(word):
        (tmp_path / [*files][-1]).write_text(f"WORD = {word!r}")
        return grader_for(f"{next(iter(files))}:check", [{}], tmp_path)

    assert verdicts(first := grader("one"), [(0, "one")]) == ["right"]
    assert verdicts(second := grader("two"), [(0, "one")]) == ["wrong"]
    assert first.identity != second.identity
    assert first.key(0, "one") != second.key(0, "one")
    (tmp_path / "unrelated.py").write_text("")
    assert grader("one").identity == first.identity


def test_installed_packages_leave_the_digest_as_that_of_the_file(tmp_path):
    text = f"import json, os.path, regex, esel\nfrom numpy import linalg\n{CHECK}def later():\n    import absent"
    text += "\nSAVED = 'reply.py'\ndef run():\n    exec(open(SAVED).read())"
    (tmp_path / "reply.py").write_text("")
    (tmp_path / "own.py").write_text(text)
    assert load_function("own:check", tmp_path, "grader")[1] == digest(text.encode().hex())
