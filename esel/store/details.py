"""What the report and the export need beyond a result. A run stores it, since only then are its inputs at hand."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, JsonValue

from esel.core.hashing import digest

DETAILS_VERSION = 1

Origin = Literal["config", "function", "table"]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Span(Part):
    """The least and the most that a figure can be, however the outcomes that are not known would have come out."""

    low: float
    high: float

    @property
    def exact(self) -> bool:
        return self.high - self.low < 1e-12


class Deployment(Part):
    """How to call a candidate as it was evaluated. What does not apply, or was not recorded, is None."""

    name: str
    backend: str | None = None
    model: str | None = None
    revision: str | None = None
    base_url: str | None = None
    api_key_env: str | None = None
    headers: list[dict[str, str]] | None = None  # each one's `name`, and the variable, `env`, that holds its value
    price: dict[str, float] | None = None
    lora: str | None = None
    engine: dict[str, JsonValue] | None = None
    chat_template: str | None = None
    sampling: dict[str, JsonValue] | None = None
    prompt: dict[str, JsonValue] | None = None
    vars: dict[str, JsonValue] | None = None
    system_prompt: str | None = None
    example: dict[str, JsonValue] | None = None


class MemberShare(Part):
    name: str
    alone: Span | None = None  # the share of tasks that it solves
    only: Span | None = None  # and that no other member does
    champion: float | None = None  # pairwise: the share on which its answer is the committee's best


class Vote(Part):
    right: Span
    interval: list[float]
    agreed: Span  # the share of tasks on which two or more members give one answer


class CheckedInTurn(Part):
    order: list[str]
    reached: list[Span]  # the share of tasks that get as far as each
    calls: Span
    unit: Literal["dollars", "cost"] | None  # None: only calls are counted
    cost: Span
    cost_of_all: float  # of asking every member
    searched: bool  # every order was tried


class Serving(Part):
    coverage: Span
    most_right: Span  # more than half of the members are right
    vote: Vote | None
    cascade: CheckedInTurn


class Step(Part):
    """A seat that the committee does not have, filled greedily from a whole table."""

    name: str
    value: float
    holdout_value: float | None


class ShownReply(Part):
    name: str
    verdict: str
    text: str | None


class ShownTask(Part):
    task: str
    group: str | None
    held_out: bool
    solver: str | None  # the one member that solves it; None if the committee misses
    question: str | None
    gold: str | None
    replies: list[ShownReply]


class Basis(Part):
    """The tasks that `seats` and `serving` are measured on."""

    held_out: bool
    tasks: int
    out_of: int  # more than `tasks` where a large run was sampled
    unknown_cells: int = 0


class Details(Part):
    format_version: int = DETAILS_VERSION
    esel_version: str
    origin: Origin
    candidates: int
    selection_tasks: int
    held_out_tasks: int
    split: tuple[int, float] | None = None  # the `seed` and `holdout`, which decide what is held out
    grid: int
    notes: list[str] = []
    deployments: list[Deployment] = []
    masked: list[str] | None = None  # those of them from whose settings a key was left out
    basis: Basis
    every_member: bool = False  # was asked every held-out task
    seats: list[MemberShare] = []
    serving: Serving | None = None
    singles: list[float] = []  # the held-out value of the first 1, 2, ... best singles
    further: list[Step] = []
    samples: list[ShownTask] = []


def details_path(folder: Path, result: dict[str, Any]) -> Path:
    """Named by the result's content, so that no result is ever shown with another's details."""
    return folder / "details" / f"{digest(result)[:12]}.json"
