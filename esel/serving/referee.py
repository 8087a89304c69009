"""The policy that is served, and all that its steps want to know of replies: ballots, signals and verdicts."""

import asyncio
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, Protocol

from esel.core.calls import Answer, Response
from esel.core.errors import EselError, InputError, describe
from esel.core.inputs.records import Record, is_blank
from esel.core.inputs.templates import Template
from esel.core.outcomes import Verdict
from esel.core.policy import Ballot, Decision, Policy, Read, Route, Scale
from esel.models.config.models import FunctionJudge
from esel.models.config.sources import Sources
from esel.models.graders.ballots import answer_ballot, graded_part
from esel.models.graders.text import final_answer
from esel.models.graders.tool_calls import NO_CALL, canonical
from esel.models.judging.judge import Judge
from esel.models.processes import CallFailed, CallRaised
from esel.serving.checker import CheckerFlags, ServedChecker
from esel.serving.errors import invalid
from esel.serving.system import NO_GRADER, WAY_FORWARD, System
from esel.serving.tasks import ServedTask

SHORT_REPLY, REPLIES_REMEMBERED = 200, 1024  # short replies recur, and reading one can take as long as a call
REPLIED = "a reply"  # the ballot of any usable one, where answers are not compared


class RequestCalls(Protocol):
    """One request's calls."""

    async def ask_judge(self, request: object) -> Response: ...
    def failed(self, who: str, message: str, detail: str = "") -> None: ...


