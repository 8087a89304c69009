"""Evaluates arithmetic on numbers. It is exact, but for roots and pi, where a result has 30 digits."""

from collections.abc import Sequence
from decimal import Context, Decimal
from fractions import Fraction

Term = Fraction | str  # a number, or an operator, bracket or LaTeX command
MAX_TERMS, MAX_BITS = 200, 4000

_WORKING, _FINAL = Context(prec=60), Context(prec=30)
PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494")
CLOSING: dict[Term, str] = {"(": ")", "{": "}", "[": "]"}
_FACTORS = ("(", "\\sqrt", "\\pi", "\\frac")  # which multiply what stands before them


def evaluate(terms: Sequence[Term]) -> Fraction | None:
    """None if it is not one real number of a workable size."""
    if len(terms) > MAX_TERMS:
        return None
    parser = _Parser(terms)
    try:
        value = parser.sum()
    except (ValueError, ArithmeticError, RecursionError):
        return None
    if parser.rest:
        return None
    return value if parser.exact else Fraction(_decimal(value, _FINAL))


def _decimal(value: Fraction, context: Context) -> Decimal:
    return context.divide(Decimal(value.numerator), Decimal(value.denominator))


class _Parser:
    """Recursive descent. Raises ValueError at anything that it does not know."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.rest, self.exact = list(reversed(terms)), True

    def _take(self, *wanted: str) -> Term | None:
        return self.rest.pop() if self.rest and self.rest[-1] in wanted else None

    def sum(self) -> Fraction:
        value = self._product()
        while sign := self._take("+", "-"):
            value += self._product() * (1 if sign == "+" else -1)
        return value

    def _product(self) -> Fraction:
        value = self._power()
        while (operator := self._take("*", "/")) or (self.rest and self.rest[-1] in _FACTORS):
            value = value / self._power() if operator == "/" else value * self._power()
        return value

    def _power(self) -> Fraction:
        if sign := self._take("+", "-"):
            return self._power() * (1 if sign == "+" else -1)
        base = self._atom()
        return self._raised(base, self._power()) if self._take("^") else base

    def _atom(self) -> Fraction:
        term = self.rest.pop() if self.rest else ""
        if isinstance(term, Fraction):
            return term
        if term in CLOSING:
            value = self.sum()
            if self._take(CLOSING[term]):
                return value
        elif term == "\\frac":
            return self._atom() / self._atom()
        elif term == "\\sqrt":
            degree = self._atom() if self.rest[-1:] == ["["] else Fraction(2)
            return self._raised(self._atom(), 1 / degree)
        elif term == "\\pi":
            self.exact = False
            return PI
        raise ValueError(term)

    def _raised(self, base: Fraction, exponent: Fraction) -> Fraction:
        self.exact &= exponent.denominator == 1
        return raised(base, exponent)


def raised(base: Fraction, exponent: Fraction) -> Fraction:
    """Raises ValueError or ArithmeticError if that is not a real number of a workable size."""
    if abs(exponent) * max(base.numerator.bit_length(), base.denominator.bit_length(), 1) > MAX_BITS:
        raise ValueError("too large")
    if exponent.denominator == 1:
        return base**exponent.numerator
    if base < 0 and exponent.denominator % 2:
        return raised(-base, exponent) * (-1 if exponent.numerator % 2 else 1)
    return Fraction(_WORKING.power(_decimal(base, _WORKING), _decimal(exponent, _WORKING)))
