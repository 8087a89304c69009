"""A user's own function as a workload. Outcomes are filed under the names and versions of the candidates and tasks."""

import json
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from esel.core.calls import Answer, Call, Entry, Failure, Finding, Key, Plan, Query
from esel.core.errors import InputError
from esel.core.inputs.content import texts_of
from esel.core.inputs.names import by_name, canonical_ids, listed, names_of, resolve, task_labels
from esel.core.inputs.validation import validate
from esel.core.inputs.weights import weights_of_objects
from esel.core.outcomes import TaskLabel, Verdict, as_binary, as_score, as_sign, by_sign
from esel.core.result import Result
from esel.core.settings import CallCost, Count, Feedback, Settings, Share, Whole
from esel.live.workloads.base import Workload, as_credit
from esel.live.workloads.labels import Labelling
from esel.models.function_workers import Reader
from esel.models.pricing import Pricing
from esel.models.roster import Limits, Roster
from esel.selection.problem import arrange

SOLVES, COMPARE = "solves:", "compare"  # in a ledger's sources
_DECODER = json.JSONDecoder()


class Filing(NamedTuple):
    """How a folder knows the caller's objects. The first content that it saw under a name has no version."""

    names: Mapping[str, str]  # each candidate's, as the ledger spells it
    candidates: Mapping[str, str]  # their versions, by name
    tasks: Mapping[str, str]  # their versions, by id


class FunctionSettings(Settings):
    feedback: Feedback | None = None
    concurrency: Count = 1
    retries: Annotated[Whole, Field(ge=0)] = 2
    out: Path | None = None
    max_call_cost: CallCost | None = None
    max_error_rate: Share = 0.9  # one function serves every candidate, and one broken candidate is no reason to stop


