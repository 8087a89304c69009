"""The schema of a sweep's spec. Its defaults are the protocol of the paper's experiments."""

import itertools
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, field_validator, model_validator

from esel.core.budget import Budget
from esel.core.errors import InputError, suggest
from esel.core.inputs.validation import explain
from esel.core.inputs.yaml_file import YamlFile
from esel.core.settings import Count, Names, Number, Sizes, Strict, Whole
from esel.selection.problem import METHODS, SIZED_BY_READS
from esel.tables.layout import Reading

T = TypeVar("T")
Setting = dict[str, Any]  # one value for each key of a grid


def _several(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _count_or_share(text: str) -> str:
    if type(Budget.parse(text)) is not Budget:
        raise ValueError("a sweep counts queries; give a count (5000) or a share (10%)")
    return text


Several = Annotated[list[T], BeforeValidator(_several), Field(min_length=1)]


class Grid(Strict):
    """A method, to be run with every combination of these values."""

    method: str
    show: Literal["figure", "table", "distinct"] = "figure"
    seeds: Count | None = None
    epsilon: Several[Annotated[Number, Field(gt=0)]] | None = None
    budget: Several[Annotated[str, AfterValidator(_count_or_share)]] | None = None
    reads: Several[Count] | None = None
    minimax_rounds: Several[Count] | None = None
    max_rounds_per_step: Several[Count] | None = None
    max_rounds: Several[Count] | None = None
    delta: Several[Annotated[Number, Field(gt=0, lt=1)]] | None = None
    constants: Several[Literal["experiments", "theorem"]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value

    @field_validator("method")
    @classmethod
    def _is_known(cls, method: str) -> str:
        if method not in (known := dict.fromkeys(itertools.chain(*METHODS.values()))):
            raise ValueError(f"there is no method {method!r}. {suggest(method, known).removesuffix('.')}")
        return method

    @model_validator(mode="after")
    def _has_a_size(self) -> "Grid":
        if self.method in SIZED_BY_READS and not (self.reads or self.budget):
            raise ValueError(f"{self.method} is sized by its reads; give reads, or a budget")
        return self

    def settings(self) -> list[Setting]:
        axes = {key: values for key in AXES if (values := getattr(self, key))}
        return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


AXES = tuple(key for key in Grid.model_fields if key not in ("method", "show", "seeds"))

_HALF_DECADES = [1e4, 3e4, 1e5, 3e5, 1e6, 3e6, 1e7, 3e7]
_SHARES = ["1%", "2%", "5%", "10%", "20%", "50%"]
_EVERYWHERE: list[dict[str, Any]] = [
    {"method": "top-k", "seeds": 1},
    {"method": "erm", "show": "table"},
    {"method": "erm", "budget": [*_SHARES, "100%"], "show": "distinct"},
]
_BY_FEEDBACK: dict[str, list[dict[str, Any]]] = {
    "binary": [
        {"method": "adaptive-greedy", "epsilon": [3, 2, 1.5, 1, 0.65, 0.35, 0.22, 0.13, 0.1, 0.05, 0.02]},
        {"method": "adaptive-greedy", "epsilon": [0.01, 0.005], "max_rounds_per_step": 1.5e6},
        {"method": "uniform-greedy", "reads": _HALF_DECADES, "show": "table"},
        {"method": "ucb-greedy", "reads": _HALF_DECADES, "show": "table"},
        # Testing a committee stops at its first success, so about half of these reads are made.
        {"method": "sampled-erm", "reads": [2 * reads for reads in _HALF_DECADES[1:]]},
        {"method": "budgeted", "budget": _SHARES[:3], "show": "distinct"},  # the slowest to replay, by far
    ],
    "pairwise": [
        {"method": "minimax", "epsilon": [3, 1.5], "minimax_rounds": [1, 3]},
        {"method": "minimax", "epsilon": 0.35, "minimax_rounds": [1, 2, 3, 5, 10, 25, 50]},
        {"method": "weighted-greedy", "epsilon": [3, 1.5, 0.65, 0.35, 0.13, 0.05, 0.02], "show": "table"},
        {"method": "sampled-erm", "reads": _HALF_DECADES[2:]},
        {"method": "budgeted", "budget": _SHARES, "show": "distinct"},
    ],
}


class TableSpec(Reading):
    data: Annotated[Names, Field(min_length=1)]
    feedback: Literal["binary", "pairwise"] | None = None
    holdout: Annotated[Number, Field(gt=0, lt=1)] = 0.25
    split: Literal["plain", "stratified"] = "plain"
    split_seed: Whole = 0

    @model_validator(mode="before")
    @classmethod
    def _from_paths(cls, value: Any) -> Any:
        return {"data": value} if isinstance(value, str | list) else value


class Spec(Strict):
    tables: Annotated[dict[str, TableSpec], Field(min_length=1)]
    methods: Several[Grid] | None = None
    k: Sizes = [3, 4, 5, 6, 7]
    seeds: Count = 50
    mask: Annotated[Whole, Field(ge=0)] = 5
    near_reads: Count = 1_000_000
    frontier_k: Count | None = None
    grid: Literal["drawn", "full"] = "drawn"
    optimum_time_limit: Annotated[Number, Field(gt=0)] = 600

    @property
    def sizes(self) -> list[int]:
        return sorted(set(self.k))

    @property
    def frontier_size(self) -> int:
        return self.frontier_k or self.sizes[0]

    def grids(self, feedback: str) -> list[Grid]:
        """Those that suit this kind of feedback."""
        grids = self.methods or [Grid.model_validate(each) for each in (*_BY_FEEDBACK[feedback], *_EVERYWHERE)]
        return [grid for grid in grids if grid.method in METHODS[feedback]]


def parse_spec(file: YamlFile) -> Spec:
    try:
        return Spec.model_validate(file.data)
    except ValidationError as error:
        raise InputError("\n".join(f"{file.place(*path)}: {text}" for path, text in explain(error, Spec))) from None
