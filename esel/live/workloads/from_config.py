"""A config's models and prompts as a workload."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from json import dumps, loads
from pathlib import Path
from typing import Any, Self

from esel.core.budget import Money
from esel.core.calls import BYTES_A_TOKEN, Answer, Call, Entry, Failure, Finding, Key, Plan, Query, reply_limit
from esel.core.errors import InputError
from esel.core.hashing import digest
from esel.core.inputs.records import as_text, is_blank
from esel.core.inputs.yaml_file import YamlFile
from esel.core.outcomes import Grade, Verdict
from esel.live.workloads.base import Workload, as_credit
from esel.live.workloads.baseline import list_prices, with_baseline
from esel.live.workloads.candidates import Candidates, Renderings
from esel.live.workloads.known import USUAL_REPLY_TOKENS, place_known, price_known
from esel.live.workloads.labels import Labelling
from esel.live.workloads.scoring import feedback_of, offers_tools, scorer_of
from esel.models.config.project import Project
from esel.models.config.sources import Sources
from esel.models.config.tasks import KnownAnswer
from esel.models.graders.ballots import answer_ballot
from esel.models.graders.grader import Grader
from esel.models.judging.judge import Judge
from esel.models.pricing import REASONING_TOKENS
from esel.models.roster import Roster
from esel.models.signals import Checker, RequestText, can_stop, confidence_of
from esel.selection.previous import Challenge
from esel.selection.problem import arrange, for_promise
from esel.selection.promise import Promise

RETRIED, AGAIN = 12, " again"  # tasks on which the reference is asked afresh, and what marks such an answer's key


@dataclass(frozen=True)
class FolderMemory:
    """What a folder's history changes about a config. `live/stored.py` reads it from the ledger."""

    names: Mapping[str, str] = field(default_factory=dict)  # the ledger's, for the candidates that were renamed
    stale: frozenset[tuple[str, str]] = frozenset()  # the candidates and tasks whose known answers no longer count
    renewals: Mapping[str, object] = field(default_factory=dict)  # changes that make this another selection
    longest: Mapping[str, int] = field(default_factory=dict)  # the tokens of replies that passed a model's limits
    warnings: Sequence[str] = ()


