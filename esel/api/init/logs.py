"""Writes a config that looks for something as good as a log's model for less, and the two files that it reads."""

import json
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from esel.api.init.output import ENDPOINT, obstacles, quoted, require_new
from esel.core.calls import BYTES_A_TOKEN, Answer
from esel.core.errors import plural
from esel.core.files import replace_text
from esel.core.inputs.gateways.shapes import BATCH, CHATS, OWN
from esel.core.inputs.traffic import UNREADABLE, LoggedRequest, LogSample, ModelTraffic

DAY, DAYS_A_MONTH = 86400, 30
USUAL_LIMIT = 1024
FEW_SESSIONS = 120  # a quarter are held out, and a verdict needs 30
SLOWER = 1.5  # than the log, a policy may be
PROMPT, UNNAMED = "logged", "current"
KINDS = {BATCH: "OpenAI batch files", CHATS: "conversations", OWN: "esel's own log"}
SENDING = "A run sends these requests, with whatever your users wrote in them, to every model and judge that {} names."
CONFIG = """\
# What is as good as your logged model, for less? Fill in `models` and `judge`, then: esel run THIS_FILE
# {sending}
# Every key is described in esel's docs/config.md.

# A sample of the log's requests, and the replies that they got. Those are not bought again.
tasks: {tasks}{known}

baseline: {name}
objective: cost   # the cheapest policy that is as good as the baseline
tolerance: 0.02   # how far its share of wins, with a tie as a half, may fall below 50%
k: 3              # the most models that it may use
budget: $20       # a hard cap, across restarts
{volume}
{latency}

# Give the logged model's address, and add the cheaper ones to try. A price is for a million tokens.
models:
  {name}:
    backend: openai
    model: {name}
    base_url: "http://127.0.0.1:8000/v1"
    # api_key_env: MY_KEY
    {price}
  # cheaper: {{backend: openai, model: name, base_url: "https://api.example.com/v1", api_key_env: MY_KEY}}
  # local: {{backend: vllm, model: org/name, gpus: 1, price: {{gpu_hour: 3}}}}

# Each request goes as it was logged, and nothing is added to it.
prompts:
  {prompt}: {{{parts}}}

# For a request that sets no limit of its own, also when it is served. A model that thinks first needs far more.
sampling: {{max_tokens: {limit}}}

# It compares each reply with the baseline's. Name a strong model, and its price unless esel knows it.
judge: {judge}, input: messages.transcript, sampling: {{max_tokens: 1024}}}}
"""


def are_labels(sample: LogSample) -> bool:
    """Conversations whose replies are a few short labels have an answer key, and need no judge."""
    replies = {each.reply or "" for each in sample.requests}
    is_few = 1 < len(replies) <= min(20, len(sample.requests) / 3)
    return sample.shape == CHATS and is_few and all(len(reply.split()) <= 3 for reply in replies)


def write_for_log(sample: LogSample, out: Path) -> dict[str, Any]:
    tasks_file, known_file = (out.with_suffix(f".{kind}.jsonl") for kind in ("tasks", "known"))
    require_new(tasks_file, known_file)
    model, requests = sample.model or sample.baseline or sample.most_used, sample.requests
    name = model or UNNAMED
    answers = {each.id: each.answer for each in requests if each.answer and each.model == model and not each.prompted}
    traffic = [each for key, each in sample.models.items() if sample.model in (None, key)]
    volume, seconds = _volume(traffic), [each.seconds for each in answers.values() if each.seconds]
    parts = ["messages", *(key for key in ("tools", "settings") if any(key in each.task for each in requests))]
    price = _price(list(answers.values()))
    text = CONFIG.format(
        sending=SENDING.format("this file"),
        tasks=quoted(tasks_file.name),
        known=f"\nknown: {quoted(known_file.name)}" if answers else "",
        name=quoted(name),
        volume=f"volume: {volume}   # requests a month, by the log"
        if volume
        else "# volume: 100000  # requests a month. The log has no dates, or spans less than a day.",
        latency=_latency(seconds),
        price=f"price: {{input: {price[0]}, output: {price[1]}}}   # from the logged costs"
        if price
        else "# price: {input: 2.5, output: 10}   # unless esel knows it",
        prompt=PROMPT,
        parts=", ".join(f"{part}: {part}" for part in parts),
        limit=_limit(list(answers.values())),
        judge=ENDPOINT[:-1],
    )
    replace_text(tasks_file, "".join(map(_line, (each.task for each in requests))))
    if answers:
        rows = (_known_row(f"{name}/{PROMPT}", task, answer) for task, answer in answers.items())
        replace_text(known_file, "".join(map(_line, rows)))
    replace_text(out, text, private=False)
    unpriced: dict[str, object] = {"budget": 1000, "costs": {f"{name}/{PROMPT}": 1}}  # prices come with the editing
    total = sum(each.count for each in traffic)
    return {
        "out": str(out),
        "tasks": len(requests),
        "fields": {part: part for part in ("id", "cluster", *parts)},
        "left_out": [],
        "warnings": [*_doubts(sample, len(answers)), *obstacles(out, unpriced)],
        "notes": list(_notes(sample, name, total, len(answers), out)),
        "log": {
            "kind": sample.shape,
            "requests": total,
            "baseline": name,
            "known": len(answers),
            "volume": volume,
            "models": {key or UNNAMED: each.count for key, each in sample.models.items()},
            "left_out": dict(+sample.left_out),
            "files": [str(tasks_file), *([str(known_file)] if answers else [])],
        },
    }


