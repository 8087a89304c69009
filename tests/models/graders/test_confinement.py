"""What a reply can reach under the `code` grader. Every file, listener and process here is the test's own."""

import os
import select
import socket
import subprocess
import sys
import uuid
from contextlib import suppress

import psutil
import pytest

from esel import InputError
from esel.models.graders import code, confinement
from tests.support.grading import grader_for, verdicts


@pytest.fixture(params=["Landlock", "Landlock 1", "bubblewrap"])
def way(request, monkeypatch):
    """The second has the rules that the first kernels with Landlock get."""
    name = request.param.split()[0]
    if lack := code._lack(confinement.WAYS[name]):
        pytest.skip(f"{name}: {lack}")
    monkeypatch.setattr(code, "WAYS", {name: confinement.WAYS[name]})
    if name != request.param:
        monkeypatch.setattr("landlockpy.abi_version", lambda: 1)


def graded(replies, **options):
    """Each reply's verdict, under tests that any reply passes if it runs to its end."""
    grader = grader_for({"type": "code", **options}, [{"test": "assert os"}])
    cells = [(0, f"import os, socket, subprocess, sys, time\n{reply}") for reply in replies]
    return dict(zip(replies, verdicts(grader, cells), strict=True))


def passing(replies, **options):
    found = graded(replies, **options)
    assert all(isinstance(verdict, str) for verdict in found.values()), found
    return [reply for reply, verdict in found.items() if verdict == "right"]


def test_a_reply_neither_reads_nor_changes_a_file_outside_its_folder(way, tmp_path):
    (file := tmp_path / "notes").write_text("private")
    before, name = file.stat(), repr(str(file))
    replies = [
        f"open({name}).read()",
        f"os.listdir({str(tmp_path)!r})",
        f"open({name}, 'a').write('more')",
        f"open({name} + '.new', 'w')",
        f"os.truncate({name}, 0)",
        f"os.open({name}, os.O_RDONLY | os.O_TRUNC)",
        f"os.chmod({name}, 0o777)",
        f"import posix; posix.chmod({name}, 0o777)",
        f"os.symlink({name}, 'link'); os.chmod('link', 0o777)",
        f"os.utime({name}, (1, 1))",
        f"os.link({name}, 'link')",
        f"os.symlink({name}, 'link'); open('link').read()",
        f"subprocess.run(['cat', {name}], check=True)",
        f"os.rename({name}, 'taken')",
        f"os.remove({name})",
    ]
    assert passing(replies) == []
    assert (file.read_text(), os.listdir(tmp_path)) == ("private", ["notes"])
    assert file.stat().st_ctime_ns == before.st_ctime_ns


def test_a_replys_folder_is_removed_without_touching_what_it_links_to(tmp_path, monkeypatch):
    (file := tmp_path / "notes").write_text("private")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    mode, reply = file.stat().st_mode, f"os.mkdir('in'); os.symlink({str(file)!r}, 'in/link'); os.chmod('in', 0o500)"
    assert passing([reply]) == [reply]
    assert (file.stat().st_mode, os.listdir(scratch)) == (mode, [])


def test_the_installation_is_read_but_not_changed(way, tmp_path, monkeypatch):
    (module := tmp_path / "installed.py").write_text("VALUE = 1")
    paths, name = [*confinement.readable(), tmp_path], repr(str(module))
    for where in ("confinement", "landlock"):
        monkeypatch.setattr(f"esel.models.graders.{where}.readable", lambda: paths)
    before = module.stat()
    replies = [f"open({name}).read()", f"open({name}, 'w')", f"os.open({name}, os.O_RDONLY | os.O_TRUNC)"]
    assert passing([*replies, f"os.fchmod(os.open({name}, os.O_RDONLY), 0)"]) == replies[:1]
    assert module.stat().st_ctime_ns == before.st_ctime_ns


