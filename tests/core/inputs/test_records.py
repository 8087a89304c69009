import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from esel import InputError
from esel.core.inputs.records import read_records
from esel.core.inputs.text import read_text
from esel.models.config.tasks import label_tasks, read_known

ROWS = [
    {"id": "007", "question": 'Say "hi", then;\nstop\u2028now', "gold": "ไทย"},
    {"id": "8", "question": "NA", "gold": "1,5"},
]
CSV = 'id,question,gold\n007,"Say ""hi"", then;\nstop\u2028now",ไทย\n8,NA,"1,5"\n'
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
NO_PARTS = dict.fromkeys(("id", "cluster", "group"))


def test_utf_16_without_its_mark_must_be_named(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("id,question\n1,Why?\n".encode("utf-16-le"))
    with pytest.raises(InputError, match="give --encoding utf-16-le"):
        read_text(path)
    assert read_text(path, "utf-16-le") == "id,question\n1,Why?\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.jsonl", JSONL),
        ("a.jsonl", JSONL.replace("\n", "\r\n\r\n")),
        ("a.json", json.dumps(ROWS, indent=2)),
        ("a.json", json.dumps({"version": 1, "data": ROWS})),
        ("a.json", JSONL),
        ("a.CSV", CSV.replace("\n", "\r\n")),
        ("a.csv", "Questions for May,,\n\n" + CSV + ",,\n"),
        ("a.csv", 'sep=;\nid;question;gold;\n007;"Say ""hi"", then;\nstop\u2028now";ไทย;\n8;NA;1,5;\n'),
        ("a.csv", 'id;question;gold\n007;"Say ""hi"", then;\nstop\u2028now";ไทย\n8;NA;1,5\n'),
        ("a.tsv", 'id\tquestion\tgold\n007\t"Say ""hi"", then;\nstop\u2028now"\tไทย\n8\tNA\t1,5'),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_every_way_of_saving_gives_the_same_rows(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert [record.fields for record in read_records(tmp_path / name)] == ROWS


def test_parquet(tmp_path):
    pq.write_table(pa.Table.from_pylist(ROWS), tmp_path / "a.parquet")
    assert [record.fields for record in read_records(tmp_path / "a.parquet")] == ROWS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", b" \n", "a.jsonl: the file is empty"),
        ("a.json", b"[]", "holds no rows"),
        ("a.csv", b"id,question\n", "holds no rows"),
        ("a.jsonl", b'{"id": 1}\n{"id": 2,}\n', "line 2, column .*: not valid JSON"),
        ("a.jsonl", b'{"id": 1}\n"text"\n', "line 2: expected an object"),
        ("a.jsonl", b'{"id": 1, "id": 2}\n', "the key 'id' appears twice"),
        ("a.jsonl", b'{"id": 1}\n{"id": "1"}\n', "line 2: the id '1' is also at .*line 1"),
        ("a.jsonl", b'{"id": 1}\n{"q": 2}\n', "line 2: no field 'id'"),
        ("a.jsonl", b'{"q": 1}\n{"q": 1}\n', "line 2: this task has no id and repeats"),
        ("a.csv", b"id,q\n1,a\n2,b,c\n3,d\n", "line 3: 3 cells, but the header has 2"),
        ("a.csv", b'id,q\n1,a\n2,"b\n3,c\n', "line 3: a quote is not closed"),
        ("a.csv", b"id,q,q\n1,a,b\n", "2 columns are called 'q'"),
        ("a.csv", b"id,q\n1,caf\xe9\n", "line 2: this is not UTF-8 text"),
        ("a.parquet", b"PAR1 and no more", "not a readable Parquet file"),
        ("a.docx", b"PK", "esel reads .jsonl"),
    ],
)
def test_a_broken_file_is_refused_with_the_place(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        label_tasks(read_records(tmp_path / name), NO_PARTS)


def test_tasks_without_ids_are_named_by_content_and_not_by_position(tmp_path):
    (tmp_path / "a.csv").write_text("q\nfirst\nsecond\n")
    (tmp_path / "b.csv").write_text("q\nsecond\nfirst\n")
    first, second = (
        [task.label for task in label_tasks(read_records(tmp_path / name), NO_PARTS)] for name in ("a.csv", "b.csv")
    )
    assert first == second[::-1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [("a,1,,0.5", "not 0 or 1"), ("a,1,,", "give an 'answer' or a 'score'"), ("a,1,,1\na,1,,0", "has another value")],
)
def test_a_doubtful_known_row_is_refused(tmp_path, rows, message):
    (tmp_path / "known.csv").write_text(f"candidate,task,answer,score\nz,9,x,TRUE\n{rows}\n")
    with pytest.raises(InputError, match=message):
        read_known([tmp_path / "known.csv"])
