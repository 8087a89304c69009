"""What the readers of evaluation logs hand over: runs of one model on one benchmark."""

import json
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from esel.core.errors import InputError
from esel.core.inputs.records import ABSENT, as_name, at_path, is_blank, json_values
from esel.core.inputs.text import read_text
from esel.core.inputs.words import WORDS
from esel.tables.layout import Reading

MAX_TEXT = 2000
MAX_ANSWER = 200
TRUTHS = ("true", "false", "yes", "no")  # the only words that Inspect's own metrics take
_CONNECTION = re.compile(
    r"(?i)^api|headers$|timeout$|retries$|connections$|^cache$|^batch$|^organization$"
    r"|secret|credentials?$|access_?key|session_?token$"
)


@dataclass(slots=True)
class LoggedSample:
    """One attempt at one task. Attempts with one id are its trials."""

    id: str
    scores: dict[str, float]  # by metric; empty if no outcome was obtained
    content: str = ""  # a digest of the task, to check that an id means the same in every run
    opening: str = ""  # a digest of only as much of it as an abridged log keeps
    filter: str = ""
    question: str = ""
    gold: str = ""
    reply: str = ""
    answers: dict[str, str] = field(default_factory=dict)  # what each metric took from the reply; "" if nothing
    cost: float | None = None
    tokens: tuple[float, float] = (math.nan, math.nan)  # read and written
    labels: dict[str, str] = field(default_factory=dict)  # the task's group and cluster
    unread: dict[str, str] = field(default_factory=dict)  # by metric, a value that is on no scale that esel knows


@dataclass
class EvalRun:
    path: Path
    model: str
    benchmark: str
    samples: list[LoggedSample]
    metrics: list[str]  # those to offer, the default first
    filters: list[str] = field(default_factory=list)  # the default comes first
    has_default: bool = True  # False if the first metric is no better a choice than the others
    pooled_filter: str | None = None  # the name for all filters at once, where each has its own tasks
    lower_is_better: set[str] = field(default_factory=set)
    headlines: dict[tuple[str, str], float] = field(default_factory=dict)  # the log's own, by metric and filter
    size: int | None = None  # of the tasks that the log says were run
    variant: str = ""  # names the prompt, where a log tries several
    prompt: str = ""
    setup: str = ""  # equal for the runs that surely belong to one candidate
    arguments: dict[str, str] = field(default_factory=dict)  # of the benchmark; runs that disagree on one are apart
    sampling: dict[str, Any] = field(default_factory=dict)  # in the log's own terms
    base_url: str = ""
    abridged: bool = False  # long tasks were cut short, so `content` does not hold all of them
    lists_only_some: str | None = None  # of its misses; runs with the same value are of the same tasks
    started: str = ""
    identity: str | None = None  # shared by a log's copies and retries
    why_unscored: str = "it holds no scores"
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in ("model", "benchmark", "prompt", "base_url", "started"):
            if not isinstance(getattr(self, name), str):
                raise TypeError(f"its {name} is not text")
        self.model, self.benchmark, self.variant = map(as_name, (self.model, self.benchmark, self.variant))

    @property
    def name(self) -> str:
        return f"{self.model}/{self.variant}" if self.variant else self.model


@dataclass
class Scored:
    """A run, once its metric is chosen."""

    run: EvalRun
    metric: str
    tasks: dict[str, list[LoggedSample]]  # each one's attempts
    recorded: float | None  # the log's own mean

    def score(self, task: str) -> float:
        known = [each.scores[self.metric] for each in self.tasks[task] if self.metric in each.scores]
        return fmean(known) if known else math.nan


def read_json(path: Path) -> Any:
    values = [value for _, value in json_values(path, read_text(path), unique_keys=False)]
    if len(values) > 1:
        raise InputError(f"{path}: expected one JSON value, and found {len(values)}. Keep each log in its own file.")
    return values[0]


def folder_name(path: Path) -> str:
    """The name of the nearest folder above a file that says more than "results"."""
    return next((folder.name for folder in path.absolute().parents if folder.name not in ("results", "")), path.stem)


def number(value: Any) -> float | None:
    """None unless it is finite. Tools write a number as text when JSON does not know its type."""
    try:
        parsed = WORDS[text] if isinstance(value, str) and (text := value.lower()) in TRUTHS else float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return parsed if math.isfinite(parsed) else None


def numbers(values: Mapping[Any, Any]) -> dict[Any, float]:
    """The entries that can be scores."""
    return {name: parsed for name, value in values.items() if (parsed := number(value)) is not None}


def tokens_in(usages: Collection[Mapping[str, Any]], read: str, written: str) -> tuple[float, float]:
    """The totals of the fields with these names. One that is absent is NaN."""

    def total(value: Any) -> float:
        if isinstance(value, list):
            return sum(map(total, value)) if value else math.nan
        return math.nan if (count := number(value)) is None else count

    read_counts, written_counts = ([usage.get(name) for usage in usages] for name in (read, written))
    return total(read_counts), total(written_counts)


def metrics_of(samples: list[LoggedSample]) -> list[str]:
    return list(dict.fromkeys(name for sample in samples for name in sample.scores))


def shown(value: Any) -> str:
    """Any value as text, cut to what a page can show."""
    text = "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= MAX_TEXT else f"{text[: MAX_TEXT - 1]}…"


def settings_in(config: Mapping[str, Any], names: Iterable[str] | None = None) -> dict[str, Any]:
    """Those that are set, of these names or of all. Settings of the connection are left out: they can hold keys."""
    given = {name: config.get(name) for name in names or config if not _CONNECTION.search(name)}
    return {name: value for name, value in given.items() if value is not None}


def labels_from(fields: Mapping[str, Any], reading: Reading) -> dict[str, str]:
    """The group and the cluster, from the task's fields that the user named."""
    named = {"group": reading.group_column, "cluster": reading.cluster_column}
    found = {role: at_path(fields, name) for role, name in named.items() if name}
    return {role: as_name(value) for role, value in found.items() if value is not ABSENT and not is_blank(value)}
