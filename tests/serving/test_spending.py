"""The server's cap in dollars."""

import asyncio
import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import openai
import pytest

from esel.core.budget import as_money
from esel.core.calls import Failure
from esel.core.errors import InputError
from esel.serving import spending
from esel.serving.spending import Allowance, Purse
from tests.support.commands import invoke
from tests.support.projects import wait_until
from tests.support.serving import served

HI = {"model": "any", "messages": [{"role": "user", "content": "Hi"}]}


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=datetime(2027, 1, 31, 22, 30, tzinfo=UTC).timestamp())  # a Sunday
    monkeypatch.setattr(spending, "time", SimpleNamespace(time=lambda: clock.now))
    return clock


@pytest.fixture
def priced(project, trio):
    """A reply costs 3 cents, and could cost 16."""
    project.config |= {"k": 1, "holdout": 0}
    for model in project.config["models"].values():
        model["price"] = {"input": 0, "output": 10_000}
    trio()[1]("Fine.")


def test_the_cap_holds_under_a_crowd_and_over_a_restart(project, endpoint, priced, clock):
    endpoint.latency = 0.01
    with served(project.out) as server:
        assert ("no cap" in server.about["spending"], server.about["budget"]) == (True, None)
    with served(project.out, budget="$1/day") as server, ThreadPoolExecutor(16) as threads:
        assert server.chat("Hi", 429, max_tokens=101)["error"]["code"] == "insufficient_quota"
        assert server.health() == "ok"
        statuses = [status for status, _ in threads.map(server.send, [HI] * 60)]
        assert (statuses.count(200), statuses.count(429), endpoint.paid) == (29, 31, 29)
        assert server.send(path="/health") == (503, {"status": "over_budget"})
    with served(project.out, budget="1 a day") as server:
        assert "$1.00 a day, of which $0.87 is gone" in server.about["spending"]
        with openai.OpenAI(base_url=server.url, api_key="-") as client, pytest.raises(openai.RateLimitError) as refused:
            client.chat.completions.create(**HI)
        assert (refused.value.response.headers["Retry-After"], server.metric("requests")) == ("5400", 1)
        clock.now += 5400
        server.chat("Hi")


def test_an_abandoned_call_is_counted_at_its_worst(project, endpoint, priced, clock):
    endpoint.script = lambda call: asyncio.Future()
    with served(project.out, budget="1/day") as server:
        with server.connect() as connection:
            connection.request("POST", "/v1/chat/completions", json.dumps(HI))
            wait_until(lambda: endpoint.busy)
        wait_until(lambda: server.metric("member_abandoned"), 30)
        assert (server.metric("member_calls"), server.metric("member_dollars")) == (1, 0.16)
    with served(project.out, budget="1/day") as server:
        assert "$0.16 is gone" in server.about["spending"]


def spend(purse, dollars):
    if isinstance(hold := asyncio.run(purse.hold(as_money(dollars))), Failure):
        return False
    purse.settle(hold, as_money(dollars))
    return True


def test_servers_share_a_cap_and_a_crash_forgets_nothing(tmp_path, clock):
    file, allowance = tmp_path / "spending.sqlite", Allowance.parse("10/week")
    with closing(Purse(allowance, file)) as first, closing(Purse(allowance, file)) as second:
        assert [spend(each, 3) for each in (first, second, first, second)] == [True, True, True, False]
        assert spend(first, 0.001)
        shutil.copy(file, tmp_path / "crashed.sqlite")
    with closing(Purse(allowance, tmp_path / "crashed.sqlite")) as purse:
        assert as_money(9.001) <= purse.spent <= as_money(9.05)
    assert file.stat().st_mode & 0o777 == 0o600
    clock.now += 3600
    for period, spent in {"hour": 0, "day": 9.001, "week": 9.001, "month": 9.001}.items():
        with closing(Purse(Allowance.parse(f"10/{period}"), file)) as purse:
            assert purse.spent == as_money(spent)
            began, ends = purse.allowance.bounds(clock.now)
            assert (began <= clock.now, ends - clock.now) == (True, 1800)


def test_the_first_format_of_the_file_opens(tmp_path, clock):
    file = shutil.copy(Path(__file__).parent / "samples" / "spending-1.sqlite", tmp_path)
    with closing(Purse(Allowance.parse("10/day"), Path(file))) as purse:
        assert purse.spent == as_money(2.5)


def test_a_cap_that_cannot_be_kept_is_refused(project, trio, tmp_path):
    trio()
    for flags, said in {"0/day": "single quotes", "/day": "--budget", "20": "20/day", "5/day": "give a price"}.items():
        assert said in invoke("serve", project.out, "--budget", flags, code=2).stderr
    (notes := tmp_path / "notes.txt").write_text("Mine, and long enough to be no database.")
    with closing(sqlite3.connect(other := tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE mine (x)")
    for file in (notes, other, tmp_path / "absent" / "file"):
        before = file.exists() and file.read_bytes()
        with pytest.raises(InputError, match="cannot keep the spending"):
            Purse(Allowance.parse("1/day"), file)
        assert before == (file.exists() and file.read_bytes())
