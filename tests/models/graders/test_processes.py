"""The graders that run in child processes: the user's own, `math` and `code`."""

import asyncio
import os
import pickle
import sys

import psutil
import pytest

from esel import InputError
from tests.support.grading import grader_for, verdicts

OWN = """
import ctypes, os, pathlib, signal, subprocess, sys, time

def check(answer, task):
    signal.signal(signal.SIGALRM, signal.SIG_IGN)  # which only a main thread may do
    exec(answer)
    return True
"""


def own(tmp_path, **options):
    (tmp_path / "own.py").write_text(OWN)
    return grader_for({"type": "python", "function": "own:check", **options}, [{"folder": str(tmp_path)}], tmp_path)


def is_gone(pid):
    try:
        process = psutil.Process(pid)
        return process.status() == psutil.STATUS_ZOMBIE or not psutil.wait_procs([process], 5)[1] or is_zombie(process)
    except psutil.NoSuchProcess:
        return True


def is_zombie(process):
    return process.status() == psutil.STATUS_ZOMBIE


def test_an_exit_a_crash_or_a_hang_costs_only_its_own_call(tmp_path):
    start = "pathlib.Path(task['folder'], 'pid').write_text(str(subprocess.Popen(['sleep', '600']).pid))"
    answers = ["sys.exit(3)", "os._exit(4)", "ctypes.string_at(0)", f"{start}; time.sleep(600)", "1 / 0", "pass"]
    found = verdicts(own(tmp_path, timeout=2), [(0, answer) for answer in answers])
    assert list(map(str, found)) == [
        "raised SystemExit: 3",
        "exited with status 4",
        "crashed (Segmentation fault)",
        "timed out after 2 s",
        "raised ZeroDivisionError: division by zero",
        "right",
    ]
    assert is_gone(int((tmp_path / "pid").read_text()))


@pytest.mark.parametrize("ending", ["sys.exit(3)", "1 / 0", "pass"])
def test_a_forked_child_never_answers(tmp_path, ending):
    status = {"sys.exit(3)": 3, "1 / 0": 1, "pass": 0}[ending]
    forks = f"if os.fork():\n    assert os.waitstatus_to_exitcode(os.wait()[1]) == {status}\nelse:\n    {ending}"
    found = verdicts(own(tmp_path, timeout=20), [(0, forks), (0, "raise KeyError"), (0, "pass")] * 2)
    assert list(map(str, found)) == ["right", "raised KeyError", "right"] * 2


def test_calls_run_alone_by_default_and_together_when_asked(tmp_path):
    alone = "os.mkdir(lock := task['folder'] + '/lock'); time.sleep(0.05); os.rmdir(lock)"
    assert verdicts(own(tmp_path), [(0, alone)] * 4) == ["right"] * 4
    meet = "pathlib.Path(task['folder'], f'{os.getpid()}.in').touch()\n"
    meet += "while len(list(pathlib.Path(task['folder']).glob('*.in'))) < 3: time.sleep(0.01)"
    assert verdicts(own(tmp_path, concurrency=3, timeout=60), [(0, meet)] * 3) == ["right"] * 3


def test_a_cancelled_grade_ends_its_process(tmp_path):
    grader, note = own(tmp_path), tmp_path / "pid"

    async def cancelled():
        answer = "pathlib.Path(task['folder'], 'pid').write_text(str(os.getpid())); time.sleep(600)"
        hanging = asyncio.ensure_future(grader.grade(0, answer))
        while not (note.exists() and note.read_text()):
            await asyncio.sleep(0.01)
        hanging.cancel()
        return await grader.grade(0, "pass")

    assert asyncio.run(cancelled()).value == "right"
    assert is_gone(int(note.read_text()))
    assert pickle.loads(pickle.dumps(grader)).identity == grader.identity
    grader.close()


def test_a_file_that_is_edited_during_a_run_is_not_graded_under_its_old_identity(tmp_path):
    grader = own(tmp_path)
    (tmp_path / "own.py").write_text(OWN + "# edited\n")
    assert "has changed since the run began" in str(verdicts(grader, [(0, "pass")])[0])


def test_only_a_timeout_changes_the_identity_and_neither_limit_loses_a_verdict(tmp_path):
    graders = [own(tmp_path), own(tmp_path, concurrency=8), own(tmp_path, timeout=5)]
    assert [grader.identity == graders[0].identity for grader in graders] == [True, True, False]
    assert len({grader.key(0, "reply") for grader in graders}) == 1