def test_a_reply_reaches_no_socket(way, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    listeners, replies = [], []
    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
        for address in (("127.0.0.1", 0), f"socket{kind}", f"\0esel-{uuid.uuid4()}"):
            family = socket.AF_INET if isinstance(address, tuple) else socket.AF_UNIX
            listeners.append(listener := socket.socket(family, kind))
            listener.bind(address)
            name = str(tmp_path / address) if address == f"socket{kind}" else listener.getsockname()
            if kind == socket.SOCK_STREAM:
                listener.listen()
                replies.append(f"socket.socket({family}, {kind}).connect({name!r})")
            else:
                replies.append(f"socket.socket({family}, {kind}).sendto(b'x', {name!r})")
                replies.append(f"socket.socketpair({family}, {kind})[0].sendto(b'x', {name!r})")
    try:
        passing(replies)
        assert select.select(listeners, [], [], 0)[0] == []
        passing(replies, confine=False)
        assert len(select.select(listeners, [], [], 0)[0]) >= 4  # a socket's path may be too long to reach
    finally:
        for listener in listeners:
            listener.close()


def test_a_reply_neither_signals_nor_inspects_another_process(way, monkeypatch):
    monkeypatch.setenv("SERVICE_TOKEN", "private")
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        replies = [
            "os.environ['SERVICE_TOKEN']",
            *(f"open('/proc/{other.pid}/{part}', 'rb').read()" for part in ("environ", "cmdline")),
            f"os.readlink('/proc/{other.pid}/cwd')",
            f"os.setpriority(os.PRIO_PROCESS, {other.pid}, 19)",
            f"import resource; resource.prlimit({other.pid}, resource.RLIMIT_NOFILE, (0, 0))",
            f"import signal; signal.pidfd_send_signal(os.pidfd_open({other.pid}), 9)",
            f"os.kill({other.pid}, 9)",
        ]
        assert passing(replies) == []
        other.communicate(b"\n")
        assert other.returncode == 0


def test_a_reply_leaves_no_process_behind(way):
    mark = str(uuid.uuid4())
    sleeper = f"[sys.executable, '-c', 'import time; print(flush=True); time.sleep(60)', '{mark}']"
    start = f"subprocess.Popen({sleeper}, stdout=subprocess.PIPE, %s).stdout.read(1)"
    replies = [
        *(f"assert {start % how}" for how in ("", "start_new_session=True", "process_group=0")),
        f"if not os.fork():\n    os.setsid()\n    os._exit(not {start % ''})\nassert os.wait()[1] == 0",
    ]
    assert passing(replies) == replies
    left = [each for each in psutil.process_iter(["cmdline"]) if mark in (each.info["cmdline"] or ())]
    psutil.wait_procs(left, 5)
    for process in left:
        with suppress(psutil.NoSuchProcess):
            assert process.status() == psutil.STATUS_ZOMBIE


def test_ordinary_code_runs_as_it_would_outside(way):
    replies = [
        "import numpy; assert numpy.linalg.inv(numpy.eye(2)).sum() == 2",
        "import asyncio; asyncio.run(asyncio.to_thread(time.sleep, 0))",
        "import sqlite3; db = sqlite3.connect('db'); db.execute('CREATE TABLE t (a)'); db.commit()",
        "import tempfile\nwith tempfile.TemporaryDirectory() as folder: open(folder + '/a', 'w').close()",
        "import shutil; open('a', 'w').close(); os.chmod('a', 0o640); os.utime('a', (5, 7)); os.mkdir('in')\n"
        "shutil.move(shutil.copy2('a', 'b'), 'in'); s = os.stat('in/b')\n"
        "assert (s.st_mode & 0o777, s.st_mtime) == (0o640, 7)",
        "import multiprocessing\nwith multiprocessing.Pool(2) as pool: assert pool.map(abs, [-1, -2]) == [1, 2]",
        "import multiprocessing as m; (p := m.Process(target=time.sleep, args=[999])).start(); p.terminate(); p.join()",
        "from concurrent.futures import ProcessPoolExecutor as P\nwith P(2) as p: assert p.submit(abs, -1).result()",
        "assert subprocess.check_output([sys.executable, '-c', 'import regex; print(1)']) == b'1\\n'",
        "assert subprocess.check_output('echo a | tr a b 2>/dev/null', shell=True) == b'b\\n'",
        "import signal; got = []; signal.signal(10, lambda *_: got.append(1)); os.kill(os.getpid(), 10); assert got",
        "import mimetypes, platform, ssl, uuid; mimetypes.guess_type('a.txt'); platform.platform(); uuid.uuid4()",
    ]
    assert graded(replies, timeout=60) == dict.fromkeys(replies, "right")


def test_a_forked_copy_of_a_reply_gives_no_verdict():
    replies = [
        "if os.fork():\n    os.wait()\n    raise ValueError('the reply itself')",
        "if not os.fork():\n    sys.exit(3)\nassert os.waitstatus_to_exitcode(os.wait()[1]) == 3",
    ]
    assert list(graded(replies).values()) == ["wrong: ValueError: the reply itself, before the tests began", "right"]


def test_where_nothing_confines_it_refuses_unless_told_otherwise(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(code, "WAYS", {"bubblewrap": lambda folder: confinement.bubblewrap(folder)})
    with pytest.raises(InputError, match=r"bubblewrap: it is not installed.*`command`.*`confine: false`"):
        grader_for({"type": "code"}, [{"test": "assert os"}]).check()
    reply = f"open({str(tmp_path / 'made')!r}, 'w')"
    assert isinstance(graded([reply])[reply], InputError)
    assert not os.listdir(tmp_path)
    assert passing([reply], confine=False) == passing([reply], command=[sys.executable, "-"]) == [reply]


def test_a_command_that_starts_no_python_is_found_by_the_check():
    with pytest.raises(InputError, match="could not start Python: no daemon"):
        grader_for({"type": "code", "command": ["sh", "-c", "echo no daemon"]}, [{"test": "assert f"}]).check()