def _line(row: dict[str, Any]) -> str:
    return json.dumps(row, ensure_ascii=False) + "\n"


def _known_row(candidate: str, task: str, answer: Answer) -> dict[str, Any]:
    keys = ("tool_calls", "truncated", "input_tokens", "output_tokens", "cost", "seconds")
    row = {"answer": answer.text} | {key: getattr(answer, key) for key in keys}
    return {"candidate": candidate, "task": task} | {key: value for key, value in row.items() if value}


def _volume(traffic: Sequence[ModelTraffic]) -> int | None:
    """Less than a day says too little about a month."""
    times = [time for each in traffic for time in (each.first, each.last) if time]
    if not times or (days := (max(times) - min(times)) / DAY) < 0.9:
        return None
    return max(1, round(float(f"{sum(each.count for each in traffic) * DAYS_A_MONTH / days:.3g}")))


def _latency(seconds: Sequence[float]) -> str:
    """So that what is cheaper is not also much slower."""
    if len(seconds) < 2:
        return "# max_latency: 3s # 95% of requests must stay within this"
    today = statistics.quantiles(seconds, n=20, method="inclusive")[-1]
    limit = math.ceil(SLOWER * today)
    return (
        f"max_latency: {limit}s   # 95% of requests must stay within this. In the log, they stay within {today:.3g}s."
    )


def _limit(answers: Sequence[Answer]) -> int:
    """A power of two, with room for twice the longest logged reply."""
    lengths = (
        each.output_tokens or len((each.as_text or "").encode(errors="replace")) / BYTES_A_TOKEN for each in answers
    )
    return 1 << math.ceil(math.log2(max(USUAL_LIMIT, 2 * max(lengths, default=0))))


def _price(answers: Sequence[Answer]) -> tuple[float, float] | None:
    """Only one that explains every logged cost. Discounts would make it too low for the cap to rest on."""
    import numpy as np

    rows = np.array([(each.input_tokens, each.output_tokens, 1e6 * each.cost) for each in answers if each.cost])
    if len(rows) < 3:
        return None
    price, _, rank, _ = np.linalg.lstsq(rows[:, :2], rows[:, 2])
    if rank < 2 or price.min() < 0 or not np.allclose(rows[:, :2] @ price, rows[:, 2], rtol=0.005):
        return None
    return round(float(price[0]), 4), round(float(price[1]), 4)


def _notes(sample: LogSample, name: str, total: int, known: int, out: Path) -> Iterator[str]:
    count, kind = len(sample.requests), KINDS.get(sample.shape, f"a {sample.shape} log")
    share = plural(total, "request") if count == total else f"{count:,} of {total:,} requests"
    yield f"Wrote {out} for {share}, from {kind}."
    if sample.omissions:
        yield f"Left out: {sample.omissions}."
    yield f"The baseline is {name}." + (f" Its {known:,} logged replies cost nothing to use." if known else "")
    if len(sample.models) > 1 and not sample.baseline:
        by_use = sorted(sample.models.items(), key=lambda each: -each[1].count)
        listed = ", ".join(f"{key or 'no name'} ({each.count:,})" for key, each in by_use[:5])
        rule = "the baseline is the one that answered most" if sample.model is None else "only the baseline's are used"
        yield f"The log has requests to {listed}, and {rule}. --model picks another than the most used."
    yield SENDING.format(out)
    yield "Fill in its models and its judge, and start it with esel run."


def _doubts(sample: LogSample, known: int) -> Iterator[str]:
    requests: Sequence[LoggedRequest] = sample.requests
    if sample.left_out[UNREADABLE]:
        yield f"The result will say nothing of the requests that cannot be sent again. The first: {sample.fault}."
    if lacking := len(requests) - known:
        yield f"The log has no reply of the baseline's to {plural(lacking, 'request')}, so a run may ask it those."
    if any("fields" in each.task for each in requests):
        yield "Some requests have `fields`, which only the served prompts can put into words. Copy those prompts in."
    if (sessions := len({each.task["cluster"] for each in requests})) < FEW_SESSIONS:
        yield f"With only {plural(sessions, 'conversation')}, the held-out check is unlikely to confirm a policy."
