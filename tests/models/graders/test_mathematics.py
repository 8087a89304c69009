"""Equal answers are graded alike and vote alike, and unequal ones do neither."""

from itertools import combinations, permutations

import pytest

from esel.models.graders.math_check import equals_any
from esel.models.graders.mathematics import Math
from tests.support.grading import grader_for

MATH = Math(type="math", gold="gold")
EQUAL = [
    ["0.25", r"\frac{1}{4}", "1/4", r"\dfrac14", ".250", "x = 0.25", "2^{-2}", "2.5e-1"],
    ["4", "4.0", r"\sqrt{16}", r"4 \text{ m}", r"4\,\mathrm{m/s^2}", "4 apples", "4 cm^2", r"\$4"],
    ["6+9i", "6 + 9i", "9i+6", r"3(2+3\mathrm{i})"],
    ["1/3", "0.333333"],
    ["1234567", "1,234,567"],
    ["1234568"],
    [r"\pi r^2 h", r"h \pi r^2", "pi*r**2*h"],
    [r"\pi r^2"],
    ["t^2 + 5t", "5t + t^2", "t(t+5)"],
    ["t^2 + 5"],
    [r"\frac{7}{2} m", r"\frac{7m}{2}"],
    [r"\frac{7}{2}", r"3\frac{1}{2}", "3.5"],
    ["2ab", "2 b a"],
    ["2"],
    ["2.7e14", r"2.7 \times 10^{14}", "2.7*10^14"],
    ["5e-4", "0.0005", "5E-04"],
    [r"3.2 \times 10^{-19}", "3.2e-19"],
    [r"7.7 \times 10^{-25}"],
    ["E_0/4", r"\frac{E_0}{4}", r"\frac{1}{4}E_{0}"],
    ["(2, 9)", "2 < x < 9", r"\left(2,9\right)"],
    ["[2, 9)", r"2 \le x < 9"],
    ["e^{5} - 2", "exp(5) - 2", "e^(5)-2"],
    [r"\ln 2 + 1", "1 + ln(2)"],
    [r"\frac{\sqrt{2}}{2}", r"\frac{1}{\sqrt2}", "sqrt(2)/2"],
    ["1, -3", "-3, 1", r"\{1, -3\}"],
    [r"\text{Evelyn}", r"\text{evelyn}"],
]


def boxed(expression):
    return f"So it is $\\boxed{{{expression}}}$."


def is_right(key, given):
    return equals_any(MATH.extract(boxed(given)), [MATH.target(key)])


@pytest.mark.parametrize("group", EQUAL, ids=lambda group: group[0])
def test_equal_answers_are_right_for_each_other_and_one_ballot(group):
    assert len({MATH.ballot(boxed(each)) for each in group}) == 1, [MATH.ballot(boxed(each)) for each in group]
    assert [pair for pair in permutations(group, 2) if group[0] in pair and not is_right(*pair)] == []


def test_unequal_answers_are_wrong_and_different_ballots():
    firsts = [group[0] for group in EQUAL]
    assert len({MATH.ballot(boxed(each)) for each in firsts}) == len(firsts)
    assert [
        pair
        for pair in combinations(firsts, 2)
        if firsts.index(pair[1]) - firsts.index(pair[0]) == 1 and is_right(*pair)
    ] == []


def test_a_worked_sum_votes_for_its_result():
    assert is_right("2", "1 + 1 = 2")
    assert MATH.ballot(boxed("1 + 1 = 2")) == MATH.ballot(boxed("2"))


def test_an_e_may_be_eulers_number():
    assert is_right("2e - 1", "2e-1")


@pytest.mark.parametrize(
    "expression", ["9^{9^{9^9}}", "(x+y+z+w)^{12}", "1/0", "(" * 150, "0^{-1}", "\\frac", "10^{900}x"]
)
def test_any_expression_has_a_ballot(expression):
    assert MATH.ballot(boxed(expression))


def test_equal_numbers_are_one_ballot():
    grader = grader_for({"type": "numeric", "gold": "gold"}, [{"gold": 1}])
    assert len({grader.ballot(0, reply) for reply in ("0.25", boxed(r"\frac{1}{4}"), "It is 1/4.")}) == 1
