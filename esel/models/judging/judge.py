"""The calls that make up one judgment. Verdicts are filed by content, so they never see a candidate's name."""

import copy
import json
from collections.abc import Callable, Generator, Mapping, Sequence
from pathlib import Path
from typing import Any

from esel.core.calls import Answer, Call, Failure, Finding, Key, Messages, Plan, Request, Response
from esel.core.hashing import digest, uniform
from esel.core.inputs.functions import load_function
from esel.core.inputs.records import Record, as_text, is_blank
from esel.core.inputs.templates import Template
from esel.core.outcomes import Verdict, by_sign
from esel.models.backends.checkpoints import is_gpt_oss
from esel.models.config.models import FunctionJudge, JudgeConfig, ModelConfig, VllmConfig, merge_sampling
from esel.models.config.sources import Sources
from esel.models.graders.text import final_answer
from esel.models.judging import prompts

JUDGE_QUEUE = "the judge"
ATTEMPTS = 3  # at a verdict that can be read
VERDICT_TOKENS, THINKING_TOKENS = 16, 4096  # for the reply of a judge that esel loads
SIGNS = {"A": 1, "B": -1, "TIE": 0}


class Judge:
    """Tasks are given by their position in `tasks`. With `gold`, it checks answers instead of comparing them."""

    def __init__(
        self,
        config: JudgeConfig,
        models: Mapping[str, ModelConfig],
        tasks: Sequence[Record],
        variables: Mapping[str, Any],
        folder: Path,
        place: str,
        sources: Sources,
        gold: str | None = None,
    ) -> None:
        self.config, self._tasks, self._folder, self.place = config, tasks, folder, place
        self.queue, self._gold = JUDGE_QUEUE, gold
        self.sampling: dict[str, Any] = {}
        if isinstance(config, FunctionJudge):
            _, source = load_function(config.function, folder, place, ("task", "a", "b"))
            self.description: dict[str, object] = {
                "function": config.function,
                "file": source,
                "revision": config.revision,
            }
        else:
            self.queue = next((name for name, model in models.items() if config.shares_engine_with(model)), JUDGE_QUEUE)
            model = models.get(self.queue, config)
            thinks = isinstance(model, VllmConfig) and (model.thinks or is_gpt_oss(folder / model.model))
            limit = {} if config.backend == "openai" else {"max_tokens": THINKING_TOKENS if thinks else VERDICT_TOKENS}
            self.sampling = merge_sampling({"temperature": 0, **limit}, config.sampling)
            self.description = {**sources.describe(model), "judging": self.sampling}
            self._criteria = Template(config.criteria, f"{place}.criteria", variables) if config.criteria else None
        self._material = list(map(self._material_of, tasks))
        self.source = sources.of(self.description)
        self.identity = digest([self.source, self._material, config.orders])

    def _material_of(self, task: Record) -> Any:
        """What a verdict on this task depends on, beside the answers."""
        if isinstance(config := self.config, FunctionJudge):
            return digest(task.fields)
        return (
            _shown(task.require(config.input, "judge.input, the question that the judge is shown")),
            _reference(task, self._gold or config.reference, required=bool(self._gold)),
            self._criteria.render(task) if self._criteria else None,
        )

    def on(self, tasks: Sequence[Record]) -> "Judge":
        """The same judge, for other tasks."""
        judge = copy.copy(self)
        judge._tasks, judge._material = tasks, list(map(self._material_of, tasks))
        return judge

    def function(self) -> Callable[..., Any]:
        assert isinstance(self.config, FunctionJudge)
        return load_function(self.config.function, self._folder, self.place, ("task", "a", "b"))[0]

    def compare(self, column: int, answers: Sequence[Answer], buyer: tuple[str, str], seed: int) -> Plan:
        ours, theirs = (final_answer(answer.as_text) for answer in answers)
        if ours == theirs:
            return Finding(Verdict.TIE)
        orders = [(ours, theirs), (theirs, ours)]
        if self.config.orders == "one":
            orders = [min(orders, key=lambda texts: uniform(seed, "judging", json.dumps([buyer[1], texts])))]
        verdicts = yield from self._ask(column, orders, buyer, prompts.COMPARING)
        if isinstance(verdicts, Finding):
            return verdicts
        signs = {
            SIGNS[verdict] * (1 if order[0] == ours else -1) for verdict, order in zip(verdicts, orders, strict=True)
        }
        return Finding(by_sign(signs.pop()) if len(signs) == 1 else Verdict.FLIP)

    def check(self, column: int, answer: Answer, buyer: tuple[str, str]) -> Plan:
        if not (text := final_answer(answer.as_text)):
            return Finding(Verdict.UNPARSED, answer)
        verdicts = yield from self._ask(column, [(text,)], buyer, prompts.CHECKING)
        if isinstance(verdicts, Finding):
            return verdicts
        return Finding(Verdict.RIGHT if verdicts == ["YES"] else Verdict.WRONG, answer)

    def blank_call(self, column: int, answers: int) -> Call:
        """The longest call on this task, but for the answers that it shows."""
        return self._call(column, ("",) * answers, ("", ""), (), ATTEMPTS - 1)

    def _ask(
        self, column: int, orders: Sequence[tuple[str, ...]], buyer: tuple[str, str], choices: tuple[str, ...]
    ) -> Generator[list[Call], list[Response], list[str] | Finding]:
        """A verdict on each of these orders, or the finding that there is none."""
        verdicts: dict[tuple[str, ...], str] = {}
        for attempt in range(ATTEMPTS):
            pending = [order for order in orders if order not in verdicts]
            responses = yield [self._call(column, order, buyer, choices, attempt) for order in pending]
            for order, response in zip(pending, responses, strict=True):
                if isinstance(response, Failure):
                    return Finding(Verdict.UNDECIDED, reason=f"the judge gave no verdict: {response.message}")
                if response.score is not None:
                    verdicts[order] = "A" if response.score > 0 else "B" if response.score < 0 else "TIE"
                elif verdict := prompts.read_verdict(response, choices, order):
                    verdicts[order] = verdict
                else:
                    unread = response
            if len(verdicts) == len(orders):
                return [verdicts[order] for order in orders]
        cut = ", cut off at max_tokens" if unread.truncated else ""
        return Finding(Verdict.UNDECIDED, unread, f"no verdict could be read in {(unread.text or '')[-80:]!r}{cut}")

    def _call(
        self, column: int, texts: tuple[str, ...], buyer: tuple[str, str], choices: tuple[str, ...], attempt: int
    ) -> Call:
        request: object
        if isinstance(self.config, FunctionJudge):
            asked, request = (
                digest([self._material[column], texts]),
                (copy.deepcopy(self._tasks[column].fields), *texts),
            )
        else:
            question, reference, criteria = self._material[column]
            messages: Messages = (
                prompts.comparing(question, reference, texts[0], texts[1], criteria, attempt)
                if len(texts) == 2
                else prompts.checking(question, reference, texts[0], criteria, attempt)
            )
            asked, request = digest(messages), Request(messages, self.sampling, choices)
        return Call(Key(self.source, asked), self.queue, lambda: request, buyer, column)


def _shown(value: Any) -> str:
    """A question as text. It may be a conversation."""
    if isinstance(value, list) and all(isinstance(turn, dict) and "content" in turn for turn in value):
        return "\n\n".join(f"{turn.get('role', 'user')}: {turn['content']}" for turn in value)
    return as_text(value)


def _reference(task: Record, field: str | None, *, required: bool) -> str | None:
    if field is None or (not required and is_blank(task.get(field, "absent"))):
        return None
    value = task.require(field, "the reference answer")
    return "\nor\n".join(map(_shown, value)) if isinstance(value, list) else _shown(value)
