"""A task of Inspect AI as a workload.

A query is an *episode*: one model on one sample, with as many calls as its solver and scorer make. `live/episodes.py`
runs it, and files its score with the keys of its calls. From then on its plan is just those calls, from the ledger.
"""

import json
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from esel.core.budget import Duration, as_dollars, as_money
from esel.core.calls import LIMITS, Answer, Call, Entry, Failure, Finding, Key, Plan, Query, Request, reply_limit
from esel.core.errors import InputError
from esel.core.hashing import digest
from esel.core.inputs.records import Record
from esel.core.outcomes import Verdict
from esel.live.workloads.base import Payment, Workload
from esel.live.workloads.labels import Labelling
from esel.models.config.project import Setup
from esel.models.config.prompts import with_system_merged
from esel.models.config.sources import Sources
from esel.models.config.tasks import label_tasks
from esel.models.inspect_tasks.messages import Ask, Begin, Evaluation, TaskSpec
from esel.models.inspect_tasks.process import describe_task, logs_path
from esel.models.roster import Roster
from esel.selection.problem import arrange
from esel.store.ledger import Ledger

EPISODES = "episodes"  # the source of their keys, and the kind of the ledger's pins that hold them
PREFIX = 12  # characters of each of the two hashes that say whose a call is


class EpisodeRecord(NamedTuple):
    """As JSON holds it. Each call is its source and its input."""

    score: float | None
    text: str
    solving: list[list[str]]
    scoring: list[list[str]]


@dataclass(frozen=True, slots=True)
class Episode(Answer):
    """With the tokens and the cost of all these calls."""

    calls: int = 0
    cost_now: float | None = None

    @classmethod
    def of(cls, answers: Sequence[Answer]) -> Self:
        costs = [as_money(each.cost) for each in answers if each.cost is not None]
        return cls(
            truncated=any(each.truncated for each in answers),
            input_tokens=sum(each.input_tokens for each in answers),
            output_tokens=sum(each.output_tokens for each in answers),
            cost=as_dollars(sum(costs)) if costs else None,
            calls=len(answers),
        )