class ConfigWorkload(Workload):
    """Owns a project's problem, and plans the calls that settle each of its queries."""

    reading = "/3"

    def __init__(
        self, path: Path | YamlFile, overrides: dict[str, object], audited: Sequence[Sequence[str]] = ()
    ) -> None:
        self.started_at = time.monotonic()
        project = self.project = Project(path, overrides)
        self.config, self._audited = project.config, audited
        self.memory, self.hashes, self.renderings = FolderMemory(), Sources(project.file.numbers), Renderings(project)
        self.challenge: Challenge | None = None
        self.promise: Promise | None = None
        labelling = Labelling.of([task.label for task in project.tasks.values()], self.renderings.texts())
        weights = project.weights_of([task.record for task in project.tasks.values()])
        self.labelling = labelling.weighted(weights, named=bool(self.config.fields.weight))
        reader = RequestText(project)
        self._texts = [reader.of(task.record) for task in project.tasks.values()] if self.config.for_policy else []
        self._arrange()

    def with_settings(self, settings: Mapping[str, object], **changes: object) -> Self:
        return self.changed(config=self.config.model_copy(update=settings), **changes)

    def remembering(self, **changes: Any) -> Self:
        return self if (memory := replace(self.memory, **changes)) == self.memory else self.changed(memory=memory)

    def without(self, dropped: Mapping[str, str]) -> Self:
        gone = [name for name, pairing in self.project.pairings.items() if pairing.model in dropped]
        exclude = sorted({*self.config.exclude, *gone})
        return self.with_settings({"exclude": exclude}, dropped={**self.dropped, **dropped})

    def _arrange(self) -> None:
        project, config, place = self.project, self.config, self.project.file.place
        labels, memory = self.labelling.labels, self.memory
        batching = any(section.backend == "vllm" for section in [*config.models.values(), config.judge] if section)
        with project.placing_errors():
            terms = (list(project.pairings), labels, with_baseline(project, config), *feedback_of(config))
            problem = arrange(
                *terms,
                self._audited,
                live=True,
                batching=batching,
                stored_names=memory.names,
                weights=self.labelling.weights,
                texts=self.labelling.by_id(self._texts) if self._texts else None,
                prices=list_prices(project) if config.for_policy and config.grader is None else None,
            )
        if self.promise:
            problem = for_promise(problem, self.promise)
        elif problem.reference and not self.challenge:
            problem = replace(problem, retried=min(RETRIED, problem.n_selection // 10))
        self.problem = replace(problem, challenge=self.challenge)
        try:
            self._bind(self.labelling.places(problem.tasks))
        except InputError:
            self._bind(range(len(labels)))  # names the file's first fault
            raise
        self._rows = {name: row for row, each in enumerate(problem.candidates) for name in (each, problem.stored(each))}
        own = problem.own_tasks()
        placed, notes = place_known(project.known, replace(problem, tasks=own), place("known"), memory.stale)
        self.known = {(row, at): each for (row, n), each in placed.items() for at in problem.columns[own[n].id]}
        if problem.settings.for_policy:
            notes += price_known(self.known, self.candidates, self.pricing)
        self.warnings = [*self._warnings_of_models(), *self.labelling.warnings, *memory.warnings]
        known = [(cell, answer.text, answer.score) for cell, answer in self.known.items()]
        requests = [(each.source, each.rendering.identity) for each in self.candidates]
        self._identify([requests, known, *filter(None, [memory.renewals])])
        self._require_a_ceiling()
        if problem.needs_costs:
            self._require_prices()
        self.notes = [] if self.promise else notes  # a check's known answers are in no file of the user's
        self.notes += [
            f"{name}'s limit on tokens leaves out its reasoning, so {REASONING_TOKENS:,} more are reserved for each "
            "call. If you know its largest reply, give that as max_reply_tokens."
            for name, pricing in self.pricing.items()
            if problem.dollar_cap and pricing.output
            if any(map(pricing.leaves_out_reasoning, self.roster.samplings_of(name)))
        ]

    def _require_prices(self) -> None:
        stated = self.config.costs or {}
        costed = Counter(row for (row, _), answer in self.known.items() if answer.cost is not None)
        rows = (row for row, name in enumerate(self.problem.candidates) if name not in stated)
        models = {self.queue_of(row): None for row in rows if costed[row] < len(self.problem.tasks)}
        self._require_prices_of(models)

    def _bind(self, places: Sequence[int]) -> None:
        tasks = list(self.project.tasks.values())
        records = self.records = [tasks[place].record for place in places]
        renderings = {name: self.renderings.of(name) for name in self.problem.candidates}
        scorer = scorer_of(self.project, records, self.hashes)
        self.grader = scorer if isinstance(scorer, Grader) else None
        self.grader_name = self.grader.name if self.grader else ""
        self.checker = Checker.of(self.project, records)
        checks = [self.checker.identity] if self.checker else []
        self.grader_identity = digest([scorer.identity, self.config.on_truncation, *checks])
        self._has_tools = offers_tools(self.project)
        self.judge = scorer if isinstance(scorer, Judge) else None
        self.roster = Roster.of(self.project, renderings, self.judge, self.hashes)
        self.roster.allow_for(self.memory.longest)
        self.candidates = Candidates(self.roster, renderings, places)
        limits = (reply_limit(candidate.sampling) or USUAL_REPLY_TOKENS for candidate in self.candidates)
        self._longest_reply = BYTES_A_TOKEN * max(limits)

    def worst(self, row: int | None, column: int) -> Money:
        """A verdict's is an estimate, since the answers that it will show are not yet known."""
        if row is None and self.judge and (pricing := self.pricing[self.judge.queue]).by_tokens:
            shown = 1 + (self.config.grader is None)
            return pricing.worst(self.judge.blank_call(column, shown), shown * self._longest_reply)
        return super().worst(row, column)

    def plan(self, query: Query) -> Plan:
        reference = self._rows[self.problem.reference] if self.problem.reference else query.rival
        rows = [query.row] if reference is None or reference == query.row else [query.row, reference]
        given: list[Answer | Call] = [
            self.known.get((row, query.column)) or self.call(row, query.column) for row in rows
        ]
        if reference == query.row and query.column < self.problem.retried:
            rows, given = rows * 2, [self._afresh(query.row, query.column), *given]
        calls = [each for each in given if isinstance(each, Call)]
        bought = iter((yield calls) if calls else ())
        answers: list[Answer] = []
        for row, each in zip(rows, given, strict=True):
            answer, own = next(bought) if isinstance(each, Call) else each, answers if self.problem.reference else []
            if isinstance(answer, Failure):
                return Finding(Verdict.UNDECIDED, next(iter(own), None), answer.message, row)
            if answer.truncated and self.config.on_truncation == "unknown":
                return Finding(Verdict.UNDECIDED, next(iter(own), None), "cut off at max_tokens", row)
            if answer.truncated and self.config.on_truncation == "miss":
                if reference is None:
                    return Finding(Verdict.WRONG, answer)
                answer = replace(answer, text="", tool_calls=())
            answers.append(answer)
        if self.judge is None or answers[0].score is not None:
            return Finding(answer=answers[0])
        problem = self.problem
        buyer = dumps([problem.stored(problem.candidates[row]) for row in rows]), problem.tasks[query.column].id
        if reference is None:
            return (yield from self.judge.check(query.column, answers[0], buyer))
        finding = yield from self.judge.compare(query.column, [answers[0], answers[-1]], buyer, self.config.seed)
        return as_credit(finding, answers[0], answers[-1]) if problem.reference else finding

    def call(self, row: int, column: int) -> Call:
        candidate, buyer = self.candidates[row], (self.problem.candidates[row], self.problem.tasks[column].id)
        return Call(candidate.key(column), candidate.model, partial(candidate.request, column), buyer, column, row)

    def _afresh(self, row: int, column: int) -> Call:
        """For another reply than the one that `known` or the ledger has."""
        call = self.call(row, column)
        return call if (row, column) in self.known else call._replace(key=Key(call.key.source, call.key.input + AGAIN))

    def answer_call(self, row: int, column: int) -> Call | None:
        return None if (row, column) in self.known else self.call(row, column)

    def trial_tasks(self) -> list[int]:
        """The first task, which selectors are the likeliest to want anyway; then the shortest other."""
        lengths = self.candidates[0].rendering.lengths
        return [0, *sorted(range(1, self.problem.n_selection), key=lengths.__getitem__)[:1]]

    async def grade(self, query: Query, answer: Answer, started: Callable[[], object] = lambda: None) -> Grade:
        if answer.score is not None or self.grader is None:
            return await super().grade(query, answer)
        return await self.grader.grade(query.column, answer.as_text, started)

    @property
    def reads_answers(self) -> bool:
        return not (self.grader and self.grader.runs_code)

    def ballot(self, column: int, answer: Answer) -> str | None:
        if answer.score is not None and answer.text is None:
            return None
        if answer.truncated and self.config.on_truncation != "grade":
            return ""
        read = partial(self.grader.ballot, column) if self.grader else partial(answer_ballot, None)
        return read(answer, has_tools=self._has_tools) or ""

    def is_checked(self, query: Query, answer: Answer) -> bool:
        is_held_out = self.problem.feedback == "binary" and query.column >= self.problem.n_selection
        return bool(self.checker) and (self.config.for_policy or is_held_out) and can_stop(self.config, answer)

    def signal(self, answer: Answer) -> float | None:
        return confidence_of(answer) if self.config.confidence and can_stop(self.config, answer) else None

    def cost_now(self, row: int, answer: Answer) -> float | None:
        if isinstance(answer, KnownAnswer) and answer.cost is not None:
            return answer.cost
        return self.pricing[self.queue_of(row)].cost_now(answer)

    def task(self, column: int) -> object:
        return self.records[column].fields

    def gold(self, column: int) -> str | None:
        name = getattr(self.config.grader, "gold", None) or getattr(self.config.judge, "reference", None)
        value = self.records[column].get(name) if name else None
        if isinstance(value, list):
            return " | ".join(map(as_text, value))
        return None if is_blank(value) else as_text(value)

    def fingerprint(self, candidate: str) -> str:
        prompt = self.project.pairings[candidate].wording
        prompt |= {"vars": repr(variables)} if (variables := self.project.variables_of(candidate)) else {}
        return digest([self.roster.callers[candidate].description, prompt])

    def grade_key(self, query: Query, answer: Answer) -> str | None:
        return self.grader.key(query.column, answer.as_text) if self.grader and answer.score is None else None

    def served_by(self, source: str, entry: Entry) -> Iterable[Query]:
        yield from (Query(*cell) for cell in self.candidates.cells_of(Key(source, entry.input)))
        for column in (
            self.problem.columns.get(entry.buyer[1], ()) if self.judge and source == self.judge.source else ()
        ):
            rows = sorted(self._rows.get(name, -1) for name in loads(entry.buyer[0]))
            if rows[0] >= 0 and len(set(rows)) == len(rows):
                yield from self._queries(rows, column)

    def imported(self) -> Iterable[Query]:
        return (Query(*cell) for cell in self.known)
