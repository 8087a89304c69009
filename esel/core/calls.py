"""A paid call: what is sent, what comes back, and the plan that turns a query into calls."""

import enum
import json
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from esel.core.outcomes import MISSED, OUTCOMES, SOLVED, UNKNOWN, Verdict


@dataclass(frozen=True, slots=True)
class Answer:
    """A model's reply, or (as `score`) an outcome that was decided elsewhere."""

    text: str | None = None
    reasoning: str | None = None
    truncated: bool = False
    input_tokens: int = 0
    output_tokens: int = 0
    score: float | None = None
    cost: float | None = None
    cached_tokens: int = 0  # of the input. It only lowers the cost, so ledgers do not keep it.
    seconds: float | None = field(default=None, compare=False)  # from sending its last attempt to the reply
    cache_write_tokens: int = 0  # of the input
    reasoning_tokens: int = field(default=0, compare=False)  # of the output; only for a client of the server
    served: str | None = field(default=None, compare=False)  # the model that an endpoint says gave it
    tool_calls: tuple[dict[str, Any], ...] = field(default=(), hash=False)  # as chat completions has them
    refusal: str | None = None
    logprob: float | None = None  # the mean over the reply's tokens, if `logprobs` was asked for and given
    signal: float | None = None  # that a user's function gave, and the dollars that reading it costs
    signal_cost: float | None = None
    load: int | None = field(default=None, compare=False)  # the most calls that its queue had in flight meanwhile
    filtered: bool = False  # the provider blocked it. It is then only ever a failure's `discarded`.
    # For a client of the server, and never stored: each token's `logprobs`, and the other keys of the message.
    extras: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def as_text(self) -> str | None:
        """What a grader or a judge reads: the text or else the refusal, and any tool calls as a last line of JSON."""
        text = self.text or self.refusal or self.text
        if not self.tool_calls:
            return text
        calls = json.dumps(self.tool_calls, ensure_ascii=False)
        return f"{text}\n\n{calls}" if text and text.strip() else calls


class Delta(NamedTuple):
    """A piece of a reply that is still being written."""

    text: str = ""
    reasoning: str = ""
    refusal: str = ""
    tool_calls: tuple[dict[str, Any], ...] = ()  # pieces of calls, each with the `index` of its call
    extras: Mapping[str, Any] = {}
    number: int = 0  # its place in the reply, while a worker carries it: two exchanges can overtake each other


OnDelta: TypeAlias = Callable[[Delta], None]


class Fault(enum.Enum):
    """Ledgers hold these names."""

    TRANSIENT = enum.auto()  # may pass: try again
    THROTTLED = enum.auto()  # try again, and slow the whole model
    LOST = enum.auto()  # its engine or process died: send it again, to another
    REJECTED = enum.auto()  # this request will never work
    TOO_LONG = enum.auto()  # nor will this one, which is no sign of a wider problem
    UNDECIDED = enum.auto()  # the user's own function answered None
    FATAL = enum.auto()  # no request will work: stop the run
    MISUSE = enum.auto()  # no request will work, and the user's input is the cause


@dataclass(frozen=True, slots=True)
class Failure:
    fault: Fault
    message: str
    billed: bool = False  # it may have cost money all the same
    retry_after: float | None = None
    cost: float | None = None
    discarded: Answer | None = field(default=None, compare=False)  # a reply that is no answer, but tells the cost
    status: int | None = field(default=None, compare=False)  # of HTTP, where the model's server gave one
    code: str | None = field(default=None, compare=False)  # its name for the error
    param: str | None = field(default=None, compare=False)  # and the part of the request that it blames


Response: TypeAlias = Answer | Failure
Output: TypeAlias = Response | Delta  # what a worker hands back for a call
CallId: TypeAlias = int


Messages: TypeAlias = list[dict[str, Any]]


