"""Writes a first config for a task file or a log, and checks it as a run would."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from esel.api.init.fields import Guess, guess_parts
from esel.api.init.keys import USUAL_LETTERS
from esel.api.init.logs import are_labels, write_for_log
from esel.api.init.output import ENDPOINT, obstacles, quoted, require_new
from esel.api.init.templates import printed, user_template, variable_for
from esel.core.errors import InputError, plural
from esel.core.files import replace_text
from esel.core.inputs.delimited import all_rows
from esel.core.inputs.records import Record, as_name, read_records
from esel.core.inputs.text import known_encoding, read_text
from esel.core.inputs.traffic import is_log, sample_model

ASKS = {
    "letter": "the letter of the right option",
    "option": "the letter of the right option",
    "index": "the number of the right option",
    "number": "the number",
    "math": "the final answer in \\boxed{}",
    "label": "the right one of the given answers",
    "short": "a few words",
    "code": "the complete Python code, in one code block",
    "json": "the answer as JSON",
}
MAX_TOKENS = {"short": 128, "math": 1024, "code": 1024}
EXAMPLES = 3
_LETTERED = re.compile(r"(?s)\bA[).:].*\bB[).:]|\(a\).*\(b\)")
GRADERS = {
    "letter": ("multiple-choice", "it gives the right letter"),
    "option": ("multiple-choice", "it gives the right option's letter"),
    "index": ("numeric", "it gives the right option's number"),
    "number": ("numeric", "its final number is the right one"),
    "math": ("math", "its final expression equals the right one"),
    "label": ("regex", "the first of these answers that it gives, after any 'Answer:', is the right one"),
    "short": ("contains", "it contains a right answer"),
    "json": ("json", "its JSON equals the right one"),
    "calls": ("json", "it makes the right tool calls"),
}
SAMPLE_SIZE = 1000
CONFIG = """\
# A starter config, from guesses about your tasks. Check it, then: esel run THIS_FILE
# Every key is described in esel's docs/config.md.

# Paths are relative to this file. The tasks have these fields: {names}
tasks: {tasks}{reading}

# id names a task. Tasks of one cluster, such as translations, are held out together. Results are broken down by group.
{fields}

# accuracy asks for the most accurate policy that can be served. cost asks for the cheapest that is nearly as good
# as `baseline`, and needs the models' prices. coverage is only for where a checker picks among the answers.
objective: accuracy
# baseline: tiny/bare   # the candidate that you run today
k: 2            # the most candidates that you will ship
budget: 500     # a hard cap on calls, across restarts: a count, or a share of the full grid such as 10%
holdout: 0.25   # the share of tasks kept for checking the result

# The candidates are models x prompts. This model is only for a first try: it runs on a CPU, and needs esel[cpu].
models:
  tiny: {{backend: transformers, model: HuggingFaceTB/SmolLM2-135M-Instruct}}
  # hosted: {{backend: openai, model: name, base_url: "https://api.example.com/v1", api_key_env: MY_KEY}}
  # local: {{backend: vllm, model: org/name, gpus: 1}}

# Jinja templates over a task's fields. Candidates that differ more have more to add to each other.{left_out}
prompts:
{prompts}

# Sent to the backend as it is. A model that thinks first needs far more tokens.
sampling: {{temperature: 0, max_tokens: {max_tokens}}}

