"""Samples the requests of a log as it reads them, in whole sessions.

The sessions with the lowest hashes are kept. So the order of the records does not matter, and when the log grows, a
session leaves the sample only to make room for a new one.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from esel.core.calls import Answer
from esel.core.errors import InputError, plural, suggest
from esel.core.hashing import digest, uniform
from esel.core.inputs.gateways.files import Piece, parsed, pieces
from esel.core.inputs.gateways.messages import answer_of, request_of, user_texts
from esel.core.inputs.gateways.shapes import (
    BATCH,
    BATCH_OUTPUT,
    CACHED,
    CHATS,
    FAILED,
    OTHER,
    OWN,
    PAIRS,
    LoggedCall,
    calls_in,
    glance,
)
from esel.core.inputs.records import as_name

HEAD = 2000  # the first calls, from which is learnt what marks a session
LONGEST_SESSION = 100  # requests. What more than this many of the first calls share does not mark one.
DAMAGED, UNREADABLE = "damaged", "unreadable"
LEFT_OUT = {
    FAILED: "that failed",
    CACHED: "from a cache",
    OTHER: "other than chat requests",
    DAMAGED: "of broken JSON",
    UNREADABLE: "that cannot be sent again",
}
_FAULTS = (AttributeError, LookupError, TypeError, ValueError, RecursionError)  # of a record in no known form
_KEYS = {"answer", "answers", "gold", "ideal", "target", "ground_truth"}
_CHAT_KEYS = {"messages", "tools", "parallel_tool_calls", "functions", "id", "model", "metadata"}


@dataclass(frozen=True)
class LoggedRequest:
    id: str
    model: str | None
    task: dict[str, Any]  # its row of a task file
    answer: Answer | None
    prompted: bool = False  # esel served it inside a prompt, so the reply is not to these messages alone

    @property
    def reply(self) -> str | None:
        return self.answer.as_text if self.answer else None


@dataclass
class ModelTraffic:
    """One model's requests in the whole log."""

    count: int = 0
    first: float | None = None
    last: float | None = None


@dataclass
class LogSample:
    requests: list[LoggedRequest] = field(default_factory=list)
    shape: str = ""
    model: str | None = None  # if the sample is of one model's requests
    baseline: str | None = None  # in esel's own log, the model to match, which may have answered none of them
    models: dict[str | None, ModelTraffic] = field(default_factory=dict)
    # Whether a request can be sent again is found out only if it would have been sampled.
    left_out: Counter[str] = field(default_factory=Counter)
    fault: str = ""  # why the first such request cannot

    @property
    def most_used(self) -> str | None:
        return max(self.models, key=lambda name: self.models[name].count)

    @property
    def omissions(self) -> str:
        return ", ".join(f"{self.left_out[kind]:,} {words}" for kind, words in LEFT_OUT.items() if self.left_out[kind])


def is_log(path: Path) -> bool:
    """Rows with a right answer are not one. Conversations are, if each ends in a reply and has no other fields."""
    with suppress(InputError):
        records = [record for piece in islice(pieces(path), 20) if (record := parsed(piece))]
        found = [(record, call) for record in records for call in calls_in(record)]
        if any(call.shape not in (CHATS, PAIRS) for _, call in found):
            return True
        if any(call.shape == PAIRS and "response" in record and call.left_out != OTHER for record, call in found):
            return not any(record.keys() & _KEYS for record in records)
        return bool(found) and all(call.reply and record.keys() <= _CHAT_KEYS for record, call in found)
    return False


def sample_log(path: Path, size: int, *, seed: int = 0, newest: int | None = None) -> LogSample:
    """About `size` requests, whatever their models. With `newest`, they are from that many of the last records."""
    return _Reading([path], size, seed, newest).sample(lambda head: None)


def sample_model(paths: Sequence[Path], size: int, model: str | None = None) -> LogSample:
    """Of one model's requests, which by default is the most used.

    All those to esel's own server are one service's, and one member's are no fair sample of them. So there, `model`
    only names the baseline.
    """
    sample = _Reading(paths, size).sample(lambda head: _chosen(head, model))
    if sample.shape == OWN:
        if model and model not in (names := {*sample.models, sample.baseline}):
            raise InputError(f"{', '.join(map(str, paths))}: {_no_request_to(model, names)}")
        sample.baseline = model or sample.baseline
    elif not model and sample.most_used not in (None, sample.model):
        return sample_model(paths, size, sample.most_used)
    return sample


