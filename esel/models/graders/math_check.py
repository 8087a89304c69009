"""Compares expressions with Math-Verify. Only a child process imports this, and its parent keeps the time limit."""

import logging
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache
from itertools import product
from typing import Any

import math_verify
import regex
import sympy
from math_verify import grader

from esel.models.graders.latex import readings

logging.getLogger("math_verify").setLevel(logging.CRITICAL)

RELATIVE_TOLERANCE = 1e-5  # the most that rounding to six places, as Math-Verify does, moves numbers of 0.1 or more
LEAST_DIGITS = 3
_absolutely_close = grader.sympy_numeric_eq


def _close(a: Any, b: Any, *precisions: int) -> bool:
    """Math-Verify's tolerances are absolute, so that all very small values are equal. These must agree in ratio too."""
    if not _absolutely_close(a, b, *precisions):
        # It multiplies 2.7 by 10^14 in floating point.
        decimal = all(isinstance(each, sympy.Expr) and each.is_number for each in (a, b)) and (
            a.has(sympy.Float) or b.has(sympy.Float)
        )
        return bool(decimal and _exact(a) == _exact(b))
    if any(each.is_Matrix for each in (a, b)):  # whose entries have each been here
        return True
    if all(grader.is_atomic_or_pct_atomic(each, sympy.Integer) for each in (a, b)):  # 9% for 9
        return True
    x, y = _exact(a), _exact(b)
    if (a.has(sympy.Float) or b.has(sympy.Float)) and x.is_number and y.is_number and x != y:
        gap = abs((x - y).evalf(30))
        if gap <= RELATIVE_TOLERANCE * abs(x.evalf(30)) or any(_may_be_rounded(each, gap) for each in (a, b)):
            return True
    return x == y or (x - y).equals(0) is not False


def _exact(value: Any) -> Any:
    return value.xreplace({each: sympy.Rational(str(each)) for each in value.atoms(sympy.Float)}).doit()


def _may_be_rounded(number: Any, gap: Any) -> bool:
    """Whether it is a decimal of several digits that is off by no more than half of its last, as 0.001235 for 1/810."""
    if not number.is_Float:
        return False
    _, digits, exponent = Decimal(str(number)).normalize().as_tuple()
    return len(digits) >= LEAST_DIGITS and bool(2 * gap <= sympy.Integer(10) ** exponent)


# It has no option for this, and compares the members of sets, intervals, matrices and equations by this function.
grader.sympy_numeric_eq = _close


# Its own rule for units takes the h of "\\pi r^2 h" for hours. `latex` has removed the real ones.
_LATEX = math_verify.LatexExtractionConfig()
_LATEX = replace(_LATEX, normalization_config=replace(_LATEX.normalization_config, units=False))
# Its grammar keeps these letters for constants, and fails where one has a subscript.
_STAND_INS = {"E": r"\xi", "e": r"\varepsilon", "I": r"\iota"}
_RESERVED = regex.compile(r"\\[a-zA-Z]++(*SKIP)(?!)|[EeI](?=_)")


@lru_cache(maxsize=4096)
def _parsed(expression: str) -> Any:
    expression = _RESERVED.sub(lambda letter: f" {_STAND_INS[letter[0]]}", expression)
    found = math_verify.parse(f"$\\boxed{{{expression}}}$", [_LATEX], parsing_timeout=None)
    return [_with_imaginary_unit(each) for each in found]


def _with_imaginary_unit(value: Any) -> Any:
    """Its parser makes i a variable, and a different one where a space comes before it."""
    with suppress(AttributeError, TypeError, ValueError):
        return value.xreplace({each: sympy.I for each in value.free_symbols if each.name == "i"})
    return value


def equals_any(expression: str, golds: list[str]) -> bool:
    return expression in golds or any(
        math_verify.verify(_parsed(key), _parsed(given), allow_set_relation_comp=True, timeout_seconds=None)
        for gold in golds
        for key, given in product(readings(gold), readings(expression))
    )
