"""The settings of a selection. The config file and the Python functions share these names and checks."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Any, Literal, TypedDict

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from esel.core.budget import Budget
from esel.core.errors import InputError


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _listed(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str | int) else value


def _budget(value: Any) -> Budget:
    return value if isinstance(value, Budget) else Budget.parse(value)


def _sizes(value: Any) -> Any:
    """Sizes of committee: one, several, or as text a list such as `1,3,5` or a range such as `1-7`."""
    if not isinstance(value, str):
        return list(value) if isinstance(value, Iterable) else [value]
    if not (span := re.fullmatch(r"\s*(\d{1,6})\s*-\s*(\d{1,6})\s*", value)):
        return value.split(",")
    if int(span[1]) > int(span[2]):
        raise ValueError(f"the range {value} runs backwards; give the smaller size first")
    return list(range(int(span[1]), int(span[2]) + 1))


def _one_size(value: Any) -> Any:
    """A range that `Settings` could split has been; any other is explained here."""
    if len(sizes := _sizes(value)) != 1:
        raise ValueError("give one size, or with tolerance a range such as 1-5")
    return sizes[0]


def _percent(value: Any) -> Any:
    if isinstance(value, str) and (percent := re.fullmatch(r"\s*(\d*\.?\d+)\s*%\s*", value)):
        return round(float(percent[1]) / 100, 12)
    return value


def _seconds(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (span := re.fullmatch(r"(\d*\.?\d+)\s*(?:(ms)|(min)s?|s|secs?|seconds?)?", value.strip().lower())):
        raise ValueError(f"{value!r} is not a time, such as 3s, 800ms or 2min")
    return float(span[1]) * (60 if span[3] else 1) / (1000 if span[2] else 1)


def _below_one(share: float) -> float:
    if not 0 <= share < 1:
        raise ValueError("give a share from 0 to below 1. One point is 0.01, or 1%")
    return share


Whole = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Whole, Field(ge=1)]
Sizes = Annotated[list[Count], BeforeValidator(_sizes), Field(min_length=1)]
Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Names = Annotated[Sequence[str], BeforeValidator(_listed)]
BudgetField = Annotated[Budget, PlainValidator(_budget)]


class Strict(BaseModel):
    """A section of settings that refuses keys it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


POLICY_GOALS = ("accuracy", "cost")  # the values of `objective` that choose a policy, and not a committee

Feedback = Literal["binary", "pairwise", "score"]
Share = Annotated[Number, Field(ge=0, le=1)]
CallCost = Annotated[Number, Field(ge=0, le=1_000_000)]  # dollars
Amounts = dict[str, Annotated[Number, Field(ge=0)]]


class Settings(Strict):
    k: Annotated[Count, BeforeValidator(_one_size)]  # of a range, the largest
    min_k: Count | None = None  # of a range, the smallest; it is no key for users
    tolerance: Annotated[Number, BeforeValidator(_percent), AfterValidator(_below_one)] | None = None
    objective: str = "coverage"
    negative_weights: bool = False
    method: str = "auto"
    budget: BudgetField | None = None
    schedule: Literal["rounds", "async"] = "rounds"
    reads: Count | None = None
    epsilon: Annotated[Number, Field(gt=0)] | None = None  # None, here and below: the method's own default
    delta: Annotated[Number, Field(gt=0, lt=1)] = 0.1
    constants: Literal["experiments", "theorem"] = "experiments"
    max_rounds_per_step: Count | None = None
    minimax_rounds: Count | None = None
    rival_weights: Amounts | None = None
    holdout: Annotated[Number, Field(ge=0, lt=1)] = 0.25
    holdout_budget: BudgetField = Budget.parse("20%")
    holdout_members: Literal["needed", "all"] = "needed"
    seed: Whole = 0
    max_rounds: Count | None = None
    include: Names = ()
    exclude: Names = ()
    costs: Amounts | None = None
    max_cost: Annotated[Number, Field(ge=0)] | None = None
    max_latency: Annotated[Number, BeforeValidator(_seconds), Field(gt=0)] | None = None
    baseline: str | None = None
    volume: Annotated[Number, Field(gt=0)] | None = None  # requests a month
    on_error: Literal["unknown", "miss"] = "unknown"
    max_error_rate: Share = 0.25

    @model_validator(mode="before")
    @classmethod
    def _split_range(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and values.get("min_k") is not None:
            raise ValueError("min_k is not a setting. Write the range as k, such as 1-5")
        with suppress(ValueError, TypeError, KeyError):  # the fields' own checks say what is wrong
            sizes = _sizes(values["k"])
            if len(sizes) > 1 and sizes == list(range(max(1, sizes[0]), sizes[-1] + 1)):
                return {**values, "min_k": sizes[0], "k": sizes[-1]}
        return values

    @property
    def for_policy(self) -> bool:
        return self.objective in POLICY_GOALS

    @property
    def fewest(self) -> int:
        """The candidates that a selection needs. A policy may have fewer members than k."""
        return min(self.k, max(1, len(set(self.include)))) if self.for_policy else self.k

    def decisive(self, stored: Callable[[str], str]) -> dict[str, object]:
        """The settings that bear on the committee, but for the method, which `Problem` resolves.

        Defaults are left out, so that a setting added later does not make old selections look new. Candidates go by
        the names that the ledger has `stored` for them.
        """
        values = {
            name: getattr(self, name)
            for name, field in Settings.model_fields.items()
            if getattr(self, name) != field.default and name not in ("method", "max_error_rate")
        }
        if "negative_weights" in self.model_fields_set:  # stored selections have it wherever it was turned off
            values["negative_weights"] = self.negative_weights
        for key in values.keys() & {"costs", "rival_weights"}:
            values[key] = {stored(name): amount for name, amount in values[key].items()}
        if self.baseline is not None:
            values["baseline"] = stored(self.baseline)
        return {**values, "include": list(map(stored, self.include)), "exclude": sorted(map(stored, self.exclude))}


class SelectionOptions(TypedDict, total=False):
    """The settings, as keyword arguments."""

    objective: str
    negative_weights: bool
    method: str
    tolerance: float | str | None
    budget: int | str | None
    schedule: str
    reads: int | None
    epsilon: float | None
    delta: float
    constants: str
    max_rounds_per_step: int | None
    minimax_rounds: int | None
    rival_weights: Mapping[Any, float] | Sequence[float] | None
    holdout: float
    holdout_budget: int | str
    holdout_members: str
    seed: int
    max_rounds: int | None
    include: Iterable[Any] | None
    exclude: Iterable[Any] | None
    costs: Mapping[Any, float] | Sequence[float] | None
    max_cost: float | None
    max_latency: float | str | None
    baseline: Any
    volume: float | None
    on_error: str
    max_error_rate: float


def for_audit(values: Mapping[str, Any]) -> dict[str, Any]:
    """These settings, made those of an audit. Nothing is chosen from the tasks, so none is held out."""
    if (method := values.get("method") or "fixed") not in ("adaptive", "fixed"):
        raise InputError("method: an audit is adaptive or fixed.")
    audit = {
        "method": f"{method}-audit",
        "objective": "coverage",
        "holdout": 0,
        "include": [],
        "max_cost": None,
        "max_latency": None,
        "baseline": None,
        "tolerance": None,
        "min_k": None,
    }
    return {**values, **audit, "k": 1}
