"""The built-in graders. Each is its section of the config, with the rule that it applies."""

import ast
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Annotated, Any, ClassVar, Literal, Self

import regex
from pydantic import Field, field_validator

from esel.core.errors import InputError
from esel.core.inputs.records import Record, as_name, is_blank, shuffled, unpacked
from esel.core.settings import Names, Number, Strict
from esel.models.graders.choices import chosen_letter, chosen_letters
from esel.models.graders.number_answers import given_number, key_of, one_number
from esel.models.graders.text import contains, fold, normalized

REGEX_SECONDS = 5
WRONG_ANSWER = "-918273645000000"
_AFTER_COMMA = regex.compile(r"(?<=^[(\[][^,]{1,99},) ")  # of an interval or a pair


class Rule(Strict):
    version: ClassVar[int] = 0  # raised when the rule reads a reply differently, so that finished runs are regraded
    gold: str | None  # the task field that holds the right answers
    marker: str | None = None
    separator: Annotated[str, Field(min_length=1)] | None = None  # between right answers that are in one text
    prove: bool = True  # whether it is tried on a right and a wrong reply before a run

    def fitted(self, tasks: Sequence[Record]) -> Self:
        """With any option filled in that only the tasks as a whole can settle."""
        return self

    def targets(self, task: Record) -> list[Any]:
        """The task's right answers. Raises InputError if it has none that could match."""
        if self.gold is None:
            return [True]
        value = self._golds(task)
        golds = value if isinstance(value, list) else [value]
        if not golds or any(isinstance(gold, dict | list) or is_blank(gold) for gold in golds):
            inner = (
                f" Name a field in it, such as {self.gold}.{next(iter(value))}."
                if value and isinstance(value, dict)
                else ""
            )
            raise InputError(f"{task.place}: {self.gold!r} must be an answer or a list of answers, none empty.{inner}")
        targets = []
        for gold in golds:
            try:
                targets.append(self.target(int(gold) if isinstance(gold, float) and gold.is_integer() else gold))
            except ValueError as error:
                raise InputError(f"{task.place}: the right answer {gold!r} in {self.gold!r} {error}.") from None
        return targets

    def _golds(self, task: Record) -> Any:
        value = task.require(self.gold or "", "the grader's gold")
        if self.separator and isinstance(value, str):
            return [part for part in value.split(self.separator) if part.strip()]
        return _listed(value)

    def target(self, gold: Any) -> Any:
        """One right answer, in the form that `matches` takes. Raises ValueError if it cannot be one."""
        if not (text := normalized(str(gold))):
            raise ValueError("is empty")
        return text

    def extract(self, answer: str) -> Any:
        """The part of the answer to compare, or None if there is none."""
        return normalized(answer)

    def right_reply(self, task: Record) -> str | None:
        """A reply that gives the task's own answer, if one can be written."""
        if self.gold is None:
            return None
        value = self._golds(task)
        gold = value[0] if isinstance(value, list) else value
        return self.stating(as_name(gold))

    def stating(self, gold: str) -> str | None:
        return " ".join(gold.split())

    def wrong_reply(self, task: Record) -> str | None:
        return self.stating(WRONG_ANSWER) if self.gold else None

    def ballot(self, answer: str) -> str | None:
        """What the answer votes for, spelt so that equal answers are equal. None abstains."""
        extracted = self.extract(answer)
        return None if extracted is None or extracted is False else str(extracted) or None

    def matches(self, extracted: Any, target: Any) -> bool:
        return bool(extracted == target)


def _listed(value: Any) -> Any:
    """Text is a list of answers if it is a list of strings, in JSON or as pandas writes it. [1, 2] is not."""
    listed = unpacked(value)
    if isinstance(listed, str) and listed.startswith("['") and "' '" not in listed:
        with suppress(ValueError, SyntaxError):
            listed = ast.literal_eval(listed)
    return listed if isinstance(listed, list) and all(isinstance(item, str) for item in listed) else value


class Exact(Rule):
    version = 1
    type: Literal["exact"]
    gold: str

    def matches(self, extracted: str, target: str) -> bool:
        return _AFTER_COMMA.sub("", extracted) == _AFTER_COMMA.sub("", target)


class Containing(Rule):
    gold: str
    whole_words: bool = True

    def extract(self, answer: str) -> str:
        return fold(answer)

    def matches(self, extracted: str, target: str) -> bool:
        return contains(extracted, target, whole_words=self.whole_words)


class Contains(Containing):
    type: Literal["contains"]


class AnswerSpan(Containing):
    """The paper's rule: the span after the last "Answer:" equals or contains a right answer."""

    type: Literal["answer-span"]
    marker: str = "Answer:"