class Referee:
    """Owns the policy, and its checker or its judge."""

    method: str
    description: str  # a sentence, for whoever starts the server

    def __init__(self, system: System, flags: CheckerFlags | None) -> None:
        self._config = system.setup.config
        self._checker = flags and ServedChecker(system.setup, flags)
        self.policy = self._policy(system, flags)
        self.members = self.policy.members
        self._groups = {group.casefold(): group for route in self.policy.routes for group in route.groups}
        self._remembered = lru_cache(REPLIES_REMEMBERED)(self._read_text)
        self.judge: Judge | None = None
        self.fields: Sequence[str] = ()  # of a task, beyond those of the prompts
        self._no_reference: dict[str, None] = {}
        if any(route.kind == "knockout" for route in self.policy.routes):
            self._find_judge(system)
        if not system.knows_scorer and any(route.compares_answers for route in self.policy.routes):
            system.notes.append(NO_GRADER)

    def _policy(self, system: System, flags: CheckerFlags | None) -> Policy:
        members, measured = system.committee, system.result.policy
        self.method = "policy" if measured else "vote"
        if flags:
            self.method = "cascade"
            self.description = f"It asks {', then '.join(system.members)}, until {flags.function} accepts an answer."
            if measured:
                self.description += " This replaces the result's policy, so the result's figures do not apply."
            return Policy(_until_accepted(system.members))
        if system.replaces_vote:
            self.description = (
                f"Every request goes to {members[0]}, which did better alone than a vote of the committee. If a "
                "function can tell a right answer, give it as --checker, and the committee is served."
            )
        elif len(members) == 1:
            self.description = f"Every request goes to {members[0]}."
        elif measured:
            self.description = f"It plays the result's policy over {', '.join(members)}."
        elif system.result.feedback == "pairwise":
            self.method = "judge"
            self.description = f"It asks {', '.join(members)}, and the judge picks the best reply."
            return Policy(Route(members, kind="knockout"))
        else:
            self.description = (
                f"The committee ({', '.join(members)}) was chosen for coverage, and is served as a vote, which is "
                "right less often than its coverage. If a function can tell a right answer, give it as --checker."
            )
        return measured or Policy.vote(members)

    def _find_judge(self, system: System) -> None:
        setup, config = system.setup, system.judge
        if config is None:
            lack = "the config has none" if system.knows_scorer else "its folder does not record that judge"
            raise InputError(
                f"This committee was chosen by a judge, and {lack}. "
                f"{WAY_FORWARD} Or give --checker, to pick a reply with a function of your own."
            )
        place = setup.file.place("judge")
        self.judge = Judge(config, self._config.models, [], setup.variables, setup.folder, place, Sources({}))
        if not isinstance(config, FunctionJudge):
            criteria = Template(config.criteria or "", place, setup.variables).fields
            self.fields = [config.input.partition(".")[0], *criteria]
            self._no_reference = dict.fromkeys(filter(None, [config.reference]))  # a real request has none

    def close(self) -> None:
        if self._checker:
            self._checker.close()

    def route(self, task: ServedTask) -> Route:
        """Raises ApiError, before any call, if the request lacks what the checker or the judge needs."""
        group = task.group
        if group is not None and not any(group in route.groups for route in self.policy.routes):
            group = self._groups.get(group.casefold())
        route = self.policy.route(group, task.text)
        try:
            if route.kind == "cascade" and self._checker:
                self._checker.about(task.record)
            elif route.kind == "knockout":
                self._judge_on(task)
        except InputError as error:
            raise invalid("fields", str(error)) from None
        return route

    def about(self, route: Route, decision: Decision, steps: Mapping[Any, Any]) -> dict[str, Any]:
        """What the client is told of the decision."""
        if route.compares_answers:
            return {"answer": decision.answer}
        if self._checker and route.kind == "cascade" and (step := Read(decision.member or "")) in steps:
            return {"accepted": steps[step] == 1}
        return {}

    # Ballots

    def first_ballot(self, task: ServedTask, route: Route, answer: Answer) -> Ballot:
        """With tools, the first question is what to call. Replies that call nothing agree on that, in any words."""
        if answer.truncated and self._config.on_truncation != "grade":
            return None
        if not route.compares_answers:
            return REPLIED if answer.as_text and _is_as_asked(task, answer) else None
        ballot = self._ballot(task, answer)
        return NO_CALL if ballot and task.has_tools and not answer.tool_calls else ballot

    def ballot_without_call(self, task: ServedTask, answer: Answer) -> Ballot:
        is_cut_off = answer.truncated and self._config.on_truncation != "grade"
        return None if answer.tool_calls or is_cut_off else self._ballot(task, answer)

    def _ballot(self, task: ServedTask, answer: Answer) -> Ballot:
        if not _is_as_asked(task, answer):
            return None
        if answer.text and not answer.tool_calls and len(answer.text) + len(task.marker) < SHORT_REPLY:
            ballot = self._remembered(answer.text, task.marker, task.has_tools)
        else:
            ballot = answer_ballot(self._config.grader, answer, task.marker, has_tools=task.has_tools)
        return (_json_in(answer) or ballot) if ballot in (None, NO_CALL) and _wants_json(task) else ballot

    def _read_text(self, text: str, marker: str, has_tools: bool) -> Ballot:
        return answer_ballot(self._config.grader, Answer(text), marker, has_tools=has_tools)

    # Signals and verdicts

    async def signal(self, task: ServedTask, answer: Answer, calls: RequestCalls) -> float | None:
        if not self._checker:
            return answer.logprob
        if not (text := graded_part(answer.as_text, task.marker)):
            return None
        try:
            return await self._checker.score(text, task.record)
        except CallRaised as error:  # its text may tell of the tests, or of this machine
            calls.failed("the checker", "raised an exception", str(error))
        except (CallFailed, EselError, ValueError, RecursionError) as error:
            calls.failed("the checker", str(error) if isinstance(error, CallFailed) else "failed", describe(error))
        return None

    def _judge_on(self, task: ServedTask) -> Judge:
        assert self.judge
        record = task.record
        absent = {name: None for name in self._no_reference if is_blank(record.get(name))}
        return self.judge.on([Record(record.place, record.fields | absent)])

    async def is_better(self, task: ServedTask, challenger: Answer, holder: Answer, calls: RequestCalls) -> bool:
        plan = self._judge_on(task).compare(0, [challenger, holder], ("", ""), 0)
        try:
            wanted = next(plan)
            while True:
                wanted = plan.send(await asyncio.gather(*(calls.ask_judge(call.request()) for call in wanted)))
        except StopIteration as end:
            if end.value.verdict is Verdict.UNDECIDED and end.value.answer:  # a call that failed is on record already
                calls.failed("the judge", end.value.reason)
            return end.value.verdict is Verdict.BETTER


def _until_accepted(members: list[str]) -> Route:
    """If none is accepted, the best scored is returned. Of those that score 0 it is the last, which can then stream."""
    scales = [Scale([0, 1], [1e-9 * (member == members[-1]), 1]) for member in members]
    return Route(members, kind="cascade", stops=[1] * (len(members) - 1), scales=scales)


def _wants_json(task: ServedTask) -> bool:
    return task.chat.options.get("response_format", {}).get("type") in ("json_object", "json_schema")


def _json_in(answer: Answer) -> str | None:
    with suppress(ValueError, RecursionError):
        return canonical(json.loads(final_answer(answer.text)))
    return None


def _is_as_asked(task: ServedTask, answer: Answer) -> bool:
    """Some providers pass over `tool_choice` or `response_format`. Their replies must not outvote those that obey."""
    if not (options := task.chat.options) or answer.refusal:
        return True
    choice = options.get("tool_choice", "auto")
    if isinstance(choice, dict):
        allowed = choice.get("allowed_tools")
        choice = allowed.get("mode") if isinstance(allowed, dict) else "required"
    if answer.tool_calls:
        return bool(choice != "none")
    return choice != "required" and not (_wants_json(task) and _json_in(answer) is None)
