"""Tells esel's files from a user's by what they hold, so that it also knows copies, and those of earlier releases."""

import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from esel.core.hashing import digest

HEAD_BYTES = 1 << 16
PARQUET_MARK = {"written_by": "esel"}
SEAL = "# Unless this file is edited, esel export may replace it: "

# Without white space.
_JSON_STARTS = (
    rb'\{"committee":\[.*?\],"value":[^,]*,"feedback":"\w+","method":"[^"]*","stopped":',  # a result
    rb'\{"format_version":\d+,"committee":\[.*?\],"feedback":"\w+","method":',  # an export
    rb'\{"format_version":\d+,"(?:written_at|job|key|policy)":',  # a status, a checkpoint, a journal, a check
    rb'\{"candidate":.*?,"task":.*?,"group":.*?,"held_out":\w+,"outcome":"\w+","score":',  # answers
)
_ANSWER_COLUMNS = ["candidate", "task", "group", "held_out", "outcome", "score", "answer", "gold", "prompt", "reply"]
_SWEEP_COLUMNS = {"table", "feedback", "method", "k", "reads", "distinct"}
_SHEETS = {"members", "audits", "groups", "rivals", "lottery", "tradeoffs", "candidates", "models", "samples"}


def is_replaceable(path: Path) -> bool:
    """Whether writing this file would lose nothing of a user's: it is absent, or empty, or esel wrote it."""
    if not path.is_file():
        return not (path.exists() or path.is_symlink())
    with suppress(OSError, ValueError, LookupError, zipfile.BadZipFile), path.open("rb") as file:
        if not (head := file.read(HEAD_BYTES)).strip(b"\0") and len(head) < HEAD_BYTES:  # as after a power cut
            return True
        if path.parent.name in ("results", "details") and re.fullmatch("[0-9a-f]{12}", path.stem):  # named by a hash
            return True
        return _KINDS[path.suffix.lower()](path, head)
    return False


def sealed(text: str) -> str:
    """YAML that a user is likely to edit, with a last line that tells whether they have."""
    return f"{text}{SEAL}{digest(text)[:12]}\n"


def _json(path: Path, head: bytes) -> bool:
    return any(re.match(start, b"".join(head.split())) for start in _JSON_STARTS)


def _page(path: Path, head: bytes) -> bool:
    return head.startswith(b"<!doctype html>") and "· esel</title>".encode() in head


def _yaml(path: Path, head: bytes) -> bool:
    text = path.read_text(encoding="utf-8")
    if SEAL in text:
        return text == sealed(text.rpartition(SEAL)[0])
    return text.startswith("# The committee's members, for LiteLLM's proxy:")


def _parquet(path: Path, head: bytes) -> bool:
    from pyarrow.parquet import read_schema

    schema = read_schema(path)
    about = {key.decode(): value.decode() for key, value in (schema.metadata or {}).items()}
    if about.keys() == {"format_version"}:
        return len(_SWEEP_COLUMNS.intersection(schema.names)) > len(_SWEEP_COLUMNS) / 2
    return about == PARQUET_MARK or (not about and schema.names[: len(_ANSWER_COLUMNS)] == _ANSWER_COLUMNS)


def _workbook(path: Path, head: bytes) -> bool:
    """A spreadsheet program that saves it adds who did."""
    with zipfile.ZipFile(path) as book:
        sheets = re.findall(r'<sheet [^>]*?name="([^"]*)"', book.read("xl/workbook.xml").decode())
        is_unedited = b"lastModifiedBy" not in book.read("docProps/core.xml")
    return is_unedited and sheets[0] == "members" and _SHEETS.issuperset(sheets)


def _figure(path: Path, head: bytes) -> bool:
    points = path.with_name("points.parquet")
    return points.is_file() and is_replaceable(points) and b"Matplotlib" in path.read_bytes()


_KINDS: dict[str, Callable[[Path, bytes], bool]] = {
    **dict.fromkeys([".json", ".jsonl"], _json),
    **dict.fromkeys([".html", ".htm"], _page),
    **dict.fromkeys([".png", ".pdf"], _figure),
    ".yaml": _yaml,
    ".parquet": _parquet,
    ".xlsx": _workbook,
    ".csv": lambda path, head: bool(re.match(rb"%b,.*,about\S*\r\n" % ",".join(_ANSWER_COLUMNS).encode(), head)),
    ".md": lambda path, head: bool(re.match(rb"## .*\n\nMean test .*, at the setting nearest to ", head)),
    ".sqlite": lambda path, head: head[68:72] == b"esel",  # its application id
    ".sqlite-journal": lambda path, head: is_replaceable(path.with_suffix(".sqlite")),
}
