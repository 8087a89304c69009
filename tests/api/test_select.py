import asyncio
import doctest
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from dataclasses import dataclass

import pytest

import esel
from esel.api import select
from tests.support.tables import random_table

TABLE = random_table(0, 8, 200)
POOL = (range(8), range(200), 3)


def solves(task, candidate):
    return TABLE[candidate, task]


class Crash(BaseException):
    pass


def test_the_docstring_example_runs():
    assert doctest.testmod(select) == (0, 2)


def test_plain_threaded_and_async_functions_give_one_result():
    async def later(task, candidate):
        await asyncio.sleep(task % 3 / 1000)
        return esel.Outcome(solves(task, candidate), cost=0.01)

    expected = esel.select(*POOL, solves=solves, budget=400)
    assert esel.select(*POOL, solves=solves, budget=400, concurrency=8) == expected
    assert esel.select(*POOL, solves=later, budget=400) == expected
    assert asyncio.run(esel.aselect(*POOL, solves=later, budget=400, concurrency=16)) == expected
    assert asyncio.run(esel.aselect(*POOL, solves=lambda t, c: later(t, c), budget=400, concurrency=4)) == expected


def test_select_works_inside_a_running_loop_and_around_one():
    async def notebook():
        return esel.select(*POOL, solves=solves, budget=100)

    async def agent(task, candidate):
        return solves(task, candidate)

    assert asyncio.run(notebook()) == esel.select(*POOL, solves=lambda t, c: asyncio.run(agent(t, c)), budget=100)


def test_concurrency_is_reached_and_not_passed():
    busy, seen = [], set()

    async def counted(task, candidate):
        busy.append(task)
        seen.add(len(busy))
        await asyncio.sleep(0.001)
        busy.pop()
        return True

    asyncio.run(esel.aselect(*POOL, solves=counted, budget=400, concurrency=7))
    assert max(seen) == 7


def test_the_committee_holds_the_callers_own_objects():
    @dataclass
    class Agent:
        residue: int

    agents = [Agent(0), Agent(1), Agent(5)]
    tasks = [{"n": n, "group": "low" if n < 30 else "high"} for n in range(60)]
    result = esel.select(agents, tasks, 2, solves=lambda t, a: t["n"] % 2 == a.residue, include=[agents[1]])
    assert result.committee[0] is agents[1]
    assert result.committee[1] is agents[0]
    assert [(group.name, group.holdout_value) for group in result.groups] == [("high", 1), ("low", 1)]
    assert json.loads(json.dumps(result.to_dict()))["committee"] == ["#1", "#0"]


def test_an_exception_is_retried_then_unknown_and_every_try_is_paid_for():
    tries = Counter()

    def flaky(task, candidate):
        tries[task, candidate] += 1
        if candidate == 0 or (task % 10 == 0 and tries[task, candidate] == 1):
            raise ConnectionError("sandbox gone")
        return solves(task, candidate)

    result = esel.select(*POOL, solves=flaky, budget=500)
    assert tries.total() == result.calls.spent <= 500
    asked_again = [count for count in tries.values() if count > 3]  # as probes, which have their own three tries
    assert (len(asked_again) <= 5, {count % 3 for count in asked_again}) == (True, {0})
    assert {count for (_, candidate), count in tries.items() if candidate} == {1, 2}
    broken = result.candidates[0]
    assert (broken.answered, broken.last_error) == (0, "raised ConnectionError: sandbox gone")
    assert all(record.unknown == 0 for record in result.candidates[1:])


@pytest.mark.parametrize("budget", [8, 5000])
def test_a_function_that_always_raises_stops_the_run_with_its_message(budget):
    with pytest.raises(esel.RunStopped, match="ZeroDivisionError"):
        esel.select(*POOL, solves=lambda t, c: 1 / 0, budget=budget, holdout=0, retries=0, max_rounds=1)


@pytest.mark.parametrize("method", ["budgeted", "adaptive-greedy"])
@pytest.mark.parametrize("crash_at", [1, 90, 333])
def test_a_crashed_run_resumes_to_the_clean_result_and_is_told_the_same_unknowns(tmp_path, method, crash_at):
    calls = []

    def moody(task, candidate):
        calls.append((task, candidate))
        if len(calls) == limit:
            raise Crash
        return None if task % 7 == 0 and calls.count((task, candidate)) == 1 else solves(task, candidate)

    options = {"solves": moody, "budget": 600, "method": method}
    limit = 0
    clean = esel.select(*POOL, **options, out=tmp_path / "clean")
    paid, limit = len(calls), crash_at
    calls.clear()
    with pytest.raises(Crash):
        esel.select(*POOL, **options, out=tmp_path / "crashed")
    calls.pop()
    limit = 0
    resumed = esel.select(range(7, -1, -1), range(199, -1, -1), 3, **options, out=tmp_path / "crashed")
    assert (resumed.committee, resumed.queries, resumed.holdout) == (clean.committee, clean.queries, clean.holdout)
    assert len(calls) == len(set(calls)) == paid
    assert resumed.calls.spent == paid + 1


