"""An audit that a cap cuts short reports what it did measure. The candidates are synthetic."""

from collections import Counter

import pytest

import esel
from esel.core.hashing import uniform

RATES = {"a": 0.65, "b": 0.3, "c": 0.2}
CAPS = [{"budget": 142}, {"budget": "$1.5", "max_call_cost": 0.08}, {"budget": "$1.5", "max_call_cost": 0.011}]


def audit(committees, **options):
    asked = []

    def solves(task, name):
        asked.append(right := uniform(0, name, str(task)) < RATES[name])
        return esel.Outcome(right, cost=0.001 if len(asked) < 3 else 0.01)

    return esel.audit(RATES, range(2000), committees, solves=solves, epsilon=0.02, **options), asked


@pytest.mark.parametrize("method", ["fixed", "adaptive"])
@pytest.mark.parametrize("cap", CAPS, ids=str)
def test_one_member_gets_its_rate_on_the_tasks_that_were_asked(cap, method):
    result, asked = audit([["a"]], method=method, **cap)
    low, high = result.interval
    assert (result.stopped, result.value) == ("budget", pytest.approx(sum(asked) / len(asked), abs=0.005))
    assert 0.35 < low < 0.65 < high < 0.95


def test_a_cut_in_the_first_batch_loses_none_of_its_answers():
    attempts, answers = Counter(), []

    def solves(task, name):
        attempts[task] += 1
        if attempts[task] == 1 and task % 3 == 0:
            raise ConnectionError("busy")
        answers.append(uniform(0, name, str(task)) < 0.65)
        return answers[-1]

    result = esel.audit(["a"], range(2000), [["a"]], solves=solves, budget=190)
    assert result.value == pytest.approx(sum(answers) / len(answers), abs=0.005)
    assert 0.4 < result.interval[0] < 0.65 < result.interval[1] < 0.9


@pytest.mark.parametrize("cap", CAPS, ids=str)
def test_a_committee_gets_an_interval_that_holds_its_value(cap):
    result, _ = audit([["a", "b"]], **cap)
    low, high = result.interval
    assert 0.45 < low < 1 - 0.35 * 0.7 < high
    assert result.value == pytest.approx(1 - 0.35 * 0.7, abs=0.12)


@pytest.mark.parametrize("method", ["fixed", "adaptive"])
@pytest.mark.parametrize("cap", CAPS, ids=str)
def test_several_committees_share_the_cap(cap, method):
    result, _ = audit([["c"], ["b"], ["a"]], method=method, **cap)
    assert result.committee == ["a"]
    assert [each.value for each in result.audits] == pytest.approx([0.2, 0.3, 0.65], abs=0.17)