MATH = [
    (r"\text{(C)}", "The surface $z = 2$ is flat, so the right option is (C) a plane.", "right"),
    (r"3\sqrt{2}", r"So $\boxed{\sqrt{18}}$.", "right"),
    (r"3\sqrt{2}", "The answer is 3√2.", "right"),
    ("2", r"The answer is 3\sqrt{2}", "wrong"),
    (r"\frac{5}{2}", r"\boxed{2\frac{1}{2}}", "right"),
    ("x^2 + 2x + 1", "Answer: $(x+1)^2$, by 2 steps", "right"),
    ("[2, 5)", r"\boxed{(2, 5]}", "wrong"),
    ("[2, 5)", r"It is \(\left[2,5\right)\).", "right"),
    ("2, 3", r"$\boxed{3}$ and $\boxed{2}$", "right"),
    (r"Adding, we get $\boxed{12}$.", r"the \boxed{12^{\text{th}}} grade", "right"),
    ("Work.\n#### 1,200", "She has 1200 eggs.", "right"),
    (r"\text{(C)}", r"\boxed{\textbf{(C)}\ 15}", "right"),
    (r"4\sqrt{2}", r'{"answer": "\\sqrt{32}"}', "right"),
    ("7", "I cannot say.", "unparsed"),
]


def test_math_compares_expressions_and_has_a_time_limit():
    grader = grader_for({"type": "math", "gold": "gold"}, [{"gold": gold} for gold, _, _ in MATH])
    assert verdicts(grader, [(task, case[1]) for task, case in enumerate(MATH)]) == [case[2] for case in MATH]
    grader = grader_for({"type": "math", "gold": "gold", "timeout": 1}, [{"gold": "7"}])
    assert str(verdicts(grader, [(0, r"\boxed{9^{9^{9^{9}}} - (10^{9})!}")])[0]) == "timed out after 1 s"


UNEQUAL = [
    (r"1.6\times10^{-19}", r"6.6\times10^{-34}"),
    (r"1.6\times10^{-19}", r"1.7\times10^{-19}"),
    (r"4\times10^{-21}", r"-4\times10^{-21}"),
    ("0.0000003", "0.0000001"),
    ("0.000001", "0.0000014"),
    ("0.0001234", "0.0001231"),
    ("0", "0.00000001"),
    ("0", "e^{-90}"),
    ("2^{-80}", "2^{-81}"),
    (r"\frac{1}{40!}", r"\frac{1}{41!}"),
    (r"\pi + 10^{-30}", r"\pi + 10^{-31}"),
    (r"0.00001\%", r"0.00002\%"),
    ("10^{-20} x", "10^{-25} x"),
    ("x = 2^{-80}", "x = 2^{-81}"),
    ("x < 2^{-80}", "x < 2^{-81}"),
    ("(1, 2, 0.0000003)", "(1, 2, 0.0000001)"),
    ("[0.0000003, 1)", "[0.0000001, 1)"),
    (r"\{2^{-80}, 1\}", r"\{2^{-81}, 1\}"),
    (r"\begin{pmatrix} 1 \\ 0.0000003 \end{pmatrix}", r"\begin{pmatrix} 1 \\ 0.0000001 \end{pmatrix}"),
]
EQUAL = [
    (r"1.6\times10^{-19}", r"16\times10^{-20}"),
    (r"1.6\times10^{-19}", "0.00000000000000000016"),
    (r"2.5\times10^{-7}", r"\frac{1}{4000000}"),
    ("2^{-80}", "4^{-40}"),
    (r"\frac{1}{3}", "0.333333"),
    (r"\frac{1}{810}", "0.001235"),
    (r"\sqrt{2}", "1.414214"),
    (r"1 + \sqrt{2}", r"\sqrt{3 + 2\sqrt{2}}"),
    ("0", r"\sin(\pi)"),
    ("0.3", "0.1 + 0.2"),
    (r"9\%", "9"),
    (r"12.5\%", "0.125"),
    ("y = 0.5x", r"y = \frac{x}{2}"),
]


def test_math_tells_small_values_apart():
    pairs = [*UNEQUAL, *EQUAL]
    pairs += [pair[::-1] for pair in pairs]
    grader = grader_for({"type": "math", "gold": "gold"}, [{"gold": gold} for gold, _ in pairs])
    found = verdicts(grader, [(task, rf"\boxed{{{reply}}}") for task, (_, reply) in enumerate(pairs)])
    expected = (["wrong"] * len(UNEQUAL) + ["right"] * len(EQUAL)) * 2
    assert dict(zip(pairs, found, strict=True)) == dict(zip(pairs, expected, strict=True))


@pytest.mark.parametrize("kind", ["math", "numeric"])
def test_a_small_value_in_a_sentence_keeps_its_digits(kind):
    grader = grader_for({"type": kind, "gold": "gold"}, [{"gold": r"3.2\times10^{-25}"}, {"gold": "0"}])
    cells = [(task, f"It weighs {mass}e-25 kilograms in all") for task, mass in [(0, 3.2), (0, 3.3), (1, 3.2)]]
    assert verdicts(grader, cells) == ["right", "wrong", "wrong"]


