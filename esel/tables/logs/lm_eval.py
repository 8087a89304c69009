"""lm-evaluation-harness: the `samples_*.jsonl` of `--log_samples`, and the `results_*.json` beside them."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from esel.core.errors import InputError
from esel.core.hashing import digest
from esel.core.inputs.records import as_name, json_values
from esel.core.inputs.text import read_text
from esel.tables.layout import Reading
from esel.tables.logs.run import EvalRun, LoggedSample, labels_from, metrics_of, numbers, read_json, settings_in, shown

QUESTIONS = ("question", "problem", "query", "prompt", "input", "text")
NOT_METRICS = ("doc_id", "target", "perplexity")  # a sample's `perplexity` is a log-likelihood
NO_MATCH = "[invalid]"
_STAMP = r"(?P<stamp>\d{4}-\d\d-\d\dT[\d.:-]+)"
_SAMPLES = re.compile(rf"samples_(?P<task>.+)_{_STAMP}\.jsonl?")


def is_named_as_samples(path: Path) -> bool:
    return bool(_SAMPLES.fullmatch(path.name))


def samples_beside(results: Path) -> list[Path]:
    """The sample files that were written with these results."""
    stamp = re.search(rf"_{_STAMP}$", results.stem)
    found = ((path, _SAMPLES.fullmatch(path.name)) for path in sorted(results.parent.iterdir()))
    return [path for path, named in found if named and stamp and named["stamp"] == stamp["stamp"]]


def read_results(path: Path, reading: Reading) -> list[EvalRun]:
    """Totals say nothing of single tasks, so this only accounts for those that lack samples."""
    summary = read_json(path)
    tasks = summary.get("configs") or summary["results"]
    logged = {named["task"] for each in samples_beside(path) if (named := _SAMPLES.fullmatch(each.name))}
    if not (tasks or logged):
        raise InputError(f"{path}: these lm-evaluation-harness results name no task.")
    return [
        EvalRun(path, "", task, [], [], why_unscored=f"it has only totals for {task}. Run lm_eval with --log_samples")
        for task in tasks
        if task not in logged
    ]


def read_samples(path: Path, reading: Reading) -> list[EvalRun]:
    named = _SAMPLES.fullmatch(path.name)
    task, stamp = (named["task"], named["stamp"]) if named else ("", "")
    summaries = sorted(path.parent.glob(f"*_{stamp}.json")) if named else []
    summary: Any = next((read_json(each) for each in summaries if not is_named_as_samples(each)), {})
    config = summary.get("configs", {}).get(task, {})
    filters = [shown(each["name"]) for each in config.get("filter_list") or ()] or ["none"]

    samples = []
    seen: Counter[str] = Counter()
    for line, value in json_values(path, read_text(path), unique_keys=False):
        for record in value if isinstance(value, list) else [value]:  # before 0.4.3 a file is one list
            if not (isinstance(record, dict) and {"doc_id", "doc"} <= record.keys()):
                raise InputError(f"{path}, line {line}: this is no lm-evaluation-harness sample: it has no doc_id.")
            sample = _sample(record, reading)
            if not sample.filter:  # older versions write each document once for each filter, unnamed
                place = seen[sample.id]
                sample.filter = filters[place] if place < len(filters) else f"filter-{place + 1}"
                seen[sample.id] += 1
            samples.append(sample)

    lower = {name for name, higher in summary.get("higher_is_better", {}).get(task, {}).items() if higher is False}
    metrics = [name for name in metrics_of(samples) if name not in NOT_METRICS]
    totals = numbers(summary.get("results", {}).get(task, {}))
    fallback = path.resolve().parent.name.replace("__", "/") if named else path.stem
    address = re.search(r"base_url\W+(https?://[^\s,\"]+)", shown((summary.get("config") or {}).get("model_args")))
    run = EvalRun(
        path,
        summary.get("model_name") or fallback,
        task,
        samples,
        sorted(metrics, key=lower.__contains__),
        list(dict.fromkeys(sample.filter for sample in samples)),
        lower_is_better=lower,
        headlines={(metric, name): value for key, value in totals.items() for metric, _, name in [key.partition(",")]},
        size=int(summary.get("n-samples", {}).get(task, {}).get("effective") or 0) or None,
        setup=stamp or str(path),
        sampling=settings_in(config.get("generation_kwargs") or {}),
        base_url=re.sub(r"(/chat)?/completions$", "", address[1]) if address else "",
        started=stamp,
        why_unscored="none of its metrics gives a number for each sample",
    )
    if not summary.get("model_name"):
        run.notes.append(f"{path.parent}: no results file names the model, so it is called {fallback!r}.")
    return [run]


def _sample(record: dict[str, Any], reading: Reading) -> LoggedSample:
    doc, filtered = record["doc"], record.get("filtered_resps") or [None]
    scores = numbers({name: record.get(name) for name in record.get("metrics", record)})
    requests = record.get("arguments") or ()
    requests = [list(each.values()) for each in requests.values()] if isinstance(requests, dict) else requests
    question = next((doc[name] for name in QUESTIONS if isinstance(doc.get(name), str)), None)
    sample = LoggedSample(
        as_name(record["doc_id"]),
        scores,
        digest(doc),
        filter=shown(record.get("filter")),
        question=shown(question or (requests[0][0] if requests else doc)),
        gold=shown(record.get("target")),
        labels=labels_from(doc, reading),
    )
    raw = (record.get("resps") or [[None]])[0][0]
    if isinstance(raw, str):
        sample.reply = shown(raw)
        if isinstance(filtered[0], str):
            sample.answers = dict.fromkeys(scores, "" if filtered[0] == NO_MATCH else filtered[0])
    elif "acc" in scores and len(requests) == len(filtered) > 1:  # the likeliest choice; acc_norm takes another
        best = max(range(len(filtered)), key=lambda choice: float(filtered[choice][0]))
        sample.answers = {"acc": str(requests[best][1]).strip()}
    return sample
