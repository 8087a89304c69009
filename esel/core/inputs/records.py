"""Reads a file of records (JSONL, JSON, CSV, TSV or Parquet), keeping each one's place for error messages."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from esel.core.errors import InputError, suggest
from esel.core.hashing import digest
from esel.core.inputs.conversations import VIEWS
from esel.core.inputs.delimited import one_by_one, read_delimited
from esel.core.inputs.text import read_bytes, read_text

ABSENT: Any = object()
_SPACE = re.compile(r"[\s\ufeff]*")  # joined files keep their byte-order marks
_TOTAL = re.compile(r"(?i)(?:(?:grand |sub)?totals?|sum|average|mean):?")
_UNFINISHED = re.compile(r"[\w.+\\-]*\s*")


@dataclass(frozen=True)
class Record:
    place: str
    fields: dict[str, Any]

    def require(self, name: str, purpose: str) -> Any:
        """The value of a field that must be filled."""
        if (value := self.get(name, ABSENT)) is ABSENT:
            known = [*self.fields, *(path for path in flattened(self.fields) if path not in self.fields)]
            raise InputError(f"{self.place}: no field {name!r} ({purpose}). {suggest(name, known)}")
        if is_blank(value):
            raise InputError(f"{self.place}: the field {name!r} ({purpose}) is empty. Fill it in.")
        return value

    def get(self, name: str, default: Any = None) -> Any:
        return default if (value := at_path(self.fields, name)) is ABSENT else value


def at_path(value: Any, path: str) -> Any:
    """A field by its name or a dotted path: `answers.text`, `turns.0`. A name after a list is taken from each item."""
    value = unpacked(value, "[{")
    if isinstance(value, dict):
        if path in value:
            return value[path]
        cuts = (dot.start() for dot in re.finditer(r"\.", path) if path[: dot.start()] in value)
        return next((at_path(value[path[:cut]], path[cut + 1 :]) for cut in cuts), ABSENT)
    if not isinstance(value, list):
        return ABSENT
    if path in VIEWS and (view := VIEWS[path](value)) is not None:
        return view
    if re.fullmatch(r"[0-9]{1,9}", path.partition(".")[0]):
        return at_path({str(index): item for index, item in enumerate(value)}, path)
    found = [at_path(item, path) for item in value]
    return ABSENT if any(each is ABSENT for each in found) else found


def flattened(fields: dict[Any, Any], depth: int = 8) -> dict[str, Any]:
    """With the fields of inner objects under their dotted paths."""
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, dict) and value and depth:
            flat |= {f"{name}.{path}": inner for path, inner in flattened(value, depth - 1).items()}
        else:
            flat[str(name)] = value
    return flat


def is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or value != value or value == []


def as_name(value: Any) -> str:
    """An id as text, the same whether the file held 7, 7.0 or "7"."""
    whole = isinstance(value, float) and value.is_integer()
    text = str(int(value) if whole else value).strip()
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def as_text(value: Any) -> str:
    """For people: text as it is, and anything else as JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def unpacked(value: Any, openings: str = "[") -> Any:
    """A list, or with "{" an object, even where CSV has had to hold it as JSON text."""
    if isinstance(value, str) and value.lstrip().startswith(tuple(openings)):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            pass
    return value


def read_records(path: Path, encoding: str | None = None, columns: Sequence[str] = ()) -> list[Record]:
    suffix = path.suffix.lower()
    if suffix in (".parquet", ".pq"):
        records = _parquet(path)
    elif suffix in (".json", ".jsonl", ".ndjson"):
        records = _json(path, read_text(path, encoding))
    elif suffix in (".csv", ".tsv"):
        header, rows = read_delimited(path, read_text(path, encoding), columns)
        records = [
            Record(f"{path}, line {line}", {name: cell for name, cell in zip(header, cells, strict=True) if name})
            for line, cells in one_by_one(rows)
        ]
        records = records[:-1] if _ends_in_total(records) else records
    else:
        read_bytes(path)
        raise InputError(f"{path}: esel reads .jsonl, .json, .csv, .tsv and .parquet files. Save it as one.")
    if not records:
        raise InputError(f"{path}: the file holds no rows.")
    return records


