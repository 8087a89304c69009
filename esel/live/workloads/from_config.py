"""A config's models and prompts as a workload."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from json import dumps, loads
from pathlib import Path
from typing import Any

from esel.core.budget import Money
from esel.core.calls import Answer, Call, Entry, Failure, Finding, Key, Plan, Query, reply_limit
from esel.core.errors import InputError, plural, some
from esel.core.hashing import digest
from esel.core.inputs.records import as_text, is_blank
from esel.core.inputs.yaml_file import YamlFile
from esel.core.outcomes import Grade, Verdict
from esel.live.workloads.base import Workload
from esel.live.workloads.candidates import Candidates, Renderings
from esel.live.workloads.known import place_known
from esel.live.workloads.labels import Labelling
from esel.live.workloads.renames import stored_names
from esel.live.workloads.scoring import feedback_of, scorer_of
from esel.models.config.models import FunctionJudge, ModelConfig
from esel.models.config.project import Project
from esel.models.config.sources import Sources, model_key
from esel.models.config.tasks import KnownAnswer
from esel.models.graders.ballots import ballot
from esel.models.graders.grader import Grader
from esel.models.graders.text import final_answer, has_channels
from esel.models.judging.judge import JUDGE_QUEUE, Judge
from esel.models.judging.prompts import CHECKING, COMPARING, bare_verdict
from esel.models.pricing import REASONING_TOKENS, Pricing
from esel.selection.previous import Challenge
from esel.selection.problem import arrange

BYTES_A_TOKEN, USUAL_REPLY_TOKENS = 4, 1000


class ConfigWorkload(Workload):
    """Owns a project's problem, and plans the calls that settle each of its queries."""

    reading = "/2"

    def __init__(
        self, path: Path | YamlFile, overrides: dict[str, object], audited: Sequence[Sequence[str]] = ()
    ) -> None:
        self.started_at = time.monotonic()
        project = self.project = Project(path, overrides)
        self.config, self._audited = project.config, audited
        self._stored_names: Mapping[str, str] = {}
        self._challenge: Challenge | None = None
        self._stale: Collection[tuple[str, str]] = ()
        self._more_warnings: Sequence[str] = ()
        self._renewals: Mapping[str, object] = {}
        self._longest_seen: Mapping[str, int] = {}
        self._sources, self._renderings = Sources(project.file.numbers), Renderings(project)
        self.labelling = Labelling.of([task.label for task in project.tasks.values()], self._renderings.texts())
        self._arrange()

    def without(self, dropped: Mapping[str, str]) -> "ConfigWorkload":
        """With the candidates of these models excluded, and a warning that gives each one's reason."""
        gone = [name for name, pairing in self.project.pairings.items() if pairing.model in dropped]
        config = self.config.model_copy(update={"exclude": sorted({*self.config.exclude, *gone})})
        return self._with(config=config, dropped={**self.dropped, **dropped})

    def challenging(self, challenge: Challenge, settings: Mapping[str, object]) -> "ConfigWorkload":
        return self._with(config=self.config.model_copy(update=settings), _challenge=challenge)

    def scheduled(self, schedule: str) -> "ConfigWorkload":
        return self._with(config=self.config.model_copy(update={"schedule": schedule}))

    def with_stored_sources(self, stored: Mapping[str, str], adopted: Mapping[str, str]) -> "ConfigWorkload":
        """Filing its answers under an earlier release's hashes, where a ledger has those."""
        sources = Sources(self.project.file.numbers, stored, adopted).served_as(self._sources.served)
        for each in [*self.candidates, *filter(None, [self.judge])]:
            sources.of(each.description)
        return self._with(_sources=sources) if sources.earlier or sources.warnings else self

    def with_earlier_variables(self) -> "ConfigWorkload":
        """With `vars` as the releases read them, by YAML 1.1."""
        project = self.project.with_earlier_variables()
        return self._with(project=project, _renderings=Renderings(project))

    def warning_of_variables(self) -> "ConfigWorkload":
        changes = some([f"{text} as {value}" for text, value in self.project.reread.items()], 3)
        warning = (
            f"In vars, an earlier esel read {changes}. They are now read as written, so answers that it bought with "
            "the other values are not used."
        )
        return self._with(_more_warnings=[warning])

    def served_as(self, served: Mapping[str, str]) -> "ConfigWorkload":
        return self if served == self._sources.served else self._with(_sources=self._sources.served_as(served))

    def without_known(self, stale: Collection[tuple[str, str]]) -> "ConfigWorkload":
        """Without the known answers of these candidates on these tasks."""
        return self._with(_stale=stale) if stale else self

    def renewed(self, renewals: Mapping[str, object]) -> "ConfigWorkload":
        """As another selection, because of changes that only a folder's history shows."""
        return self if renewals == self._renewals else self._with(_renewals=renewals)

    def having_seen(self, longest: Mapping[str, int]) -> "ConfigWorkload":
        """Knowing each model's longest reply, in tokens, of those that went past their limits."""
        return self._with(_longest_seen=longest) if longest else self

    def with_earlier_reading(self, answers: Iterable[tuple[str, Answer]]) -> "ConfigWorkload":
        """As the first release knew it, unless one of these answers (each with its source) is now read otherwise."""
        judge = self.judge and self.judge.source
        for source, answer in [*(("", each) for each in self.known.values()), *answers]:
            is_verdict = source == judge and answer.text
            if has_channels(answer.text) or (
                is_verdict and not bare_verdict(final_answer(answer.text), COMPARING + CHECKING)
            ):
                return self
        return self._with(reading="")

    def with_stored_names(self, first: Mapping[str, str]) -> "ConfigWorkload":
        names, models = stored_names(self.project.pairings, first)
        return self._with(_stored_names=names, stored_models=models) if names else self

    def _arrange(self) -> None:
        project, config, place = self.project, self.config, self.project.file.place
        labels = self.labelling.labels
        batching = any(section.backend == "vllm" for section in [*config.models.values(), config.judge] if section)
        try:
            terms = (*feedback_of(config), self._audited)
            problem = arrange(
                list(project.pairings),
                labels,
                config,
                *terms,
                live=True,
                batching=batching,
                stored_names=self._stored_names,
            )
        except InputError as error:
            if not error.key:
                raise
            raise InputError(
                f"{'--committee' if error.key == 'committee' else place(error.key)}: {error.reason}"
            ) from None
        self.problem = replace(problem, challenge=self._challenge)
        try:
            self._bind(self.labelling.places(problem.tasks))
        except InputError:
            self._bind(range(len(labels)))  # names the file's first fault
            raise
        self._price_models()
        self._rows = {name: row for row, each in enumerate(problem.candidates) for name in (each, problem.stored(each))}
        self._columns = {task.id: column for column, task in enumerate(problem.tasks)}
        self.known, self.notes = place_known(project.known, problem, place("known"), self._stale)
        if problem.settings.for_policy:
            self._price_known()
        replaced = [
            f"{name} now answers as {served}. Answers from the model that it was before are not used."
            for name, model in self.models.items()
            if (served := self._sources.served.get(model_key(model)))
        ]
        dropped = [f"Dropped {name}, which did not load. {why}" for name, why in self.dropped.items()]
        self.warnings = [*dropped, *replaced, *self._sources.warnings, *self.labelling.warnings]
        self.warnings += self._more_warnings
        known = [(cell, answer.text, answer.score) for cell, answer in self.known.items()]
        requests = [(each.source, each.rendering.identity) for each in self.candidates]
        self._identify([requests, known, *filter(None, [self._renewals])])
        if problem.dollar_cap is not None and (gaps := self.price_gaps()):
            raise InputError("\n".join(f"{gap} A budget in dollars needs it." for gap in gaps.values()))
        if problem.needs_costs:
            self._require_prices()
        self.notes += [
            f"{name}'s limit on tokens leaves out its reasoning, so {REASONING_TOKENS:,} more are reserved for each "
            "call. If you know its largest reply, give that as max_reply_tokens."
            for name, pricing in self.pricing.items()
            if problem.dollar_cap and pricing.output and any(map(pricing.leaves_out_reasoning, self.samplings_of(name)))
        ]

    def _require_prices(self) -> None:
        stated, needs = self.config.costs or {}, self.problem.needs_costs
        costed = Counter(row for (row, _), answer in self.known.items() if answer.cost is not None)
        rows = (row for row, name in enumerate(self.problem.candidates) if name not in stated)
        models = {self.queue_of(row): None for row in rows if costed[row] < len(self.problem.tasks)}
        if gaps := [self.places[model] for model in models if not self.pricing[model].priced]:
            raise InputError("\n".join(f"{gap}: give a price (0 if it is free). {needs} needs it." for gap in gaps))

    def _price_known(self) -> None:
        """A known answer with no cost of its own is priced by tokens, as counted from its prompt and its text."""
        guessed = 0
        for (row, column), answer in self.known.items():
            candidate = self.candidates[row]
            if answer.cost is None and ((pricing := self.pricing[candidate.model]).input or pricing.output):
                written = (reply_limit(candidate.sampling) or USUAL_REPLY_TOKENS) // 2
                if answer.text is not None:
                    written = math.ceil(len(answer.text.encode(errors="replace")) / BYTES_A_TOKEN)
                read = math.ceil(candidate.rendering.lengths[column] / BYTES_A_TOKEN)
                self.known[row, column] = replace(answer, input_tokens=read, output_tokens=written)
                guessed += 1
        if guessed:
            self.notes.append(
                f"{plural(guessed, 'known answer')} with no cost will be priced by length, at {BYTES_A_TOKEN} bytes a "
                "token. A cost column gives the real figures."
            )

    @property
    def known_costs(self) -> list[float | None]:
        """Those that the `known` files state, if the choice depends on them."""
        return [answer.cost for answer in self.known.values()] if self.problem.settings.for_policy else []

    def _bind(self, places: Sequence[int]) -> None:
        tasks = list(self.project.tasks.values())
        records = self.records = [tasks[place].record for place in places]
        self.candidates = Candidates(self.project, self.problem.candidates, self._renderings, places, self._sources)
        scorer = scorer_of(self.project, records, self._sources)
        self.grader = scorer if isinstance(scorer, Grader) else None
        self.grader_name = self.grader.name if self.grader else ""
        self.judge = scorer if isinstance(scorer, Judge) else None
        self.judge_queue = self.judge.queue if self.judge else None
        self.grader_identity = digest([scorer.identity, self.config.on_truncation])

    # Prices

    def _price_models(self) -> None:
        config, place = self.config, self.project.file.place
        used = {candidate.model for candidate in self.candidates} | {self.judge_queue}
        self.models: dict[str, ModelConfig] = {name: model for name, model in config.models.items() if name in used}
        self.places = {name: place("models", name) for name in self.models}
        functions = {}
        if self.judge_queue == JUDGE_QUEUE and config.judge:
            self.places[JUDGE_QUEUE] = place("judge")
            if isinstance(config.judge, FunctionJudge):
                functions[JUDGE_QUEUE] = Pricing.of_function(config.judge.max_call_cost)
            else:
                self.models[JUDGE_QUEUE] = config.judge
        self.pricing = functions | {name: self._pricing_of(name) for name in self.models}
        askers = [(each.source, each.model) for each in self.candidates]
        askers += [(self.judge.source, self.judge.queue)] if self.judge else []
        self.model_keys = {
            source: model_key(self.models[name]) if name in self.models else "" for source, name in askers
        }
        sections = {JUDGE_QUEUE: config.judge, **self.models}
        self.concurrency = {name: each.concurrency for name, each in sections.items() if each and name in self.pricing}
        limits = (reply_limit(candidate.sampling) or USUAL_REPLY_TOKENS for candidate in self.candidates)
        self._longest_reply = BYTES_A_TOKEN * max(limits)

    def samplings_of(self, queue: str) -> list[dict[str, Any]]:
        own = [each.sampling for each in self.candidates if each.model == queue]
        return [*own, self.judge.sampling] if self.judge and queue == self.judge_queue else own

    def _pricing_of(self, name: str) -> Pricing:
        try:
            pricing = Pricing.of_model(self.models[name], self.samplings_of(name))
        except InputError as error:
            raise InputError(f"{self.places[name]}.{error}") from None
        longest = self._longest_seen.get(name, 0)
        if all(pricing.most_written(each) < longest for each in self.samplings_of(name)):
            return replace(pricing, largest_reply=2 * longest)
        return pricing

    def price_gaps(self) -> dict[str, str]:
        """For each queue whose calls have no known ceiling in dollars, what is missing."""
        gaps = {}
        samplings = {row: candidate.sampling for row, candidate in enumerate(self.candidates)}
        for row, sampling in [*samplings.items(), *([(None, self.judge.sampling)] if self.judge else [])]:
            queue = self.queue_of(row)
            if not self.pricing[queue].priced:
                missing = "a price" if queue in self.models else "max_call_cost"
                gaps[queue] = f"{self.places[queue]}: give {missing} (0 if it is free)."
            elif self.pricing[queue].output and not self.pricing[queue].most_written(sampling):
                place = self.project.file.place("judge") if row is None else self.places[queue]
                gaps[queue] = f"{place}: give max_tokens in sampling, or a reply could cost anything."
        return gaps

    def worst(self, row: int | None, column: int) -> Money:
        """A verdict's is an estimate, since the answers that it will show are not yet known."""
        pricing = self.pricing[self.queue_of(row)]
        if row is not None or not (pricing.input or pricing.output):
            return pricing.call if row is None else pricing.worst(self.call(row, column))
        assert self.judge
        shown = 1 + self.problem.pairwise
        return pricing.worst(self.judge.blank_call(column, shown), shown * self._longest_reply)

    # Calls

    def plan(self, query: Query) -> Plan:
        rows = [query.row] if query.rival is None else [query.row, query.rival]
        calls = [call for row in rows if (call := self.answer_call(row, query.column))]
        bought = iter((yield calls) if calls else ())
        answers = []
        for row in rows:
            answer = self.known.get((row, query.column)) or next(bought)
            if isinstance(answer, Failure):
                return Finding(Verdict.UNDECIDED, reason=answer.message, blame=row)
            if answer.truncated and self.config.on_truncation == "unknown":
                return Finding(Verdict.UNDECIDED, reason="cut off at max_tokens", blame=row)
            if answer.truncated and self.config.on_truncation == "miss":
                if query.rival is None:
                    return Finding(Verdict.WRONG, answer)
                answer = Answer(text="")
            answers.append(answer)
        if self.judge is None or answers[0].score is not None:
            return Finding(answer=answers[0])
        problem = self.problem
        buyer = dumps([problem.stored(problem.candidates[row]) for row in rows]), problem.tasks[query.column].id
        if query.rival is None:
            return (yield from self.judge.check(query.column, answers[0], buyer))
        return (yield from self.judge.compare(query.column, answers, buyer, self.config.seed))

    def call(self, row: int, column: int) -> Call:
        """The call for a candidate's answer."""
        candidate, buyer = self.candidates[row], (self.problem.candidates[row], self.problem.tasks[column].id)
        return Call(candidate.key(column), candidate.model, partial(candidate.request, column), buyer, column, row)

    def answer_call(self, row: int, column: int) -> Call | None:
        return None if (row, column) in self.known else self.call(row, column)

    def queue_of(self, row: int | None) -> str:
        return self.candidates[row].model if row is not None else self.judge_queue or ""

    def trial_tasks(self) -> list[int]:
        """The first task, which selectors are the likeliest to want anyway; then the shortest other."""
        lengths = self.candidates[0].rendering.lengths
        return [0, *sorted(range(1, self.problem.n_selection), key=lengths.__getitem__)[:1]]

    async def grade(self, query: Query, answer: Answer, started: Callable[[], object] = lambda: None) -> Grade:
        if answer.score is not None or self.grader is None:
            return await super().grade(query, answer)
        return await self.grader.grade(query.column, answer.text, started)

    @property
    def reads_answers(self) -> bool:
        return not (self.grader and self.grader.runs_code)

    def ballot(self, column: int, answer: Answer) -> str | None:
        if answer.score is not None and answer.text is None:
            return None
        if answer.truncated and self.config.on_truncation != "grade":
            return ""
        return (self.grader.ballot(column, answer.text) if self.grader else ballot(None, answer.text)) or ""

    def cost_now(self, row: int, answer: Answer) -> float | None:
        if isinstance(answer, KnownAnswer) and answer.cost is not None:
            return answer.cost
        return self.pricing[self.queue_of(row)].cost_now(answer)

    def gold(self, column: int) -> str | None:
        field = getattr(self.config.grader, "gold", None) or getattr(self.config.judge, "reference", None)
        value = self.records[column].get(field) if field else None
        if isinstance(value, list):
            return " | ".join(map(as_text, value))
        return None if is_blank(value) else as_text(value)

    def fingerprint(self, candidate: str) -> str:
        pairing = self.project.pairings[candidate]
        prompt = pairing.prompt.model_dump(exclude={"sampling"}, exclude_defaults=True)
        prompt |= {"vars": repr(variables)} if (variables := self.project.variables_of(candidate)) else {}
        return digest([self.candidates[self.problem.candidates.index(candidate)].description, prompt])

    def grade_key(self, query: Query, answer: Answer) -> str | None:
        return self.grader.key(query.column, answer.text) if self.grader and answer.score is None else None

    def close(self) -> None:
        if self.grader:
            self.grader.close()

    # What is stored

    def sources(self) -> Mapping[str, str]:
        return {each.source: dumps(each.description) for each in [*self.candidates, *filter(None, [self.judge])]}

    def served_by(self, source: str, entry: Entry) -> Iterable[Query]:
        yield from (Query(*cell) for cell in self.candidates.cells_of(Key(source, entry.input)))
        if self.judge and source == self.judge.source and (column := self._columns.get(entry.buyer[1], -1)) >= 0:
            rows = sorted(self._rows.get(name, -1) for name in loads(entry.buyer[0]))
            if rows[0] >= 0 and len(set(rows)) == len(rows):
                yield Query(rows[0], column, *rows[1:])

    def imported(self) -> Iterable[Query]:
        return (Query(*cell) for cell in self.known)