def test_the_cap_holds_across_any_number_of_crashes(tmp_path):
    calls = []

    def doomed(task, candidate):
        calls.append(task)
        if len(calls) % 3 == 0:
            raise Crash
        return solves(task, candidate)

    for _ in range(100):
        try:
            result = esel.select(*POOL, solves=doomed, budget=120, out=tmp_path)
            break
        except Crash:
            pass
    assert len(calls) == result.calls.spent <= 120
    assert len(set(result.committee)) == 3


def test_a_finished_run_is_free_and_a_new_one_pays_only_for_new_cells(tmp_path):
    calls = []

    def counted(task, candidate):
        calls.append((task, candidate))
        return solves(task, candidate)

    first = esel.select(*POOL, solves=counted, budget=300, out=tmp_path)
    paid = len(calls)
    assert esel.select(*POOL, solves=counted, budget=300, out=tmp_path) == first
    assert len(calls) == paid
    second = esel.select(range(8), range(200), 2, solves=counted, budget=600, out=tmp_path)
    assert paid < len(calls) == len(set(calls)) <= 600
    assert (second.calls.reused, second.queries.distinct) == (paid, len(calls) - paid)
    assert json.loads((tmp_path / "result.json").read_text()) == second.to_dict()
    assert len(list((tmp_path / "results").iterdir())) == 2


def test_a_folder_in_use_is_refused(tmp_path):
    def nested(task, candidate):
        with pytest.raises(esel.InputError, match="another esel run is using"):
            esel.select(*POOL, solves=solves, out=tmp_path)
        return True

    assert esel.select(*POOL, solves=nested, budget=30, out=tmp_path).calls.lost == 0


def test_ctrl_c_keeps_the_calls_in_flight(tmp_path):
    calls, lock = [], threading.Lock()

    def slow(task, candidate):
        with lock:
            calls.append((task, candidate))
            if len(calls) == 20:
                os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.02)
        return solves(task, candidate)

    with pytest.raises(KeyboardInterrupt):
        esel.select(*POOL, solves=slow, budget=400, concurrency=4, out=tmp_path)
    result = esel.select(*POOL, solves=slow, budget=400, concurrency=16, out=tmp_path)
    assert (result.calls.lost, len(calls)) == (0, len(set(calls)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 9}, "k: 9 is more than the 8 candidates"),
        ({"k": 0}, "k: should be greater than or equal to 1"),
        ({"k": True}, "k: give a number"),
        ({"budget": 0.1}, "budget: 0.1 is neither a whole count"),
        ({"budget": -5}, "budget: -5 is neither"),
        ({"bugdet": 5}, "bugdet: unknown key. Did you mean 'budget'"),
        ({"holdout": 1}, "holdout: should be less than 1"),
        ({"include": [11]}, "include: there is no candidate '11'"),
        ({"include": [1], "exclude": [1]}, "also in exclude"),
        ({"include": [0, 1, 2, 3]}, "4 members do not fit"),
        ({"tasks": []}, "tasks: the list is empty"),
        ({"tasks": [1, 2, 1]}, "tasks: '1' appears 2 times"),
        ({"candidates": "abc"}, "candidates: give a list"),
        ({"tasks": [{"q": 1}], "out": "unused"}, r"tasks\[0\] .* cannot be filed"),
        ({"solves": lambda t, c: 0.7}, "returned 0.7; return True, False, or None"),
        ({"solves": lambda t, c: "no"}, "returned 'no'"),
        ({"solves": lambda t, c: esel.Outcome(True, cost=-1)}, "a cost is a number"),
    ],
)
def test_a_mistaken_argument_is_named(change, message):
    with pytest.raises(esel.InputError, match=message):
        esel.select(**{"candidates": range(8), "tasks": range(200), "k": 3, "solves": solves, **change})


def test_no_heavy_library_is_imported(tmp_path):
    program = (
        "import sys, esel, esel.cli\n"
        "assert not {'numpy', 'pydantic'} & set(sys.modules)\n"
        f"esel.select(range(4), range(40), 2, solves=lambda t, c: True, budget=50, out={str(tmp_path)!r})\n"
        "print({'ray', 'torch', 'vllm', 'openai'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
