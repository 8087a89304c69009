"""The process that runs an Inspect task: one evaluation, with a copy of the task for each candidate.

Each copy has a sample source in place of its data set, and esel feeds it the samples that it has chosen.
"""

import asyncio
import contextvars
import copy
import itertools
import os
import pickle
import signal
import socket
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from inspect_ai import SampleSource, TaskSource, enqueue_sample, eval_async, task_with
from inspect_ai.dataset import Sample
from inspect_ai.log import EvalLog, EvalSample
from inspect_ai.model import get_model
from inspect_ai.solver._task_state import sample_state
from inspect_ai.util import display_type

from esel.core.calls import Messages, Response
from esel.core.errors import InputError, describe
from esel.models.inspect_tasks import loading
from esel.models.inspect_tasks.messages import Ask, Begin, Ended, Evaluation, Refusal, TaskSpec, Tell, packed, received
from esel.models.inspect_tasks.provider import PROVIDER, NoReply, Relay, take_over

GRACE_SECONDS = 3  # for samples to end by themselves once esel has gone; they are then cancelled
CLEANUP_SECONDS = 120  # for logs and sandboxes


class Feed(SampleSource):
    """Owns the samples that one candidate has under way. Inspect takes an id again only as a further epoch."""

    def __init__(self, epochs: int, done: Callable[[str, list[EvalSample]], None]) -> None:
        self._epochs, self._done = epochs, done
        self._context: contextvars.Context | None = None
        self._waiting: list[tuple[Sample, int]] = []
        self._attempts = Counter[str]()
        self._running: dict[tuple[str, int], tuple[str, list[EvalSample]]] = {}
        self._wakeup, self._closed = asyncio.Event(), False

    def add(self, episode: str, sample: Sample) -> None:
        attempt = self._attempts[name := str(sample.id)]
        self._attempts[name] += 1
        self._running[name, attempt] = episode, []
        self._waiting += [(sample, attempt * self._epochs + epoch + 1) for epoch in range(self._epochs)]
        self._enqueue()

    def _enqueue(self) -> None:
        if self._context is not None:
            for sample, epoch in self._waiting:
                self._context.run(enqueue_sample, sample, epoch=epoch)
            self._waiting.clear()
        self._wakeup.set()

    def episode_of(self, sample: str | int, epoch: int) -> tuple[str, int]:
        """With the epoch as the task itself counts it."""
        attempt, own = divmod(epoch - 1, self._epochs)
        return self._running[str(sample), attempt][0], own

    @property
    def was_used(self) -> bool:
        return bool(self._attempts)

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def close(self) -> None:
        self._closed = True
        self._wakeup.set()

    async def next_samples(self) -> list[Sample] | None:
        if self._context is None:
            self._context = contextvars.copy_context()
            self._enqueue()
        if not self._closed:
            await self._wakeup.wait()
            self._wakeup.clear()
        return None if self._closed else []

    async def sample_complete(self, sample: EvalSample) -> None:
        episode, ended = self._running[key := (str(sample.id), (sample.epoch - 1) // self._epochs)]
        ended.append(sample)
        if len(ended) == self._epochs:
            del self._running[key]
            self._done(episode, sorted(ended, key=lambda each: each.epoch))


class Evaluator:
    """Owns the evaluation, and the calls that wait for esel's reply."""

    def __init__(self, evaluation: Evaluation, writer: asyncio.StreamWriter) -> None:
        self._evaluation, self._writer = evaluation, writer
        self._task, self._samples = loading.load(evaluation.spec)
        self._feeds = {name: Feed(self._task.epochs or 1, self._done) for name in evaluation.slots}
        self._numbers = itertools.count()
        self._asked: dict[int, asyncio.Future[Response | None]] = {}
        self._is_alone = False
        Relay.ask, Relay.refuse = self._ask, lambda reason: self._send(Refusal(reason))

    def _send(self, message: object) -> None:
        if not self._is_alone:
            self._writer.write(packed(message))

    async def run(self, reader: asyncio.StreamReader) -> None:
        evaluation, task = self._evaluation, self._task
        listening = asyncio.create_task(self._listen(reader))
        copies = [
            task_with(
                copy.copy(task),
                dataset=feed,
                model=get_model(f"{PROVIDER}/{name}"),
                max_samples=task.max_samples or evaluation.slots[name],
                early_stopping=None,
            )
            for name, feed in self._feeds.items()
        ]
        await eval_async(
            TaskSource.from_tasks(copies, task_complete=self._task_ended),
            model=None,
            model_roles={name: get_model(f"{PROVIDER}/{name}") for name in evaluation.roles},
            log_dir=str(evaluation.logs),
            log_format="eval",
            log_realtime=False,
            max_tasks=len(copies),
            fail_on_error=False,
            score_on_error=False,
            checkpoint=False,
            ctl_server=False,
            adaptive_connections=False,
            log_header_only=True,
        )
        listening.cancel()

    async def _task_ended(self, log: EvalLog) -> None:
        """Before esel has gone, that means an error outside any sample, such as a sandbox that does not start."""
        self._send(Refusal(f"Inspect ended the task with {log.error.message if log.error else log.status}"))
        if log.location and not self._feeds[log.eval.model.partition("/")[2]].was_used:
            Path(log.location).unlink(missing_ok=True)

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        while (message := await received(reader)) is not None:
            if isinstance(message, Tell):
                if (waiting := self._asked.pop(message.number, None)) and not waiting.done():
                    waiting.set_result(message.response)
            else:
                self._begin(message)
        self._is_alone = True
        for waiting in self._asked.values():
            if not waiting.done():
                waiting.set_result(None)
        for feed in self._feeds.values():
            feed.close()
        signal.alarm(CLEANUP_SECONDS)
        await asyncio.sleep(GRACE_SECONDS)
        if any(feed.is_busy for feed in self._feeds.values()):
            signal.raise_signal(signal.SIGINT)

    def _begin(self, begin: Begin) -> None:
        sample = self._samples.get(begin.sample)
        if sample is None or loading.messages_of(sample) != begin.messages:
            self._send(Refusal("the task has other samples each time that it is loaded. Give its data set a seed."))
        else:
            self._feeds[begin.model].add(begin.episode, sample)

    async def _ask(self, model: str, messages: Messages, sampling: dict[str, Any]) -> Response | None:
        if (state := sample_state()) is None or self._is_alone:
            raise NoReply("esel calls a model only for a sample of a run that is under way.")
        episode, epoch = self._feeds[state.model.name].episode_of(state.sample_id, state.epoch)
        waiting = self._asked[number := next(self._numbers)] = asyncio.Future[Response | None]()
        self._send(Ask(number, episode, epoch, model, messages, sampling, state.completed))
        return await waiting

    def _done(self, episode: str, epochs: list[EvalSample]) -> None:
        if errors := [each.error.message for each in epochs if each.error]:
            return self._send(Ended(episode, error=f"the sample ended with {errors[0]}"))
        try:
            score = loading.score_of(self._task, epochs, self._evaluation.spec.score)
        except InputError as error:
            return self._send(Refusal(str(error)))
        limits = (each.limit.limit for each in epochs if each.limit and each.limit.type in ("time", "working"))
        return self._send(Ended(episode, score, epochs[0].output.completion, time_limit=next(limits, None)))


def _reason(spec: TaskSpec, error: Exception) -> Refusal:
    return Refusal(str(error) if isinstance(error, InputError) else f"{spec.name} raised {describe(error)}")


async def _evaluate(evaluation: Evaluation, connection: socket.socket) -> None:
    reader, writer = await asyncio.open_connection(sock=connection)
    try:
        await Evaluator(evaluation, writer).run(reader)
    except Exception as error:
        writer.write(packed(_reason(evaluation.spec, error)))
        raise


def main(descriptor: str) -> None:
    os.environ["INSPECT_DISPLAY"] = "none"
    display_type()  # this settles it
    sys.dont_write_bytecode = True  # a task that is edited twice in a second would keep its old code
    connection = socket.socket(fileno=int(descriptor))
    connection.set_inheritable(False)
    first: TaskSpec | Evaluation = pickle.load(sys.stdin.buffer)
    if isinstance(first, Evaluation):
        take_over(first.spec.aliases)
        with suppress(KeyboardInterrupt):
            asyncio.run(_evaluate(first, connection))
        return
    try:
        take_over(first.aliases)
        found: object = loading.describe(first)
    except Exception as error:
        found = _reason(first, error)
    connection.sendall(pickle.dumps(found))
    connection.shutdown(socket.SHUT_RDWR)
