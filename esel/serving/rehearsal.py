"""Plays policies on a folder's stored replies, with no call, so that a checker that the run lacked is measured too."""

import asyncio
import json
from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

from esel.core.calls import Answer
from esel.core.errors import InputError
from esel.core.inputs.templates import Template
from esel.core.policy import Decision, Read
from esel.live.replies import stored_replies
from esel.live.workloads.scoring import offers_tools
from esel.models.config.project import Project, Setup
from esel.models.config.tasks import Task
from esel.models.graders.ballots import answer_ballot
from esel.models.signals import RequestText
from esel.serving.checker import SignalReader
from esel.serving.system import System
from esel.store.ledger import Ledger, ledger_path

MOST_TASKS = 200
_GRADES = "SELECT answer, task, score FROM marks WHERE score IS NOT NULL AND answer IN (SELECT value FROM json_each(?))"


class Graded(NamedTuple):
    answer: Answer
    score: float


class Rehearsal:
    """Owns some of a run's tasks, held out if any were, and these systems' graded replies to them."""

    def __init__(self, systems: Sequence[System]) -> None:
        """Raises InputError, with the reason alone, if there are none."""
        setup = systems[0].setup
        with closing(Ledger.reader(ledger_path(systems[0].folder))) as ledger:
            graded = "SELECT task, held_out FROM tasks WHERE task IN (SELECT task FROM marks WHERE score IS NOT NULL)"
            stored = dict(ledger.ask(f"{graded} ORDER BY rowid"))
            if not stored:
                raise InputError("the folder holds no graded replies")
            self.held_out, tasks = any(stored.values()), Project.of(setup).tasks_by_any_id()
            names = [name for name, held_out in stored.items() if held_out == self.held_out and name in tasks]
            self._tasks = {name: tasks[name] for name in names[:MOST_TASKS]}
            self._replies: dict[tuple[str, str], Graded] = {}
            for system in systems:
                for member in system.members:
                    self._load(ledger, system.setup, member)
        if not self._replies:
            raise InputError("the folder holds no graded replies to the config's tasks and prompts")

    def _load(self, ledger: Ledger, setup: Setup, member: str) -> None:
        entries = stored_replies(ledger, setup, member, self._tasks)
        for number, task, score in ledger.ask(_GRADES, (json.dumps([each.id for each in entries.values()]),)):
            if task in entries and entries[task].id == number:
                self._replies[member, task] = Graded(entries[task].answer, score)

    def __len__(self) -> int:
        return len(self._tasks)

    def figure(self, system: System, signals: SignalReader | None) -> list[float]:
        """The least and the most that its mean score can be, since a task may need a reply that was not bought."""
        text, failures, verdicts = RequestText(system.setup), list[str](), list[float | None]()

        async def score(name: str, task: Task) -> float | None:
            route, known = system.policy.route(task.label.group, text.of(task.record)), dict[Any, Any]()
            if signals:
                signals.require(task.record)
            while not isinstance(step := route.resume(known), Decision):
                if isinstance(step, Read) and signals:
                    answer = self._replies[step.member, name].answer
                    verdicts.append(await signals.of(task.record, answer, lambda _, why: failures.append(why)))
                    known[step] = verdicts[-1]
                elif isinstance(step, list) and all((member, name) in self._replies for member in step):
                    for member in step:
                        answer = self._replies[member, name].answer
                        known[member] = _ballot(system.setup, task, answer) if route.compares_answers else member
                else:
                    return None
            return self._replies[step.member, name].score if step.member else 0

        async def scores() -> list[float | None]:
            try:
                return await asyncio.gather(*map(score, self._tasks, self._tasks.values()))
            finally:
                if signals:
                    signals.close()

        found = asyncio.run(scores())
        if failures and len(failures) == len(verdicts):
            raise InputError(f"it failed on every reply, and is not shown a task's right answer ({failures[-1]})")
        return [sum(unknown if each is None else each for each in found) / len(found) for unknown in (0, 1)]


def _ballot(setup: Setup, task: Task, answer: Answer) -> str | None:
    config = setup.config
    if answer.truncated and config.on_truncation != "grade":
        return None
    marker = Template(getattr(config.grader, "marker", None) or "", "the grader's marker", setup.variables)
    return answer_ballot(config.grader, answer, marker.render(task.record), has_tools=offers_tools(setup))
