"""Errors, split by who can put them right."""

import difflib
from collections.abc import Iterable, Sequence


class EselError(Exception):
    """Base of esel's errors. The message is complete without a traceback."""


class InputError(EselError, ValueError):
    """A fault in the config, the tasks or the arguments. The command exits with 2."""

    key = reason = ""  # the setting at fault and what is wrong with it, for a caller that knows where it is written

    @classmethod
    def about(cls, key: str, reason: str) -> "InputError":
        error = cls(f"{key}: {reason}")
        error.key, error.reason = key, reason
        return error


class RunStopped(EselError):
    """A run could not go on. All that it paid for is in its ledger. The command exits with 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its likely spelling, or else the choices."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if close := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {', '.join(names[:25])}{', ...' if len(names) > 25 else ''}."


def describe(error: BaseException) -> str:
    """Someone else's exception, on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")


def plural(number: int, noun: str) -> str:
    several = f"{noun[:-1]}ies" if noun.endswith("ry") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else several}"


def joined(names: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def some(names: Sequence[str], most: int = 3) -> str:
    """The first few, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
