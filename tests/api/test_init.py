import asyncio
import json

import pytest
import yaml

from esel.core.outcomes import Verdict
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.config.prompts import Prompt
from tests.support.commands import invoke
from tests.support.logs import write


def start(tmp_path, make, *, count=20):
    tasks, out = write(tmp_path / "data" / "t: #1.jsonl", [make(n) for n in range(count)]), tmp_path / "c" / "esel.yaml"
    written = json.loads(invoke("init", tasks, "--out", out, "--json").stdout)
    workload = ConfigWorkload(out, {})
    assert (written["tasks"], len(workload.problem.candidates), workload.config.objective) == (count, 3, "accuracy")
    return workload, written


def asked(workload, fields):
    column = next(column for column, record in enumerate(workload.records) if record.fields == fields)
    return column, Prompt(workload.config.prompts["bare"], "", {}, workload.project.folder, merge_system=False).render(
        workload.records[column]
    )[-1]["content"]


@pytest.mark.parametrize(
    ("make", "prompt", "right", "wrong"),
    [
        (
            lambda n: {"question": f"Q{n}", "context": "Text", "answers": ["Lisbon"]},
            "Text\n\nQ3",
            "In Lisbon.",
            "Porto",
        ),
        (lambda n: {"Problem": f"Q{n}", "answer": f"{n},000"}, "Q3", "It is 3000.", "3"),
        (lambda n: {"question": f"Q{n}", "answer": f"{n} and 2 more.\n#### {n + 2}"}, "Q3", "It is 5.", "3"),
        (lambda n: {"prompt": f"Q{n}", "options": ["x", "y"], "answer": "B"}, "Q3\n\nA. x\nB. y", "Answer: B", "A"),
        (lambda n: {"query": f"Q{n}", "choices": ["x", "y"], "label": n % 2}, "Q3\n\n0. x\n1. y", "1", "0"),
        (lambda n: {"query": f"Q{n}", "choices": ["x", "y"], "label": 2}, "Q3\n\n1. x\n2. y", "2", "1"),
        (
            lambda n: {"query": f"Q{n}", "choices": '["x"]', "gold": "A"},
            'Q3\n\nThe options, lettered from A: ["x"]',
            "A",
            "B",
        ),
        (lambda n: {"question": f"Q{n}", "A": "x", "B": "y", "Answer Key": "a"}, "Q3\n\nA. x\nB. y", "A", "B"),
        (
            lambda n: {"instruction": f"Q{n}", "output": "yes", **({"input": "In"} if n % 2 else {})},
            "In\n\nQ3",
            "Yes",
            "No",
        ),
        (lambda n: {'ถาม: "x"\n}} #': f"Q{n}", "note": "same", "target": "no"}, "Q3", "No.", "Yes"),
        (lambda n: {"messages": [{"role": "user", "content": f"Q{n}"}], "ideal": "red"}, "Q3", "red", "blue"),
    ],
)
def test_the_config_asks_and_grades_as_the_tasks_suggest(tmp_path, make, prompt, right, wrong):
    workload, written = start(tmp_path, make)
    column, text = asked(workload, make(3))
    assert (text, written["warnings"]) == (prompt, [])
    assert [asyncio.run(workload.grader.grade(column, reply)) for reply in (right, wrong)] == [
        Verdict.RIGHT,
        Verdict.WRONG,
    ]


@pytest.mark.parametrize(("more", "feedback"), [({}, "score"), ({"solution": "a long proof " * 9}, "binary")])
def test_open_ended_tasks_get_a_judge(tmp_path, more, feedback):
    workload, written = start(tmp_path, lambda n: {"prompt": f"Write poem {n}", **more})
    assert (workload.problem.feedback, workload.config.judge.input) == (feedback, "prompt")
    assert "need a judge" in written["warnings"][0]


