"""Reads cells as scores and as names."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from esel.core.errors import InputError
from esel.core.inputs.names import canonical_name
from esel.core.inputs.words import WORDS

_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}%?")


def _number(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    return re.compile(rf"(?=.*\d)([-+]?(?:{whole})(?:[{point}]\d*)?(?:e[-+]?\d+)?) ?(%?)")


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def _tidy(text: str) -> str:
    text = "".join(char for char in unicodedata.normalize("NFKC", text) if unicodedata.category(char) != "Cf")
    return text.strip().casefold().replace("−", "-").removeprefix("'").removesuffix("\ufe0f")


def is_score(text: str) -> bool:
    return (text := _tidy(text)) in WORDS or any(number.fullmatch(text) for number in _NUMBERS.values())


def decoded(column: Any) -> Any:
    """Polars gives its text as views, which few of Arrow's functions take."""
    if pa.types.is_dictionary(column.type):
        return decoded(column.dictionary).take(column.indices)
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


def as_scores(
    column: Any, decimal: str | None, place: Callable[[int], str], noun: str = "score"
) -> NDArray[np.float64]:
    """Numbers, with NaN for a missing cell. `place` says where the cell with that index is."""
    column = decoded(column)
    if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
        raise InputError(f"{place(0)}: this column holds {column.type} values, not {noun}s.")
    textual = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    try:
        plain = _with_decimal_points(column, decimal) if textual else column
        scores = np.asarray(plain.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    except pa.ArrowException:
        scores = _spelled(column.cast(pa.string()).fill_null("").dictionary_encode(), decimal, place, noun)
    if (infinite := np.isinf(scores)).any():
        raise InputError(f"{place(int(infinite.argmax()))}: the number is infinite. Use a finite one.")
    return scores


def without_currency(column: Any) -> Any:
    """Spreadsheets save a cost as "$0.12" or "0,12 €"."""
    column = decoded(column)
    textual = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    return pc.replace_substring_regex(column, r"[\s\p{Zs}]*\p{Sc}[\s\p{Zs}]*", "") if textual else column


def _with_decimal_points(column: Any, decimal: str | None) -> Any:
    """The usual cases, made fit for Arrow to parse. It raises on the rest, which are read one by one."""

    def any_match(pattern: str) -> bool:
        return bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())

    if decimal == "," or (decimal is None and any_match(r",(\d\d?|\d{4,})$|^-?0,")):
        if any_match(r"\."):
            raise pa.ArrowInvalid
        column = pc.replace_substring(column, ",", ".")
    return pc.if_else(pc.equal(column, ""), None, column)


def _spelled(encoded: Any, decimal: str | None, place: Callable[[int], str], noun: str) -> NDArray[np.float64]:
    originals, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    texts = [_tidy(text) for text in originals]

    def fault(code: int, advice: str) -> InputError:
        return InputError(f"{place(int((codes == code).argmax()))}: {originals[code]!r:.60} {advice}")

    if decimal is None:
        fits = ([mark for mark, number in _NUMBERS.items() if number.fullmatch(text)] for text in texts)
        decimal = next((marks[0] for marks in fits if len(marks) == 1), None)
    values = np.empty(len(texts))
    for code, text in enumerate(texts):
        word = WORDS.get(text, WORDS.get(text.removesuffix(".")))
        if word is not None and (noun in ("score", "weight") or np.isnan(word)):  # "failed" is no cost of 0
            values[code] = word
            continue
        if decimal is None and "," in text and _AMBIGUOUS.fullmatch(text):
            raise fault(code, "could have a decimal or a thousands comma. Say which mark is decimal with --decimal.")
        mark = decimal or "."
        if not (number := _NUMBERS[mark].fullmatch(text)):
            if word is None and is_score(text):
                raise fault(code, f"does not use {mark!r} as the decimal mark, as other scores do. Use one mark.")
            allowed = "a number, true or false" if noun == "score" else "a number"
            raise fault(code, f"is not a {noun}. Write {allowed}, or leave the cell empty.")
        digits = re.sub(rf"[^-+\de{mark}]", "", number[1]).replace(",", ".")
        values[code] = float(digits) / (100 if number[2] else 1)
    return np.asarray(values[codes])


def as_names(column: Any) -> tuple[list[str], NDArray[np.intp]]:
    """The distinct names, and each row's number among them. A blank is the name ""."""
    if pa.types.is_dictionary(column.type):
        used = column.indices.dictionary_encode(null_encoding="encode")  # in the order in which they appear
        names, own = as_names(decoded(column.dictionary).take(used.dictionary))
        return names, own[used.indices.to_numpy()]
    column = decoded(column)
    if pa.types.is_nested(column.type):
        column = pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
    typed = column.cast(pa.string()).fill_null("").dictionary_encode()
    numbers: dict[str, int] = {}
    codes = [numbers.setdefault(canonical_name(name), len(numbers)) for name in typed.dictionary.to_pylist()]
    return list(numbers), np.array(codes, dtype=np.intp)[typed.indices.to_numpy()]
