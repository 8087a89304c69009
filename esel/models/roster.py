"""Who is called, for a run and for the server: each queue's model, price and limits, and each candidate's queue."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from esel.core.errors import InputError
from esel.core.outcomes import as_sign
from esel.models.config.models import FunctionJudge, LocalModelConfig, ModelConfig
from esel.models.config.project import Setup
from esel.models.config.sources import Sources, model_key
from esel.models.function_workers import ConcurrentWorker
from esel.models.judging.judge import JUDGE_QUEUE, Judge
from esel.models.pricing import Pricing


class Limits(NamedTuple):
    slots: int  # of each replica
    retries: int
    requests_per_minute: float | None = None


class Caller(NamedTuple):
    """A candidate or a judge. Its answers are filed under `source`, which is the hash of `description`."""

    queue: str
    sampling: dict[str, Any]
    description: dict[str, object]
    source: str


@dataclass
class Roster:
    """A queue is a model or a function. A judge that is a candidate's model shares that model's queue."""

    pricing: dict[str, Pricing] = field(default_factory=dict)  # by queue, as are the next three
    limits: dict[str, Limits] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)  # where each is written
    models: dict[str, ModelConfig] = field(default_factory=dict)
    callers: dict[str, Caller] = field(default_factory=dict)  # by candidate, and then the judge's under JUDGE_QUEUE
    judge: Judge | None = None
    folder: Path = Path()  # where relative paths start
    may_drop: bool = False  # a model that does not load

    @classmethod
    def of(
        cls, setup: Setup, candidates: Iterable[str], judge: Judge | None = None, sources: Sources | None = None
    ) -> "Roster":
        """It has only the queues that these candidates and this judge use."""
        config, sources = setup.config, sources or Sources({})
        roster = cls(judge=judge, folder=setup.folder, may_drop=config.on_load_failure == "drop")
        for name in candidates:
            queue, sampling = setup.pairings[name].model, setup.sampling_of(name)
            description = sources.describe(config.models[queue]) | {"sampling": sampling}
            roster.callers[name] = Caller(queue, sampling, description, sources.of(description))
        if judge:
            roster.callers[JUDGE_QUEUE] = Caller(judge.queue, judge.sampling, judge.description, judge.source)
        used = {each.queue for each in roster.callers.values()}
        sections: dict[str, ModelConfig | FunctionJudge] = {**config.models}
        if judge and judge.queue == JUDGE_QUEUE:
            sections[JUDGE_QUEUE] = judge.config
        for name in filter(used.__contains__, sections):
            place = setup.file.place("judge") if name == JUDGE_QUEUE else setup.file.place("models", name)
            roster._add(name, sections[name], place)
        return roster

    def _add(self, name: str, section: ModelConfig | FunctionJudge, place: str) -> None:
        self.places[name] = place
        self.limits[name] = Limits(section.concurrency, section.retries, getattr(section, "requests_per_minute", None))
        if isinstance(section, FunctionJudge):
            self.pricing = {name: Pricing.of_function(section.max_call_cost), **self.pricing}
            return
        self.models[name] = section
        try:
            self.pricing[name] = Pricing.of_model(section, self.samplings_of(name))
        except InputError as error:
            raise InputError(f"{place}.{error}") from None

    def samplings_of(self, queue: str) -> list[dict[str, Any]]:
        return [each.sampling for each in self.callers.values() if each.queue == queue]

    def allow_for(self, longest: Mapping[str, int]) -> None:
        """Raise the worst case of each model whose longest reply, in tokens, went past its limits."""
        for name, pricing in self.pricing.items():
            tokens = longest.get(name, 0)
            if all(pricing.most_written(each) < tokens for each in self.samplings_of(name)):
                self.pricing[name] = replace(pricing, largest_reply=2 * tokens)
            elif tokens > pricing.largest_reply and not pricing.loose_limits:  # a request may have had a lower limit
                self.pricing[name] = replace(pricing, largest_reply=tokens)

    def price_gaps(self) -> list[str]:
        """For each queue whose calls have no known ceiling in dollars, what is missing."""
        gaps = {}
        for name, (queue, sampling, *_) in self.callers.items():
            if not (pricing := self.pricing[queue]).priced:
                missing = "a price" if queue in self.models else "max_call_cost"
                gaps[queue] = f"{self.places[queue]}: give {missing} (0 if it is free)."
            elif pricing.output and not pricing.most_written(sampling):
                place = self.judge.place if self.judge and name == JUDGE_QUEUE else self.places[queue]
                gaps[queue] = f"{place}: give max_tokens in sampling, or a reply could cost anything."
        return list(gaps.values())

    def sources_of(self, key: str) -> set[str]:
        """Those of the model that has this `model_key`."""
        queues = {name for name, model in self.models.items() if model_key(model) == key}
        return {each.source for each in self.callers.values() if each.queue in queues}

    def function_workers(self) -> dict[str, ConcurrentWorker]:
        """For the queues that are not models. That is the judge's, if it is a function."""
        if not (self.judge and isinstance(self.judge.config, FunctionJudge)):
            return {}
        return {JUDGE_QUEUE: ConcurrentWorker(self.judge.function(), as_sign, self.limits[JUDGE_QUEUE].slots)}

    def local(self) -> "Roster":
        """With only the models that esel itself loads."""
        models = {name: each for name, each in self.models.items() if isinstance(each, LocalModelConfig)}
        return replace(self, models={**models}, judge=None)

    @property
    def uses_gpus(self) -> bool:
        return any(pricing.gpus for pricing in self.pricing.values())

    @property
    def charges_gpu_time(self) -> bool:
        return any(pricing.gpu_second for pricing in self.pricing.values())