{feedback}
"""


def write_starter(
    paths: Sequence[Path],
    out: Path,
    encoding: str | None = None,
    *,
    size: int | None = None,
    model: str | None = None,
    as_tasks: bool = False,
) -> dict[str, Any]:
    """Returns what was guessed, and what would still stop a run. `size` and `model` are for logs."""
    if out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError("--out: give a file name that ends in .yaml.")
    require_new(out)
    if size is not None and size < 1:
        raise InputError("--sample: give a number of requests above 0.")
    is_asked_for = bool(size or model)
    if as_tasks and is_asked_for:
        raise InputError("--sample and --model are for logs, so they do not go with --tasks.")
    if is_asked_for or (not (as_tasks or encoding) and any(map(is_log, paths))):
        sample = sample_model(paths, size or SAMPLE_SIZE, model)
        if is_asked_for or not are_labels(sample):
            return write_for_log(sample, out)
    return _write_for_tasks(paths, out, encoding)


def _write_for_tasks(paths: Sequence[Path], out: Path, encoding: str | None) -> dict[str, Any]:
    try:
        encoding = encoding and known_encoding(encoding)
    except ValueError as error:
        raise InputError(f"--encoding: {error}.") from None
    columns = _missing_header(paths[0], encoding)
    records = [record for path in paths for record in read_records(path, encoding, columns)]
    guess = guess_parts(records)
    files = [quoted(_seen_from(out.resolve().parent, path)) for path in paths]
    text = CONFIG.format(
        names=", ".join(map(quoted, guess.names[:30])),
        tasks=files[0] if len(files) == 1 else f"[{', '.join(files)}]",
        reading=(f"\nencoding: {quoted(encoding)}" if encoding else "")
        + (f"\ncolumns: {quoted(columns)}   # the file has no header row" if columns else ""),
        fields=_fields(guess),
        left_out=f"\n# These fields are left out: {', '.join(map(quoted, guess.left_out))}" if guess.left_out else "",
        prompts=_prompts(guess),
        max_tokens=MAX_TOKENS.get(guess.answers or "", 512),
        feedback=_feedback(guess),
    )
    replace_text(out, text, private=False)
    warnings = [] if guess.answers in (*ASKS, "calls") else [f"These tasks need a judge. Name its model in {out}."]
    warnings += [*_doubts(guess, records), *obstacles(out, {})]
    parts = ", ".join(f"{part} is {name!r}" for part, name in guess.parts.items())
    return {
        "out": str(out),
        "tasks": len(records),
        "fields": guess.parts,
        "left_out": guess.left_out,
        "warnings": warnings,
        "notes": [
            f"Wrote {out} for {len(records):,} tasks: {parts}.",
            "Check those guesses, put in your own models and prompts, and start it with esel run.",
        ],
    }


def _missing_header(path: Path, encoding: str | None) -> list[str]:
    """The columns of a CSV file in MMLU's layout, whose first row ends in a key as the others do."""
    if path.suffix.lower() not in (".csv", ".tsv"):
        return []
    rows = [[cell.strip() for cell in cells] for _, cells in all_rows(path, read_text(path, encoding))]
    rows = [row for row in rows if 2 * sum(map(bool, row)) > sum(map(bool, rows[-1]))]  # without any title
    if len(rows) < 2:
        return []
    (first, *others), filled = rows, [place for place, cell in enumerate(rows[0]) if cell]

    def holds(pattern: str, place: int) -> bool:
        fitting = [bool(re.fullmatch(pattern, row[place])) for row in rows if place < len(row)]
        return fitting[0] and 2 * sum(fitting[1:]) > len(others)

    if len(first[filled[0]].split()) < 3 and not holds("[A-J]", filled[-1]):
        return []
    if 3 < len(filled) <= USUAL_LETTERS + 2 and holds("[A-J]", filled[-1]):
        names = dict(zip(filled, ["question", *ascii_uppercase[: len(filled) - 2], "answer"], strict=True))
        return [names.get(place, "") for place in range(len(first))]
    if any(holds(r"[A-J]|-?[\d.,]+", place) for place in filled[1:]):
        raise InputError(f"{path}: the header row is missing: the first row is a task. Add a row of column names.")
    return []


def _doubts(guess: Guess, records: Sequence[Record]) -> Iterator[str]:
    """Whatever could make the prompts incomplete or the grades wrong."""
    yield from guess.doubts
    if guess.coding and guess.coding.shows_all_tests:
        yield "The prompts show a test, to name the function. Some tasks have no other, so a reply could just echo it."
    if guess.unexplained:
        yield (
            f"The prompts leave out {', '.join(map(repr, guess.unexplained))}. If a question needs one of these "
            "fields, add it to them."
        )
    if not (keys := guess.keys):
        return
    gold = guess.parts["gold"]
    if keys.doubt:
        yield keys.doubt
    if keys.strays:
        strays = [f"{as_name(records[task].get(gold))!r:.60} at {records[task].place}" for task in keys.strays]
        more = f"; and {len(strays) - EXAMPLES:,} more" if len(strays) > EXAMPLES else ""
        named = "; ".join(strays[:EXAMPLES]) + more
        yield f"The grader was chosen for most keys in {gold!r}, which leaves {plural(len(strays), 'stray')}: {named}."
    asked = [str(record.get(guess.parts.get("question") or guess.parts["messages"])) for record in records]
    if keys.kind == "letter" and not guess.options and 2 * sum(map(bool, map(_LETTERED.search, asked))) < len(asked):
        yield f"The keys in {gold!r} are letters, but no options were found for the prompts to show. Add them."
    classes = {as_name(record.get(gold)) for record in records}
    if keys.kind == "number" and classes <= set("01234") and len(records) >= 3 * len(classes):
        yield f"The keys in {gold!r} look like numbers of classes or options. Say in the prompts what each stands for."


