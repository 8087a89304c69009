"""Reads a text file however it was saved, without guessing at what cannot be known."""

import codecs
from pathlib import Path

from esel.core.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read this file ({error.strerror}). Check the path.") from None


def encoding_of(raw: bytes) -> str:
    return next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")


def known_encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError("this is not the name of an encoding, such as cp1252, shift_jis or utf-8") from None
    return name


def read_text(path: Path, encoding: str | None = None) -> str:
    """With any line endings. An encoding other than UTF-8 must be named, unless a byte-order mark gives it."""
    raw = read_bytes(path)
    encoding = encoding or encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if error.reason in ("unexpected end of data", "truncated data"):
            raise InputError(f"{path}, line {line}: the file ends inside a character. Was it cut short?") from None
        raise InputError(
            f"{path}, line {line}: this is not {encoding.upper()} text. Save it as UTF-8. For tasks or a table, you "
            "can instead name its encoding: --encoding cp1252, or in a config encoding: cp1252."
        ) from None
    if "\0" in text[:2]:  # valid UTF-8, but no text begins so
        raise InputError(f"{path}: this is not text. For UTF-16 with no byte-order mark, give --encoding utf-16-le.")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
