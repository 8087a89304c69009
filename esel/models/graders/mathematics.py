"""The `math` grader: finds a reply's final expression, which `math_check.py` compares in a child process."""

from decimal import Context
from typing import Any, Literal

import regex

from esel.core.inputs.records import Record
from esel.core.settings import Count
from esel.models.graders.announcements import announcements, boxes, own_part
from esel.models.graders.builtin import Rule
from esel.models.graders.custom import TimeLimit
from esel.models.graders.latex import FUNCTIONS, latex
from esel.models.graders.normal_form import normal_form
from esel.models.graders.number_answers import TAIL_CHARACTERS, given_number, key_of

_FORMULA = regex.compile(
    r"\$\$(?P<math>[^$]++)\$\$|(?<![\\\d])\$(?P<math>(?:\\.|[^$\\\n])++)\$(?!\d)"
    r"|\\\((?P<math>(?:[^\\\n]|\\[^()])++)\\\)|(?<!\\)\\\[(?P<math>(?:[^\\]|\\[^\[\]])++)\\\]"
)
_AND = regex.compile(r"(?:[\s$,]|\\[()\[\], ]|\\q?quad|\\text\{|\}|\band\b|\bor\b|\b\w ?=)*+")
_PROSE = regex.compile(
    rf"\\(?:text\w*|mbox|begin|end)\{{[^{{}}]*+\}}(*SKIP)(?!)|(?<![\\\p{{L}}])(?!(?:sqrt|pi|{FUNCTIONS}|and)\b)(?:\p{{L}}{{3,}}|is\b|\p{{Lo}})"
)
_END = regex.compile(r"\.(?:\s|$)|。|,?\s(?:because|since|which|so)\s")
_OPTION = regex.compile(r"(?r)(?<=(?:answer|option|choice) is:? \**)\([A-E]\)")


class Math(Rule):
    version = 2
    type: Literal["math"]
    gold: str
    concurrency: Count = 1
    timeout: TimeLimit = 30

    def target(self, gold: Any) -> str:
        solution = str(gold)
        key = _boxed(solution) or key_of(solution)
        if not (expression := latex(", ".join(_formulas(key)) if _FORMULA.match(key) else key)):
            raise ValueError("is empty")
        return expression

    def extract(self, answer: str) -> str | None:
        """As LaTeX: what is boxed, or else announced, or else the last formula or number."""
        reply = own_part(answer)
        if boxed := _boxed(reply):
            return latex(boxed)
        for _, text, _, heads_working in reversed(announcements(reply)):
            if (stated := _stated(text)) and not (heads_working and ("=" in text or _PROSE.search(text))):
                return stated
        last_line = reply[-TAIL_CHARACTERS:].rpartition("\n")[2]
        if option := _OPTION.search(last_line):
            return latex(option[0])
        if len(last_line) == len(reply) and (stated := _stated(reply, whole=True)):
            return stated
        formulas = list(_FORMULA.finditer(reply[-TAIL_CHARACTERS:]))
        if formulas and not regex.search(r"\d", formulas[-1].string, pos=formulas[-1].end()):
            return latex(formulas[-1]["math"])
        return _number(reply)

    def stating(self, gold: str) -> str:
        return f"\\boxed{{{self.target(gold)}}}"

    def wrong_reply(self, task: Record) -> str:
        """A word, which is quick to compare with any expression."""
        return self.stating(r"\text{zyzzyva}")

    def ballot(self, answer: str) -> str | None:
        return normal_form(expression) if (expression := self.extract(answer)) else None


def _boxed(text: str) -> str:
    """The last box, with those that it is listed with: "\\boxed{2} and \\boxed{3}"."""
    found = boxes(text)
    first = len(found) - 1
    while first > 0 and _AND.fullmatch(text, found[first - 1][1], found[first][0]):
        first -= 1
    return ", ".join(dict.fromkeys(content for _, _, content in found[first:]))


def _formulas(line: str) -> list[str]:
    """The first, with those that it is listed with."""
    found = list(_FORMULA.finditer(line))
    count = 1
    while count < len(found) and _AND.fullmatch(line, found[count - 1].end(), found[count].start()):
        count += 1
    return [formula["math"] for formula in found[:count]]


def _stated(line: str, *, whole: bool = False) -> str | None:
    """What an announcement gives. With `whole`, the line is a reply, and counts only if it is nothing more."""
    line = line.strip(' *"')
    if not whole:  # it may be a value in JSON
        line = line.partition('"')[0].rstrip(", ")
        line = line.removesuffix("}") if line.count("}") > line.count("{") else line
    if _FORMULA.match(line) and not (whole and _PROSE.search(_FORMULA.sub("", line))):
        return latex(", ".join(_formulas(line)))
    clause = line.removesuffix(".") if whole else _END.split(line, maxsplit=1)[0].rstrip()
    if not _PROSE.search(clause) or regex.fullmatch(r"[\p{L}*]++", clause):
        return latex(clause.replace("$", "")) or None
    if whole:
        return None
    formulas = list(_FORMULA.finditer(clause))
    return latex(formulas[-1]["math"]) if formulas else _number(f"The final answer: {clause}")


def _number(text: str) -> str | None:
    if (
        value := given_number(text, ".")
    ) is None or value.numerator.bit_length() + value.denominator.bit_length() > 9000:
        return None
    if value.denominator > 10**20:  # a root, a multiple of pi, or a very small number
        return f"{Context(prec=16).divide(value.numerator, value.denominator):f}" if abs(value) < 10**15 else None
    return str(value) if value.denominator == 1 else f"\\frac{{{value.numerator}}}{{{value.denominator}}}"