HUMAN_EVAL = {
    "prompt": 'from typing import List\n\n\ndef total(numbers: List[int]) -> int:\n    """Their sum."""\n',
    "entry_point": "total",
    "test": "def check(candidate):\n    assert candidate([1, 2]) == 3\n",
}
MBPP = {
    "text": "Sum a list.",
    "test_list": ["assert total([1, 2]) == math.floor(3.5)"],
    "test_imports": ["import math"],
}
CASE = "import unittest\nclass T(unittest.TestCase):\n  def test(self):\n    self.assertEqual(total([1]), %d)"
RIGHT = "def total(numbers):\n    return sum(numbers)\n"


def test_code_is_found_in_a_reply_and_run_against_the_tests(monkeypatch):
    monkeypatch.setenv("MY_API_KEY", "secret")
    either = {
        RIGHT: "right",
        f"Here it is:\n```python\n{RIGHT}```\nUse it so:\n```python\ntotal(data)\n```": "right",
        f"```py\n{RIGHT.replace('sum', 'max')}```\nNo, rather:\n```py\n{RIGHT}```": "right",
        f"{RIGHT}if __name__ == '__main__':\n    input()": "right",
        f"import os\nassert not os.listdir() and 'MY_API_KEY' not in os.environ\n{RIGHT}": "right",
        "I cannot do that.": "wrong: no valid Python was found: invalid syntax, in: I cannot do that.",
        "```js\nlet total = 3\n```": "wrong: no Python code was found",
        f"{RIGHT}import sys; sys.exit(0)": "wrong: SystemExit: 0, before the tests began",
        f"{RIGHT}import os; os._exit(0)": "wrong: exited with status 0 before the tests ended",
        f"{RIGHT}block = bytearray(600 << 20)": "wrong: MemoryError, before the tests began",
    }
    bodies = [
        "    result = 0\n    for n in numbers:\n        result += n\n    return result",
        "s = sum(numbers)\nreturn s",
    ]
    cells = [(task, reply) for task in (0, 1) for reply in either] + [(0, body) for body in bodies]
    grader = grader_for({"type": "code", "memory_mb": 512}, [HUMAN_EVAL, MBPP])
    assert verdicts(grader, cells) == [*either.values(), *either.values(), "right", "right"]


def test_a_miss_names_the_error_and_the_test_that_met_it():
    cells = [(0, RIGHT.replace("sum", "max")), (1, RIGHT.replace("sum", "summ")), (1, RIGHT.replace("):", ")"))]
    assert verdicts(grader_for({"type": "code"}, [HUMAN_EVAL, MBPP]), cells) == [
        "wrong: AssertionError, in the test: assert candidate([1, 2]) == 3",
        "wrong: NameError: name 'summ' is not defined, in the test: assert total([1, 2]) == math.floor(3.5)",
        "wrong: no valid Python was found: expected ':', in: def total(numbers)",
    ]


def test_code_that_runs_out_of_time_is_a_miss():
    deaf = "import signal\nsignal.signal(signal.SIGALRM, signal.SIG_IGN)\n"
    cells = [(0, f"{RIGHT}while True: print('more')"), (0, f"{RIGHT}{deaf}while True: pass")]
    assert verdicts(grader_for({"type": "code", "timeout": 0.5}, [MBPP]), cells) == ["wrong: timed out after 0.5 s"] * 2


def test_a_command_runs_the_code_and_its_own_failure_is_no_miss():
    def through(*command):
        reply = f"import os\nassert os.environ['INSIDE']\n{RIGHT}"
        return verdicts(grader_for({"type": "code", "command": command}, [MBPP]), [(0, reply)])[0]

    assert through("env", "INSIDE=1", sys.executable, "-") == "right"
    assert str(through("sh", "-c", "echo no daemon >&2")) == "could not start Python: no daemon"
    assert isinstance(through(os.devnull), InputError)


@pytest.mark.parametrize(
    ("tests", "verdict"),
    [
        *(
            (f"{start}:\n    assert total([1]) == 2", "wrong: AssertionError, in the test: assert total([1]) == 2")
            for start in ("def test_it()", "def test_it() -> None", "async def test_it()")
        ),
        ("def test_it(n):\n    assert total([n]) == n\ntest_it(1)", "right"),
        (CASE % 2, "wrong: AssertionError: 1 != 2, in the test: self.assertEqual(total([1]), 2)"),
        (CASE % 1, "right"),
    ],
)
def test_tests_that_are_only_defined_are_run(tests, verdict):
    assert verdicts(grader_for({"type": "code"}, [{"test": tests}]), [(0, RIGHT)]) == [verdict]


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ({"q": 1}, "no field 'test'"),
        ({"test": "it should add"}, "not Python"),
        ({"test": "def test_it(fixture):\n  assert f()"}, "nothing would run test_it"),
        ({"test": "class TestIt:\n  def test_one(self):\n    assert f()"}, "nothing would run TestIt"),
    ],
)
def test_a_task_without_tests_is_refused(task, message):
    with pytest.raises(InputError, match=message):
        grader_for({"type": "code"}, [task])
