"""`esel serve` on loopback: in a thread of this process, or as the command."""

import asyncio
import http.client
import json
import queue
import re
import subprocess
import sys
import threading
from contextlib import closing, contextmanager, suppress
from unittest import mock
from urllib.parse import urlsplit

import numpy as np

from esel.api import serve as api
from esel.core.policy import Policy, Route
from esel.core.router import Embedding, Router, hashed, packed
from esel.serving import vitals
from esel.serving.lifecycle import run_server


class Client:
    def __init__(self, about, stop=None):
        self.stop = stop  # as a signal would
        self.about, self.url, self.port = about, about["url"], urlsplit(about["url"]).port

    def connect(self):
        return closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120))

    def send(self, body=None, path="/v1/chat/completions", headers=None, method=None):
        """The status, and the body as JSON if it is that."""
        data = json.dumps(body) if isinstance(body, dict) else body
        with self.connect() as connection:
            connection.request(method or ("GET" if body is None else "POST"), path, data, headers or {})
            reply = connection.getresponse()
            text = reply.read().decode()
        return reply.status, json.loads(text) if "json" in reply.headers["Content-Type"] else text

    def chat(self, content, status=200, **more):
        messages = content if isinstance(content, list) else [{"role": "user", "content": content}]
        given, reply = self.send({"model": "any", "messages": messages, **more})
        assert given == status, reply
        return reply

    def health(self):
        return self.send(path="/health")[1]["status"]

    def metric(self, name):
        """Its sum over all labels."""
        lines = self.send(path="/metrics")[1].splitlines()
        return sum(float(line.split()[-1]) for line in lines if re.match(rf"esel_{name}(_total)?[ {{]", line))

    @property
    def openai(self):
        import openai

        return openai.OpenAI(base_url=self.url, api_key="none", max_retries=0)


def text_of(reply):
    return reply["choices"][0]["message"]["content"]


def routed(topics):
    """A policy whose router sends a text to the member whose words here it is most like."""
    buckets = np.unique(np.concatenate([hashed(words) for words in topics.values()]))
    directions = np.column_stack([np.isin(buckets, hashed(words)) for words in topics.values()])
    arrays = packed(buckets, "<u4"), packed(directions, "i1"), packed(same := np.eye(len(topics)), "<f2")
    router = Router(Embedding(*arrays, [len(topics)], 100), [[0, 0, *row] for row in same.tolist()])
    first, *others = (Route([member], [1]) for member in topics)
    return Policy(first, by_text=others, router=router)


@contextmanager
def served(folder, **settings):
    """All of the command but its signals, which only a main thread can have."""
    news, control = queue.SimpleQueue(), {}

    async def run(*arguments):
        control.update(loop=asyncio.get_running_loop(), stops=asyncio.Queue())
        await run_server(*arguments, control["stops"])

    def work():
        try:
            api.serve(folder, api.ServeSettings(port=0, **settings), news.put)
        except Exception as error:
            news.put(error)

    def stop():
        control["loop"].call_soon_threadsafe(control["stops"].put_nowait, None)

    thread = threading.Thread(target=work, daemon=True)
    with mock.patch.object(api, "_run", run):
        thread.start()
        if isinstance(about := news.get(timeout=300), Exception):
            raise about
    try:
        with mock.patch.object(vitals, "GRACE_SECONDS", 0.5):  # so that a busy machine adds no call to a count
            yield Client(about, stop)
    finally:
        with suppress(RuntimeError):  # it has stopped
            stop()
            stop()
        thread.join(60)
    assert not thread.is_alive()
    assert news.empty(), news.get()


@contextmanager
def command(folder, *flags, python=(), program=None, **options):
    start = [program] if program else [sys.executable, *python, "-m", "esel"]
    arguments = [*start, "serve", str(folder), "--port", "0", "--json", *flags]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process, Client(json.loads(process.stdout.readline()))
        finally:
            process.kill()
