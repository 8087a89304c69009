import json
import shutil
import threading
import time
from pathlib import Path

import pytest

from esel.core.errors import InputError
from esel.core.inputs.traffic import sample_log
from esel.serving import request_log
from tests.support.endpoint import completion
from tests.support.serving import served, text_of

KEY = "a-key-that-nobody-may-see"
TOOL = {"type": "function", "function": {"name": "f", "parameters": {"type": "object"}}}
CALL = {"id": "c1", "type": "function", "function": {"name": "f", "arguments": "{}"}}


def written(path, count):
    deadline = time.monotonic() + 60
    while not (path.exists() and path.read_bytes().count(b"\n") >= count) and time.monotonic() < deadline:
        time.sleep(0.02)
    return list(map(json.loads, path.read_text().splitlines()))


def test_each_request_is_logged_whole_in_private_and_without_keys(project, trio, monkeypatch):
    _, replies = trio()
    monkeypatch.setenv("ESEL_API_KEY", KEY)
    log, headers = project.folder / "served.jsonl", {"Authorization": f"Bearer {KEY}"}

    def send(text, path="/v1/chat/completions", **body):
        return server.send({"messages": [{"role": "user", "content": text}], **body}, path, headers)[0]

    with served(project.out, log=log) as server:
        replies(*["It is 7, or so."] * 3)
        send(f"My key is\n{KEY}", temperature=0.5, user="somebody")
        send("Streamed", stream=True)
        server.send({"input": "Responses"}, "/v1/responses", headers)
        server.send({"fields": {"question": "In a field"}}, headers=headers)
        replies(*[lambda call: completion(None, tool_calls=[CALL])] * 3)
        send("With a tool", tools=[TOOL])
        replies(None, None, None)
        assert send("Failing") == 502
    sample = sample_log(log, 10)
    found = {each.task["messages"][0]["content"] if each.task["messages"] else "": each for each in sample.requests}
    assert {text: each.reply for text, each in found.items()} == {
        **dict.fromkeys(["My key is\n[key]", "Streamed", "Responses", ""], "It is 7, or so."),
        "With a tool": json.dumps([CALL]),
    }
    assert (found[""].task["fields"], found["With a tool"].task["tools"]) == ({"question": "In a field"}, [TOOL])
    assert (found["My key is\n[key]"].task["settings"], +sample.left_out) == ({"temperature": 0.5}, {"failed": 1})
    assert (log.stat().st_mode & 0o777, KEY in log.read_text(), "somebody" in log.read_text()) == (0o600, False, False)


def test_the_log_may_be_moved_emptied_or_lost(project, trio, capfd):
    trio()[1]("7", "7", "7")
    (folder := project.folder / "logs").mkdir()
    log = folder / "served.jsonl"
    with served(project.out, log=log) as server:
        for change in (lambda: None, lambda: log.rename(folder / "served.1"), lambda: log.write_bytes(b"")):
            change()
            server.chat("Again")
            assert (len(written(log, 1)), log.stat().st_mode & 0o777) == (1, 0o600)
        shutil.rmtree(folder)
        assert text_of(server.chat("Nowhere to go")) == "7"
    assert "lacks 1 request" in capfd.readouterr().err


def test_a_stuck_disk_holds_up_no_request(project, trio, monkeypatch, capfd):
    trio()[1]("7", "7", "7")
    freed, append, log = threading.Event(), request_log.RequestLog._append, project.folder / "served.jsonl"
    monkeypatch.setattr(request_log, "MOST_WAITING", 3 * request_log.ENTRY_BYTES)
    with served(project.out, log=log) as server:
        monkeypatch.setattr(request_log.RequestLog, "_append", lambda *given: freed.wait(60) and append(*given))
        assert [text_of(server.chat(f"Ask {n}")) for n in range(8)] == ["7"] * 8
        freed.set()
    assert (len(written(log, 3)), "lacks 5 requests" in capfd.readouterr().err) == (3, True)


def test_only_a_log_is_added_to_even_after_a_crash(project, trio):
    trio()[1]("7", "7", "7")
    (log := project.folder / "notes.txt").write_text("Mine\n")
    with pytest.raises(InputError, match="left as it is"), served(project.out, log=log):
        pass
    assert log.read_text() == "Mine\n"
    log.write_bytes((Path(__file__).parent / "samples" / "log-1.jsonl").read_bytes() + b'{"esel_log":1,"id":"re')
    with served(project.out, log=log) as server:
        server.chat("After")
    sample = sample_log(log, 10)
    assert (sorted(each.reply for each in sample.requests), +sample.left_out) == (["7", "Oslo."], {"damaged": 1})
    assert log.stat().st_mode & 0o777 == 0o600
