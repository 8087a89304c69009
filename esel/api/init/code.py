"""Finds a coding task's tests, and decides what its prompt must add to the question."""

import builtins
import re
from collections.abc import Sequence
from typing import NamedTuple

from esel.core.errors import InputError
from esel.core.inputs.records import Record, as_text, is_blank
from esel.core.inputs.words import squeezed
from esel.models.graders.code_cases import are_cases, decoded
from esel.models.graders.code_tests import TEST_FIELDS, Suite, suite_of, usual_fields

SAMPLED = 200  # tasks
STARTERS = ("startercode", "starter", "codeprompt", "signature", "declaration")


class Coding(NamedTuple):
    tests: Sequence[str]  # the fields that hold them
    starter: str | None  # the field with code to start from, where the question lacks it
    shows_a_test: bool  # since only the tests name the function
    shows_all_tests: bool
    reads_input: bool


def find_tests(records: Sequence[Record]) -> Sequence[str]:
    """The fields, if most tasks have assertions or records of input and output in them."""
    usual = {squeezed(name) for names in TEST_FIELDS for name in names}
    together = next(names for names in TEST_FIELDS if usual_fields(records[0])[0] in names)
    spelt_otherwise = [[name] for name in records[0].fields if squeezed(name) in usual]
    for fields in ([name for name in together if name in records[0].fields], *spelt_otherwise):
        sample = [[decoded(record.get(name)) for name in fields] for record in records[:SAMPLED]]
        if 2 * sum(any(are_cases(each) or "assert" in str(each) for each in own) for own in sample) > len(sample):
            return fields
    return []


def coding_of(records: Sequence[Record], tests: Sequence[str], shown: Sequence[str]) -> Coding:
    """`shown` are the fields that the prompt has already."""
    sample = records[:SAMPLED]

    def text(record: Record, *more: str | None) -> str:
        return "\n".join(as_text(record.get(name) or "") for name in (*shown, *more) if name)

    starters = (name for name in records[0].fields if squeezed(name) in STARTERS and name not in shown)
    starter = next(
        (
            name
            for name in starters
            if any(not is_blank(code := each.get(name)) and str(code).strip() not in text(each) for each in sample)
        ),
        None,
    )
    suites = [(record, suite) for record in sample if (suite := _suite(record, tests))]
    unnamed = [suite for record, suite in suites if suite.tests and not _names_it(text(record, starter), suite)]
    shows = 2 * len(unnamed) > len(suites)
    shows_all = shows and any(suite.tests.count("assert") == 1 for _, suite in suites)
    return Coding(tests, starter, shows, shows_all, any(suite.cases and not suite.function for _, suite in suites))


def _suite(record: Record, tests: Sequence[str]) -> Suite | None:
    try:
        return suite_of(record, tests, "prompt", "entry_point")
    except InputError:  # which is reported when the config is checked
        return None


def _names_it(question: str, suite: Suite) -> bool:
    names = [name for name in suite.wanted if name not in dir(builtins) and (suite.begun or f"{name}(" in suite.tests)]
    return any(re.search(rf"(?:def|class) {name}\b|\b{name}\(|`{name}`|\b(?=\w+_){name}\b", question) for name in names)