@pytest.mark.parametrize(
    ("name", "clusters"),
    [(lambda lang, n: n, 10), (lambda lang, n: f"{lang}-56beb434{n}", 10), (lambda lang, n: f"{lang}-{n}", 20)],
)
def test_translations_are_kept_together(tmp_path, name, clusters):
    def make(n):
        lang = ["en", "th"][n % 2]
        return {"id": name(lang, n // 2), "lang": lang, "question": f"Q{n}", "answer": "x"}

    tasks = start(tmp_path, make)[0].problem.tasks
    assert (len({task.unit for task in tasks}), {task.group for task in tasks}) == (clusters, {"en", "th"})


def test_init_overwrites_nothing_and_says_what_is_wrong(tmp_path):
    tasks, out = write(tmp_path / "t.jsonl", [{"id": 1, "question": "Q", "answer": "x"}] * 2), tmp_path / "esel.yaml"
    assert "the id '1' is also" in invoke("init", tasks, "--out", out).stderr
    out.write_text("mine")
    assert "this file exists" in invoke("init", tasks, "--out", out, code=2).stderr
    assert out.read_text() == "mine"
    numbers = write(tmp_path / "n.jsonl", [{"x": 1}])
    assert "no field holds a question" in invoke("init", numbers, "--out", tmp_path / "n.yaml", code=2).stderr


WORDS = ["wool", "tin", "clay", "cork"]
LETTERED = "Q3\n\nA. wool\nB. tin\nC. clay\nD. cork"


def labels(n):
    return list("1234" if n == 3 else "ABCD")


@pytest.mark.parametrize(
    ("make", "prompt", "right", "wrong"),
    [
        (
            lambda n: {
                "question": f"Q{n}",
                "options": dict(zip("ABCD", WORDS, strict=True)),
                "answer": "tin",
                "answer_idx": "B",
            },
            *(LETTERED, "B", "A"),
        ),
        (
            lambda n: {"question": f"Q{n}", "choices": {"text": WORDS, "label": labels(n)}, "answerKey": labels(n)[1]},
            LETTERED,
            "B",
            "A",
        ),
        (
            lambda n: {
                "question": {
                    "stem": f"Q{n}",
                    "choices": [{"text": w, "label": "ABCD"[i]} for i, w in enumerate(WORDS)],
                },
                "answerKey": "B",
            },
            *(LETTERED, "B", "A"),
        ),
        (lambda n: {"question": f"Q{n}", "choices": WORDS, "answer": WORDS[n % 4]}, LETTERED, "D", "Not cork: A"),
        (lambda n: {"question": f"Q{n}", "option1": "x", "option2": "y", "answer": "y"}, "Q3\n\nA. x\nB. y", "B", "A"),
        (lambda n: {"question": f"Q{n}", "options": ["A)x", "B)y"], "correct": "B"}, "Q3\n\nA)x\nB)y", "B", "A"),
        (
            lambda n: {"question": f"Q{n}", "choice0": 0, "choice1": 21, "answer": n % 2},
            "Q3\n\n0. 0\n1. 21",
            "1. 21",
            "0. 1",
        ),
        (lambda n: {"Body": "Jars.", "Question": f"Q{n}", "Answer": n}, "Jars.\n\nQ3", "3", "3 + 1 = 4"),
        (lambda n: {"question": f"Q{n}", "answers": {"text": ["red"], "answer_start": [n]}}, "Q3", "Red.", "3"),
        (
            lambda n: {"Question": f"Q{n}", "Answer": {"Value": f"V{n}", "Aliases": ["Mere", f"V{n}"]}},
            "Q3",
            "mere",
            "x",
        ),
        (lambda n: {"problem": f"Q{n}", "answer": str(n) if n else r"\frac{3}{8}"}, "Q3", "It is 3.", "3 + 1 is 4"),
        (
            lambda n: {"question": f"Q{n}", "label": ["entailment", "not entailment"][n % 2 == 0]},
            *("Q3\n\nAnswer with one of: entailment, not entailment", "Entailment.", "It is not entailment."),
        ),
    ],
)
def test_the_usual_shapes_show_the_whole_question(tmp_path, make, prompt, right, wrong):
    test_the_config_asks_and_grades_as_the_tasks_suggest(tmp_path, make, prompt, right, wrong)


def warned(tmp_path, rows):
    tasks = write(tmp_path / "t.jsonl", rows)
    written = json.loads(invoke("init", tasks, "--out", tmp_path / "esel.yaml", "--json").stdout)
    return yaml.safe_load((tmp_path / "esel.yaml").read_text()), " ".join(written["warnings"])


@pytest.mark.parametrize(
    ("make", "grader", "warning"),
    [
        (lambda n: {"input": f"{n} (A) x (B) y", "target": "(B)" if n else "y"}, "multiple-choice", "1 stray: 'y' at"),
        (lambda n: {"question": f"Q{n}", "answer": n or "none"}, "math", "1 stray: 'none' at"),
        (lambda n: {"question": f"Q{n}", "table": [n], "answer": n}, "numeric", "leave out 'table'"),
        (lambda n: {"question": f"Q{n}", "answer": "AB"[n % 2]}, "multiple-choice", "no options were found"),
        (lambda n: {"text": f"Q{n}", "label": n % 2}, "numeric", "numbers of classes"),
        (lambda n: {"question": f"Q{n}", "choices": WORDS, "answer": 1 + n % 3}, "numeric", "could count from 1"),
        (lambda n: {"question_id": n, "turns": [f"Q{n}", f"Shorten {n}."]}, None, "leave out 'turns.1'"),
        (lambda n: {"prompt": f"def f{n}():", "entry_point": f"f{n}", "test": f"assert f{n}()"}, "code", ""),
        (lambda n: {"text": f"Q{n}", "code": "", "test_list": ["assert f()"]}, "code", ""),
    ],
)
def test_whatever_could_go_wrong_is_named(tmp_path, make, grader, warning):
    config, warnings = warned(tmp_path, [make(n) for n in range(12)])
    assert (config.get("grader", {}).get("type"), warning in warnings) == (grader, True)
    assert ("Before it can run" in warnings) == ("'y'" in warning)


def test_mmlus_files_need_no_header_and_may_be_in_a_code_page(tmp_path):
    tasks, out = tmp_path / "t.csv", tmp_path / "esel.yaml"
    tasks.write_text("".join(f"Café {n}?,1,1,2,3,{'ABCD'[n % 4]}\r\n" for n in range(8)), encoding="cp1252")
    assert "--encoding" in invoke("init", tasks, "--out", out, code=2).stderr
    assert "not the name of an encoding" in invoke("init", tasks, "--out", out, "--encoding", "hex", code=2).stderr
    invoke("init", tasks, "--out", out, "--encoding", "cp1252")
    workload = ConfigWorkload(out, {})
    first = {"question": "Café 0?", "A": "1", "B": "1", "C": "2", "D": "3", "answer": "A"}
    assert (len(workload.records), asked(workload, first)[1]) == (8, "Café 0?\n\nA. 1\nB. 1\nC. 2\nD. 3")
    tasks.write_text("".join(f"What is {n} + 1?,{n + 1}\n" for n in range(8)))
    assert "header row is missing" in invoke("init", tasks, "--out", tmp_path / "other.yaml", code=2).stderr


def test_squads_own_file_gives_a_task_for_each_question(tmp_path):
    qas = [{"id": f"q{n}", "question": f"Q{n}", "answers": [{"text": f"a{n}", "answer_start": 0}]} for n in range(6)]
    tasks = tmp_path / "dev.json"
    tasks.write_text(
        json.dumps({"version": "1.1", "data": [{"title": "T", "paragraphs": [{"context": "C", "qas": qas}]}]})
    )
    written = json.loads(invoke("init", tasks, "--out", tmp_path / "esel.yaml", "--json").stdout)
    assert (written["tasks"], written["warnings"]) == (6, [])
    assert written["fields"] == {"id": "id", "gold": "answers.text", "question": "question", "context": "context"}
