"""Outcomes belong to the tasks and candidates that produced them, however their ids were saved."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import esel
from esel.core.hashing import uniform
from esel.core.inputs.content import contents_of, texts_of
from esel.live.stored import as_stored
from esel.live.workloads.from_function import FunctionWorkload
from esel.store.ledger import Ledger
from tests.support.projects import Project


@dataclass
class Guesser:
    id: str
    guess: int
    calls: int = 0
    seen: dict = field(default_factory=dict)
    lock: object = field(default_factory=threading.Lock)


class Harness:
    def __init__(self, out):
        self.out, self.asked = out, []

    def solves(self, task, candidate):
        self.asked.append((task["id"], candidate.id))
        candidate.calls += 1
        candidate.seen[task["id"]] = True
        return candidate.guess == task["answer"]

    def compare(self, task, a, b):
        return self.solves(task, a) - self.solves(task, b)

    def select(self, candidates, tasks, function="solves", **options):
        self.asked.clear()
        return esel.select(candidates, tasks, 1, out=self.out, **{function: getattr(self, function)}, **options)


def guessers(*guesses):
    return [Guesser(name, guess) for name, guess in zip("abc", guesses, strict=False)]


def questions(answer, name=int):
    return [{"id": name(n), "question": f"Question {n}?", "answer": answer} for n in range(60)]


def held_out(folder):
    with closing(sqlite3.connect(folder / "ledger.sqlite")) as ledger:
        return {task for (task,) in ledger.execute("SELECT task FROM tasks WHERE held_out")}


@pytest.mark.parametrize("name", [float, np.int64, lambda n: f"{n}.0", lambda n: f"{n}\u00a0"])
def test_ids_that_were_saved_otherwise_cost_nothing(tmp_path, name):
    harness = Harness(tmp_path)
    first = harness.select(guessers(0, 1), questions(1))
    assert harness.select(guessers(0, 1), questions(1, name)).to_dict() == first.to_dict()
    assert not harness.asked


def test_a_candidates_name_may_be_saved_otherwise(tmp_path):
    def solves(task, candidate):
        asked.append(task)
        return task % candidate == 0

    asked = []
    esel.select([2, 3], range(40), 1, solves=solves, out=tmp_path)
    asked.clear()
    assert esel.select([2.0, 3.0], range(40), 1, solves=solves, out=tmp_path).committee == [2.0]
    assert not asked
    assert esel.select([2.0, 3.0], range(40), 1, solves=solves, include=[3]).committee == [3.0]


@pytest.mark.parametrize("function", ["solves", "compare"])
def test_tasks_whose_content_changed_are_asked_again_and_going_back_is_free(tmp_path, function):
    harness = Harness(tmp_path)
    harness.select(guessers(0, 1), questions(0), function)
    result = harness.select(guessers(0, 1), questions(1), function)
    assert [member.id for member in result.committee] == ["b"]
    assert result.holdout.value == 1
    harness.select(guessers(0, 1), questions(0), function)
    assert not harness.asked


def test_only_a_changed_task_is_asked_again(tmp_path):
    harness = Harness(tmp_path)
    harness.select(guessers(0, 1), questions(0), holdout=0)
    harness.select(guessers(0, 1), questions(0)[:59] + questions(1)[59:], holdout=0)
    assert sorted(harness.asked) == [(59, "a"), (59, "b")]


def test_only_a_changed_candidate_is_asked_again(tmp_path):
    harness = Harness(tmp_path)
    harness.select(guessers(1, 0, 2), questions(1), holdout=0)
    result = harness.select(guessers(0, 1, 2), questions(1), holdout=0)
    assert [member.id for member in result.committee] == ["b"]
    assert {name for _, name in harness.asked} == {"a", "b"}
    assert {record.name: record.solved for record in result.candidates} == {"a": 0, "b": 60, "c": 0}


def test_what_calls_do_to_a_candidate_is_no_change(tmp_path):
    harness, candidates = Harness(tmp_path / "one"), guessers(0, 1)
    harness.select(candidates, questions(1))
    Harness(tmp_path / "another").select(candidates, questions(0))
    harness.select(candidates, questions(1))
    assert not harness.asked
    candidates[1].guess = 2
    harness.select(candidates, questions(1))
    assert "b" in {name for _, name in harness.asked}


def test_a_conversation_that_calls_add_to_is_still_watched(tmp_path):
    def solves(task, candidate):
        asked.append(task["id"])
        task["messages"].append("a reply")
        return True

    def conversations(opening):
        return [{"id": n, "messages": [f"{opening} {n}"]} for n in range(8)]

    asked, tasks = [], conversations("Add")
    for each, calls in ((tasks, 8), (tasks, 8), (conversations("Add"), 8), (conversations("Halve"), 16)):
        esel.select(["a"], each, 1, solves=solves, holdout=0, out=tmp_path)
        assert len(asked) == calls


AGENT = """
import functools, logging, random, re, threading, time, uuid
import aiohttp
from esel.core.inputs.content import contents_of

