"""`esel init` on conversations, tools, code and keys, as public data sets and providers' files have them."""

import asyncio
import json

import pytest

from esel.core.outcomes import Verdict
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.config.prompts import Prompt
from tests.support.commands import invoke
from tests.support.logs import write


class Started:
    def __init__(self, tmp_path, tasks, *flags):
        if isinstance(tasks, str):
            (path := tmp_path / "t.csv").write_text(tasks)
        else:
            path = write(tmp_path / "t.jsonl", [tasks(n) for n in range(12)])
        written = json.loads(invoke("init", path, "--out", out := tmp_path / "esel.yaml", "--json", *flags).stdout)
        self.fields, self.warnings, self._out = written["fields"], " ".join(written["warnings"]), out

    @property
    def workload(self):
        return ConfigWorkload(self._out, {})

    def requests(self):
        workload = self.workload
        prompt = Prompt(workload.config.prompts["bare"], "", {}, self._out.parent, merge_system=False)
        return [prompt.request(record, {}) for record in workload.records]

    def asked(self):
        return [request.messages[-1]["content"] for request in self.requests()]

    def right(self, *replies):
        """How many tasks each reply is right on."""
        grader, tasks = (workload := self.workload).grader, range(len(workload.records))
        return [sum(asyncio.run(grader.grade(task, reply)) is Verdict.RIGHT for task in tasks) for reply in replies]


def user(n):
    return {"role": "user", "content": f"Ask {n}"}


SAID = {"role": "assistant", "content": "A reply in some words."}


@pytest.mark.parametrize(
    "make",
    [
        lambda n: {"custom_id": f"j{n}", "url": "/v1/chat", "body": {"model": "m", "messages": [user(n)]}},
        lambda n: {"messages": [user(n), SAID]},
        lambda n: {"messages": [user(n), SAID], "label": n % 2 == 0},
        lambda n: {"messages": [user(n), SAID][: 1 + n % 2]},
        lambda n: {"conversations": [{"from": "human", "value": f"Ask {n}"}, {"from": "gpt", "value": "Words."}]},
        lambda n: {"contents": [{"role": "user", "parts": [{"text": f"Ask {n}"}]}]},
        lambda n: {"question": [[user(n)]]},
        lambda n: {"request": {"messages": [user(n)]}, "response": {"id": f"r{n}", "choices": [{"message": SAID}]}},
        lambda n: {"request": json.dumps({"messages": [user(n)]}), "response": json.dumps({"id": f"r{n}"})},
    ],
)
def test_a_conversation_is_sent_without_its_last_reply(tmp_path, make):
    started = Started(tmp_path, make, "--tasks")
    assert sorted(map(str, (each.messages for each in started.requests()))) == sorted(str([user(n)]) for n in range(12))
    assert "need a judge" in started.warnings
    assert "leave out" not in started.warnings


def test_a_call_and_its_result_are_sent_as_the_protocol_has_them(tmp_path):
    def make(n):
        turns = {
            "human": f"Ask {n}",
            "function_call": '{"name": "f", "arguments": {}}',
            "observation": "7",
            "gpt": "So",
        }
        return {"conversations": [{"from": role, "value": text} for role, text in turns.items()]}

    _, called, result = Started(tmp_path, make).requests()[0].messages
    assert (called["role"], called["tool_calls"][0]["function"]) == ("assistant", {"name": "f", "arguments": "{}"})
    assert result == {"role": "tool", "content": "7", "tool_call_id": called["tool_calls"][0]["id"]}


def test_a_last_reply_that_is_a_label_is_the_key(tmp_path):
    started = Started(tmp_path, lambda n: {"messages": [user(n), SAID | {"content": "ham" if n % 3 else "spam"}]})
    assert started.right("Ham.", "spam") == [8, 4]


@pytest.mark.parametrize("replies", [["[]", "Some words."], ["", " "]])
def test_last_replies_that_hold_no_answer_are_no_keys(tmp_path, replies):
    started = Started(tmp_path, lambda n: {"messages": [user(n), SAID | {"content": replies[n % 2]}]}, "--tasks")
    assert "Ask 3" in started.asked()


def test_tools_are_offered_and_their_calls_graded(tmp_path):
    tool = {"name": "book", "parameters": {"type": "dict", "properties": {"fare": {"type": "float"}}}}
    started = Started(
        tmp_path,
        lambda n: {
            "question": [[user(n)]],
            "function": [tool],
            "ground_truth": [{"book": {"fare": [2]}}] if n % 3 else [],
        },
    )
    schema = {"type": "object", "properties": {"fare": {"type": "number"}}}
    assert started.requests()[0].sampling["tools"] == [{"type": "function", "function": tool | {"parameters": schema}}]
    assert (started.right("[book(fare=2)]", "Which ferry?"), started.warnings) == ([8, 4], "")


