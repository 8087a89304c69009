"""Streams the JSON values of a log of any size, which may be gzipped and may still be being written."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, cast

from msgspec.json import decode

from esel.core.errors import InputError
from esel.core.inputs.text import encoding_of

CHUNK = 1 << 20
GZIP, UTF8_MARK = b"\x1f\x8b", b"\xef\xbb\xbf"
_BETWEEN = re.compile(r"[\s\ufeff\[\],]*")
_LONGEST_TOKEN = 12  # that a chunk's end can cut, such as a pair of \u escapes

Piece = bytes | dict[str, Any]  # a line that has not been parsed, or a value from a file that is not in lines


def pieces(path: Path) -> Iterator[Piece]:
    try:
        with ExitStack() as stack:
            file: io.BufferedReader[Any] = stack.enter_context(io.BufferedReader(io.FileIO(path), CHUNK))
            if file.peek(2).startswith(GZIP):
                file = stack.enter_context(io.BufferedReader(_Unzipped(file), CHUNK))
            start = file.peek(CHUNK)
            if (encoding := encoding_of(start)) == "utf-8" and _is_in_lines(start):
                yield from (line for line in file if not line.isspace())
            else:
                yield from _values(path, io.TextIOWrapper(file, encoding))
    except UnicodeDecodeError as error:
        if error.reason not in ("unexpected end of data", "truncated data"):
            raise InputError(f"{path}: this is not {error.encoding.upper()} text. Save it as UTF-8.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: this gzip file is damaged ({error}).") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read this file ({error.strerror}). Check the path.") from None


class _Unzipped(io.RawIOBase):
    """Gives all that can be unzipped, also of a file that has no end yet."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = gzip.GzipFile(fileobj=file)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        filled = 0
        with suppress(EOFError):
            while filled < len(buffer) and (more := self._file.read1(len(buffer) - filled)):
                buffer[filled : filled + len(more)] = more
                filled += len(more)
        return filled


def _is_in_lines(start: bytes) -> bool:
    """The first line may be the end of a record, if the file was cut from a longer one."""
    first, *others = start.removeprefix(UTF8_MARK).lstrip().split(b"\n", 2)
    if first.startswith(b"[") or b"\r{" in first:
        return False
    return not others or any(line.startswith(b"{") and parsed(line) is not None for line in (first, others[0]))


def _values(path: Path, file: IO[str]) -> Iterator[dict[str, Any]]:
    """The objects of an array, or those that follow each other over several lines."""
    decoder, text, at, lines = json.JSONDecoder(), "", 0, 0
    while more := file.read(max(CHUNK, len(text) - at)):
        lines += text.count("\n", 0, at)
        text, at = text[at:] + more, 0
        while (at := cast(re.Match[str], _BETWEEN.match(text, at)).end()) < len(text):
            try:
                value, at = decoder.raw_decode(text, at)
            except json.JSONDecodeError as error:
                if error.msg.startswith("Unterminated") or len(text) - error.pos < _LONGEST_TOKEN:
                    break
                raise InputError(f"{path}, line {lines + error.lineno}: not valid JSON: {error.msg}.") from None
            except (ValueError, RecursionError) as error:
                raise InputError(f"{path}: {error}.") from None
            if isinstance(value, dict):
                yield value


def parsed(piece: Piece, quickly: Callable[[bytes], Any] = decode) -> dict[str, Any] | None:
    """None for a line that is not an object. Python's own logs hold NaN, which only its own parser takes."""
    if not isinstance(piece, bytes):
        return piece
    try:
        value = quickly(piece)
    except (ValueError, RecursionError):
        try:
            value = json.loads(piece)
        except (ValueError, RecursionError):
            return None
    return value if isinstance(value, dict) else None