@dataclass(frozen=True, slots=True)
class Request:
    messages: Messages
    sampling: dict[str, Any]
    choices: tuple[str, ...] = ()  # a backend that can will reply with one of these and nothing else
    needs_whole_reply: bool = field(default=False, compare=False)  # one that is cut below its limit is then a failure
    streams: bool = field(default=False, compare=False)  # a worker hands back its deltas, and then its response


LIMITS = ("max_completion_tokens", "max_tokens")  # the keys that limit a reply's tokens
BYTES_A_TOKEN = 4  # of usual text, for estimates


def reply_limit(sampling: Mapping[str, Any]) -> int:
    """In tokens; 0 if there is none."""
    return int(max(sampling.get(key, 0) for key in LIMITS))


class Key(NamedTuple):
    """What an answer is filed under: who was asked, and what."""

    source: str
    input: str


class Entry(NamedTuple):
    id: int
    input: str
    buyer: tuple[str, str]  # the candidate and task that it was bought for
    answer: Answer


class Query(NamedTuple):
    row: int
    column: int
    rival: int | None = None


class Call(NamedTuple):
    key: Key
    queue: str  # the name of the model or function that makes it
    request: Callable[[], object]  # rendered on demand, since many calls wait and prompts can be long
    buyer: tuple[str, str]  # a candidate's name, or two as a JSON list; and the task's id
    column: int
    row: int | None = None  # whose answer this is; None for a verdict


class Finding(NamedTuple):
    """How a query came out. With an answer and no verdict, it is still to be graded."""

    verdict: Verdict | None = None
    answer: Answer | None = None
    reason: str = ""  # why it is undecided, or why it is wrong if the grader says
    blame: int | None = None  # the candidate that is the reason; otherwise it is the judge
    against: Answer | None = None  # the reference's reply, where a judge's verdict on the two is the score
    flipped: bool = False  # that verdict changed with the order of the two


# A plan yields calls that can be made side by side, and is sent what came of them.
Plan: TypeAlias = Generator[list[Call], list[Response], Finding]


class Recorded(NamedTuple):
    """What came of a call."""

    id: int | None  # an answer's, in the ledger
    response: Response


@dataclass(slots=True, eq=False)
class PendingQuery:
    """A query's plan in progress. It has a finding once the plan has ended."""

    query: Query
    plan: Plan
    wanted: list[Call] = field(default_factory=list)
    used: list[tuple[Call, Recorded]] = field(default_factory=list)
    finding: Finding | None = None

    @property
    def answer_id(self) -> int | None:
        """The ledger's, for its own candidate's answer."""
        return next((found.id for call, found in self.used if call.row == self.query.row), None)

    def advance(self, find: Callable[[Call], Recorded | None]) -> list[Call]:
        """Go on as far as the calls that have been made allow. Returns those that it then waits for."""
        try:
            self.wanted = self.wanted or next(self.plan)
            while True:
                found = [(call, recorded) for call in self.wanted if (recorded := find(call))]
                if len(found) < len(self.wanted):
                    return [call for call in self.wanted if all(call is not made for made, _ in found)]
                self.used += found
                self.wanted = self.plan.send([recorded.response for _, recorded in found])
        except StopIteration as end:
            self.finding = end.value
            return []


def outcome_code(query: Query, finding: Finding, on_error: str) -> int:
    """With `on_error: miss`, a query that has no verdict is a miss, or a loss for the side that is to blame."""
    if finding.verdict in OUTCOMES:
        return OUTCOMES[finding.verdict]
    if on_error != "miss" or (query.rival is not None and finding.blame is None):
        return UNKNOWN
    return MISSED if query.rival is None or finding.blame == query.row else SOLVED


def judged_in(buyer: str | None) -> list[str]:
    """A verdict, or a scorer's call, is filed under the list of those whose answers it was shown."""
    try:
        return json.loads(buyer) if buyer and buyer.startswith('["') else []
    except ValueError:
        return []