def _ends_in_total(records: list[Record]) -> bool:
    """A spreadsheet's last row may sum up the others. It then has a word for that, and otherwise only figures."""
    cells = [cell.strip() for cell in records[-1].fields.values()] if len(records) > 2 else []
    label, *figures = [cell for cell in cells if cell] or [""]
    return bool(_TOTAL.fullmatch(label)) and "" in cells and not any(re.search(r"[^\W\d]", cell) for cell in figures)


def shuffled(options: Iterable[Any]) -> list[str]:
    """Options, and those of any list among them, in an order that looks random and depends only on their texts."""
    listed = [each if isinstance(each, list) else [each] for each in options]
    texts = sorted({as_name(each) for own in listed for each in own if not is_blank(each)})
    return sorted(texts, key=lambda text: digest([text, texts]))


def _parquet(path: Path) -> list[Record]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        rows = pq.ParquetFile(pa.BufferReader(read_bytes(path))).read().to_pylist()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: not a readable Parquet file ({error}).") from None
    return [Record(f"{path}, row {number}", row) for number, row in enumerate(rows, 1)]


def _json(path: Path, text: str) -> list[Record]:
    values = list(json_values(path, text))
    items = [(f"line {line}", value) for line, value in values]
    if len(values) == 1 and (listed := records_in(values[0][1], wrapped=path.suffix.lower() == ".json")) is not None:
        items = [(f"item {number}", value) for number, value in enumerate(listed, 1)]
    for place, value in items:
        if not isinstance(value, dict):
            raise InputError(f'{path}, {place}: expected an object, such as {{"id": "q1", ...}}.')
    return [record for place, value in items for record in _questions(Record(f"{path}, {place}", value))]


def _questions(record: Record) -> list[Record]:
    """SQuAD's own files hold articles, with the questions inside their paragraphs."""
    if not (record.fields.keys() <= {"title", "paragraphs"} and record.get("paragraphs.qas")):
        return [record]
    try:
        return [
            Record(f"{record.place}, question {question.get('id')}", {"context": paragraph["context"], **question})
            for paragraph in record.fields["paragraphs"]
            for question in paragraph["qas"]
        ]
    except (KeyError, TypeError, AttributeError):
        return [record]


def records_in(value: Any, *, wrapped: bool) -> list[Any] | None:
    """The list of records in a whole-file value: itself, or the only such list in a wrapper object."""
    if isinstance(value, dict) and wrapped and "id" not in value:
        lists = [inner for inner in value.values() if isinstance(inner, list)]
        lists = [inner for inner in lists if all(isinstance(item, dict) for item in inner)]
        return lists[0] if len(lists) == 1 else None
    return value if isinstance(value, list) else None


def json_values(path: Path, text: str, *, unique_keys: bool = True) -> Iterator[tuple[int, Any]]:
    """Consecutive JSON values, however they are spread over lines. Checking `unique_keys` is for what people type."""
    decoder = json.JSONDecoder(object_pairs_hook=_unique_keys if unique_keys else None)
    start, end, line, size = 0, 0, 1, len(text)
    while (end := end + 1 if text[end : end + 2] == "\n{" else _past_spaces(text, end)) < size:  # as JSON lines go on
        line, start = line + text.count("\n", start, end), end
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            begun = f" in the record that starts on line {line}" if error.lineno > line > 1 else ""
            at_end = error.msg.startswith("Unterminated") or _UNFINISHED.fullmatch(text, error.pos)
            raise InputError(
                f"{path}, line {error.lineno}, column {error.colno}: not valid JSON{begun}: {error.msg}, "
                f"near {text[max(start, error.pos - 15) : error.pos + 15]!r}."
                + (" The file ends inside a value: was it cut short?" if at_end else "")
            ) from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}, line {line}: {error}.") from None
        yield line, value


def _past_spaces(text: str, start: int) -> int:
    return gap.end() if (gap := _SPACE.match(text, start)) else start


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {max(keys, key=keys.count)!r} appears twice; remove one")
    return fields