def _seen_from(folder: Path, path: Path) -> str:
    relative = os.path.relpath(path.resolve(), folder)
    return str(path) if path.is_absolute() and relative.startswith("..") else relative


def _fields(guess: Guess) -> str:
    parts = {part: guess.parts[part] for part in ("id", "cluster", "group") if part in guess.parts}
    if guess.id_needs_group:
        parts = {
            "cluster": parts["id"],
            **parts,
            "id": f"{printed(guess, parts['group'])}-{printed(guess, parts['id'])}",
        }
    elif guess.id_holds_group:
        parts.setdefault(
            "cluster",
            f"{{{{ {variable_for(guess, parts['id'])}[{variable_for(guess, parts['group'])}|string|length:] }}}}",
        )
    lines = [
        f"  {part}: {quoted(parts[part])}" if part in parts else f"  # {part}: {example}"
        for part, example in (("id", "question_id"), ("cluster", "source_id"), ("group", "subject"))
    ]
    return "\n".join(["fields:" if parts else "# fields:", *lines])


def _prompts(guess: Guess) -> str:
    several = guess.keys and guess.keys.settings.get("select_all")
    if guess.answers == "calls":
        styles = {"eager": "Call a tool whenever one fits.", "careful": "Call a tool only if you have all it needs."}
    elif not (ask := "the letters of all the right options" if several else ASKS.get(guess.answers or "")):
        styles = {"concise": "Be brief and direct.", "thorough": "Be thorough, and explain your reasoning."}
    elif guess.answers == "short":  # a reply that reasons aloud might contain the answer by luck
        styles = {"terse": f"Reply with only {ask}.", "sentence": "Reply with one short sentence."}
    elif guess.answers in ("math", "code", "json"):
        styles = {"terse": f"Reply with only {ask}.", "stepwise": f"Think step by step, then end with {ask}."}
    else:
        styles = {"terse": f"Reply with only {ask}.", "stepwise": f"Think briefly, then end with 'Answer:' and {ask}."}
    conversation = guess.parts.get("messages")
    body = f"    messages: {quoted(conversation)}" if conversation else f"    user: {quoted(user_template(guess))}"
    body += f"\n    tools: {quoted(guess.parts['tools'])}" if "tools" in guess.parts else ""
    styled = [f"  {name}:\n    system: {quoted(system)}\n{body}" for name, system in styles.items()]
    return "\n".join([f"  bare:\n{body}", *styled])


def _feedback(guess: Guess) -> str:
    shown = quoted(guess.parts.get("messages") or guess.parts["question"])
    judge = f"judge: {ENDPOINT[:-1]}, input: {shown}}}"
    if guess.answers is None:
        return (
            "# No field looks like a right answer, so a judge compares two replies at a time. Name its model here.\n"
            f"{judge}\n"
            "# If there are right answers, use a grader instead:\n"
            "# grader: {type: contains, gold: answers}"
        )
    if guess.coding:
        tests = guess.coding.tests
        return (
            "# A reply is right if its code passes the tests. It runs confined: see docs/graders.md.\n"
            f"grader: {{type: code, tests: {quoted(tests[0] if len(tests) == 1 else list(tests))}}}"
        )
    gold = quoted(guess.parts["gold"])
    if guess.answers == "long":
        return (
            "# The right answers are too long to match as text, so a judge grades the replies. Name its model.\n"
            f"grader: {{type: model, gold: {gold}}}\n{judge}"
        )
    kind, rule = GRADERS[guess.answers]
    more = "".join(
        f", {key}: {'true' if value is True else quoted(value)}" for key, value in _grader_options(guess).items()
    )
    return (
        f"# A reply is right if {rule}. docs/graders.md has other rules.\ngrader: {{type: {kind}, gold: {gold}{more}}}"
    )


def _grader_options(guess: Guess) -> dict[str, Any]:
    assert guess.keys
    found = dict(guess.keys.settings)
    options = guess.options
    if guess.answers == "label":
        labels = "|".join(map(re.escape, sorted(guess.keys.labels, key=len, reverse=True)))
        found["pattern"] = rf"(?is)\A(?:.*answer\W?:)?.*?(?<!\p{{Latin}})({labels})(?!\p{{Latin}})"
    if guess.answers == "option" and options:
        found["options"] = (
            [options.labels] if options.labels else [f"{path}.{options.item}".rstrip(".") for path in options.paths]
        )
    if options and options.shape == "apart":
        found["shuffle"] = True
    if guess.answers == "calls":
        found["calls"] = True
    count = max(map(len, options.texts)) if options and options.texts else 0
    if guess.answers in ("letter", "option") and count > USUAL_LETTERS:
        found["letters"] = ascii_uppercase[:count]
    return found
