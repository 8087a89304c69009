"""One spelling for equal mathematical answers, so that they can be counted as votes. It needs no algebra system.

An expression is multiplied out into a sum of terms. Answers with one spelling are equal, to six decimal places. A few
equal answers keep different spellings, such as the two sides of a trigonometric identity.
"""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Context
from fractions import Fraction
from functools import reduce

import regex

from esel.models.graders.arithmetic import CLOSING, MAX_TERMS, PI, raised
from esel.models.graders.latex import FUNCTIONS, readings

MAX_CHARACTERS, MAX_PRODUCTS, PLACES = 500, 400, 6
Powers = tuple[tuple[str, Fraction], ...]  # each factor's name, with its exponent
Sum = dict[Powers, Fraction]  # each term's coefficient

_REWRITES = [
    (regex.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\\(?:left|right|displaystyle|q?quad)(?![a-z])|\\[,;:! ]|\\?[$%]|~|\^\{?\\circ\}?|\.$", ""),
        (r"\{,\}", ","),
        (r"(?<=^-?\d{1,3}(?:,\d{3})*),(?=\d{3}(?:,\d{3})*(?:\.\d+)?$)", ""),
        (r"\\text\{ ?(?:and|or) ?\}|(?<= )(?:and|or)(?= )", ","),
        (r"\\(?:times|cdot)(?![a-z])", "*"),
        (r"\\div(?![a-z])", "/"),
        (r"\\[dtc]frac", r"\\frac"),
        (r"\\([lg]e)q(?![a-z])", r"\\\1"),
        (r"\\(frac|sqrt) *+(\d)", r"\\\1{\2}"),
        (r"(\\frac\{[^{}]*+\}) *+(\d)", r"\1{\2}"),
        (r"(?<![\d.^/_])(\d++) *+\\frac\{(\d++)\}\{(\d++)\}", r"(\1+\2/\3)"),  # a mixed number
    ]
]
_TOKEN = regex.compile(r"\d++(?:\.\d*+)?|\.\d++|(?:\\[a-zA-Z]++|\p{L})(?:_\{\w++\})?|\S")
_FUNCTION = regex.compile(rf"\\(?:{FUNCTIONS})(?:_\{{\w++\}})?")
_VARIABLE = regex.compile(
    r"(?:\p{L}|\\(?:var)?(?i:alpha|beta|gamma|delta|epsilon|theta|lambda|mu|nu|rho|sigma|tau|phi|psi|omega|infty))"
    r"(?:_\{\w++\})?"
)
_ASSIGNED = regex.compile(r"^(?:\p{L}|\\[a-z]++)(?:_\{\w++\}|\(\p{L}\))? ?(?:=|\\in(?![a-z]))(?=[^=]++$)")
_BETWEEN = regex.compile(r"([^<>]+?)(<|\\le) ?\p{L} ?(<|\\le)(?![a-z]{2})([^<>]+)")
_WORDS = regex.compile(r"\\text(?:bf|rm)?\{\(?([^{}]*?)\)?\}|(\p{L}{4,}+)")
_OPENING, _ENDING = frozenset("([{"), frozenset(")]}")


def normal_form(expression: str) -> str:
    """Of LaTeX: `0.25` for a quarter however it is written, and `6+9 i` for `9i + 6`."""
    if len(expression) > MAX_CHARACTERS:
        return expression
    text = readings(expression)[0]
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    text = text.strip()
    if text.startswith("\\{") and text.endswith("\\}") and text.count("\\{") == 1:
        text = text[2:-2]
    return ", ".join(sorted({_member(part) for part in _parts(text, ",") if part})) or expression


def _parts(text: str, separator: str) -> Iterator[str]:
    """Cut where no bracket is open."""
    depth = start = 0
    for at, character in enumerate(text):
        depth += (character in _OPENING) - (character in _ENDING)
        if not depth and text.startswith(separator, at):
            yield text[start:at].strip()
            start = at + len(separator)
    yield text[start:].strip()


def _member(text: str) -> str:
    if words := _WORDS.fullmatch(text):
        text = (words[1] or words[2] or "").strip()
        if regex.search(r"\p{L}{2}", text):
            return text.casefold()
    text = _ASSIGNED.sub("", text).strip()
    if len(united := list(_parts(text, "\\cup"))) > 1:
        return " \\cup ".join(sorted(map(_member, united)))
    if between := _BETWEEN.fullmatch(text):
        text = f"{'(' if between[2] == '<' else '['}{between[1]},{between[4]}{')' if between[3] == '<' else ']'}"
    if text[:1] in ("(", "[") and text[-1:] in (")", "]") and len(items := list(_parts(text[1:-1], ","))) > 1:
        return f"{text[0]}{', '.join(map(_member, items))}{text[-1]}"
    return "=".join(dict.fromkeys(map(_expression, _parts(text, "="))))  # 2 + 2 = 4 is just 4


def _expression(text: str) -> str:
    if len(tokens := _TOKEN.findall(text)) <= MAX_TERMS:
        parser = _Expander(tokens)
        try:
            value = parser.sum()
            if not parser.rest:
                return _spelt(value)
        except (ValueError, ArithmeticError, RecursionError):
            pass
    return regex.sub(r"(?<!\\[a-zA-Z]+) | (?!\p{L})", "", text)


