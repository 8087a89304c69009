"""What is made for sharing quotes no task and no reply, unless it is asked to."""

import json
import zipfile

import pytest

import esel
from esel.live.quotes import texts_of, without_quotes
from tests.support.endpoint import refusal, specialist
from tests.support.reports import esel_json, finish

GRADER = """
def check(answer, task):
    if task["gold"] == "11":
        raise ValueError(f"cannot read {answer}")
    if task["gold"] == "12":
        raise SystemExit(task["question"])
    return task["gold"] in answer
"""


def shared(folder, *flags):
    """All the text of the report and the export."""
    printed = [esel_json(command, folder, *flags) for command in ("report", "export")]
    files = [folder / "report.html", *folder.glob("export/*.json"), *folder.glob("export/*.yaml")]
    with zipfile.ZipFile(folder / "export" / "tables.xlsx") as book:
        cells = [book.read(name).decode() for name in book.namelist()]
    return "\n".join([json.dumps(printed), *(file.read_text() for file in files), *cells])


@pytest.fixture
def private(project, endpoint):
    """Its tasks and replies each hold a telling word, which its errors repeat."""
    for task in project.tasks:
        task["question"] += " for the patient Quillfeather"
    (project.folder / "own.py").write_text(GRADER)
    project.config |= {"grader": "own:check", "method": "erm", "holdout": 0, "max_error_rate": 1}
    endpoint.script = lambda call: (
        refusal(400, f"cannot take {call.text}")
        if call.task == 5 and call.model == "m0"
        else f"{specialist(call)} Ask doctor Marrowby."
    )
    return project


def test_only_a_flag_puts_tasks_and_replies_in_the_report_and_the_export(private):
    finish(private)
    for text in ((private.out / "report.html").read_text(), shared(private.out)):
        assert ("Quillfeather" in text, "Marrowby" in text, "Say #" in text) == (False, False, False)
        assert "{{ question }}" in text
    asked = shared(private.out, "--quote")
    assert ("Quillfeather" in asked, "Marrowby" in asked) == (True, True)


def test_a_result_names_its_errors_without_the_tasks_and_replies_in_them(private):
    finish(private)
    text = (private.out / "result.json").read_text()
    assert ("Quillfeather" in text, "Marrowby" in text) == (False, False)
    assert all(part in text for part in ("raised SystemExit: […]", "on task 't12'"))
    errors = [row["error"] for row in esel_json("answers", private.out, "--outcome", "error")["answers"]]
    assert errors
    assert all("Quillfeather" in error for error in errors)


def test_a_functions_error_is_named_without_its_task():
    def solves(task, candidate):
        return task["id"] > 0 or int(task["question"])

    result = esel.select(
        ["a", "b"], [{"id": n, "question": "Quillfeather"} for n in range(9)], 1, solves=solves, retries=0, holdout=0
    )
    assert "Quillfeather" not in json.dumps(result.to_dict())
    assert result.candidates[0].last_error == "raised ValueError: invalid literal for int() with base 10: […]"


def test_the_errors_in_a_result_of_an_earlier_release_are_not_shared(tmp_path):
    stored = esel.select([2, 3], range(9), 1, solves=lambda n, d: n % d == 0).to_dict()
    error = "HTTP 400: cannot take Quillfeather"
    stored["candidates"][0] |= {"unknown": 1, "last_error": error}
    stored["warnings"] = [
        f"2 queries gave no outcome and were left unknown, not scored as misses. For 2: {error}",
        "1 query gave no outcome and was scored as a miss. The last: no verdict could be read in 'Quillfeather'",
        "Grading was cut short on 1 task: the grader own:check raised SystemExit: Quillfeather on task 't1' of 2.",
        "'Is Quillfeather ill' and 'is Quillfeather ill' were read as two names. If they are one, spell them alike.",
    ]
    (tmp_path / "result.json").write_text(json.dumps(stored))
    text = shared(tmp_path)
    assert "Quillfeather" not in text
    assert all(part in text for part in ("For 2: HTTP 400 […]", "raised SystemExit […]", "spell them alike"))
    assert error in shared(tmp_path, "--quote")


@pytest.mark.parametrize(
    ("message", "kept"),
    [
        ("HTTP 400: cannot take Where does\\nZoë live now?", "HTTP 400: cannot take […]"),
        ('HTTP 400: {"input": "Where does\\nZo\\u00eb live now?"}', 'HTTP 400: {"input": […]}'),
        ("raised KeyError: 'Oslo'", "raised KeyError: '[…]'"),
        ("raised ValueError: no user zoe@example.com.", "raised ValueError: no user […]."),
        ("raised KeyError: 'question'", "raised KeyError: 'question'"),
        ("HTTP 429: too many requests now", "HTTP 429: too many requests now"),
    ],
)
def test_an_error_loses_only_what_it_repeats(message, kept):
    task = {"question": "Where does\nZoë live now?", "about": [{"city": "Oslo"}, "zoe@example.com"]}
    assert without_quotes(message, texts_of(task)) == kept
