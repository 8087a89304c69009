"""The ways to get one reply from several members: a policy, a cascade with a checker, and a judge's knockout."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from esel.core.calls import Answer, Response
from esel.core.errors import EselError, InputError, describe
from esel.core.inputs.functions import load_function
from esel.core.inputs.records import Record, is_blank
from esel.core.inputs.templates import Template
from esel.core.outcomes import Miss, Verdict, as_score
from esel.core.policy import Policy
from esel.models.config.models import FunctionJudge
from esel.models.config.sources import Sources
from esel.models.graders.ballots import ballot, graded_part
from esel.models.graders.code import Code, CodeRunner
from esel.models.graders.custom import Custom
from esel.models.graders.pool import Pool, cores
from esel.models.judging.judge import Judge
from esel.models.processes import CallFailed, CallRaised, FunctionProcess, NamedFunction
from esel.serving.protocol import invalid
from esel.serving.system import NO_GRADER, WAY_FORWARD, System
from esel.serving.tasks import ServedTask

CHECKER_SECONDS = 60
SHORT_REPLY, REPLIES_REMEMBERED = 200, 1024  # short replies recur, and reading one can take as long as a call


class RequestCalls(Protocol):
    """One request's calls. A member that fails gives None."""

    async def ask(self, members: Sequence[str]) -> list[Answer | None]: ...
    async def ask_judge(self, request: object) -> Response: ...
    def failed(self, who: str, message: str, detail: str = "") -> None: ...


class Picked(NamedTuple):
    member: str | None  # None if no reply has an answer in it
    record: dict[str, Any]  # what the client is told of the choice


class Method(ABC):
    name: str
    description: str  # a sentence, for whoever starts the server
    fields: Sequence[str] = ()  # of a task, beyond those of the prompts
    judge: Judge | None = None

    def __init__(self, system: System) -> None:
        self._config = system.setup.config

    @abstractmethod
    async def choose(self, task: ServedTask, calls: RequestCalls) -> Picked: ...

    def close(self) -> None:  # noqa: B027
        """End any child processes."""

    def _is_cut_off(self, answer: Answer) -> bool:
        return answer.truncated and self._config.on_truncation != "grade"


