"""Loads an Inspect task, names its samples and reads their scores."""

import math
import os
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from inspect_ai import Task
from inspect_ai._eval.loader import load_tasks
from inspect_ai.dataset import Sample
from inspect_ai.log import EvalSample
from inspect_ai.scorer import CORRECT, INCORRECT, NOANSWER, PARTIAL, Score, value_to_float
from pydantic_core import to_jsonable_python

from esel.core.calls import Messages
from esel.core.errors import InputError, suggest
from esel.core.hashing import digest
from esel.models.inspect_tasks.messages import SampleInfo, TaskInfo, TaskSpec
from esel.models.inspect_tasks.provider import Relay, config_model

WORDS = {CORRECT, INCORRECT, PARTIAL, NOANSWER, "yes", "no", "true", "false"}


def load(spec: TaskSpec) -> tuple[Task, dict[str, Sample]]:
    """With its samples by id. One that has none is named by its content, since a data set may be shuffled."""
    os.chdir(spec.folder)
    if (file := _file(spec)) and not file.is_file():
        raise InputError(f"there is no file {file}.")
    tasks = load_tasks([spec.name], spec.args)
    if len(tasks) != 1:
        found = f"the tasks {', '.join(task.name for task in tasks)}" if tasks else "no task"
        raise InputError(f"{spec.name} has {found}. Name one, as FILE@TASK.")
    (task,) = tasks
    if task.sample_source is not None:
        raise InputError(f"{spec.name} makes its samples as it runs, and esel must know them first.")
    if not task.scorer:
        raise InputError(f"{spec.name} has no scorer, so nothing tells the models apart.")
    for role, models in (task.model_roles or {}).items():
        for model in models if isinstance(models, list) else [models]:
            if isinstance(model.api, Relay) and role not in spec.aliases:
                config_model(model.name)
    samples: dict[str, Sample] = {}
    repeats = Counter[str]()
    for sample in task.dataset:
        name = digest(messages_of(sample))[:16] if sample.id is None else str(sample.id)
        repeats[name] += 1
        if repeats[name] > 1 and sample.id is not None:
            raise InputError(f"two samples of {spec.name} have the id {name!r}. Give each its own.")
        name = name if repeats[name] == 1 else f"{name}-{repeats[name]}"
        samples[name] = sample.model_copy(update={"id": name}) if sample.id is None else sample
    return task, samples


def _file(spec: TaskSpec) -> Path | None:
    name = spec.name.rpartition("@")[0] or spec.name
    return spec.folder / name if name.endswith(".py") else None


def messages_of(sample: Sample) -> Messages:
    if isinstance(sample.input, str):
        return [{"role": "user", "content": sample.input}]
    return [{"role": message.role, "content": message.text} for message in sample.input]


def describe(spec: TaskSpec) -> TaskInfo:
    before = set(sys.modules)
    task, samples = load(spec)
    fingerprint = digest([_code(spec, sys.modules.keys() - before), task.version, spec.args, spec.score])
    return TaskInfo(fingerprint, task.epochs or 1, list(map(_info, samples, samples.values())))


def _code(spec: TaskSpec, imported: set[str]) -> list[str]:
    """The hashes of its file and of what that imports from beside it, or else of its folder in a package."""
    files = {name: Path(file) for name in imported if (file := getattr(sys.modules[name], "__file__", None))}
    if own := _file(spec):
        beside = (file for file in files.values() if file.is_relative_to(own.resolve().parent))
        chosen = {own.resolve(), *(file for file in beside if "site-packages" not in file.parts)}
    else:
        package = spec.name.partition("/")[0]
        chosen = {file for name, file in files.items() if name.partition(".")[0] == package}
    return sorted(digest(file.read_bytes().hex()) for file in chosen if file.is_file())


def _info(name: str, sample: Sample) -> SampleInfo:
    """Shuffling its choices does not make it another sample."""
    targets = [sample.target] if isinstance(sample.target, str) else sample.target
    choices = {chr(ord("A") + place): text for place, text in enumerate(sample.choices or ())}
    targets = [choices.get(each, each) for each in targets]
    parts = {key: getattr(sample, key) for key in ("metadata", "files", "setup", "sandbox")}
    rest = to_jsonable_python(parts, fallback=lambda _: None, bytes_mode="hex")
    if not isinstance(sample.input, str):  # with its images
        rest["input"] = [each.model_dump(mode="json", exclude={"id"}) for each in sample.input]
    fingerprint = digest([messages_of(sample), targets, sorted(choices.values()), rest])
    return SampleInfo(name, messages_of(sample), " | ".join(targets), rest["metadata"] or {}, fingerprint)


def score_of(task: Task, epochs: Sequence[EvalSample], wanted: str | None) -> float | None:
    """From 0 to 1, over all epochs. None if the scorer gave none."""
    values = [_value(sample.scores or {}, wanted) for sample in epochs]
    if any(map(math.isnan, values)):
        return None
    if task.epochs_reducer and len(values) > 1:
        return _number(task.epochs_reducer[0]([Score(value=each) for each in values]).value)
    return math.fsum(values) / len(values)


def _value(scores: Mapping[str, Score], wanted: str | None) -> float:
    values: dict[str, Any] = {}
    for name, score in scores.items():
        values |= score.value if isinstance(score.value, dict) else {name: score.value}
    if not values or all(isinstance(each, float) and math.isnan(each) for each in values.values()):
        return math.nan
    first = next(iter(scores.values())).value
    if wanted is None and isinstance(first, dict) and len(first) > 1:
        raise InputError(f"its scorer gives several values. Name one as score: {', '.join(values)}.")
    if wanted is not None and wanted not in values:
        raise InputError(f"the task has no score {wanted!r}. {suggest(wanted, values)}")
    return _number(values[wanted or next(iter(values))])


def _number(value: Any) -> float:
    if isinstance(value, str) and (value in WORDS or value.lower() in WORDS):
        return value_to_float()(value)
    try:
        number = math.nan if value is None else float(value)
    except (TypeError, ValueError):
        number = math.inf
    if number < 0 or number > 1:
        raise InputError(f"its scorer gave {value!r:.60}, and esel needs C, I, P or N, or a number from 0 to 1.")
    return number
