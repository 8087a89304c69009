"""Answers and scores that the user already has, placed in a problem's rows and columns."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from esel.core.calls import BYTES_A_TOKEN, Answer, reply_limit
from esel.core.errors import InputError, plural, suggest
from esel.core.inputs.names import canonical_ids, canonical_name
from esel.live.workloads.candidates import Candidates
from esel.models.pricing import Pricing
from esel.selection.problem import Problem

USUAL_REPLY_TOKENS = 1000


def place_known(
    known: Mapping[tuple[str, str], Answer], problem: Problem, place: str, stale: Collection[tuple[str, str]] = ()
) -> tuple[dict[tuple[int, int], Answer], list[str]]:
    """By row and column, with a note on those that do not fit. `stale` has names and ids to leave out."""
    rows = _places(problem.candidates, {candidate for candidate, _ in known})
    columns = _places([task.id for task in problem.tasks], {task for _, task in known})
    if (problem.pairwise or problem.reference) and any(answer.as_text is None for answer in known.values()):
        raise InputError(f"{place}: a judge compares answers, so every row needs one, and no score.")
    placed: dict[tuple[int, int], Answer] = {}
    notes, strays = [], []
    for (candidate, task), answer in known.items():
        if candidate not in rows or task not in columns:
            strays.append((candidate, task))
        elif placed.setdefault((rows[candidate], columns[task]), answer) != answer:
            raise InputError(f"{place}: {candidate} has two different values on the task {task!r}. Keep one.")
    if strays:
        candidate, task = strays[0]
        absent = f"the task {task!r}" if candidate in rows else f"the candidate {candidate!r}"
        if not placed:
            choices = suggest(task, columns) if candidate in rows else suggest(candidate, rows)
            raise InputError(f"{place}: no row fits this run, which lacks {absent}. {choices}")
        notes.append(f"{len(strays):,} known rows are not for this run, such as {absent}.")
    kept = {
        (row, column): answer
        for (row, column), answer in sorted(placed.items())
        if (problem.candidates[row], problem.tasks[column].id) not in stale
    }
    if len(kept) < len(placed):
        notes.append(
            f"{len(placed) - len(kept):,} known rows are not used, because their model, prompt or task has changed "
            "since this folder first saw them."
        )
    return kept, notes


def price_known(
    known: dict[tuple[int, int], Answer], candidates: Candidates, pricing: Mapping[str, Pricing]
) -> list[str]:
    """Count the tokens of those with no cost or counts, from their prompts and texts. Returns a note on that."""
    unpriced = [
        cell for cell, each in known.items() if each.cost is None and not (each.input_tokens and each.output_tokens)
    ]
    cells = [cell for cell in unpriced if pricing[candidates[cell[0]].model].by_tokens]
    for row, column in cells:
        candidate, answer = candidates[row], known[row, column]
        written = (reply_limit(candidate.sampling) or USUAL_REPLY_TOKENS) // 2
        if (text := answer.as_text) is not None:
            written = math.ceil(len(text.encode(errors="replace")) / BYTES_A_TOKEN)
        read = math.ceil(candidate.rendering.lengths[column] / BYTES_A_TOKEN)
        known[row, column] = replace(answer, input_tokens=read, output_tokens=written)
    note = (
        f"{plural(len(cells), 'known answer')} with no cost will be priced by length, at {BYTES_A_TOKEN} bytes a "
        "token. Recorded costs or token counts would give the real figures."
    )
    return [note] if cells else []


def _places(names: Sequence[str], spellings: Collection[str]) -> dict[str, int]:
    """Each name's place, also under any of these other ways to write it."""
    canonical = {name: place for place, name in enumerate(canonical_ids(names) if spellings else ())}
    others = {each: canonical[name] for each in spellings if (name := canonical_name(each)) in canonical}
    return others | {name: place for place, name in enumerate(names)}