class MultipleChoice(Rule):
    version = 2
    type: Literal["multiple-choice"]
    gold: str
    letters: Annotated[str, Field(pattern="^[A-Z]{2,}$")] = "ABCDEFGHIJ"
    options: Names = ()  # the field or fields with the options or their labels, if the gold is one of those
    shuffle: bool = False  # the prompt shows the options through the filter `shuffled`
    select_all: bool | None = None  # whether all the letters that a gold lists must be chosen, or any one will do

    def targets(self, task: Record) -> list[Any]:
        letters = self._by_option(task) if self.options else super().targets(task)
        if self.select_all is None and len(set(letters)) > 1 and isinstance(self._golds(task), list):
            raise InputError(
                f"{task.place}: {self.gold!r} lists several letters. Give the grader `select_all: true` if a reply "
                "must choose them all, or `select_all: false` if any one is right."
            )
        return ["".join(sorted(set("".join(letters))))] if self.select_all else letters

    def _by_option(self, task: Record) -> list[str]:
        options = [task.get(name) for name in self.options]
        if self.shuffle:
            options = shuffled(options)
        elif len(options) == 1:
            options = unpacked(task.require(self.options[0], "the grader's options"))
        if isinstance(options, dict):
            options = [option for option in options.values() if option is not None]
        value = self._golds(task)
        golds = list(map(as_name, value if isinstance(value, list) else [value]))
        names = list(map(as_name, options)) if isinstance(options, list) else []
        for gold in (gold for gold in golds if gold not in names[: len(self.letters)]):
            raise InputError(
                f"{task.place}: the right answer {gold!r} is not one of the options in {', '.join(self.options)}."
            )
        return [letter for letter, name in zip(self.letters, names, strict=False) if name in golds]

    def target(self, gold: Any) -> str:
        letters = regex.sub(r"[\W_]|\bAND\b", "", fold(str(gold)).upper())
        if not letters or not set(letters) <= set(self.letters):
            raise ValueError(f"is not one of the letters {self.letters}")
        if len(letters) > 1 and not self.select_all:
            raise ValueError(f"is not one of the letters {self.letters}; if all must be chosen, set `select_all`")
        return letters

    def extract(self, answer: str) -> str | None:
        return (chosen_letters if self.select_all else chosen_letter)(answer, self.letters)

    def right_reply(self, task: Record) -> str:
        return f"Answer: {', '.join(self.targets(task)[0])}"

    def wrong_reply(self, task: Record) -> str | None:
        return next((f"Answer: {letter}" for letter in self.letters if letter not in self.targets(task)), None)


class Numeric(Rule):
    type: Literal["numeric"]
    gold: str
    tolerance: Annotated[Number, Field(ge=0)] = 0
    relative_tolerance: Annotated[Number, Field(ge=0)] = 0
    decimal: Literal[".", ","] = "."

    @property
    def version(self) -> int:  # type: ignore[override]
        return 2 if self.decimal == "," else 1

    def target(self, gold: Any) -> Fraction:
        if (value := one_number(key_of(str(gold)), self.decimal if isinstance(gold, str) else ".")) is None:
            raise ValueError(f"is not one number with the decimal mark {self.decimal!r}; `math` grades expressions")
        return value

    def extract(self, answer: str) -> Fraction | None:
        return given_number(answer, self.decimal, announced=bool(self.marker))

    def stating(self, gold: str) -> str:
        return f"\\boxed{{{gold}}}"

    def right_reply(self, task: Record) -> str:
        return self.stating(str(self.targets(task)[0]))

    def matches(self, extracted: Fraction, target: Fraction) -> bool:
        slack = max(Fraction(str(self.tolerance)), Fraction(str(self.relative_tolerance)) * abs(target))
        return abs(extracted - target) <= slack


class Regex(Rule):
    """With `gold`, the last match (its first group, if any) must equal a right answer. Without, any match."""

    version = 1
    type: Literal["regex"]
    gold: str | None = None
    pattern: str

    @field_validator("pattern")
    @classmethod
    def _compiles(cls, pattern: str) -> str:
        try:
            regex.compile(pattern)
        except regex.error as error:
            raise ValueError(f"not a valid regular expression: {error}") from None
        return pattern

    def stating(self, gold: str) -> None:
        """Only its author knows what a pattern looks for."""

    def extract(self, answer: str) -> str | bool | None:
        found = list(regex.finditer(self.pattern, answer, timeout=REGEX_SECONDS))
        if self.gold is None:
            return bool(found)
        if not found:
            return None
        return normalized(next((group for group in found[-1].groups() if group is not None), found[-1][0]))


class ModelGraded(Strict):
    """The config's judge is asked whether the answer matches `gold`."""

    type: Literal["model"]
    gold: str