def _chosen(head: Sequence[LoggedCall], model: str | None) -> str | None:
    if not head or head[0].shape == OWN:
        return None
    return model or Counter(call.model for call in head).most_common(1)[0][0]


def _no_request_to(model: str, names: Iterable[str | None]) -> str:
    return f"no request is to {model!r}. {suggest(model, filter(None, names))}"


class _Sessions:
    """Names a call's session by its id, or else by the user's first words, which every later turn repeats."""

    def __init__(self, head: Sequence[LoggedCall]) -> None:
        traces = list({str(call.id): str(call.trace) for call in head if call.trace}.values())
        self._by_trace = len(set(traces)) < 0.95 * len(traces)  # LiteLLM's is random unless a session is named
        counts = Counter(hash(name) for call in head for name in islice(self._names(call, self._by_trace), 40))
        self._common = {name for name, count in counts.items() if count > LONGEST_SESSION}

    @staticmethod
    def _names(call: LoggedCall, by_trace: bool) -> Iterator[str]:
        if call.session:
            yield f"session {call.session}"
        if by_trace and call.trace:
            yield f"session {call.trace}"
        said = ""
        for text in user_texts(call.body):  # the first may be a greeting, or an example that every request has
            yield (said := f"{said}\0{text}")

    def of(self, call: LoggedCall, *, by_trace: bool = True) -> str:
        for name in self._names(call, by_trace and self._by_trace):
            if not self._common or hash(name) not in self._common:
                return name
        return f"call {call.id or digest([call.body, call.reply])}"


