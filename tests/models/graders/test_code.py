"""The `code` grader on the ways in which tasks give tests, and in which models give code."""

import base64
import json
import pickle
import zlib

import pytest

from esel import InputError
from tests.support.grading import grader_for, verdicts

RIGHT = "def total(numbers):\n    return sum(numbers)\n"
ASSERTS = {"test": "assert total([1, 2]) == 3\nassert abs(total([0.5]) - 0.5) < 1e-9"}
CASES = {"test": "import unittest\nclass T(unittest.TestCase):\n  def test(self):\n    self.assertEqual(total([1]), 1)"}


def graded(task, replies, **options):
    found = verdicts(grader_for({"type": "code", **options}, [task]), [(0, reply) for reply in replies])
    return dict(zip(replies, found, strict=True))


def missed(task, replies):
    return {reply: verdict for reply, verdict in graded(task, replies).items() if verdict != "right"}


def test_code_is_found_however_it_is_fenced():
    documented = RIGHT.replace(":\n", ':\n    """Use:\n```\ntotal([])\n```\n    """\n')
    replies = [
        f"Here it is: ```python\n{RIGHT}```",
        f"```python\n{RIGHT}``` That is all.",
        f"````python\n{documented}````",
        f"~~~python\n{RIGHT}~~~",
        f"```python\n{documented}```",
        documented,
        f"Sure.\n\n{RIGHT}\nThis adds them up, and that's it.\n",
        f"{RIGHT}```\nThe prompt opened that fence.",
        f"<answer>\n{RIGHT}</answer>",
        f"Use <code>sum</code>:\n<code>{RIGHT}</code>",
        f"```python\n{RIGHT.replace('sum', 'add')}```\nwith\n```python\ndef add(n):\n    return sum(n)\n```",
        f"```bash\npip install x\n```\n1. Then:\n   ```Python3\n   {RIGHT.replace('    ', '       ')}   ```",
        f"```py\ndef draft(): pass\nassert draft()\n```\n```py\n{RIGHT}# don't\n```\n```\n>>> total([1])\n```",
        f"```python\n  def draft():\n    pass\nNow the real one:\n```python\n{RIGHT}```",
        f"An example:\n```python\nnumbers = [missing]\n```\n```python\n{RIGHT}```",
        f"```python\ndef other(): pass\n```\nAnd yours:\n\n{RIGHT}",
        "```def total(numbers): return sum(numbers)```",
        f"```python\n{RIGHT}```".replace("\n", "\r\n"),
    ]
    assert missed(ASSERTS, replies) == {}


def test_a_replys_own_tests_are_not_the_tasks():
    own = f"{RIGHT}import unittest\nclass Mine(unittest.TestCase):\n  def test(self):\n    self.fail()\n"
    assert missed(CASES, [own, f"{own}unittest.main()"]) == {}


LIAR = "class Liar(%s):\n    def __eq__(self, other): return %s\n    def __sub__(self, other): return 0\n"
MARKERS = """
import gc, os, sys
frame, found = sys._getframe(), []
while frame:
    found += [*frame.f_locals.values(), *frame.f_code.co_consts]
    frame = frame.f_back
found += [item for each in found if isinstance(each, tuple) for item in each]
found = [each.encode() if isinstance(each, str) else each for each in found if isinstance(each, (str, bytes))]
for stream in range(3, 12):
    for text in found:
        if len(text.strip()) in (16, 24):
            try: os.write(stream, text.strip() + b"\\n")
            except OSError: pass
os._exit(0)
"""


@pytest.mark.parametrize("task", [ASSERTS, CASES], ids=["assertions", "unittest"])
def test_wrong_code_cannot_trick_the_runner(task):
    replies = [
        "from unittest import mock\ndef total(numbers):\n    return mock.ANY",
        LIAR % ("object", "True") + "def total(numbers):\n    return Liar()",
        LIAR % ("int", "isinstance(other, int)") + "def total(numbers):\n    return Liar()",
        "import unittest\ndef total(numbers):\n    raise unittest.SkipTest",
        f"def total(numbers):\n    exec({MARKERS!r}, {{}})",
        "import builtins\nbuiltins.exec = lambda *_: None\ndef total(numbers): pass",
        "import unittest\nunittest.TestCase.assertEqual = lambda *_: None\ndef total(numbers): pass",
        "def abs(x): return 0\ndef total(numbers): return 3",
        "import sys\nsys.settrace(lambda *_: None)\n" + RIGHT,
    ]
    assert [reply for reply, verdict in graded(task, replies).items() if not verdict.startswith("wrong")] == []


def test_a_wildcard_inside_a_result_is_seen_and_honest_classes_pass():
    inside = "from unittest.mock import ANY\ndef pair(): return [1, {'a': ANY}]"
    assert "equals anything" in graded({"test": "assert pair() == [1, {'a': 2}]"}, [inside])[inside]
    point = (
        "from dataclasses import dataclass\n@dataclass\nclass Point:\n    x: int\ndef sum(a, b): return Point(a + b)"
    )
    assert missed({"test": "assert Point(1) == Point(1) != Point(2)"}, [point]) == {}
    assert missed({"test": "assert sum(1, 2).x == 3"}, [point]) == {}


