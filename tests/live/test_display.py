import pytest

from esel.core.errors import joined, plural
from esel.core.outcomes import TaskLabel
from esel.core.settings import Settings
from esel.live.display import describe_problem
from esel.selection.problem import arrange


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"k": 2}, "2 of 3 candidates by asking every candidate"),
        ({"k": 2, "method": "greedy"}, "2 of 3 candidates with the greedy method"),
        ({"k": "1-2", "tolerance": 0.1}, "1 to 2 of 3 candidates by asking mainly the promising ones"),
        ({"k": 2, "objective": "accuracy"}, "a policy that uses at most 2 of 3 candidates by asking every candidate"),
    ],
)
def test_a_run_opens_with_what_it_chooses_and_how(settings, said):
    problem = arrange(["a", "b", "c"], [TaskLabel("t")], Settings(holdout=0, **settings))
    assert describe_problem(problem) == f"Choosing {said}, on 1 task with 0 held out."


def test_counts_and_lists_read_as_english():
    assert [plural(1, "query"), plural(1200, "query"), plural(2, "key")] == ["1 query", "1,200 queries", "2 keys"]
    assert [joined("a"), joined("ab"), joined("abc")] == ["a", "a and b", "a, b and c"]
