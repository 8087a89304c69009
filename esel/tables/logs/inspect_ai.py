"""Inspect AI's logs: `.eval` archives, and JSON."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from esel.core.errors import InputError, describe
from esel.core.hashing import digest
from esel.core.inputs.conversations import text_in
from esel.core.inputs.records import as_name
from esel.tables.layout import Reading
from esel.tables.logs.archive import Archive
from esel.tables.logs.run import (
    EvalRun,
    LoggedSample,
    labels_from,
    metrics_of,
    number,
    numbers,
    read_json,
    settings_in,
    shown,
    tokens_in,
)

GRADES = {"C": 1.0, "P": 0.5, "I": 0.0, "N": 0.0}  # N is no answer
HEADERS = ("header.json", "_journal/start.json")  # a run that never finished has only the second
INDEXES = ("logs.json", "listing.json")
WHOLE_SAMPLES_BYTES = 64 << 20  # past this they are mostly transcripts, and the summaries hold the scores too
OPENING_CHARACTERS = 900  # of a task's text, which a summary shortens
_SAMPLE = re.compile(r"samples/.*_epoch_\d+(\.json|/sample\.json)", re.DOTALL)


def read_archive(path: Path, reading: Reading) -> list[EvalRun]:
    with path.open("rb") as file:
        archive = Archive(path, file)

        def load(name: str) -> Any:
            content = archive.read(name)
            try:
                return json.loads(content)
            except ValueError as error:
                raise InputError(f"{path}: the member {name} is not valid JSON ({describe(error)}).") from None

        if not (header := next((name for name in HEADERS if name in archive.sizes), None)):
            raise InputError(f"{path}: this zip archive is not an Inspect log: it has no header.json. Unpack it.")
        names = [name for name in archive.sizes if _SAMPLE.fullmatch(name)]
        whole = names and sum(archive.sizes[name] for name in names) <= WHOLE_SAMPLES_BYTES
        abridged = not whole and "summaries.json" in archive.sizes
        run = _run(path, load(header), load("summaries.json") if abridged else map(load, names), reading)
        return [replace(run, abridged=abridged)]


def read_log(path: Path, reading: Reading) -> list[EvalRun]:
    log = read_json(path)
    return [_run(path, log, log.get("samples") or (), reading)]


def _run(path: Path, log: dict[str, Any], records: Iterable[dict[str, Any]], reading: Reading) -> EvalRun:
    spec, results = log["eval"], log.get("results") or {}
    # A sample that was run again is logged again, and the later record stands.
    attempts = {(record["id"], record.get("epoch")): _sample(record, reading) for record in records}
    samples = [attempts[key] for key in sorted(attempts, key=lambda key: (isinstance(key[0], str), key))]
    sampling = settings_in((spec.get("model_generate_config") or {}) | ((log.get("plan") or {}).get("config") or {}))
    arguments = (spec.get("task_args") or {}) | (spec.get("solver_args") or {}) | sampling
    run = EvalRun(
        path,
        spec["model"],
        spec["task"].rpartition("/")[2],  # a task's package is named only if it was installed
        samples,
        metrics_of(samples),
        size=len(spec["dataset"].get("sample_ids") or ()) or None,
        setup=digest([spec.get(key) for key in ("model_generate_config", "model_args", "model_base_url", "solver")]),
        arguments={name: shown(value) for name, value in arguments.items()},
        sampling=sampling,
        base_url=spec.get("model_base_url") or "",
        started=spec.get("created", ""),
        identity=shown(spec.get("task_id")) or None,
    )
    run.why_unscored = (
        "it holds no scores. Grade it with `inspect score`"
        if samples
        else "it holds no samples. Run the task again without --no-log-samples"
    )
    for score in reversed(results.get("scores") or ()):
        name = score["name"] if score["name"] in run.metrics else f"{score.get('scorer')}.{score['name']}"
        for mean in ("mean", "accuracy"):
            if (value := number((score.get("metrics", {}).get(mean) or {}).get("value"))) is not None:
                run.headlines[name, ""] = value
    if (status := log.get("status", "started")) != "success":
        run.notes.append(f"{path}: this run did not finish (its status is {status!r}). What it holds was read.")
        run.why_unscored = f"it holds no scores, and its status is {status!r}"
    return run


def _sample(record: dict[str, Any], reading: Reading) -> LoggedSample:
    scores: dict[str, float] = {}
    answers, unread = {}, {}
    for scorer, score in (record.get("scores") or {}).items():
        for name, value in _parts(scorer, score.get("value")):
            scores |= numbers({name: GRADES.get(str(value), value)})
            if name not in scores and isinstance(value, str | list) and str(value).lower() not in ("", "nan"):
                unread[name] = shown(value)
            if score.get("answer"):
                answers[name] = shown(score["answer"])
    turns = [{"content": record["input"]}] if isinstance(record["input"], str) else record["input"]
    question = "\n\n".join(text_in(turn["content"]) for turn in turns if turn.get("role") != "system")
    output, target = record.get("output") or {}, record.get("target")
    replies = (text_in(choice["message"]["content"]) for choice in output.get("choices") or ())
    costs = [number(usage.get("total_cost")) for usage in (record.get("model_usage") or {}).values()]
    words = " ".join(question.split())
    return LoggedSample(
        as_name(record["id"]),
        {} if record.get("invalidation") else scores,
        digest([words, sorted(record.get("choices") or ())]),
        digest(words[:OPENING_CHARACTERS]),
        question=shown("\n".join([question, *(record.get("choices") or ())])),
        gold=shown(" | ".join(target) if isinstance(target, list) else target),
        reply=shown(output.get("completion") or next(replies, "") or next(iter(answers.values()), "")),
        answers=answers,
        unread=unread,
        cost=sum(filter(None, costs)) if costs and None not in costs else None,
        tokens=tokens_in((record.get("model_usage") or {}).values(), "input_tokens", "output_tokens"),
        labels=labels_from(record.get("metadata") or {}, reading),
    )


def _parts(scorer: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        yield from ((f"{scorer}.{key}", inner) for key, inner in value.items())
    else:
        yield scorer, value