class Client:
    def __init__(self):
        self.session_key = uuid.uuid4().hex

class Agent:
    def __init__(self):
        self.id, self.tags, self.client, self.created_at = "a", {"x", "y", "z"}, Client(), time.time()
        self.parts = [object(), threading.Lock(), random.Random(), logging.getLogger(), aiohttp.FormData(), self]
        self.ask, self.read, self.shown = functools.partial(lambda x: x in {"p", "q"}), re.compile("a+"), repr(object())

print(contents_of([Agent()])[0].digest)
"""


def test_a_content_is_the_same_in_every_process():
    def digest(seed):
        return subprocess.check_output([sys.executable, "-c", AGENT], env=os.environ | {"PYTHONHASHSEED": seed})

    assert digest("1") == digest("2")


class Slotted:
    __slots__ = ("id", "value")

    def __init__(self, value):
        self.id, self.value = "a", value


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"a": [1, {"b": 2}]}, {"a": [1, {"b": 3}]}),
        (Slotted(1), Slotted(2)),
        (lambda x: x + 1, lambda x: x - 1),
        (np.zeros(5000), np.arange(5000) == 2500),
        (SimpleNamespace(client=Guesser("a", 1), t=0), SimpleNamespace(client=Guesser("a", 1), t=0.5)),
        ("1", "1 "),
    ],
)
def test_a_change_in_a_field_is_seen(one, other):
    first, again, second = contents_of([Slotted(one), Slotted(one), Slotted(other)])
    assert first.digest == again.digest != second.digest


def test_a_fingerprint_stands_for_all_of_the_content():
    contents = contents_of([{"fingerprint": 1, "a": 1}, {"fingerprint": 1, "a": 2}, {"fingerprint": 2, "a": 1}])
    assert contents[0].digest == contents[1].digest != contents[2].digest


def sides(problem, text_of):
    chosen_on, checked_on = problem.tasks[: problem.n_selection], problem.tasks[problem.n_selection :]
    return [{text_of[task.id] for task in side} for side in (chosen_on, checked_on)]


@pytest.mark.parametrize("rest", [{"question": "Say #{}", "row": "{n}"}, {"wording": "Please say this: #{}"}])
def test_copies_of_a_python_task_stay_on_one_side(rest):
    tasks = [{"id": f"t{n}", **{key: text.format(n % 80, n=n) for key, text in rest.items()}} for n in range(480)]
    problem = FunctionWorkload(["a", "b"], tasks, print, None, {"k": 1}).problem
    chosen_on, checked_on = sides(problem, {f"t{n}": n % 80 for n in range(480)})
    assert checked_on
    assert not chosen_on & checked_on
    assert len({task.unit for task in problem.tasks}) == 80


def test_a_preamble_or_an_answer_key_makes_no_twins():
    assert len(set(texts_of([{"id": n, "prompt": "Add these two up.", "a": n} for n in range(50)]))) == 50
    assert set(texts_of([{"id": n, "answer": n % 10, "topic": "sums"} for n in range(50)])) == {None}


def test_copies_of_a_task_in_a_file_stay_on_one_side_and_no_other_task_moves(tmp_path, endpoint):
    project = Project(tmp_path, endpoint.url)
    copies = [{"id": f"c{n}", "question": f"Say #{100 + n % 80}" + " " * (n % 3), "gold": "0"} for n in range(480)]
    project.tasks += copies
    problem = project.workload().problem
    chosen_on, checked_on = sides(problem, {task["id"]: task["question"].strip() for task in project.tasks})
    assert not chosen_on & checked_on
    alone = {task.id for task in problem.tasks[problem.n_selection :] if task.id.startswith("t")}
    assert alone == {f"t{n}" for n in range(90) if uniform(0, "split", f"t{n}") < 0.25}


def test_a_new_copy_joins_the_task_that_the_folder_has(tmp_path):
    harness, tasks = Harness(tmp_path), questions(1, "t{}".format)
    harness.select(guessers(0, 1), tasks)
    before = held_out(tmp_path)
    harness.select(guessers(0, 1), tasks + questions(1, "a{}".format))
    assert held_out(tmp_path) == before | {name.replace("t", "a") for name in before}


def test_known_rows_and_task_files_may_spell_an_id_otherwise(tmp_path, endpoint):
    project = Project(tmp_path, endpoint.url, models=1, tasks=20)
    project.tasks = [task | {"id": f"{n}.0"} for n, task in enumerate(project.tasks)]
    rows = [{"candidate": f"m0/{p}\u200b", "task": n, "score": 1} for n in range(20) for p in ("bare", "terse")]
    (tmp_path / "known.jsonl").write_text("\n".join(map(json.dumps, rows)))
    project.config |= {"known": "known.jsonl", "k": 1}
    assert project.run().holdout.value == 1
    assert not endpoint.calls


def test_a_folder_of_the_release_keeps_its_outcomes_and_its_split_and_adopts_its_content(tmp_path, released_function):
    harness, before = Harness(released_function), held_out(released_function)
    tasks = [{"id": float(n), "question": f"Question {n % 20}?", "answer": 1} for n in range(60)]
    assert harness.select(guessers(0, 1), tasks).holdout.tasks == len(before)
    harness.select(guessers(0, 1), [task | {"id": int(task["id"])} for task in tasks])
    assert not harness.asked
    result = harness.select(guessers(1, 0), tasks)
    assert {name for _, name in harness.asked} == {"a", "b"}
    assert held_out(released_function) == before
    assert any("repeated tasks" in warning for warning in result.warnings)


@pytest.fixture
def released_function(tmp_path):
    """What a7f003d wrote for the guessers 0 and 1 on 60 tasks with float ids, three to a text."""
    shutil.unpack_archive(Path(__file__).parent / "released" / "function.tar.xz", tmp_path / "out")
    return tmp_path / "out"


def test_known_answers_are_not_used_for_a_prompt_that_has_changed(tmp_path, endpoint):
    project = Project(tmp_path, endpoint.url, models=1, tasks=20)
    rows = [{"candidate": f"m0/{p}", "task": f"t{n}", "score": 1} for n in range(20) for p in ("bare", "terse")]
    (tmp_path / "known.jsonl").write_text("\n".join(map(json.dumps, rows)))
    project.config |= {"known": "known.jsonl", "k": 1, "method": "erm", "holdout": 0}
    project.run()
    project.config["prompts"]["terse"]["system"], endpoint.script = "Say nothing.", lambda call: "Nothing"
    assert {record.name: record.solved for record in project.run().candidates} == {"m0/bare": 20, "m0/terse": 0}
    assert endpoint.paid == 20


def test_other_weights_in_a_models_folder_are_another_model(tmp_path, endpoint):
    def source():
        with closing(Ledger(tmp_path / "ledger.sqlite")) as ledger:
            return as_stored(ledger, project.workload()).candidates[0].source

    project, weights = Project(tmp_path, endpoint.url), tmp_path / "tuned" / "model.safetensors"
    project.config |= {"k": 1, "models": {"tuned": {"backend": "transformers", "model": "tuned"}}}
    weights.parent.mkdir()
    weights.write_bytes(b"a" * 10**6)
    first = source()
    assert first == project.workload().candidates[0].source
    weights.write_bytes(b"a" * 900_000 + b"b" * 100_000)
    assert source() != first
    weights.write_bytes(b"a" * 10**6)
    assert source() == first


def test_an_empty_answer_is_an_answer():
    def solves(task, candidate):
        return esel.Outcome(True, 0.01, "" if task % 2 else "text")

    result = esel.select(["a", "b"], range(200), 1, solves=solves, objective="accuracy")
    assert result.holdout.value == 1
    assert result.policy.answer(lambda candidate: "") == ""
