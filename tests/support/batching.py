"""A synthetic engine that batches as vLLM does, and synthetic reply lengths.

Each decoding step gives every running request one token, and takes longer with a larger batch. The constants fit
an 8B model under vLLM on an H100, as `docs/benchmarks.md` says. The step without compiling and graphs is an estimate.
"""

import asyncio
import heapq
import itertools
import time

import numpy as np
from numpy.typing import NDArray

STEP_SECONDS, STEP_SECONDS_A_REQUEST, MAX_BATCH = 0.0062, 0.0000225, 256
EAGER_STEP_SECONDS = 0.023
REPLIES = {"long": (400, 4096), "short": (20, 256)}  # the median and the most tokens


class BatchingEngine:
    def __init__(self, *, eager: bool = False) -> None:
        self._eager = eager
        self._slots, self._order = asyncio.Semaphore(MAX_BATCH), itertools.count()
        self._batch: list[tuple[float, int, asyncio.Future[None]]] = []  # a heap, by the step that each ends at
        self._step = self._step_at = 0.0
        self._alarm: asyncio.TimerHandle | None = None

    async def generate(self, tokens: float) -> None:
        async with self._slots:
            reply: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self._catch_up()
            heapq.heappush(self._batch, (self._step + tokens, next(self._order), reply))
            self._deliver()
            await reply

    def _catch_up(self) -> None:
        now = time.monotonic()
        self._step += (now - self._step_at) / step_seconds(len(self._batch), self._eager) if self._batch else 0
        self._step_at = now

    def _deliver(self) -> None:
        self._catch_up()
        while self._batch and self._batch[0][0] < self._step + 0.01:
            if not (reply := heapq.heappop(self._batch)[2]).cancelled():
                reply.set_result(None)
        if self._alarm:
            self._alarm.cancel()
        if self._batch:
            wait = (self._batch[0][0] - self._step) * step_seconds(len(self._batch), self._eager)
            self._alarm = asyncio.get_running_loop().call_later(wait, self._deliver)


def step_seconds(batch: int, eager: bool = False) -> float:
    return max(EAGER_STEP_SECONDS * eager, STEP_SECONDS + STEP_SECONDS_A_REQUEST * batch)


def reply_tokens(solved: NDArray[np.bool_], seed: int, kind: str = "long") -> NDArray[np.float64]:
    """Log-normal, by task and by cell. Wrong replies are longer, and a hundredth of them run on to the limit."""
    (median, most), rng = REPLIES[kind], np.random.default_rng([seed, 1])
    logs = 0.5 * rng.standard_normal(solved.shape[-1]) + 0.6 * rng.standard_normal(solved.shape)
    tokens = np.minimum(most, median * np.exp(np.where(solved, logs, logs + 0.3)))
    tokens[(rng.random(solved.shape) < 0.01) & ~solved] = most
    return np.asarray(tokens)


def seconds_for_all(tokens: NDArray[np.float64]) -> float:
    """One engine's time for these candidates x tasks, sent at once in the order of the tasks."""
    queue, batch, step, seconds = tokens.T.ravel().tolist()[::-1], list[float](), 0.0, 0.0
    while queue or batch:
        while queue and len(batch) < MAX_BATCH:
            heapq.heappush(batch, step + queue.pop())
        seconds += (batch[0] - step) * step_seconds(len(batch))
        step = heapq.heappop(batch)
    return seconds