class FunctionWorkload(Workload):
    """Owns the caller's function and objects. Each query is one call."""

    def __init__(
        self,
        candidates: Iterable[Any],
        tasks: Iterable[Any],
        solves: Callable[..., Any] | None,
        compare: Callable[..., Any] | None,
        options: Mapping[str, Any],
        audited: Sequence[Sequence[Any]] = (),
    ) -> None:
        function, self.started_at = solves or compare, time.monotonic()
        if (solves and compare) or not callable(function):
            raise InputError("Give one function: solves=(task, candidate) or compare=(task, a, b).")
        self.function, self.queue = function, "solves" if solves else "compare"
        options = dict(options)
        text, weight = options.pop("text", None), options.pop("weight", None)
        durable = options.get("out") is not None
        candidates, tasks = listed(candidates, "candidates"), listed(tasks, "tasks")
        names, labels = names_of(candidates, "candidates", durable=durable), task_labels(tasks, durable=durable)
        self.settings = validate(FunctionSettings, by_name(options, candidates, names))
        feedback = self.settings.feedback or ("binary" if solves else "pairwise")
        if (feedback == "pairwise") == bool(solves):
            raise InputError("feedback: solves gives binary or score feedback, and compare gives pairwise.")
        self.reader: Reader = as_score if feedback == "score" else as_binary if solves else as_sign
        if compare and self.settings.on_error == "miss":
            raise InputError("on_error: a failed comparison is neither candidate's miss. Leave it unknown.")
        self._feedback, self._family = feedback, [resolve(committee, candidates, names) for committee in audited]
        self.candidates, self.tasks = dict(zip(names, candidates, strict=True)), tasks
        self.labelling = Labelling.of(labels, texts_of(tasks)).weighted(
            weights_of_objects(tasks, weight), named=bool(weight)
        )
        self._texts = None if text is None else _texts(text, tasks, labels, self.settings)
        self._filing = Filing(dict(zip(names, canonical_ids(names), strict=True)), {}, {})
        limits = Limits(self.settings.concurrency, self.settings.retries)
        self.roster = Roster({self.queue: Pricing.of_function(self.settings.max_call_cost)}, {self.queue: limits})
        self._arrange()
        if self.problem.dollar_cap is not None and self.settings.max_call_cost is None:
            raise InputError("max_call_cost: a budget in dollars needs the most that one call can cost. Give it.")

    def filed(self, filing: Filing) -> "FunctionWorkload":
        return self if filing == self._filing else self.changed(_filing=filing)

    def _arrange(self) -> None:
        names, candidates, tasks = self._filing
        renamed = {name: stored for name, stored in names.items() if name != stored}
        terms = (list(names), self.labelling.labels, self.settings, self._feedback)
        texts = self.labelling.by_id(self._texts) if self._texts else None
        problem = self.problem = arrange(
            *terms, audited=self._family, live=True, stored_names=renamed, texts=texts, weights=self.labelling.weights
        )
        self._places, self.warnings = self.labelling.places(problem.tasks), self.labelling.warnings
        self._who = [_with_version(names[name], candidates.get(name)) for name in problem.candidates]
        self._what = [_with_version(task.id, tasks.get(task.id)) for task in problem.tasks]
        self._rows = {name: row for row, name in enumerate(self._who)}
        self._columns = {self._what[columns[0]]: columns for columns in problem.columns.values()}
        content = [self._who, self._what] if candidates or tasks else None
        self._identify([content, problem.texts] if problem.texts else content)

    def plan(self, query: Query) -> Plan:
        row, column, rival = query
        if reference := self.problem.reference:
            rival = self.problem.candidates.index(reference)
            finding = Finding(Verdict.TIE) if rival == row else (yield from self._compare(row, column, rival))
            return as_credit(
                finding, Answer(self.problem.candidates[row])
            )  # whose replies are not seen, and agree with none
        if rival is None:
            (response,) = yield [self.call(row, column)]
            if isinstance(response, Failure):
                return Finding(Verdict.UNDECIDED, reason=response.message, blame=row)
            return Finding(answer=response)
        return (yield from self._compare(row, column, rival))

    def _compare(self, row: int, column: int, rival: int) -> Plan:
        names, task, what = self.problem.candidates, self.problem.tasks[column].id, self._what[column]
        rows = sorted([row, rival], key=self._who.__getitem__)
        key = Key(COMPARE, json.dumps([self._who[each] for each in rows]) + what)
        arguments = (self.task(column), *(self.candidates[names[each]] for each in rows))
        buyer = json.dumps([names[each] for each in rows]), task
        (response,) = yield [Call(key, self.queue, lambda: arguments, buyer, column)]
        if isinstance(response, Failure):
            return Finding(Verdict.UNDECIDED, reason=response.message)
        return Finding(by_sign((response.score or 0) * (1 if rows[0] == row else -1)))

    def call(self, row: int, column: int) -> Call:
        name, key = self.problem.candidates[row], Key(f"{SOLVES}{self._who[row]}", self._what[column])
        request = self.task(column), self.candidates[name]
        return Call(key, self.queue, lambda: request, (name, self.problem.tasks[column].id), column, row)

    def fingerprint(self, candidate: str) -> str:
        return self._filing.candidates.get(candidate, "")

    def queue_of(self, row: int | None) -> str:
        return self.queue

    def sources(self) -> Mapping[str, str]:
        return dict.fromkeys([COMPARE] if self.queue == COMPARE else [f"{SOLVES}{name}" for name in self._rows], "{}")

    def served_by(self, source: str, entry: Entry) -> Iterable[Query]:
        who, task = [source.removeprefix(SOLVES)], entry.input
        if source == COMPARE:
            who, end = _DECODER.raw_decode(task)
            task = task[end:]
        rows = [self._rows.get(name, -1) for name in who]
        return [
            each for column in self._columns.get(task, ()) if min(rows) >= 0 for each in self._queries(rows, column)
        ]

    def own_objects(self, result: Result) -> Result:
        """With the caller's candidates in the committee, and not their names."""
        return result.with_objects(self.candidates)

    def task(self, column: int) -> Any:
        return self.tasks[self._places[column]]


def _texts(text: object, tasks: Sequence[Any], labels: Sequence[TaskLabel], settings: Settings) -> list[str]:
    if not callable(text):
        raise InputError("text: give a function of a task, such as lambda task: task.question.")
    if not settings.for_policy:
        raise InputError("text: it is for a policy's router. Set objective to cost or accuracy, or leave it out.")
    texts = list(map(text, tasks))
    for label, each in zip(labels, texts, strict=True):
        if not isinstance(each, str):
            raise InputError(f"text: it returned {each!r:.80} for the task {label.id!r:.80}. Return a string.")
    return texts


def _with_version(name: str, version: str | None) -> str:
    return f"{name}@{version}" if version else name
