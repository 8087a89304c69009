"""Stored replies for which a model's context window was too small, and what follows when that window is raised."""

import math

from esel.core.calls import Entry, Failure, Fault, Key
from esel.live.workloads.base import own_rows
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.backends.cuts import SMALLEST_WINDOW, prompt_cut, reply_cut
from esel.models.backends.vllm_options import stated_window
from esel.models.config.models import VllmConfig
from esel.models.config.sources import model_key, pin_of
from esel.store.ledger import Ledger

SET_ASIDE = "/too-long"  # after the source of a reply that is no answer


def _cut_replies(ledger: Ledger, workload: ConfigWorkload) -> dict[Key, tuple[Entry, str]]:
    """Those that an earlier release stored as answers, each with what is wrong."""
    query = "SELECT input FROM answers WHERE source = ? AND served IS NULL AND (truncated OR input_tokens >= ?)"
    found = {}
    for source in workload.candidates.sources:
        for key in (Key(source, asked) for (asked,) in ledger.ask(query, (source, SMALLEST_WINDOW))):
            if (cell := next(workload.candidates.cells_of(key), None)) and (entry := ledger.find(key)):
                candidate, answer = workload.candidates[cell[0]], entry.answer
                backend = workload.roster.models[candidate.model].backend
                reason = reply_cut(answer, candidate.sampling, knows_window=backend == "vllm")
                if backend == "openai" and candidate.rendering.lengths[cell[1]] > 4 * answer.input_tokens:
                    reason = reason or prompt_cut(answer, candidate.request(cell[1]).messages)
                if reason and backend != "transformers":
                    found[key] = entry, reason
    return found


def raised_windows(ledger: Ledger, workload: ConfigWorkload) -> dict[str, int]:
    """How often each model's `max_model_len` has been raised while some request was too long for it."""
    pins, new = ledger.pins("window"), {}
    cut = (
        _cut_replies(ledger, workload)
        if any(each.backend == "vllm" for each in workload.roster.models.values())
        else {}
    )
    for model in workload.roster.models.values():
        if isinstance(model, VllmConfig):
            key, window = model_key(model), stated_window(model)
            sources = workload.roster.sources_of(key)
            answers = [entry.answer for (source, _), (entry, _) in cut.items() if source in sources]
            filled = max((each.input_tokens + each.output_tokens + 1 for each in answers), default=window)
            before, times = pin_of(pins, model) or (filled if window else None, 0)
            if (window or math.inf) > (before or math.inf):
                failed = ledger.ask("SELECT DISTINCT source FROM failures WHERE fault = ?", (Fault.TOO_LONG.name,))
                times += bool(answers or sources & {source for (source,) in failed})
            new[key] = [window, times]
    if any(pins.get(key) != value for key, value in new.items()):
        with ledger.transaction():
            ledger.set_pins("window", new)
    return {key: times for key, (_, times) in new.items() if times}


def set_aside(ledger: Ledger, workload: ConfigWorkload) -> None:
    """Cut replies are unknown to the selection that bought them, and any other selection asks again."""
    own = own_rows(ledger.selections(), workload)
    if not (cut := _cut_replies(ledger, workload)):
        return
    with ledger.transaction():
        for key, (entry, reason) in cut.items():
            ledger.refile([entry.id], key.source + SET_ASIDE)
            if own:
                failure = Failure(Fault.TOO_LONG, reason, billed=True, cost=entry.answer.cost)
                ledger.add_failures(own[-1].id, {key: failure}, {key: entry.buyer})