TESTS = "\n".join(f"assert twice({n}) == {2 * n}" for n in range(40))


@pytest.mark.parametrize(
    ("task", "added", "warned"),
    [
        ({"question": "Write twice(x).", "test": TESTS}, "", False),
        ({"question": "Double it.", "test": TESTS}, "\n\nIt must pass tests such as:\nassert twice(0) == 0", False),
        ({"question": "Double it.", "test_list": ["assert f()"]}, "\n\nIt must pass tests such as:\nassert f()", True),
        (
            {"question": "Double it.", "starter_code": "def twice(x):", "test": TESTS},
            "\n\nBegin from this code:\ndef twice(x):",
            False,
        ),
        (
            {"question": "Double it.", "starter_code": "", "public_test_cases": '[{"input": "1", "output": "2"}]'},
            "\n\nRead the input from standard input, and print the answer.",
            False,
        ),
    ],
)
def test_a_prompt_shows_no_more_tests_than_it_must(tmp_path, task, added, warned):
    started = Started(tmp_path, lambda n: task | {"id": n})
    assert (set(started.asked()), bool(started.warnings)) == ({task["question"] + added}, warned)


def test_a_preamble_is_not_the_question(tmp_path):
    started = Started(tmp_path, lambda n: {"prompt": "import math\n", "statement": f"Write twice({n}).", "test": TESTS})
    assert (started.fields["question"], started.warnings) == ("statement", "")


def test_an_instruction_that_never_varies_comes_before_the_question(tmp_path):
    started = Started(tmp_path, lambda n: {"instruction": "Add one.", "input": f"{n}", "output": n + 1})
    assert (started.fields["question"], min(started.asked())) == ("input", "Add one.\n\n0")


@pytest.mark.parametrize(
    "make",
    [
        lambda n: {
            "Question": f"Q{n}",
            "Correct Answer": f"yes{n}",
            **{f"Incorrect Answer {k}": f"no{k}" for k in "123"},
        },
        lambda n: {"question": f"Q{n}", "correct_answer": f"yes{n}", "incorrect_answers": ["no1", "no2", "no3"]},
    ],
)
def test_options_that_are_kept_apart_are_shuffled(tmp_path, make):
    started = Started(tmp_path, make)
    shown = [text.split("\n")[2:] for text in started.asked()]
    letters = [next(line[0] for line in lines if "yes" in line) for lines in shown]
    grader = started.workload.grader
    assert ({len(lines) for lines in shown}, len(set(letters)) > 2) == ({4}, True)
    assert {asyncio.run(grader.grade(*cell)) for cell in enumerate(letters)} == {Verdict.RIGHT}
    assert sum(started.right(*"ABCD")) == 12


def test_keys_with_a_decimal_comma_are_numbers(tmp_path):
    started = Started(tmp_path, "question;answer\nHow much?;1200,5\nAnd now?;7\nAnd then?;0,125\n")
    assert started.right("1200.5", "1.200,5 €", "12005", "0.125", "7.0") == [1, 1, 0, 1, 1]


def test_a_bar_separates_right_answers(tmp_path):
    started = Started(
        tmp_path, lambda n: {"context": f"Passage {n}", "ref_text": f"{n}|three" if n % 2 else f"red {n}"}
    )
    assert (started.right("Three.", "5"), started.warnings) == ([6, 1], "")


@pytest.mark.parametrize("key", [["A", "C"], "AC", "A, C"])
def test_a_key_of_several_letters_is_said_to_need_them_all(tmp_path, key):
    started = Started(tmp_path, lambda n: {"question": f"Q{n}", "choices": list("xyz"), "answer": key if n else "A"})
    assert (started.right("A and C", "A"), "all must be chosen" in started.warnings) == ([11, 1], True)


def test_a_total_below_the_tasks_is_not_a_task(tmp_path):
    started = Started(tmp_path, "id,question,answer\nq1,One and one?,2\nq2,Two and two?,4\nTotal,,6\n")
    assert (len(started.asked()), started.warnings) == (2, "")


def test_a_placeholder_among_numbers_is_named_and_changes_no_grader(tmp_path):
    started = Started(tmp_path, lambda n: {"question": f"Q{n}", "answer": "n/a" if n == 5 else str(9 * n)})
    assert "'n/a' at" in started.warnings
    assert "type: numeric" in (tmp_path / "esel.yaml").read_text()