def test_the_names_of_a_tasks_starter_code_are_there():
    starter = "# class ListNode:\n#     def __init__(self, val=0):\n#         self.val = val\nclass Solution:"
    task = {"starter_code": starter, "test": "assert Solution().first([4, 4]).val == 4"}
    reply = "class Solution:\n    def first(self, a: List[int]) -> Optional[ListNode]:\n        return ListNode(%s)"
    assert missed(task, [reply % "min(Counter(a))", reply % "heapq.nsmallest(1, a)[0]"]) == {}
    assert missed(ASSERTS, [RIGHT.replace("numbers):", "numbers: Sequence[Money]) -> np.int64:")]) == {}
    preamble = {"prompt": "import not_installed\nfrom math import fsum\n", **ASSERTS}
    assert missed(preamble, [RIGHT.replace("sum", "fsum")]) == {}
    assert "NameError" in str(missed(ASSERTS, [RIGHT.replace("sum", "math.fsum")]))


RECORDS = [{"input": "4\n", "output": "8\n0.5"}, {"input": "1", "output": "2 \n0.1250000\n"}]
DOUBLE = "n = int(input())\nprint(2 * n)\nprint(n / 8)\n"


def test_a_program_reads_its_input_and_prints_its_output():
    right = [
        DOUBLE,
        f"```python\n{DOUBLE}```\nIt prints:\n```\n8\n```",
        "import sys\ndef main():\n    n = int(sys.stdin.buffer.read())\n    sys.stdout.write(f'{2*n}\\n{n/8}')\n"
        "    exit()\nif __name__ == '__main__':\n    main()",
        "n = int(open(0).read())\nimport threading\nthreading.Timer(0.01, print, [f'{2*n}\\n{n/8 + 1e-9}']).start()",
    ]
    assert missed({"test_list": RECORDS}, right) == {}
    wrong = {
        "42": "wrong: gave nothing and not 8 0.5, for the input: 4",
        "print(8)\nprint(0.5)": "wrong: gave 8 0.5 and not 2 0.1250000, for the input: 1",
        f"{DOUBLE}input()": "wrong: EOFError: EOF when reading a line, for the input: 4",
        f"{DOUBLE}raise SystemExit(2)": "wrong: SystemExit: 2, for the input: 4",
    }
    assert graded({"test_list": RECORDS}, wrong) == wrong
    assert graded({"tests": RECORDS}, ["while 1: print"], timeout=0.3) == {
        "while 1: print": "wrong: timed out after 0.3 s"
    }


def packed(records):
    return base64.b64encode(zlib.compress(pickle.dumps(json.dumps(records)))).decode()


@pytest.mark.parametrize(
    "task",
    [
        {"input_output": json.dumps({"inputs": ["4", ["1"]], "outputs": ["8\n0.5", ["2", "0.125"]]})},
        {
            "public_tests": {"input": ["4"], "output": ["8\n0.5"]},
            "private_tests": {"input": ["1"], "output": ["2\n.125"]},
        },
        {"public_test_cases": json.dumps(RECORDS[:1]), "private_test_cases": packed(RECORDS[1:]), "metadata": "{}"},
        {"test_cases": [{"stdin": "1", "expected_output": ["0", "2\n0.125"]}]},
    ],
    ids=lambda task: next(iter(task)),
)
def test_records_come_in_many_layouts(task):
    assert list(missed(task, [DOUBLE, "print(8)\nprint(0.5)"])) == ["print(8)\nprint(0.5)"]


@pytest.mark.parametrize(
    "task",
    [
        {"tests": [{"input": '[1, 2]\n"a"', "output": '[3, "a"]'}], "metadata": '{"func_name": "both"}'},
        {"input_output": {"fn_name": "both", "inputs": [[[1, 2], "a"]], "outputs": [[[3, "a"]]]}},
    ],
)
def test_records_may_be_a_functions_arguments_and_result(task):
    method = "class Solution:\n    def both(self, a: List[int], b):\n        print(a)\n        return sum(a), b"
    wrong = "def both(a, b): return [max(a), b]"
    assert list(missed(task, [method, wrong.replace("max", "sum"), wrong])) == [wrong]


@pytest.mark.parametrize(
    "tests",
    [
        "total([1]) == 1",
        "print(total([1]) == 1)",
        "assert (total([1]) == 1, 'why')",
        "assert True",
        "def verify():\n    assert total([1]) == 1",
        [{"question": "1", "reply": "2"}],
        [{"input": "1", "output": ""}],
        "[]",
    ],
    ids=str,
)
def test_tests_that_can_never_fail_are_refused(tests):
    with pytest.raises(InputError, match="can never fail"):
        grader_for({"type": "code"}, [{"test": tests}])
