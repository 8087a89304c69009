"""What the transformers backend does at each token, through the hooks of `generate`, and in its thread."""

import asyncio
from collections.abc import Sequence
from typing import Any, NamedTuple

from esel.core.calls import Delta, OnDelta, Request, Response
from esel.models.backends.streams import unfinished

PARTIAL_CHARACTER = "\ufffd"


class Job(NamedTuple):
    request: Request
    reply: asyncio.Future[Response]  # cancelled once nobody waits for it
    on_delta: OnDelta | None


class Steps:
    """Follows a batch: passes new text on, ends the rows that nobody waits for, and keeps log-probabilities."""

    def __init__(self, jobs: Sequence[Job], tokenizer: Any, start: int, stops: list[str]) -> None:
        """`start` is where the replies begin in the rows."""
        self._jobs, self._tokenizer, self._start, self._stops = jobs, tokenizer, start, stops
        self._sent = [""] * len(jobs)
        self._scores: Any = None
        self._logprobs: list[list[float]] = []

    def see_scores(self, tokens: Any, scores: Any) -> Any:
        """As a processor of logits. It sees them before any temperature applies, which is what vLLM reports."""
        self._scores = scores.log_softmax(-1)
        return scores

    def see_tokens(self, tokens: Any, scores: Any) -> Any:
        """As a criterion for stopping."""
        if len(tokens) != len(self._jobs):  # beam search, whose reply is known only at its end
            return False
        if self._scores is not None:
            self._logprobs.append(self._scores.gather(1, tokens[:, -1:]).flatten().tolist())
        for row, job in enumerate(self._jobs):
            if job.on_delta:
                self._pass_on(row, self._tokenizer.decode(tokens[row, self._start :], skip_special_tokens=True))
        return tokens.new_tensor([job.reply.cancelled() for job in self._jobs]).bool()

    def _pass_on(self, row: int, text: str) -> None:
        text = text[: stop_at(text, self._stops)].rstrip(PARTIAL_CHARACTER)
        text, sent = text[: len(text) - unfinished(text, self._stops)], self._sent[row]
        if len(text) > len(sent) and text.startswith(sent):
            self._sent[row] = text
            send(self._jobs[row], text[len(sent) :])

    def logprobs(self, row: int, reply: list[int]) -> list[dict[str, Any]]:
        """Of these tokens, as chat completions has them. It is empty unless `see_scores` was hooked in."""
        return [
            {"token": self._tokenizer.decode([token]), "logprob": step[row], "bytes": None, "top_logprobs": []}
            for token, step in zip(reply, self._logprobs, strict=False)
        ]


def send(job: Job, text: str) -> None:
    if job.on_delta and text:
        job.reply.get_loop().call_soon_threadsafe(job.on_delta, Delta(text))


def stop_at(text: str, stops: list[str]) -> int | None:
    return min((text.index(stop) for stop in stops if stop in text), default=None)
