"""A grader is tried on its tasks' own answers, and on plainly wrong replies, before anything is paid for."""

import pytest

from esel import InputError
from tests.support.grading import grader_for

SOLVED = {"test": "assert double(2) == 4", "solution": "def double(x):\n    return 2 * x"}
UNFIT = SOLVED | {"test": "assert double(read_fixture()) == 4"}
SWALLOWING = {"test": "try:\n    assert double(2) == 4\nexcept Exception:\n    pass"}
BODY = {
    "prompt": 'def double(x):\n    """Twice."""\n',
    "entry_point": "double",
    "test": "def check(f):\n    assert f(2) == 4",
    "canonical_solution": "    return 2 * x\n",
}


@pytest.mark.parametrize(
    ("section", "tasks"),
    [
        ({"type": "code"}, [SOLVED, BODY, UNFIT, SOLVED | {"solution": "Multiply it by two."}]),
        ({"type": "code", "prove": False}, [UNFIT]),
        ({"type": "contains", "gold": "gold"}, [{"gold": ["The Tay", "Tay"]}]),
        ({"type": "answer-span", "gold": "gold"}, [{"gold": 7.0}]),
        ({"type": "exact", "gold": "gold", "marker": "So:"}, [{"gold": "two\nlines"}]),
        ({"type": "numeric", "gold": "gold", "decimal": ","}, [{"gold": "1.200,5"}]),
        ({"type": "multiple-choice", "gold": "gold", "options": "of"}, [{"gold": "y", "of": ["x", "y"]}]),
        ({"type": "multiple-choice", "gold": "gold", "select_all": True}, [{"gold": "AC"}]),
        ({"type": "regex", "gold": "gold", "pattern": r"<(\w+)>"}, [{"gold": "x"}]),
        ({"type": "json", "gold": "gold"}, [{"gold": [{"book": {"port": ["Oban"], "seats": ["", 1]}}]}]),
        ({"type": "json", "gold": "gold"}, [{"gold": []}]),
        ({"type": "json", "schema": {"type": "object"}}, [{}]),
    ],
    ids=lambda value: str(value)[:50],
)
def test_a_sound_grader_is_let_through(section, tasks):
    grader = grader_for(section, tasks)
    before = grader.identity
    grader.check()
    assert before == grader_for(section | {"prove": False}, tasks).identity


@pytest.mark.parametrize(
    ("section", "task", "message"),
    [
        ({"type": "code"}, UNFIT, "fails the tasks' own answers on 4 of the 4 .* line 1.*read_fixture"),
        ({"type": "code"}, SWALLOWING, "passes a plainly wrong reply"),
        ({"type": "json", "gold": "gold", "schema": {"required": ["town"]}}, {"gold": {"city": 1}}, "own answers"),
        ({"type": "numeric", "gold": "gold", "tolerance": 1e30}, {"gold": 1}, "plainly wrong"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_unsound_one_is_stopped(section, task, message):
    with pytest.raises(InputError, match=message):
        grader_for(section, [task] * 4).check()
