"""Turns mathematics, as models and answer keys write it, into LaTeX that has one reading."""

from decimal import Decimal

import regex

from esel.models.graders.text import ascii_digits

FUNCTIONS = "(?:arc)?(?:sin|cos|tan|cot|sec|csc)h?|log|ln|exp"
_NAMES = f"sqrt|pi|{FUNCTIONS}"
_BRACKETED = r"\((?P<inner>(?:[^()]++|\((?&inner)\))*+)\)"
# A bare letter is a variable, and so are the letters of "ab". A unit is set as text, or is a word or a known symbol.
_UNIT = (
    r"(?:\\(?:text(?:rm|normal)?|mathrm|mbox) ?\{(?! ?(?:[a-z]{1,3}illion|thousand))(?:[^{}]|\{[^{}]*+\})*+\}"
    r"|(?<![\\\p{L}])(?:[cmk]m|[km]g|m[lL]|ft|lbs?|oz|mph|k?Hz|k?Pa|mol|(?<= )(?:m/s|hrs?|min|sec|deg|rad|sq|in|day))"
    rf"|(?<= )(?!{_NAMES}|[a-z]{{1,3}}illion|thousand)(?=\p{{L}}*[aeiou\P{{ASCII}}])\p{{L}}{{4,}}+)"
    r"(?:\^(?:-?\d|\{-?\d\}))?"
)
_SPACE = r"(?:\s|\\[,;:! ]|~)"
_UNITS = regex.compile(
    rf"(?<=[\d}})\]]|\\pi|\\circ){_SPACE}*+{_UNIT}(?:(?:{_SPACE}|/|\\cdot)*+(?:{_UNIT}|(?<=/)[sh]))*+\.?\s*+$"
)
_PLAIN = [
    (regex.compile(r"\*\*(?![\d(]|-\d)|(?<![\w)])\*\*|`"), ""),
    (regex.compile(r"\*\*"), "^"),
    (
        regex.compile(rf"(?:√|(?<![\\\p{{L}}])sqrt) ?(?:{_BRACKETED}|(?P<bare>\d++(?:\.\d++)?|\p{{L}}))"),
        r"\\sqrt{\g<inner>\g<bare>}",
    ),
    (regex.compile(rf"\^{_BRACKETED}"), r"^{\g<inner>}"),
    (regex.compile(r"\^(-\d++|\d{2,}+)"), r"^{\1}"),
    (regex.compile(r"(?<=\p{L})_(\d++|\p{L}(?!\p{L}))"), r"_{\1}"),
    (regex.compile(r"(?s)^\s*+(?:\\text(?:bf)?\{)?\(([A-E])\)(?=[\s}]|$).*"), r"\\text{(\1)}"),  # an option's letter
    (regex.compile(r"\^\{?\\(?:text|mathrm)\{(?:st|nd|rd|th)\}\}?\\?|(?<=^\d+)(?:st|nd|rd|th)$"), ""),
    (regex.compile(r"\\mathrm\{([ei])\}"), r" \1"),
    (regex.compile(r"(?s)^(?:[^=,<>]++=){2,}+(?=[^=,]++$)(?=.*\\begin)"), ""),  # the working before a matrix
    (regex.compile(r"(?<!\\begin.{0,2000})\\\\(?=[a-z]{2})"), r"\\"),  # as JSON escapes a command
    (regex.compile(r"π|(?<![\\\p{L}])pi(?!\p{L})"), r"\\pi "),
    (_UNITS, ""),
    (
        regex.compile(rf"\\\w++\{{\p{{L}}++\}}(*SKIP)(?!)|(?<![\\\p{{L}}])({FUNCTIONS})(?=[(^_]| ?\w(?!\p{{L}}))"),
        r"\\\1 ",
    ),
]
_SYMBOLS = str.maketrans(
    {"−": "-", "×": r"\times ", "·": r"\cdot ", "∞": r"\infty ", "∪": r"\cup ", "±": r"\pm ", "°": r"^\circ"}
    | {"²": "^2", "³": "^3", "≤": r"\le ", "≥": r"\ge "}
)
_SCIENTIFIC = regex.compile(r"(?<![\w.])(\d++\.?\d*+)[eE](?:\+|(-))?0*(\d{1,3})(?![\w.^(\\])")


def latex(expression: str) -> str:
    expression = ascii_digits(expression).translate(_SYMBOLS)
    for pattern, replacement in _PLAIN:
        expression = pattern.sub(replacement, expression)
    return " ".join(expression.split())


def readings(expression: str) -> list[str]:
    """The likelier first. 2e-1 is a fifth, or else twice Euler's number less one."""
    scientific = _SCIENTIFIC.sub(lambda found: _written_out(found[1], int((found[2] or "") + found[3])), expression)
    return [scientific, expression] if regex.search(r"(?<![\d.])\d++e[-+][1-9]", expression) else [scientific]


def _written_out(digits: str, exponent: int) -> str:
    return f"{Decimal(digits).scaleb(exponent):f}"
