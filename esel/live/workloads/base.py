"""What a session needs to know about the things it evaluates. A config and a user's function each provide it."""

import copy
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

from esel.core.budget import Money
from esel.core.calls import Answer, Call, Entry, Finding, Plan, Query, Response
from esel.core.errors import InputError
from esel.core.hashing import digest
from esel.core.outcomes import PARTIAL_CREDIT, Grade, Miss, Verdict, as_grade
from esel.live.workloads.labels import Labelling
from esel.models.config.sources import Sources, model_key
from esel.models.graders.grader import Grader
from esel.models.pricing import Pricing
from esel.models.roster import Roster
from esel.models.signals import Checker
from esel.selection.problem import Problem
from esel.store.ledger import Ledger, SelectionRow

CREDIT = {Verdict.BETTER: 1.0, Verdict.TIE: 0.5, Verdict.FLIP: 0.5, Verdict.WORSE: 0.0}


class Payment(NamedTuple):
    """What came of a call that a query used. Queries share calls, and the `first` to use one pays."""

    row: int | None
    response: Response
    first: bool


class Workload(ABC):
    """Owns a problem, and turns each of its queries into a plan of calls.

    One whose roster is made from a `Setup` can be given to `esel.api.run`, for Ray, GPUs and a dry run.
    """

    problem: Problem
    labelling: Labelling
    roster: Roster
    hashes = Sources({})  # for its roster; they know which model now answers under each name
    grader: Grader | None = None
    checker: Checker | None = None
    started_at: float  # by `time.monotonic`, for a budget in time
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    identity: str  # with `grading`, equal for two runs exactly when they are the same selection
    grader_identity: str = ""
    grader_name: str = ""
    reading: str = ""  # the version of how all graders and judges read a reply
    dropped: Mapping[str, str] = {}  # models that did not load, and why
    stored_models: Mapping[str, str] = {}  # the name that the ledger has for each model that has been renamed
    has_episodes = False  # a query makes as many calls as it turns out to need, and selectors count them as one

    def labelled(self, labelling: Labelling) -> Self:
        return self if labelling == self.labelling else self.changed(labelling=labelling)

    def served_as(self, served: Mapping[str, str]) -> Self:
        return self if served == self.hashes.served else self.changed(hashes=self.hashes.served_as(served))

    def without(self, dropped: Mapping[str, str]) -> Self:
        """With the candidates of these models excluded, and a warning that gives each one's reason."""
        raise InputError("Its candidates cannot be left out.")

    def changed(self, **changes: object) -> Self:
        """A copy with these attributes, and with all that follows from them worked out again."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        changed._arrange()
        return changed

    @abstractmethod
    def _arrange(self) -> None:
        """Work out the problem, the roster and the identity."""

    @property
    def pricing(self) -> Mapping[str, Pricing]:
        return self.roster.pricing

    @property
    def judge_queue(self) -> str | None:
        """The queue whose calls wait for the others' answers."""
        return self.roster.judge.queue if self.roster.judge else None

    @property
    def grading(self) -> str:
        """What a selection's row in the ledger has for its grader."""
        return self.grader_identity + self.reading

    @abstractmethod
    def plan(self, query: Query) -> Plan: ...

    def failed_plan(self, query: Query) -> Plan:
        """For the replay of a query that failed, and that may have been asked again since."""
        return self.plan(query)

    def as_paid(self, payments: Sequence[Payment]) -> Sequence[Payment]:
        """One query's calls, as selectors count them."""
        return payments

    def recall(self, ledger: Ledger) -> None:
        """Read what its plans need from the ledger, beside the answers."""
        return

    @abstractmethod
    def call(self, row: int, column: int) -> Call:
        """The call for a candidate's answer."""

    def queue_of(self, row: int | None) -> str:
        """Which queue makes a candidate's answers, or with no row the verdicts."""
        return self.judge_queue or "" if row is None else self.roster.callers[self.problem.candidates[row]].queue

    def worst(self, row: int | None, column: int) -> Money:
        """The most that such a call on this task can cost."""
        pricing = self.pricing[self.queue_of(row)]
        return pricing.worst(self.call(row, column)) if row is not None and pricing.by_tokens else pricing.call

    def answer_call(self, row: int, column: int) -> Call | None:
        """The call for a candidate's answer, if it can be made ahead of the plans that need it."""
        return None

    def sources(self) -> Mapping[str, str]:
        """Every key's source, with a description for people who read the ledger."""
        return {each.source: json.dumps(each.description) for each in self.roster.callers.values()}

    @abstractmethod
    def served_by(self, source: str, entry: Entry) -> Iterable[Query]:
        """The queries that a stored answer may help to settle. One with no rival stands for a candidate's answer."""

    def _queries(self, rows: Sequence[int], column: int) -> list[Query]:
        """Those that a stored answer of one candidate settles, or a verdict on two."""
        if len(rows) == 1 or not (reference := self.problem.reference):
            return [Query(rows[0], column, *rows[1:])]
        others = [row for row in rows if self.problem.candidates[row] != reference]
        return [Query(others[0], column)] if len(others) == 1 else []

    async def grade(self, query: Query, answer: Answer, started: Callable[[], object] = lambda: None) -> Grade:
        """`started` hears when a child process takes the answer up."""
        return as_grade(answer.score or 0)

    def verdict_of(self, query: Query, grade: Grade) -> Verdict:
        """Partial credit counts as right where it is above the task's threshold."""
        if isinstance(grade, Verdict):
            return grade
        if isinstance(grade, Miss):
            return Verdict.WRONG
        if not self.problem.scored:
            cell = f"task {self.problem.tasks[query.column].id!r} of {self.problem.candidates[query.row]}"
            raise InputError(f"{self.grader_name or 'solves'} returned {grade:g} on {cell}{PARTIAL_CREDIT}.")
        return Verdict.RIGHT if grade > self.problem.threshold(query.column) else Verdict.WRONG

    def ballot(self, column: int, answer: Answer) -> str | None:
        """What it votes for. Empty text abstains, and None says that the answer was not stored."""
        return answer.text or ""

    def is_checked(self, query: Query, answer: Answer) -> bool:
        """Whether the checker gives this answer's signal."""
        return False

    def signal(self, answer: Answer) -> float | None:
        """Of an answer that is not checked."""
        return answer.signal

    @property
    def reads_answers(self) -> bool:
        """Whether a ballot shows what the grader read in a reply."""
        return True

    def cost_now(self, row: int, answer: Answer) -> float | None:
        """In dollars at today's prices, but for GPU time."""
        return None if answer.cost is None else answer.cost - (answer.signal_cost or 0)

    def task(self, column: int) -> object:
        """All that is private about it, which a shared result must not quote."""
        return getattr(self.call(0, column).request(), "messages", None)

    def gold(self, column: int) -> str | None:
        """A task's right answer or reference, for people."""
        return None

    def fingerprint(self, candidate: str) -> str:
        """It changes when what a candidate's name stands for does."""
        return ""

    def grade_key(self, query: Query, answer: Answer) -> str | None:
        """Where to file the verdict, if grading is too slow or too unsteady to repeat."""
        return None

    def close(self) -> None:
        """End any child processes."""
        for grader in filter(None, [self.grader, self.checker]):
            grader.close()

    def imported(self) -> Iterable[Query]:
        return ()

    def trial_tasks(self) -> list[int]:
        """Tasks on which to try each candidate before the real spend; the second only if the first fails."""
        return []

    def _warnings_of_models(self) -> list[str]:
        replaced = [
            f"{name} now answers as {served}. Answers from the model that it was before are not used."
            for name, model in self.roster.models.items()
            if (served := self.hashes.served.get(model_key(model)))
        ]
        dropped = [f"Dropped {name}, which did not load. {why}" for name, why in self.dropped.items()]
        return [*dropped, *replaced, *self.hashes.warnings]

    def _require_a_ceiling(self) -> None:
        if self.problem.dollar_cap is not None and (gaps := self.roster.price_gaps()):
            raise InputError("\n".join(f"{gap} A budget in dollars needs it." for gap in gaps))

    def _require_prices_of(self, models: Iterable[str]) -> None:
        needs = self.problem.needs_costs
        if gaps := [self.roster.places[model] for model in models if not self.pricing[model].priced]:
            raise InputError("\n".join(f"{gap}: give a price (0 if it is free). {needs} needs it." for gap in gaps))

    def _identify(self, content: object) -> None:
        """`content` is whatever decides the answers, beyond the names of the candidates and tasks."""
        problem = self.problem
        tasks = [(task.id, task.cluster, task.group) for task in problem.tasks]
        settings = problem.settings.decisive(problem.stored)
        asked: list[object] = [problem.feedback, problem.method, problem.audited, settings]
        if problem.dollar_cap is not None or problem.settings.for_policy:  # prices then decide what is bought or chosen
            asked.append({self.stored_models.get(name, name): each.stated for name, each in self.pricing.items()})
        if problem.reference:
            asked.append(problem.stored(problem.reference))
        if problem.challenge:
            asked.append(sorted(map(problem.stored, problem.challenge.challengers)))
        self.identity = digest([asked, list(map(problem.stored, problem.candidates)), tasks, content])

    def queues_in_order(self) -> list[str]:
        """By their first candidates, and then the judge's. Renaming a model does not change its place."""
        return list(dict.fromkeys([*map(self.queue_of, range(len(self.problem.candidates))), *self.pricing]))


def own_rows(rows: Sequence[SelectionRow], workload: Workload) -> list[SelectionRow]:
    return [row for row in rows if (row.job, row.grader) == (workload.identity, workload.grading)]


def as_credit(comparison: Finding, answer: Answer, against: Answer | None = None) -> Finding:
    """A judge's verdict on this answer against the reference's, as its score. With none, it is still an answer."""
    if comparison.verdict in CREDIT:
        scored = replace(answer, score=CREDIT[comparison.verdict])
        return Finding(answer=scored, against=against, flipped=comparison.verdict is Verdict.FLIP)
    return comparison._replace(answer=answer)


AnyWorkload = TypeVar("AnyWorkload", bound=Workload)
