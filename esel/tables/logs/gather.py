"""Makes candidates and cells of runs: which runs count, which score to take, and what to say of it."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from esel.core.errors import InputError, some, suggest
from esel.tables.layout import Reading
from esel.tables.listing import Listing
from esel.tables.logs.matching import candidates_of, grouped, match_tasks
from esel.tables.logs.run import MAX_ANSWER, EvalRun, LoggedSample, Scored
from esel.tables.table import Texts

MAX_DIFFERENCES = 5


def gather(runs: list[EvalRun], reading: Reading) -> tuple[list[Listing], Texts, list[str]]:
    """The cells, the texts, and notes on every choice that was made."""
    notes: list[str] = []
    runs = _usable(runs, notes)
    _add_unlisted(runs, notes)
    notes += [note for run in runs for note in run.notes]
    scored: list[Scored] = []
    choices = defaultdict(list)
    for benchmark, own in grouped(runs, lambda run: run.benchmark).items():
        metric, filter_name, choice = _measure(own, reading)
        choices[choice].append(benchmark)
        parts = [_scored(run, metric, filter_name) for run in own]
        match_tasks(parts, notes)
        scored += parts
    notes[:0] = [f"{some(names)}: {choice}" if any(names) else choice for choice, names in choices.items()]
    notes += _remarks(scored)
    texts = Texts()
    candidates = candidates_of(scored, [] if reading.merge_runs else notes)
    listings = [_listing(name, part, texts) for name, parts in candidates.items() for part in parts]
    texts.calls.update({name: _call([part.run for part in parts]) for name, parts in candidates.items()})
    for role in ("group", "cluster"):
        named = getattr(reading, f"{role}_column")
        if named and not any(role in sample.labels for run in runs for sample in run.samples):
            raise InputError(f"--{role}-column: no task in {runs[0].path} has a field {named!r}.")
    return listings, texts, notes


def _usable(runs: list[EvalRun], notes: list[str]) -> list[EvalRun]:
    """Those with scores, oldest first. A retry holds what the run before it finished, and replaces it."""
    for run in runs:
        for metric in () if run.metrics else [name for sample in run.samples for name in sample.unread][:1]:
            _check_scale(run, metric)
    if not any(run.metrics for run in runs):
        raise InputError(f"{runs[0].path}: {runs[0].why_unscored}.")
    for run in runs:
        if not run.metrics:
            notes.append(f"Left out {f'{run.name} in ' if run.model else ''}{run.path}: {run.why_unscored}.")
    runs = sorted((run for run in runs if run.metrics), key=lambda run: run.started)
    latest = {run.identity: run for run in sorted(runs, key=lambda run: (run.started, len(run.metrics)))}
    for run in runs:
        if run.identity and latest[run.identity] is not run:
            notes.append(f"Left out {run.path}: {latest[run.identity].path} is a retry or a copy of it.")
    return [run for run in runs if not run.identity or latest[run.identity] is run]


def _check_scale(run: EvalRun, metric: str) -> None:
    """One value that cannot be read means that those that can may have another meaning, as C has among A to E."""
    if values := sorted({sample.unread[metric][:40] for sample in run.samples if metric in sample.unread}):
        raise InputError(
            f"{run.path}: the metric {metric} has values on a scale that esel does not know: {some(values, 8)}. "
            "Score it as numbers, or pick another with --metric."
        )


def _add_unlisted(runs: list[EvalRun], notes: list[str]) -> None:
    """A log that need not list its misses has missed every task that only the others list."""
    if not (partial := [run for run in runs if run.lists_only_some is not None]):
        return
    if len(splits := sorted({str(run.lists_only_some) for run in partial} - {""})) > 1:
        raise InputError(f"{partial[0].path}: these submissions are to different splits ({some(splits)}). Give one.")
    tasks = {sample.id for run in runs if run.metrics == partial[0].metrics for sample in run.samples}
    for run in partial:
        unlisted = sorted(tasks - {sample.id for sample in run.samples})
        run.samples += [LoggedSample(task, dict.fromkeys(run.metrics, 0.0)) for task in unlisted]
    notes.append(
        "A submission misses every task that it does not list as resolved. Tasks that no file names are not in the "
        f"table, so shares are of the {len(tasks):,} that are named."
    )


def _measure(runs: list[EvalRun], reading: Reading) -> tuple[str, str, str]:
    """One metric and one filter for all runs of a benchmark, and a sentence that says which."""
    metric, metrics = _pick("metric", reading.metric, [(run, run.metrics) for run in runs])
    if not (reading.metric or runs[0].has_default or len(metrics) == 1):
        raise InputError(f"{runs[0].path}: which metric is the score? Pick one with --metric: {some(metrics, 25)}.")
    if not reading.lower_is_better and (run := next((run for run in runs if metric in run.lower_is_better), None)):
        raise InputError(f"{run.path}: the log says that a lower {metric} is better. Add --lower-is-better.")
    said = f"Took the metric {metric}{_others('metric', metric, metrics)}"
    offered = [(run, [*run.filters, *filter(None, [run.pooled_filter])]) for run in runs if run.filters]
    if not offered:
        if reading.filter:
            raise InputError(f"--filter: {runs[0].path} has no filters. Leave the flag out.")
        return metric, "", f"{said}."
    # Among several benchmarks, one that leaves no choice need not be named in the flag.
    wanted = reading.filter if any(names != ["none"] for _, names in offered) else None
    name, names = _pick("filter", wanted, offered)
    if any(len(run.filters) > 1 for run in runs):
        said += f" and the {'split' if runs[0].pooled_filter else 'filter'} {name}{_others('filter', name, names)}"
    return metric, name, f"{said}."


def _others(flag: str, taken: str, names: list[str]) -> str:
    return f" (--{flag} also offers {some([name for name in names if name != taken], 8)})" if len(names) > 1 else ""


def _pick(flag: str, wanted: str | None, offered: Sequence[tuple[EvalRun, list[str]]]) -> tuple[str, list[str]]:
    """The first of the wanted names that every run has; and all that they have in common."""
    first, names = offered[0]
    asked = [] if wanted is None else [wanted, *(name.strip() for name in wanted.split(","))]
    for run, own in offered:
        if wanted and not set(asked) & set(own):
            raise InputError(f"{run.path}: there is no {flag} {wanted!r}. {suggest(wanted, own)}")
        names = [name for name in names if name in own]
        if not (set(names) & set(asked or names)):
            raise InputError(
                f"{run.path} has the {flag}s {some(own)}, and {first.path} has {some(offered[0][1])}. Runs of one "
                f"benchmark can only be compared on a {flag} that they share. If theirs and their task ids mean the "
                "same, run esel convert on each, and give the tables together."
            )
    return next(name for name in asked or names if name in names), names


def _scored(run: EvalRun, metric: str, filter_name: str) -> Scored:
    _check_scale(run, metric)
    pooled = not run.filters or filter_name == run.pooled_filter
    samples = [sample for sample in run.samples if pooled or sample.filter == filter_name]
    return Scored(run, metric, grouped(samples, lambda sample: sample.id), run.headlines.get((metric, filter_name)))


def _remarks(scored: list[Scored]) -> Iterator[str]:
    """On errors, and on runs whose cells are not what the log itself sums up."""
    unscored: Counter[str] = Counter()
    for part in scored:
        unscored[part.run.name] += sum(part.metric not in each.scores for own in part.tasks.values() for each in own)
    if counts := [f"{count:,} of {name}" for name, count in (+unscored).most_common()]:
        yield f"Attempts with an error or no score are unknown, not misses: {some(counts)}."
    differences = [text for part in scored if (text := _difference(part))]
    yield from differences[:MAX_DIFFERENCES]
    if len(differences) > MAX_DIFFERENCES:
        yield f"Of the other runs, {len(differences) - MAX_DIFFERENCES:,} also differ from their own totals."


def _difference(part: Scored) -> str | None:
    run, known, facts = part.run, [score for score in map(part.score, part.tasks) if not math.isnan(score)], []
    if run.size is not None and len(part.tasks) < run.size:
        facts.append(f"only {len(part.tasks):,} of the {run.size:,} tasks that were run are there")
    if known and part.recorded is not None and not math.isclose(fmean(known), part.recorded, abs_tol=1e-6):
        facts.append(
            f"the mean {part.metric} of the cells is {fmean(known):.4g}, and the log records {part.recorded:.4g}"
        )
    return f"{run.path}: for {run.name}, {'; '.join(facts)}." if facts else None


def _call(runs: list[EvalRun]) -> dict[str, Any]:
    """How a candidate was called, as far as its runs agree. An address loses the parts that can hold a key."""
    first, *others = runs
    sampling = {
        name: value for name, value in first.sampling.items() if all(run.sampling.get(name) == value for run in others)
    }
    address = re.sub(r"(?<=//)[^/]*@|[?#].*", "", first.base_url)
    return {
        "model": first.model,
        "prompt": {"user": first.prompt} if first.prompt else None,
        "sampling": sampling or None,
        "base_url": address if address and all(run.base_url == first.base_url for run in others) else None,
    }


def _listing(name: str, part: Scored, texts: Texts) -> Listing:
    run, firsts = part.run, [attempts[0] for attempts in part.tasks.values()]
    for task, sample in zip(part.tasks, firsts, strict=True):
        for kept, text in ((texts.questions, sample.question), (texts.golds, sample.gold)):
            if text:
                kept.setdefault(task, text)
        if sample.reply:
            texts.replies[name, task] = sample.reply
        if (answer := _answer(sample, part.metric)) is not None:
            texts.answers[name, task] = answer
    places = [(column, trial) for column, own in enumerate(part.tasks.values()) for trial in range(len(own))]
    columns, trials = np.array(places, dtype=np.intp).reshape(-1, 2).T
    samples = [sample for attempts in part.tasks.values() for sample in attempts]
    scores = np.array([sample.scores.get(part.metric, np.nan) for sample in samples])
    listing = Listing([name], list(part.tasks), np.zeros(1, np.intp), columns, scores, lambda index: str(run.path))
    listing.trials = trials if trials.any() else None
    listing.answers = np.array([_answer(sample, part.metric) for sample in samples], dtype=object)
    if any(sample.cost is not None for sample in samples):
        listing.costs = np.array([sample.cost for sample in samples], dtype=np.float64)
    if not np.isnan(tokens := np.array([sample.tokens for sample in samples]).reshape(-1, 2)).all():
        listing.input_tokens, listing.output_tokens = tokens.T
    for role, default in (("group", run.benchmark), ("cluster", "")):
        listing.labels[role] = [sample.labels.get(role, default) for sample in firsts]
    listing.labels["content"] = [sample.content for sample in firsts]
    return listing


def _answer(sample: LoggedSample, metric: str) -> str | None:
    answer = sample.answers.get(metric, sample.reply).strip()
    return answer if (answer or metric in sample.answers) and len(answer) <= MAX_ANSWER else None
