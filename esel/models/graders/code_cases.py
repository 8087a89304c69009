"""Tests that are records of an input and an output, and the comparison of what a reply's code gave with them."""

import base64
import io
import json
import math
import pickle
import zlib
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

from esel.core.inputs.records import as_text, unpacked

TOLERANCE = 1e-6  # absolute or relative, where the right number has a decimal point
INPUTS = ("input", "inputs", "stdin", "args", "arguments")
OUTPUTS = ("output", "outputs", "stdout", "expected_output", "expected", "answer")


class IoCase(NamedTuple):
    given: Any  # a program's input, or a function's arguments
    right: list[Any]  # any of which will do


class _TextOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError("it holds more than text")


def decoded(tests: Any) -> Any:
    """From JSON text, or from LiveCodeBench's compressed form of that."""
    if isinstance(tests, str) and tests.startswith("eJ") and "\n" not in tests:
        with suppress(ValueError, zlib.error, pickle.UnpicklingError, EOFError):
            tests = _TextOnly(io.BytesIO(zlib.decompress(base64.b64decode(tests)))).load()
    return unpacked(tests, "[{")


def _sides(record: Any) -> tuple[Any, Any] | None:
    if not isinstance(record, dict):
        return None
    given, right = ([record[name] for name in names if name in record] for names in (INPUTS, OUTPUTS))
    return (given[0], right[0]) if given and right else None


def are_cases(tests: Any) -> bool:
    return bool(tests) and all(map(_sides, tests if isinstance(tests, list) else [tests]))


def cases_in(tests: Any, *, of_function: bool) -> list[IoCase]:
    """From a list of records, or from a list of inputs beside a list of outputs. Raises ValueError if they differ."""
    if isinstance(tests, list):
        pairs = list(filter(None, map(_sides, tests)))
        if of_function:
            return [IoCase(_arguments(given), [right, *_values(right)]) for given, right in pairs]
        return [
            IoCase(_text(given), list(map(as_text, right if isinstance(right, list) else [right])))
            for given, right in pairs
        ]
    inputs, outputs = _sides(tests) or ([], [])
    if not (isinstance(inputs, list) and isinstance(outputs, list)):
        return cases_in([tests], of_function=of_function)
    if len(inputs) != len(outputs):
        raise ValueError(f"{len(inputs)} inputs and {len(outputs)} outputs")
    if not of_function:
        return [IoCase(_text(given), [_text(right)]) for given, right in zip(inputs, outputs, strict=True)]
    return [  # APPS puts some results in a list of one
        IoCase(_arguments(given), [right, *(right if isinstance(right, list) and len(right) == 1 else _values(right))])
        for given, right in zip(inputs, outputs, strict=True)
    ]


def _text(value: Any) -> str:
    return "\n".join(map(_text, value)) if isinstance(value, list) else "" if value is None else as_text(value)


def _values(text: Any) -> list[Any]:
    with suppress(ValueError, TypeError):
        return [json.loads(text)]
    return []


def _arguments(given: Any) -> Any:
    """Text has one in JSON on each line."""
    if isinstance(given, str):
        return [(_values(line) or [line])[0] for line in given.splitlines()]
    return given if isinstance(given, list | dict) else [given]


def same_output(printed: str, right: str) -> bool:
    """Line by line, whatever the spacing and the blank lines."""
    ours, theirs = ([words for line in text.splitlines() if (words := line.split())] for text in (printed, right))
    return ours == theirs or (
        list(map(len, ours)) == list(map(len, theirs))
        and all(all(map(_same_word, a, b)) for a, b in zip(ours, theirs, strict=True))
    )


def _same_word(printed: str, right: str) -> bool:
    if printed != right and "." in right:
        with suppress(ValueError):
            return same_value(float(printed), float(right))
    return printed == right


def same_value(returned: Any, right: Any) -> bool:
    if isinstance(returned, list) and isinstance(right, list):
        return len(returned) == len(right) and all(map(same_value, returned, right))
    if isinstance(right, float) and isinstance(returned, int | float):
        with suppress(OverflowError):
            return math.isclose(returned, right, rel_tol=TOLERANCE, abs_tol=TOLERANCE)
    return bool(returned == right)