class InspectWorkload(Workload):
    """Owns a config's problem, the task's samples, and the records of the episodes that have ended."""

    has_episodes, grader_name = True, "The task's scorer"
    longest: Mapping[str, int] = {}  # the tokens of each model's longest stored reply

    def __init__(self, setup: Setup) -> None:
        self.started_at, self.setup, self.config = time.monotonic(), setup, setup.config
        section = setup.config.inspect
        assert section
        self.place, self.hashes = setup.file.place("inspect"), Sources(setup.file.numbers)
        if isinstance(self.config.budget, Duration):
            raise InputError(f"{setup.file.place('budget')}: with inspect, give dollars, a count of calls or a share.")
        self._spec = TaskSpec(section.task, section.args, section.score, setup.folder, _aliases(setup))
        self._task = describe_task(self._spec, self.place)
        samples = self._task.samples
        records = [Record(f"the sample {each.id!r}", {**each.metadata, "id": each.id}) for each in samples]
        labels = [task.label for task in label_tasks(records, setup.label_parts())]
        weights = setup.weights_of(records) if self.config.fields.weight else None
        texts = [digest([each.messages, each.gold]) for each in samples]
        self.labelling = Labelling.of(labels, texts).weighted(weights, named=True)
        self.records: dict[str, EpisodeRecord] = {}
        self._arrange()

    def _arrange(self) -> None:
        setup, config = self.setup, self.config
        batching = any(model.backend == "vllm" for model in config.models.values())
        terms = (list(setup.pairings), self.labelling.labels, config, config.feedback or "binary")
        with setup.placing_errors():
            problem = self.problem = arrange(*terms, live=True, batching=batching, weights=self.labelling.weights)
        self._samples = [self._task.samples[place] for place in self.labelling.places(problem.tasks)]
        self._helpers = [name for name in config.exclude if name not in self.dropped]
        self.roster = Roster.of(setup, [*problem.candidates, *self._helpers], sources=self.hashes)
        self.roster.allow_for(self.longest)
        self._queues = {each.source: each.queue for each in self.roster.callers.values()}
        self._who = [self.roster.callers[name].source[:PREFIX] for name in problem.candidates]
        self._what = [digest(sample.id)[:PREFIX] for sample in self._samples]
        self._columns = defaultdict[str, list[int]](list)
        for column, name in enumerate(self._what):
            self._columns[name].append(column)
        helpers = {name: self.roster.callers[name].source for name in self._helpers}
        self.grader_identity = digest([self._task.fingerprint, helpers])
        self._identify([self._who, [sample.fingerprint for sample in self._samples]])
        self._require_a_ceiling()
        if problem.needs_costs:
            self._require_prices_of(name for name in problem.candidates if name not in (config.costs or {}))
        self.warnings = self._warnings_of_models()

    def without(self, dropped: Mapping[str, str]) -> Self:
        if needed := sorted(dropped.keys() & self._helpers):
            raise InputError(f"The task may call {needed[0]}.")
        config = self.config.model_copy(update={"exclude": sorted({*self.config.exclude, *dropped})})
        return self.changed(config=config, dropped={**self.dropped, **dropped})

    def recall(self, ledger: Ledger) -> None:
        """An episode counts only while the ledger has all its calls, from the models that answer now."""
        stored = {key for key in ledger.ask("SELECT source, input FROM answers") if key[0] in self._queues}
        records = ((name, EpisodeRecord(*each)) for name, each in ledger.pins(EPISODES).items())
        self.records = {
            name: each for name, each in records if stored.issuperset(map(tuple, each.solving + each.scoring))
        }

    # Plans

    def call(self, row: int, column: int) -> Call:
        """It stands for the whole episode. Its request is the sample's input, before any solver has added to it."""
        name, sample = self.problem.candidates[row], self._samples[column]
        caller, buyer = self.roster.callers[name], (name, self.problem.tasks[column].id)
        key = Key(EPISODES, digest([caller.source, sample.id, sample.fingerprint, self.grader_identity]))
        return Call(key, caller.queue, lambda: Request(sample.messages, caller.sampling), buyer, column, row)

    def plan(self, query: Query) -> Plan:
        whole = self.call(query.row, query.column)
        if (record := self.records.get(whole.key.input)) is None:
            return (yield from self.failed_plan(query))
        keys = [Key(*each) for each in [*reversed(record.solving), *record.scoring]]  # the first gets the grade
        calls = [whole._replace(key=key, queue=self._queues[key.source], request=lambda: None) for key in keys]
        answers = [each for each in ((yield calls) if calls else ()) if isinstance(each, Answer)]
        if record.score is None:
            return Finding(Verdict.UNDECIDED, reason="the scorer gave no score", blame=query.row)
        own = answers[: len(record.solving)]
        costs = [self.pricing[call.queue].cost_now(answer) for call, answer in zip(calls, own, strict=False)]
        cost_now = None if None in costs else math.fsum(filter(None, costs)) / self._task.epochs
        episode = replace(Episode.of(own), text=record.text, score=record.score, cost_now=cost_now)
        if episode.truncated and self.config.on_truncation == "unknown":
            return Finding(Verdict.UNDECIDED, reason="cut off at max_tokens", blame=query.row)
        is_miss = episode.truncated and self.config.on_truncation == "miss"
        return Finding(answer=replace(episode, score=0) if is_miss else episode)

    def failed_plan(self, query: Query) -> Plan:
        """Once an episode has a record, its query is given a new plan. So this one goes on only after a failure."""
        (failure,) = yield [self.call(query.row, query.column)]
        assert isinstance(failure, Failure)
        return Finding(Verdict.UNDECIDED, reason=failure.message, blame=query.row)

    def as_paid(self, payments: Sequence[Payment]) -> Sequence[Payment]:
        answers = [(each.response, each.first) for each in payments if isinstance(each.response, Answer)]
        if not answers:
            return payments
        new = [answer for answer, first in answers if first]
        return [Payment(payments[0].row, Episode.of(new or [answer for answer, _ in answers]), bool(new))]

    def served_by(self, source: str, entry: Entry) -> Iterable[Query]:
        who, what = entry.input[:PREFIX], entry.input[PREFIX : 2 * PREFIX]
        rows = [row for row, each in enumerate(self._who) if each == who]
        return [Query(row, column) for row in rows for column in self._columns.get(what, ())]

    def trial_tasks(self) -> list[int]:
        return list(range(min(2, self.problem.n_selection)))

    # For the process that runs the task

    def evaluation(self, folder: Path) -> Evaluation:
        """As in Inspect, a model has as many samples under way as it takes calls."""
        replicas = {name: getattr(model, "replicas", 1) for name, model in self.roster.models.items()}
        slots = {
            name: self.roster.limits[name].slots * (1 if replicas[name] == "auto" else replicas[name])
            for name in self.problem.candidates
        }
        return Evaluation(self._spec, slots, self._helpers, logs_path(folder.resolve()))

    def beginning(self, whole: Call) -> Begin:
        sample = self._samples[whole.column]
        return Begin(whole.key.input, whole.queue, sample.id, sample.messages)

    def inner_call(self, whole: Call, ask: Ask, repeats: dict[str, int]) -> Call:
        """An episode that sends one request twice wants two replies, so it keeps count in `repeats`."""
        if ask.model not in self.roster.callers or whole.row is None:
            raise InputError(f"{self.place}: the task calls {ask.model}, which did not load.")
        caller, messages = self.roster.callers[ask.model], ask.messages
        if self.config.models[ask.model].system_prompt == "merge":
            messages = with_system_merged(messages, Record(self.place, {}))
        request = Request(messages, _merged(ask.sampling, caller.sampling), needs_whole_reply=True)
        content = digest([caller.source, ask.epoch, ask.is_scoring, request.messages, request.sampling])
        repeats[content] = repeats.get(content, 0) + 1
        key = Key(caller.source, self._who[whole.row] + self._what[whole.column] + digest([content, repeats[content]]))
        buyer = (json.dumps([whole.buyer[0]]), whole.buyer[1]) if ask.is_scoring else whole.buyer
        return Call(key, caller.queue, lambda: request, buyer, whole.column, None if ask.is_scoring else whole.row)

    # For results

    def ballot(self, column: int, answer: Answer) -> str | None:
        """Only the scorer can tell whether two episodes agree, so no policy votes."""
        return None

    def cost_now(self, row: int, answer: Answer) -> float | None:
        """Of one epoch, and without its scorer's calls, which a user's traffic would not have."""
        return answer.cost_now if isinstance(answer, Episode) else None

    def task(self, column: int) -> object:
        return self._samples[column][1:-1]

    def gold(self, column: int) -> str | None:
        return self._samples[column].gold or None

    def fingerprint(self, candidate: str) -> str:
        return self.roster.callers[candidate].source


def _aliases(setup: Setup) -> dict[str, str]:
    """Inspect drops the provider from a name such as openai/gpt-4o. A model's name in the config comes first."""
    models = setup.config.models
    helpers_last = sorted(models, key=setup.config.exclude.__contains__)
    return {models[name].model: name for name in helpers_last} | {name: name for name in models}


def _merged(asked: Mapping[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """The config's settings replace the task's, but of two limits on a reply the lower holds."""
    if not (limits := {key: stated[key] for key in LIMITS if key in stated}):
        return {**asked, **stated}
    lowered = {key: min(value, reply_limit(asked) or value) for key, value in limits.items()}
    return {**{key: value for key, value in asked.items() if key not in LIMITS}, **stated, **lowered}
