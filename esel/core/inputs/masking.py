"""Takes keys out of text."""

from collections.abc import Iterable

MASK = "[key]"
MIN_SECRET = 12  # shorter keys are placeholders ("EMPTY", "not-needed"), and an answer may well contain one


def masked(text: str, secrets: Iterable[str], shortest: int = MIN_SECRET) -> str:
    """Text that is only shown, and never graded, can afford a lower `shortest`."""
    for secret in sorted((each for each in secrets if len(each) >= shortest), key=len, reverse=True):
        text = text.replace(secret, MASK)
    return text
