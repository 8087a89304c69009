"""What a policy may read beside a reply's answer: the request's text, and the reply's signal.

A run and the server both read them here, so that what is served is what was measured.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, Self

from esel.core.calls import Answer, Messages
from esel.core.errors import InputError
from esel.core.inputs.conversations import text_in
from esel.core.inputs.records import Record, as_text, is_blank, unpacked
from esel.core.inputs.templates import Template
from esel.core.outcomes import Grade, Verdict, as_signal
from esel.models.config.project import Setup
from esel.models.config.schema import Config
from esel.models.graders.builtin import Rule
from esel.models.graders.code import Code
from esel.models.graders.custom import Custom
from esel.models.graders.grader import Grader
from esel.models.graders.pool import Pool

CHECKER_SECONDS = 60  # for a function that sets no timeout, since a request waits for it


class RequestText:
    """Owns the names of the fields that hold a task's own words, as against those of its prompt."""

    def __init__(self, setup: Setup) -> None:
        used, self._conversations = [], sorted({each.prompt.messages or "" for each in setup.pairings.values()} - {""})
        for name, pairing in setup.pairings.items():
            with suppress(InputError):  # it is reported where that candidate is used
                used.append(setup.prompt_of(name).fields - {pairing.prompt.tools, pairing.prompt.images})
        # A client sends only what the members need, and the members are not yet known.
        self._fields = sorted((set.intersection(*used) or set.union(*used)) if used else ())

    def of(self, task: Record) -> str:
        """A conversation's first user message, which every later turn repeats. Otherwise the prompts' fields."""
        for turns in (unpacked(task.fields.get(name)) for name in self._conversations):
            for turn in turns if isinstance(turns, list) else ():
                if isinstance(turn, dict) and turn.get("role") == "user":
                    return text_in(turn.get("content"))
        return "\n".join(as_text(value) for name in self._fields if not is_blank(value := task.fields.get(name)))

    def filled(self, fields: Mapping[str, Any], turns: Messages) -> dict[str, Any]:
        """A request's fields. As in the server, its last user message stands for the first that it lacks."""
        said = [text_in(turn.get("content")) for turn in turns if turn.get("role") == "user"]
        return {**dict(zip((name for name in self._fields if name not in fields), said[-1:], strict=False)), **fields}


class Checker(Grader):
    """A grader that is never shown a task's right answer, since a served request has none."""

    def __init__(self, config: Rule | Custom, setup: Setup, tasks: Sequence[Record], place: str) -> None:
        grader, judge = setup.config.grader, setup.config.judge
        keys = [getattr(grader, "gold", None), getattr(grader, "solution", None), getattr(judge, "reference", None)]
        self._hidden, self._variables = list(filter(None, keys)) if isinstance(config, Custom) else [], setup.variables
        if isinstance(config, Custom) and config.timeout is None:
            config = config.model_copy(update={"timeout": CHECKER_SECONDS})
        super().__init__(config, list(map(self._shown, tasks)), setup.variables, setup.folder, place)

    @classmethod
    def of(cls, setup: Setup, tasks: Sequence[Record] = ()) -> Self | None:
        """The config's own, if it has one."""
        config = setup.config.checker
        return cls(config, setup, tasks, setup.file.place("checker")) if isinstance(config, Rule | Custom) else None

    def _shown(self, task: Record) -> Record:
        return Record(task.place, reduce(_without, self._hidden, task.fields))

    def on(self, task: Record) -> Self:
        """For one other task, as task 0, with the same child processes. Raises InputError if it lacks a field."""
        if self.open_slot and not self._pool:
            self._pool = Pool(self.open_slot, self.concurrency)
        bound, config = copy.copy(self), self._config
        bound._pool, bound._tasks = self._pool, [self._shown(task)]
        bound._markers = [Template(config.marker, self._place, self._variables).render(task) if config.marker else ""]
        bound._targets = [None if isinstance(config, Custom) else config.targets(task)]
        return bound

    def check(self) -> None:
        """Only code needs anything of the machine."""
        if isinstance(self._config, Code):
            super().check()

    async def score(self, task: int, answer: Answer, started: Callable[[], object] = lambda: None) -> float:
        """From 0 to 1. Raises CallFailed if a child process gives no result, which counts as 0."""
        return as_verdict(await self.grade(task, answer.as_text, started))


def _without(fields: dict[str, Any], path: str) -> dict[str, Any]:
    """Less the field with this dotted path. Where the path goes into a list or into text, all of that is left out."""
    kept = {}
    for name, value in fields.items():
        if name != path and not path.startswith(f"{name}."):
            kept[name] = value
        elif name != path and isinstance(value, dict):
            kept[name] = _without(value, path[len(name) + 1 :])
    return kept


def as_verdict(grade: Grade) -> float:
    return grade if isinstance(grade, float) else float(grade is Verdict.RIGHT)


def can_stop(config: Config, answer: Answer) -> bool:
    """Whether a reply has a signal at all. One that is empty, or cut off and so not graded, ends no cascade."""
    return bool(answer.as_text) and not (answer.truncated and config.on_truncation != "grade")


def confidence_of(answer: Answer) -> float | None:
    return as_signal(answer.logprob)
