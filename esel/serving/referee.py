"""The policy that is served, and all that its steps want to know of replies: ballots, signals and verdicts."""

import asyncio
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, Protocol

from esel.core.calls import Answer, Response
from esel.core.errors import InputError
from esel.core.inputs.records import Record, is_blank
from esel.core.inputs.templates import Template
from esel.core.outcomes import Verdict
from esel.core.policy import Ballot, Decision, Read, Route
from esel.models.config.models import FunctionJudge
from esel.models.config.sources import Sources
from esel.models.graders.ballots import answer_ballot
from esel.models.graders.text import final_answer
from esel.models.graders.tool_calls import NO_CALL, canonical
from esel.models.judging.judge import Judge
from esel.models.signals import RequestText
from esel.serving.checker import SignalReader
from esel.serving.errors import invalid
from esel.serving.system import NO_GRADER, System
from esel.serving.tasks import ServedTask

SHORT_REPLY, REPLIES_REMEMBERED = 200, 1024  # short replies recur, and reading one can take as long as a call
REPLIED = "a reply"  # the ballot of any usable one, where answers are not compared


class RequestCalls(Protocol):
    """One request's calls."""

    async def ask_judge(self, request: object) -> Response: ...
    def failed(self, who: str, message: str, detail: str = "") -> None: ...


class Referee:
    """Owns the policy, and the source of its signals or its judge."""

    def __init__(self, system: System, signals: SignalReader | None) -> None:
        setup = system.setup
        self._config, self._signals = setup.config, signals
        self.policy, self.members, self.method = system.policy, system.members, system.method
        self._text = RequestText(setup) if self.policy.needs_text else None
        self._groups = {group.casefold(): group for route in self.policy.routes for group in route.groups}
        self._remembered = lru_cache(REPLIES_REMEMBERED)(self._read_text)
        self.judge: Judge | None = None
        self.fields: Sequence[str] = ()  # of a task, beyond those of the prompts
        self._no_reference: dict[str, None] = {}
        if (judge := self._config.judge) and any(route.kind == "knockout" for route in self.policy.routes):
            place = setup.file.place("judge")
            self.judge = Judge(judge, self._config.models, [], setup.variables, setup.folder, place, Sources({}))
            if not isinstance(judge, FunctionJudge):
                criteria = Template(judge.criteria or "", place, setup.variables).fields
                self.fields = [judge.input.partition(".")[0], *criteria]
                self._no_reference = dict.fromkeys(filter(None, [judge.reference]))  # a real request has none
        if not system.knows_scorer and any(route.compares_answers for route in self.policy.routes):
            system.notes.append(NO_GRADER)

    def close(self) -> None:
        if self._signals:
            self._signals.close()

    def route(self, task: ServedTask) -> Route:
        """Raises ApiError, before any call, if the request lacks what the checker or the judge needs."""
        group = task.group
        if group is not None and not any(group in route.groups for route in self.policy.routes):
            group = self._groups.get(group.casefold())
        route = self.policy.route(group, self._text.of(task.opening) if self._text else None)
        try:
            if route.kind == "cascade" and self._signals:
                self._signals.require(task.record)
            elif route.kind == "knockout":
                self._judge_on(task)
        except InputError as error:
            raise invalid("fields", str(error)) from None
        return route

    def about(self, route: Route, decision: Decision, steps: Mapping[Any, Any]) -> dict[str, Any]:
        """What the client is told of the decision."""
        if route.compares_answers:
            return {"answer": decision.answer}
        if self._signals and self._signals.checker and (step := Read(decision.member or "")) in steps:
            return {"accepted": steps[step] == 1}
        return {}

    # Ballots

    def first_ballot(self, task: ServedTask, route: Route, answer: Answer) -> Ballot:
        """With tools, the first question is what to call. Replies that call nothing agree on that, in any words."""
        if route.kind == "cascade":  # whose signal says what a reply is worth
            return REPLIED if _is_as_asked(task, answer) else None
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
        assert self._signals
        return await self._signals.of(task.record, answer, partial(calls.failed, "the checker"))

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
