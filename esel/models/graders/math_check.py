"""Compares expressions with Math-Verify. Only a child process imports this, and its parent keeps the time limit."""

import logging
from decimal import Decimal
from functools import lru_cache
from typing import Any

import math_verify
import sympy
from math_verify import grader

logging.getLogger("math_verify").setLevel(logging.CRITICAL)

RELATIVE_TOLERANCE = 1e-5  # the most that rounding to six places, as Math-Verify does, moves numbers of 0.1 or more
LEAST_DIGITS = 3
_absolutely_close = grader.sympy_numeric_eq


def _close(a: Any, b: Any, *precisions: int) -> bool:
    """Math-Verify's tolerances are absolute, so that all very small values are equal. These must agree in ratio too."""
    if not _absolutely_close(a, b, *precisions):
        return False
    if any(each.is_Matrix for each in (a, b)):  # whose entries have each been here
        return True
    if all(grader.is_atomic_or_pct_atomic(each, sympy.Integer) for each in (a, b)):  # 9% for 9
        return True
    x, y = (each.xreplace({f: sympy.Rational(str(f)) for f in each.atoms(sympy.Float)}).doit() for each in (a, b))
    if (a.has(sympy.Float) or b.has(sympy.Float)) and x.is_number and y.is_number and x != y:
        gap = abs((x - y).evalf(30))
        if gap <= RELATIVE_TOLERANCE * abs(x.evalf(30)) or any(_may_be_rounded(each, gap) for each in (a, b)):
            return True
    return x == y or (x - y).equals(0) is not False


def _may_be_rounded(number: Any, gap: Any) -> bool:
    """Whether it is a decimal of several digits that is off by no more than half of its last, as 0.001235 for 1/810."""
    if not number.is_Float:
        return False
    _, digits, exponent = Decimal(str(number)).normalize().as_tuple()
    return len(digits) >= LEAST_DIGITS and bool(2 * gap <= sympy.Integer(10) ** exponent)


# It has no option for this, and compares the members of sets, intervals, matrices and equations by this function.
grader.sympy_numeric_eq = _close


@lru_cache(maxsize=4096)
def _parsed(expression: str) -> Any:
    return math_verify.parse(f"$\\boxed{{{expression}}}$", [math_verify.LatexExtractionConfig()], parsing_timeout=None)


def equals_any(expression: str, golds: list[str]) -> bool:
    return expression in golds or any(
        math_verify.verify(_parsed(gold), _parsed(expression), timeout_seconds=None) for gold in golds
    )