def _spelt(value: Sum) -> str:
    terms = []
    for powers, coefficient in sorted(value.items()):
        factors = [name if power == 1 else f"{name}^{{{_decimal(power)}}}" for name, power in powers]
        number = _decimal(coefficient)
        terms.append(" ".join(factors if factors and number == "1" else [number, *factors]))
    return "+".join(terms).replace("+-", "-") or "0"


def _decimal(value: Fraction) -> str:
    """To six places, or to six digits if it is smaller than a tenth."""
    if (rounded := round(value, PLACES)).denominator == 1 and rounded:
        return str(rounded.numerator)
    digits = PLACES + (len(str(abs(int(value)))) if abs(value) >= 1 else 0)
    context = Context(prec=digits)
    return str(context.divide(value.numerator, value.denominator).normalize(context))


def _constant(value: Fraction) -> Sum:
    return {(): value} if value else {}


def _factor(name: str, power: Fraction = Fraction(1)) -> Sum:
    return {((name, power),): Fraction(1)}


def _added(*sums: Sum) -> Sum:
    total: Sum = {}
    for powers, coefficient in (term for each in sums for term in each.items()):
        total[powers] = total.get(powers, 0) + coefficient
    return {powers: coefficient for powers, coefficient in total.items() if coefficient}


def _multiplied(left: Sum, right: Sum) -> Sum:
    if len(left) * len(right) > MAX_PRODUCTS:
        raise ValueError("too long")
    return _added(*(_term([*a, *b], x * y) for a, x in left.items() for b, y in right.items()))


def _term(factors: list[tuple[str, Fraction]], coefficient: Fraction) -> Sum:
    powers: dict[str, Fraction] = defaultdict(Fraction)
    for name, power in factors:
        powers[name] += power
    if (turns := powers["i"]).denominator == 1:
        coefficient, powers["i"] = -coefficient if turns % 4 >= 2 else coefficient, turns % 2
    return {tuple(sorted((name, power) for name, power in powers.items() if power)): coefficient}


def _raised(base: Sum, exponent: Sum) -> Sum:
    if exponent.keys() - {()}:
        return _factor(f"({_spelt(base)})^{{{_spelt(exponent)}}}")
    power = exponent.get((), Fraction(0))
    if len(base) <= 1:
        powers, coefficient = next(iter(base.items()), ((), Fraction(0)))
        if coefficient < 0 and not powers and power.denominator == 2:
            return _term([("i", 2 * power)], raised(-coefficient, power))
        if not powers or power.denominator == 1:
            return _added(_term([(name, each * power) for name, each in powers], raised(coefficient, power)))
    elif power.denominator == 1 and 0 <= power <= 12:
        return reduce(_multiplied, [base] * int(power), _constant(Fraction(1)))
    return _factor(f"({_spelt(base)})", power)


class _Expander:
    """Recursive descent. Raises ValueError at anything that it does not know."""

    def __init__(self, tokens: list[str]) -> None:
        self.rest = tokens[::-1]

    def _take(self, *wanted: str) -> str | None:
        return self.rest.pop() if self.rest and self.rest[-1] in wanted else None

    def sum(self) -> Sum:
        terms = [self._product()]
        while self.rest and self.rest[-1] in ("+", "-"):
            terms.append(self._product())
        return _added(*terms)

    def _product(self) -> Sum:
        value = self._power()
        while self.rest and self.rest[-1] not in ("+", "-", *_ENDING):
            if self.rest[-1][-1].isdigit():  # 1 000 is no product
                raise ValueError("two numbers")
            divides = self._take("*", "/") == "/"
            value = _multiplied(value, _raised(self._power(), _constant(Fraction(-1))) if divides else self._power())
        return value

    def _power(self) -> Sum:
        if sign := self._take("+", "-"):
            return _multiplied(self._power(), _constant(Fraction(f"{sign}1")))
        base = self._atom()
        return _raised(base, self._power()) if self._take("^") else base

    def _atom(self) -> Sum:
        token = self.rest.pop() if self.rest else "?"
        if token in CLOSING:
            value = self.sum()
            if self._take(CLOSING[token]):
                return value
        elif token == "\\frac":
            return _multiplied(self._atom(), _raised(self._atom(), _constant(Fraction(-1))))
        elif token == "\\sqrt":
            degree = self._atom() if self.rest[-1:] == ["["] else _constant(Fraction(2))
            return _raised(self._atom(), _raised(degree, _constant(Fraction(-1))))
        elif token == "\\exp":
            return _raised(_factor("e"), self._atom())
        elif _FUNCTION.fullmatch(token):
            argument = self._atom() if self.rest[-1:] in (["("], ["{"]) else self._power()
            if not self.rest or self.rest[-1] in ("+", "-", "*", *_ENDING):  # whose argument ends there beyond doubt
                return _factor(f"{token}({_spelt(argument)})")
        elif _VARIABLE.fullmatch(token):
            return _factor(token)
        else:
            return _constant(PI if token == "\\pi" else Fraction(token))
        raise ValueError(token)