class Voting(Method):
    """Plays the result's policy. A committee that has none votes with equal weights, as in its report."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        members = system.committee
        self._policy = system.result.policy or Policy.vote(members)
        self._read = partial(ballot, self._config.grader)
        self._remembered = lru_cache(REPLIES_REMEMBERED)(self._read)
        self.name = "policy" if system.result.policy else "vote"
        if system.replaces_vote:
            self.description = (
                f"Every request goes to {members[0]}, which did better alone than a vote of the committee. If a "
                "function can tell a right answer, give it as --checker, and the committee is served."
            )
        elif len(members) == 1:
            self.description = f"Every request goes to {members[0]}."
        elif system.result.policy:
            self.description = f"It plays the result's policy over {', '.join(members)}."
        else:
            self.description = (
                f"The committee ({', '.join(members)}) was chosen for coverage, and is served as a vote, which is "
                "right less often than its coverage. If a function can tell a right answer, give it as --checker."
            )
        if not system.knows_scorer and len(members) > 1:
            system.notes.append(NO_GRADER)

    async def choose(self, task: ServedTask, calls: RequestCalls) -> Picked:
        if len(alone := self._policy.route(task.group).members) == 1:  # there is nothing to compare
            return Picked(alone[0] if (await calls.ask(alone))[0] else None, {})
        play = self._policy.play(task.group)
        try:
            members = next(play)
            while True:
                members = play.send([self._ballot(task, answer) for answer in await calls.ask(members)])
        except StopIteration as end:
            return Picked(end.value.member, {"answer": end.value.answer})

    def _ballot(self, task: ServedTask, answer: Answer | None) -> str | None:
        if answer is None:
            return None
        read = self._remembered if len(answer.as_text or "") + len(task.marker) < SHORT_REPLY else self._read
        return read(answer.as_text, task.marker, cut_off=self._is_cut_off(answer))


class Checker(NamedTuple):
    function: str
    concurrency: int | None = None
    timeout: float | None = None


class UntilAccepted(Method):
    """Asks one member after another until the checker accepts an answer, or else returns the best scored."""

    name = "cascade"

    def __init__(self, system: System, checker: Checker) -> None:
        super().__init__(system)
        grader, self._order = self._config.grader, system.members
        self._code: Code | None = None
        if checker.function == "code":
            code = grader if isinstance(grader, Code) else Code(type="code")
            self._code = code = code.model_copy(update={"timeout": checker.timeout or code.timeout})
            CodeRunner(code, "--checker").check()
            self._pool = Pool(
                partial(CodeRunner, code, "--checker"), checker.concurrency or code.concurrency or cores()
            )
        else:
            same = grader if isinstance(grader, Custom) and grader.function == checker.function else None
            timeout = checker.timeout or (same and same.timeout) or CHECKER_SECONDS
            concurrency = checker.concurrency or (same.concurrency if same else 1)
            self._pool = Pool(partial(FunctionProcess, _function(checker.function, system), timeout), concurrency)
        self.description = f"It asks {', then '.join(self._order)}, until {checker.function} accepts an answer."
        if system.result.policy:
            self.description += " This replaces the result's policy, so the result's figures do not apply."

    async def choose(self, task: ServedTask, calls: RequestCalls) -> Picked:
        best, most = None, -1.0
        try:
            about = self._code.targets(task.record) if self._code else task.record.fields
        except InputError as error:
            raise invalid("fields", str(error)) from None
        for member in self._order:
            (answer,) = await calls.ask([member])
            if answer and not self._is_cut_off(answer) and (text := graded_part(answer.as_text, task.marker)):
                if (score := await self._score(text, about, calls)) > most:
                    best, most = member, score
                if score == 1:
                    break
        return Picked(best, {"accepted": most == 1})

    async def _score(self, text: str, about: object, calls: RequestCalls) -> float:
        try:
            verdict = await self._pool.call(text, about)
            return 0 if isinstance(verdict, Miss) else as_score(verdict) or 0
        except CallRaised as error:  # its text may tell of the tests, or of this machine
            calls.failed("the checker", "raised an exception", str(error))
        except (CallFailed, EselError, ValueError, RecursionError) as error:
            calls.failed("the checker", str(error) if isinstance(error, CallFailed) else "failed", describe(error))
        return 0

    def close(self) -> None:
        self._pool.close()


def _function(name: str, system: System) -> NamedFunction:
    module, _, attribute = name.partition(":")
    if not (module and attribute):
        raise InputError("--checker: write `code`, or module:function, such as my_checks:passes_tests.")
    file = f"{module.removesuffix('.py').replace('.', '/')}.py"
    folder = system.setup.folder if (system.setup.folder / file).exists() and not Path(file).exists() else Path.cwd()
    return NamedFunction(name, folder, "--checker", load_function(name, folder, "--checker")[1])


class Knockout(Method):
    """Asks every member, and has the judge compare each reply with the best before it. A tie keeps the earlier."""

    name = "judge"
    judge: Judge

    def __init__(self, system: System) -> None:
        super().__init__(system)
        setup, config = system.setup, system.judge
        if config is None:
            lack = "the config has none" if system.knows_scorer else "its folder does not record that judge"
            raise InputError(
                f"This committee was chosen by a judge, and {lack}. "
                f"{WAY_FORWARD} Or give --checker, to pick a reply with a function of your own."
            )
        self._members = system.committee
        place = setup.file.place("judge")
        self.judge = Judge(config, self._config.models, [], setup.variables, setup.folder, place, Sources({}))
        self._defaults: dict[str, None] = {}
        if not isinstance(config, FunctionJudge):
            criteria = Template(config.criteria or "", place, setup.variables).fields
            self.fields = [config.input.partition(".")[0], *criteria]
            self._defaults = dict.fromkeys(filter(None, [config.reference]))  # a real request has no reference
        self.description = f"It asks {', '.join(self._members)}, and the judge picks the best reply."

    async def choose(self, task: ServedTask, calls: RequestCalls) -> Picked:
        record = task.record
        absent = {name: None for name in self._defaults if is_blank(record.get(name))}
        try:
            judge = self.judge.on([Record(record.place, record.fields | absent)])
        except InputError as error:
            raise invalid("fields", str(error)) from None
        answers = zip(self._members, await calls.ask(self._members), strict=True)
        entrants = [(name, each) for name, each in answers if each and each.as_text and not self._is_cut_off(each)]
        if not entrants:
            return Picked(None, {})
        best = entrants[0]
        for entrant in entrants[1:]:
            if await self._verdict(judge, [entrant[1], best[1]], calls) is Verdict.BETTER:
                best = entrant
        return Picked(best[0], {})

    async def _verdict(self, judge: Judge, answers: list[Answer], calls: RequestCalls) -> Verdict | None:
        plan = judge.compare(0, answers, ("", ""), 0)
        try:
            wanted = next(plan)
            while True:
                wanted = plan.send(await asyncio.gather(*(calls.ask_judge(call.request()) for call in wanted)))
        except StopIteration as end:
            if end.value.verdict is Verdict.UNDECIDED and end.value.answer:  # a call that failed is on record already
                calls.failed("the judge", end.value.reason)
            verdict: Verdict | None = end.value.verdict
            return verdict


def method_for(system: System, checker: Checker | None) -> Method:
    if checker:
        return UntilAccepted(system, checker)
    return Knockout(system) if system.result.feedback == "pairwise" and len(system.members) > 1 else Voting(system)
