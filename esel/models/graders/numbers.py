"""Finds the numbers in a text, in any script's digits. An expression is one number: it is evaluated whole, or not."""

import unicodedata
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import regex

from esel.models.graders.arithmetic import Term, evaluate
from esel.models.graders.text import ascii_digits

MAX_DIGITS = 1000
_UNITS = {"百": 100, "백": 100, "千": 1000, "천": 1000}
_MYRIADS = {"万": 10**4, "萬": 10**4, "만": 10**4, "億": 10**8, "亿": 10**8, "억": 10**8, "兆": 10**12}
_SCALES = {"thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
_SIGNS = str.maketrans("−－．，／⁄×·⋅÷＝（）\u00a0\u2009", "--.,//***/=()\u202f\u202f")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")

# In order, these turn LaTeX, Markdown and typography into plain terms.
_REWRITES: list[tuple[regex.Pattern[str], str | Callable[[regex.Match[str]], str]]] = [
    (regex.compile(pattern), replacement)  # type: ignore[misc]
    for pattern, replacement in [
        (r"<<[^<>\n]{0,200}>>|\\!|\\(?:left|right|displaystyle)(?![a-z])|\p{Cf}", ""),
        (r"\{([,.])\}", r"\1"),
        (r"\\,", "\u202f"),
        (r"[⁰¹²³⁴-⁹⁻]++", lambda raised: "^{" + raised[0].translate(_RAISED) + "}"),
        (r"[¼-¾⅐-⅞]", lambda vulgar: " " + unicodedata.normalize("NFKC", vulgar[0]).replace("⁄", "/")),
        (r"\^\{?\\circ\}?|\\degree|°|\\?[%％]", " "),
        (r"\\(?:text(?:bf|it|rm|normal)?|math(?:rm|bf|it)|mbox|boxed)\s*+\{([^{}]*+)\}", r" \1"),
        (r"((?<![\\\p{L}])(?![abcxyz]++\^)(?:\p{L}{2,}+|[ms]))\^(?:\{-?\d\}|-?\d)", r"\1"),  # a unit's power
        (r"(?<=[\d)])\*\*(?=[\d(])", "^"),
        (r"\*{2,}+|`|(?<![\w}])_++|(?<=\d)_++(?![\w{])|\\?\p{Sc}", ""),
        (r"\\[()\[\];: ]|\\q?quad|~|&", " "),
        (r"\\(?:times|cdot)(?![a-z])|(?<=\d ?)x(?= ?\d)", "*"),
        (r"\\div(?![a-z])", "/"),
        (r"\\approx", "≈"),
        (r"\\[dtc]frac", r"\\frac"),
        (r"√|(?<![\\\p{L}])sqrt(?=[({])", r"\\sqrt "),
        (r"π|(?<![\\\p{L}])pi(?!\p{L})", r"\\pi "),
        (r"\\frac\s*+(\d)", r"\\frac{\1}"),
        (r"(\\frac\{[^{}]*+\})\s*+(\d)", r"\1{\2}"),
        (r"(?<![\d.,^/])(\d++)[ \u202f]*+\\frac\{(\d++)\}\{(\d++)\}", r"(\1+\2/\3)"),  # mixed numbers
        (r"(?<![\d.,^/])(\d++)(?:[ \u202f]++| and )(\d++/\d++)(?![.,]?\d)", r"(\1+\2)"),
        (r"(?<![\w)}] ?)–(?=\d)|(?<=\p{L} )–(?=\d)", "-"),
    ]
]


def _tokenizer(point: str, group: str) -> regex.Pattern[str]:
    # 1,234,567 and 12,34,567, but not "3 100-dollar bills"
    whole = rf"\d{{1,3}}(?:[{group}]\d\d){{0,8}}(?:[{group}]\d{{3}})+(?!\d|(?<= \d{{3}})-\p{{L}})|\d++"
    plain = rf"(?:{whole})(?:[{point}]\d++)?|(?<![\w{point}])[{point}]\d++"
    units = "".join([*_UNITS, *_MYRIADS])
    return regex.compile(
        rf"(?P<number>(?:(?P<part>{plain})(?P<units>[{units}]+)(?: (?=\d+[{units}]))?)+(?P<rest>{plain})?"
        rf"|(?P<rest>{plain})(?:[eE](?P<exponent>[-+]?\d{{1,3}})(?!\d)| ++(?P<scale>{'|'.join(_SCALES)})\b)?)"
        r"|(?P<command>\\[a-zA-Z]++|[±∓∞∛])|(?P<operator>[-+*/^_])|(?P<opening>[({\[])|(?P<closing>[)}\]])"
        r"|(?P<variable>(?:[abcxyz]{2}(?<!by)|[a-fijknqrtu-z\p{Greek}])(?![\p{Latin}\p{Greek}'’]))"
        r"|(?P<word>[\p{Latin}\p{Greek}]++|[\p{L}\p{M}]++)|(?P<other>[^ \t\u202f])"
    )


_TOKENS = {".": _tokenizer(".٫", ",٬\u202f "), ",": _tokenizer(",٫", ".٬\u202f ")}
# Models write a decimal point in any language. It is one wherever it cannot set off thousands.
_CLEAR_POINT = regex.compile(r"(?<![\d.,])(?:[1-9]\d{0,2}\.\d{3}(?!\d)(*SKIP)(?!)|\d++\K\.(?=\d++(?![.,]\d)))")
_VALUES = ("number", "command", "variable")


class _Token(NamedTuple):
    kind: str
    match: regex.Match[str]
    spaced: bool  # from the one before

    @property
    def text(self) -> str:
        return self.match[0]


class Quantity(NamedTuple):
    """A number or an expression, with its place in the plain text."""

    start: int
    end: int
    value: Fraction | None  # None if it cannot be evaluated, as with 2x, (1, 6) or 3:45


def plain(text: str) -> str:
    text = ascii_digits(text).translate(_SIGNS)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return text


def quantities(text: str, decimal: str) -> list[Quantity]:
    """Those of a `plain` text, where `decimal` is the decimal mark: 1,234.5, -3/4, 2e3, ١٢, 1万2000, 3\\sqrt{2}."""
    found = []
    for run in _runs(_CLEAR_POINT.sub(",", text) if decimal == "," else text, decimal):
        if any(token.kind == "number" or token.text == "\\pi" for token in run):
            run = _without_punctuation(run)
            value = evaluate([_term(token, decimal) for token in run])
            found.append(Quantity(run[0].match.start(), run[-1].match.end(), value))
    return found


def _runs(text: str, decimal: str) -> Iterator[list[_Token]]:
    """The tokens, in the longest groups that belong to one expression."""
    tokens, end = [], 0
    for match in _TOKENS[decimal].finditer(text):
        tokens.append(_Token(match.lastgroup or "other", match, match.start() > end))
        end = match.end()
    run: list[_Token] = []
    depth = 0
    for at, token in enumerate(tokens):
        following = tokens[at + 1] if at + 1 < len(tokens) else None
        if run and not _continues(run[-1], token, following, depth):
            yield run
            run, depth = [], 0
        if run or token.kind in (*_VALUES, "opening") or _is_sign(tokens[at - 1] if at else None, token, following):
            run.append(token)
            depth += (token.kind == "opening") - (token.kind == "closing")
    if run:
        yield run


def _is_sign(before: _Token | None, token: _Token, following: _Token | None) -> bool:
    """Unlike a dash, a bullet or the hyphen of COVID-19 and 3-5."""
    if token.text != "-" or following is None:
        return False
    if following.spaced:
        return following.kind == "command" or (before is not None and before.text == "=")
    return before is None or token.spaced or not (before.text[-1].isascii() and before.text[-1].isalnum())


def _continues(last: _Token, token: _Token, following: _Token | None, depth: int) -> bool:
    leads_on = following is not None and following.kind in (*_VALUES, "opening", "operator")
    tight = following is not None and following.kind == "number" and not (token.spaced or following.spaced)
    if token.kind == "other":  # within a tuple, a ratio, a time or a version
        if token.text in ",;" and depth > 0:
            return leads_on
        return token.text in ":.," and tight and last.kind == "number"
    if token.kind == "word":
        return False
    if token.kind == "operator":
        is_range = token.text == "-" and tight and last.kind == "number" and depth == 0
        return (leads_on or token.text == "^") and not is_range
    if token.kind == "closing":
        return depth > 0
    if not token.spaced or last.kind in ("operator", "opening", "command", "other") or token.kind == "command":
        return True
    ends_term = following is None or following.kind not in ("word", "number")  # y and z are words too
    return token.text in ("x", "{") or (token.text in ("y", "z") and ends_term)


def _without_punctuation(run: list[_Token]) -> list[_Token]:
    """Less the brackets that open a remark, and any operator that leads nowhere."""
    start, end = 0, len(run)
    while run[end - 1].kind in ("operator", "opening") and run[end - 1].text != "^":
        end -= 1
    unclosed = sum((token.kind == "opening") - (token.kind == "closing") for token in run[:end])
    while start < unclosed and run[start].kind == "opening":
        start += 1
    return run[start:end]


def _term(token: _Token, decimal: str) -> Term:
    match = token.match
    if token.kind != "number" or len(token.text) > MAX_DIGITS:
        return token.text

    def read(digits: str) -> Fraction:
        if digits.isdecimal():
            return Fraction(int(digits))
        return Fraction(regex.sub(rf"[^\d{decimal}]", "", digits.replace("٫", decimal)).replace(",", "."))

    total = section = Fraction(0)
    for part, units in zip(match.captures("part"), match.captures("units"), strict=True):
        amount = read(part)
        for unit in units:
            if unit in _UNITS:
                section += amount * _UNITS[unit]
            else:
                total, section = total + (section + amount) * _MYRIADS[unit], Fraction(0)
            amount = Fraction(0)
    total += section + read(match["rest"] or "0")
    return total * Fraction(10) ** int(match["exponent"] or 0) * _SCALES.get(match["scale"], 1)