class _Reading:
    """Owns one pass over a log, and the sessions that it has kept so far."""

    def __init__(self, paths: Sequence[Path], size: int, seed: int = 0, newest: int | None = None) -> None:
        self._paths, self._size, self._seed, self._newest = paths, size, seed, newest
        self._sample, self._outputs = LogSample(), dict[Path, None]()
        self._kept: dict[float, dict[str, tuple[LoggedRequest, str]]] = {}  # by rank and id, each with its opening
        self._ranks: list[float] = []  # a heap, negated
        self._count, self._bar = 0, 1.0

    def sample(self, choose_model: Callable[[Sequence[LoggedCall]], str | None]) -> LogSample:
        sample, calls = self._sample, self._calls()
        head = _head(calls)
        sessions, model = _Sessions([call for call, _ in head]), choose_model([call for call, _ in head])
        for call, piece in chain(head, calls):
            if (traffic := sample.models.get(call.model)) is None:
                traffic = sample.models[call.model] = ModelTraffic()
            traffic.count += 1
            if call.baseline:
                sample.baseline = str(call.baseline)
            if time := call.time:
                traffic.first, traffic.last = min(traffic.first or time, time), max(traffic.last or time, time)
            if (
                model in (None, call.model)
                and (rank := uniform(self._seed, "log", name := sessions.of(call))) < self._bar
            ):
                whole = calls_in(parsed(piece) or {}) if isinstance(piece, bytes) else []
                self._keep(rank, whole[0] if whole else call, name, sessions.of(call, by_trace=False))
        kept = [each for rank in sorted(self._kept) for each in self._kept[rank].values()]
        sample.model, sample.requests = model, self._with_batch_replies(_clustered(kept))
        if not sample.requests:
            raise InputError(f"{', '.join(map(str, self._paths))}: {self._why_none()}")
        return sample

    def _calls(self) -> Iterator[tuple[LoggedCall, Piece]]:
        """Those that a model answered, each with its line if that has more to say of it."""
        sample = self._sample
        for path in self._paths:
            skipped = max(0, sum(1 for _ in pieces(path)) - self._newest) if self._newest else 0
            for piece in islice(pieces(path), skipped, None):
                if (record := parsed(piece, glance)) is None:
                    sample.left_out[DAMAGED] += piece[-1:] == b"\n"  # type: ignore[index]
                    continue
                if not (calls := calls_in(record)):
                    sample.left_out[OTHER] += 1
                for call in calls:
                    sample.shape = sample.shape or call.shape
                    if call.shape == BATCH_OUTPUT:
                        self._outputs[path] = None
                    if call.left_out:
                        sample.left_out[call.left_out] += 1
                    elif call.shape != BATCH_OUTPUT:
                        call.model = str(call.model) if call.model else None
                        yield call, piece if len(calls) == 1 else record

    def _keep(self, rank: float, call: LoggedCall, session: str, opening: str) -> None:
        members = self._kept.get(rank, {})
        if len(members) >= LONGEST_SESSION:
            return
        try:
            asked = request_of(call.body)
        except _FAULTS as error:
            self._sample.left_out[UNREADABLE] += 1
            why = str(error) if type(error) is ValueError else "its messages are in a form that esel does not know"
            self._sample.fault = self._sample.fault or why
            return
        answer, model = _answer(call), str(call.model) if call.model else None
        name = as_name(call.id) if call.id else digest([asked, answer and answer.as_text])[:16]
        if (key := digest([name, asked])) in members:
            return
        task = {"id": name, "cluster": digest(session)[:16], **asked}
        if not members:
            heapq.heappush(self._ranks, -rank)
        self._kept[rank] = members | {
            key: (LoggedRequest(name, model, task, answer, call.prompted), digest(opening)[:16])
        }
        self._count += 1
        while self._count - len(self._kept[-self._ranks[0]]) >= self._size:
            self._bar = -heapq.heappop(self._ranks)
            self._count -= len(self._kept.pop(self._bar))

    def _with_batch_replies(self, requests: list[LoggedRequest]) -> list[LoggedRequest]:
        if not self._outputs:
            return requests
        self._sample.shape, by_id = BATCH, {each.id: each for each in requests}
        for piece in chain.from_iterable(map(pieces, self._outputs)):
            for call in calls_in(parsed(piece, glance) or {}):
                if call.shape == BATCH_OUTPUT and (name := as_name(call.id)) in by_id:
                    if call.left_out:
                        del by_id[name]
                    else:
                        by_id[name] = replace(by_id[name], answer=_answer(call))
        return list(by_id.values())

    def _why_none(self) -> str:
        sample = self._sample
        if sample.model and sample.model not in sample.models:
            return _no_request_to(sample.model, sample.models)
        if self._outputs and not sample.models:
            return "this has a batch's replies, and not its requests. Give the batch's input file too."
        if not sample.shape:
            return "this is not a log that esel knows, or it has no request yet. docs/config.md lists the kinds."
        fault = f" The first of those cannot because {sample.fault}." if sample.fault else ""
        return f"no request is left of {plural(sample.left_out.total(), 'record')}: {sample.omissions}.{fault}"


def _head(calls: Iterator[tuple[LoggedCall, Piece]]) -> list[tuple[LoggedCall, Piece]]:
    """Fewer than `HEAD` if they are so long that they would fill the memory."""
    head, size = [], 0
    for each in islice(calls, HEAD):
        head.append(each)
        if (size := size + len(str(each[0]))) > 1 << 26:
            break
    return head


def _answer(call: LoggedCall) -> Answer | None:
    with suppress(*_FAULTS):
        return answer_of(call.reply, call.usage, call.cost, call.seconds)
    return None


def _clustered(kept: Iterable[tuple[LoggedRequest, str]]) -> list[LoggedRequest]:
    """Traces that open in the same words are one cluster, and requests that share an id are told apart."""
    joined: dict[str, str] = {}

    def root(name: str) -> str:
        while name in joined:
            name = joined[name]
        return name

    for request, opening in (kept := list(kept)):
        if len(roots := sorted({root(request.task["cluster"]), root(opening)})) > 1:
            joined[roots[1]] = roots[0]
    counts, requests = Counter(request.id for request, _ in kept), {}
    for request, _ in kept:
        name = request.id if counts[request.id] == 1 else f"{request.id}-{digest(request.task)[:8]}"
        requests[name] = replace(
            request, id=name, task=request.task | {"id": name, "cluster": root(request.task["cluster"])}
        )
    return list(requests.values())
